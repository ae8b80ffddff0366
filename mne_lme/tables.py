"""Fit one mixed model to a table of trials."""

from __future__ import annotations

from typing import Any

import pandas as pd
from mne.utils import verbose

from mne_lme.design.design import build_design
from mne_lme.io.channel_rows import note_channels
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
