"""Seeded simulation runs, in tasks whose size does not depend on the number of workers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mne_lme.roi.conditions import check_count
from mne_lme.runtime.parallel import run_tasks, spans

_RUNS_PER_TASK = 25


def child_seeds(rng: Any, n_simulations: int) -> list[np.random.SeedSequence]:
    """Give each run a seed of its own; more runs leave the first ones as they were."""
    check_count("n_simulations", n_simulations, 2)
    entropy = np.random.default_rng(rng).integers(2**63, size=2)
    return np.random.SeedSequence(entropy.tolist()).spawn(n_simulations)


def simulate(
    function: Callable[..., np.ndarray],
    arguments: tuple,
    seeds: list[np.random.SeedSequence],
    *,
    label: str,
    n_jobs: int | None,
) -> np.ndarray:
    """Stack ``function(*arguments, some_seeds)``, whose first axis is the run."""
    tasks = [(*arguments, seeds[start:stop]) for start, stop in spans(len(seeds), _RUNS_PER_TASK)]
    results = run_tasks(function, tasks, total=len(tasks), label=label, n_jobs=n_jobs)
    return np.concatenate(list(results))
