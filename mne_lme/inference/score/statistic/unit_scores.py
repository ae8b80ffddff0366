"""The pass over the trials that sums each unit's part of an estimate ``b = a'y``."""

from dataclasses import dataclass

import numpy as np

from mne_lme.inference.score.statistic.crossed_cells import Cells
from mne_lme.inference.score.statistic.working_model import Stratum
from mne_lme.model.lmm.blocks import Columns
from mne_lme.model.lmm.model import MixedModel
from mne_lme.model.lmm.moments import Moments
from mne_lme.runtime.kernels import at, kernel

N_PROBES = 31


@dataclass(frozen=True)
class Fitted:
    """One hypothesis at a chunk of features. The last axis of every array is the feature."""

    y: np.ndarray  # (n, c)
    modes: np.ndarray  # (n_columns, c)
    weights: np.ndarray  # (k, n_columns, c) a = [Z X] weights
    b: np.ndarray  # (k, c)
    tested: np.ndarray  # (p, c) X tested is what the null hypothesis would leave unexplained


@dataclass(frozen=True)
class Sums:
    """Sums of ``a`` times something, for each level of two crossed factors: ``(m, k, c)``."""

    residual: tuple[np.ndarray, np.ndarray]  # the data less the fixed and others' random effects
    effect: tuple[np.ndarray, np.ndarray]  # the tested effect; it adds up to b
    slope: tuple[np.ndarray, np.ndarray]  # conditional residuals, weighted by each cell's share
    cell_variance: np.ndarray  # (c,) the variance of b that noise within cells gives
    probes: np.ndarray  # (n_probes, k, c) random sums of cells, which are maps of that noise alone
    slope_ratio: np.ndarray  # (2, c) F for an effect that differs by level


def fit_hypothesis(
    model: MixedModel, y: np.ndarray, moments: Moments, covs: np.ndarray, contrasts: np.ndarray
) -> Fitted:
    """Solve the mixed-model equations of a chunk at given variances."""
    solution, p = model.solve(moments, covs, contrasts), contrasts.shape[1]
    rows, cov_rows = contrasts @ model.columns.to_beta, solution.weights[:, :, -p:]
    b = rows @ solution.modes[:, -p:, None]
    tested = cov_rows.swapaxes(1, 2) @ np.linalg.solve(cov_rows @ rows.T, b)
    by_response = solution.modes, solution.weights, b[..., 0], tested[..., 0]
    modes, weights, b, tested = (np.moveaxis(one, 0, -1).copy() for one in by_response)
    return Fitted(y, modes, weights, b, tested)


@kernel
def _accumulate(
    y: np.ndarray,
    root_weights: np.ndarray,
    index: np.ndarray,
    z: np.ndarray,
    x: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    tested: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
    shares: np.ndarray,
    levels: np.ndarray,
    own: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    signs: np.ndarray,
    probes: np.ndarray,
) -> None:
    """Fill ``sums`` (residual, effect and slope) at each cell's two ``levels``."""
    k, width, first_fixed = len(weights), y.shape[1], len(modes) - x.shape[1]
    residual, effect, a = np.empty(width), np.empty(width), np.empty(width)
    back, cell = np.empty((2, width)), np.empty((k, width))
    start = 0
    for c in range(ends.size):
        cell[:] = 0.0
        for i in order[start : ends[c]]:
            i, root = at(i), root_weights[i]
            for f in range(width):
                residual[f] = root * y[i, f]
                effect[f] = back[0, f] = back[1, f] = 0.0
            for j in range(x.shape[1]):
                column, value = at(first_fixed + j), x[i, j]
                for f in range(width):
                    residual[f] -= value * modes[column, f]
                    effect[f] += value * tested[j, f]
            for j in range(z.shape[1]):
                column, value = at(index[i, j]), z[i, j]
                for f in range(width):
                    residual[f] -= value * modes[column, f]
                for s in range(2):
                    if own[s, j]:
                        for f in range(width):
                            back[s, f] += value * modes[column, f]
            for h in range(k):
                a[:] = 0.0
                for j in range(z.shape[1] + x.shape[1]):
                    fixed = j - z.shape[1]
                    column = at(first_fixed + fixed) if fixed >= 0 else at(index[i, j])
                    value = x[i, fixed] if fixed >= 0 else z[i, j]
                    for f in range(width):
                        a[f] += value * weights[h, column, f]
                for f in range(width):
                    cell[h, f] += a[f] * residual[f]
                for s in range(2):
                    level = at(levels[s, c])
                    for f in range(width):
                        sums[0, level, h, f] += a[f] * (residual[f] + back[s, f])
                    for f in range(width):
                        sums[1, level, h, f] += a[f] * effect[f]
        start = ends[c]
        for h in range(k):
            for f in range(width):
                squares[f] += cell[h, f] * cell[h, f]
            probe, sign = at(c % len(probes)), signs[c]
            for f in range(width):
                probes[probe, h, f] += sign * cell[h, f]
            for s in range(2):
                for j in range(k):
                    level, share = at(levels[s, c]), shares[c, h, j]
                    for f in range(width):
                        sums[2, level, j, f] += share * cell[h, f]


def sum_scores(
    fitted: Fitted, columns: Columns, cells: Cells, strata: tuple[Stratum | None, Stratum | None]
) -> Sums:
    """Sum over the levels of two crossed factors, either of which may be a stratum."""
    k, width = fitted.b.shape
    first, second = cells.sides
    m = len(first.inverse)
    levels = np.array([first.of_cell, second.of_cell + m])
    own = np.array([np.zeros(columns.z.shape[1]) if s is None else s.own for s in strata])
    sums, squares = np.zeros((3, m + len(second.inverse), k, width)), np.zeros(width)
    design = columns.root_weights, columns.index, columns.z, columns.x
    fit = fitted.modes, fitted.weights, fitted.tested
    where = cells.order, cells.ends, cells.shares, levels, own
    probes = np.zeros((N_PROBES, k, width))
    _accumulate(fitted.y, *design, *fit, *where, sums, squares, cells.signs, probes)

    residual, effect, slope = ((both[:m], both[m:]) for both in sums)
    noise, ratios = cells.analyse(squares, slope)
    return Sums(residual, effect, slope, noise / k, probes, ratios)
