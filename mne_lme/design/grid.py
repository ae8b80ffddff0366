"""Linear functions of the coefficients: type III hypotheses and marginal means.

Both average with equal weight over the levels of the other factors and hold covariates at one
value, so neither depends on how the factors are coded.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from mne_lme.design.design import Design
from mne_lme.design.formula import term_key
from mne_lme.design.model_matrix import Block, Factor, Term
from mne_lme.runtime.messages import listing, suggest

Settings = Mapping[str, Any]


def find_term(design: Design, name: str) -> Term | None:
    """Find a fixed term under any spelling of its name."""
    name = "Intercept" if name in ("1", "(Intercept)") else name
    exact = [term for term in design.fixed.terms if term.name == name]
    loose = [term for term in design.fixed.terms if term_key(term.name) == term_key(name)]
    return next(iter(exact + loose), None)


def find_predictor(design: Design, name: str) -> str:
    """Return the column of the fixed effects that a name refers to."""
    columns = list(dict.fromkeys(c for factor in design.fixed.factors for c in factor.columns))
    found = [c for c in columns if c == name] + [
        c for c in columns if term_key(c) == term_key(name)
    ]
    if not found:
        raise ValueError(f"{name!r} is not among the fixed effects. {suggest(name, columns)}")
    return found[0]


def reference_values(design: Design, at: Settings | None = None) -> dict[str, list]:
    """Give each predictor its levels, or a covariate its mean, unless ``at`` says otherwise."""
    values: dict[str, list] = {}
    for factor in design.fixed.factors:
        for name in factor.columns:
            column = design.predictors[name]
            if factor.levels is not None and factor.name == name:
                values[name] = list(factor.levels)
            elif column.dtype == "category":
                values.setdefault(name, list(column.cat.categories))
            else:
                values.setdefault(name, [float(column.mean())])
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict such as {{'age': 10}}; got {at!r}.")
    for key, given in (at or {}).items():
        name = find_predictor(design, key)
        wanted = list(given) if np.ndim(given) or isinstance(given, range) else [given]
        if not wanted:
            raise ValueError(f"at gives no value for {key!r}.")
        if name in design.levels or design.predictors[name].dtype == "category":
            values[name] = [match_level(name, level, values[name]) for level in wanted]
        elif all(isinstance(v, int | float | np.number) and np.isfinite(v) for v in wanted):
            values[name] = wanted
        else:
            raise ValueError(f"{key!r} is a covariate, so at needs numbers; got {listing(wanted)}.")
    return values


def match_level(factor: str, wanted: Any, levels: Sequence[Any]) -> Any:
    """Find a level given as itself or as its text."""
    for level in levels:
        if level == wanted or str(level) == str(wanted):
            return level
    raise ValueError(f"{factor!r} has no level {wanted!r}. {suggest(wanted, levels)}")


def marginal_means(
    design: Design, names: Sequence[str], at: Settings | None = None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the cells of some predictors, the last varying fastest, and each mean's weights."""
    columns = [find_predictor(design, name) for name in names]
    if len(set(columns)) < len(columns):
        raise ValueError(f"A predictor is named twice in {listing(names)}.")
    values = reference_values(design, at)
    cells = list(product(*(values[name] for name in columns)))
    rows = [
        _rows(design, {}, values | {name: [v] for name, v in zip(columns, cell, strict=True)})
        for cell in cells
    ]
    return pd.DataFrame(cells, columns=columns), np.vstack(rows)


def term_matrix(
    design: Design, term: Term, at: Settings | None = None, *, as_lmertest: bool = False
) -> np.ndarray:
    """Return the type III hypothesis of a term, shaped ``(df, n_coefs)``.

    Rows are orthogonal contrasts, scaled so that two levels give their difference, with
    covariates at their means. ``as_lmertest`` gives that package's rows instead: differences
    from the first level, with covariates at zero.
    """
    values = reference_values(design, at)
    rows = []
    for block in term.blocks:
        tested = {
            factor.expr: _tested(design, factor, reduced, values, as_lmertest)
            for factor, reduced in zip(block.factors, block.reduced, strict=True)
        }
        matrix = _rows(design, tested, values, as_lmertest)
        # Without an intercept a factor holds the grand mean, which is no part of its effect.
        holds_mean = (
            block.factors and not any(block.reduced) and all(f.levels for f in block.factors)
        )
        rows.append(
            _contrasts(len(matrix)) @ matrix
            if holds_mean and len(matrix) > 1 and not as_lmertest
            else matrix
        )
    return np.vstack(rows)


def _selection(factor: Factor, values: Mapping[str, list]) -> np.ndarray:
    """Return one indicator row for each level of a factor that is in play."""
    assert factor.levels is not None
    chosen = values.get(factor.name, factor.levels)
    return np.array([[level == value for level in factor.levels] for value in chosen], float)


def _tested(
    design: Design, factor: Factor, reduced: bool, values: Mapping[str, list], as_lmertest: bool
) -> np.ndarray:
    if factor.levels is None:
        return np.eye(design.fixed.numeric_value(factor, values).size)
    levels = _selection(factor, values)
    if not reduced:
        return levels
    if len(levels) < 2:
        raise ValueError(f"at leaves one level of {factor.name!r}, so there is nothing to compare.")
    return levels[1:] - levels[0] if as_lmertest else _contrasts(len(levels)) @ levels


def _contrasts(n_levels: int) -> np.ndarray:
    """Return orthogonal contrasts, scaled so that two levels give the second less the first."""
    return -np.sqrt(2) * helmert(n_levels)


def _rows(
    design: Design,
    tested: Mapping[str, np.ndarray],
    values: Mapping[str, list],
    at_zero: bool = False,
) -> np.ndarray:
    """Apply weights over the tested factors' levels or columns, averaging over the others."""
    factors = {factor.expr: factor for factor in design.fixed.factors}
    weights = dict(tested)
    for expr, factor in factors.items():
        if expr in tested:
            continue
        if factor.levels is not None:
            weights[expr] = _selection(factor, values).mean(axis=0, keepdims=True)
        else:
            weights[expr] = design.fixed.numeric_value(factor, values)[None] * (not at_zero)

    def encode(block: Block, choice: Mapping[str, int]) -> np.ndarray:
        parts = [np.ones(1)]
        for factor, reduced in zip(block.factors, block.reduced, strict=True):
            row = weights[factor.expr][choice.get(factor.expr, 0)]
            parts.append(row @ factor.coding if reduced else row)
        # A block without a tested factor is constant in it: it has no slope, and no contrast.
        absent = set(tested) - {factor.expr for factor in block.factors}
        for expr in absent:
            total = tested[expr][choice[expr]].sum() if factors[expr].levels else 0.0
            parts.append(np.array([round(total, 12)]))
        return reduce(lambda fast, slow: np.outer(slow, fast).ravel(), parts)

    blocks = [block for term in design.fixed.terms for block in term.blocks]
    choices = product(*(range(len(matrix)) for matrix in tested.values()))
    return np.array(
        [
            np.concatenate([encode(b, dict(zip(tested, choice, strict=True))) for b in blocks])
            for choice in choices
        ]
    )
