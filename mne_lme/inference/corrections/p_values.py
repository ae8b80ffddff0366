"""From an observed map and its null maps to p-values, whichever method made them.

The observed map counts among the null: ``p = (1 + exceedances) / (1 + draws)``.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse, special

from mne_lme.inference.corrections import depth
from mne_lme.inference.corrections.clusters import find_clusters
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.corrections.tfce import Enhancer
from mne_lme.runtime.history import Problem
from mne_lme.runtime.lattice import lattice
from mne_lme.runtime.messages import check_option
from mne_lme.runtime.parallel import run_tasks

CORRECTIONS = ("tfce", "cluster", "depth", "max", "fdr", "none")

# A draw that equals the observed map but for rounding must count as an exceedance.
_TIE = 1 - 1e-5

Batch = Callable[[], np.ndarray]


class NullMaps(Protocol):
    """What a method supplies for one or more terms."""

    @property
    def observed(self) -> np.ndarray:
        """The observed maps, ``(n_terms, n_features)``, on the scale of the null maps."""

    def rounds(self, n_jobs: int | None) -> Iterator[Sequence[Batch]]:
        """Yield lists of picklable calls, each giving ``(n_terms, n_draws, n_features)``."""


class Correction:
    """One way to correct a map, with its settings. ``n_times`` is the length of its last axis."""

    def __init__(
        self,
        name: str,
        graph: Graph,
        *,
        tail: int = 0,
        threshold: float | None = None,
        e_power: float = 2 / 3,
        h_power: float = 2.0,
        n_times: int | None = None,
    ) -> None:
        check_option("correction", name, CORRECTIONS)
        check_option("tail", tail, (-1, 0, 1))
        if threshold is not None and name not in ("cluster", "depth"):
            raise ValueError(f"threshold is for correction='cluster' or 'depth', not {name!r}.")
        if name == "depth" and n_times is None:
            raise ValueError("correction='depth' needs the length of the map's last axis.")
        if threshold is None:
            threshold = float(-special.ndtri(0.05 if tail else 0.025))
        if not isinstance(threshold, int | float | np.number) or not 0 <= threshold < np.inf:
            raise ValueError(f"threshold must be a number from 0, for any tail; got {threshold!r}.")
        self.name, self.graph, self.tail, self.threshold = name, graph, int(tail), float(threshold)
        self.enhancer, self.n_times = Enhancer(graph, e_power, h_power), n_times or 1

    @property
    def by_maximum(self) -> bool:
        """Whether a null map counts through its maximum."""
        return self.name in ("tfce", "cluster", "max")

    @property
    def by_feature(self) -> bool:
        """Whether each feature has a null of its own."""
        return self.name in ("fdr", "none")

    def neighbours(self) -> sparse.csr_array | None:
        """Return which features lend each other evidence; None if each stands alone."""
        if self.name == "depth":
            channels = sparse.eye_array(self.graph.size // self.n_times)
            return sparse.csr_array(sparse.kron(channels, lattice((self.n_times,)), "csr"))
        return self.graph.matrix() if self.name in ("tfce", "cluster") else None

    def runs(self, maps: np.ndarray) -> depth.Runs:
        """Find the runs beyond the threshold along the last axis, on the tested side."""
        return depth.Runs.of(maps, self.n_times, self.threshold, self.tail)

    def height(self, maps: np.ndarray) -> np.ndarray:
        """Measure maps in the tested direction."""
        return maps * self.tail if self.tail else np.abs(maps)

    def clusters(self, stat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the clusters beyond the threshold, on the tested side."""
        return find_clusters(np.where(stat * self.tail < 0, 0.0, stat), self.threshold, self.graph)

    def evidence(self, stat: np.ndarray) -> np.ndarray:
        """Return, for each feature of the observed map, what the null has to exceed."""
        if self.name == "tfce":
            return np.abs(self.enhancer.enhance(stat[None], self.tail)[0])
        if self.name == "cluster":
            labels, masses = self.clusters(stat)
            return np.append(0.0, masses)[labels]
        return self.height(stat)

    def summarise(self, maps: np.ndarray, stat: np.ndarray) -> np.ndarray:
        """Reduce null maps to their maxima, overall or by depth, or count each feature's excess."""
        if self.name == "depth":
            return self.runs(maps).largest(len(maps), self.graph.size, self.n_times)
        if self.name == "tfce":
            return self.enhancer.peaks(maps, self.tail)
        if self.name == "cluster":
            return np.array([self.clusters(one)[1].max(initial=0.0) for one in maps])
        if self.name == "max":
            return self.height(maps).max(axis=1).astype(float)
        return (self.height(maps) >= _or_equal(self.height(stat))).sum(axis=0)


@dataclass(frozen=True)
class Tally:
    """One observed map with the summary of its null."""

    observed: np.ndarray
    summary: np.ndarray
    n_draws: int


@dataclass(frozen=True)
class Corrected:
    """The p-values of one map.

    Attributes
    ----------
    p_values : array
        The corrected p-value of each feature.
    mask : array of bool
        Where ``p_values <= alpha``.
    H0 : array, shape (n_draws,)
        The maximum of each null map; empty for ``"depth"``, ``"fdr"`` and ``"none"``.
    cluster_labels : array of int
        Each feature's cluster, counted from 1 by rising p-value; 0 outside all clusters.
    cluster_p_values : array, shape (n_clusters,)
        The smallest p-value in each cluster.
    """

    p_values: np.ndarray
    mask: np.ndarray
    H0: np.ndarray
    cluster_labels: np.ndarray
    cluster_p_values: np.ndarray

    @property
    def clusters(self) -> list[np.ndarray]:
        """One boolean mask for each cluster."""
        return [self.cluster_labels == label + 1 for label in range(self.cluster_p_values.size)]


