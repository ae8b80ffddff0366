"""False positives and power of each method, over simulated and real data.

    python -m benchmarks.calibration            # everything; resumes where it stopped
    python -m benchmarks.calibration --only infant items --methods score --runs 200
    python -m benchmarks.calibration --options noise=trial --corrections tfce --draws 199

``--options`` are further arguments of mass_test, for the score test. Each set of them has its own
result files. The real-noise rows need MNE_LME_TEST_DATA.
"""

import argparse
import ast
import re
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd

import mne_lme
from benchmarks import averages
from benchmarks.designs import CASES, REAL_EFFECT
from benchmarks.fields import LARGE, SMALL, Fields
from benchmarks.study import publish, repeat

ALPHA = 0.05
DESIGNS = CASES | REAL_EFFECT
LARGE_CASES = ("slopes", "items_slopes", "subjects", "infant", "items_alike", "real_swapped")
SHUFFLE_CASES = tuple(CASES)[:14]
MELD_CASES = ("within", "slopes", "items", "infant")
# The peak of the true effect, chosen to put the t-test's power well inside 0 to 100%.
POWER_CASES = {"within": 0.35, "slopes": 0.5, "infant": 0.6, "items_alike": 0.4}
POWER_CASES |= {"uci": 3.5, "uci_swapped": 3.5, "muse": 1.7, "uci_match": 0.0}
RUNS = {"score": 1000, "lmeeeg": 1000, "averages": 1000, "meld": 300}
# Words by which to count some warnings on their own.
WARNINGS = {"skew": "is skewed", "within": "between(", "weights": "noise weights differ"}


@dataclass(frozen=True)
class Variant:
    """How the tests are run."""

    options: dict[str, Any] = field(default_factory=dict)
    corrections: tuple[str, ...] = ("tfce", "max")
    draws: int = 499

    @property
    def label(self) -> str:
        """The options, as the end of a file's name."""
        text = "".join(f"_{name}_{value}" for name, value in sorted(self.options.items()))
        return re.sub(r"[^\w.-]+", "", text)


PLAIN = Variant()


def analyse(
    name: str,
    method: str,
    shape: tuple[int, int],
    effect: float,
    rng: np.random.Generator,
    variant: Variant = PLAIN,
) -> dict:
    """Make one data set, and return each correction's smallest p and the warnings."""
    case, fields = DESIGNS[name], Fields(rng, shape)
    table, data = case.make(fields)
    if effect:
        data = data + effect * case.effect(fields, table.x)
    channels = case.channels(shape)
    if method == "averages":
        rules = (1, 10) if name == "infant" else (1,)
        return _on_averages(table, data, channels, rng, rules, variant.draws)

    options: dict[str, Any] = {"method": method, "n_permutations": variant.draws, "rng": rng}
    options |= {"adjacency": channels, "metadata": table, "terms": case.term}
    options |= variant.options if method == "score" else case.shuffle
    formula, found = options.pop("formula", case.formula), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for correction in variant.corrections if method == "score" else ("tfce",):
            (result,) = mne_lme.mass_test(data, formula, correction=correction, **options).values()
            found[correction] = float(result.p_values.min())
    found["warned"], said = bool(caught), " ".join(str(one.message) for one in caught)
    if method == "score":
        found |= {f"warned_{kind}": words in said for kind, words in WARNINGS.items()}
        found["advised"] = any("could be worth" in note for note in result.analysis.notes)
    return found


def _on_averages(
    table: pd.DataFrame,
    data: np.ndarray,
    channels: Any,
    rng: np.random.Generator,
    rules: tuple,
    draws: int,
) -> dict:
    adjacency = None if channels is None else mne.stats.combine_adjacency(channels, data.shape[2])
    found = {}
    for least in rules:
        t = averages.flipped_t(averages.subject_effects(table, data, least), draws, rng)
        result = mne_lme.correct(t[0], t[1:], adjacency=adjacency)
        found["tfce" if least == 1 else f"tfce_{least}"] = float(result.p_values.min())
    return found


def row(name: str, kind: str, variant: Variant, args: argparse.Namespace) -> dict:
    """Run one row of a table, and return its percentages."""
    case, shape = DESIGNS[name], LARGE if kind == "large" else SMALL
    effect = POWER_CASES[name] if kind == "power" else 0.0
    runs = {"large": {"score": 400}, "power": {"score": 1000, "averages": 1000}}.get(kind, RUNS)
    applies = {
        "lmeeeg": name in SHUFFLE_CASES,
        "averages": case.paired,
        "meld": name in MELD_CASES,
    }
    key = name if kind == "calibration" else f"{name}-{kind}"
    found: dict[str, Any] = {"design": case.title}
    for method in ("score",) if variant.options else args.methods:
        if method in runs and applies.get(method, True):
            run = partial(analyse, name, method, shape, effect, variant=variant)
            file = f"{key}-{method}{variant.label}-{'-'.join(variant.corrections)}-{variant.draws}"
            table = repeat(run, key, file, args.runs or runs[method], args.seed, args.n_jobs)
            rates = {k: v if v.dtype == bool else v <= ALPHA for k, v in table.items()}
            if method == "score" and kind != "power":
                rates["unwarned"] = rates[variant.corrections[0]] & ~table["warned"]
            found |= {f"{method}_{k}": round(100 * v.mean(), 1) for k, v in rates.items()}
    print(key, *(f"{k}={v}" for k, v in found.items() if k != "design"), flush=True)
    return found


def _option(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main() -> None:
    """Run the study."""
    tables = {"calibration": CASES, "large": LARGE_CASES, "power": POWER_CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--options", nargs="+", type=_option, default=[], metavar="NAME=VALUE")
    parser.add_argument("--corrections", nargs="+", default=PLAIN.corrections)
    parser.add_argument("--draws", type=int, default=PLAIN.draws)
    parser.add_argument("--runs", type=int, help="data sets a row, in place of the study's own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--save", metavar="NAME", help="store even part of a table, as NAME.csv")
    args = parser.parse_args()
    variant = Variant(dict(args.options), tuple(args.corrections), args.draws)
    whole = all(
        getattr(args, o) == parser.get_default(o) for o in ("only", "methods", "runs", "seed")
    )
    whole &= bool(variant.options) or variant == PLAIN
    for kind in args.tables:
        rows = [row(name, kind, variant, args) for name in tables[kind] if name in args.only]
        ending = "" if kind == "calibration" else f"_{kind}"
        if rows and (whole or args.save):
            name = f"{args.save}{ending}" if args.save else f"calibration{ending}{variant.label}"
            publish(pd.DataFrame(rows), name)


if __name__ == "__main__":
    main()
