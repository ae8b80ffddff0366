"""Make a set of maps as smooth as is wanted, keeping the variance at each feature.

The maps are held as one row of unit length for each feature, so that the product of two rows is
the correlation of those features. Adjacency matrices hold only ones.
"""

import numpy as np
from scipy import sparse

from mne_lme.runtime.kernels import at, kernel

_MOST_STEPS = 32  # ends the smoothing where the wanted covariance cannot be reached


@kernel
def _step(
    rows: np.ndarray, sd: np.ndarray, starts: np.ndarray, neighbours: np.ndarray, out: np.ndarray
) -> float:
    """Return `covariance`, ``sum(sd_f sd_g rows_f . rows_g)`` over neighbours f and g.

    Any ``out``, ``(n_features, n_maps)``, gets ``2 rows_f + sum(rows_g)`` at unit length.
    """
    total, width = 0.0, rows.shape[1]
    plain, weighted = np.empty(width), np.empty(width)
    for f in range(len(rows)):
        for u in range(width):
            plain[u], weighted[u] = 2 * rows[f, u], 0.0
        for other in neighbours[starts[f] : starts[f + 1]]:
            row, size = rows[at(other)], sd[other]
            for u in range(width):
                plain[u] += row[u]
                weighted[u] += size * row[u]
        total += sd[f] * np.dot(rows[f], weighted)
        if len(out):
            scale = 1 / np.sqrt(np.dot(plain, plain) + 1e-300)
            for u in range(width):
                out[f, u] = scale * plain[u]
    return total


def _edges(adjacency: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return adjacency.indptr.astype(np.int64), adjacency.indices.astype(np.int64)


def covariance(rows: np.ndarray, sd: np.ndarray, adjacency: sparse.csr_array) -> float:
    """Sum the covariances of neighbours, for a field with these correlations and SDs."""
    return _step(rows, sd, *_edges(adjacency), rows[:0])


def smoothed(
    rows: np.ndarray, sd: np.ndarray, wanted: float, adjacency: sparse.csr_array
) -> np.ndarray:
    """Average over neighbours until their `covariance` is as wanted. This uses up ``rows``."""
    edges, spare = _edges(adjacency), np.empty_like(rows)
    for _ in range(_MOST_STEPS):
        if _step(rows, sd, *edges, spare) >= wanted:
            break
        rows, spare = spare, rows
    return rows
