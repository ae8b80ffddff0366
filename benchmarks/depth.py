"""How often cluster depth and TFCE mark a sample with no effect, beside a real effect.

    python -m benchmarks.depth [--runs 1000] [--jobs 1]

The maps have 40 samples of smooth noise. The effect is exactly zero outside its channels and times.
"""

import argparse
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import mne_lme
from benchmarks.fields import Fields, crossed, per_trial
from benchmarks.study import publish, repeat

N_TIMES, N_DRAWS, ONSET = 40, 999, 14
BOX = np.r_[np.zeros(ONSET), np.ones(12), np.zeros(14)]
RAMP = np.r_[np.zeros(ONSET), np.hanning(18)[1:-1], np.zeros(10)]
TO_THE_END = np.r_[np.zeros(ONSET), np.linspace(0.2, 1, N_TIMES - ONSET)]


@dataclass(frozen=True)
class Case:
    """16 subjects x 12 trials, with an effect of this time course in half of the channels."""

    course: np.ndarray
    channels: int = 4
    levels: int = 2
    items: bool = False


CASES = {
    "no effect": Case(0 * BOX),
    "one channel, abrupt effect": Case(BOX, channels=1),
    "abrupt effect": Case(BOX),
    "gradual effect": Case(RAMP),
    "effect that lasts to the end": Case(TO_THE_END),
    "three levels (F)": Case(BOX, levels=3),
    "between crossed items": Case(BOX, items=True),
}


def analyse(case: Case, rng: np.random.Generator) -> dict:
    """Make one data set, and score both corrections on it."""
    fields, table = Fields(rng, (case.channels, N_TIMES)), crossed(subject=16, item=12)
    level = table.item % case.levels
    table["x"], size = level.astype(str), level / (case.levels - 1) - 0.5
    data = fields.draw(len(table)) + fields.by(table.subject, 0.5)
    data += fields.by(table.item, 0.2) if case.items else fields.by(table.subject, 0.3, size)
    effect = np.outer(np.arange(case.channels) < case.channels / 2, case.course)
    formula = "~ x + (1|subject)" + " + (1|item)" * case.items
    fit = mne_lme.fit_mass(data + per_trial(size) * effect, formula, metadata=table)
    found = {}
    for name in ("depth", "tfce"):
        mask = fit.test("x", correction=name, n_permutations=N_DRAWS, rng=rng).mask
        times = np.flatnonzero(mask.any(axis=0))
        found[f"{name}_marks_null"] = bool(mask[effect == 0].any())
        found[f"{name}_too_early"] = bool(mask[:, :ONSET].any())
        found[f"{name}_finds_effect"] = bool(mask[effect > 0].any())
        found[f"{name}_lag"] = float(times[0] - ONSET) if times.size and effect.any() else None
    return found


def main() -> None:
    """Run the study, and store the percentages and the median lag in samples."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args, rows = parser.parse_args(), []
    for name, case in CASES.items():
        file = f"depth {name}".replace(" ", "_")
        runs = repeat(partial(analyse, case), name, file, args.runs, args.seed, args.jobs)
        lags = runs.filter(like="_lag").astype(float)
        rates = (100 * runs.drop(columns=lags.columns).mean()).round(1)
        rows.append({"design": name, "runs": len(runs), **rates, **lags.dropna().median()})
    publish(pd.DataFrame(rows), "depth")


if __name__ == "__main__":
    main()
