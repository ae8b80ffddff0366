"""Every kind of input as the same thing: one subject's array, table and axes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_lme.io.recordings.corrected import check_uncorrected
from mne_lme.io.recordings.origins import who
from mne_lme.io.recordings.spill import Slot, Spill, trials_per_chunk
from mne_lme.io.recordings.subjects import as_epochs, is_path, is_source_estimate, read_file
from mne_lme.io.recordings.windows import TIME_OPTIONS, Window
from mne_lme.runtime.messages import logger

_FEW_TRIALS = 8


@dataclass(frozen=True)
class Recording:
    """One subject's trials, (n_trials, ...), cut to the window but with all their channels."""

    subject: object
    kind: str
    data: np.ndarray | Slot
    table: pd.DataFrame | None = None
    info: mne.Info | None = None
    sfreq: float | None = None
    times: np.ndarray | None = None
    freqs: np.ndarray | None = None
    method: str | None = None
    source: Any = None


def as_recording(subject: object, item: Any, window: Window, spill: Spill) -> Recording | None:
    """Adapt one subject's input. None stands for a subject without trials."""
    if is_path(item):
        return _from_epochs(subject, read_file(item), window, spill, transient=True)
    if isinstance(item, np.ndarray | pd.Series | pd.DataFrame):
        return _from_array(subject, item, window)
    if isinstance(item, mne.BaseEpochs):
        return _from_epochs(subject, item, window, spill, transient=False)
    if isinstance(item, mne.time_frequency.EpochsTFR | mne.time_frequency.EpochsSpectrum):
        return _from_power(subject, item, window)
    if isinstance(item, list | tuple | Iterator):
        return _from_sources(subject, item, window, spill)
    raise _wrong_type(subject, item)


def without_data(subject: object, item: Any) -> Recording | None:
    """Adapt one subject's metadata alone. None stands for a subject without trials."""
    epochs = as_epochs(subject, item)
    if isinstance(epochs, mne.BaseEpochs):
        epochs = _after_rejection(subject, epochs)
    data = np.empty((len(epochs.events), 0))
    return Recording(subject, "metadata", data, epochs.metadata, epochs.info) if len(data) else None


def _wrong_type(subject: object, item: object) -> TypeError:
    return TypeError(
        f"Single trials are needed for {who(subject)}, not {type(item).__name__}. Pass Epochs, "
        "EpochsTFR, EpochsSpectrum, the path of an epochs file, a list of source estimates or a "
        "NumPy array; for several subjects, a list or dict of these."
    )


def _check_real(subject: object, data: np.ndarray) -> np.ndarray:
    if data.dtype.kind == "c":
        raise TypeError(
            f"The values of {who(subject)} are complex. Pass a real measure, such as power."
        )
    if data.dtype.kind not in "fiub":
        raise TypeError(
            f"The values of {who(subject)} are of type {data.dtype}. Convert them to numbers."
        )
    return data


def _from_array(subject: object, item: Any, window: Window) -> Recording | None:
    window.refuse((*TIME_OPTIONS, "fmin", "fmax"), "an array")
    data = _check_real(subject, np.asarray(item))
    if np.ma.is_masked(item):
        data = np.where(item.mask, np.nan, data)
    if data.ndim == 0 or 0 in data.shape[1:]:
        raise ValueError(f"The array must be (n_trials, ...) and not empty; got {data.shape}.")
    return Recording(subject, "array", data) if len(data) else None


