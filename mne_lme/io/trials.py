"""Any accepted input as trials: a table, a matrix and a feature space."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.io.matrix import Block, TrialMatrix
from mne_lme.io.recordings.channels import pool_channels
from mne_lme.io.recordings.metadata import pool_metadata
from mne_lme.io.recordings.recording import Recording, as_recording, check_alike, without_data
from mne_lme.io.recordings.spill import Spill
from mne_lme.io.recordings.subjects import label_subjects, who
from mne_lme.io.recordings.windows import Window
from mne_lme.io.space import FeatureSpace
from mne_lme.runtime.arguments import from_arguments
from mne_lme.runtime.messages import check_option, listing, progress, warn


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which data: the options that every call on Epochs shares."""

    metadata: Any = None
    picks: Any = None
    tmin: float | None = None
    tmax: float | None = None
    fmin: float | None = None
    fmax: float | None = None
    bads: str = "raise"
    nan: str = "raise"

    def __post_init__(self) -> None:
        check_option("bads", self.bads, ("raise", "drop", "interpolate", "missing"))
        check_option("nan", self.nan, ("raise", "missing"))

    @property
    def policies(self) -> dict[str, Any]:
        """What a result records of these options."""
        return {"bads": self.bads, "nan": self.nan}


@dataclass(frozen=True)
class Trials:
    """The trials of all subjects."""

    table: pd.DataFrame  # one row a trial
    data: TrialMatrix  # (n_trials, n_features)
    space: FeatureSpace
    nan: str = "raise"

    def channels(self) -> Iterator[np.ndarray]:
        """Yield each channel's checked values, (n_trials, n_times), in the data's units."""
        n_times = self.space.shape[1]
        for start in range(0, self.space.size, n_times):
            block = self.data.read(start, start + n_times)
            if not np.isfinite(block).all():
                self.check_missing(start, block)
            yield block.astype(float, copy=False)

    def check_missing(self, start: int, block: np.ndarray) -> None:
        """Refuse infinities in ``data.read(start, ...)``, and NaN that the policies forbid."""
        refused = np.isinf(block)
        if self.nan == "raise":
            refused |= np.isnan(block) & ~self.data.absent(start, start + block.shape[1])
        if not refused.any():
            return
        # The first by feature, so that the message does not depend on the size of a block.
        column, row = divmod(int(refused.T.argmax()), len(block))
        subject, trial = self.data.locate(row)
        place = who(subject)
        if "subject" in self.table:
            named = self.table["subject"].iloc[row]
            place += "" if str(named) == str(subject) else f" ({who(named)} in the metadata)"
        place = f"trial {trial} (counting from 0) of {place}, at "
        place += self.space.describe(start + column)
        if np.isinf(block[row, column]):
            raise ValueError(
                f"There is an infinite value in {place}. Drop that trial, or set the value to NaN "
                "and pass nan='missing'."
            )
        raise ValueError(
            f"There is a NaN in {place}. Drop that trial, or pass nan='missing' to use, at each "
            "point, the trials that have a value there."
        )


def load_trials(inst: Any, selection: Selection) -> Trials:
    """Pool the input's trials, without copying or scanning data that are in memory."""
    metadata = selection.metadata
    if isinstance(inst, pd.DataFrame) and metadata is None:
        raise TypeError(
            "This needs the trials' waveforms, such as Epochs, and got a table. For a table with "
            "one value a trial, use fit_lmm."
        )
    window = from_arguments(Window, vars(selection))
    with Spill() as spill:
        recordings = _recordings(inst, partial(as_recording, window=window, spill=spill))
        arrays = [spill.array(recording.data) for recording in recordings]
    table = pool_metadata(recordings, metadata)
    blocks, space = _features(recordings, arrays, selection.picks, selection.bads)
    return Trials(table, TrialMatrix(blocks, tuple(space.shape) or (1,)), space, selection.nan)


def load_metadata(inst: Any) -> pd.DataFrame:
    """Pool the metadata of Epochs or their files, without gathering the data."""
    return pool_metadata(_recordings(inst, without_data), None)


def _recordings(inst: Any, adapt: Callable[[object, Any], Recording | None]) -> list[Recording]:
    subjects = label_subjects(inst)
    recordings: list[Recording] = []
    empty = []
    for subject, item in progress(subjects, len(subjects), "Reading"):
        if recording := adapt(subject, item):
            recordings.append(recording)
            check_alike(recording, recordings[0])
        else:
            empty.append(subject)
    if not recordings:
        raise ValueError("There are no trials. If all epochs were rejected, see their drop_log.")
    if empty:
        warn(f"No trials are left for subject {listing(empty)}: left out.")
    return recordings


def _features(
    recordings: Sequence[Recording], arrays: Sequence[np.ndarray], picks: Any, bads: str
) -> tuple[list[Block], FeatureSpace]:
    first = recordings[0]
    if first.info is not None:
        sensors = pool_channels(recordings, arrays, picks, bads)
        return sensors.blocks, FeatureSpace.for_sensors(
            sensors.info, sensors.names, times=first.times, freqs=first.freqs, method=first.method
        )
    if picks is not None:
        raise ValueError("picks needs channels. Slice an array or source estimates beforehand.")
    arrays = [data[:, np.newaxis] if data.ndim == 1 else data for data in arrays]
    blocks = [Block(data, item.subject) for item, data in zip(recordings, arrays, strict=True)]
    if first.source is not None:
        assert first.times is not None
        return blocks, FeatureSpace.for_sources(first.source, first.times)
    return blocks, FeatureSpace.for_array(first.data.shape[1:])
