"""Regions, windows and masks of a tested map, as weights that average its features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mne_lme.runtime.messages import listing, suggest
from mne_lme.study.recordings.channels import find_channels
from mne_lme.study.recordings.windows import Window, read_limits
from mne_lme.study.space import FeatureSpace


def averaging(space: FeatureSpace, sets: Sequence[np.ndarray]) -> sparse.csr_array:
    """Return a row for each set of flat indices, which averages those features."""
    types = np.array(space.ch_types)
    for one in sets if len(set(types)) > 1 else ():
        if len(found := np.unique(types[one // (space.size // len(types))])) > 1:
            raise ValueError(
                f"A mean cannot mix the channel types {listing(found)}, whose units differ. "
                "Pick the channels of one type."
            )
    sizes = np.array([one.size for one in sets])
    values = np.repeat(1 / np.maximum(sizes, 1), sizes)
    starts = np.append(0, np.cumsum(sizes))
    return sparse.csr_array((values, np.concatenate(sets), starts), (len(sets), space.size))


def read_mask(space: FeatureSpace, mask: Any) -> np.ndarray:
    """Check a user's boolean map."""
    found = np.asarray(mask)
    if found.dtype != bool or found.shape != space.shape:
        raise ValueError(
            f"mask must be a boolean array of the map's shape, {space.shape}; got {found.dtype} of "
            f"shape {found.shape}."
        )
    if not found.any():
        raise ValueError("mask holds no feature, so there is nothing to average.")
    return found


def pick_rows(space: FeatureSpace, picks: Any, count: int | None = None) -> np.ndarray:
    """Find the rows that channel names, types, indices, a slice or a boolean mask stand for.

    They keep the order of ``picks``. There are ``count`` rows, by default those of the first axis.
    """
    names, types = space.ch_names or [], np.array(space.ch_types)
    every = np.arange((space.shape or (1,))[0] if count is None else count)
    rows: list[int] = []
    if picks is None or isinstance(picks, slice):
        rows, picks = every[picks or slice(None)].tolist(), []
    elif np.shape(picks) == every.shape and np.asarray(picks).dtype == bool:
        rows, picks = every[np.asarray(picks)].tolist(), []
    for pick in [picks] if np.ndim(picks) == 0 else picks:
        if isinstance(pick, int | np.integer) and -every.size <= pick < every.size:
            rows.append(every[int(pick)])
        elif not names:
            raise ValueError(
                f"This map has no channel names, so pick rows from 0 to {every.size - 1}; got "
                f"{picks!r}."
            )
        elif pick in names:
            rows.append(names.index(pick))
        elif pick in ("all", "meg") or pick in types.tolist():
            wanted = {"all": types.tolist(), "meg": ["mag", "grad"]}.get(pick, [pick])
            rows.extend(every[np.isin(types, wanted)])
        elif isinstance(pick, str) and (found := find_channels([pick], names)):
            rows.extend(found.values())
        else:
            hint = suggest(pick, [*dict.fromkeys(types), *names])
            raise ValueError(f"This map has no channel or channel type {pick!r}. {hint}")
    if not rows:
        raise ValueError("picks matches no channel of this map.")
    return np.array(list(dict.fromkeys(rows)))


def samples_of(space: FeatureSpace, window: Any, name: str = "window") -> np.ndarray | None:
    """Find the samples of ``(start, stop)``, or a window of the map by name. None is all."""
    if window is None:
        return None
    if space.times is None:
        raise ValueError(f"This map ({space.extent}) has no times. Choose features with mask=.")
    if space.windows is not None:
        if not isinstance(window, str) or window not in space.windows:
            raise ValueError(
                f"This map holds means over windows, so choose one by its name; got {window!r}. "
                f"{suggest(window, space.windows)}"
            )
        return np.array([list(space.windows).index(window)])
    times, limits = space.times, read_limits(name, window)
    if times.size > 1:
        rate = (times.size - 1) / (times[-1] - times[0])
    else:
        rate = space.sensors.sfreq if space.sensors else 1e3
    try:
        return np.arange(times.size)[Window(*limits).samples(times, rate, None)]
    except ValueError:
        raise ValueError(
            f"{name[0].upper()}{name[1:]}, {limits}, reaches beyond the tested times, "
            f"{times[0]:.6g} to {times[-1]:.6g} s. Give limits within them, in seconds."
        ) from None


def bins_of(space: FeatureSpace, fmin: float | None, fmax: float | None) -> np.ndarray | None:
    """Find the frequencies from ``fmin`` to ``fmax``. None is all."""
    limits = Window(fmin=fmin, fmax=fmax)
    if space.freqs is None:
        limits.refuse(("fmin", "fmax"), f"this map ({space.extent})")
        return None
    return np.arange(space.freqs.size)[limits.bins(space.freqs, None)]


def box(
    space: FeatureSpace, rows: np.ndarray, bins: np.ndarray | None, samples: np.ndarray | None
) -> np.ndarray:
    """List the features at some rows, frequencies and samples."""
    shape = space.shape or (1,)
    axes = [rows, *map(np.arange, shape[1:])]
    if bins is not None:
        axes[1] = bins
    if samples is not None:
        axes[-1] = samples
    return np.ravel_multi_index(np.ix_(*axes), shape).ravel()


def named(given: Any, argument: str, example: str) -> dict[str, Any]:
    """Check a dict that names regions, windows or masks."""
    if not isinstance(given, Mapping) or not given or len(set(map(str, given))) < len(given):
        raise ValueError(
            f"{argument} must be a dict that gives each a name of its own, such as {example}; got "
            f"{given!r}."
        )
    return {str(name): one for name, one in given.items()}


def place_table(space: FeatureSpace) -> pd.DataFrame:
    """Return the place of each feature, in C order."""
    columns = space.coordinates(np.arange(space.size))
    if space.info is not None:
        types = np.repeat(space.ch_types, space.size // space.shape[0])
        columns = {"channel": columns["channel"], "ch_type": types, **columns}
    return pd.DataFrame(columns, pd.RangeIndex(space.size))
