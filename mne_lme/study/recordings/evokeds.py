"""Averages, such as each subject's Evoked for each condition, as rows like those of trials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_lme.runtime.history import History, remember, so_far, warn
from mne_lme.runtime.messages import listing
from mne_lme.study.recordings.origins import who


def is_average(item: object) -> bool:
    """Tell whether an item is an Evoked or an AverageTFR."""
    if not hasattr(item, "nave") or hasattr(item, "events"):
        return False
    return isinstance(item, mne.Evoked | mne.time_frequency.AverageTFR)


def counts_column(table: pd.DataFrame) -> str | None:
    """Name the column with each row's number of trials, if the rows are known to be averages."""
    return "n_trials" if so_far().rows == "average" and "n_trials" in table else None


def check_by_subject(groups: Sequence[Sequence[Any]]) -> None:
    """Refuse averages that are grouped by condition, as MNE's plots take them."""
    if len(groups) < 2 or not all(len(own) > 1 and all(map(is_average, own)) for own in groups):
        return
    comments = [{item.comment for item in own} for own in groups]
    if all(len(own) == 1 for own in comments) and len(set.union(*comments)) == len(groups):
        raise ValueError(
            f"These averages seem grouped by condition: all {len(groups[0])} of the first group "
            f"have the comment {groups[0][0].comment!r}. Group them by subject, as {{subject: [its "
            "averages]}, each with its condition as its comment."
        )


def as_rows(averages: Sequence[Any], origin: object, event: str | None = None) -> Any:
    """Make Epochs (or an EpochsTFR) with a row for each average: its ``event`` and ``n_trials``."""
    remember(History(rows="average"))
    first = averages[0]
    for average in averages:
        if getattr(average, "kind", "average") != "average":
            raise ValueError(
                f"{average.comment!r} of {who(origin)} is a standard error, not a mean."
            )
        if not np.array_equal(average.times, first.times):
            raise ValueError(
                f"The averages of {who(origin)} differ in their times. Read them with "
                "mne.read_evokeds, and crop them alike."
            )
    names = [event or str(average.comment or "unnamed") for average in averages]
    table = pd.DataFrame({"event": names, "n_trials": [average.nave for average in averages]})
    event_id = {name: number for number, name in enumerate(dict.fromkeys(names), 1)}
    events = np.array([[row, 0, event_id[name]] for row, name in enumerate(names)])
    data = np.stack([average.data for average in averages])
    with mne.use_log_level("warning"):
        if isinstance(first, mne.Evoked):
            rows = as_epochs_array(data, first.info, float(first.times[0]), events, event_id)
        else:
            rows = mne.time_frequency.EpochsTFRArray(
                first.info.copy(), data, first.times, first.freqs, events=events, event_id=event_id
            )
        rows.metadata = table
        empty = np.flatnonzero(table["n_trials"] < 1)
        if 0 < empty.size < len(averages):  # A recording without any row is reported later.
            warn(
                "left out",
                f"{listing(table['event'][empty])} of {who(origin)} has no trials: left out.",
                getattr(origin, "subject", None),
            )
        rows.drop(empty)
    return rows


def without_all(info: mne.Info) -> mne.Info:
    """Copy an info with a space after the name "all", which MNE confuses with its default pick."""
    mne.rename_channels(info := info.copy(), {"all": "all "} if "all" in info["ch_names"] else {})
    return info


def as_epochs_array(
    data: np.ndarray, info: mne.Info, start: float, events: Any = None, event_id: Any = None
) -> mne.EpochsArray:
    """Wrap waveforms as they are: projectors stay pending, and ``start`` is not rounded."""
    safe = without_all(info)
    epochs = mne.EpochsArray(data, safe, events, start, event_id, proj=False, verbose="error")
    epochs.rename_channels(dict(zip(safe["ch_names"], info["ch_names"], strict=True)))
    return epochs if epochs.times[0] == start else epochs.shift_time(start, relative=False)
