"""Grand averages in which every subject counts, however few its trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from mne.utils import verbose
from scipy import sparse, special

from mne_lme.figures.model_means import Wave, plot_waves
from mne_lme.measures.places import pick_rows
from mne_lme.model.design.columns import Grouping
from mne_lme.model.stats.multiplicity import check_level
from mne_lme.roi.conditions import as_names, check_table, labelled_rows
from mne_lme.runtime.arguments import fill_doc, from_arguments
from mne_lme.runtime.messages import check_option, listing
from mne_lme.study.space import FeatureSpace
from mne_lme.study.trials import Selection, Trials, load_trials

if TYPE_CHECKING:
    import mne
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GrandAverage:
    """The mean wave of each condition, and each subject's that went into it.

    Attributes
    ----------
    subject_means : ndarray, shape (n_conditions, n_subjects, n_channels, n_times)
        Each subject's averages in the data's units; NaN where it has no trial.
    counts : pandas.DataFrame
        The number of trials of each subject (rows) in each condition (columns).
    weighting : str
        ``"subjects"`` or ``"trials"``: what counts once in a mean.
    """

    subject_means: np.ndarray
    counts: pd.DataFrame
    weighting: str
    space: FeatureSpace

    def __repr__(self) -> str:
        conditions = "; ".join(f"{name} ({self._size(name)})" for name in self.counts)
        return f"<GrandAverage | {len(self.ch_names)} channels | {conditions}>"

    @property
    def ch_names(self) -> list[str]:
        """The channels."""
        return list(self.space.ch_names or ())

    @property
    def times(self) -> np.ndarray:
        """The times in seconds."""
        return np.array(self.space.times)

    def to_evokeds(self) -> dict[str, mne.EvokedArray]:
        """Give the grand averages to MNE's plots.

        Returns
        -------
        dict
            An :class:`mne.EvokedArray` for each condition. Its ``nave`` counts subjects, or trials
            if those were weighted alike.
        """
        means, weights = self._summarise(self.subject_means)[0], self._weights
        return {
            name: self.space.to_mne(mean, comment=name, nave=int(own.sum()))
            for name, mean, own in zip(self.counts, means, weights, strict=True)
        }

    def to_data_frame(self) -> pd.DataFrame:
        """Tabulate the grand averages.

        Returns
        -------
        pandas.DataFrame
            ``condition``, ``channel``, ``time``, ``amplitude``, its ``se`` over subjects, and
            ``n_subjects``. EEG is in µV, and other channel types in the units of MNE's plots.
        """
        scalings = np.array([self.space.shown_unit(kind)[0] for kind in self.space.ch_types])
        mean, se, count = self._summarise(self.subject_means * scalings[:, None])
        index = pd.MultiIndex.from_product(
            [list(self.counts), self.ch_names, self.times], names=["condition", "channel", "time"]
        )
        columns = {"amplitude": mean.ravel(), "se": se.ravel(), "n_subjects": count.ravel()}
        return pd.DataFrame(columns, index).reset_index()

    @fill_doc
    def plot(
        self,
        picks: Any = None,
        *,
        level: float | None = 0.95,
        window: tuple[float, float] | None = None,
        negative_up: bool = False,
        axes: Axes | None = None,
        show: bool = True,
    ) -> Figure:
        """Plot each condition's wave, averaged over channels.

        Parameters
        ----------
        picks : str | list | None
            Channel names, types or indices. None takes all. They must be of one type.
        level : float | None
            The confidence level of the band, a t interval over subjects. None draws no band.
            It describes one wave, and is no test of a within-subject difference.
        window : tuple of float | None
            A stretch of time to shade, in seconds.
        negative_up : bool
            Whether to draw negative amplitudes upwards.
        %(axes)s
        %(show)s

        %(returns_figure)s
        """
        rows = pick_rows(self.space, picks)
        names = np.array(self.ch_names)[rows].tolist()
        kinds = np.unique(np.array(self.space.ch_types)[rows]).tolist()
        if len(kinds) != 1:
            raise ValueError(f"picks must name channels of one type; got [{listing(kinds)}].")
        # A subject that lacks some of the channels counts with those that it has.
        values = np.ma.masked_invalid(self.subject_means[:, :, rows]).mean(axis=2).filled(np.nan)
        scale, unit = self.space.shown_unit(kinds[0], "AU")
        mean, se, count = self._summarise(values * scale)
        bands: Any = [None] * len(mean)
        if level is not None:
            check_level(level)
            bands = se * special.stdtrit(np.maximum(count - 1, 1), (1 + level) / 2)
        labels = [f"{name} ({self._size(name)})" for name in self.counts]
        where = ", ".join(names) if len(names) <= 6 else f"Mean of {len(names)} channels"
        return plot_waves(
            self.times,
            [Wave(*wave) for wave in zip(labels, mean, bands, strict=True)],
            title=where if level is None else f"{where} ({100 * level:g}% CI over subjects)",
            label=f"Amplitude ({unit})",
            legend=self.counts.columns.name,
            window=window,
            negative_up=negative_up,
            axes=axes,
            show=show,
        )

    @property
    def _weights(self) -> np.ndarray:
        counts = self.counts.to_numpy().T
        return counts if self.weighting == "trials" else (counts > 0).astype(int)

    def _size(self, condition: str) -> str:
        counts = self.counts[condition]
        return f"N = {(counts > 0).sum()}, {counts.sum()} trials"

    def _summarise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Reduce the subject axis to a weighted mean, its standard error and a count."""
        present = ~np.isnan(values)
        weights = self._weights.reshape(values.shape[:2] + (1,) * (values.ndim - 2)) * present
        count, values = present.sum(axis=1), np.nan_to_num(values)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = weights / weights.sum(axis=1, keepdims=True)
            mean = (shares * values).sum(axis=1)
            squares = np.square(shares * (values - mean[:, None])).sum(axis=1)
            return mean, np.sqrt(squares * count / (count - 1)), count


