"""Centre covariates and code factors before a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.measures.amplitudes import with_columns
from mne_lme.model.design.columns import Grouping, as_factor, as_predictor, require_columns
from mne_lme.model.design.grid import match_level
from mne_lme.roi.conditions import as_names
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import check_option


@fill_doc
def center(
    table: pd.DataFrame,
    columns: str | Sequence[str],
    *,
    within: str | None = None,
    per: str | None = None,
) -> pd.DataFrame:
    """Add centred copies of covariates. Do this after all exclusions.

    Parameters
    ----------
    %(table:trials)s
    columns : str | list of str
        Numeric columns. Missing values stay missing, and do not count towards a mean.
    within : str | None
        None subtracts the grand mean, and adds ``x_c`` for a column ``x``. A column such as
        ``"subject"`` adds ``x_within``, each trial less its subject's mean, and ``x_between``, that
        mean less the mean of all subjects' means.
    per : str | None
        A column such as ``"subject"`` whose levels each count once in the grand mean, as suits a
        subject's age when trial counts differ. None counts each row once.

    Returns
    -------
    pandas.DataFrame
        A copy of the table, with the new columns.
    """
    if within is not None and per is not None:
        raise ValueError("per is for grand-mean centring, so give either per or within.")
    names = as_names(columns)
    require_columns(table, names)
    group = per if within is None else within
    codes = np.arange(len(table)) if group is None else Grouping.of(table, (group,)).codes
    added = {}
    for name in names:
        values = as_predictor(table[name])
        if values.dtype == "category":
            raise ValueError(
                f"{name!r} does not hold numbers, so it cannot be centred. For a factor, use "
                "code_factor()."
            )
        means = pd.Series(values.to_numpy(float)).groupby(codes).mean()
        own = means.to_numpy()[codes]
        if within is None:
            added[f"{name}_c"] = values.to_numpy(float) - means.mean()
        else:
            added[f"{name}_within"] = values.to_numpy(float) - own
            added[f"{name}_between"] = own - means.mean()
    return with_columns(table, added)


@fill_doc
def set_reference(table: pd.DataFrame, factor: str, level: Any) -> pd.DataFrame:
    """Make one level of a factor its first, against which treatment coding compares the rest.

    Parameters
    ----------
    %(table:trials)s
    factor : str
        A column. One of numbers becomes a factor.
    level : object
        The reference level. The others keep their order.

    Returns
    -------
    pandas.DataFrame
        A copy of the table in which the column is categorical. It serves as the metadata of
        Epochs too, but a FIF file does not keep the order of its levels.
    """
    require_columns(table, [factor])
    values = as_factor(table[factor])
    first = match_level(factor, level, values.categories)
    order = [first, *(other for other in values.categories if other != first)]
    changed = table.copy()
    changed[factor] = values.reorder_categories(order, ordered=False)
    return changed


@fill_doc
def code_factor(
    table: pd.DataFrame, factor: str, *, coding: str = "sum", reference: Any = None
) -> pd.DataFrame:
    """Add numeric columns that code a factor, one for each level but the reference.

    In a formula, ``C(emotion, contr.sum)`` does the same. Columns are needed for random slopes
    without correlations, as in ``(emotion_angry + emotion_happy || subject)``.

    Parameters
    ----------
    %(table:trials)s
    factor : str
        A column of labels. Where it is missing, so are the new columns.
    coding : "sum" | "treatment" | "simple"
        With ``"sum"`` (1, 0 and -1), a coefficient is a level less the mean of all levels. With
        ``"treatment"`` (1 and 0) it is a level less the reference, which is the intercept.
        ``"simple"`` (0.5 and -0.5 for two levels) has the coefficients of treatment coding and the
        intercept of sum coding.
    reference : object | None
        The level that gets no column. None takes R's choice: the last for ``"sum"``, else the
        first.

    Returns
    -------
    pandas.DataFrame
        A copy of the table, with columns such as ``emotion_angry``.
    """
    check_option("coding", coding, ("sum", "treatment", "simple"))
    require_columns(table, [factor])
    values = as_factor(table[factor])
    levels = list(values.categories)
    if len(levels) < 2:
        raise ValueError(f"{factor!r} has fewer than two levels, so there is nothing to code.")
    if reference is None:
        reference = levels[-1 if coding == "sum" else 0]
    base = levels.index(match_level(factor, reference, levels))
    matrix = np.eye(len(levels))
    if coding == "sum":
        matrix[base] = -1
    elif coding == "simple":
        matrix -= 1 / len(levels)
    rows = np.where(values.codes[:, None] < 0, np.nan, matrix[values.codes])
    added = {f"{factor}_{level}": rows[:, j] for j, level in enumerate(levels) if j != base}
    return with_columns(table, added)
