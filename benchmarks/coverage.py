"""How often bands and intervals cover the true effect, and how well influence() matches refits.

    python -m benchmarks.coverage            # everything; resumes where it stopped
    python -m benchmarks.coverage --tables coverage --only infant --runs 200

The real-noise rows need MNE_LME_TEST_DATA.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import mne_lme
from benchmarks.designs import CASES
from benchmarks.fields import SMALL, Fields
from benchmarks.study import publish, repeat

MAIN = ("slopes", "subjects", "items_slopes", "infant", "uci")
FURTHER = ("eight", "items_alike", "item_slopes", "unequal", "tiny_group", "four_levels")
NOISE = ("equal", "subject", "trial")
# The bands do not depend on the test's draws, so those are cut to the least.
QUICK = {"n_permutations": 1, "correction": "none", "adjacency": False}


def simulate(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return trials and their true effect: a bump for a numeric ``x``, and otherwise none."""
    case, fields = CASES[name], Fields(rng, SMALL)
    table, data = case.make(fields)
    if case.term != "x" or not pd.api.types.is_numeric_dtype(table.x):
        return table, data, np.zeros(data.shape[1:])
    peak = 5.0 if name == "uci" else 1.0
    truth = peak * case.effect(fields, np.ones(1))[0]
    return table, data + peak * case.effect(fields, table.x), truth


def _test(name: str, table: pd.DataFrame, data: np.ndarray, **options: Any) -> mne_lme.StatMap:
    case = CASES[name]
    options |= {"metadata": table, "terms": case.term, **QUICK}
    return mne_lme.mass_test(data, case.formula, **options)[case.term]


def cover(name: str, noise: str, rng: np.random.Generator) -> dict:
    """Make one data set, and see what its bands cover."""
    table, data, truth = simulate(name, rng)
    result = _test(name, table, data, noise=noise, rng=rng)
    (low, high), (each_low, each_high) = result.band(), result.band(simultaneous=False)
    found = {
        "simultaneous": ((low <= truth) & (truth <= high)).all(),
        "pointwise": ((each_low <= truth) & (truth <= each_high)).mean(),
        "width": np.mean(high - low),
    }
    if noise == "equal":
        window = np.zeros(truth.shape, bool)
        window[tuple(slice(size // 4, size - size // 4) for size in truth.shape)] = True
        mean = result.intervals(mask=window).iloc[0]
        found["window"] = mean.ci_low <= truth[window].mean() <= mean.ci_high
    if noise == "equal" and name in MAIN:
        rival_low, rival_high = _on_averages(table, data, CASES[name].paired)
        found["averages"] = ((rival_low <= truth) & (truth <= rival_high)).all()
        found["averages_width"] = np.mean(rival_high - rival_low)
    return {key: float(value) for key, value in found.items()}


def _on_averages(table: pd.DataFrame, data: np.ndarray, paired: bool) -> tuple:
    """Return Bonferroni's t band on the subjects' averages."""
    means = pd.DataFrame(data.reshape(len(data), -1)).groupby([table.x > 0, table.subject]).mean()
    first, second = means.loc[False], means.loc[True]
    test = stats.ttest_1samp((second - first).dropna(), 0) if paired else None
    limits = (test or stats.ttest_ind(second, first)).confidence_interval(1 - 0.05 / data[0].size)
    return tuple(np.reshape(one, data.shape[1:]) for one in limits)


def refit(name: str, rng: np.random.Generator) -> dict:
    """Correlate influence() with refits; then plant an outlier, and see whether it stands out."""
    table, data, truth = simulate(name, rng)
    peak = np.arange(truth.size).reshape(truth.shape) == truth.argmax()
    found = _test(name, table, data, rng=0).influence(mask=peak)
    keeps = [(table.subject != int(label)).to_numpy() for label in found.subject]
    refits = [_test(name, table[keep], data[keep], rng=0) for keep in keeps]
    agreement = {
        kind: np.corrcoef(found[column], [getattr(one, kind)[peak][0] for one in refits])[0, 1]
        for kind, column in (("effect", "estimate_without"), ("stat", "stat_without"))
    }
    # One subject's effect is reversed and is four times the true one. Its place is drawn among
    # those with at least the median number of trials, as one with few cannot move a mixed model.
    counts = table.subject.value_counts().sort_index()
    chosen = rng.choice(counts.index[counts >= counts.median()])
    x = table.x if CASES[name].paired else 1.0
    data = data - 5 * truth * np.reshape(np.asarray((table.subject == chosen) * x), (-1, 1, 1))
    found = _test(name, table, data, rng=0).influence(mask=truth > truth.max() / 2)
    return agreement | {"found": bool(found.subject[found.change.abs().idxmax()] == str(chosen))}


def _coverage_row(name: str, noise: str, runs: int, args: argparse.Namespace) -> dict:
    """Return percentages. The width is that of the band on averages of the same data, as 100."""

    def means(noise: str) -> pd.Series:
        run, key = partial(cover, name, noise), f"coverage-{name}"
        return repeat(run, key, f"{key}-{noise}", count, args.seed, args.n_jobs).mean()

    count = args.runs or runs
    found = means(noise)
    found["width"] /= means("equal").get("averages_width", np.nan)
    rates = (100 * found.drop("averages_width", errors="ignore").dropna()).round(1).to_dict()
    print(name, noise, rates, flush=True)
    return {"design": CASES[name].title, "noise": noise, "data_sets": count, **rates}


def _influence_row(name: str, args: argparse.Namespace) -> dict:
    key = f"influence-{name}"
    table = repeat(partial(refit, name), key, key, args.runs or 10, args.seed, args.n_jobs)
    row = {"design": CASES[name].title, "data_sets": len(table)}
    for kind in ("effect", "stat"):
        row[f"{kind}_median_r"] = round(table[kind].median(), 3)
        row[f"{kind}_least_r"] = round(table[kind].min(), 3)
    print(row, table.found.mean(), flush=True)
    return row | {"outlier_found": round(100 * table.found.mean())}


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    titles = ["coverage", "coverage_further", "influence"]
    parser.add_argument("--tables", nargs="+", choices=titles, default=titles)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--noise", nargs="+", choices=NOISE, default=list(NOISE))
    parser.add_argument("--runs", type=int, help="data sets a row, in place of the study's own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=1)
    args = parser.parse_args()
    whole = all(
        getattr(args, o) == parser.get_default(o) for o in ("only", "noise", "runs", "seed")
    )
    for title in args.tables:
        names = [n for n in (FURTHER if title == "coverage_further" else MAIN) if n in args.only]
        if title == "coverage":
            rows = [_coverage_row(n, noise, 1000, args) for n in names for noise in args.noise]
        elif title == "coverage_further":
            rows = [_coverage_row(name, "equal", 300, args) for name in names]
        else:
            rows = [_influence_row(name, args) for name in names]
        if whole:
            publish(pd.DataFrame(rows), title)


if __name__ == "__main__":
    main()
