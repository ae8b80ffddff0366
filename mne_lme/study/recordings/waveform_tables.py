"""A long table of waveforms, with a row for each time point, as Epochs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.defaults import DEFAULTS

from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import listing, logger
from mne_lme.study.recordings.channels import channel_types
from mne_lme.study.recordings.evokeds import as_epochs_array
from mne_lme.study.tables.channel_columns import find_channel, follows, joint
from mne_lme.study.tables.values import as_text, bare_name

_TIMES = ("time", "times", "timems", "timemsec", "timesec", "timepoint", "latency", "latencyms")
_VALUES = ("value", "amplitude", "voltage", "amplitudeuv", "amplitudeµv", "uv", "µv", "microvolts")
_USUAL_RATES = (64, 100, 125, 128, 200, 250, 256, 500, 512, 1000, 1024, 2000, 2048)
_LONGEST_EPOCH = 50  # s


def from_table(table: pd.DataFrame) -> mne.EpochsArray:
    """Make an epoch of each set of rows that agree in all but time, channel and value."""
    if table.columns.has_duplicates:
        twice = listing(table.columns[table.columns.duplicated()])
        raise ValueError(f"The table has more than one column {twice}. Rename one.")
    if {"time", "channel"} & set(table.index.names) - set(table.columns):
        table = table.reset_index()
    time = _column(table, _TIMES)
    if time is None or table[time].nunique() < 2:
        raise TypeError(
            "This needs the trials' waveforms, such as Epochs, and got a table without a column "
            "'time' that varies. For a table with one value a trial, use fit_lmm."
        )
    value = _column(table, _VALUES)
    if value is None:
        table, value = _lengthened(table), "value"
    channel = find_channel(table.drop(columns=[time, value]).drop(columns="epoch", errors="ignore"))
    channel = channel or _column(table, ("region", "roi"))
    if channel is None:
        warn(
            "reading",
            "The table has no column of channels, so each waveform counts as a trial at one "
            "channel. If a column holds channels or regions, name it 'channel'; else add one.",
        )
    for name in filter(None, (time, channel)):
        if table[name].isna().any():
            raise ValueError(f"{name!r} is missing in {table[name].isna().sum()} rows. Fill it in.")
    sample, start, sfreq = _samples(_numbers(table, time), time)
    row, names = np.zeros(len(table), int), ["EEG"]
    if channel is not None:
        row, labels = pd.factorize(table[channel])
        names = [as_text(label) for label in labels]
    trial, metadata = _waveforms(table, [time, value, channel], sample, row)
    info = _info(table, names, row, sfreq)
    data = np.full((len(metadata), len(names), sample.max() + 1), np.nan)
    data[trial, row, sample] = _numbers(table, value)
    epochs = as_epochs_array(_in_si_units(data, info), info, start)
    with mne.use_log_level("warning"):
        epochs.metadata = metadata
    logger.info(
        f"The table holds {len(metadata)} waveforms of {len(names)} channels and {data.shape[2]} "
        f"times, told apart by {listing(metadata.columns)}."
    )
    return epochs


def _column(table: pd.DataFrame, names: Sequence[str]) -> Any:
    """Find the first of some names that a column of numbers has, or else any column."""
    # Case folding turns the micro sign into Greek mu.
    found = [c for name in names for c in table if bare_name(c) == bare_name(name)]
    numeric = (name for name in found if table[name].dtype.kind in "fiu")
    return next(numeric, found[0] if found else None)


def _numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    numbers = pd.to_numeric(table[name].astype(object), errors="coerce")
    if len(text := table[name][numbers.isna() & table[name].notna()]):
        raise ValueError(f"The column {name!r} must hold numbers, but it has {text.iloc[0]!r}.")
    return numbers.to_numpy(float)


def _standard_montage() -> Any:
    known = mne.channels.get_builtin_montages()
    return mne.channels.make_standard_montage(
        "colin27_1005" if "colin27_1005" in known else "standard_1005"
    )


def _lengthened(table: pd.DataFrame) -> pd.DataFrame:
    """Stack a column for each electrode, as ``Epochs.to_data_frame`` writes them."""
    sites = {name.casefold() for name in _standard_montage().ch_names}
    channels = [c for c in table if str(c).casefold() in sites and table[c].dtype.kind in "fiu"]
    if not channels or "channel" in table:
        raise ValueError(
            "A table of waveforms needs the columns 'time', 'channel' and 'value', or a column for "
            f"each 10-20 electrode; it has {listing(table.columns)}. Rename or melt them."
        )
    return table.melt([c for c in table if c not in channels], channels, "channel", "value")


def _samples(times: np.ndarray, name: str) -> tuple[np.ndarray, float, float]:
    """Put times, which may have been rounded, on an even grid; return its start and rate too."""
    if np.isinf(times).any():
        raise ValueError(f"{name!r} holds an infinite value. Correct it.")
    distinct, sample = np.unique(np.round(times, 9), return_inverse=True)
    if bare_name(name).endswith(("ms", "msec")):
        distinct = distinct / 1000
    elif np.abs(distinct).max() >= _LONGEST_EPOCH and bare_name(name) != "timesec":
        warn(
            "reading",
            f"{name!r} runs from {distinct[0]:g} to {distinct[-1]:g}, and was read as "
            "milliseconds. Name the column 'time_ms' or 'time_sec' to say which it is.",
        )
        distinct = distinct / 1000
    steps = np.arange(len(distinct))
    step = (distinct[-1] - distinct[0]) / steps[-1]
    off = np.abs(distinct - distinct[0] - step * steps)
    gaps = np.diff(distinct)
    if off.max() > 0.55 * step or gaps.max() > 1.6 * gaps.min():
        gap = int(np.abs(gaps - np.median(gaps)).argmax())
        raise ValueError(
            f"The times in {name!r} are not evenly spaced: {distinct[gap]:g} s is followed by "
            f"{distinct[gap + 1]:g} s. Give all waveforms the same times, with enough decimals."
        )
    # A whole rate and a sample at zero are the truth, if rounding explains the rest.
    units = (10.0**-digits for digits in range(3, 10))
    unit = next((u for u in units if np.allclose(distinct / u, np.round(distinct / u), 0, 1e-3)), 0)
    slack = off.max() + 1e-6 * step
    for rate in (min(_USUAL_RATES, key=lambda r: abs(r * step - 1)), max(round(1 / step), 1)):
        for start in (round(distinct[0] * rate) / rate, distinct[0]):
            error = np.abs(distinct - start - steps / rate).max()
            if error <= slack or (error <= 0.501 * unit and off.max() > 1e-6 * step):
                return sample, float(start), float(rate)
    return sample, float(distinct[0]), float(1 / step)


def _waveforms(
    table: pd.DataFrame, axes: Sequence[Any], sample: np.ndarray, row: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """Tell each row's waveform, and tabulate the columns that describe waveforms."""
    labels = {}
    for name in (name for name in table if name not in axes):
        try:
            codes = pd.factorize(table[name], use_na_sentinel=False)[0]
        except TypeError:
            codes = pd.factorize(table[name].map(str))[0]
        # A sample's number, a channel's hemisphere or a row's number describes no waveform.
        of_axis = follows(codes, sample) or follows(codes, row)
        numbered = codes.max() + 1 == len(table) and table[name].dtype.kind in "iu"
        if name != "ch_type" and not numbered and not (codes.any() and of_axis):
            labels[name] = codes
    trial = joint(np.zeros(len(table), int), *labels.values())
    points = joint(sample, row)
    if len(twice := np.flatnonzero(pd.Series(joint(trial, points)).duplicated())):
        raise ValueError(
            f"Row {table.index[twice[0]]} repeats the time and channel of an earlier row with the "
            f"same {listing(labels) or 'labels'}. Add the column that tells the trials apart."
        )
    _check_whole(labels, trial, sample, row)
    firsts = np.unique(trial, return_index=True)[1]
    return trial, table.iloc[firsts][list(labels)].reset_index(drop=True)