def _after_rejection(subject: object, epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Apply a pending rejection, as reading would, but not to the user's object."""
    if not epochs.preload and len(epochs.events):
        before = len(epochs.events)
        epochs = epochs.copy()
        epochs.drop_bad(verbose="error")
        if len(epochs) < before:
            logger.info(f"{before - len(epochs)} of {before} epochs of {who(subject)} rejected.")
    return epochs


def _from_epochs(
    subject: object, epochs: mne.BaseEpochs, window: Window, spill: Spill, *, transient: bool
) -> Recording | None:
    window.refuse(("fmin", "fmax"), "Epochs")
    epochs = _after_rejection(subject, epochs)
    if not len(epochs.events):
        return None
    sfreq = epochs.info["sfreq"]
    samples = window.samples(epochs.times, sfreq, subject)
    if baseline := window.baseline(epochs.times, sfreq, subject):
        some = epochs.get_data(item=slice(_FEW_TRIALS), verbose="error")
        check_uncorrected(epochs, _check_real(subject, some), epochs.times, baseline, subject)
    data: np.ndarray | Slot
    if epochs.preload and not transient:
        data = _check_real(subject, epochs.get_data(copy=False, verbose="error"))[..., samples]
    else:
        data = spill.add_by_channel(_epoch_chunks(subject, epochs, samples), len(epochs))
    times = epochs.times[samples]
    return Recording(subject, "Epochs", data, epochs.metadata, epochs.info, sfreq, times)


def _epoch_chunks(subject: object, epochs: mne.BaseEpochs, samples: slice) -> Iterator[np.ndarray]:
    step = trials_per_chunk(len(epochs.ch_names) * len(epochs.times))
    for start in range(0, len(epochs), step):
        chunk = epochs.get_data(item=slice(start, start + step), copy=False, verbose="error")
        yield _check_real(subject, chunk)[..., samples]


def _from_power(subject: object, item: Any, window: Window) -> Recording | None:
    timed = isinstance(item, mne.time_frequency.EpochsTFR)
    kind = "EpochsTFR" if timed else "EpochsSpectrum"
    data = _check_real(subject, item.data)
    if data.ndim != 3 + timed:
        raise ValueError(
            f"The {kind} of {who(subject)} keeps its tapers or segments apart. Compute it with "
            "output='power', averaged over them."
        )
    if not len(data):
        return None
    bins = window.bins(item.freqs, subject)
    data, sfreq, times = data[:, :, bins], None, None
    if timed:
        # Decimation does not reach the Info in every version of MNE.
        sfreq = 1 / np.diff(item.times).mean() if len(item.times) > 1 else item.info["sfreq"]
        samples = window.samples(item.times, sfreq, subject)
        if baseline := window.baseline(item.times, sfreq, subject):
            check_uncorrected(item, data[:_FEW_TRIALS], item.times, baseline, subject, power=True)
        data, times = data[..., samples], item.times[samples]
    else:
        window.refuse(TIME_OPTIONS, kind)
    return Recording(
        subject, kind, data, item.metadata, item.info, sfreq, times, item.freqs[bins], item.method
    )


def _from_sources(
    subject: object, estimates: Iterable[Any], window: Window, spill: Spill
) -> Recording | None:
    """Stack the estimates on disk: as thousands of small arrays they would be slow to read."""
    remaining = iter(estimates)
    first = next(remaining, None)
    if first is None:
        return None
    if not is_source_estimate(first):
        raise _wrong_type(subject, estimates)
    window.refuse(("fmin", "fmax"), "source estimates")
    samples = window.samples(first.times, first.sfreq, subject)
    if baseline := window.baseline(first.times, first.sfreq, subject):
        check_uncorrected(first, _check_real(subject, first.data), first.times, baseline, subject)

    def values() -> Iterator[np.ndarray]:
        for trial, stc in enumerate(itertools.chain([first], remaining)):
            _check_source(stc, first, f"Trial {trial} of {who(subject)}")
            data = _check_real(subject, stc.data)[:, samples]
            yield data.astype(np.float32 if first.data.dtype == np.float32 else float, copy=False)

    slot = spill.add_by_trial(values())
    times = first.times[samples]
    return Recording(subject, "sources", slot, sfreq=first.sfreq, times=times, source=first)


def _same_vertices(one: Any, other: Any) -> bool:
    return len(one.vertices) == len(other.vertices) and all(
        map(np.array_equal, one.vertices, other.vertices)
    )


def _same_axis(one: np.ndarray, other: np.ndarray, tolerance: float) -> bool:
    return one.shape == other.shape and bool(np.abs(one - other).max() <= tolerance)


def _check_source(stc: Any, first: Any, name: str) -> None:
    if type(stc) is not type(first):
        raise TypeError(f"{name} is a {type(stc).__name__}, the first a {type(first).__name__}.")
    if stc.data.ndim != 2:
        raise TypeError(f"{name} is a vector estimate. Pass its magnitude() or project() it.")
    if not _same_vertices(stc, first):
        raise ValueError(f"{name} has other vertices than the first. Morph all to one brain.")
    if not _same_axis(stc.times, first.times, first.tstep / 100):
        raise ValueError(f"{name} has other times than the first. Crop or resample them alike.")


def check_alike(other: Recording, first: Recording) -> None:
    """Refuse a subject whose features do not mean the same as the first subject's."""
    if problem := _difference(other, first):
        what, own, expected, remedy = problem
        raise ValueError(
            f"The {what} of {who(other.subject)} ({own}) and of {who(first.subject)} "
            f"({expected}) differ. {remedy}"
        )


def _span(axis: np.ndarray, unit: str) -> str:
    return f"{len(axis)} from {axis[0]:.6g} to {axis[-1]:.6g} {unit}"


def _difference(one: Recording, first: Recording) -> tuple[str, object, object, str] | None:
    if one.kind != first.kind:
        return "kinds of data", one.kind, first.kind, "Pass one kind at a time."
    if one.kind == "array" and one.data.shape[1:] != first.data.shape[1:]:
        return "trial shapes", one.data.shape[1:], first.data.shape[1:], "Make them alike."
    if one.sfreq and first.sfreq and not np.isclose(one.sfreq, first.sfreq, rtol=1e-6):
        return "sampling rates", f"{one.sfreq:g} Hz", f"{first.sfreq:g} Hz", "Resample to one rate."
    if one.times is not None and first.times is not None and first.sfreq:
        remedy = "Give a tmin and a tmax that all subjects cover, or cut their epochs alike."
        if not _same_axis(one.times, first.times, 0.01 / first.sfreq):
            return "times", _span(one.times, "s"), _span(first.times, "s"), remedy
    if one.freqs is not None and first.freqs is not None:
        remedy = "Compute them with the same settings."
        if not _same_axis(one.freqs, first.freqs, 1e-4):
            return "frequencies", _span(one.freqs, "Hz"), _span(first.freqs, "Hz"), remedy
    if one.source is not None and not _same_vertices(one.source, first.source):
        counts = (f"{item.data.shape[1]} vertices" for item in (one, first))
        return "source spaces", next(counts), next(counts), "Morph all subjects to one brain."
    return None
