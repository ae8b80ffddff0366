"""Time mne-lme beside lme4, lme-python, MNE and the tfce package, one thread each.

    python -m benchmarks.speed

It needs Linux, R with lme4, the ``benchmarks`` extra, 4 GB of memory and an idle machine.
"""

import argparse
import multiprocessing
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import mne
import numpy as np
import pandas as pd

import mne_lme
from benchmarks import jobs, peers
from benchmarks.jobs import Job
from benchmarks.study import publish
from benchmarks.timing import best_in_turns, timer
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.corrections.tfce import Enhancer
from mne_lme.runtime.parallel import one_blas_thread

N_DRAWS = 2000


def _row(work: str, ours: float, peer: str = "", theirs: float = np.nan, note: str = "") -> dict:
    ratio = float(f"{theirs / ours:.3g}")
    found = {"work": work, "ours_s": f"{ours:.3g}", "peer": peer, "peer_s": f"{theirs:.3g}"}
    print(*found.values(), ratio, note, sep=" | ", flush=True)
    return found | {"ratio": ratio, "note": note}


def peak_share(work: Callable[[], object], job: Job) -> str:
    """Return the peak of allocated memory, beside the input."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"peak {peak / 1e6:.0f} MB, {peak / job.data.nbytes:.1%} of the input"


def fit_rows(name: str, job: Job, formula: str, n_sample: int, rust: bool) -> Iterator[dict]:
    """Time the fit of the whole map with its degrees of freedom, for one feature."""
    epochs, (features, y) = job.epochs, peers.sample(job, n_sample)
    fit, (refit, criteria) = mne_lme.fit_mass(epochs, formula), peers.lme4(job, formula, y)
    timers = [timer(lambda: mne_lme.fit_mass(epochs, formula).df, job.n_features), refit]
    if rust:
        timers.append(peers.lme_python(job, formula, y))
    ours, *theirs = best_in_turns(timers, 3)
    in_microvolts = 2 * (len(y) - len(fit.coef_names)) * np.log(1e6)
    worse = (fit.deviance.ravel()[features] + in_microvolts - criteria).max()
    note = (
        f"{fit.singular.mean():.0%} singular, {(~fit.converged).sum()} unconverged; "
        f"criterion at most {worse:.0e} above lme4's"
    )
    yield _row(f"{name}: one fit", ours, "lme4 refit", theirs[0], note)
    if rust:
        yield _row(f"{name}: one fit", ours, "lme-python", theirs[1])


def tfce_row(job: Job) -> dict:
    """Time the TFCE of smooth null maps, with all their values."""
    maps, neighbours = job.data[:300].reshape(300, -1) * 1e5, peers.adjacency(job)
    enhancer = Enhancer(Graph.of(neighbours, job.data.shape[1:]))
    peer, expected = peers.tfce_package(maps, neighbours)
    error = np.abs(enhancer.enhance(maps) - expected).max() / np.abs(expected).max()
    ours, theirs = best_in_turns([timer(lambda: enhancer.enhance(maps), len(maps)), peer], 25)
    return _row("TFCE of one map", ours, "tfce", theirs, f"relative difference {error:.0e}")


def _twice_at_once(work: Callable[[], object]) -> None:
    """Run two copies in processes that share nothing but the machine."""
    copies = [multiprocessing.get_context("fork").Process(target=work) for _ in range(2)]
    for copy in copies:
        copy.start()
    for copy in copies:
        copy.join()
        if copy.exitcode:
            raise RuntimeError("A copy of the job failed.")


def test_rows(name: str, job: Job, formula: str, method: str, threads: bool) -> Iterator[dict]:
    """Time a whole analysis from Epochs to p-values."""
    options = {"method": method, "n_permutations": N_DRAWS, "rng": 0}
    one = partial(mne_lme.mass_test, job.epochs, formula, **options)
    two = partial(one, n_jobs=2)
    one(tmax=0.01, n_permutations=20)
    timers = [peers.mne_tfce(job, N_DRAWS), timer(one)]
    if threads:
        timers += [timer(two), timer(partial(_twice_at_once, one), 2)]
    theirs, ours, *parallel = best_in_turns(timers, 9 if threads else 3)
    yield _row(f"{name}: whole job, {method}", ours, "MNE TFCE", theirs, peak_share(one, job))
    if threads:
        note = f"{peak_share(two, job)}; two separate processes gain {ours / parallel[1]:.2f} x"
        yield _row(f"{name}: {method} on two threads", parallel[0], "one thread", ours, note)


def rows(names: list[str]) -> Iterator[dict]:
    """Run the chosen jobs."""
    if "reference" in names:
        job = jobs.reference()
        yield from fit_rows("crossed intercepts", job, jobs.INTERCEPTS, 40, rust=True)
        yield from fit_rows("by-subject slope", job, jobs.SLOPE, 15, rust=True)
        yield tfce_row(job)
        for method in ("score", "lmeeeg"):
            yield from test_rows("reference", job, jobs.INTERCEPTS, method, threads=True)
    for name, make, formula in (
        ("infant", jobs.infant, jobs.INFANT),
        ("many_items", jobs.many_items, jobs.INTERCEPTS),
    ):
        if name in names:
            job = make()
            yield from fit_rows(name, job, formula, 12, rust=False)
            yield from test_rows(name, job, formula, "score", threads=False)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["reference", "infant", "many_items"]
    parser.add_argument("--jobs", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().jobs
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "method='lmeeeg' is not valid")
    with one_blas_thread():
        table = pd.DataFrame(rows(chosen))
    if chosen == names:
        publish(table, "speed")


if __name__ == "__main__":
    main()
