"""Paragraphs of planned comparisons: in a map's regions and windows, or in a table's model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mne_lme.facts.findings import Findings, Size
from mne_lme.facts.size_tables import box_sets
from mne_lme.facts.table_findings import TableEffect
from mne_lme.model.design.language.functions import names_in
from mne_lme.model.stats.term_tests import TableFit
from mne_lme.runtime.history import Measure
from mne_lme.text import methods, paragraph, phrases
from mne_lme.text.wording import count, feature_name, hertz, joined, milliseconds, per_unit


def describe_places(found: Findings, regions: Any, windows: Any) -> str:
    """Report the mean effect in each region and window, with the numbers of ``intervals``."""
    space, analysis, write = found.space, found.analysis, paragraph.numbers(found)
    labels, sets = box_sets(space, regions, windows, None, None)
    sizes, along = found.over(sets), ["region", "window"][: 1 + (space.times is not None)]
    where = joined([count(len({label[axis] for label in labels}), axis) for axis in along])
    where += "" if space.freqs is None else f" at {hertz(space.freqs)}"
    n_tests = len(sets) * max(len(analysis.options.get("family", ())), 1)
    statistic = "t, two-sided" if analysis.signed else "F"
    parts = [
        *paragraph.opening(found, f"in {where}"),
        f"The test ({statistic}) is of the estimate's mean over each place, and generalises over "
        f"{phrases.units(found.units)}; {_uncorrected(n_tests)}alpha was {analysis.alpha:g}.",
        *methods.skew_allowance(found),
    ]
    for label, features, size in zip(labels, sets, sizes, strict=True):
        place = _place(found, label, features, named_window=bool(windows or space.windows))
        parts.append(f"At {place} the {paragraph.noun(found)} was {write.result(size)}.")
    if any(size.p > max(1.01 * _plain_p(size, analysis.df_num), 0.001) for size in sizes):
        parts.append(
            "A p-value is larger than its statistic implies where it and the interval allow for "
            "unequal variances or skewness."
        )
    return " ".join(parts + [paragraph.NOT_NONE] * any(s.p > analysis.alpha for s in sizes))


def _plain_p(size: Size, df_num: int) -> float:
    """Return the p that a reader would work out from the printed statistic."""
    return special.fdtrc(df_num, size.df, size.stat**2 if df_num == 1 else size.stat)


def _uncorrected(n_tests: int) -> str:
    return f"p-values were not corrected for the {n_tests} comparisons, and " * (n_tests > 1)


def _with_members(name: str, members: Sequence[str]) -> str:
    return name if list(members) == [name] else f"{name} ({', '.join(members)})"


def _window(name: str, limits: Sequence[float]) -> str:
    return f"{name} ({milliseconds(*limits)})" if name else milliseconds(*limits)


def _place(
    found: Findings, label: Mapping[str, Any], features: np.ndarray, named_window: bool
) -> str:
    """Write "parietal (P3, Pz) in P3 (300–600 ms)"."""
    space, name = found.space, label["region"]
    rows = pd.unique(features // (space.size // (space.shape or (1,))[0]))
    if space.ch_names:
        text = _with_members(name, [space.ch_names[row] for row in rows])
    elif isinstance(name, str):
        text = f"{name} ({f'{rows.size:,} vertices' if space.sources else count(rows.size, 'row')})"
    else:
        text = feature_name(space, features[0], timed=False) if space.sources else f"row {name}"
    if "window" not in label:
        return text
    return f"{text} in {_window(label['window'] * named_window, (label['tmin'], label['tmax']))}"


def describe_fit(
    fit: TableFit, effects: Sequence[TableEffect], unit: str | None, level: float
) -> str:
    """Report a table's model and some of its effects."""
    design, context, alpha = fit.design, effects[0].context, round(1 - level, 12)
    history, groups = context.history, {k: one.size for k, one in design.groupings.items()}
    if unit is None:
        unit = history.measure.units.get(str(fit.response.name), "") if history.measure else ""
    rows = phrases.rows(context.sample, groups)
    parts = [
        *_measured(fit, history.measure),
        f"The linear mixed model {design.formula.text} was {methods.fitted(fit.reml, rows)}.",
        *history.steps,
        *methods.noise_weights(design.noise.kind if design.noise else "equal"),
        *["The fit was singular."] * bool(fit.estimates.singular[0]),
        *["The fit did not converge."] * (not fit.estimates.converged[0]),
        "Tests were two-sided and of type III, with Satterthwaite's degrees of freedom; "
        f"{_uncorrected(len(effects))}alpha was {alpha:g}.",
    ]
    for one in effects:
        kind, sample, claim = one.context.kind, one.context.sample, one.hypothesis
        unit_of = partial(_unit, unit, kind.per)
        write = phrases.Numbers(unit_of, claim.stat_name, claim.df, level, alpha)
        part = phrases.resting_on(sample, groups)
        effect = phrases.the_effect(kind) + (part and f", which {part},")
        parts.append(f"The {effect} was {write.result(one.size)}.")
    return " ".join(parts + [paragraph.NOT_NONE] * any(one.size.p > alpha for one in effects))


def _unit(unit: str, per: Sequence[str], ch_type: str | None, of_means: bool) -> tuple[float, str]:
    return 1.0, unit if of_means else per_unit(unit, per)


def _measured(fit: TableFit, measure: Measure | None) -> list[str]:
    """Say what the response is, and where and when it was measured, as far as the table tells."""
    table, left = fit.design.table, fit.design.formula.left
    read = names_in(left, table) if left else []
    if measure is None or not (what := [measure.names[k] for k in read if k in measure.units]):
        return []
    channels = map(str, table["channel"].dropna().unique()) if "channel" in table else ()
    where = joined([_with_members(name, measure.regions.get(name, [name])) for name in channels])
    used = {"", *table.get("window", ())}
    when = joined([_window(k, limits) for k, limits in measure.windows.items() if k in used])
    place = (where and f" at {where}") + (when and f" in {when}")
    return [f"The {joined(what)} {'were' if what[1:] else 'was'} measured{place}."] * bool(place)
