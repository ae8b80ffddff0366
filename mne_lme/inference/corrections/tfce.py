"""Exact threshold-free cluster enhancement (Smith and Nichols, 2009).

``TFCE(v) = integral of extent(v, h)**E * h**H dh`` from zero to the height of v. The extent
changes only at the map's own values, so adding features from the highest down gives a tree of
components on which the integral is a finite sum. Of a null map only the largest value is needed,
so the sign that can no longer win is left unfinished.
"""

from typing import Any

import numpy as np

from mne_lme.inference.corrections.correction import SOMEWHERE
from mne_lme.inference.corrections.graph import Graph, remembered
from mne_lme.inference.corrections.maximum import Maximum
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.kernels import at, inner, kernel
from mne_lme.runtime.works import Work

# Up to this many features, a sort key and a component's mark each fit in 32 bits.
_SMALL = 2**15
_BATCH_VALUES = 2**14  # the maps sorted at once stay in the processor's cache
_RUN = 128  # features between two looks at whether the work can end


@kernel
def _sort_keys(maps: np.ndarray, shift: int, keys: np.ndarray) -> None:
    """Put each value, coarsely, above the ``shift`` bits that hold its feature's number."""
    middle = float(1 << min(8 * keys.itemsize - shift - 1, 30))
    for row in range(len(maps)):
        top = 1e-290  # of a sample, which is enough for a rough order
        for v in range(0, maps.shape[1], 8):
            top = top if top > abs(maps[row, at(v)]) else abs(maps[row, at(v)])
        scale = 0.5 * middle / top
        for v in range(maps.shape[1]):
            place = middle + scale * maps[row, v] if maps[row, v] == maps[row, v] else middle
            place = place if place > 0.0 else 0.0
            place = place if place < 2 * middle - 1 else 2 * middle - 1
            keys[row, v] = (np.int32(place) << shift) | v


@inner
def _finish_sort(stat: np.ndarray, keys: np.ndarray, mask: int, order: Any, level: Any) -> bool:
    """Sort features that are nearly in order by insertion; give up if they are far from it."""
    budget, highest = 8 * stat.size, -np.inf
    for i in range(stat.size):
        node, j = at(keys[i] & mask), i
        value = stat[node] if stat[node] == stat[node] else 0.0
        if value < highest:
            while j > 0 and level[at(j - 1)] > value:
                level[at(j)], order[at(j)] = level[at(j - 1)], order[at(j - 1)]
                j -= 1
            budget -= i - j
            if budget < 0:
                return False
        else:
            highest = value
        level[at(j)], order[at(j)] = value, node
    return True


@inner
def _join(
    i: int,
    height: float,
    starts: np.ndarray,
    neighbours: np.ndarray,
    power: np.ndarray,
    marks: np.ndarray,
    tree: np.ndarray,
    best: np.ndarray,
) -> int:
    """Unite all that touches the feature of step ``i``, or start a component; return its name."""
    order, parent = tree[0], tree[1]
    size, latest, first, earlier = tree[3], tree[4], tree[5], tree[6]
    half, none, own = at(4 * marks.itemsize), at(best.size - 1), i
    size[i], latest[i], first[i], best[i], marks[order[i]] = 0, none, i, 0.0, 0
    edge, last = starts[order[i]], starts[order[i] + at(1)]
    while edge < last:
        mark = at(marks[neighbours[edge]])
        other, edge = mark & ((at(1) << half) - at(1)), edge + at(1)
        if not mark or other == own:
            continue
        parent[latest[other]] = i
        if size[other] > size[own]:
            own, other = other, own
        if other == i:
            continue
        both = size[own] + size[other]
        ours = best[own] + (power[both] - power[size[own]]) * height
        theirs = best[other] + (power[both] - power[size[other]]) * height
        size[own], best[own], member = both, ours if ours > theirs else theirs, at(latest[other])
        while member != none:
            marks[order[member]], member = own | (~own << half), at(earlier[member])
        earlier[first[own]], first[own] = latest[other], first[other]
    marks[order[i]] = own | (~own << half)
    return own


