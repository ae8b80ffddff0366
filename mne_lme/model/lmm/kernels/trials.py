"""One trial's row of the whitened ``[Z X]``, times coefficients ``(n_columns, n_features)``."""

import numpy as np

from mne_lme.model.lmm.blocks import Rows
from mne_lme.model.lmm.kernels.dense import add
from mne_lme.model.lmm.kernels.instructions import Address, entry
from mne_lme.runtime.kernels import inner


@inner
def add_fitted(out: np.ndarray, scale: float, rows: Rows, i: int, coefficients: Address) -> None:
    """Add ``scale * [Z X][i] @ coefficients`` to ``out``, which is ``(n_features,)``."""
    (_, index, z, x, n_random), width = rows, len(out)
    for j in range(z.shape[1]):
        add(entry(out), False, scale * z[i, j], entry(coefficients, index[i, j] * width), width)
    for j in range(x.shape[1]):
        add(entry(out), False, scale * x[i, j], entry(coefficients, (n_random + j) * width), width)


@inner
def set_residual(out: np.ndarray, y: np.ndarray, rows: Rows, i: int, modes: np.ndarray) -> None:
    """Set ``out = root_weights[i] * y[i] - [Z X][i] @ modes``."""
    root_weight = rows[0][i]
    for f in range(len(out)):
        out[f] = root_weight * y[i, f]
    add_fitted(out, -1.0, rows, i, entry(modes))
