"""Power by simulation, for a planned study or from a fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import verbose
from scipy import special

from mne_lme.model.design import grid
from mne_lme.model.design.design import Design
from mne_lme.model.design.hypotheses import read_hypotheses
from mne_lme.model.design.units import find_subjects, subjects_to_test
from mne_lme.model.lmm.estimates import f_test
from mne_lme.model.lmm.model import MixedModel
from mne_lme.model.stats.multiplicity import check_share
from mne_lme.results.power_curve import PowerCurve
from mne_lme.results.single.lmmfit import LMMFit
from mne_lme.roi.conditions import check_count
from mne_lme.roi.power import runs
from mne_lme.roi.power.plans import Population, StudyPlan, population_of
from mne_lme.roi.power.sampling import Loss, Pool, Sampling
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import suggest

Sizes = int | Sequence[int] | None


@verbose
@fill_doc
def simulate_power(
    study: StudyPlan | LMMFit,
    terms: Any = None,
    *,
    n_subjects: Sizes = None,
    n_items: Sizes = None,
    n_presentations: Sizes = None,
    loss: float | Sequence[float] = 0.0,
    loss_sd: float = 0.0,
    fatigue: float = 1.0,
    coefs: Mapping[str, float] | None = None,
    subject: str = "subject",
    item: str = "item",
    alpha: float = 0.05,
    n_simulations: int = 1000,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> PowerCurve:
    """Estimate power by drawing data sets from a model and refitting it.

    Every simulation draws new random effects, residuals and lost trials, and tests with
    Satterthwaite's degrees of freedom. Every combination of the sizes and losses is simulated.

    Parameters
    ----------
    study : StudyPlan | LMMFit
        A plan, or a fitted model whose estimates are taken as the truth. A fitted model's subjects
        and items are copied, each with the trials that it really has, and with between-subject
        and between-item groups kept in proportion.
    terms : str | Contrast | Pairwise | list | dict | None
        What to test, as in :func:`mne_lme.mass_test`. None tests every term. A term gets the test
        of ``LMMFit.anova``. No test is adjusted for the others.
    n_subjects, n_items : int | list of int | None
        The numbers to try. None keeps the study's own.
    n_presentations : int | list of int | None
        Likewise, for a plan.
    loss : float | list of float
        The mean share of trials that are lost; from a fitted model, on top of what it lost.
    loss_sd : float
        The SD of that share between subjects, in a beta distribution. It applies where the
        loss is above 0.
    fatigue : float
        How much more weight the last presentation has than the first, when the trials to lose
        are drawn. Without a column ``presentation``, the order of a subject's rows is used.
    coefs : dict | None
        Fixed effects to put in place of the study's, such as the smallest effect of interest.
    subject, item : str
        A fitted model's columns for subjects and items. Without a column ``subject``, the subjects
        are found as by :func:`mne_lme.mass_test`.
    alpha : float
        The level of the tests.
    n_simulations : int
        The number of data sets for each size.
    %(running)s

    Returns
    -------
    PowerCurve
        The power of each test at each size.
    """
    check_share("alpha", alpha, 0.05)
    asked = {"n_subjects": n_subjects, "n_items": n_items, "n_presentations": n_presentations}
    sizes = {name: _values(name, value) for name, value in asked.items() if value is not None}
    for name, values in sizes.items():
        for value in values:
            check_count(name, value)
    shares = _values("loss", loss)
    if (loss_sd != 0 or fatigue != 1) and not any(shares):
        raise ValueError("loss_sd and fatigue shape the loss of trials, so they need loss above 0.")
    losses = [Loss(share, loss_sd if share else 0.0, fatigue) for share in shares]
    if isinstance(study, StudyPlan):
        studies, subject, reml = _planned(study, sizes), "subject", True
    elif isinstance(study, LMMFit):
        subject = _subject_of(study.design, subject)
        studies, reml = _piloted(study, sizes, {"n_subjects": subject, "n_items": item}), study.reml
    else:
        raise TypeError(f"study must be a StudyPlan or an LMMFit; got {type(study).__name__}.")

    # Every size has the same seeds, so that asking for another size changes no other row.
    seeds = runs.child_seeds(rng, n_simulations)
    rows, p_values = [], []
    for one, lost in product(studies, losses):
        population = one.population if coefs is None else one.population.with_coefs(coefs)
        tests = _tests(population.design, terms)
        sampling = Sampling.of(population.design, one.pools, lost, subject)
        arguments = population, sampling, list(tests.values()), reml
        found = runs.simulate(_run, arguments, seeds, label="Simulations", n_jobs=n_jobs)
        for name, p in zip(tests, found[:, 2:].T, strict=True):
            summary = _summarise(p, alpha, n_rows=found[:, 0], singular=found[:, 1])
            rows.append({"term": name, **one.size, "loss": lost.share, **summary})
            p_values.append(p)
    table = pd.DataFrame(rows)
    if table["failed"].any():
        warn(
            "fit",
            f"Up to {table['failed'].max():.1%} of the studies of one size could not be fitted, "
            "for lack of trials or of convergence. They count as not significant; see 'failed'.",
        )
    order = np.argsort(pd.factorize(table["term"])[0], kind="stable")
    table = table.iloc[order].reset_index(drop=True)
    return PowerCurve(table=table, p_values=np.array(p_values)[order], alpha=alpha)


@dataclass(frozen=True)
class _Study:
    size: dict[str, int]
    population: Population
    pools: tuple[Pool, ...] = ()


def _values(name: str, given: Any) -> list:
    if not np.size(given):
        raise ValueError(f"{name} is empty. Give at least one value.")
    return np.unique(given).tolist()


def _combinations(sizes: Mapping[str, list]) -> list[dict[str, int]]:
    return [dict(zip(sizes, values, strict=True)) for values in product(*sizes.values())]


def _planned(plan: StudyPlan, sizes: Mapping[str, list]) -> list[_Study]:
    own = {name: [getattr(plan, name)] for name in ("n_subjects", "n_items", "n_presentations")}
    changes: list[dict[str, Any]] = _combinations({**own, **sizes})
    return [_Study(size, population_of(replace(plan, **size))) for size in changes]


def _subject_of(design: Design, subject: str) -> str:
    """Find the subjects as a test does, if there is no column with the default name."""
    if subject != "subject" or subject in design.table or find_subjects(design) is None:
        return subject
    name = subjects_to_test(design).name
    return name if name in design.table else name.split(":")[-1]


def _piloted(fit: LMMFit, sizes: Mapping[str, list], columns: Mapping[str, str]) -> list[_Study]:
    if "n_presentations" in sizes:
        raise ValueError(
            "A fitted model's subjects keep the trials that they have. To vary n_presentations, "
            "put its estimates in a StudyPlan."
        )
    design, found = fit.design, fit.estimates
    if not (fit.converged and found.sigma2[0] > 0):
        raise ValueError("The fit did not converge or has no residual variance. Simplify it first.")
    grouped = {name for term in design.random for name in term.bar.group}
    for option in sizes:
        if columns[option] not in grouped:
            raise ValueError(
                f"{option} needs a grouping factor, and the model has no {columns[option]!r}. Name "
                f"it in {option[2:-1]}=. {suggest(columns[option], sorted(grouped))}"
            )
    own = {key: [design.table[name].nunique()] for key, name in columns.items() if name in grouped}
    population = Population(
        design, found.beta[0], found.sigma2[0] * found.relative_cov[0], np.sqrt(found.sigma2[0])
    )
    return [
        _Study(
            size,
            population,
            tuple(Pool.of(design, columns[key], n) for key, n in size.items() if [n] != own[key]),
        )
        for size in _combinations({**own, **sizes})
    ]


def _tests(design: Design, terms: Any) -> dict[str, np.ndarray]:
    """Read what to test. A whole term gets the rows that an ANOVA table will use."""
    tests = {}
    for hypothesis in read_hypotheses(design, terms):
        tests[hypothesis.name] = hypothesis.matrix
        for term in design.fixed.terms:
            if np.array_equal(hypothesis.matrix, grid.term_matrix(design, term)):
                tests[hypothesis.name] = grid.term_matrix(design, term, as_lmertest=True)
    return tests


def _run(
    population: Population,
    sampling: Sampling,
    tests: list[np.ndarray],
    reml: bool,
    seeds: list[np.random.SeedSequence],
) -> np.ndarray:
    """Return for each run its number of rows, whether it is singular, and its p-values."""
    generators = [np.random.default_rng(seed) for seed in seeds]

    def outcome(design: Design, rngs: list[np.random.Generator]) -> np.ndarray:
        y = np.column_stack([population.draw(design, rng) for rng in rngs])
        fits = MixedModel(design, reml).fit(y)
        p = [np.where(fits.converged, f_test(fits, matrix).p, np.nan) for matrix in tests]
        return np.column_stack([np.full(len(rngs), len(y)), fits.singular, *p])

    if sampling.is_fixed:
        return outcome(population.design, generators)
    found = np.full((len(seeds), 2 + len(tests)), np.nan)
    for row, rng in zip(found, generators, strict=True):
        try:
            design = sampling.draw(rng)
        except ValueError:  # Too few trials are left; the run is reported as failed.
            continue
        row[:] = outcome(design, [rng])[0]
    return found


def _summarise(
    p: np.ndarray, alpha: float, *, n_rows: np.ndarray, singular: np.ndarray
) -> dict[str, float]:
    n, hits = len(p), int((p < alpha).sum())
    return {
        "power": hits / n,
        "ci_low": special.betaincinv(hits, n - hits + 1, 0.025) if hits else 0.0,
        "ci_high": special.betaincinv(hits + 1, n - hits, 0.975) if hits < n else 1.0,
        "n_rows": pd.Series(n_rows).mean(),
        "singular": np.nansum(singular) / n,
        "failed": np.isnan(p).mean(),
    }
