"""A study that is only planned: its trials, and the effects and variances that are expected."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mne_lme.model.design.design import Design, build_design
from mne_lme.roi.conditions import check_count
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import listing, suggest

Factors = Mapping[str, Sequence[Any]]

_OWN_COLUMNS = ("subject", "item", "presentation")
_MOST_TRIALS = 5_000_000


@dataclass(frozen=True)
class Population:
    """A design with the true values from which responses are drawn."""

    design: Design
    beta: np.ndarray
    cov: np.ndarray  # Of one level's random effects; block-diagonal, in the formula's order.
    sigma: float

    def with_coefs(self, coefs: Mapping[str, float]) -> Population:
        """Replace some of the fixed effects."""
        names, beta = self.design.fixed.names, self.beta.copy()
        if not isinstance(coefs, Mapping):
            raise TypeError(f"coefs must be a dict with keys from {listing(names)}; got {coefs!r}.")
        for name, value in coefs.items():
            if name not in names:
                raise ValueError(f"There is no coefficient {name!r}. {suggest(name, names)}")
            beta[names.index(name)] = _number(f"The coefficient {name!r}", value, -np.inf)
        return replace(self, beta=beta)

    def draw(self, design: Design, rng: np.random.Generator) -> np.ndarray:
        """Draw new random effects and residuals for the trials of a design with our formula."""
        y = design.fixed.values @ self.beta
        start = 0
        for term in design.random:
            own = slice(start, start := start + term.width)
            # Not Cholesky's root, since a singular covariance is a valid truth.
            values, vectors = np.linalg.eigh(self.cov[own, own])
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            effects = rng.standard_normal((term.grouping.size, term.width)) @ root
            y += (term.effects.values * effects[term.grouping.codes]).sum(axis=1)
        return y + self.sigma * rng.standard_normal(len(y)) / np.sqrt(design.weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyPlan:
    """A planned study, to give to :func:`simulate_power`.

    Every subject sees every item in every within-subject condition, ``n_presentations`` times.
    The formula may use the factors, and the columns ``subject``, ``item`` and ``presentation``.

    Parameters
    ----------
    formula : str
        The lme4 formula that makes the data and is fitted to them.
    n_subjects : int
        The number of subjects, dealt in turn to the between-subject groups.
    n_items : int
        The number of items (actors, words), dealt in turn to the between-item conditions.
    n_presentations : int
        How often each item is shown in each condition.
    within : dict | None
        ``{factor: levels}`` for what varies within both subjects and items. The first level is
        the reference. Levels that are numbers make a covariate.
    between : dict | None
        Likewise, for what varies between subjects.
    between_items : dict | None
        Likewise, for what varies between items.
    coefs : dict
        The true fixed effects by name, such as ``{"emotion[T.fear]": -2}``. Others are zero.
    random_sd : dict
        For each grouping factor, the SD of its one effect, or ``{effect: SD}`` for all of them,
        as in ``{"subject": {"Intercept": 10, "emotion[T.fear]": 2}, "item": 3}``.
    random_corr : dict | None
        For a grouping factor, the correlation of every two of its effects, or their matrix.
    residual_sd : float
        The SD of a single trial.
    """

    formula: str
    n_subjects: int
    n_items: int = 1
    n_presentations: int = 1
    within: Factors | None = None
    between: Factors | None = None
    between_items: Factors | None = None
    coefs: Mapping[str, float]
    random_sd: Mapping[str, Any]
    random_corr: Mapping[str, Any] | None = None
    residual_sd: float

    def __post_init__(self) -> None:
        population_of(self)  # A mistake should show where it was typed.

    @fill_doc
    def simulate(self, *, rng: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Draw one complete data set.

        Parameters
        ----------
        %(rng)s

        Returns
        -------
        pandas.DataFrame
            One row a trial, with the response in ``amplitude``.
        """
        population = population_of(self)
        y = population.draw(population.design, np.random.default_rng(rng))
        return population.design.table.assign(amplitude=y)


def population_of(plan: StudyPlan) -> Population:
    """Lay out a plan's trials and read its true values."""
    design = build_design(plan.formula, _schedule(plan))
    sigma = _number("residual_sd", plan.residual_sd, 0)
    if sigma == 0:
        raise ValueError("residual_sd must be above 0.")
    cov = _covariance(design, plan.random_sd, plan.random_corr or {})
    return Population(design, np.zeros(len(design.fixed.names)), cov, sigma).with_coefs(plan.coefs)


