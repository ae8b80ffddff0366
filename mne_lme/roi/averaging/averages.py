"""Averages of each subject and condition, their peaks, and casewise deletion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import verbose

from mne_lme.measures.amplitudes import HEIGHT, note_edges, peaks, waveforms
from mne_lme.model.design.random import spread
from mne_lme.roi.conditions import (
    SubjectCells,
    as_names,
    deletion_note,
    enough_trials,
    gather,
    note_lost,
)
from mne_lme.runtime.arguments import fill_doc, from_arguments
from mne_lme.runtime.messages import check_option, listing, logger
from mne_lme.study.trials import Selection, load_trials


@verbose
@fill_doc
def average_trials(
    table: pd.DataFrame,
    condition: str | Sequence[str],
    *,
    response: str = "amplitude",
    subject: str = "subject",
    channel: str | None = "channel",
    verbose: bool | str | int | None = None,
) -> pd.DataFrame:
    """Average a trial table within each subject and condition, and count the trials.

    Parameters
    ----------
    table : pandas.DataFrame
        The trials. Rows without a response are neither averaged nor counted.
    condition : str | list of str
        The within-subject factors. Add ``"channel"`` to keep the channels apart.
    response : str
        The column to average.
    %(subject)s
    %(channel)s
    %(verbose)s

    Returns
    -------
    pandas.DataFrame
        One row for each subject and condition with a trial: their labels, every column that is
        constant within subjects, ``n_trials`` and the response.
    """
    cells = gather(table, as_names(condition), subject=subject, response=response, channel=channel)
    note_lost(table, response)
    present = np.flatnonzero(cells.counts)
    measures = {"n_trials": cells.counts.ravel()[present], response: cells.means.ravel()[present]}
    return _beside(_labels(table.drop(columns=response), cells, present), measures)


@verbose
@fill_doc
def average_table(
    inst: Any,
    condition: str | Sequence[str],
    *,
    picks: Any,
    tmin: float | None,
    tmax: float | None,
    polarity: str | None = None,
    combine: bool = False,
    subject: str = "subject",
    metadata: pd.DataFrame | Mapping[Any, pd.DataFrame] | None = None,
    bads: str = "raise",
    nan: str = "raise",
    verbose: bool | str | int | None = None,
) -> pd.DataFrame:
    """Measure the average waveform of each subject and condition in a time window.

    Parameters
    ----------
    %(inst:epochs)s
    condition : str | list of str
        The within-subject factors, whose combinations are averaged apart.
    %(picks)s
    %(tmin, tmax)s
    polarity : "neg" | "pos" | "abs" | None
        Also find the peak: the lowest sample, the highest, or the one farthest from zero. The
        lowest sample may be above zero. Of equal samples, the earliest is taken.
    combine : bool
        Whether to average the channels into one waveform before measuring it.
    %(subject:metadata)s
    %(metadata)s
    %(bads)s
    nan : "raise" | "missing"
        Whether a NaN within the window is an error, or leaves that trial out at that channel.
    %(verbose)s

    Returns
    -------
    pandas.DataFrame
        One row for each subject, condition and channel with a trial: their labels, the metadata
        that is constant within subjects, ``n_trials``, and the window's mean ``amplitude`` (µV
        for EEG). With a polarity, also ``peak_amplitude``, ``peak_latency`` in seconds, and
        ``peak_on_edge``, true where the peak is the window's first or last sample.
    """
    check_option("polarity", polarity, (*HEIGHT, None))
    trials = load_trials(inst, from_arguments(Selection, locals()))
    cells = gather(trials.table, as_names(condition), subject=subject, response=None)
    present = np.flatnonzero(cells.counts)
    averages = [_average(wave, cells, present) for wave in waveforms(trials)]
    waves, sizes = (np.stack(part, axis=1) for part in zip(*averages, strict=True))
    names = list(trials.space.ch_names or ())
    if combine:
        if len(kinds := set(trials.space.ch_types)) > 1:
            raise ValueError(
                f"Cannot combine the channel types {listing(sorted(kinds))}. Pick one."
            )
        n_channels = np.maximum((sizes > 0).sum(axis=1), 1)
        waves = waves.sum(axis=1, keepdims=True) / n_channels[:, None, None]
        sizes, names = sizes.max(axis=1, keepdims=True), ["+".join(names)]

    cell, channel = np.nonzero(sizes)
    waves = waves[cell, channel]
    measures = {
        "channel": np.array(names)[channel],
        "n_trials": sizes[cell, channel],
        "amplitude": waves.mean(axis=1),
    }
    if polarity is not None:
        measures |= peaks(waves, np.asarray(trials.space.times), polarity)
        note_edges(measures["peak_on_edge"])
    return _beside(_labels(trials.table, cells, present[cell]), measures)


@verbose
@fill_doc
def delete_casewise(
    table: pd.DataFrame,
    condition: str | Sequence[str],
    *,
    min_trials: int = 10,
    response: str = "amplitude",
    subject: str = "subject",
    channel: str | None = "channel",
    counts: str | None = None,
    verbose: bool | str | int | None = None,
) -> pd.DataFrame:
    """Remove the subjects who have too few trials in any condition, and log who they are.

    Parameters
    ----------
    table : pandas.DataFrame
        Trials, or averages with ``counts``.
    %(condition)s
    min_trials : int
        The number of trials that a subject needs in every condition.
    response : str
        A row in which this column is missing is a lost trial.
    %(subject)s
    %(channel)s
    %(counts)s
    %(verbose)s

    Returns
    -------
    pandas.DataFrame
        A copy of the rows of the subjects who are kept.
    """
    cells = gather(
        table,
        as_names(condition),
        subject=subject,
        response=response,
        channel=channel,
        counts=counts,
    )
    kept = enough_trials(cells, min_trials)
    if not kept.all():
        logger.info(deletion_note(cells, kept, min_trials))
    return table[(cells.subject_of >= 0) & kept[cells.subject_of]].copy()


def _average(
    wave: np.ndarray, cells: SubjectCells, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one channel's averages (n_cells, n_times), zero if empty, and their sizes."""
    used = (cells.cell_of >= 0) & ~np.isnan(wave).any(axis=1)
    codes = np.searchsorted(present, cells.cell_of[used])
    sizes = np.bincount(codes, minlength=len(present))
    sums = spread(np.ones((len(codes), 1)), codes, len(present)).T @ wave[used]
    return sums / np.maximum(sizes, 1)[:, None], sizes


