"""The simulations of Nielson and Sederberg (2017), and their measures of detection."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from math import isqrt, nan, sqrt
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import check_option

_SIDE, _N_SIGNAL = 100, 100
_GRID = (10, 30, 50, 70, 90)
# The rows (and columns) at which a pattern's squares start, and the side of a square.
_SQUARES = {"central": ((45,), 10), "split": ((40, 60), 5), "dispersed": (_GRID, 2)}


@dataclass(frozen=True)
class Detection:
    """How well a mask of significant features matches the true one.

    Parameters
    ----------
    sensitivity : float
        The share of true features that were found; NaN if there are none.
    precision : float
        The share of found features that are true; NaN if none was found.
    mcc : float
        Matthews's correlation between the two masks; 0 if either is constant.
    """

    sensitivity: float
    precision: float
    mcc: float


def score_detection(mask: Any, truth: Any) -> Detection:
    """Compare the features that a test found with those that hold an effect.

    Parameters
    ----------
    mask : array of bool
        The significant features, such as ``StatMap.mask``.
    truth : array of bool
        The features that hold an effect, in the same shape.

    Returns
    -------
    detection : Detection
        The sensitivity, the precision and Matthews's correlation.
    """
    mask, truth = np.asarray(mask), np.asarray(truth)
    for name, one in (("mask", mask), ("truth", truth)):
        if one.dtype != bool:
            raise TypeError(
                f"{name} must be an array of bool, such as StatMap.mask; got {one.dtype}."
            )
    if mask.shape != truth.shape:
        raise ValueError(f"mask has shape {mask.shape}, but truth has {truth.shape}.")
    # Python's integers, as the product of the four margins can overflow NumPy's.
    hits, found, true = (int(marked.sum()) for marked in (mask & truth, mask, truth))
    size = mask.size
    margins = found * true * (size - found) * (size - true)
    return Detection(
        sensitivity=hits / true if true else nan,
        precision=hits / found if found else nan,
        mcc=(hits * size - found * true) / sqrt(margins) if margins else 0.0,
    )


@fill_doc
def simulate_meld(
    *,
    pattern: str | int = "central",
    slope: float = 0.5,
    n_subjects: int = 9,
    n_trials: int = 50,
    subject_sd: float = 0.1,
    item_sd: float = 1.0,
    rng: int | np.random.Generator | None = None,
) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """Simulate a data set of the MELD paper (Nielson and Sederberg, 2017).

    Each trial is a 100 x 100 field of standard normal noise. One number, drawn from
    ``~ beh + (beh|subject) + (1|item)``, is added to all 100 features of a pattern.

    Parameters
    ----------
    pattern : "central" | "split" | "dispersed" | int
        One 10 x 10 square, four of 5 x 5, or 25 of 2 x 2. A number from 4 to 100 is a
        centrality: that many features form a central block, and the rest are dispersed.
    slope : float
        The difference between the two conditions. With 0 there is none on average.
    n_subjects : int
        The number of subjects.
    n_trials : int
        The even number of trials of each subject, who sees each of as many items once.
    subject_sd : float
        The standard deviation of the subjects' intercepts, and that of their slopes.
    item_sd : float
        The standard deviation of the items' intercepts.
    %(rng)s

    Returns
    -------
    data : ndarray, shape (n_subjects * n_trials, 100, 100)
        The trials.
    metadata : DataFrame
        Each trial's ``subject``, ``item`` and condition ``beh`` (0.5 or -0.5). Items are
        assigned to the conditions anew for each subject.
    truth : ndarray of bool, shape (100, 100)
        The features that hold the effect; none if ``slope`` is 0.
    """
    _check_options(slope, n_subjects, n_trials, subject_sd, item_sd)
    signal = _pattern(pattern)
    generator = np.random.default_rng(rng)
    subject = np.repeat(np.arange(n_subjects), n_trials)
    trials = np.tile(np.arange(n_trials), (n_subjects, 1))
    beh = generator.permuted(trials % 2 - 0.5, axis=1).ravel()
    item = generator.permuted(trials, axis=1).ravel()

    intercepts, slopes = subject_sd * generator.standard_normal((2, n_subjects))
    items = item_sd * generator.standard_normal(n_trials)
    amplitude = intercepts[subject] + items[item] + (slope + slopes[subject]) * beh
    data = generator.standard_normal((subject.size, _SIDE, _SIDE))
    data[:, signal] += amplitude[:, None]
    metadata = pd.DataFrame({"subject": subject + 1, "item": item + 1, "beh": beh})
    return data, metadata, signal & (slope != 0)


def _check_options(
    slope: float, n_subjects: int, n_trials: int, subject_sd: float, item_sd: float
) -> None:
    if not isinstance(slope, Real) or not np.isfinite(slope):
        raise ValueError(f"slope must be a finite number; got {slope!r}.")
    if not isinstance(n_subjects, Integral) or n_subjects < 1:
        raise ValueError(f"n_subjects must be a whole number above 0; got {n_subjects!r}.")
    if not isinstance(n_trials, Integral) or n_trials < 2 or n_trials % 2:
        raise ValueError(f"n_trials must be even and above 0, to split in two; got {n_trials!r}.")
    for name, sd in (("subject_sd", subject_sd), ("item_sd", item_sd)):
        if not isinstance(sd, Real) or not 0 <= sd < np.inf:
            raise ValueError(f"{name} must be 0 or more; got {sd!r}.")


def _pattern(pattern: str | int) -> np.ndarray:
    if not isinstance(pattern, str):
        return _graded(pattern)
    check_option("pattern", pattern, tuple(_SQUARES))
    starts, side = _SQUARES[pattern]
    along = np.isin(np.arange(_SIDE), np.add.outer(starts, np.arange(side)))
    return np.outer(along, along)


def _graded(centrality: int) -> np.ndarray:
    """Put ``centrality`` features in a central block, and the rest in 2 x 2 squares."""
    if not isinstance(centrality, Integral) or not 4 <= centrality <= _N_SIGNAL:
        raise ValueError(
            "pattern must be 'central', 'split', 'dispersed' or a centrality in percent, a whole "
            f"number from 4 to 100; got {centrality!r}."
        )
    signal = np.zeros((_SIDE, _SIDE), bool)
    # The squarest rectangle of that area. One that would reach the squares around it gives way
    # to a square block whose last row is not full.
    height = max(h for h in range(1, isqrt(centrality) + 1) if centrality % h == 0)
    width = centrality // height
    if width > _GRID[1] - _GRID[0]:
        height = width = isqrt(centrality) + 1
    rows, columns = np.divmod(np.arange(centrality), width)
    signal[rows + _SIDE // 2 - height // 2, columns + _SIDE // 2 - width // 2] = True

    corners = [corner for corner in product(_GRID, _GRID) if corner != (_SIDE // 2,) * 2]
    around = [(row + i, column + j) for row, column in corners for j in (0, 1) for i in (0, 1)]
    for feature in around[: _N_SIGNAL - centrality]:
        signal[feature] = True
    return signal
