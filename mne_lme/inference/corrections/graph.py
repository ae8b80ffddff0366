"""Neighbourhoods of a flattened map, in the layout that the kernels read."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from mne_lme.runtime.lattice import lattice

T = TypeVar("T")

_MOST_PADDING = 2.0
_MOST_REMEMBERED = 2**27  # bytes of one adjacency


@dataclass(frozen=True)
class Graph:
    """Feature ``i`` touches ``neighbours[starts[i]:starts[i + 1]]``.

    Rows are padded with the index ``size``, a feature that is never active. They have an even
    length, to be read in pairs, and all the same one when that costs little: a loop of constant
    length is one that the processor predicts.
    """

    starts: np.ndarray
    neighbours: np.ndarray

    @property
    def size(self) -> int:
        """The number of features."""
        return self.starts.size - 1

    def matrix(self) -> sparse.csr_array:
        """Return the symmetric adjacency, with an empty diagonal."""
        parts = np.ones(self.neighbours.size), self.neighbours.astype(int), self.starts.astype(int)
        return sparse.csr_array(parts, shape=(self.size, self.size + 1))[:, :-1]

    @classmethod
    def of(cls, adjacency: Any, shape: tuple[int, ...]) -> "Graph":
        """Read a square matrix over the flattened map; None is a lattice, False no edges."""
        size = int(np.prod(shape))
        if adjacency is None:
            adjacency = lattice(shape)
        elif adjacency is False:
            adjacency = sparse.csr_array((size, size), dtype=bool)
        if np.shape(adjacency) != (size, size):
            raise ValueError(
                f"adjacency has shape {np.shape(adjacency)}, but a map of shape {shape} needs "
                f"({size}, {size}). For (channel, time) maps use "
                "mne.stats.combine_adjacency(channel_adjacency, n_times)."
            )
        edges = sparse.coo_array(adjacency)
        keep = (edges.data != 0) & (edges.row != edges.col)
        row, col = edges.row[keep], edges.col[keep]
        ends = (np.concatenate([row, col]), np.concatenate([col, row]))
        matrix = sparse.csr_array((np.ones(2 * row.size, bool), ends), shape=(size, size))
        matrix.sum_duplicates()  # SciPy 1.13.0 leaves each edge in twice
        degree = np.diff(matrix.indptr)
        lengths = degree + degree % 2
        if int(lengths.max(initial=0)) * size <= _MOST_PADDING * lengths.sum():
            lengths[:] = lengths.max(initial=0)
        starts = np.append(0, np.cumsum(lengths))
        places = np.arange(matrix.nnz) + np.repeat(starts[:-1] - matrix.indptr[:-1], degree)
        neighbours = np.full(starts[-1], size, np.uint32)
        neighbours[places] = matrix.indices
        return cls(starts.astype(np.uint64), neighbours)


def _contents(adjacency: Any) -> tuple[tuple, list[np.ndarray]]:
    """Return an adjacency's kind, and the arrays that say all the rest."""
    if adjacency is None or adjacency is False:
        return (adjacency,), []
    if not sparse.issparse(adjacency):
        dense = np.asarray(adjacency)
        return ("dense", dense.shape), [dense != 0]
    if adjacency.format in ("csr", "csc"):
        arrays = [adjacency.indptr, adjacency.indices, adjacency.data]
    else:
        adjacency = adjacency.tocoo(copy=False)
        arrays = [adjacency.row, adjacency.col, adjacency.data]
    return (adjacency.format, adjacency.shape), arrays


def remembered(build: Callable[..., T]) -> Callable[..., T]:
    """Keep the last two results of ``build(adjacency, *settings)``.

    An adjacency is known by a copy of its entries, since its owner may edit it in place.
    """
    kept: deque[tuple[tuple, list[np.ndarray], T]] = deque(maxlen=2)

    def recall(adjacency: Any, *settings: Any) -> T:
        kind, arrays = _contents(adjacency)
        for key, copies, result in kept.copy():
            if key == (kind, settings) and all(map(np.array_equal, arrays, copies)):
                return result
        result = build(adjacency, *settings)
        if sum(array.nbytes for array in arrays) <= _MOST_REMEMBERED:
            kept.append(((kind, settings), [array.copy() for array in arrays], result))
        return result

    return recall
