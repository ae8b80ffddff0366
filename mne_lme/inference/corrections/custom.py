"""The corrections, for maps that the user made."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from mne_lme.inference.corrections import p_values
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.corrections.options import Correcting
from mne_lme.inference.corrections.p_values import Batch, Corrected
from mne_lme.inference.corrections.table import CORRECTIONS
from mne_lme.inference.corrections.tfce import finite_map
from mne_lme.runtime.arguments import fill_doc, from_arguments
from mne_lme.runtime.history import report

_BATCH, _BATCHES_A_ROUND = 32, 8


@dataclass(frozen=True)
class _GivenMaps:
    stat: np.ndarray
    null: Iterable

    @property
    def observed(self) -> np.ndarray:
        return self.stat.reshape(1, -1)

    def rounds(self, n_jobs: int | None) -> Iterator[Sequence[Batch]]:
        maps, seen = iter(self.null), 0
        while some := [np.array(one) for one in islice(maps, _BATCH * _BATCHES_A_ROUND)]:
            for number, one in enumerate(some, seen):
                if finite_map(one, f"Null map {number}").shape != self.stat.shape:
                    raise ValueError(
                        f"Null map {number} has shape {one.shape}, but the observed map has "
                        f"{self.stat.shape}. Put the draws on the first axis."
                    )
            seen += len(some)
            stack = np.array(some, float).reshape(1, len(some), -1)
            yield [partial(np.array, stack[:, i : i + _BATCH]) for i in range(0, len(some), _BATCH)]
        if not seen:
            raise ValueError("There are no null maps.")


@fill_doc
def correct(
    observed: Any,
    null: Iterable,
    *,
    correction: str = "tfce",
    adjacency: Any = None,
    tail: int = 0,
    alpha: float = 0.05,
    threshold: float | None = None,
    e_power: float = 2 / 3,
    h_power: float = 2,
    n_jobs: int | None = None,
) -> Corrected:
    """Correct a map of your own for multiple comparisons, given its null maps.

    Parameters
    ----------
    observed : array
        The observed map, of any shape.
    null : array, shape (n_draws, ...) | iterable of array
        The null maps, without the observed one. A generator is read a few maps at a time.
    correction : "tfce" | "cluster" | "depth" | "max" | "fdr" | "none"
        TFCE, cluster mass, cluster depth and the maximum statistic control the family-wise error;
        the last two do so for each sample. Depth is counted along the last axis, and a run that
        touches an end of it is tested from its other end alone. ``"fdr"`` is Benjamini and
        Hochberg's procedure on each feature's own null.
    adjacency : sparse matrix | array | False | None
        Which features touch, over the map flattened in C order. None is a lattice.
    %(tail)s
    %(alpha)s
    threshold : float | None
        The height beyond which features form clusters, for ``"cluster"`` and ``"depth"``;
        positive for any tail. The default suits z-values: 1.96, or 1.64 for one tail.
    e_power, h_power : float
        TFCE's powers of extent and height.
    %(n_jobs)s

    Returns
    -------
    result : Corrected
        The p-values, mask and clusters, in the shape of ``observed``.
    """
    stat = finite_map(observed, "observed")
    graph, given = Graph.of(adjacency, stat.shape), from_arguments(Correcting, locals())
    how = given.make(graph, stat.shape)
    given.check_idle(correction=CORRECTIONS)
    (drawn,) = p_values.tally(_GivenMaps(stat, null), how, n_jobs)
    flat = p_values.correct_tallies({"observed": drawn}, how, alpha)["observed"]
    report(how.problems(drawn, flat.p_values, alpha))
    maps = {name: getattr(flat, name) for name in ("p_values", "mask", "cluster_labels")}
    return replace(flat, **{name: one.reshape(stat.shape) for name, one in maps.items()})
