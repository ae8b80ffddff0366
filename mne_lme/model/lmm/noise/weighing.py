"""Weight a map's trials by their precision, or say when that would be worth it."""

from dataclasses import replace

import numpy as np

from mne_lme.model.design.columns import Grouping
from mne_lme.model.design.design import Design
from mne_lme.model.design.precision import Precision
from mne_lme.model.design.units import subjects_or_first, subjects_to_test
from mne_lme.model.lmm.chunks import Responses
from mne_lme.model.lmm.noise.by_condition import uneven_conditions
from mne_lme.model.lmm.noise.residuals import Residuals
from mne_lme.model.lmm.noise.shrinkage import subject_variances, trial_variances
from mne_lme.runtime.history import Problem, report, warn
from mne_lme.runtime.messages import check_option
from mne_lme.runtime.parallel import one_blas_thread

NOISE = ("equal", "subject", "trial")
# The sample of features holds about this many values, whatever the size of the data.
_SAMPLE_VALUES = 2**22
_FEWEST, _MOST, _FOR_ADVICE = 128, 2048, 24
_STEPS, _SETTLED = 3, 0.05
# Advise weights once they would be worth this many times the trials.
_WORTH_IT = 1.1


def weigh_noise(design: Design, data: Responses, noise: str) -> Design:
    """Multiply a design's weights by the precision of each subject or trial.

    ``"equal"`` leaves them as they are, and adds a note if the noise is very uneven.
    """
    check_option("noise", noise, NOISE)
    with one_blas_thread():
        if noise == "equal":
            _advise(design, subjects_or_first(design), data)
            return design
        subjects = subjects_to_test(design)
        count = int(np.clip(_SAMPLE_VALUES // design.n_trials, _FEWEST, _MOST))
        values = _precision(design, Residuals(design, subjects, data, count), noise, _STEPS)
    return with_precision(design, Precision(noise, values, subjects))


def with_precision(design: Design, precision: Precision) -> Design:
    """Weight a design, and warn if that treats its conditions differently."""
    report(Problem("validity", None, text) for text in uneven_conditions(design, precision))
    return replace(design, weights=design.weights * precision.values, noise=precision)


def _precision(design: Design, residuals: Residuals, noise: str, steps: int) -> np.ndarray:
    """Alternate between the residuals under some weights, and the weights that they suggest."""
    variances = trial_variances if noise == "trial" else subject_variances
    values = np.ones(design.n_trials)
    for _ in range(steps if residuals.n_features else 0):
        squares = residuals.refit(design.weights * values)
        # The user's weights are taken as known, so only what they leave is estimated.
        squares = replace(squares, mean=squares.mean * design.weights)
        found = 1 / variances(squares, residuals.subjects.codes, squares.independent)
        before, values = values, found / found.mean()
        if np.std(np.log(values / before)) < _SETTLED and np.ptp(np.log(values)) < 10 * _SETTLED:
            break  # the noise is equal
    return values


def _advise(design: Design, subjects: Grouping, data: Responses) -> None:
    """Compare the variance of a plain mean of the trials with that of a weighted one."""
    values = _precision(design, Residuals(design, subjects, data, _FOR_ADVICE), "trial", 1)
    if (gain := float(np.mean(1 / values))) >= _WORTH_IT:
        warn(
            "note",
            f"The trials differ so much in noise that noise='trial' could be worth {gain - 1:.0%} "
            "more trials. Choose noise= before you look at any p-value, and report the choice.",
        )
