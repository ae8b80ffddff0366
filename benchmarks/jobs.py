"""Smooth, EEG-like data sets for timing. Items and slopes vary only around one component."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import mne
import numpy as np
import pandas as pd

from benchmarks.fields import Fields, crossed

INTERCEPTS = "~ x + (1|subject) + (1|item)"
SLOPE = "~ x + (1 + x|subject) + (1|item)"


@dataclass(frozen=True)
class Job:
    """Trials in volts, ``(n_trials, n_channels, n_times)``, on a real montage."""

    table: pd.DataFrame
    data: np.ndarray
    info: mne.Info

    @property
    def epochs(self) -> mne.EpochsArray:
        """The same memory as Epochs."""
        return mne.EpochsArray(self.data, self.info, metadata=self.table, verbose="error")

    @property
    def n_features(self) -> int:
        """The size of one trial."""
        return self.data[0].size


def simulate(
    table: pd.DataFrame, n_channels: int, n_times: int, out: np.ndarray | None = None
) -> Job:
    """Fill in data for a table with ``subject``, ``item`` and ``x``, a few trials at a time."""
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names[:n_channels], 100.0, "eeg").set_montage(montage)
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    spread = np.exp(-0.5 * np.square(places[:, None] - places).sum(axis=2) / 0.03**2)
    spread /= np.linalg.norm(spread, axis=1, keepdims=True)
    fields = Fields(np.random.default_rng(0), (1, n_times))

    def maps(count: int) -> np.ndarray:
        return spread @ fields.draw(count * n_channels, 3.0).reshape(count, n_channels, n_times)

    component = spread[:, :1] / spread[:, 0].max() * fields.bump(1)[0, 0] / np.exp(-2)
    subjects, slopes = 0.3 * maps(table.subject.max() + 1), 0.2 * maps(table.subject.max() + 1)
    items = 0.3 * maps(table.item.max() + 1)
    data = np.empty((len(table), n_channels, n_times)) if out is None else out
    for start in range(0, len(table), 256):
        rows = table.iloc[start : start + 256]
        varying = items[rows.item] + (0.2 + slopes[rows.subject]) * rows.x.to_numpy()[:, None, None]
        trials = maps(len(rows)) + subjects[rows.subject] + component * varying
        data[start : start + 256] = 1e-5 * trials
    return Job(table, data, info)


def word_table(subjects: int = 58, items: int = 176, trials: int = 10_072) -> pd.DataFrame:
    """Each subject reads each word once, and a few trials are lost. Half the words are concrete."""
    table = crossed(subject=subjects, item=items)
    table = table.sample(trials, random_state=0).sort_index().reset_index(drop=True)
    return table.assign(x=table.item % 2 - 0.5)


def _infant_table() -> pd.DataFrame:
    """Return 40 infants x 18 actors x 4 emotions x 2 showings, of which each keeps 10 to 90%."""
    rng, table = np.random.default_rng(0), crossed(subject=40, item=18, emotion=4, showing=2)
    table = table[rng.random(len(table)) < rng.uniform(0.1, 0.9, 40)[table.subject]]
    table = table.assign(x=table.emotion % 2 - 0.5, emotion=np.array(list("afhn"))[table.emotion])
    return table.reset_index(drop=True)


def _latin_table(subjects: int, items: int, kept: float) -> pd.DataFrame:
    """Each subject sees each item once, in one of 2 x 2 conditions. The effect is that of ``a``."""
    table = crossed(subject=subjects, item=items)
    table = table[np.random.default_rng(0).random(len(table)) < kept].reset_index(drop=True)
    condition = (table.subject + table.item) % 4
    return table.assign(a=condition % 2 - 0.5, b=condition // 2 - 0.5, x=condition % 2 - 0.5)


@dataclass(frozen=True)
class Study:
    """A design, the size of its map, and its model."""

    table: Callable[[], pd.DataFrame]
    shape: tuple[int, int]
    formula: str

    def job(self, shape: tuple[int, int] | None = None) -> Job:
        """Simulate it, if need be on a smaller map."""
        return simulate(self.table(), *(shape or self.shape))


# The size of the lmeEEG paper's real study.
REFERENCE = Study(word_table, (58, 111), INTERCEPTS)
OTHERS = {
    "infants": Study(_infant_table, (64, 300), "~ emotion + (emotion|subject) + (1|item)"),
    "1,500 words": Study(partial(word_table, 24, 1500, 32_400), (58, 111), INTERCEPTS),
}
SLOW = {
    name: Study(partial(_latin_table, *size), (64, 200), formula)
    for name, size, formula in (
        ("two slopes", (40, 120, 0.85), "~ a*b + (a|subject) + (a|item)"),
        ("maximal", (40, 120, 0.85), "~ a*b + (a*b|subject) + (a*b|item)"),
        ("many subjects", (334, 80, 1.0), "~ a + (a|subject) + (a|item)"),
        ("many of both", (200, 800, 0.25), "~ a + (a|subject) + (1|item)"),
    )
}
