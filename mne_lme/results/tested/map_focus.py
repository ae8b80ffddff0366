"""The part of a tested map that a figure or a sentence is about, and the unit of its effect."""

from __future__ import annotations

import math
import re

import numpy as np

from mne_lme.results.tested.tested_values import TestedValues
from mne_lme.text.wording import covariates_in, printed_unit, response_of

_OMNIBUS = "root mean square contrast of "


def significant_clusters(result: TestedValues) -> list[int]:
    """Return the numbers of the significant clusters, the most significant first."""
    return (np.flatnonzero(result.cluster_p_values <= result.analysis.alpha) + 1).tolist()


def peak(result: TestedValues, among: np.ndarray) -> int:
    """Return the feature with the largest statistic on the tested side."""
    tail = result.analysis.tail
    height = np.nan_to_num(result.stat * tail if tail else np.abs(result.stat))
    return int(np.argmax(np.where(among, height, -np.inf)))


def strongest(result: TestedValues, among: np.ndarray | None = None) -> int:
    """Return the peak of the features that have the smallest p."""
    p_values = result.p_values if among is None else np.where(among, result.p_values, np.inf)
    return peak(result, p_values == p_values.min())


def type_at(result: TestedValues, feature: int) -> str | None:
    """Return a feature's channel type."""
    space = result.space
    return space.ch_types[feature // math.prod(space.shape[1:])] if space.ch_types else None


def alike(result: TestedValues, among: np.ndarray) -> np.ndarray:
    """Keep the features that can be averaged with the peak among them.

    They share its unit. An omnibus test also joins the two poles of a dipole, which would cancel,
    so there the conditions must differ in the same direction as at the peak.
    """
    top, kept = peak(result, among), np.array(among)
    if types := result.space.ch_types:
        kept[np.array(types) != type_at(result, top)] = False
    if not result.analysis.signed:
        agreement = _agreement(result, top)
        kept &= np.arange(kept.size).reshape(kept.shape) == top if agreement is None else agreement
    kept.flat[top] = True
    return kept


def _agreement(result: TestedValues, top: int) -> np.ndarray | None:
    if not result.conditions:
        return None
    means = np.nan_to_num(np.array(list(result.conditions.values()))).reshape(-1, result.space.size)
    cells = [label.split("/") for label in result.conditions]
    # Take out the mean or, for an interaction, each factor's own effect.
    crossed = ":" in result.term and len({len(cell) for cell in cells}) == 1
    for axis in range(len(cells[0]) if crossed else 1):
        others = [(*cell[:axis], *cell[axis + 1 :]) if crossed else () for cell in cells]
        for family in set(others):
            rows = np.array([one == family for one in others])
            means[rows] -= means[rows].mean(axis=0)
    return (means[:, top] @ means > 0).reshape(result.space.shape)


def covariates(result: TestedValues) -> tuple[str, ...]:
    """Name the covariates that the effect is a slope of; "" is one in the data's own units."""
    analysis = result.analysis
    label = analysis.effect_label
    parts = label[1:-1].split(") x (") if re.fullmatch(r"\(.*\) x \(.*\)", label) else [label]
    found = [part.removeprefix("slope of ") for part in parts if part.startswith("slope of ")]
    if label.startswith(_OMNIBUS):
        found = covariates_in(label.removeprefix(_OMNIBUS), analysis.levels)
    elif not found and result.conditions == {}:  # weights on coefficients
        names = re.split(r"(?:^- | [-+] | and )(?![^\[(]*[\])])", label)
        names = [re.sub(r"^[\d.e+-]+ ", "", name) for name in names if name]
        found = [one for name in names for one in covariates_in(name, analysis.levels)]
    own = "baseline" if analysis.options.get("regress_baseline") else None
    return tuple("" if name == own else name for name in dict.fromkeys(found))


def effect_name(result: TestedValues) -> str:
    """Say in a word or two what kind of quantity the effect is."""
    label = result.analysis.effect_label
    if not result.analysis.signed:
        return "RMS slope" if covariates(result) else "RMS difference"
    if ") x (" in label:
        return "Interaction"
    if covariates(result):
        return "Slope"
    return "Difference" if " - " in label else "Effect"


def unit(result: TestedValues, ch_type: str | None) -> tuple[float, str]:
    """Return the factor from the effect to its unit in print, and that unit."""
    return printed_unit(result.space, ch_type, response(result), covariates(result))


def mean_unit(result: TestedValues, ch_type: str | None) -> tuple[float, str]:
    """Return the same for the conditions' means."""
    return printed_unit(result.space, ch_type, response(result))


def response(result: TestedValues) -> str | None:
    """Return the formula's left side, if it took the data out of their unit."""
    return response_of(result.analysis.formula, result.analysis.options)