@inner
def _grow(
    start: int,
    stop: int,
    step: int,
    peak: float,
    rival: float,
    reach: float,
    starts: np.ndarray,
    neighbours: np.ndarray,
    power: np.ndarray,
    level: np.ndarray,
    marks: np.ndarray,
    tree: np.ndarray,
    best: np.ndarray,
) -> float:
    """Add the features of one sign from ``order[start]`` on; return the largest TFCE so far.

    A component is named after a step of its own. Its ``best`` is its largest TFCE were it to grow
    no more, and no component can gain more than ``reach * level``: the work ends once that is too
    little to pass ``rival``.

    A feature's mark is that name beside its complement, so the halves of an OR of marks overlap
    if any two differ. Members are chained through ``earlier``, and the smaller of two components
    that meet is marked anew. Step ``i`` leaves ``extent[i]`` features, until step ``parent[i]``.
    """
    order, parent, extent = tree[0], tree[1], tree[2]
    size, latest, earlier = tree[3], tree[4], tree[6]
    half, none = at(4 * marks.itemsize), at(level.size - 1)
    low = (at(1) << half) - at(1)
    while start != stop and not peak + reach * level[at(start)] < rival:
        # A run of features that each touch just one component is marked first, and added up
        # after: two short loops, in which the processor works on many features at once.
        end, plain = start, True
        while plain and end != stop and (end - start) * step < _RUN:
            i, end = at(end), end + step
            node = order[i]
            edge, last, seen = starts[node], starts[node + at(1)], at(0)
            while edge < last:
                seen |= marks[neighbours[edge]] | marks[neighbours[edge + at(1)]]
                edge += at(2)
            plain = (seen ^ (seen >> half)) & low == low
            marks[node], earlier[i] = seen, seen & low
        while start != end:
            i, start = at(start), start + step
            own, height = at(earlier[i]), level[i]
            if start == end and not plain:
                own = _join(i, height, starts, neighbours, power, marks, tree, best)
            before, last = at(size[own]), at(latest[own])
            value = best[own] + (power[before + at(1)] - power[before]) * height
            size[own] = extent[i] = before + at(1)
            parent[last], parent[i], latest[own], earlier[i], best[own] = i, none, i, last, value
            peak = peak if peak > value else value
    return peak


