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
    "reading the trials": [("chunks", "read_features")],
    "sums over trials": [("moments", "reduce_responses")],
    "the solver": [("optimiser", "fit_responses"), ("pooled", "fit_pooled")],
    "unit scores and random effects": [
        ("solutions", "solve_responses"),
        ("unit_scores", "sum_scores"),
        ("unit_scores", "shared_modes"),
        ("score_test", "_finish_scores"),
    ],
    "null maps": [("flips", "_draw"), ("lmeeeg", "_statistics"), ("lmeeeg", "_shuffle_rows")],
    "TFCE": [("tfce", "peaks")],
}


def profile(job: jobs.Job, formula: str, **options: str) -> pd.Series:
    """Return each stage's share of the time in percent, and the seconds in all."""
    run = partial(mne_lme.mass_test, job.epochs, formula, rng=0, **options)
    run(tmax=0.01, n_permutations=20)
    with cProfile.Profile() as profiler:
        run()
    stats = pstats.Stats(profiler)
    within = {(Path(key[0]).stem, key[2]): value[3] for key, value in stats.stats.items()}
    times = {name: sum(within.get(f, 0) for f in some) for name, some in STAGES.items()}
    if not all(times.values()):
        raise RuntimeError(f"The functions of a stage were never called: {times}")
    total = within["maps", "mass_test"]
    shares = (100 * pd.Series(times | {"the rest": total - sum(times.values())}) / total).round()
    return pd.Series({**shares, "seconds": round(total, 2)})


def main() -> None:
    """Run the profiles."""
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)
    reference, maximal = jobs.REFERENCE.job(), jobs.SLOW["maximal"]
    columns = {
        "reference": profile(reference, jobs.INTERCEPTS),
        "reference, pooled": profile(reference, jobs.INTERCEPTS, variances="pooled"),
        "reference, lmeeeg": profile(reference, jobs.INTERCEPTS, method="lmeeeg"),
        "maximal, pooled": profile(maximal.job(), maximal.formula, variances="pooled"),
        **{name: profile(study.job(), study.formula) for name, study in jobs.OTHERS.items()},
    }
    publish(pd.DataFrame(columns).rename_axis("stage").reset_index(), "stages")


if __name__ == "__main__":
    main()
