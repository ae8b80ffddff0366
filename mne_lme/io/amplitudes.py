"""Single-trial measures of a time window, as a long table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import verbose

from mne_lme.io.trials import Selection, Trials, load_trials
from mne_lme.runtime.arguments import fill_doc, from_arguments
from mne_lme.runtime.messages import listing, logger


@verbose
@fill_doc
def trial_table(
    inst: Any,
    *,
    picks: Any,
    tmin: float | None,
    tmax: float | None,
    metadata: pd.DataFrame | Mapping[Any, pd.DataFrame] | None = None,
    bads: str = "raise",
    nan: str = "raise",
    verbose: bool | str | int | None = None,
) -> pd.DataFrame:
    """Tabulate each trial's mean amplitude in a time window.

    Parameters
    ----------
    %(inst:epochs)s
    %(picks)s
    %(tmin, tmax)s
    %(metadata)s
    %(bads)s
    nan : "raise" | "missing"
        Whether a NaN within the window is an error or makes that amplitude NaN.
    %(verbose)s

    Returns
    -------
    pandas.DataFrame
        One row for each trial and channel, trial by trial: the metadata, ``channel`` and
        ``amplitude``. EEG is in µV, and other channel types in the units of MNE's plots.
    """
    trials = load_trials(inst, from_arguments(Selection, locals()))
    if taken := [name for name in ("channel", "amplitude") if name in trials.table]:
        raise ValueError(
            f"The metadata already has a column {listing(taken)}, which the table needs for its "
            "own. Rename it in the metadata."
        )
    means = np.column_stack([wave.mean(axis=1) for wave in waveforms(trials)])
    n_trials, n_channels = means.shape
    table = trials.table.iloc[np.repeat(np.arange(n_trials), n_channels)].reset_index(drop=True)
    return table.assign(channel=(trials.space.ch_names or []) * n_trials, amplitude=means.ravel())


def waveforms(trials: Trials) -> Iterator[np.ndarray]:
    """Yield each channel's (n_trials, n_times) values, checked and in the units of plots."""
    space = trials.space
    if space.kind != "evoked" or space.times is None:
        raise TypeError("Amplitudes are measured on Epochs. Pass Epochs, or paths of epochs files.")
    n_times = len(space.times)
    logger.info(f"Window: {n_times} samples, {space.times[0]:.6g} to {space.times[-1]:.6g} s.")
    for ch_type, block in zip(space.ch_types, trials.channels(), strict=True):
        yield block * space.shown_unit(ch_type)[0]


def find_channel(table: pd.DataFrame) -> str | None:
    """Find the column of channels under our name for it, or under ERPLAB's."""
    return next((name for name in ("channel", "chlabel", "chindex") if name in table), None)