def _labels(table: pd.DataFrame, cells: SubjectCells, wanted: np.ndarray) -> pd.DataFrame:
    """Give each wanted cell its subject, its condition and what is constant within subjects."""
    rows = np.flatnonzero(cells.cell_of >= 0)
    first_of_subject = rows[np.unique(cells.subject_of[rows], return_index=True)[1]]
    leaders = first_of_subject[cells.subject_of[rows]]

    def is_constant(column: pd.Series) -> bool:
        try:
            codes = pd.factorize(column)[0]
        except TypeError:  # A column of lists, as ERPLAB's metadata has.
            return False
        return bool((codes[rows] == codes[leaders]).all())

    keys = [cells.subjects.name, *cells.levels]
    constant = [name for name, column in table.items() if name not in keys and is_constant(column)]
    found, first = np.unique(cells.cell_of[rows], return_index=True)
    chosen = table.iloc[rows[first[np.searchsorted(found, wanted)]]]
    return chosen[[keys[0], *constant, *keys[1:]]].reset_index(drop=True)


def _beside(labels: pd.DataFrame, measures: Mapping[str, np.ndarray]) -> pd.DataFrame:
    if taken := [name for name in measures if name in labels]:
        raise ValueError(
            f"There is already a column {listing(taken)}, which the table of averages needs for "
            "its own. Rename it."
        )
    return pd.concat([labels, pd.DataFrame(measures)], axis=1)
