"""Between the parameter vector and the block-diagonal covariance Sigma (see `Layout`)."""

import numpy as np

from mne_lme.model.lmm.blocks import Layout
from mne_lme.model.lmm.kernels import dense, small
from mne_lme.model.lmm.kernels.instructions import Address, entry
from mne_lme.runtime.kernels import routine


@routine
def decompose(
    x: Address, lay: Layout, room: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> None:
    """Find the eigenvalues and eigenvectors of the matrix that ``x`` stands for."""
    dense.clear(entry(room), room.size)
    for a in range(lay.row.size):
        i, j = lay.row[a], lay.col[a]
        room[i, j] = room[j, i] = x[a] if i == j else lay.weight[a] * x[a]
    small.eigh(room, values, vectors)


@routine
def positive_part(out: np.ndarray, lay: Layout, values: np.ndarray, vectors: np.ndarray) -> None:
    """Set ``out`` to the parameters of the nearest positive semi-definite matrix."""
    for a in range(out.size):
        total = 0.0
        for c in range(values.size):
            if values[c] > 0.0:
                total += vectors[lay.row[a], c] * values[c] * vectors[lay.col[a], c]
        out[a] = 2.0 * lay.weight[a] * total


@routine
def congruence(out: np.ndarray, lay: Layout, t: np.ndarray) -> None:
    """Set ``out`` to the matrix that acts on parameters as ``Sigma -> t Sigma t'``."""
    for a in range(lay.row.size):
        i, j = lay.row[a], lay.col[a]
        for b in range(lay.row.size):
            r, c = lay.row[b], lay.col[b]
            out[a, b] = 2 * lay.weight[a] * lay.weight[b] * (t[i, r] * t[j, c] + t[i, c] * t[j, r])
