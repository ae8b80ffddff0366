"""A tested map in words, for its repr and its figures."""

from __future__ import annotations

import numpy as np

from mne_lme.inference.testing import METHODS
from mne_lme.io.space import FeatureSpace
from mne_lme.results.tested.analysis import Analysis
from mne_lme.results.tested.tested_values import TestedValues

_CORRECTIONS = {
    "tfce": "TFCE-corrected",
    "cluster": "cluster-corrected",
    "max": "maximum-corrected",
    "fdr": "FDR-corrected",
    "none": "uncorrected",
}
_TAILS = {0: "two-sided", 1: "positive effects only", -1: "negative effects only"}
_MOST_LISTED = 3
_MOST_LEVELS = 5


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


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
        trials = _count(analysis.n_trials, "single trial")
        return f"these subjects and items only; {trials}, {shuffled(analysis)}"
    units = " and ".join(f"{name} ({_count(n, 'level')})" for name, n in analysis.units.items())
    return f"{units or 'these trials only'}; {_count(analysis.n_trials, 'trial')}"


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
        test.append(f"all {_count(analysis.n_permutations, 'sign flip')}")
    elif analysis.n_permutations:
        test.append(_count(analysis.n_permutations, draw_name(analysis)))
    return ", ".join(test)


def extent(space: FeatureSpace) -> str:
    """Give a map's shape, band and window."""
    parts = [space.extent]
    if space.freqs is not None:
        parts.append(f"{space.freqs.min():.4g} to {space.freqs.max():.4g} Hz")
    if space.times is not None:
        parts.append(f"{space.times[0]:z.3f} to {space.times[-1]:z.3f} s")
    return ", ".join(parts)


def summary(result: TestedValues) -> str:
    """Say what was tested, over which units, and what was found."""
    analysis = result.analysis
    lines = [
        f"<StatMap | {heading(result)}",
        f"  model: {analysis.formula}",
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
        f"{mask.sum():,} of {_count(mask.size, 'feature')} significant "
        f"({criterion(analysis)}), in {_count(numbers.size, 'cluster')}"
    ]
    for number in numbers[:_MOST_LISTED]:
        members = np.flatnonzero(result.cluster_labels == number)
        peak = members[np.argmax(np.abs(result.stat.flat[members]))]
        lines.append(
            f"{number}: p = {result.cluster_p_values[number - 1]:.3g}, peak {analysis.stat_name} "
            f"= {result.stat.flat[peak]:.3g}, {result.space.describe(peak)}"
        )
    if numbers.size > _MOST_LISTED:
        lines.append(f"and {numbers.size - _MOST_LISTED} more; see cluster_table()")
    return lines
