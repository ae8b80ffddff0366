"""Fit one mixed model to a table of trials."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
from mne.utils import verbose

from mne_lme.design.design import Design, build_design
from mne_lme.io.amplitudes import find_channel
from mne_lme.results.single.lmmfit import LMMFit, fit_design
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import logger, warn


@verbose
@fill_doc
def fit_lmm(
    table: pd.DataFrame,
    formula: str,
    *,
    reml: bool = True,
    weights: Any = None,
    engine: str = "native",
    verbose: bool | str | int | None = None,
) -> LMMFit:
    """Fit a linear mixed model to a table with one row a trial.

    Parameters
    ----------
    table : pandas.DataFrame
        The trials, as from :func:`trial_table` or :func:`read_table`. Rows that lack a value
        which the model needs are left out, with a warning that counts them.
    formula : str
        An lme4 formula with the response on its left, such as
        ``"amplitude ~ emotion + (1|subject) + (1|actor)"``.
    %(reml)s
    %(weights)s
    %(engine)s
    %(verbose)s

    Returns
    -------
    LMMFit
        The fitted model. A fit that did not converge gives a warning. A singular one, in which a
        variance is zero or a correlation perfect, says so in its summary and in the log.
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "fit_lmm takes a pandas DataFrame first, and the formula second; got "
            f"{type(table).__name__} first. trial_table makes the table from Epochs, and "
            "read_table from a file. To fit every channel and time, use fit_mass."
        )
    design = build_design(formula, table, weights=weights, with_response=True)
    design = note_channels(design)
    index = table.index[design.rows]
    fit = fit_design(design, design.response(), reml=reml, engine=engine, index=index)
    if not fit.converged:
        warn(
            "The fit did not converge, so its tests cannot be trusted. Simplify the random terms, "
            "as mne_lme.roi.simplify_random does."
        )
    elif fit.singular:
        logger.info("The fit is singular: a variance is zero, or a correlation is perfect.")
    return fit


def note_channels(design: Design) -> Design:
    """Say so if the channels of one trial, as ``trial_table`` lists them, pass for trials."""
    column = find_channel(design.table)
    if column is None or (design.table.columns == column).sum() != 1:
        return design
    channels, names = pd.factorize(design.table[column].astype(str))
    # A grouping by trial has each channel at most once in a level.
    by_trial = any(
        not pd.DataFrame({"level": grouping.codes, "channel": channels}).duplicated().any()
        for grouping in design.groupings.values()
    )
    if len(names) < 2 or by_trial:
        return design
    note = (
        f"The table has rows for {len(names)} channels, and the model takes them for separate "
        "trials. Channels share their noise, so p-values can be too small. Average the channels, "
        "or add a random intercept for the trial."
    )
    warn(note)
    return replace(design, notes=(*design.notes, note))