def _check_whole(
    labels: Mapping[Any, np.ndarray], trial: np.ndarray, sample: np.ndarray, row: np.ndarray
) -> None:
    """Refuse a column, such as a standard error, that cuts the waveforms into pieces."""
    size = (sample.max() + 1) * (row.max() + 1)
    if len(trial) > 0.55 * size * (trial.max() + 1):
        return
    fewest = {
        name: joint(0 * trial, *(own for other, own in labels.items() if other != name)).max()
        for name in labels
    }
    finest = max(labels, key=lambda name: (-fewest[name], labels[name].max()))
    raise ValueError(
        "Most waveforms of the table lack many of its times or channels. If a column such as "
        f"{finest!r} changes within a waveform, drop it; else give all the same times and channels."
    )


def _info(table: pd.DataFrame, names: list[str], row: np.ndarray, sfreq: float) -> mne.Info:
    types = ["eeg"] * len(names)
    if "ch_type" in table:
        types = table["ch_type"].astype(str).iloc[np.unique(row, return_index=True)[1]].tolist()
    info = mne.create_info(names, sfreq, types)
    montage = _standard_montage()
    sites = {name.casefold() for name in montage.ch_names}
    eeg = [name.casefold() for name, kind in zip(names, types, strict=True) if kind == "eeg"]
    if 2 * sum(name in sites for name in eeg) > len(eeg) == len(set(eeg)):
        info.set_montage(montage, match_case=False, on_missing="ignore", verbose="error")
    return info


def _in_si_units(data: np.ndarray, info: mne.Info) -> np.ndarray:
    """Take values to be in the units of MNE's plots, such as µV, unless they are far too small."""
    types = np.array(channel_types(info))
    for kind in dict.fromkeys(types.tolist()):
        scale = DEFAULTS["scalings"].get(kind, 1.0)
        if np.abs(np.nan_to_num(data[:, types == kind])).max() > 2e-3:
            data[:, types == kind] /= scale
    return data