def _or_equal(values: np.ndarray) -> np.ndarray:
    return values - (1 - _TIE) * np.abs(values)


def _summarise(batch: Batch, correction: Correction, observed: np.ndarray) -> tuple[list, int]:
    maps = batch()
    return [correction.summarise(*pair) for pair in zip(maps, observed, strict=True)], maps.shape[1]


def tally(null: NullMaps, correction: Correction, n_jobs: int | None = None) -> list[Tally]:
    """Draw the null maps, keeping only what the correction needs of them."""
    observed = null.observed
    kept: list[list[np.ndarray]] = [[] for _ in observed]
    n_draws = 0
    for batches in null.rounds(n_jobs):
        tasks = ((batch, correction, observed) for batch in batches)
        results = run_tasks(_summarise, tasks, total=len(batches), label="Null maps", n_jobs=n_jobs)
        for summaries, count in results:
            n_draws += count
            for parts, summary in zip(kept, summaries, strict=True):
                parts[:] = [sum(parts, summary)] if correction.by_feature else [*parts, summary]
    return [Tally(o, np.concatenate(k), n_draws) for o, k in zip(observed, kept, strict=True)]


def correct_tallies(
    named: dict[str, Tally],
    correction: Correction,
    alpha: float,
    *,
    together: bool = False,
    tested: np.ndarray | None = None,
) -> dict[str, Corrected]:
    """Turn tallies into p-values, each map on its own or ``together`` as one family.

    Features outside ``tested`` get p = 1, and do not count towards the false discovery rate.
    """
    if not together and len(named) > 1:
        alone = partial(correct_tallies, correction=correction, alpha=alpha, tested=tested)
        return {name: alone({name: one})[name] for name, one in named.items()}
    tallies = list(named.values())
    tested = np.ones(correction.graph.size, bool) if tested is None else tested
    if correction.by_maximum:
        p_values = _family_wise(tallies, correction)
    elif correction.name == "depth":
        runs = [correction.runs(one.observed) for one in tallies]
        p_values = np.array(depth.p_values(runs, [one.summary for one in tallies], tested.size))
    else:
        p_values = np.array([(1 + one.summary) / (1 + one.n_draws) for one in tallies])
    p_values[:, ~tested] = 1.0
    if correction.name == "fdr":
        p_values[:, tested] = _benjamini_hochberg(p_values[:, tested])
    return {k: _describe(named[k], p_values[i], correction, alpha) for i, k in enumerate(named)}


def cautions(one: Tally, found: Corrected, correction: Correction) -> list[Problem]:
    """Say if cluster depth, which ranks the draws at every depth, had too few to decide."""
    if correction.name != "depth" or found.mask.any():
        return []
    above = depth.above_all_draws(correction.runs(one.observed), one.summary)
    if not above.size:
        return []
    message = (
        f"Some samples exceed all {one.n_draws} null maps at their cluster depth, and yet p is "
        f"{found.p_values[above].min():.2g} or more, as that is too few maps for so many depths. "
        "Use thousands. If there are too few subjects for that, use correction='max' or 'tfce'."
    )
    return [Problem("power", None, message)]


def _count_at_least(null: np.ndarray, values: np.ndarray) -> np.ndarray:
    return null.size - np.searchsorted(np.sort(null), values)


def _family_wise(tallies: Sequence[Tally], correction: Correction) -> np.ndarray:
    """Compare with the null maxima; across terms, by minimum p (Westfall and Young, 1993)."""
    evidence = [correction.evidence(one.observed) for one in tallies]
    maxima = [np.append(one.summary, e.max()) for one, e in zip(tallies, evidence, strict=True)]
    ranks = np.array(
        [_count_at_least(null, _or_equal(e)) for null, e in zip(maxima, evidence, strict=True)]
    )
    if len(tallies) > 1:
        best = np.min([_count_at_least(null, _or_equal(null)) for null in maxima], axis=0)
        ranks = _count_at_least(-best, -ranks)
    return ranks / maxima[0].size


def _benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values, axis=None)[::-1]
    scaled = p_values.ravel()[order] * order.size / np.arange(order.size, 0, -1)
    adjusted = np.empty(order.size)
    adjusted[order] = np.minimum.accumulate(scaled)
    return adjusted.reshape(p_values.shape)


def _describe(one: Tally, p_values: np.ndarray, correction: Correction, alpha: float) -> Corrected:
    """Find the clusters, and number them by p-value and then by mass."""
    mask = p_values <= alpha
    if correction.name == "cluster":
        labels, masses = correction.clusters(one.observed)
    else:
        labels, masses = find_clusters(one.observed * mask, 0.0, correction.graph)
    smallest = np.ones(masses.size + 1)
    np.minimum.at(smallest, labels, p_values)
    order = np.lexsort((-masses, smallest[1:]))
    renumbered = np.append(0, np.argsort(order) + 1)[labels]
    h0 = one.summary if correction.by_maximum else np.empty(0)
    return Corrected(p_values, mask, h0, renumbered, smallest[1:][order])


def check_alpha(alpha: float) -> None:
    """Refuse a level that is not a probability."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1; got {alpha!r}.")
