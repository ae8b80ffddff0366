"""Triggers on stimulus channels, as amplifiers really write them."""

from __future__ import annotations

from collections.abc import Collection

import mne
import numpy as np

from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import logger

_TRIGGER_BITS = 2**16 - 1  # BioSemi keeps the amplifier's status above them.
_LOW_BITS = 2**8 - 1


def stim_events(raw: mne.io.BaseRaw, known: Collection[int]) -> np.ndarray:
    """Find each trigger's onset, also where it follows another without a return to zero."""
    names = raw.ch_names
    every = [
        name for name, kind in zip(names, raw.get_channel_types(), strict=True) if kind == "stim"
    ]
    # MNE's choice comes first: the channel that sums up all the others.
    usual = (mne.get_config("MNE_STIM_CHANNEL"), "STI101", "STI 014")
    for chosen in (*([name] for name in usual if name in names), every):
        lines = raw.get_data([names.index(name) for name in chosen])
        found = [_onsets(line, known, raw.first_samp) for line in lines]
        events = np.concatenate(found)
        if np.isin(events[:, 2], list(known)).any():
            break
    return events[np.unique(events[:, [0, 2]], axis=0, return_index=True)[1]]


def _onsets(line: np.ndarray, known: Collection[int], first: int) -> np.ndarray:
    levels = _without_status(np.round(np.nan_to_num(line)).astype(np.int64), known)
    starts = np.flatnonzero(np.diff(levels, prepend=levels[0] - 1))
    values, lengths = levels[starts].tolist(), np.diff(starts, append=len(levels)).tolist()
    events, doubtful = [], []
    held: set[int] = set()  # since the line was last at zero
    previous = 0
    for step, value in enumerate(values):
        # The lines of a port do not all switch within one sample.
        beside = [n for n in (step - 1, step + 1) if 0 <= n < len(values) and lengths[n] > 1]
        if value and lengths[step] == 1 and any(values[n] & value == value for n in beside):
            continue
        remains = value != 0 and previous & value == value
        if remains and value in known and value not in held:
            doubtful.append(int(starts[step]) + first)
        # A trigger that outlasts a response laid over it is not shown anew.
        if value and not (remains and value in held):
            events.append([starts[step] + first, previous, value])
        held = held | {value} if value else set()
        previous = value
    if doubtful:
        warn(
            "reading",
            f"{len(doubtful)} triggers (the first at sample {doubtful[0]}) come straight after a "
            "value that holds all their bits. They were taken to start there, but may have begun "
            "under another trigger. If so, pass the events of mne.find_events with a mask.",
        )
    return np.array(events, np.int64).reshape(-1, 3)


def _without_status(levels: np.ndarray, known: Collection[int]) -> np.ndarray:
    """Clear the bits above any trigger of the key, and unplugged lines, which stay high."""
    if max(known, default=0) > _TRIGGER_BITS:
        return np.abs(levels)
    negated = (levels <= 0).all() and np.isin(-levels, list(known)).any()
    cleared = (-levels if negated else levels) & _TRIGGER_BITS
    if max(known, default=0) <= _LOW_BITS:
        cleared &= ~(np.bitwise_and.reduce(cleared) & ~_LOW_BITS)
    if not negated and (cleared != levels).any():
        logger.info("Status bits of the stimulus channel were ignored.")
    return cleared
