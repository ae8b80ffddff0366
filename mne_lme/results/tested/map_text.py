"""A tested map in words, for its repr and its figures."""

from __future__ import annotations

import numpy as np

from mne_lme.facts.analysis import Analysis
from mne_lme.inference.testing import METHODS
from mne_lme.results.tested import map_tables
from mne_lme.results.tested.tested_values import TestedValues
from mne_lme.study.space import FeatureSpace
from mne_lme.text.wording import count, joined, milliseconds, window_names

_CORRECTIONS = {
    "tfce": "TFCE-corrected",
    "cluster": "cluster-corrected",
    "depth": "cluster-depth-corrected",
    "max": "maximum-corrected",
    "fdr": "FDR-corrected",
    "none": "uncorrected",
}
_TAILS = {0: "two-sided", 1: "positive effects only", -1: "negative effects only"}
_MOST_LISTED = 3
_MOST_LEVELS = 5


def heading(result: TestedValues, kind: str = "stat") -> str:
    """Name the term, and what a map of one kind shows of it."""
    analysis = result.analysis
    label = analysis.effect_label.removesuffix(f" of {result.term}")
    if label == "root mean square contrast" and kind != "effect":
        levels = analysis.levels.get(result.term, [])
        named = ", ".join(levels) if len(levels) <= _MOST_LEVELS else f"{len(levels)} levels"
        label = f"any difference among {named}" if levels else "omnibus test"
    return f"{result.term}: {label}" if label and label != result.term else result.term


def criterion(analysis: Analysis) -> str:
    """Say what significant means, as in "p ≤ 0.05, TFCE-corrected"."""
    correction = _CORRECTIONS.get(analysis.correction, analysis.correction)
    one_sided = f", {_TAILS[analysis.tail]}" if analysis.tail and analysis.signed else ""
    return f"p ≤ {analysis.alpha:g}, {correction}{one_sided}"


def draw_name(analysis: Analysis) -> str:
    """Name one draw of the null."""
    return METHODS[analysis.method].draw_name


def shuffled(analysis: Analysis) -> str:
    """Say how lmeEEG or MELD shuffled the trials."""
    blocks = analysis.options.get("blocks", "all trials")
    if blocks == "all trials":
        return "shuffled freely"
    return f"shuffled within each {blocks.replace(':', ' × ')}{' cell' * (':' in blocks)}"


def scope(analysis: Analysis) -> str:
    """Say what a result generalises over."""
    if analysis.method != "score":
        trials = count(analysis.n_trials, "single trial")
        return f"these subjects and items only; {trials}, {shuffled(analysis)}"
    units = " and ".join(f"{name} ({count(n, 'level')})" for name, n in analysis.units.items())
    return f"{units or 'these trials only'}; {count(analysis.n_trials, 'trial')}"


def nothing_found(result: TestedValues) -> str:
    """Say that no feature is significant, and how near one came."""
    smallest = np.fmin.reduce(result.p_values.ravel())
    return f"Nothing is significant ({criterion(result.analysis)}); smallest p = {smallest:.3g}"


def procedure(analysis: Analysis) -> str:
    """Name the method, the statistic and the draws."""
    test = [METHODS[analysis.method].label]
    if analysis.stat_name == "F":
        test.append(f"F on {analysis.df_num} numerator df")
    elif not analysis.signed:
        test.append(f"root mean square {analysis.stat_name} of {analysis.df_num} contrasts")
    else:
        test.append(f"{analysis.stat_name}, {_TAILS[analysis.tail]}")
    if analysis.exact:
        test.append(f"all {count(analysis.n_permutations, 'sign flip')}")
    elif analysis.n_permutations:
        test.append(count(analysis.n_permutations, draw_name(analysis)))
    return ", ".join(test)


def extent(space: FeatureSpace) -> str:
    """Give a map's shape, band and window."""
    parts = [space.extent]
    if space.freqs is not None:
        parts.append(f"{space.freqs.min():.4g} to {space.freqs.max():.4g} Hz")
    if space.windows:
        parts += window_names(space)
    elif space.times is not None:
        parts.append(f"{space.times[0]:z.3f} to {space.times[-1]:z.3f} s")
    return ", ".join(parts)


