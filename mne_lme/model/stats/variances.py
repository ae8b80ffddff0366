"""The variances of a model, with one value a feature. A table's model has one feature."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mne_lme.model.design.design import Design
from mne_lme.model.design.random import RandomTerm
from mne_lme.model.lmm.batch import MapFits, Part
from mne_lme.model.lmm.estimates import Estimates


def n_parameters(design: Design) -> int:
    """Count the coefficients, variances and correlations."""
    widths = [term.width for term in design.random]
    covariances = sum(k * (k + 1) // 2 for k in widths)
    residual = 1 + (design.noise.n_parameters if design.noise else 0)
    return len(design.fixed.names) + covariances + residual


def relative_covariances(
    design: Design, estimates: Estimates
) -> Iterator[tuple[RandomTerm, np.ndarray]]:
    """Yield each term with its covariance over the residual variance, ``(n_features, k, k)``."""
    start = 0
    for term in design.random:
        own = slice(start, start := start + term.width)
        yield term, estimates.relative_cov[:, own, own]


def components(design: Design, estimates: Estimates) -> dict[str, np.ndarray]:
    """Return the variance of each random effect and of the residual; NaN where there is no fit."""
    sigma2 = np.where(estimates.flat, 0.0, estimates.sigma2)
    sigma2[np.isnan(estimates.beta[:, 0])] = np.nan
    found = {
        f"{name}|{term.grouping.name}": sigma2 * np.fmax(cov[:, i, i], 0)
        for term, cov in relative_covariances(design, estimates)
        for i, name in enumerate(term.effects.names)
    }
    return found | {"Residual": sigma2}


def correlation(cov: np.ndarray, i: int, j: int) -> np.ndarray:
    """Return the correlation of two effects of ``(..., k, k)``; NaN where one has no variance."""
    product = cov[..., i, i] * cov[..., j, j]
    return np.clip(cov[..., i, j] / np.sqrt(np.where(product > 0, product, np.nan)), -1, 1)


def correlations(design: Design, estimates: Estimates) -> dict[str, np.ndarray]:
    """Return the correlation of each two effects of a term; NaN where one has no variance."""
    found = {}
    for term, cov in relative_covariances(design, estimates):
        for (i, first), (j, second) in combinations(enumerate(term.effects.names), 2):
            name = f"{first}, {second}|{term.grouping.name}"
            found[name] = np.where(estimates.flat, np.nan, correlation(cov, i, j))
    return found


def mean_variances(
    design: Design, estimates: Estimates, part: Part
) -> tuple[dict[str, np.ndarray], float]:
    """Return what each grouping factor adds to a trial's variance, and what the residual does.

    Both are means over the part's trials (Johnson 2014), in units of ``sigma2``.
    """
    keep = slice(None) if part.keep is None else part.keep
    added = {name: np.zeros(part.features.size) for name in design.groupings}
    for term, cov in relative_covariances(design, estimates):
        z = term.effects.values[keep]
        mean = np.einsum("fij,ij->f", cov[part.features], z.T @ z / len(z))
        added[term.grouping.name] += np.maximum(mean, 0)
    return added, float(np.mean(1 / design.weights[keep]))


def icc(fits: MapFits) -> dict[str, np.ndarray]:
    """Return each grouping factor's share of the variance; NaN where there is none."""
    size = fits.estimates.flat.size
    shares = {name: np.full(size, np.nan) for name in (*fits.design.groupings, "Total")}
    for part in fits.parts:
        added, residual = mean_variances(fits.design, fits.estimates, part)
        total = sum(added.values())
        for name, own in (added | {"Total": total}).items():
            shares[name][part.features] = own / (total + residual)
    return shares
