"""The conditions that a hypothesis compares, and what it amounts to within each subject."""

from functools import cached_property
from typing import Any

import numpy as np

from mne_lme.design import grid
from mne_lme.design.columns import Grouping
from mne_lme.design.design import Design
from mne_lme.design.hypotheses import Hypothesis
from mne_lme.design.random import level_products

_PERCENTILES = (10, 50, 90)


def _columns(hypothesis: Hypothesis) -> list[str]:
    """List the predictors whose levels or values the hypothesis compares."""
    if hypothesis.term is None:
        return list(hypothesis.columns)
    factors = [factor for block in hypothesis.term.blocks for factor in block.factors]
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def _is_covariate(design: Design, name: str) -> bool:
    return name not in design.levels and design.predictors[name].dtype != "category"


def _typical_values(design: Design, name: str) -> list[float]:
    """Choose a low, a middle and a high value of a covariate, or all of a few."""
    column = design.predictors[name].to_numpy(float)
    values = np.unique(column)
    as_factor = any(f.levels and name in f.columns for f in design.fixed.factors)
    if values.size <= len(_PERCENTILES):
        return values.tolist()
    chosen = np.unique(np.percentile(column, _PERCENTILES, method="nearest"))
    if chosen.size == 1:
        return [values[0], values[-1]]
    # Round to two digits of the spread, but never past the data, where splines and logs end.
    rounded = np.round(chosen, 1 - int(np.floor(np.log10(np.ptp(chosen)))))
    inside = (values[0] <= rounded) & (rounded <= values[-1]) & (not as_factor)
    return np.unique(np.where(inside, rounded, chosen)).tolist()


def condition_rows(design: Design, hypothesis: Hypothesis) -> dict[str, np.ndarray]:
    """Give each compared condition its marginal mean, as weights on the coefficients."""
    columns, at = _columns(hypothesis), dict(hypothesis.at or {})
    if not columns:
        if hypothesis.term is None:
            return {}
        return {"grand mean": hypothesis.matrix[0]}
    if hypothesis.term is not None:
        given = {grid.find_predictor(design, key): key for key in at}
        for name in columns:
            key = given.get(name, name)
            if _is_covariate(design, name) and np.size(at.get(key, 0)) == 1:
                at[key] = _typical_values(design, name)
    cells, rows = grid.marginal_means(design, columns, at)

    def label(name: str, value: Any) -> str:
        return f"{name} = {value:.10g}" if _is_covariate(design, name) else str(value)

    labels = ["/".join(map(label, cells.columns, cell)) for cell in cells.itertuples(index=False)]
    if len(set(labels)) < len(labels):
        labels = [repr(tuple(map(str, cell))) for cell in cells.itertuples(index=False)]
    used = np.ones(len(rows)) if hypothesis.weights is None else hypothesis.weights
    return {labels[i]: rows[i] for i in np.flatnonzero(used)}


class SubjectContrasts:
    """A hypothesis of one contrast, with each subject's group or age in place of the average."""

    def __init__(self, design: Design, hypothesis: Hypothesis, subjects: Grouping) -> None:
        self._design, self._hypothesis, self._codes = design, hypothesis, subjects.codes
        first = np.unique(subjects.codes, return_index=True)[1]
        constant = {}
        for name in {name for factor in design.fixed.factors for name in factor.columns}:
            column = design.predictors[name]
            values = (column.cat.codes if column.dtype == "category" else column).to_numpy()
            if np.array_equal(values[first][subjects.codes], values):
                constant[name] = column.iloc[first].tolist()
        tested = _columns(hypothesis)
        self.compares_subjects = not constant.keys().isdisjoint(tested)

        self.rows = np.tile(hypothesis.matrix[0], (subjects.size, 1))
        pinned = {grid.find_predictor(design, key) for key in hypothesis.at or {}}
        free = sorted(self._moderators(tested) & constant.keys() - pinned - set(tested))
        if free and hypothesis.df == 1 and not self.compares_subjects:
            cells = list(zip(*(constant[name] for name in free), strict=True))
            rows = {cell: self._row(dict(zip(free, cell, strict=True))) for cell in set(cells)}
            self.rows = np.array([rows[cell] for cell in cells])

    def _moderators(self, tested: list[str]) -> set[str]:
        """Find the predictors that the contrast may depend on."""
        term, weights = self._hypothesis.term, self._hypothesis.weights
        if term is None and weights is None:
            return set()
        is_level = not tested or (weights is not None and abs(weights.sum()) > 1e-9)
        blocks = [block for one in self._design.fixed.terms for block in one.blocks]
        sets = [{name for factor in block.factors for name in factor.columns} for block in blocks]
        return {name for one in sets if is_level or one & set(tested) for name in one}

    def _row(self, own: dict[str, Any]) -> np.ndarray:
        one, at = self._hypothesis, {**(self._hypothesis.at or {}), **own}
        if one.term is not None:
            return grid.term_matrix(self._design, one.term, at)[0]
        assert one.weights is not None
        return one.weights @ grid.marginal_means(self._design, one.columns, at)[1]

    def estimable(self, keep: np.ndarray | None) -> np.ndarray:
        """Tell for each subject whether its own trials, or those in ``keep``, give its contrast."""
        return self._in_all_trials if keep is None else self._estimable(keep)

    @cached_property
    def _in_all_trials(self) -> np.ndarray:
        return self._estimable(None)

    def _estimable(self, keep: np.ndarray | None) -> np.ndarray:
        if self._hypothesis.df > 1:
            return np.zeros(len(self.rows), bool)
        basis, r = np.linalg.qr(self._design.fixed.values)
        if keep is not None:
            basis = basis * keep[:, None]
        values, vectors = np.linalg.eigh(level_products(basis, basis, self._codes))
        wanted = np.einsum("upq,up->uq", vectors, np.linalg.solve(r.T, self.rows.T).T) ** 2
        outside = (wanted * (values <= 1e-11 * values[:, -1:])).sum(axis=1)
        return np.asarray(outside < 1e-10 * wanted.sum(axis=1))
