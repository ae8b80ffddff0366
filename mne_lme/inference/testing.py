"""Run any method: draw its null maps, and correct."""

from dataclasses import dataclass, replace

import numpy as np

from mne_lme.inference.corrections import p_values
from mne_lme.inference.corrections.p_values import Corrected, correct_tallies, tally
from mne_lme.inference.method import Method, TermTest
from mne_lme.inference.score.score_method import ScoreMethod
from mne_lme.inference.shuffles.shuffle_methods import LmeEEGMethod, MeldMethod
from mne_lme.model.lmm.batch import MapFits
from mne_lme.runtime.history import Problem, report
from mne_lme.runtime.parallel import one_blas_thread

METHODS: dict[str, type[Method]] = dict(score=ScoreMethod, lmeeeg=LmeEEGMethod, meld=MeldMethod)


@dataclass(frozen=True)
class Finding:
    """One hypothesis, tested and corrected."""

    test: TermTest
    corrected: Corrected
    observed: np.ndarray  # the map that was corrected
    n_draws: int


def run_method(method: Method, fits: MapFits) -> dict[str, Finding]:
    """Test each hypothesis, and give one warning for all that is unsafe."""
    correction, alpha = method.correction, float(method.options.alpha)
    with one_blas_thread():
        tests = method.set_up(fits)
    nulls = {id(test.null): test.null for test in tests.values()}
    drawn = {key: tally(null, correction, method.options.n_jobs) for key, null in nulls.items()}
    tallies = {name: drawn[id(test.null)][test.row] for name, test in tests.items()}
    tested = ~fits.estimates.flat
    corrected = correct_tallies(tallies, correction, alpha, together=method.together, tested=tested)
    for name, test in tests.items():
        found = p_values.cautions(tallies[name], corrected[name], correction)
        tests[name] = replace(test, problems=[*test.problems, *found])
    if 1 / (method.n_draws + 1) > alpha:
        too_few = Problem(
            "power",
            None,
            f"With n_permutations={method.n_draws} no p-value can reach alpha = {alpha:g}. Use "
            f"{max(2000, round(100 / alpha))} or more.",
        )
        tests = {name: replace(t, problems=[too_few, *t.problems]) for name, t in tests.items()}
    report(problem for test in tests.values() for problem in test.problems)
    return {
        name: Finding(test, corrected[name], tallies[name].observed, tallies[name].n_draws)
        for name, test in tests.items()
    }
