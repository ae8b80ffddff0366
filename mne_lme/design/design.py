"""The design: everything about a model but its response."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.design import checks
from mne_lme.design.columns import Grouping, as_predictor, integer_note, require_columns
from mne_lme.design.formula import Formula, columns_of, parse_formula, quote
from mne_lme.design.model_matrix import ModelMatrix, build_matrix
from mne_lme.design.precision import Precision
from mne_lme.design.random import RandomTerm
from mne_lme.runtime.messages import logger, warn


@dataclass(frozen=True)
class Design:
    """A formula evaluated on a table.

    Attributes
    ----------
    formula : Formula
        The parsed formula.
    table : DataFrame
        The trials that are used, with all their columns.
    rows : array of int
        Where those trials stand in the table that was given.
    predictors : DataFrame
        The columns that the effects read, each numeric or categorical.
    fixed : ModelMatrix
        The fixed effects.
    random : tuple of RandomTerm
        The random terms, in the formula's order.
    weights : array
        Prior weights: a trial's residual variance is ``sigma**2 / weight``.
    notes : tuple of str
        What the user should know about how the table was read.
    subject : str | None
        The column that the user named as holding the people.
    noise : Precision | None
        The part of ``weights`` that was estimated from the data.
    """

    formula: Formula
    table: pd.DataFrame
    rows: np.ndarray
    predictors: pd.DataFrame
    fixed: ModelMatrix
    random: tuple[RandomTerm, ...]
    weights: np.ndarray
    notes: tuple[str, ...]
    subject: str | None = None
    noise: Precision | None = None

    @property
    def n_trials(self) -> int:
        """The number of trials that are used."""
        return len(self.rows)

    @property
    def groupings(self) -> dict[str, Grouping]:
        """The grouping factors by name, in the formula's order."""
        return {term.grouping.name: term.grouping for term in self.random}

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels of each categorical fixed factor."""
        return {f.name: list(map(str, f.levels)) for f in self.fixed.factors if f.levels}

    def subset(self, keep: np.ndarray) -> "Design":
        """Keep some trials and all coefficients; raise if those cannot identify the model."""
        design = replace(
            self,
            table=self.table[keep].reset_index(drop=True),
            rows=self.rows[keep],
            predictors=self.predictors[keep].reset_index(drop=True),
            fixed=replace(self.fixed, values=self.fixed.values[keep]),
            random=tuple(term.subset(keep) for term in self.random),
            weights=self.weights[keep],
            noise=self.noise and self.noise.subset(keep),
        )
        checks.check_design(design.fixed, design.random)
        return design

    def response(self) -> np.ndarray:
        """Evaluate the formula's left side."""
        left = self.formula.response
        if left is None:
            raise ValueError(
                f"The formula {self.formula.text!r} needs the response on its left side, as in "
                "'amplitude ~ ...'."
            )
        table = _read_predictors(self.table, columns_of(left))
        matrix = None
        if not any(table.dtypes == "category"):
            matrix = build_matrix(f"0 + {left}", table).values
        if matrix is None or matrix.shape[1] != 1:
            raise ValueError(f"The response {left!r} must be one column of numbers, with no text.")
        return matrix[:, 0]


def build_design(
    formula: str,
    table: pd.DataFrame,
    *,
    weights: Any = None,
    with_response: bool = False,
    subject: str | None = None,
) -> Design:
    """Evaluate a formula on a table, dropping incomplete trials with a count.

    ``weights`` is a column name or one number a row. The left side of the formula is only a
    label unless ``with_response`` is set.
    """
    parsed = parse_formula(formula)
    rows, prior, dropped = complete_rows(parsed, table, weights, with_response)
    effects = _effect_columns(parsed)
    used = table.iloc[rows].reset_index(drop=True).copy()
    predictors = _read_predictors(used, effects)
    fixed = build_matrix(parsed.fixed, predictors)
    random = tuple(
        RandomTerm(bar, Grouping.of(used, bar.group), build_matrix(bar.effects, predictors))
        for bar in parsed.bars
    )
    checks.check_design(fixed, random)

    plain = [f.expr for f in fixed.factors if f.levels is None and f.columns == (f.expr,)]
    notes = [note for name in plain if (note := integer_note(name, predictors[name], quote(name)))]
    for note in notes:
        logger.info(note)
    if dropped:
        warn(dropped)
        notes.append(dropped)
    return Design(parsed, used, rows, predictors, fixed, random, prior, tuple(notes), subject)


def _read_predictors(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: as_predictor(table[name]) for name in names}, index=table.index)


def _read_weights(weights: Any, table: pd.DataFrame) -> np.ndarray:
    if weights is None:
        return np.ones(len(table))
    if isinstance(weights, str):
        require_columns(table, [weights])
        weights = table[weights]
    try:
        values = pd.Series(np.asarray(weights)).to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        raise ValueError("weights must be a column name or one number for each trial.") from None
    if values.shape != (len(table),):
        raise ValueError(f"There are {values.size} weights for {len(table)} trials.")
    bad = np.flatnonzero((values <= 0) | np.isinf(values))
    if bad.size:
        raise ValueError(
            f"weights must be positive and finite, but {bad.size} are not (row {bad[0]} has "
            f"{values[bad[0]]}). Remove the trials that should not count."
        )
    return values


def _effect_columns(formula: Formula) -> list[str]:
    parts = [formula.fixed, *(bar.effects for bar in formula.bars)]
    return list(dict.fromkeys(name for part in parts for name in columns_of(part)))


def complete_rows(
    formula: Formula, table: pd.DataFrame, weights: Any, with_response: bool
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Return the rows that have all that a model needs, their weights, and what the others lack."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The trial table must be a pandas DataFrame; got {type(table).__name__}.")
    needed = _effect_columns(formula) + [name for bar in formula.bars for name in bar.group]
    if with_response and formula.response:
        needed += columns_of(formula.response)
    require_columns(table, needed)
    weights, table = _read_weights(weights, table), table[list(dict.fromkeys(needed))]
    missing = np.column_stack([table.isna().to_numpy(), np.isnan(weights)])
    rows = np.flatnonzero(~missing.any(axis=1))
    counts = zip([*table.columns, "weights"], missing.sum(axis=0), strict=True)
    causes = ", ".join(f"{name!r} in {count}" for name, count in counts if count)
    if not rows.size:
        raise ValueError(f"No trial is complete; missing: {causes or 'every row of the table'}.")
    count = f"{len(table) - rows.size} of {len(table)}"
    dropped = f"Dropped {count} trials with missing values: {causes}."
    return rows, weights[rows], dropped if causes else None
