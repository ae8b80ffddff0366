"""The algebra of a repeated-measures ANOVA, on one mean for each subject and condition."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import helmert

from mne_lme.model.lmm.estimates import Estimates

Levels = Mapping[str, list]


@dataclass(frozen=True)
class Strata:
    """Group means and pooled scatter. Groups and conditions vary their last factor fastest."""

    between: Levels
    within: Levels
    sizes: np.ndarray  # (n_groups,) subjects
    means: np.ndarray  # (n_groups, n_conditions)
    residuals: np.ndarray  # (n_subjects, n_conditions)

    @classmethod
    def of(cls, values: np.ndarray, group: np.ndarray, between: Levels, within: Levels) -> Strata:
        """Summarise ``values`` (n_subjects, n_conditions), given each subject's group."""
        groups = list(product(*between.values()))
        sizes = np.bincount(group, minlength=len(groups))
        if not sizes.all():
            empty = zip(between, groups[sizes.argmin()], strict=True)
            raise ValueError(
                f"No subject is left with {' and '.join(f'{k} = {v}' for k, v in empty)}, and an "
                "ANOVA needs every group. Lower min_trials, or remove a between-subject factor."
            )
        if len(values) <= len(groups):
            raise ValueError(
                f"{len(values)} subjects are left in {len(groups)} groups, and an ANOVA needs "
                "more subjects than groups. Lower min_trials, or use a mixed model."
            )
        means = np.array([values[group == n].mean(axis=0) for n in range(len(groups))])
        return cls(between, within, sizes, means, values - means[group])

    @property
    def df(self) -> int:
        """The degrees of freedom of the scatter."""
        return len(self.residuals) - len(self.sizes)

    def errors(self) -> Iterator[tuple[tuple[str, ...], np.ndarray, np.ndarray]]:
        """Yield each stratum's within-subject term, orthonormal contrasts and their scatter."""
        for term in _terms(self.within):
            contrasts = _contrasts(self.within, term)
            scores = self.residuals @ contrasts.T
            yield term, contrasts, scores.T @ scores

    def tests(self) -> pd.DataFrame:
        """Give the type III sums of squares, with each stratum's epsilons and Mauchly's test."""
        rows = {}
        for inner, contrasts, scatter in self.errors():
            k, shape = len(scatter), _sphericity(scatter, self.df)
            for outer in _terms(self.between):
                weights = _contrasts(self.between, outer)
                effect = weights @ self.means @ contrasts.T
                ss = np.sum(effect * np.linalg.solve(weights / self.sizes @ weights.T, effect))
                row = ss, np.trace(scatter), effect.size, k * self.df, k, *shape
                rows[":".join(outer + inner)] = row
        del rows[""]
        columns = ["ss", "ss_error", "df_num", "df_den", "k", "gg", "hf", "W", "p_mauchly"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("term")

    def estimates(self, pooled: bool) -> Estimates:
        """Express the cell means as a fit's coefficients, to share its tests and adjustments.

        ``pooled`` assumes sphericity: the covariance is a sum over strata, each with one mean
        square, and a contrast that spans several has Satterthwaite's degrees of freedom.
        """
        by_group, size = np.diag(1 / self.sizes), self.means.size
        if pooled:
            parts, dfs = [], []
            for _, contrasts, scatter in self.errors():
                dfs.append(len(scatter) * self.df)
                parts.append(
                    np.kron(by_group, np.trace(scatter) / dfs[-1] * contrasts.T @ contrasts)
                )
            cov, noise = np.sum(parts, axis=0), np.array(parts) / np.sqrt(dfs)[:, None, None]
        else:
            cov = np.kron(by_group, self.residuals.T @ self.residuals / self.df)
            noise = np.empty((0, size, size))
        unknown, no = np.full(1, np.nan), np.zeros(1, bool)
        return Estimates(
            beta=self.means.reshape(1, size),
            cov=cov[None],
            cov_noise=noise[None],
            dof=np.full(1, np.inf if pooled else self.df),
            sigma2=unknown,
            relative_cov=np.empty((1, 0, 0)),
            deviance=unknown,
            converged=~no,
            singular=no,
            flat=no,
        )

    def averaging(self, names: list[str], proportional: bool) -> np.ndarray:
        """Return the weights (n_cells, means.size) of some factors' marginal means."""
        levels = {**self.between, **self.within}
        shape = [len(values) for values in levels.values()]
        place = np.indices(shape).reshape(len(shape), -1)
        axes = [list(levels).index(name) for name in names]
        cell = np.ravel_multi_index(tuple(place[axes]), [shape[axis] for axis in axes])
        weights = (cell == np.arange(cell.max() + 1)[:, None]).astype(float)
        if proportional:
            sizes = np.repeat(self.sizes, self.means.shape[1]).reshape(shape)
            weights *= np.broadcast_to(sizes.sum(tuple(axes), keepdims=True), shape).ravel()
        return weights / weights.sum(axis=1, keepdims=True)


def _terms(levels: Levels) -> list[tuple[str, ...]]:
    return [term for order in range(len(levels) + 1) for term in combinations(levels, order)]


def _contrasts(levels: Levels, term: Collection[str]) -> np.ndarray:
    """Return orthonormal rows that contrast a term's factors and average over the others."""
    bases = {name: helmert(len(values), full=True) for name, values in levels.items()}
    parts = [basis[1:] if name in term else basis[:1] for name, basis in bases.items()]
    return reduce(np.kron, parts, np.ones((1, 1)))


def _sphericity(scatter: np.ndarray, df: int) -> tuple[float, float, float, float]:
    """Return Greenhouse and Geisser's epsilon, Huynh and Feldt's, Mauchly's W and its p."""
    k = len(scatter)
    if k == 1:
        return 1.0, 1.0, np.nan, np.nan
    unit = scatter / (np.trace(scatter) / k)
    gg = k / np.sum(unit**2)
    # Lecoutre's form, which also holds with several groups.
    hf = min(((df + 1) * k * gg - 2) / (k * (df - k * gg)), 1.0) if df - k * gg > 1e-9 else gg
    sign, log_w = np.linalg.slogdet(unit)
    if df < k or sign <= 0:
        return gg, hf, np.nan, np.nan
    # Box's expansion of the null distribution, to the second order.
    scale = df - (2 * k**2 + k + 2) / (6 * k)
    second = (
        (k + 2) * (k - 1) * (k - 2) * (2 * k**3 + 6 * k**2 + 3 * k + 2) / (288 * (k * scale) ** 2)
    )
    first, further = special.chdtrc(k * (k + 1) / 2 - 1 + np.array([0, 4]), max(-scale * log_w, 0))
    return gg, hf, np.exp(log_w), min(first + second * (further - first), 1.0)
