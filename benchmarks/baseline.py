"""False positives with each channel's baseline as a covariate, and its power beside subtraction.

    python -m benchmarks.baseline

The Muse rows need MNE_LME_TEST_DATA.
"""

import argparse
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy import sparse

import mne_lme
from benchmarks import recordings
from benchmarks.designs import CASES
from benchmarks.fields import Fields
from benchmarks.study import publish, repeat

SHAPE = (6, 20)


def simulated(name: str, rng: np.random.Generator, shift: float = 0) -> mne.EpochsArray:
    """Give a design of the calibration study a baseline, which fades at each channel's own rate.

    With ``shift``, the condition moves the baseline by that many SDs, and has no other effect.
    """
    table, data = CASES[name].make(Fields(rng, SHAPE))
    subject = pd.factorize(table.subject)[0]
    baseline = rng.standard_normal((len(table), SHAPE[0]))
    baseline += 0.5 * rng.standard_normal((subject.max() + 1, SHAPE[0]))[subject]
    baseline += shift * table[["x"]].to_numpy()
    fading = np.linspace(0.6, 1, SHAPE[0])[:, None] ** np.linspace(0, 4, SHAPE[1])
    data = np.concatenate([baseline[:, :, None], data + baseline[:, :, None] * fading], axis=2)
    return mne.EpochsArray(data, mne.create_info(SHAPE[0], 100.0, "eeg"), metadata=table)


@cache
def _muse_baselines() -> np.ndarray:
    paths = sorted((Path(os.environ["MNE_LME_TEST_DATA"]) / "muse_cueing").rglob("*_epo.fif"))
    return np.concatenate([mne.read_epochs(p).crop(None, 0).get_data().mean(axis=2) for p in paths])


def muse(rng: np.random.Generator, effect: float = 0) -> mne.EpochsArray:
    """Take 24 subjects in two random conditions, with the baseline's mean as the first sample."""
    fields, source = Fields(rng, SHAPE), recordings.muse()
    chosen = source.table.subject.isin(rng.choice(62, 24, replace=False)).to_numpy()
    table, baseline = source.table[chosen], _muse_baselines()[chosen][:, :, None]
    table = table.assign(x=rng.integers(0, 2, len(table)) - 0.5).reset_index(drop=True)
    data = source.data[chosen] + baseline + effect * recordings.muse_effect(fields, table.x)
    data[:, :, :1] = baseline
    return mne.EpochsArray(data, source.info, metadata=table)


def analyse(make: Callable, formula: str, ways: dict[str, dict], rng: np.random.Generator) -> dict:
    """Make one data set, and return whether each analysis finds an effect of x."""
    epochs, found = make(rng=rng), {}
    chain = sparse.csr_array(np.eye(len(epochs.ch_names), k=1))
    shared = {"terms": "x", "adjacency": chain, "n_permutations": 199, "rng": rng}
    for name, options in ways.items():
        inst = epochs if "regress_baseline" in options else epochs.copy().apply_baseline((0, 0))
        found[name] = bool(mne_lme.mass_test(inst, formula, **shared, **options)["x"].mask.any())
    return found


REGRESS = {"regress_baseline": (None, 0)}
PLAIN, SUBJECTS = CASES["items"].formula, "~ x + (1|subject)"
NULLS = {
    "Within; differs by subject": (partial(simulated, "slopes"), PLAIN),
    "Between items; differs by subject": (partial(simulated, "items_slopes"), PLAIN),
    "Between subjects": (partial(simulated, "subjects"), PLAIN),
    "Infant, with x * baseline": (partial(simulated, "infant"), f"{PLAIN} + x:baseline"),
    "Between items, whose baselines differ": (partial(simulated, "items", shift=1), PLAIN),
    "Muse noise": (muse, SUBJECTS),
}


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=1)
    args, rows = parser.parse_args(), []
    studies = {title: (*one, {"regression": REGRESS}, args.runs) for title, one in NULLS.items()}
    both = {"regression": REGRESS, "subtraction": {"tmin": 0.01}}
    studies["Muse, 1.7 µV added: power"] = (
        partial(muse, effect=1.7),
        SUBJECTS,
        both,
        args.runs * 3 // 10,
    )
    for title, (make, formula, ways, count) in studies.items():
        key = "baseline-" + "".join(filter(str.isalnum, title))
        found = repeat(partial(analyse, make, formula, ways), key, key, count, 0, args.n_jobs)
        rows.append({"design": title, "data_sets": count, **(100 * found.mean()).round(1)})
        print(rows[-1], flush=True)
    publish(pd.DataFrame(rows), "baseline")


if __name__ == "__main__":
    main()