@verbose
@fill_doc
def grand_average(
    inst: Any,
    condition: str | Sequence[str],
    *,
    picks: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    subject: str = "subject",
    weighting: str = "subjects",
    metadata: pd.DataFrame | Mapping[Any, pd.DataFrame] | None = None,
    bads: str = "raise",
    nan: str = "raise",
    verbose: bool | str | int | None = None,
) -> GrandAverage:
    """Average each condition over all the subjects that have any trial in it.

    This is the picture to go with a mixed model: no subject is left out for having few trials,
    or for lacking another condition.

    Parameters
    ----------
    %(inst:epochs)s
    condition : str | list of str
        The metadata column that holds the conditions, or several whose cells are the conditions.
    %(picks)s
    %(tmin, tmax)s
    %(subject:metadata)s
    weighting : "subjects" | "trials"
        Whether each subject's average counts alike, or in proportion to its trials.
    %(metadata)s
    %(bads)s
    nan : "raise" | "missing"
        Whether a NaN in the data is an error, or is left out of its subject's average.
    %(verbose)s

    Returns
    -------
    GrandAverage
        The averages, with a plot, a table and the way to :class:`mne.Evoked`.
    """
    check_option("weighting", weighting, ("subjects", "trials"))
    trials = load_trials(inst, from_arguments(Selection, locals()))
    if trials.space.kind != "evoked":
        raise TypeError("Grand averages are made from Epochs. Pass Epochs, or paths of such files.")
    columns = tuple(as_names(condition))
    if not columns:
        raise ValueError(f"condition names no column. The choices are {listing(trials.table)}.")
    check_table(trials.table, [*columns, subject])
    labelled = labelled_rows(trials.table[[*columns, subject]])
    conditions = Grouping.of(trials.table[labelled], columns)
    subjects = Grouping.of(trials.table[labelled], (subject,))
    shape, cells = (
        (conditions.size, subjects.size),
        conditions.codes * subjects.size + subjects.codes,
    )
    members = sparse.csr_array(
        (np.ones(cells.size), (cells, np.flatnonzero(labelled))), (np.prod(shape), labelled.size)
    )
    counts = pd.DataFrame(
        members.sum(axis=1).astype(int).reshape(shape).T,
        pd.Index(subjects.levels, name=subject),
        pd.Index(conditions.levels, name=conditions.name),
    )
    means = _cell_means(trials, members).reshape(*shape, *trials.space.shape)
    return GrandAverage(subject_means=means, counts=counts, weighting=weighting, space=trials.space)


def _cell_means(trials: Trials, members: sparse.csr_array) -> np.ndarray:
    """Average the trials that each row of ``members`` marks, reading one channel at a time."""
    means = np.full((members.shape[0], *trials.space.shape), np.nan)
    for channel, block in enumerate(trials.channels()):
        counts = members @ np.isfinite(block).astype(float)
        np.divide(members @ np.nan_to_num(block), counts, out=means[:, channel], where=counts > 0)
    return means
