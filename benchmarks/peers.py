"""Set up the other tools, on one thread. Each gives a timer for one unit of its work."""

import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np

from benchmarks.averages import subject_effects
from benchmarks.jobs import Job
from benchmarks.timing import Timer, seconds, timer

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "RAYON")}


def sample(job: Job, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some random features and their data in microvolts."""
    features = np.random.default_rng(0).choice(job.n_features, count, replace=False)
    return features, job.data.reshape(len(job.data), -1)[:, features] * 1e6


def lme4(job: Job, formula: str, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the seconds of ``refit`` for one feature, without df, and each one's criterion."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        job.table.assign(**{f"y{i}": column for i, column in enumerate(y.T)}).to_csv(path)
        command = ["Rscript", str(Path(__file__).with_name("refit.R")), str(path), formula]
        printed = subprocess.check_output(command, env=os.environ | ONE_THREAD, text=True)
    time, *criteria = map(float, printed.split())
    return time, np.array(criteria)


def lme_python(job: Job, formula: str, y: np.ndarray) -> Timer:
    """Time a prepared lme-python fit for one feature, without degrees of freedom."""
    os.environ.update(ONE_THREAD)
    import lme_python
    import polars

    columns = {name: job.table[name].astype(str).tolist() for name in ("subject", "item")}
    frame = polars.DataFrame(columns | {"x": job.table.x.to_numpy(), "y": y[:, 0]})
    prepared = lme_python.prepare_lmer(f"y {formula}", frame)
    responses = y.T.tolist()
    return timer(lambda: [prepared.fit(y=one) for one in responses], len(responses))


def adjacency(job: Job) -> object:
    """Return the adjacency of the whole map."""
    channels = mne.channels.find_ch_adjacency(job.info, "eeg")[0]
    return mne.stats.combine_adjacency(channels, job.data.shape[2])


def mne_tfce(job: Job, n_draws: int, x: str = "x", timed_draws: int = 100) -> Timer:
    """Time MNE's TFCE test on subjects' differences in ``x``, scaled up from fewer draws."""
    differences = subject_effects(job.table.assign(x=job.table.eval(x)), job.data)
    options = {"threshold": {"start": 0, "step": 0.2}, "adjacency": adjacency(job), "n_jobs": 1}

    def run(count: int) -> None:
        mne.stats.permutation_cluster_1samp_test(differences, n_permutations=count, **options)

    def scaled() -> float:
        start_up = seconds(lambda: run(2))
        return start_up + (seconds(lambda: run(timed_draws + 2)) - start_up) * n_draws / timed_draws

    run(3)
    return scaled


def tfce_package(neighbours: object) -> Callable[[np.ndarray], np.ndarray]:
    """Return the tfce package's function of a flat map, or of maps in columns."""
    import tfce
    from scipy import sparse

    return partial(tfce.tfce, adjacency=sparse.csr_matrix(neighbours), E=2 / 3, H=2.0)
