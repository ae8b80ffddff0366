"""Exact threshold-free cluster enhancement (Smith and Nichols, 2009).

``TFCE(v) = integral of extent(v, h)**E * h**H dh`` from zero to the height of v. The extent
changes only at the map's own values, so adding features from the highest down gives a tree of
components on which the integral is a finite sum.
"""

from typing import Any

import numpy as np

from mne_lme.inference.corrections.graph import Graph
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.kernels import at, inner, kernel

_SIGN = np.uint64(1 << 63)
_HALF, _LOW = np.uint64(32), np.uint64(0xFFFFFFFF)


@inner
def _insert(heights: np.ndarray, order: np.ndarray, count: int, gap: int, budget: int) -> bool:
    """Insertion-sort, descending, in strides of ``gap``; give up after ``budget`` moves."""
    for i in range(gap, count):
        height, node, j = heights[at(i)], order[at(i)], i
        if not heights[at(i - gap)] < height:
            continue
        while j >= gap and heights[at(j - gap)] < height:
            heights[at(j)], order[at(j)] = heights[at(j - gap)], order[at(j - gap)]
            j -= gap
            budget -= 1
        heights[at(j)], order[at(j)] = height, node
        if budget < 0:
            return False
    return True


@inner
def _sort(
    stat: np.ndarray, tail: int, keys: np.ndarray, bins: np.ndarray, heights: np.ndarray, order: Any
) -> int:
    """List the features on the tested side by falling height; return how many there are.

    Two radix passes on the leading bits of the floats leave little for insertion to mend.
    """
    bits, size = stat.view(np.uint64), bins.shape[1]
    width, low = at(round(np.log2(size))), at(size - 1)
    shift, last, top = at(56) - width - width, at(size * size - 1), at(0)
    for v in range(stat.size):
        top = max(top, bits[v] & ~_SIGN)
    for b in range(size):
        bins[0, b] = bins[1, b] = 0
    count = 0
    for v in range(stat.size):
        key = min((top - (bits[v] & ~_SIGN)) >> shift, last)
        keys[0, at(count)] = (key << at(32)) | at(v)
        active = (stat[v] != 0.0) & (stat[v] * tail >= 0.0)
        bins[0, key & low] += active
        bins[1, key >> width] += active
        count += active
    below = above = 0
    for b in range(size):
        below, bins[0, b] = below + bins[0, b], below
        above, bins[1, b] = above + bins[1, b], above
    for i in range(count):
        b = (keys[0, i] >> at(32)) & low
        keys[1, bins[0, b]] = keys[0, i]
        bins[0, b] += 1
    for i in range(count):
        b, node = keys[1, i] >> (at(32) + width), keys[1, i] & _LOW
        order[bins[1, b]] = node
        bins[1, b] += 1
    for i in range(count):
        heights[i] = abs(stat[order[i]])

    gap, budget = 1, 8 * count
    if not _insert(heights, order, count, gap, budget):
        gap = count
        while gap > 1:  # Shell's sort, for maps whose values crowd together
            gap = max(gap * 4 // 9, 1)
            _insert(heights, order, count, gap, count * count)
    return count


@inner
def _mark(label: int) -> int:
    """Put a label beside its complement. The halves of an OR of marks overlap if any two differ."""
    return at(label) | (~at(label) << _HALF)


@inner
def _grow(
    stat: np.ndarray,
    order: np.ndarray,
    level: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    extent_power: np.ndarray,
    labels: np.ndarray,
    room: np.ndarray,
    parent: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Build the tree: step ``i`` adds ``order[i]``, and is worth ``gain[i]`` until ``parent[i]``.

    Each sign has its own labels. A component's members are chained through ``earlier``, and
    the smaller of two that meet is relabelled, so a label never needs looking up.
    """
    count = order.size
    size, latest, first, earlier = room[0], room[1], room[2], room[3]
    for v in range(labels.size):
        labels[v] = 0
    # Step `count` stands for height zero, and for the past of a new component.
    fresh = np.uint32(1)
    for i in range(count):
        node = order[i]
        side = at(stat[node] < 0.0) * at(starts.size)
        edge, stop, seen = starts[node], starts[node + at(1)], at(0)
        while edge < stop:
            seen |= labels[side + neighbours[edge]] | labels[side + neighbours[edge + at(1)]]
            edge += at(2)
        several, edge = seen & (seen >> _HALF), starts[node]
        if several:
            while labels[side + neighbours[edge]] == 0:
                edge += at(1)
            seen = labels[side + neighbours[edge]]
        size[fresh], latest[fresh], first[fresh] = 0, count, i
        own = np.uint32(seen) if seen else fresh
        fresh = np.uint32(fresh + (seen == 0))
        step, extent = latest[own], size[own]
        parent[step], gain[step] = i, extent_power[extent] * (level[step] - level[i])
        if several:
            for later in range(edge + at(1), stop):
                other = np.uint32(labels[side + neighbours[later]])
                if other == 0 or other == own:
                    continue
                last = latest[other]
                parent[last], gain[last] = i, extent_power[size[other]] * (level[last] - level[i])
                if size[other] > extent:
                    own, other, step, last = other, own, last, step
                extent = np.uint32(size[own] + size[other])
                size[own], member = extent, last
                while member != count:
                    labels[side + order[member]] = _mark(own)
                    member = earlier[member]
                earlier[first[own]], first[own] = last, first[other]
        labels[side + node] = _mark(own)
        size[own], latest[own], earlier[i], parent[i] = extent + 1, i, step, count
        gain[i] = extent_power[at(extent) + at(1)] * level[i]


@kernel
def _enhance(
    maps: np.ndarray,
    tail: int,
    starts: np.ndarray,
    neighbours: np.ndarray,
    extent_power: np.ndarray,
    h_power: float,
    out: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """Find each map's largest absolute TFCE, and all of them for as many maps as ``out`` has."""
    n = maps.shape[1]
    keys, labels = np.empty((2, n + 1), np.uint64), np.empty(2 * (n + 1), np.uint64)
    bins = np.empty((2, 1 << min(max(int(np.log2(n + 1)) - 1, 7), 12)), np.uint32)
    order, room = np.empty(n + 1, np.uint32), np.empty((5, n + 2), np.uint32)
    level, gain, parent = np.empty(n + 1), np.empty(n + 1), room[4]
    for row in range(len(maps)):
        stat = maps[row]
        count = _sort(stat, tail, keys, bins, level, order)
        if h_power == 2.0:
            for i in range(count):
                level[i] *= level[i] * level[i] * (1 / 3)
        else:
            for i in range(count):
                level[i] = level[i] ** (h_power + 1) / (h_power + 1)
        level[count] = 0.0
        graph = starts, neighbours, extent_power
        _grow(stat, order[:count], level, *graph, labels, room, parent, gain)
        gain[count] = peak = 0.0
        for i in range(count - 1, -1, -1):
            gain[at(i)] += gain[parent[at(i)]]
            peak = max(peak, gain[at(i)])
        peaks[row] = peak
        if row < len(out):
            for i in range(count):
                out[row, order[i]] = np.copysign(gain[i], stat[order[i]])


class Enhancer:
    """TFCE with one adjacency and one pair of powers, for stacks of flattened maps."""

    def __init__(self, graph: Graph, e_power: float = 2 / 3, h_power: float = 2.0) -> None:
        for name, power in (("e_power", e_power), ("h_power", h_power)):
            if not 0 <= power < np.inf:
                raise ValueError(f"{name} must be zero or more; got {power!r}.")
        extent_power = np.arange(graph.size + 1.0) ** e_power
        self._fixed = graph.starts, graph.neighbours, extent_power, float(h_power)

    def enhance(self, maps: np.ndarray, tail: int = 0) -> np.ndarray:
        """Return the signed TFCE of each map; with a tail, zero on the other side."""
        out = np.zeros(maps.shape)
        _enhance(np.require(maps, float, ["C", "W"]), tail, *self._fixed, out, np.empty(len(maps)))
        return out

    def peaks(self, maps: np.ndarray, tail: int = 0) -> np.ndarray:
        """Return the largest absolute TFCE of each map."""
        peaks = np.empty(len(maps))
        _enhance(np.require(maps, float, ["C", "W"]), tail, *self._fixed, np.empty((0, 0)), peaks)
        return peaks


def finite_map(values: Any, name: str) -> np.ndarray:
    """Read an array of real, finite numbers."""
    if np.iscomplexobj(values):
        raise TypeError(f"{name} must be real; take its magnitude or its real part.")
    array = np.asarray(values, float)
    if not np.isfinite(array).all():
        where = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(f"{name} is {array[where]} at {where}. Put 0 where there is no statistic.")
    return array


@fill_doc
def tfce(
    stat: Any, adjacency: Any = None, *, e_power: float = 2 / 3, h_power: float = 2
) -> np.ndarray:
    """Return the signed, exact threshold-free cluster enhancement of a map.

    There is no step size: the integral over heights is solved in closed form. Values of
    opposite sign never share a cluster.

    Parameters
    ----------
    stat : array
        The map, of any shape.
    adjacency : sparse matrix | array | False | None
        Which features touch, over the map flattened in C order; for (channel, time) maps see
        :func:`mne.stats.combine_adjacency`. None is a lattice, and False has no neighbours.
    e_power : float
        The power of a cluster's extent.
    %(h_power)s

    Returns
    -------
    enhanced : array
        The enhanced map, with the shape and the signs of ``stat``.
    """
    values = finite_map(stat, "stat")
    enhancer = Enhancer(Graph.of(adjacency, values.shape), e_power, h_power)
    return enhancer.enhance(values.reshape(1, -1)).reshape(values.shape)
