"""A tested map as a results paragraph, which claims no more than its correction supports."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mne_lme.results.tested import map_focus, map_tables, map_text
from mne_lme.results.tested.tested_values import TestedValues
from mne_lme.text.wording import (
    channel_list,
    count,
    feature_name,
    joined,
    milliseconds,
    p_value,
    rounded,
    window_names,
)

_MOST_CLUSTERS = 3
_MOST_CONDITIONS = 8
# A map of regions or windows up to this size is reported whole, so nothing is picked from it.
_MOST_CELLS = 12

_CORRECTED = {
    "tfce": "corrected by threshold-free cluster enhancement (TFCE)",
    "cluster": "corrected by cluster mass",
    "depth": "corrected by cluster depth",
    "max": "corrected by the maximum statistic",
    "fdr": "adjusted for the false discovery rate",
    "none": "not corrected for multiple comparisons",
}
_EXISTENCE = (
    "This correction shows that there is an effect, but does not establish where or when it "
    "begins or ends: a cluster's extent is descriptive."
)
_EACH_POINT = (
    "This correction holds for each significant point; the effect may begin earlier and reach "
    "further than those."
)
_CLAIMS = {
    "tfce": _EXISTENCE,
    "cluster": _EXISTENCE,
    "depth": _EACH_POINT,
    "max": _EACH_POINT,
    "fdr": "This limits the expected share of false findings, and establishes no single point.",
    "none": "Without a correction some points pass by chance, so this establishes no effect.",
    "meld": "MELD tests whole components, so it does not show that each point has an effect.",
}


def describe(result: TestedValues, level: float, with_notes: bool = True) -> str:
    """Say what was tested, what was found and how large it is, and what that does not show."""
    writer, space = _Writer(result, level), result.space
    planned = space.size == 1 or (space.windows and space.size <= _MOST_CELLS)
    if planned:
        found = writer.every_cell()
    else:
        found = writer.clusters() if result.mask.any() else writer.nothing()
    parts = [_design(result), *map_text.choices(result), _test(result), *found]
    if result._lacks():
        old = "the file, of format version 1, holds none"
        parts.append(
            f"There are no intervals: {old if result.z is None else 'the method has none'}."
        )
    if with_notes and (notes := result.analysis.notes):
        parts.append(f"The analysis warned: {' '.join(' '.join(notes).split())}")
    return " ".join(parts)


def _design(result: TestedValues) -> str:
    analysis, space = result.analysis, result.space
    _, _, label = map_text.heading(result).partition(f"{result.term}: ")
    ranges = [] if space.freqs is None else [_hertz(space.freqs)]
    if space.times is not None and not space.windows:
        ranges.append(milliseconds(space.times[0], space.times[-1]))
    where = f"an {space.extent}" if space.kind == "array" else space.extent
    where += f" ({', '.join(ranges)})" * bool(ranges)
    label = label and (f", {label}," if "(" in label else f" ({label})")
    return (
        f"The effect of {result.term}{label} was tested over {where} with "
        f"the mixed model {analysis.formula}, fitted to {count(analysis.n_trials, 'trial')}."
    )


def _test(result: TestedValues) -> str:
    analysis = result.analysis
    if analysis.method == "score":
        units = joined([f"{name} (n = {n:,})" for name, n in analysis.units.items()])
        scope = f"generalises over {units or 'these trials only'}"
    else:
        scope = "shuffles single trials, so it holds for these subjects and items only"
    family = analysis.options.get("family", [])
    over = f" over the maps of {joined(family)} together" * (len(family) > 1)
    corrected = f"p-values were {_CORRECTED[analysis.correction]}{over}, and "
    if result.space.size == 1 and not over:
        corrected = ""
    procedure = map_text.procedure(analysis)
    if analysis.exact:
        patterns = f"all {analysis.n_permutations + 1:,} sign patterns with the observed one"
        procedure = f"{procedure.rsplit(', all ', 1)[0]}, {patterns}"
    return f"The test ({procedure}) {scope}; {corrected}alpha was {analysis.alpha:g}."


def _hertz(freqs: np.ndarray) -> str:
    return "–".join(dict.fromkeys(f"{end:.3g}" for end in (freqs.min(), freqs.max()))) + " Hz"


@dataclass(frozen=True)
class _Writer:
    result: TestedValues
    level: float

    @cached_property
    def band(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The limits that hold for all features at once, and so for one that the data chose."""
        if self.result._lacks():
            return None
        return self.result.band(self.level, simultaneous=self.result.space.size > 1)

    @property
    def noun(self) -> str:
        return "effect" if self.result.analysis.signed else "root mean square difference"

    @property
    def claim(self) -> str:
        analysis = self.result.analysis
        return _CLAIMS["meld" if analysis.method == "meld" else analysis.correction]

    def p(self, value: float) -> str:
        return p_value(value, self.result.analysis.alpha)

    def every_cell(self) -> list[str]:
        """Report each region and window."""
        result, parts = self.result, []
        for feature in np.arange(result.space.size).reshape(result.space.shape).T.ravel().tolist():
            verdict = "significant" if result.mask.flat[feature] else "not significant"
            inside = np.arange(result.space.size).reshape(result.space.shape) == feature
            numbers = [self.statistic(feature), self.p(result.p_values.flat[feature])]
            numbers += self.standardised(inside)
            parts.append(
                f"At {self.place(feature)} the {self.noun} was {self.estimate(feature)}, which is "
                f"{verdict} ({', '.join(numbers)}){self.means(inside)}."
            )
        analysis = result.analysis
        holds = analysis.correction == "max" and analysis.method != "meld"
        if result.space.size > 1 and result.mask.any() and not holds:
            lent = "Neighbours lend each other evidence under this correction, so it shows that "
            lent += "there is an effect, and not in which channel, region or window."
            parts.append(lent if self.claim == _EXISTENCE else self.claim)
        if not result.mask.all():
            parts.append("A result that is not significant does not show that there is no effect.")
        return parts

    def nothing(self) -> list[str]:
        """Report a null result, and the sizes that it rules out."""
        result, top = self.result, map_focus.strongest(self.result)
        side = {0: "", 1: "positive ", -1: "negative "}[result.analysis.tail]
        parts = [
            f"No significant {side}effect was found (smallest {self.p(result.p_values.min())}), "
            "which does not show that there is none."
        ]
        if side:
            parts.append("Effects in the other direction were not tested.")
        if not result.stat.any():
            return parts
        parts.append(
            f"The strongest evidence, {self.statistic(top)}, lay at {self.place(top)}, where "
            f"the {self.noun} was {self.estimate(top)}; picked by the data, this estimate is "
            "biased upwards in size."
        )
        if self.band is not None:
            sizes, bounds = np.maximum(*np.abs(self.band)), []
            types = np.array(result.space.ch_types)
            for ch_type in dict.fromkeys(result.space.ch_types or [""]):
                own = sizes[types == ch_type] if ch_type else sizes
                factor, unit = map_focus.unit(result, ch_type)
                if np.isfinite(own[~np.isnan(own)]).all() and np.isfinite(own).any():
                    bounds.append(f"{_rounded_up(factor * np.nanmax(own))} {unit}")
            if bounds:
                parts.append(
                    f"The simultaneous {100 * self.level:g}% band rules out effects larger than "
                    f"{joined(bounds)} at every tested point."
                )
        return parts

    def clusters(self) -> list[str]:
        """Report the main clusters."""
        result, numbers = self.result, map_focus.significant_clusters(self.result)
        smallest = f"smallest {self.p(result.p_values.min())}"
        if result.analysis.correction in ("fdr", "none"):
            opening = f"{result.mask.sum():,} of {result.mask.size:,} points passed ({smallest})"
        else:
            opening = f"The effect was significant ({smallest})"
        parts = [f"{opening}, in {count(len(numbers), 'cluster')}."]
        if numbers[1:] and (first := self.present_by(result.mask)):
            parts.append(f"It was {first}.")
        parts += [self.cluster(number) for number in numbers[:_MOST_CLUSTERS]]
        if rest := numbers[_MOST_CLUSTERS:]:
            size = count(int(np.isin(result.cluster_labels, rest).sum()), "point")
            parts.append(f"The other {count(len(rest), 'cluster').removeprefix('1 ')} held {size}.")
        parts.append(self.claim)
        if map_tables.at_edge(result).any():
            parts.append("Runs that reach an end of the epoch were tested from their other side.")
        if self.band is not None:
            tops = [
                map_focus.peak(result, result.cluster_labels == n) for n in numbers[:_MOST_CLUSTERS]
            ]
            if (self.band[0].flat[tops] * self.band[1].flat[tops] <= 0).any():
                parts.append(
                    "A simultaneous interval holds for all points at once, which asks more than "
                    "the test does, so it can include zero."
                )
        narrow = ", and the interval of a cluster's mean is too optimistic"
        parts.append(
            "As the data picked the clusters and peaks, their estimates are biased upwards in "
            f"size{narrow * (not result._lacks())}."
        )
        return parts

    def cluster(self, number: int) -> str:
        result, analysis = self.result, self.result.analysis
        members = result.cluster_labels == number
        top, kept = map_focus.peak(result, members), map_focus.alike(result, members)
        sign = ("positive, " if result.stat.flat[top] > 0 else "negative, ") * analysis.signed
        least = "smallest " * (analysis.correction != "cluster")
        text = (
            f"Cluster {number} ({sign}{least}{self.p(result.cluster_p_values[number - 1])}) "
            f"covered {self.extent(members)}"
        )
        if first := self.present_by(members):
            text += f"; there the effect was {first}"
        text += (
            f". At its peak ({self.place(top)}; {self.statistic(top)}) the {self.noun} was "
            f"{self.estimate(top)}"
        )
        if kept.sum() == 1:
            return f"{text}{self.means(kept)}."
        factor, unit = map_focus.unit(result, map_focus.type_at(result, top))
        if result._lacks():
            mean = f"{rounded([factor * np.nanmean(result.effect[kept])])[0]} {unit}"
        else:
            scores = result._mean(kept)
            values = np.ravel([scores.estimate, *scores.band(self.level, simultaneous=False)])
            mean = ", ".join([self.interval(factor * values, unit, ""), *self.standardised(kept)])
        part = f"the {kept.sum():,} of its points that resemble the peak"
        part = "the cluster" if (kept == members).all() else part
        return f"{text}. Averaged over {part} it was {mean}{self.means(kept)}."

    def present_by(self, members: np.ndarray) -> str | None:
        """Give the first significant time, if the correction holds for each sample."""
        result = self.result
        if self.claim != _EACH_POINT or result.times is None or result.space.windows:
            return None
        first = map_tables.first_feature(result, members)
        when = milliseconds(result.times[first % result.times.size])
        return f"present by {when} (at {feature_name(result.space, first, timed=False)})"

    def place(self, feature: int) -> str:
        return feature_name(self.result.space, feature)

    def statistic(self, feature: int) -> str:
        analysis = self.result.analysis
        df = [f"{analysis.df_num}"] * (analysis.stat_name == "F")
        if math.isfinite(analysis.df_den):
            df.append(f"{analysis.df_den:.1f}".removesuffix(".0"))
        name = analysis.stat_name + f"({', '.join(df)})" * bool(df)
        return f"{name} = {self.result.stat.flat[feature]:z.2f}"

    def estimate(self, feature: int) -> str:
        result = self.result
        factor, unit = map_focus.unit(result, map_focus.type_at(result, feature))
        if self.band is None or np.isnan(result.estimate.flat[feature]):
            value = factor * result.effect.flat[feature]
            return "not estimable" if np.isnan(value) else f"{rounded([value])[0]} {unit}"
        values = np.array([one.flat[feature] for one in (result.estimate, *self.band)])
        return self.interval(factor * values, unit, "simultaneous " * (result.space.size > 1))

    def interval(self, values: np.ndarray, unit: str, kind: str) -> str:
        estimate, low, high = rounded(values.tolist())
        return f"{estimate} {unit}, {kind}{100 * self.level:g}% CI [{low}, {high}]"

    def standardised(self, inside: np.ndarray) -> list[str]:
        if self.result._lacks() or np.isnan(self.result.estimate[inside]).all():
            return []
        scores = self.result._mean(inside)
        if scores.d_name is None:
            return []
        d, low, high = np.ravel(scores.standardized(self.level))
        return [f"{scores.d_name} = {d:z.2f} [{low:z.2f}, {high:z.2f}]"] * bool(np.isfinite(d))

    def means(self, inside: np.ndarray) -> str:
        result = self.result
        conditions = result.conditions or {}
        values = np.array([one[inside] for one in conditions.values()])
        if not 1 < len(conditions) <= _MOST_CONDITIONS or np.isnan(values).all():
            return ""
        ch_type = map_focus.type_at(result, int(np.argmax(inside)))
        scale, unit = map_focus.mean_unit(result, ch_type)
        texts = rounded((scale * np.nanmean(values, axis=1)).tolist())
        each = [f"{text} {unit} for {name}" for name, text in zip(conditions, texts, strict=True)]
        return f"; the model's means were {joined(each)}"

    def extent(self, members: np.ndarray) -> str:
        space = self.result.space
        places, parts = space.coordinates(np.flatnonzero(members)), []
        if "channel" in places:
            parts.append(channel_list(space, list(dict.fromkeys(places["channel"].tolist()))))
        elif "vertex" in places:
            parts.append(f"{members.any(axis=1).sum():,} of {space.shape[0]:,} vertices")
        along = [_hertz(places["freq"])] if "freq" in places else []
        if "time" in places and not space.windows:
            along.append(f"about {milliseconds(places['time'].min(), places['time'].max())}")
        if along:
            parts.append(f"at {' and '.join(along)}")
        if space.windows:
            inside = members.reshape(-1, space.shape[-1]).any(axis=0)
            parts.append(f"in {joined(np.array(window_names(space))[inside].tolist())}")
        return " ".join(parts) or count(members.sum(), "point")


def _rounded_up(value: float) -> str:
    """Write a bound with two digits, never below itself."""
    step = 10.0 ** (math.floor(math.log10(value or 1.0)) - 1)
    return f"{math.ceil(value / step) * step:g}"
