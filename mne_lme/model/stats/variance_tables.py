"""The variances of a table's model: components, their shares, and their intervals."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import pandas as pd

from mne_lme.model.design.design import Design
from mne_lme.model.lmm.batch import Part
from mne_lme.model.lmm.estimates import Estimates
from mne_lme.model.lmm.profile import profile_intervals
from mne_lme.model.stats import variances


def term_covariances(design: Design, estimates: Estimates) -> list[np.ndarray]:
    """Return the covariance of each random term's effects, in the response's units."""
    relative = variances.relative_covariances(design, estimates)
    return [estimates.sigma2[0] * cov[0] for _, cov in relative]


def components(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Tabulate the variances."""
    rows = [
        (term.grouping.name, name, max(variance, 0.0))
        for term, cov in zip(design.random, term_covariances(design, estimates), strict=True)
        for name, variance in zip(term.effects.names, np.diag(cov), strict=True)
    ]
    rows.append(("Residual", "", estimates.sigma2[0]))
    table = pd.DataFrame(rows, columns=["group", "effect", "variance"])
    return table.assign(sd=np.sqrt(table["variance"])).set_index(["group", "effect"])


def correlations(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Tabulate the correlations. One with an effect that has no variance is NaN."""
    keys = ["group", "effect", "other"]
    rows = [
        (term.grouping.name, first, second, cov[i, j], variances.correlation(cov, i, j))
        for term, cov in zip(design.random, term_covariances(design, estimates), strict=True)
        for (i, first), (j, second) in combinations(enumerate(term.effects.names), 2)
    ]
    return pd.DataFrame(rows, columns=[*keys, "covariance", "correlation"]).set_index(keys)


def mean_variances(design: Design, estimates: Estimates) -> tuple[pd.Series, float]:
    """Return each grouping factor's variance and the residual's, as means over the trials."""
    added, residual = variances.mean_variances(design, estimates, Part(np.zeros(1, int)))
    return estimates.sigma2[0] * pd.DataFrame(added).iloc[0], estimates.sigma2[0] * residual


def icc(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Tabulate the intraclass correlations."""
    groups, residual = mean_variances(design, estimates)
    variance = np.append(groups, groups.sum())
    share = variance / (groups.sum() + residual)
    index = pd.Index([*groups.index, "Total"], name="group")
    return pd.DataFrame({"variance": variance, "icc": share}, index)


def r_squared(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Tabulate the marginal and the conditional R²."""
    fixed = np.var(design.fixed.values @ estimates.beta[0], ddof=1)
    groups, residual = mean_variances(design, estimates)
    explained = fixed + groups.sum()
    total = explained + residual
    return pd.DataFrame({"r2": [fixed / total, explained / total]}, ["marginal", "conditional"])


def intervals(design: Design, estimates: Estimates, y: np.ndarray, level: float) -> pd.DataFrame:
    """Put profile intervals beside the fit's standard deviations and correlations."""
    covariances, rows = term_covariances(design, estimates), []
    for key, limits in profile_intervals(design, y, level).items():
        if not key:
            rows.append(("Residual", "sd", np.sqrt(estimates.sigma2[0]), *limits))
            continue
        term, cov, effects = design.random[key[0]], covariances[key[0]], key[1:]
        names = ", ".join(term.effects.names[j] for j in effects)
        if len(effects) == 1:
            named = f"sd({names})", np.sqrt(max(cov[effects * 2], 0))
        else:
            named = f"cor({names})", variances.correlation(cov, *effects)
        rows.append((term.grouping.name, *named, *limits))
    table = pd.DataFrame(rows, columns=["group", "parameter", "estimate", "ci_low", "ci_high"])
    return table.set_index(["group", "parameter"])
