"""Simplify a maximal random structure until the data support it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import verbose

from mne_lme.model.channel_rows import note_channels
from mne_lme.model.design.checks import Unidentified
from mne_lme.model.design.columns import Grouping
from mne_lme.model.design.design import (
    Design,
    build_design,
    complete_rows,
    formula_table,
    read_predictors,
    with_groupings,
)
from mne_lme.model.design.formula import Bar, Computed, columns_of, parse_formula
from mne_lme.model.design.language.expansion import write_factor
from mne_lme.model.design.model_matrix import ModelMatrix, Term, build_matrix
from mne_lme.model.design.random import RandomTerm
from mne_lme.model.stats.variance_tables import mean_variances, term_covariances
from mne_lme.results.single.lmmfit import LMMFit, fit_design
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import did, so_far, warn
from mne_lme.runtime.messages import logger
from mne_lme.study.history import keeps_history

# The square of the tolerance of lme4's isSingular, as a share of the residual variance.
_NO_VARIANCE = 1e-8

Bars = tuple[Bar, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Simplification:
    """The way from a maximal model to one that the data support.

    Attributes
    ----------
    fit : LMMFit
        The last model.
    steps : pandas.DataFrame
        One row for each model tried: its ``formula``, the ``change`` that led to it, its
        ``outcome`` (``"ok"``, ``"singular"``, ``"not converged"`` or ``"not identified"``), and its
        ``n_parameters``, ``deviance`` and ``aic``.
    """

    fit: LMMFit
    steps: pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join(
            f"{step.Index}. {step.change}\n   {step.formula}: {step.outcome}"
            for step in self.steps.itertuples()
        )


@keeps_history
@verbose
@fill_doc
def simplify_random(
    table: pd.DataFrame,
    formula: str,
    *,
    reml: bool = True,
    weights: Any = None,
    engine: str = "native",
    verbose: bool | str | int | None = None,
) -> Simplification:
    """Simplify the random terms, one step at a time, until the fit converges and is not singular.

    The fixed effects and the rows stay the same, and no p-value is looked at. Each step changes
    one random term, the one nearest to singular, in the first of these ways that applies:

    1. Remove slopes that the design cannot identify, such as those of between-subject predictors.
    2. Remove the term's correlations. ``(x|s)`` becomes ``(1|s) + (0 + x|s)``, and for a factor
       ``(a|s)`` becomes ``(1|s) + (1|s:a)``, so the effect still varies between subjects.
    3. Remove the term, interactions before main effects and slopes before intercepts.

    Parameters
    ----------
    %(table:trials)s
    formula : str
        The maximal model, as for :func:`mne_lme.fit_lmm`.
    %(reml)s
    %(weights)s
    %(engine)s
    %(verbose)s

    Returns
    -------
    Simplification
        The last fit, and a record of each step. If even one last random effect has no variance,
        that fit is returned with a warning.
    """
    maximal = parse_formula(formula)
    table = formula_table(maximal, table)
    # Once for all steps, so that removing a slope does not bring any rows back.
    rows, prior, dropped = complete_rows(maximal, table, weights, with_response=True)
    if dropped:
        warn("left out", dropped)
    table, weights = table.iloc[rows], weights if isinstance(weights, str | None) else prior
    bars, text, change, steps = maximal.bars, formula, "The maximal model", []
    while True:
        design, fault = _try_design(text, table, weights, bars)
        if design is None:
            steps.append((text, change, "not identified", np.nan, np.nan, np.nan))
            bars, change = _make_identifiable(bars, fault, table)
        else:
            index = table.index[design.rows]
            fit = fit_design(design, design.response(), reml=reml, engine=engine, index=index)
            outcome = "not converged" if not fit.converged else "singular" if fit.singular else "ok"
            steps.append((text, change, outcome, fit.n_parameters, fit.deviance, fit.aic))
            if outcome == "ok":
                break
            if (simpler := _simpler(fit)) is None:
                warn("fit", f"The fit of {text!r} is still {outcome}, and cannot be made simpler.")
                break
            bars, change = simpler
        logger.info(change)
        did(f"The random terms were reduced by a fixed rule from those of {formula}.")
        text = maximal.written(bars)
    note_channels(fit.design)
    fit = replace(fit, _history=so_far())
    columns = ["formula", "change", "outcome", "n_parameters", "deviance", "aic"]
    return Simplification(fit, pd.DataFrame(steps, columns=columns).rename_axis("step"))


def _try_design(
    text: str, table: pd.DataFrame, weights: Any, bars: Bars
) -> tuple[Design | None, int]:
    """Build a design, or say which random term the checks refuse, the later of two."""
    try:
        return build_design(text, table, weights=weights, with_response=True), -1
    except Unidentified as error:
        named = [number for number, bar in enumerate(bars) if str(bar) == str(error.bar)]
        if not named or (len(bars) == 1 and len(_effects(bars[0], table).terms) == 1):
            raise
        return None, named[-1]


def _effects(bar: Bar, table: pd.DataFrame) -> ModelMatrix:
    return build_matrix(bar.effects, read_predictors(table, columns_of(bar.effects, table)))


def _written(term: Term) -> list[tuple[str, Any]]:
    """Pair each factor of a term with its spelling in a formula."""
    return [(write_factor(factor.node), factor) for factor in term.factors]


def _bar_of(terms: list[Term], group: tuple[str, ...]) -> Bars:
    """Write some terms as one correlated random term; none give none."""
    texts = [":".join(text for text, _ in _written(term)) for term in terms]
    parts = ["1" if "" in texts else "0", *filter(None, texts)]
    return (Bar(" + ".join(parts), group),) if terms else ()


def _put(bars: Bars, place: int, new: Bars) -> Bars:
    """Replace one term by others, leaving out any that the model then has twice."""
    unique: dict[tuple, Bar] = {}
    for bar in (*bars[:place], *new, *bars[place + 1 :]):
        unique.setdefault((bar.effects.replace(" ", ""), frozenset(bar.group)), bar)
    return tuple(unique.values())


def _make_identifiable(bars: Bars, fault: int, table: pd.DataFrame) -> tuple[Bars, str]:
    bar = bars[fault]
    terms = list(_effects(bar, table).terms)
    groups = Grouping.of(with_groupings((bar,), table), bar.group)

    def is_between(term: Term) -> bool:
        columns = [name for _, factor in _written(term) for name in factor.columns]
        return any(factor.node.calls("between") for factor in term.factors) or any(
            groups.is_within(Grouping.of(table, (name,))) for name in columns
        )

    removed = [term for term in terms if is_between(term)]
    if not removed or (len(removed) == len(terms) and len(bars) == 1):
        removed = terms[-1:]  # the terms are in order of degree
    kept = _bar_of(
        [term for term in terms if term.name not in {r.name for r in removed}], bar.group
    )
    what = f"{', '.join(term.name for term in removed)} from {bar}" if kept else str(bar)
    return _put(bars, fault, kept), f"Removed {what}, which the design cannot identify"


def _simpler(fit: LMMFit) -> tuple[Bars, str] | None:
    """Take one step on the term that is nearest to singular."""
    design = fit.design
    bars, residual = design.formula.bars, mean_variances(design, fit.estimates)[1]
    ranks = []
    for term, cov in zip(design.random, term_covariances(design, fit.estimates), strict=True):
        size = np.sqrt(np.square(term.effects.values).mean(axis=0))
        least = np.linalg.eigvalsh(cov * np.outer(size, size))[0] / residual
        degree = len(term.bar.group) + max(len(_written(t)) for t in term.effects.terms)
        ranks.append((max(least, _NO_VARIANCE), -term.width, -degree))
    for place in sorted(range(len(bars)), key=ranks.__getitem__):
        term, bar = design.random[place], bars[place]
        pieces = _uncorrelated(term)
        if pieces is not None:
            change = f"Removed the correlations of {bar}: {' + '.join(map(str, pieces))}"
            return _put(bars, place, pieces), change
        if len(bars) > 1:
            reason = "has no variance" if ranks[place][0] <= _NO_VARIANCE else "varies least"
            if term.width > 1:
                reason = "is nearest to singular"
            return _put(bars, place, ()), f"Removed {bar}, which {reason}"
    return None


def _uncorrelated(term: RandomTerm) -> Bars | None:
    """Split a term into independent ones, or return None if it cannot be split.

    lme4's ``||`` would leave a factor's levels correlated, and add a variance too many. Here a
    factor joins the grouping, which gives its levels one variance however it is coded.
    """
    if term.width == 1:
        return None
    pieces: list[Bar] = []
    for effect in term.effects.terms:
        factors = _written(effect)
        moved = [f for _, f in factors if f.levels is not None]
        rest = [text for text, f in factors if all(f is not other for other in moved)]
        effects = f"0 + {':'.join(rest)}" if rest else "1"
        if moved and any(not all(block.reduced) for block in effect.blocks if not rest):
            pieces.append(Bar("1", term.bar.group))  # all levels together hold the intercept
        cells = (Computed(write_factor(f.node)) if f.column is None else f.column for f in moved)
        group = tuple(dict.fromkeys([*term.bar.group, *cells]))
        pieces.append(Bar(effects, group))
    unsplit = len(pieces) == 1 and pieces[0].group == term.bar.group
    return None if unsplit else tuple(dict.fromkeys(pieces))
