"""Pooled variances beside each feature's own, where the variances differ tenfold over the map.

    python -m benchmarks.pooled

Both analyse the same data sets, without an effect and with one. For the other designs, see
``python -m benchmarks.calibration --options variances=pooled``.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import mne_lme
from benchmarks.designs import INTERCEPTS, Case
from benchmarks.fields import SMALL, Data, Fields, crossed
from benchmarks.study import publish, repeat


def tenfold(fields: Fields, between: str | None, share: float = 1, item_slope: float = 0) -> Data:
    """Make 14 subjects x 16 items x 2 trials, of which each subject keeps 25% to 100%.

    From one end of the map to the other, the variance of the items rises tenfold and those of the
    subjects fall tenfold. A ``share`` of the variance of x lies ``between`` subjects or items.
    """
    rng, table = fields.rng, crossed(subject=14, item=16, trial=2)
    table["x"] = table.trial - 0.5 if between is None else table[between] % 2 - 0.5
    table["x"] = np.sqrt(share) * table.x + np.sqrt(1 - share) * rng.normal(0, 0.5, len(table))
    table = table[rng.random(len(table)) < rng.uniform(0.25, 1, 14)[table.subject]]
    ramp = 10 ** np.linspace(-0.25, 0.25, fields.shape[1])
    subjects = fields.by(table.subject, 0.5) + fields.by(table.subject, 0.3, table.x)
    items = fields.by(table.item, 0.3) + fields.by(table.item, item_slope, table.x)
    return table.reset_index(drop=True), fields.draw(len(table)) + subjects / ramp + items * ramp


PLAIN, SLOPES = f"~ x + {INTERCEPTS}", "~ x + (x|subject) + (x|item)"
# Each with the peak of an effect that is found in some of its data sets.
DESIGNS = {
    "within": (Case("Within subjects and items", partial(tenfold, between=None), PLAIN), 0.55),
    "slopes": (
        Case(
            "By-item and by-subject slopes", partial(tenfold, between=None, item_slope=0.3), SLOPES
        ),
        0.65,
    ),
    "items": (Case("Between items", partial(tenfold, between="item"), PLAIN), 0.75),
    "slightly": (
        Case("A sixth between items", partial(tenfold, between="item", share=1 / 6), PLAIN),
        0.55,
    ),
    "subjects": (Case("Between subjects", partial(tenfold, between="subject"), PLAIN), 1.1),
}


def analyse(case: Case, effect: float, modes: tuple[str, ...], rng: np.random.Generator) -> dict:
    """Make one data set, and return whether each analysis finds anything."""
    fields = Fields(rng, SMALL)
    table, data = case.make(fields)
    data = data + effect * fields.bump(table.x)
    options = {"metadata": table, "n_permutations": 199, "rng": int(rng.integers(2**31))}
    test = partial(mne_lme.mass_test, data, case.formula, **options)
    return {mode: bool(test(variances=mode)["x"].mask.any()) for mode in modes}


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--null-runs", type=int, default=1000)
    parser.add_argument("--power-runs", type=int, default=300)
    parser.add_argument("--n-jobs", type=int, default=1)
    args, rows = parser.parse_args(), []
    for name, (case, effect) in DESIGNS.items():
        row = {"design": case.title}
        for kind, size, modes, count in (
            ("false_positives", 0, ("pooled",), args.null_runs),
            ("power", effect, ("feature", "pooled"), args.power_runs),
        ):
            key = f"tenfold-{name}-{kind}"
            found = repeat(partial(analyse, case, size, modes), key, key, count, 0, args.n_jobs)
            row |= {f"{kind}_{mode}": round(100 * found[mode].mean(), 1) for mode in modes}
        print(row, flush=True)
        rows.append(row)
    publish(pd.DataFrame(rows), "pooled_tenfold")


if __name__ == "__main__":
    main()
