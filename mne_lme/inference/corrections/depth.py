"""The cluster-depth test (Frossard and Renaud, 2022), along the last axis of a map.

A *run* is a stretch of one channel's samples beyond the threshold, all of one sign. A sample's
*depth* is its place in its run, counted from the run's head or from its tail. Each sample is
compared with the largest statistics that the null maps have at its depth, in any channel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mne_lme.inference.corrections.correction import AT_EACH_POINT, Correction, Tally
from mne_lme.runtime.history import Problem
from mne_lme.runtime.lattice import lattice
from mne_lme.runtime.works import Work

_FROSSARD = Work(
    "Frossard & Renaud, 2022",
    "Frossard, J., & Renaud, O. (2022). The cluster depth tests: Toward point-wise strong control "
    "of the family-wise error rate in massively univariate tests with application to M/EEG. "
    "NeuroImage, 247, 118824.",
    "10.1016/j.neuroimage.2021.118824",
)
# The rows of a map's summary: depths from the head, from the tail, and in runs that have neither.
_HEAD, _TAIL, _UNBOUNDED = range(3)
# The null of a run that touches an edge takes the place of the last.
_EDGE = _UNBOUNDED


@dataclass(frozen=True)
class Runs:
    """The runs of some maps."""

    places: np.ndarray  # of their samples in the flattened maps, rising
    heights: np.ndarray  # of those samples
    starts: np.ndarray  # each run's first entry in ``places``
    lengths: np.ndarray
    has_head: np.ndarray  # False for a run that touches the first sample
    has_tail: np.ndarray  # False for a run that touches the last

    @classmethod
    def of(cls, maps: np.ndarray, n_times: int, threshold: float, tail: int) -> "Runs":
        """Find the runs on the tested side of maps whose last axis has ``n_times`` samples."""
        flat = maps.reshape(-1)
        places = np.flatnonzero((flat * tail if tail else np.abs(flat)) > threshold)
        values, times = flat[places].astype(float), places % n_times
        begins = times == 0
        begins[:1] = True
        begins[1:] |= (np.diff(places) > 1) | ((values[1:] > 0) != (values[:-1] > 0))
        starts = np.flatnonzero(begins)
        lengths = np.diff(starts, append=places.size)
        first = times[starts]
        return cls(places, np.abs(values), starts, lengths, first > 0, first + lengths < n_times)

    def at_edge(self) -> np.ndarray:
        """Return the places of the samples whose run touches the first or last sample."""
        return self.places[np.repeat(~(self.has_head & self.has_tail), self.lengths)]

    def largest(self, n_maps: int, size: int, n_times: int) -> np.ndarray:
        """Return each map's largest height at each depth, or 0: ``(n_maps, 3, n_times)``."""
        run = np.repeat(np.arange(self.starts.size), self.lengths)
        from_head = np.arange(run.size) - self.starts[run]
        from_tail = self.lengths[run] - 1 - from_head
        unbounded = ~(self.has_head | self.has_tail)[run]
        found, first = np.zeros(n_maps * 3 * n_times), self.places // size * 3
        for depth, side, bounded in (
            (from_head, _HEAD, self.has_head[run]),
            (from_tail, _TAIL, self.has_tail[run]),
        ):
            cells = (first + np.where(bounded, side, _UNBOUNDED)) * n_times + depth
            counted = bounded | unbounded
            np.maximum.at(found, cells[counted], self.heights[counted])
        return found.reshape(n_maps, 3, n_times)

    def tests(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each test that a run must pass: its null, and the run's entries by rising depth."""
        for start, length, head, tail in zip(
            self.starts, self.lengths, self.has_head, self.has_tail, strict=True
        ):
            entries, inside = np.arange(start, start + length), head and tail
            if head or not tail:
                yield _HEAD if inside else _EDGE, entries
            if tail or not head:
                yield _TAIL if inside else _EDGE, entries[::-1]


def _nulls(summary: np.ndarray) -> list[np.ndarray]:
    """Return the three nulls as ``(n_depths, n_maps)``, up to the deepest run of each.

    A run at an edge passes one test in place of two. Were it to meet one side's null alone, the
    two edges would each spend alpha, so its null is the largest of all.
    """
    sides = summary[:, _HEAD], summary[:, _TAIL], summary.max(axis=1)
    return [np.ascontiguousarray(side.T[side.any(axis=0)]) for side in sides]


class _StepDown:
    """Troendle's (1995) step-down test of any run against one null.

    The run, padded with zeros, joins the null as one more row. The ranks in the padded columns are
    the same for every run, so they are found once.
    """

    def __init__(self, null: np.ndarray) -> None:
        self._null = null
        # Twice the average descending rank, which is a whole number.
        self._doubled = np.empty(null.shape, np.int32)
        for column, ranks in zip(null, self._doubled, strict=True):
            rising = np.sort(column)
            below = np.searchsorted(rising, column) + np.searchsorted(rising, column, "right")
            ranks[:] = 2 * column.size + 1 - below
        last = np.full((1, null.shape[1] + 1), null.shape[1] + 2)
        padded = np.vstack([self._ranks(np.zeros(len(null))), last])
        # Row d has each map's best rank over the depths from d on.
        self.best_from = np.minimum.accumulate(padded[::-1])[::-1]

    def _ranks(self, heights: np.ndarray) -> np.ndarray:
        """Rank the run, first, and the null maps at the run's depths; halves are rounded up."""
        null, own = self._null[: heights.size], heights[:, None]
        passed = (own > null).astype(np.int32) + (own >= null)
        first = 2 * null.shape[1] + 2 - passed.sum(axis=1, keepdims=True)
        return (np.hstack([first, self._doubled[: heights.size] + passed]) + 1) // 2

    def p_values(self, heights: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Test a run. ``others`` has each map's best rank in the family's other terms."""
        ranks, rest = self._ranks(heights), np.minimum(self.best_from[heights.size], others)
        order = np.argsort(ranks[:, 0], kind="stable")
        own = ranks[order, 0]
        best = np.minimum(np.minimum.accumulate(ranks[order[::-1]])[::-1], rest)
        shares = (best <= own[:, None]).mean(axis=1)
        # A padded column has p = 1, which passes to all that rank no better.
        shares[own >= rest[0]] = 1.0
        found = np.empty(heights.size)
        found[order] = np.maximum.accumulate(shares)
        return found


def _family_p_values(
    observed: Sequence[Runs], summaries: Sequence[np.ndarray], size: int
) -> list[np.ndarray]:
    """Test a family of maps. Each has the summaries of its null maps, from `Runs.largest`."""
    steps = []
    for runs, summary in zip(observed, summaries, strict=True):
        own = runs.largest(1, size, summary.shape[2])
        rows = np.concatenate([own, summary])
        # A draw that equals the observed map but for rounding must tie with it.
        rows[(np.abs(rows - own) <= 1e-5 * own).all(axis=(1, 2))] = own
        steps.append([_StepDown(null) for null in _nulls(rows)])
    found = []
    for runs, own_steps in zip(observed, steps, strict=True):
        others = [step.best_from[-1] for step in own_steps]
        for other in (one for one in steps if one is not own_steps):
            others = [np.minimum(a, b.best_from[0]) for a, b in zip(others, other, strict=True)]
        larger = np.zeros(runs.places.size)
        for side, entries in runs.tests():
            p = own_steps[side].p_values(runs.heights[entries], others[side])
            larger[entries] = np.maximum(larger[entries], p)
        found.append(np.ones(size))
        found[-1][runs.places] = larger
    return found


def _above_all_draws(runs: Runs, summary: np.ndarray) -> np.ndarray:
    """Return the places of the samples that no null map reaches at their depths."""
    tops = summary.max(axis=0)
    tops[_EDGE] = tops.max(axis=0)
    above = np.ones(runs.places.size, bool)
    for side, entries in runs.tests():
        above[entries] &= runs.heights[entries] > tops[side, : entries.size]
    return runs.places[above]


class ClusterDepth(Correction):
    """The test as a correction."""

    label, claim, reads = "cluster-depth-corrected", AT_EACH_POINT, ("threshold",)
    phrase = f"corrected by cluster depth (threshold {{threshold}}; {_FROSSARD})"
    works, along_time = (_FROSSARD,), True

    def _runs(self, maps: np.ndarray) -> Runs:
        return Runs.of(maps, self.n_times, self.threshold or 0.0, self.tail)

    def summarise(self, maps: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Keep each map's largest height at each depth."""
        return self._runs(maps).largest(len(maps), self.graph.size, self.n_times)

    def p_values(self, tallies: Sequence[Tally], tested: np.ndarray) -> np.ndarray:
        """Test each run from both of its ends."""
        runs = [self._runs(one.observed) for one in tallies]
        return np.array(_family_p_values(runs, [one.summary for one in tallies], tested.size))

    def neighbours(self) -> sparse.csr_array:
        """Join each channel's successive samples."""
        channels = sparse.eye_array(self.graph.size // self.n_times)
        return sparse.csr_array(sparse.kron(channels, lattice((self.n_times,)), "csr"))

    def problems(self, tally: Tally, p_values: np.ndarray, alpha: float) -> list[Problem]:
        """Say if the draws, which are ranked at every depth, were too few to decide."""
        above = _above_all_draws(self._runs(tally.observed), tally.summary)
        if not above.size or p_values.min() <= alpha:
            return []
        message = (
            f"Some samples exceed all {tally.n_draws} null maps at their cluster depth, and yet p "
            f"is {p_values[above].min():.2g} or more, as that is too few maps for so many depths. "
            "Use thousands. If there are too few subjects for that, use correction='max' or 'tfce'."
        )
        return [Problem("power", None, message)]