@kernel
def _enhance(
    maps: np.ndarray,
    keys: np.ndarray,
    mask: int,
    tail: int,
    h_power: float,
    starts: np.ndarray,
    neighbours: np.ndarray,
    power: np.ndarray,
    level: np.ndarray,
    marks: np.ndarray,
    tree: np.ndarray,
    best: np.ndarray,
    out: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """Find each map's largest absolute TFCE, and all of them if ``out`` has rows.

    ``keys & mask`` lists a map's features by rising value, or nearly; where not nearly enough, the
    peak is -1. ``level`` becomes the integral of ``h**H`` up to each one's height.
    """
    n, order, parent, extent = maps.shape[1], tree[0], tree[1], tree[2]
    for row in range(len(maps)):
        peaks[row] = -1.0
        if not _finish_sort(maps[row], keys[row], mask, order, level):
            continue
        below = above = 0
        for i in range(n):
            below += (level[i] < 0.0) & (tail <= 0)
            above += (level[i] > 0.0) & (tail >= 0)
            marks[0, i] = marks[1, i] = 0
        if h_power == 2.0:
            for i in range(n):
                level[i] = abs(level[i]) * level[i] * level[i] * (1 / 3)
        else:
            for i in range(n):
                level[i] = abs(level[i]) ** (h_power + 1) / (h_power + 1)

        # The top of each sign shows which is likely to win. That one is finished first.
        leader, lead, other = 0, 0.0, 0.0
        for turn in range(4):
            side = turn if turn < 2 else leader ^ (turn - 2)
            edge, step, count = (n - 1, -1, above) if side else (0, 1, below)
            start, stop = (0, count // 4) if turn < 2 else (count // 4, count)
            peak = 0.0 if turn < 2 else lead if turn == 2 else other
            rival = lead if turn == 3 and not len(out) else 0.0
            start, stop, reach = edge + step * start, edge + step * stop, power[count]
            peak = _grow(
                start, stop, step, peak, rival, reach,
                starts, neighbours, power, level, marks[side], tree, best,
            )  # fmt: skip
            if turn == 1 and not peak > lead:
                other = peak
            elif peak > lead:
                leader, lead, other = side, peak, lead if turn == 1 else other
        peaks[row] = lead

        for count in range(below + above if len(out) else 0):
            i = at(below - 1 - count if count < below else n - above - below + count)
            best[i] = best[parent[i]] + power[extent[i]] * (level[i] - level[parent[i]])
            out[row, order[i]] = -best[i] if count < below else best[i]


class Enhancer:
    """TFCE with one adjacency and one pair of powers, for stacks of flattened maps."""

    def __init__(self, graph: Graph, e_power: float = 2 / 3, h_power: float = 2.0) -> None:
        for name, power in (("e_power", e_power), ("h_power", h_power)):
            if not 0 <= power < np.inf:
                raise ValueError(f"{name} must be zero or more; got {power!r}.")
        extent_power = np.append(0.0, np.arange(1.0, graph.size + 1) ** e_power)
        self._word = np.uint32 if graph.size <= _SMALL else np.uint64
        self._fixed = float(h_power), graph.starts, graph.neighbours, extent_power

    def enhance(self, maps: np.ndarray, tail: int = 0) -> np.ndarray:
        """Return the signed TFCE of each map; with a tail, zero on the other side."""
        out = np.zeros(maps.shape)
        self._run(maps, int(tail), out)
        return out

    def peaks(self, maps: np.ndarray, tail: int = 0) -> np.ndarray:
        """Return the largest absolute TFCE of each map."""
        return self._run(maps, int(tail), np.empty((0, 0)))

    def _run(self, maps: np.ndarray, tail: int, out: np.ndarray) -> np.ndarray:
        n, peaks = maps.shape[1], np.empty(len(maps))
        shift, size = max(n - 1, 0).bit_length(), max(_BATCH_VALUES // (n + 1), 1)
        marks, tree = np.zeros((2, n + 1), self._word), np.empty((7, n + 1), np.uint32)
        rest = (1 << shift) - 1, tail, *self._fixed, np.zeros(n + 1), marks, tree, np.zeros(n + 1)
        for start in range(0, len(maps), size):
            rows = slice(start, start + size)
            some = np.require(maps[rows], float, ["C", "W"])
            keys = np.empty(some.shape, self._word)
            _sort_keys(some, shift, keys)
            keys.sort()
            _enhance(some, keys, *rest, out[rows], peaks[rows])
            if peaks[rows].min() < 0:  # the values crowd together
                keys[:] = np.where(np.isnan(some), 0.0, some).argsort(kind="stable")
                _enhance(some, keys, *rest, out[rows], peaks[rows])
        return peaks


SMITH = Work(
    "Smith & Nichols, 2009",
    "Smith, S. M., & Nichols, T. E. (2009). Threshold-free cluster enhancement: Addressing "
    "problems of smoothing, threshold dependence and localisation in cluster inference. "
    "NeuroImage, 44, 83–98.",
    "10.1016/j.neuroimage.2008.03.061",
)


class TFCE(Maximum):
    """The evidence is the enhanced statistic."""

    label, claim, reads = "TFCE-corrected", SOMEWHERE, ("e_power", "h_power")
    phrase = (
        "corrected by threshold-free cluster enhancement (TFCE; E = {e_power}, H = {h_power}; "
        f"{SMITH})"
    )
    works, needs_neighbours = (SMITH,), True

    def __post_init__(self) -> None:
        self._enhancer = Enhancer(self.graph, self.e_power, self.h_power)

    def evidence(self, stat: np.ndarray) -> np.ndarray:
        """Enhance one map."""
        return np.abs(self._enhancer.enhance(stat[None], self.tail)[0])

    def summarise(self, maps: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Keep each map's largest enhanced value."""
        return self._enhancer.peaks(maps, self.tail)


@remembered
def _enhancer(adjacency: Any, shape: tuple[int, ...], e_power: float, h_power: float) -> Enhancer:
    return Enhancer(Graph.of(adjacency, shape), e_power, h_power)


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
    opposite sign never share a cluster. Calls in a loop are fast as long as the adjacency's
    entries stay the same.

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
    enhancer = _enhancer(adjacency, values.shape, e_power, h_power)
    return enhancer.enhance(values.reshape(1, -1)).reshape(values.shape)
