"""The designs of the calibration study. In each, the tested term ``x`` has no effect.

Unless a design says otherwise there are 14 subjects x 16 items x 2 trials, with smooth noise of
SD 1 and smoother random fields of SD 0.5 (subject), 0.25 (item) and 0.3 (slope).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import recordings
from benchmarks.fields import Data, Fields, crossed, per_trial

INTERCEPTS = "(1|subject) + (1|item)"
SUBJECTS = "~ x + (1|subject)"


@dataclass(frozen=True)
class Case:
    """One way to make data, and how each method is asked to analyse them."""

    title: str
    make: Callable[[Fields], Data]
    formula: str = f"~ x + {INTERCEPTS}"
    term: str = "x"
    shuffle: dict[str, Any] = field(default_factory=dict)  # other options for lmeEEG and MELD
    paired: bool = True  # whether each subject has one slope or difference for x
    # For real data: the channels' adjacency, given the shape that was asked for.
    channels: Callable[[tuple[int, int]], Any] = lambda shape: None
    effect: Callable[[Fields, pd.Series], np.ndarray] = Fields.bump  # with a peak of 1, times x


def _base(fields: Fields, table: pd.DataFrame, item_sd: float = 0.25) -> np.ndarray:
    data = fields.draw(len(table)) + fields.by(table.subject, 0.5)
    return data + fields.by(table.item, item_sd)


def within(fields: Fields, subjects: int = 14, slope: float = 0, item_slope: float = 0) -> Data:
    """Each subject sees each item once in each condition."""
    table = crossed(subject=subjects, item=16, trial=2)
    table["x"] = table.trial - 0.5
    data = _base(fields, table) + fields.by(table.subject, slope, table.x)
    return table, data + fields.by(table.item, item_slope, table.x)


def between_items(fields: Fields, items: int = 16, item_sd: float = 0.25, slope: float = 0) -> Data:
    """Half of the items are in each condition."""
    table = crossed(subject=14, item=items, trial=2)
    table["x"] = table.item % 2 - 0.5
    return table, _base(fields, table, item_sd) + fields.by(table.subject, slope, table.x)


def patchy_items(fields: Fields) -> Data:
    """Items differ in one part of the map, and subjects' slopes in an overlapping one."""
    table, data = between_items(fields, item_sd=0)
    patch = fields.bump(1)
    slopes = fields.by(table.subject, 0.6, table.x) * np.roll(patch, fields.shape[1] // 6, axis=2)
    return table, data + fields.by(table.item, 0.6) * patch + slopes


def between_subjects(fields: Fields) -> Data:
    """Two groups of seven."""
    table = crossed(subject=14, item=16, trial=2)
    table["x"] = table.subject % 2 - 0.5
    return table, _base(fields, table)


def unequal_groups(fields: Fields) -> Data:
    """Groups of 8 and 16; subjects of the smaller one differ twice as much."""
    table = crossed(subject=24, item=16)
    table["x"] = (table.subject < 8) - 0.5
    return table, _base(fields, table) + fields.by(table.subject, 0.87, table.x > 0)


def tiny_group(fields: Fields) -> Data:
    """Groups of 3 and 17."""
    table = crossed(subject=20, item=16)
    table["x"] = (table.subject < 3) - 0.5
    return table, _base(fields, table)


def three_groups(fields: Fields) -> Data:
    """Groups of 6, 7 and 8."""
    table = crossed(subject=21, item=16)
    table["x"] = np.repeat(list("abc"), [6, 7, 8])[table.subject]
    return table, _base(fields, table)


def subject_covariate(fields: Fields) -> Data:
    """A skewed covariate of 20 subjects, correlated with a group that has a real effect."""
    table = crossed(subject=20, item=16)
    table["group"] = table.subject % 2
    table["x"] = fields.rng.gamma(4, size=20)[table.subject] + 2 * table.group
    return table, _base(fields, table) + fields.bump(table.group)


def infant(fields: Fields) -> Data:
    """20 subjects x 5 items x 12 trials, of which each subject keeps 8% to 90%.

    Subjects have slopes, and noise with its own size (log-normal, SD 0.3) and heavy tails (t, 5).
    """
    rng, table = fields.rng, crossed(subject=20, item=5, trial=12)
    table["x"] = table.trial % 2 - 0.5
    table = table[rng.random(len(table)) < rng.uniform(0.08, 0.9, 20)[table.subject]]
    size = rng.lognormal(0, 0.3, 20)[table.subject] * np.sqrt(3 / rng.chisquare(5, len(table)))
    data = fields.draw(len(table)) * per_trial(size) + fields.by(table.subject, 0.5)
    data += fields.by(table.item, 0.25) + fields.by(table.subject, 0.3, table.x)
    return table.reset_index(drop=True), data


def four_levels(fields: Fields, by_item: bool = False) -> Data:
    """Four conditions, two of which vary between subjects much more than the others."""
    table = crossed(subject=14, item=16, trial=2)
    level = table.item % 4 if by_item else (table.item + table.subject + 2 * table.trial) % 4
    table["x"] = np.array(list("abcd"))[level]
    slopes = fields.by(table.subject * 4 + level, 1, np.array([0.05, 0.1, 0.3, 0.4])[level])
    return table, _base(fields, table) + slopes


def mixed(fields: Fields, levels: int = 2, interaction: bool = False) -> Data:
    """Groups of 6 and 9 by a within factor; a fifth of trials lost; other effects are real."""
    table = crossed(subject=15, item=32 // levels, trial=levels)
    table = table[fields.rng.random(len(table)) < 0.8].reset_index(drop=True)
    table["x"] = np.array(list("abc"))[table.trial]
    table["group"] = np.where(table.subject < 6, "young", "old")
    x, group = table.trial - (levels - 1) / 2, (table.subject < 6) - 0.5
    data = _base(fields, table) + fields.by(table.subject, 0.3, x) + fields.bump(group)
    return table, data + fields.bump(2 * x * group if interaction else x)


def item_covariate(fields: Fields) -> Data:
    """A normal covariate of the items, with subjects' slopes."""
    table = crossed(subject=14, item=16, trial=2)
    table["x"] = fields.rng.standard_normal(16)[table.item]
    return table, _base(fields, table) + fields.by(table.subject, 0.15, table.x)


def partly_items(fields: Fields, share: float) -> Data:
    """A rating, of whose variance some share lies between items."""
    table = crossed(subject=14, item=16, trial=2)
    ratings = np.sqrt(share) * fields.rng.standard_normal(16)[table.item]
    table["x"] = ratings + np.sqrt(1 - share) * fields.rng.standard_normal(len(table))
    return table, _base(fields, table) + fields.by(table.subject, 0.15, table.x)


def nested(fields: Fields) -> Data:
    """12 schools of 3 subjects; the condition is given to whole schools."""
    table = crossed(school=12, pupil=3, item=12)
    table["subject"], table["x"] = table.school * 3 + table.pupil, table.school % 2 - 0.5
    return table, _base(fields, table) + fields.by(table.school, 0.4)


def one_subject(fields: Fields) -> Data:
    """One subject, 40 items in two conditions, each item once in each of 10 blocks."""
    table = crossed(subject=1, block=10, item=40)
    table["x"] = table.item % 2 - 0.5
    return table, _base(fields, table) + fields.by(table.block, 0.5)


def many_subjects(fields: Fields) -> Data:
    """Groups of 150 and 370 subjects with 4 trials each; the smaller one differs twice as much."""
    table = crossed(subject=520, trial=4)
    table["x"] = (table.subject < 150) - 0.5
    sd = np.where(table.x > 0, 1, 0.5)
    return table, fields.draw(len(table)) + fields.by(table.subject, 1, sd)


def uneven_items(fields: Fields) -> Data:
    """Between items, with slopes; the noise's size is log-normal (SD 0.4) by subject and trial."""
    rng, table = fields.rng, crossed(subject=14, item=16, trial=2)
    table["x"] = table.item % 2 - 0.5
    size = rng.lognormal(0, 0.4, 14)[table.subject] * rng.lognormal(0, 0.4, len(table))
    data = fields.draw(len(table)) * per_trial(size) + fields.by(table.subject, 0.5)
    return table, data + fields.by(table.item, 0.2) + fields.by(table.subject, 0.15, table.x)


def oddball(fields: Fields, artifacts: float = 0.05) -> Data:
    """16 subjects x 100 trials, a tenth of them rare; some have a positive artifact all over."""
    rng, table = fields.rng, crossed(subject=16, trial=100)
    table["x"] = (table.trial < 10) - 0.5
    size = rng.gamma(4, 3, len(table)) * (rng.random(len(table)) < artifacts)
    return table, fields.draw(len(table)) + fields.by(table.subject, 0.5) + per_trial(size)


def skewed_groups(fields: Fields) -> Data:
    """Groups of 10 and 26, whose subjects are log-normal and differ twice as much in the first."""
    table = crossed(subject=36, trial=12)
    table["x"] = (table.subject < 10) - 0.5
    effects = np.exp(fields.by(table.subject, 0.8)) - np.exp(0.8**2 / 2)
    return table, fields.draw(len(table)) + effects * per_trial(np.where(table.x > 0, 2, 1))


def uneven_shares(fields: Fields, link: float = 1) -> Data:
    """24 subjects x 40 trials, of which 10% to 90% are B. That share goes with the amplitude."""
    rng, table = fields.rng, crossed(subject=24, trial=40)
    share = rng.uniform(0.1, 0.9, 24)[table.subject]
    table["x"] = (rng.random(len(table)) < share) - 0.5
    data = fields.draw(len(table)) + fields.by(table.subject, 0.5)
    return table, data + per_trial(link * 2 * (share - 0.5))


_UCI: dict[str, Any] = {"channels": recordings.uci_channels, "effect": recordings.uci_effect}
_SLOPE = {"formula": "~ x + (x|subject) + (1|item)"}
_FREE: dict[str, Any] = {"shuffle": {"blocks": False}, "paired": False}
_MIXED: dict[str, Any] = {"formula": f"~ x * group + {INTERCEPTS}", "paired": False}

CASES = {
    "within": Case("Within subjects and items", within),
    "slopes": Case("Within; differs by subject", partial(within, slope=0.3)),
    "items": Case("Between items", between_items),
    "items_slopes": Case(
        "Between items; differs by subject", partial(between_items, slope=0.3), shuffle=_SLOPE
    ),
    "subjects": Case("Between subjects", between_subjects, **_FREE),
    "infant": Case("Infant", infant, shuffle=_SLOPE),
    "items_alike": Case("Between items that do not vary", partial(between_items, item_sd=0)),
    "four_levels": Case("Four-level factor, not spherical", four_levels, paired=False),
    "interaction": Case("2 x 2 within x between interaction", mixed, term="x:group", **_MIXED),
    "covariate": Case("Continuous item covariate", item_covariate),
    "item_slopes": Case(
        "By-item and by-subject slopes",
        partial(within, slope=0.3, item_slope=0.3),
        "~ x + (x|subject) + (x|item)",
    ),
    "eight": Case("8 subjects, with slopes", partial(within, subjects=8, slope=0.3)),
    "real_groups": Case(
        "Real EEG, random groups",
        partial(recordings.uci_null, swap=False),
        "~ x + condition + (1|subject)",
        channels=recordings.uci_channels,
        **_FREE,
    ),
    "real_swapped": Case(
        "Real EEG, conditions swapped",
        partial(recordings.uci_null, swap=True),
        "~ x + (1|subject)",
        channels=recordings.uci_channels,
    ),
    "infant_maximal": Case("Infant; the formula has the slope", infant, **_SLOPE),
    "main_effect": Case(
        "Main effect beside a real interaction", partial(mixed, interaction=True), **_MIXED
    ),
    "interaction_3": Case("3 x 2 interaction", partial(mixed, levels=3), term="x:group", **_MIXED),
    "items_four": Case(
        "Four levels between items", partial(four_levels, by_item=True), paired=False
    ),
    "items_weak": Case("Between items that vary a little", partial(between_items, item_sd=0.15)),
    "items_patchy": Case("Between items that vary in one region", patchy_items),
    "items_eight": Case("Between 8 items", partial(between_items, items=8, slope=0.3)),
    "partly": Case("Predictor half between items", partial(partly_items, share=0.5)),
    "slightly": Case("Predictor a sixth between items", partial(partly_items, share=1 / 6)),
    "unequal": Case("Unequal groups and variances", unequal_groups, **_FREE),
    "tiny_group": Case("Groups of 3 and 17", tiny_group, **_FREE),
    "three_groups": Case("Three groups", three_groups, **_FREE),
    "age": Case(
        "Skewed subject covariate", subject_covariate, f"~ x + group + {INTERCEPTS}", **_FREE
    ),
    "intercept": Case("The intercept", within, term="Intercept", paired=False),
    "nested": Case("Between schools", nested, "~ x + (1|school/subject) + (1|item)", **_FREE),
    "one_subject": Case(
        "One subject, between items", one_subject, "~ x + (1|block) + (1|item)", paired=False
    ),
    "uci": Case("UCI noise, trials lost", recordings.uci_noise, SUBJECTS, **_UCI),
    "muse": Case(
        "Muse noise",
        recordings.muse_noise,
        SUBJECTS,
        channels=recordings.muse_channels,
        effect=recordings.muse_effect,
    ),
    "many": Case("520 subjects in unequal groups", many_subjects, SUBJECTS, **_FREE),
    "items_uneven": Case("Between items; uneven noise", uneven_items),
    "oddball": Case("Oddball", partial(oddball, artifacts=0), SUBJECTS),
    "shares": Case(
        "Subjects' shares of a condition differ", partial(uneven_shares, link=0), SUBJECTS
    ),
    "artifacts": Case("Oddball with one-signed artifacts", oddball, SUBJECTS),
    "skewed_groups": Case("Skewed, unequal groups", skewed_groups, SUBJECTS, **_FREE),
    "confounded": Case("The share of a condition goes with the amplitude", uneven_shares, SUBJECTS),
    "confounded_mended": Case(
        "The same, with within() and between()",
        uneven_shares,
        "~ within(x, subject) + between(x, subject) + (1|subject)",
        "within(x, subject)",
    ),
}
# These are run for power only.
REAL_EFFECT = {
    "uci_swapped": Case(
        "UCI noise, with real slopes", partial(recordings.uci_noise, swap=True), SUBJECTS, **_UCI
    ),
    "uci_match": Case("UCI's own match effect", recordings.uci_match, SUBJECTS, **_UCI),
}
