"""Epoched EEGLAB files, with each epoch named by the event at its time zero."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_lme.io.tables.values import as_text


def read_eeglab(path: Path) -> mne.BaseEpochs:
    """Read the file, and put the name of the time-locking event in the column ``event``.

    MNE names an epoch after all the events in it, and forgets which of them is at time zero.
    """
    names = _time_locking_events(path)
    event_id = {name: number for number, name in enumerate(dict.fromkeys(names), 1)}
    events = np.array([[index, 0, event_id[name]] for index, name in enumerate(names)])
    epochs = mne.read_epochs_eeglab(path, events=events, event_id=event_id, verbose="warning")
    with mne.use_log_level("warning"):
        epochs.metadata = pd.DataFrame({"event": names})
    return epochs


def _time_locking_events(path: Path) -> list[str]:
    from pymatreader import read_mat

    fields = read_mat(path, variable_names=["EEG", "epoch", "srate", "trials"])
    fields = fields.get("EEG", fields)
    n_epochs = int(fields["trials"])
    if n_epochs < 2:
        raise ValueError("it has fewer than two epochs")
    epochs = fields.get("epoch")
    if not isinstance(epochs, dict) or "eventtype" not in epochs:
        return ["unknown"] * n_epochs
    sample = 1000 / float(fields["srate"])
    return [
        _at_time_zero(_as_list(types), _as_list(latencies), sample)
        for types, latencies in zip(epochs["eventtype"], epochs["eventlatency"], strict=True)
    ]


def _at_time_zero(types: list, latencies: list, sample: float) -> str:
    """Join the events nearest to zero. Resampling leaves them up to a sample away (in ms)."""
    distance = np.abs(np.array(latencies, float))
    if not distance.size or distance.min() > sample:
        return "unknown"
    nearest = np.flatnonzero(distance <= distance.min() + 1e-6)
    return "/".join(as_text(types[index]) for index in nearest)


def _as_list(value: Any) -> list:
    return list(value) if isinstance(value, list) else np.ravel(value).tolist()