def _number(name: str, value: Any, least: float) -> float:
    if not (isinstance(value, int | float | np.number) and np.isfinite(value) and value >= least):
        limit = f", {least:g} or more" if np.isfinite(least) else ""
        raise ValueError(f"{name} must be a finite number{limit}; got {value!r}.")
    return float(value)


def _crossed(role: str, factors: Factors | None, taken: list[str]) -> pd.DataFrame:
    """Return every combination of some factors' levels, and add their names to ``taken``."""
    if not isinstance(factors or {}, Mapping):
        raise TypeError(
            f"{role} must be a dict such as {{'emotion': ['A', 'B']}}; got {factors!r}."
        )
    factors = factors or {}
    for name, levels in factors.items():
        if name in taken:
            raise ValueError(f"The name {name!r} in {role} is taken. Give the factor another.")
        if np.ndim(levels) != 1 or not 2 <= len(set(levels)) == len(levels):
            raise ValueError(
                f"{name!r} needs a list of two or more distinct levels; got {levels!r}."
            )
        taken.append(name)
    cells = pd.DataFrame(list(product(*factors.values())), columns=list(factors))
    for name, levels in factors.items():
        if cells[name].dtype.kind not in "iuf":
            cells[name] = pd.Categorical(cells[name], list(levels))
    return cells


def _schedule(plan: StudyPlan) -> pd.DataFrame:
    taken = [*_OWN_COLUMNS, "amplitude"]
    within, groups, kinds = (
        _crossed(role, getattr(plan, role), taken)
        for role in ("within", "between", "between_items")
    )
    check_count("n_subjects", plan.n_subjects, max(2, len(groups)))
    check_count("n_items", plan.n_items, len(kinds))
    check_count("n_presentations", plan.n_presentations)
    shape = plan.n_subjects, plan.n_presentations, plan.n_items, len(within)
    if math.prod(shape) > _MOST_TRIALS:
        raise ValueError(f"The plan has {math.prod(shape)} trials; the limit is {_MOST_TRIALS}.")
    subject, showing, item, condition = np.indices(shape).reshape(4, -1)
    parts = [
        pd.DataFrame(dict(zip(_OWN_COLUMNS, (subject + 1, item + 1, showing + 1), strict=True))),
        groups.iloc[subject % len(groups)],
        kinds.iloc[item % len(kinds)],
        within.iloc[condition],
    ]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def _covariance(design: Design, sds: Mapping[str, Any], corrs: Mapping[str, Any]) -> np.ndarray:
    groups = design.groupings
    for role, given in (("random_sd", sds), ("random_corr", corrs)):
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{role} must be a dict with keys from {listing(groups)}; got {given!r}."
            )
        for name in given:
            if name not in groups:
                raise ValueError(
                    f"{role}: the formula does not group by {name!r}. {suggest(name, groups)}"
                )
    sd = {name: _read_sds(design, name, sds.get(name)) for name in groups}
    blocks = []
    for term in design.random:
        name = term.grouping.name
        scale = np.array([sd[name][effect] for effect in term.effects.names])
        if name in corrs and all(t.width == 1 for t in design.random if t.grouping.name == name):
            raise ValueError(f"random_corr: the formula gives {name!r} no correlated effects.")
        corr = _read_corr(name, corrs.get(name, 0.0) if term.width > 1 else 0.0, term.width)
        blocks.append(corr * np.outer(scale, scale))
    return block_diag(*blocks)


def _read_sds(design: Design, name: str, given: Any) -> dict[str, float]:
    effects = [
        e for term in design.random if term.grouping.name == name for e in term.effects.names
    ]
    if given is not None and not isinstance(given, Mapping) and len(effects) == 1:
        given = {effects[0]: given}
    if not isinstance(given, Mapping) or set(given) != set(effects):
        example = ", ".join(f"{effect!r}: ..." for effect in effects)
        raise ValueError(f"random_sd needs {{{name!r}: {{{example}}}}}; got {given!r} for it.")
    return {key: _number(f"The SD of {key!r} in {name!r}", given[key], 0) for key in effects}


def _read_corr(name: str, given: Any, width: int) -> np.ndarray:
    corr = np.array(given, float)
    if corr.ndim == 0:
        corr = np.where(np.eye(width), 1.0, corr)
    if not (
        corr.shape == (width, width)
        and np.allclose(corr, corr.T)
        and np.allclose(np.diag(corr), 1)
        and np.linalg.eigvalsh(corr)[0] > -1e-9
    ):
        raise ValueError(
            f"random_corr for {name!r} gives no valid correlation matrix of {width} effects; got "
            f"{given!r}."
        )
    return corr
