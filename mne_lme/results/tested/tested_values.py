"""The fields of a `StatMap` and its effect sizes, from which its tables, text and file are made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.facts.analysis import Analysis
from mne_lme.inference.score.intervals.effect import Effect
from mne_lme.inference.score.intervals.effect_scores import EffectScores
from mne_lme.inference.shuffles.meld import MeldDetails
from mne_lme.measures import places
from mne_lme.results.axes import Located
from mne_lme.results.noise_weights import NoiseWeights
from mne_lme.results.tested import size_tables
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import listing
from mne_lme.study.space import FeatureSpace


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestedValues(Located):
    """See `StatMap` for the fields."""

    term: str
    stat: np.ndarray
    effect: np.ndarray
    p_values: np.ndarray
    H0: np.ndarray
    cluster_labels: np.ndarray
    cluster_p_values: np.ndarray
    space: FeatureSpace
    analysis: Analysis
    meld: MeldDetails | None = None
    z: np.ndarray | None = None
    conditions: dict[str, np.ndarray] | None = None
    noise: NoiseWeights | None = None
    _scores: EffectScores | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_space", self.space)
        for name in ("stat", "effect", "p_values", "cluster_labels", "H0", "cluster_p_values"):
            values = np.asarray(getattr(self, name), int if name == "cluster_labels" else float)
            shape = (values.size,) if name in ("H0", "cluster_p_values") else self.space.shape
            if values.shape != shape:
                raise ValueError(f"{name} has shape {values.shape}; expected {shape}.")
            object.__setattr__(self, name, values)
        further = [] if self.z is None else [self.z]
        if any(
            one.shape != self.space.shape for one in (*further, *(self.conditions or {}).values())
        ):
            raise ValueError(f"z and the conditions must have the shape {self.space.shape}.")
        if self._scores is not None and self._scores.part.size != self.space.size:
            raise ValueError(f"The scores must cover the map's {self.space.size} features.")
        numbers = np.unique(self.cluster_labels[self.cluster_labels != 0])
        if not np.array_equal(numbers, np.arange(1, self.cluster_p_values.size + 1)):
            raise ValueError(
                f"cluster_labels must use each number from 1 to {self.cluster_p_values.size}, "
                "one for each of cluster_p_values."
            )

    @property
    def mask(self) -> np.ndarray:
        """Where the corrected p-value is at most alpha, as a boolean map."""
        return np.asarray(self.p_values <= self.analysis.alpha)

    @cached_property
    def clusters(self) -> list[np.ndarray]:
        """A boolean map for each cluster, in the order of ``cluster_p_values``.

        With ``correction="cluster"`` these are all clusters above the threshold, significant or
        not. Otherwise they are the connected significant regions of one sign.
        """
        return [self.cluster_labels == n + 1 for n in range(self.cluster_p_values.size)]

    @property
    def estimate(self) -> np.ndarray:
        """The effect as the test weights it, in the data's units, around which :meth:`band` lies.

        It equals ``effect`` on balanced data. Otherwise the two differ slightly, as ``effect`` is
        weighted by each feature's own variances. It is NaN where there was no test.
        """
        return self._shaped(self._effect.estimate)

    @property
    def se(self) -> np.ndarray:
        """The standard error of ``estimate``, from how the effect varies over subjects and items.

        For an F test it is the root mean square of the contrasts' standard errors. It is 0 where
        the data are flat, and NaN where there was no test.
        """
        return self._shaped(self._effect.se)

    def band(self, level: float = 0.95, simultaneous: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Find a confidence band for the effect.

        The band is two-sided whatever ``tail`` was, and does not depend on the correction or on
        ``n_permutations``. For an F test it bounds the root mean square difference, cautiously.

        Parameters
        ----------
        level : float
            The confidence level.
        simultaneous : bool
            True covers the whole true map at once, so any feature may be read after seeing the
            data. False covers each feature alone, for one that was chosen in advance.

        Returns
        -------
        low, high : ndarray
            The limits, in the map's shape and the data's units.
        """
        low, high = self._effect.band(level, simultaneous)
        return self._shaped(low), self._shaped(high)

    def equivalent(self, bound: Any, level: float = 0.95, simultaneous: bool = True) -> np.ndarray:
        """Find where an effect as large as the smallest one of interest is ruled out.

        Parameters
        ----------
        bound : float | ndarray
            The smallest effect of interest, of either sign, in the data's units: 1e-6 is 1 µV.
            An array gives each channel or feature its own, and must broadcast to the map.
        level : float
            The confidence level. A pointwise 0.90 is the two one-sided tests at alpha = 0.05.
        simultaneous : bool
            As for :meth:`band`.

        Returns
        -------
        ndarray of bool
            True where the band lies between ``-bound`` and ``bound``.
        """
        try:
            bounds = np.broadcast_to(np.asarray(bound, float), self.space.shape)
        except (TypeError, ValueError):
            bounds = np.zeros(1)
        if not (np.isfinite(bounds) & (bounds > 0)).all():
            raise ValueError(
                "bound must be a positive number in the data's units, such as 1e-6 for 1 µV, or "
                f"an array of them that broadcasts to {self.space.shape}; got {bound!r}."
            )
        low, high = self.band(level, simultaneous)
        reach = np.maximum(-low, high)
        if (reach > 0).any() and (bounds > 1e3 * reach)[reach > 0].all():
            warn(
                "usage",
                f"bound is over 1,000 times the band, which reaches {np.nanmax(reach):.2g}. It is "
                "read in the data's units, so for EEG in volts write 1e-6 for 1 µV.",
            )
        return np.asarray(reach < bounds)

    def standardized(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find Cohen's d over subjects, with its pointwise interval.

        Within subjects it is d_z: the effect over the SD of the subjects' effects. Between
        subjects it is the difference over the SD within groups. It needs a term of one df.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        d, low, high : ndarray
            The standardised effect and its limits, in the map's shape.
        """
        d, low, high = map(self._shaped, self._effect.standardized(level))
        return d, low, high

    def subject_effects(self) -> dict[str, np.ndarray]:
        """Find each subject's own effect, for a term of one df that varies within subjects.

        The effects are not shrunk towards the mean. On balanced data each is the difference of
        the subject's averages. A subject whose trials cannot give the effect, such as one with
        a single condition, has no entry; it still counts in the test and in :meth:`influence`.

        Returns
        -------
        dict
            From each subject's label to a map in the data's units, NaN where it has no data.
        """
        return {label: self._shaped(one) for label, one in self._effect.subject_effects().items()}

    def intervals(
        self,
        regions: Any = None,
        windows: Any = None,
        *,
        fmin: float | None = None,
        fmax: float | None = None,
        mask: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean effect in regions and windows that were chosen in advance.

        Where the data chose the place, as with a cluster, the estimate is too large and the
        interval does not hold. Read :meth:`band` there.

        Parameters
        ----------
        regions : dict | None
            From a name to its channels, as in ``{"left": ["P7", "PO7"]}``; without channels, to
            rows of the map. None takes each channel, or each region of the map, alone.
        windows : dict | None
            From a name to its limits in seconds, as in ``{"N400": (0.3, 0.5)}``. None takes each
            window of the map, or else all its times as one.
        fmin, fmax : float | None
            The frequencies to average over, in Hz. None leaves an end open.
        mask : ndarray of bool | dict | None
            Any set of features, or a dict that names several, in place of the above.
        level : float
            The confidence level.
        simultaneous : bool
            Whether ``ci_low`` and ``ci_high`` hold for all rows at once.

        Returns
        -------
        pandas.DataFrame
            A row for each region and window, with the extent that was averaged; ``estimate``,
            ``se``, ``df``, ``ci_low`` and ``ci_high`` in the data's units; ``stat`` with its
            uncorrected, two-sided ``p_value``; and, where :meth:`standardized` applies, ``d``,
            ``d_low`` and ``d_high``.
        """
        effect = self._effect
        if mask is None:
            labels, sets = size_tables.box_sets(self.space, regions, windows, fmin, fmax)
        else:
            _refuse_beside_mask(regions=regions, windows=windows, fmin=fmin, fmax=fmax)
            labels, sets = size_tables.mask_sets(self.space, mask)
        means = effect.mean(places.averaging(self.space, sets))
        return size_tables.interval_table(means, labels, level, simultaneous)

    def influence(
        self,
        by: str | None = None,
        *,
        picks: Any = None,
        window: Any = None,
        fmin: float | None = None,
        fmax: float | None = None,
        mask: Any = None,
    ) -> pd.DataFrame:
        """Find how the effect and its evidence change without each subject or item, with no refit.

        The effect is the mean over the chosen features. If none are chosen, they are the first
        significant cluster or, failing that, the peak.

        Parameters
        ----------
        by : str | None
            One of ``analysis.units``. None takes the subjects.
        picks : str | list | None
            The channels or regions to average; without channels, rows of the map.
        window : tuple | str | None
            The times to average, as ``(start, stop)`` in seconds, or a window of the map by name.
        fmin, fmax : float | None
            The frequencies to average, in Hz.
        mask : ndarray of bool | None
            Any set of features, in place of the above.

        Returns
        -------
        pandas.DataFrame
            A row for each unit: its label; its ``weight``, the share of the estimate that the
            model gives it; ``own_effect``, if subjects have one; ``estimate_without`` it, and the
            ``change`` from the estimate of all; ``se_without``, ``stat_without`` and
            ``stat_change``; and ``map_change``, the root mean square change over the whole map,
            in standard errors. A unit that the term cannot be estimated without has NaN.
        """
        effect, space = self._effect, self.space
        chosen = {"picks": picks, "window": window, "fmin": fmin, "fmax": fmax}
        if mask is not None:
            _refuse_beside_mask(**chosen)
            features = np.flatnonzero(places.read_mask(space, mask))
        elif any(one is not None for one in chosen.values()):
            rows, bins = places.pick_rows(space, picks), places.bins_of(space, fmin, fmax)
            features = places.box(space, rows, bins, places.samples_of(space, window))
        elif (self.cluster_p_values[:1] <= self.analysis.alpha).any():
            features = np.flatnonzero(self.cluster_labels == 1)
        else:
            features = np.array([self._peak()])
        mean = effect.mean(places.averaging(space, [features]))
        return size_tables.influence_table(effect, mean, by)

    def _peak(self) -> int:
        """Find the largest statistic's flat index: in the first cluster, if significant."""
        tail = self.analysis.tail
        size = tail * self.stat if tail else np.abs(self.stat)
        if (self.cluster_p_values[:1] <= self.analysis.alpha).any():
            size = np.where(self.cluster_labels == 1, size, -np.inf)
        return int(np.argmax(size))

    def _lacks(self) -> str | None:
        """Say why there are no standard errors, if there are none."""
        if self._scores is not None:
            return None
        missing = "standard errors, bands, subjects' effects or influence"
        if self.analysis.method != "score":
            return (
                f"A result of method={self.analysis.method!r} has no {missing}: it shuffles single "
                "trials, and does not measure how the effect varies over subjects and items. Use "
                "the default, method='score'."
            )
        return (
            f"This result has no {missing}: it was saved in file format version 1, which does not "
            "hold the subjects' scores. Its statistic, effect and p-values are whole. Run "
            f"mass_test on the trials again, with rng={self.analysis.seed}, to get the rest."
        )

    @cached_property
    def _effect(self) -> Effect:
        if self._scores is None:
            raise ValueError(self._lacks())
        return Effect(self.term, self._scores)

    def _mean(self, mask: np.ndarray, keep: Sequence[int] = ()) -> Effect:
        """Average over a boolean map: to one value, or to one at each place of some axes."""
        sets = places.masked_sets(np.asarray(mask, bool), keep)
        return self._effect.mean(places.averaging(self.space, sets))

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.space.shape)


def _refuse_beside_mask(**options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"mask chooses the features, so leave out {listing(given)}.")
