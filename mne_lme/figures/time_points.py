"""Choose the times or frequencies at which to draw scalp maps.

A moment is an index into every axis of a map but the first.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mne_lme.figures.view import MapView
from mne_lme.runtime.messages import suggest

Moment = tuple[int, ...]

_MOST, _MOST_IF_NONE = 5, 3
# As shares of an axis: nearer maps look alike. A cluster of its own earns a nearer place.
_GAP, _CLUSTER_GAP = 0.1, 0.03
# A cluster with less than this share of the largest one's mass waits for a free place.
_MINOR = 0.02


def choose(view: MapView, rows: np.ndarray, times: Any, freqs: Any) -> list[Moment]:
    """Return the moments that were asked for or, if none were, those of the largest effects."""
    space = view.space
    if isinstance(times, str) and times in ("auto", "peaks"):
        times = None
    asked = {}
    if space.windows:
        asked["time"], times = _windows(space.windows, times), None
        if freqs is not None and np.size(freqs) > 1 and np.size(freqs) != asked["time"].size:
            raise ValueError("Give one frequency, or one for each window.")
    for axis, wanted, values in (("freq", freqs, space.freqs), ("time", times, space.times)):
        if wanted is not None:
            if values is None:
                raise ValueError(f"This map ({space.extent}) has no {axis}s to choose from.")
            asked[axis] = _nearest(f"{axis}s", wanted, values, "s" if axis == "time" else "Hz")
    size, mask = np.abs(np.nan_to_num(view.stat[rows], posinf=1e30, neginf=1e30)), view.mask[rows]
    if not asked:
        return _peak_moments(size, mask, view.cluster_labels[rows])
    if len({len(index) for index in asked.values()} - {1}) > 1:
        raise ValueError("times and freqs pair up: give as many of each, or just one of either.")
    strongest = (size / (size.max() or 1.0) + 2.0 * mask).max(axis=0)
    moments = []
    for point in zip(*np.broadcast_arrays(*asked.values()), strict=True):
        fixed = dict(zip(asked, point, strict=True))
        line = strongest[tuple(fixed.get(axis, slice(None)) for axis in space.axes[1:])]
        moments.append(tuple(int(fixed.get(axis, np.argmax(line))) for axis in space.axes[1:]))
    return moments


def _windows(windows: Mapping[str, tuple[float, float]], wanted: Any) -> np.ndarray:
    """Find windows by name, or by a time inside them. None is all."""
    if wanted is None:
        return np.arange(len(windows))
    found = []
    for one in [wanted] if np.ndim(wanted) == 0 else wanted:
        hits = [
            number
            for number, (name, (first, last)) in enumerate(windows.items())
            if (one == name if isinstance(one, str) else first - 1e-9 <= one <= last + 1e-9)
        ]
        if len(hits) != 1:
            raise ValueError(
                f"times holds {one!r}, which is not one window. {suggest(one, windows)}"
            )
        found += hits
    if not found:
        raise ValueError("times must be None, or name one or more windows.")
    return np.array(found)


def _nearest(name: str, wanted: Any, values: np.ndarray, unit: str) -> np.ndarray:
    try:
        points = np.asarray(wanted, float).reshape(-1)
    except (TypeError, ValueError):
        points = np.empty(0)
    if not points.size:
        raise ValueError(f"{name} must be None or one or more numbers, in {unit}; got {wanted!r}.")
    slack = np.abs(np.diff(values)).min() if values.size > 1 else 1e-3
    outside = points[~((points >= values.min() - slack) & (points <= values.max() + slack))]
    if outside.size:
        raise ValueError(
            f"{name} holds {outside[0]:g}, but the map runs from {values.min():.4g} to "
            f"{values.max():.4g} {unit}."
        )
    return np.abs(points[:, None] - values).argmin(axis=1)


def _peak_moments(size: np.ndarray, mask: np.ndarray, labels: np.ndarray) -> list[Moment]:
    """Take the moment of each main cluster's greatest mass, then other significant ones."""
    shape = size.shape[1:]
    chosen: list[Moment] = []

    def take(weight: np.ndarray, allowed: Any, gap: float) -> bool:
        for moment in chosen:
            apart = [
                np.abs(along - at) > gap * length
                for along, at, length in zip(np.indices(shape), moment, shape, strict=True)
            ]
            allowed = np.logical_and(allowed, np.any(apart, axis=0))
        if allowed.any():
            best = np.argmax(np.where(allowed, weight, -1.0))
            chosen.append(tuple(int(at) for at in np.unravel_index(best, shape)))
        return bool(allowed.any())

    if mask.any():
        mass = np.bincount(labels[mask], size[mask])
        numbers = np.unique(labels[mask])
        for number in numbers[(mass[numbers] >= _MINOR * mass.max()) | (numbers == numbers[0])]:
            inside = mask & (labels == number)
            take((size * inside).sum(axis=0), np.any(inside, axis=0), _CLUSTER_GAP)
            if len(chosen) == _MOST:
                break
        weight, allowed, most = (size * mask).sum(axis=0), mask.any(axis=0), _MOST
    else:
        weight, allowed, most = size.max(axis=0), np.ones(shape, bool), _MOST_IF_NONE
    # A short effect gets nearer maps, so that its rise and fall can be seen.
    gap = float(np.clip(allowed.mean() / _MOST, _GAP / 2, _GAP)) if len(shape) == 1 else _GAP
    while len(chosen) < most and take(weight, allowed, gap):
        pass
    return sorted(chosen, key=lambda moment: moment[::-1])
