"""Where the time of a whole job goes, on one thread.

python -m benchmarks.stages
"""

import cProfile
import pstats
import warnings
from functools import partial
from pathlib import Path

import mne
import pandas as pd

import mne_lme
from benchmarks import jobs
from benchmarks.study import publish

# Each stage is the time within some functions, as (module, name). No stage holds another.
STAGES = {
    "reading the trials": [("batch", "read_features")],
    "sums over trials": [("moments", "reduce_responses")],
    "the solver": [("optimiser", "fit_responses")],
    "unit scores and random effects": [
        ("optimiser", "solve_responses"),
        ("unit_scores", "sum_scores"),
        ("score_test", "_finish_scores"),
    ],
    "null maps": [("flips", "_draw"), ("lmeeeg", "_statistics"), ("lmeeeg", "_shuffle_rows")],
    "TFCE": [("tfce", "peaks")],
}


def profile(job: jobs.Job, formula: str, method: str, runs: int) -> pd.Series:
    """Return the seconds in each stage, for the fastest of some runs."""
    run, found = partial(mne_lme.mass_test, job.epochs, formula, method=method, rng=0), []
    for _ in range(runs):
        with cProfile.Profile() as profiler:
            run()
        stats = pstats.Stats(profiler)
        within = {(Path(key[0]).stem, key[2]): value[3] for key, value in stats.stats.items()}
        times = {name: sum(within.get(f, 0) for f in some) for name, some in STAGES.items()}
        if not all(times.values()):
            raise RuntimeError(f"The functions of a stage were never called: {times}")
        total = within["maps", "mass_test"]
        found.append(times | {"the rest": total - sum(times.values()), "all": total})
    return pd.Series(min(found, key=lambda times: times["all"])).round(2)


def main() -> None:
    """Run the profiles."""
    mne.set_log_level("error")
    warnings.filterwarnings("ignore", "method='lmeeeg' is not valid")
    columns = {
        "reference": profile(jobs.REFERENCE.job(), jobs.INTERCEPTS, "score", 9),
        "reference, lmeeeg": profile(jobs.REFERENCE.job(), jobs.INTERCEPTS, "lmeeeg", 5),
        "infant": profile(jobs.OTHERS["infants"].job(), jobs.OTHERS["infants"].formula, "score", 3),
        "many_items": profile(jobs.OTHERS["1,500 words"].job(), jobs.INTERCEPTS, "score", 3),
    }
    publish(pd.DataFrame(columns).rename_axis("stage").reset_index(), "stages")


if __name__ == "__main__":
    main()
