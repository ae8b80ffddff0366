"""The design, trial counts and diagnostics of a fit, as plain data for `Analysis`."""

from __future__ import annotations

from typing import Any

import numpy as np

from mne_lme.model.design.design import Design
from mne_lme.model.design.units import subjects_or_first
from mne_lme.model.lmm.batch import MapFits
from mne_lme.model.stats import variances


def trial_counts(design: Design) -> dict[str, Any]:
    """Count each subject's trials, in all and at each level of each factor."""
    subjects = subjects_or_first(design)

    def count(chosen: Any) -> list[int]:
        return np.bincount(subjects.codes[chosen], minlength=subjects.size).tolist()

    factors = {
        factor.name: {
            str(level): count((design.predictors[factor.name] == level).to_numpy())
            for level in factor.levels
        }
        for factor in design.fixed.factors
        if factor.levels and factor.name in design.predictors
    }
    labels = list(subjects.levels)
    return {"by": subjects.name, "labels": labels, "total": count(slice(None)), "factors": factors}


def diagnostics(fits: MapFits) -> dict[str, Any]:
    """Count the features with each kind of trouble, and give the quartiles of each ICC."""
    found = fits.estimates
    shares = {name: icc[~np.isnan(icc)] for name, icc in variances.icc(fits).items()}
    return {
        "singular": int(found.singular.sum()),
        "not_converged": int((~found.converged).sum()),
        "flat": int(found.flat.sum()),
        "incomplete": sum(part.features.size for part in fits.parts if part.keep is not None),
        "icc": {k: np.percentile(v, [25, 50, 75]).tolist() for k, v in shares.items() if v.size},
    }
