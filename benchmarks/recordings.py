"""The calibration study's real EEG, from the folder that MNE_LME_TEST_DATA names.

UCI is Begleiter's (1995) EEG Database: 20 people, 61 channels, uncleaned. Muse is a cueing task
from the NeuroTechX EEG notebooks: 62 people and a four-channel headband.
"""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.fields import LARGE, Data, Fields, per_trial


@dataclass(frozen=True)
class Recording:
    """All subjects' trials, in volts. ``table.subject`` counts from 0."""

    table: pd.DataFrame
    data: np.ndarray
    info: mne.Info
    times: np.ndarray


def folder() -> Path:
    """Return where the public data are."""
    return Path(os.environ["MNE_LME_TEST_DATA"])


@cache
def uci(full: bool = False, every: int = 8, baseline: bool = False) -> Recording:
    """Return the match and nomatch trials: all of each, or every few samples up to 0.6 s."""
    path = folder() / "uci_visual_memory" / "visual_memory-epo.fif"
    epochs = mne.read_epochs(path, verbose="error")["condition != 'first'"]
    if baseline:
        epochs.apply_baseline((0, 0.05), verbose="error")
    if not full:
        epochs = epochs.crop(0, 0.6).decimate(every, verbose="error")
    table = epochs.metadata.reset_index(drop=True)
    table["subject"] = pd.factorize(table.subject)[0]
    return Recording(table, epochs.get_data(), epochs.info, epochs.times)


@cache
def uci_channels(shape: tuple[int, int]) -> Any:
    """Return the adjacency of the 61 channels."""
    with mne.use_log_level("error"):
        return mne.channels.find_ch_adjacency(uci().info, "eeg")[0]


def uci_null(fields: Fields, swap: bool) -> Data:
    """Make random groups of ten, or swap the conditions in random subjects."""
    source = uci(fields.shape == LARGE)
    table, subject = source.table.copy(), source.table.subject.to_numpy()
    if swap:
        table["x"] = ((table.condition == "match") ^ (fields.rng.random(20) < 0.5)[subject]) - 0.5
    else:
        table["x"] = fields.rng.permutation(20)[subject] % 2 - 0.5
    return table, source.data


def _at_random(table: pd.DataFrame, data: np.ndarray, rng: np.random.Generator) -> Data:
    """Deal each subject's trials to two conditions."""
    places = pd.Series(rng.random(len(table))).groupby(table.subject.to_numpy()).rank()
    flipped = rng.integers(0, 2, table.subject.max() + 1)[table.subject]
    return table.assign(x=(places.to_numpy() + flipped) % 2 - 0.5).reset_index(drop=True), data


def uci_noise(fields: Fields, swap: bool = False) -> Data:
    """Let each subject keep 35% to 100% of its trials, in random conditions or in its own.

    Its own are swapped in random subjects, so that the real effect becomes a random slope.
    """
    (table, data), rng = uci_null(fields, swap=True), fields.rng
    keep = rng.random(len(table)) < rng.uniform(0.35, 1, 20)[table.subject]
    kept = table[keep].reset_index(drop=True), data[keep]
    return kept if swap else _at_random(*kept, rng)


def uci_effect(fields: Fields, x: pd.Series) -> np.ndarray:
    """Return 1 µV at Pz and 0.35 s, which falls off with SDs of 4.5 cm and 80 ms, times ``x``."""
    source = uci()
    places = np.array([channel["loc"][:3] for channel in source.info["chs"]])
    distance = np.linalg.norm(places - places[source.info.ch_names.index("Pz")], axis=1)
    exponent = (distance[:, None] / 0.045) ** 2 + ((source.times - 0.35) / 0.08) ** 2
    return per_trial(x) * 1e-6 * np.exp(-0.5 * exponent)


def uci_match(fields: Fields) -> Data:
    """Take 10 subjects, and 2 to 6 trials of each of their real conditions."""
    source, rng = uci(), fields.rng
    chosen = rng.choice(20, 10, replace=False)
    cells = source.table.groupby(["subject", "condition"], observed=True).indices
    rows = [rng.permutation(v)[: rng.integers(2, 7)] for k, v in cells.items() if k[0] in chosen]
    table = source.table.iloc[keep := np.sort(np.concatenate(rows))].reset_index(drop=True)
    return table.assign(x=(table.condition == "nomatch") - 0.5), source.data[keep]


@cache
def muse() -> Recording:
    """Return the trials after the target, less their baseline, with each person's sessions."""
    paths = sorted((folder() / "muse_cueing").rglob("*_epo.fif"))
    runs = [mne.read_epochs(path, verbose="error") for path in paths]
    runs = [run.apply_baseline((None, 0), verbose="error").crop(0) for run in runs]
    names = np.repeat([path.name.split("_")[0] for path in paths], list(map(len, runs)))
    table = pd.DataFrame({"subject": pd.factorize(names)[0]})
    data = np.concatenate([run.get_data() for run in runs])
    return Recording(table, data, runs[0].info, runs[0].times)


def muse_channels(shape: tuple[int, int]) -> Any:
    """Return the adjacency of a chain round the forehead: TP9, AF7, AF8, TP10."""
    return sparse.csr_array(np.eye(4, k=1) + np.eye(4, k=-1))


def muse_noise(fields: Fields) -> Data:
    """Take 24 subjects, with their trials in two random conditions."""
    source, rng = muse(), fields.rng
    chosen = rng.choice(source.table.subject.max() + 1, 24, replace=False)
    keep = source.table.subject.isin(chosen).to_numpy()
    return _at_random(source.table[keep], source.data[keep], rng)


def muse_effect(fields: Fields, x: pd.Series) -> np.ndarray:
    """Return 1 µV at TP9 and TP10 and 0.35 s, which falls off over 80 ms, times ``x``."""
    source = muse()
    wave = 1e-6 * np.exp(-0.5 * ((source.times - 0.35) / 0.08) ** 2)
    return per_trial(x) * np.isin(source.info.ch_names, ["TP9", "TP10"])[:, None] * wave
