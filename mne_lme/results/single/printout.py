"""The printed summary of a table's model."""

from __future__ import annotations

import textwrap

import pandas as pd

from mne_lme.model.stats.fitted_model import FittedModel
from mne_lme.results.noise_weights import noise_weights


def _p_value(p: float) -> str:
    return f"{p:.4f}" if p >= 1e-4 else f"{p:.1e}" if p > 1e-300 else "<1e-300"


def _block(title: str, table: pd.DataFrame) -> str:
    formats = {"p": _p_value, "df": "{:.1f}".format, "t": "{:.2f}".format}
    text = table.to_string(
        formatters=formats, float_format="{:.4g}".format, index_names=False, col_space=9
    )
    return f"{title}\n{textwrap.indent(text, '  ')}"


def summary(fit: FittedModel) -> str:
    """Say what was fitted to what, and give the estimates."""
    design, r2 = fit.design, fit.r2()["r2"]
    method = "REML" if fit.reml else "maximum likelihood"
    engine = ", with lme4 through pymer4" if fit.engine == "pymer4" else ""
    groups = ", ".join(f"{name} ({group.size})" for name, group in design.groupings.items())
    weighted = "" if (design.weights == 1).all() else ", weighted"
    head = [
        f"Linear mixed model fitted by {method}{engine}",
        f"Formula: {fit.formula}",
        f"Data:    {fit.n_trials} rows{weighted}; groups: {groups}",
        f"Fit:     {'REML criterion' if fit.reml else 'deviance'} {fit.deviance:.1f}, "
        f"AIC {fit.aic:.1f}, BIC {fit.bic:.1f}",
        f"R2:      marginal {r2['marginal']:.3f}, conditional {r2['conditional']:.3f}",
    ]
    if design.noise:
        head.append(f"Noise:   {noise_weights(design)}")
    blocks = ["\n".join(head), _block("Random effects", fit.variance_components)]
    if len(fit.random_correlations):
        blocks.append(_block("Their correlations", fit.random_correlations[["correlation"]]))
    blocks.append(_block("Fixed effects, with Satterthwaite's degrees of freedom", fit.coefs))
    notes = list(fit._history.notes)
    if not fit.converged and not any(one.kind == "fit" for one in fit._history.problems):
        notes.append("The fit did not converge, so its tests cannot be trusted.")
    if fit.singular:
        notes.append("The fit is singular: a variance is zero, or a correlation is perfect.")
    if notes:
        blocks.append("\n".join(f"Note: {note}" for note in notes))
    return "\n\n".join(blocks)
