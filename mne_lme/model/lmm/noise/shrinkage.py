"""From squared residuals to variances, shrunk by as much as the data leave them in doubt.

A trial's mean square is its variance times chi-square(d) / d, for d independent features. On the
log scale that adds trigamma(d / 2) to the spread, so the rest is real (Smyth, 2004).
"""

import numpy as np
from scipy import special

from mne_lme.model.lmm.noise.residuals import Squares

# A residual that holds less of its trial's noise than this says nothing about it.
_LEAST_DOF = 0.05
# A trial this much quieter than its subject's median is flat or made up, not precise.
_TOO_QUIET = 1 / 20
# Bounds on a variance: a trial's over its subject's, and a subject's over the median subject's.
_LEAST_TRIAL, _LEAST_SUBJECT, _MOST = 1 / 3, 1 / 6, 1e8
# A weight rests on at least so many degrees of freedom, the prior's included. A trial's own
# residual then narrows a standard error by at most one part in this number.
_LEAST_TOTAL = 16
_IMPLAUSIBLE = 1e-4
# The share of the prior's degrees of freedom that is used. Real noise has heavier tails than its
# spread suggests; where it is equal they are all but infinite, so this costs nothing there.
_PRIOR_SHARE = 0.5


def _by_subject(codes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount(codes, values * weights) / np.maximum(np.bincount(codes, weights), 1e-300)


def _evidence(squares: Squares, codes: np.ndarray, d: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each trial's own estimate of its variance, and how far that counts, from 0 to 1."""
    known = (squares.dof > _LEAST_DOF) & (squares.mean > 0)
    own = np.where(known, squares.mean / np.maximum(squares.dof, _LEAST_DOF), 1.0)
    order = np.lexsort((own, ~known, codes))
    first = np.cumsum(np.bincount(codes)) - np.bincount(codes)
    median = own[order[first + np.maximum(np.bincount(codes, known).astype(int) - 1, 0) // 2]]
    by_chance = special.chdtri(d, 1 - _IMPLAUSIBLE) / d
    known &= own > min(_TOO_QUIET, by_chance) * median[codes]
    return own, known * squares.dof * squares.coverage


def _spread_within(logs: np.ndarray, counts: np.ndarray, codes: np.ndarray) -> float:
    """Return the variance of the trials' log variances within subjects."""
    deviations = logs - _by_subject(codes, logs, counts)[codes]
    dof = counts.sum() - _by_subject(codes, counts, counts).sum()
    return float(counts @ deviations**2 / dof) if dof > 1e-6 else 0.0


def _towards_others(logs: np.ndarray, dof: np.ndarray, error: float) -> np.ndarray:
    """Shrink the subjects' log variances, each of which has the error variance ``error / dof``."""
    known = dof > 0
    middle, precision = np.median(logs[known]), dof / error
    if known.sum() < 2:
        return np.full(logs.size, middle)
    # DerSimonian and Laird's estimate of the true spread.
    excess = precision @ (logs - np.average(logs, weights=precision)) ** 2 - (known.sum() - 1)
    spread = max(excess, 0) / (precision.sum() - precision @ precision / precision.sum())
    trust = spread * precision / (spread * precision + 1)
    return middle + np.clip(trust * (logs - middle), np.log(_LEAST_SUBJECT), np.log(_MOST))


def _prior_dof(excess: float) -> float:
    """Return the d0 of the inverse chi-square whose logarithm has this variance."""
    grid = np.geomspace(1e4, 1, 200)
    return float(np.interp(excess, special.polygamma(1, grid / 2), grid))


def subject_variances(squares: Squares, codes: np.ndarray, d: float) -> np.ndarray:
    """Give each trial its subject's mean variance."""
    own, counts = _evidence(squares, codes, d)
    if not counts.any():
        return np.ones(codes.size)
    dof = np.bincount(codes, counts)
    error = 2 / d + max(_spread_within(np.log(own), counts, codes) - _chance(d), 0)
    logs = np.log(np.where(dof > 0, _by_subject(codes, own, counts), 1))
    return np.exp(_towards_others(logs, dof, error))[codes]


def _chance(d: float) -> float:
    return float(special.polygamma(1, d / 2))


def trial_variances(squares: Squares, codes: np.ndarray, d: float) -> np.ndarray:
    """Give each trial its own variance, shrunk towards its subject's typical one."""
    own, counts = _evidence(squares, codes, d)
    if not counts.any():
        return np.ones(codes.size)
    spread = max(_spread_within(np.log(own), counts, codes), _chance(d))
    prior = max(_PRIOR_SHARE * _prior_dof(spread - _chance(d)), _LEAST_TOTAL - d)
    logs = _by_subject(codes, np.log(own), counts) + np.log(d / 2) - special.digamma(d / 2)
    typical = np.exp(_towards_others(logs, np.bincount(codes, counts), spread))[codes]
    variance = (prior * typical + d * counts * own) / (prior + d * counts)
    # One artifact among many trials hardly adds to the spread, but must still be weighted down.
    least = (counts > 0) * own * d / special.chdtri(d, _IMPLAUSIBLE)
    return np.clip(np.maximum(variance, least), _LEAST_TRIAL * typical, _MOST * typical)
