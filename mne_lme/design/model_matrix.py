"""Model matrices through formulaic, with the structure that hypotheses need."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import C

from mne_lme.design import safety
from mne_lme.design.formula import factor_columns, quote, read_terms, term_key

_CONTEXT = {"factor": C, "sqrt": np.sqrt, "abs": np.abs}


@dataclass(frozen=True)
class Factor:
    """One factor of a term: a categorical predictor, or one or more numeric columns."""

    expr: str
    columns: tuple[str, ...]
    levels: tuple[Any, ...] | None = None
    coding: np.ndarray | None = None  # (n_levels, n_levels - 1)

    @property
    def name(self) -> str:
        """The name without its coding: ``emotion`` for ``C(emotion, contr.sum)``."""
        coded = self.levels is not None and term_key(self.expr) == term_key(quote(self.columns[0]))
        return self.columns[0] if coded else self.expr


@dataclass(frozen=True)
class Block:
    """Columns that are the product of some factors; the first factor varies fastest."""

    factors: tuple[Factor, ...]
    reduced: tuple[bool, ...]


@dataclass(frozen=True)
class Term:
    """One term of a formula, and its columns."""

    name: str
    blocks: tuple[Block, ...]
    columns: range


@dataclass(frozen=True)
class ModelMatrix:
    """The values ``(n_trials, n_columns)`` of one side of a formula, and how they were made."""

    values: np.ndarray
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    spec: Any

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Each factor once, in order of appearance."""
        every = (f for term in self.terms for block in term.blocks for f in block.factors)
        return tuple({factor.expr: factor for factor in every}.values())

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """Return the matrix for new rows, with the levels and scalings of the fitted ones."""
        return _evaluate(self.spec, table)[0]

    def numeric_value(self, factor: Factor, values: Mapping[str, Any]) -> np.ndarray:
        """Evaluate a numeric factor, averaged over all the values given for its columns."""
        if factor.columns == (factor.expr,):
            return np.mean(values[factor.expr], keepdims=True, dtype=float)
        columns = list(factor.columns)
        grid = pd.MultiIndex.from_product([values[name] for name in columns], names=columns)
        spec = _alone(factor.expr).update(transform_state=self.spec.transform_state)
        return _evaluate(spec, grid.to_frame(index=False))[0].mean(axis=0)


def build_matrix(part: str, table: pd.DataFrame) -> ModelMatrix:
    """Evaluate one side of a formula on a table of prepared predictors."""
    terms = read_terms(part)
    _check_size(part, terms, table)
    values, spec = _evaluate(formulaic.ModelSpec(formula=terms, output="numpy"), table)
    names = tuple(spec.column_names)
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        column = int(bad.any(axis=0).argmax())
        raise ValueError(f"{names[column]!r} is not finite in {bad[:, column].sum()} trials.")
    contrasts = {factor.expr: state for factor, state in spec.factor_contrasts.items()}

    def describe(factor: Any) -> Factor:
        columns = tuple(dict.fromkeys(factor_columns(factor)))
        if factor.expr not in contrasts:
            return Factor(factor.expr, columns)
        state = contrasts[factor.expr]
        if len(state.levels) < 2:
            raise ValueError(
                f"The factor {factor.expr!r} has only one level, {str(state.levels[0])!r}, so it "
                "has no effect to estimate. Remove it from the formula."
            )
        coding = np.asarray(state.get_coding_matrix(reduced_rank=True), float)
        return Factor(factor.expr, columns, tuple(state.levels), coding)

    described = {f.expr: describe(f) for term in terms for f in term.factors}
    result, start = [], 0
    for structure in spec.structure:
        blocks = tuple(
            Block(
                tuple(described[scoped.factor.expr] for scoped in block.factors),
                tuple(scoped.reduced for scoped in block.factors),
            )
            for block in structure.scoped_terms
        )
        name = ":".join(described[factor.expr].name for factor in structure.term.factors)
        columns = range(start, start + len(structure.columns))
        result.append(Term("Intercept" if name == "1" else name, blocks, columns))
        start = columns.stop
    values.flags.writeable = False
    return ModelMatrix(values, names, tuple(result), spec)


def _evaluate(spec: Any, table: pd.DataFrame) -> tuple[np.ndarray, Any]:
    # Floats, since whole numbers overflow in I(x**10); C(x) keeps them to name its levels.
    coded = {
        column
        for term in spec.formula
        for factor in term.factors
        if factor.expr.startswith(("C(", "factor("))
        for column in factor_columns(factor)
    }
    floats = {c: float for c in table if table[c].dtype.kind in "iu" and c not in coded}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix = spec.update(na_action="ignore").get_model_matrix(
                table.astype(floats) if floats else table, context=_CONTEXT
            )
    except (FormulaicError, formulaic.errors.DataMismatchWarning) as error:
        raise ValueError(f"Cannot evaluate the formula: {str(error).splitlines()[0]}") from None
    return np.array(matrix, float, order="C"), matrix.model_spec


def _check_size(part: str, terms: formulaic.SimpleFormula, table: pd.DataFrame) -> None:
    """Refuse, before it is built, a matrix with a column for nearly every trial."""

    def width(factor: Any) -> int:
        columns = factor_columns(factor)
        coded = factor.expr.startswith(("C(", "factor("))
        sizes = [table[c].nunique() - 1 for c in columns if coded or table[c].dtype == "category"]
        if factor.expr.startswith(("poly(", "bs(", "cr(")):
            sizes.append(_evaluate(_alone(factor.expr), table)[0].shape[1])
        return max([1, *sizes])

    widths = {f.expr: width(f) for f in {f for term in terms for f in term.factors}}
    sizes = {str(term): math.prod(widths[f.expr] for f in term.factors) for term in terms}
    if sum(sizes.values()) > safety.MAX_COLUMNS:
        raise ValueError(
            f"{part!r} needs {sum(sizes.values())} columns, most for "
            f"{max(sizes, key=sizes.__getitem__)!r}; the limit is {safety.MAX_COLUMNS}. "
            "Was a column of numbers read as text?"
        )


def _alone(expr: str) -> Any:
    return formulaic.ModelSpec(formula=formulaic.Formula(f"0 + {expr}"), output="numpy")
