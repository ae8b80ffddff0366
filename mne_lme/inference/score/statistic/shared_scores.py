"""The pass over the trials where all features have the same variances, and so the same ``a``.

It gives the `Sums` of `unit_scores`. Only the residuals then need the trials; the rest is
products with the modes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mne_lme.inference.score.statistic.crossed_cells import Cells
from mne_lme.inference.score.statistic.unit_scores import N_PROBES, Sums
from mne_lme.inference.score.statistic.working_model import Stratum
from mne_lme.model.design.random import level_products
from mne_lme.model.lmm.equations import Equations
from mne_lme.model.lmm.model import MixedModel
from mne_lme.model.lmm.moments import Moments
from mne_lme.runtime.kernels import aligned_zeros, at, kernel


@dataclass(frozen=True)
class _Side:
    """What one factor's sums of ``a`` make of the modes and of b."""

    own_effects: sparse.csr_array  # (m * k, n_random) zero unless the factor is a stratum
    shares: np.ndarray  # (m, k, k)


class SharedWeights:
    """One hypothesis's GLS weights, for each crossing of the first stratum with a factor."""

    def __init__(
        self,
        model: MixedModel,
        equations: Equations,
        contrasts: np.ndarray,
        crossings: dict[str, tuple[Cells, tuple[Stratum, Stratum | None]]],
    ) -> None:
        columns, p, n_random = model.columns, contrasts.shape[1], model.columns.n_random
        self.columns, self.rows = columns, contrasts @ columns.to_beta
        weights = equations.gls_weights(self.rows)
        self.a = (
            np.einsum("ij,ijh->ih", columns.z, weights[columns.index]) + columns.x @ weights[-p:]
        )
        regressors = columns.x @ weights[-p:] @ np.linalg.inv(self.rows @ weights[-p:])

        def side(codes: np.ndarray, stratum: Stratum | None) -> _Side:
            m, k = codes.max() + 1, len(contrasts)
            # An effect of the stratum's own lies within one of its levels.
            level, sums = np.zeros(n_random, int), np.zeros((k, n_random))
            for j in np.flatnonzero(stratum.own) if stratum else ():
                level[columns.index[:, j]] = codes
                for h in range(k):
                    sums[h] += np.bincount(
                        columns.index[:, j], self.a[:, h] * columns.z[:, j], n_random
                    )
            row, column = np.nonzero(sums)
            own = sparse.csr_array(
                (sums[row, column], (level[column] * k + row, column)), (m * k, n_random)
            )
            return _Side(own, level_products(self.a, regressors, codes))

        self.cells = {factor: cells for factor, (cells, _) in crossings.items()}
        self.sides = {
            factor: (side(cells.levels(0), first), side(cells.levels(1), second))
            for factor, (cells, (first, second)) in crossings.items()
        }


def shared_modes(equations: Equations, moments: Moments) -> np.ndarray:
    """Return the random and then the fixed effects, ``(n_columns, n_features)``."""
    modes = equations.solve(moments.products.T)[0] * moments.scale
    modes[-moments.ols.shape[1] :] += moments.ols.T
    return np.ascontiguousarray(modes)


@dataclass(frozen=True)
class SharedFit:
    """One hypothesis at a chunk of features. The last axis of every array is the feature."""

    weights: SharedWeights
    y: np.ndarray
    modes: np.ndarray

    @cached_property
    def b(self) -> np.ndarray:
        """The estimate, ``(k, c)``."""
        return self.weights.rows @ self.modes[self.weights.columns.n_random :]

    def sums(self, factor: str) -> Sums:
        """Sum over the levels of the first stratum and of one factor."""
        columns, cells, (k, width) = self.weights.columns, self.weights.cells[factor], self.b.shape
        first, second = cells.sides
        m = len(first.inverse)
        shapes = (2, m + len(second.inverse), k, width), (width,), (N_PROBES, k, width)
        sums, squares, probes, room = aligned_zeros(*shapes, (k + 1, width))
        design = columns.root_weights, columns.index, columns.z, columns.x
        where = cells.order, cells.ends, cells.shares, np.array([first.of_cell, second.of_cell + m])
        fit = self.modes, self.weights.a
        _accumulate(self.y, *design, *fit, *where, cells.signs, room, sums, squares, probes)

        random, (one, other) = self.modes[: columns.n_random], self.weights.sides[factor]
        residual, slope = ((both[:m], both[m:]) for both in sums)
        for own, side in zip(residual, (one, other), strict=True):
            own += (side.own_effects @ random).reshape(own.shape)
        noise, ratios = cells.analyse(squares, slope)
        effect = np.dot(one.shares, self.b), np.dot(other.shares, self.b)
        return Sums(residual, effect, slope, noise / k, probes, ratios)


@kernel
def _accumulate(
    y: np.ndarray,
    root_weights: np.ndarray,
    index: np.ndarray,
    z: np.ndarray,
    x: np.ndarray,
    modes: np.ndarray,
    a: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
    shares: np.ndarray,
    levels: np.ndarray,
    signs: np.ndarray,
    room: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    probes: np.ndarray,
) -> None:
    """Sum ``a (y - [Z X] modes)`` in each cell, and add that to both of the cell's ``levels``.

    ``sums[0]`` takes it as it is, and ``sums[1]`` times the cell's share.
    """
    k, width, first_fixed = a.shape[1], y.shape[1], len(modes) - x.shape[1]
    residual, start = room[k], 0
    for c in range(ends.size):
        for place in range(start, ends[c]):
            i = at(order[place])
            root = root_weights[i]
            for f in range(width):
                residual[f] = root * y[i, f]
            for j in range(z.shape[1] + x.shape[1]):
                fixed = j - z.shape[1]
                column = at(first_fixed + fixed) if fixed >= 0 else at(index[i, j])
                value = x[i, fixed] if fixed >= 0 else z[i, j]
                for f in range(width):
                    residual[f] -= value * modes[column, f]
            for h in range(k):
                kept, weight = 1.0 if place > start else 0.0, a[i, h]
                for f in range(width):
                    room[h, f] = kept * room[h, f] + weight * residual[f]
        start, probe, sign = ends[c], at(c % len(probes)), signs[c]
        for h in range(k):
            for f in range(width):
                squares[f] += room[h, f] * room[h, f]
                probes[probe, h, f] += sign * room[h, f]
            for s in range(2):
                level = at(levels[s, c])
                for f in range(width):
                    sums[0, level, h, f] += room[h, f]
                for j in range(k):
                    share = shares[c, h, j]
                    for f in range(width):
                        sums[1, level, j, f] += share * room[h, f]
