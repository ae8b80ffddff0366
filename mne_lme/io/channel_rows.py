"""Notice a table whose rows are the channels of trials."""

from dataclasses import replace

import pandas as pd

from mne_lme.design.design import Design
from mne_lme.io.amplitudes import find_channel
from mne_lme.runtime.messages import warn


def note_channels(design: Design) -> Design:
    """Say so if the channels of one trial, as ``trial_table`` lists them, pass for trials."""
    column = find_channel(design.table)
    if column is None or (design.table.columns == column).sum() != 1:
        return design
    channels, names = pd.factorize(design.table[column].astype(str))
    # A grouping by trial has each channel at most once in a level.
    by_trial = any(
        not pd.DataFrame({"level": grouping.codes, "channel": channels}).duplicated().any()
        for grouping in design.groupings.values()
    )
    if len(names) < 2 or by_trial:
        return design
    note = (
        f"The table has rows for {len(names)} channels, and the model takes them for separate "
        "trials. Channels share their noise, so p-values can be too small. Average the channels, "
        "or add a random intercept for the trial."
    )
    warn(note)
    return replace(design, notes=(*design.notes, note))