def _baseline(analysis: Analysis) -> str | None:
    """Give the window of a baseline that was a covariate."""
    window = analysis.options.get("regress_baseline")
    if not window:
        return None
    if None not in window:
        return milliseconds(*window)
    start, stop = (None if end is None else milliseconds(end) for end in window)
    return f"{start or 'the start of the epoch'} to {stop or 'the end of the epoch'}"


def settings(result: TestedValues) -> list[str]:
    """List the choices that change the model or its data, a line each."""
    analysis, lines = result.analysis, []
    if regions := result.space.regions:
        lines.append("regions " + "; ".join(f"{k} ({', '.join(v)})" for k, v in regions.items()))
    if window := _baseline(analysis):
        lines.append(f"each channel's own baseline ({window}) as a covariate")
    if result.noise is not None:
        lines.append(str(result.noise))
    if analysis.options.get("variances") == "pooled":
        lines.append("random-effect variances pooled over the map")
    return lines


def choices(result: TestedValues) -> list[str]:
    """Say the same in sentences, with the windows."""
    analysis, space, parts = result.analysis, result.space, []
    if space.regions:
        named = [f"{name} ({', '.join(members)})" for name, members in space.regions.items()]
        parts.append(
            f"Channels were averaged in the region{'s' * (len(named) > 1)} {joined(named)}."
        )
    if named := window_names(space):
        parts.append(
            f"Samples were averaged in the window{'s' * (len(named) > 1)} {joined(named)}."
        )
    if window := _baseline(analysis):
        parts.append(
            f"Each {'region' if space.regions else 'channel'}'s own mean in the baseline "
            f"({window}) was a covariate (Alday, 2019)."
        )
    if (kind := analysis.options.get("noise", "equal")) != "equal":
        parts.append(f"Trials were weighted by the inverse of each {kind}'s noise variance.")
    if analysis.options.get("variances") == "pooled":
        parts.append(
            "One set of random-effect variances, relative to each point's residual variance, was "
            "pooled over the map."
        )
    return parts


def summary(result: TestedValues) -> str:
    """Say what was tested, over which units, and what was found."""
    analysis = result.analysis
    lines = [
        f"<StatMap | {heading(result)}",
        f"  model: {analysis.formula}",
        *(f"  with:  {line}" for line in settings(result)),
        f"  test:  {procedure(analysis)}",
        f"  over:  {scope(analysis)}",
        f"  map:   {extent(result.space)}",
        "  found: " + "\n         ".join(findings(result)),
        *(f"  note:  {note}" for note in analysis.notes),
    ]
    return "\n".join(lines) + ">"


def findings(result: TestedValues) -> list[str]:
    """Say how much is significant, and then list the main clusters."""
    analysis, mask = result.analysis, result.mask
    if not mask.any():
        return [nothing_found(result)]
    numbers = np.flatnonzero(result.cluster_p_values <= analysis.alpha) + 1
    lines = [
        f"{mask.sum():,} of {count(mask.size, 'feature')} significant "
        f"({criterion(analysis)}), in {count(numbers.size, 'cluster')}"
    ]
    for number in numbers[:_MOST_LISTED]:
        members = np.flatnonzero(result.cluster_labels == number)
        peak = members[np.argmax(np.abs(result.stat.flat[members]))]
        lines.append(
            f"{number}: p = {result.cluster_p_values[number - 1]:.3g}, peak {analysis.stat_name} "
            f"= {result.stat.flat[peak]:.3g}, {result.space.describe(peak)}"
        )
        if analysis.correction == "depth" and result.times is not None:
            first = map_tables.first_feature(result, result.cluster_labels == number)
            lines[-1] += f"; present by {result.times[first % result.times.size]:z.3f} s"
    if numbers.size > _MOST_LISTED:
        lines.append(f"and {numbers.size - _MOST_LISTED} more; see cluster_table()")
    if map_tables.at_edge(result).any():
        lines.append("runs that reach an end of the map were tested from their other side")
    return lines
