"""A small crossed study, and its subjects' averages."""

import mne
import numpy as np
import pandas as pd
import pytest

import mne_lme

# The product's cautions about so small a study point here. NumPy's own warnings still fail a test.
QUIET = pytest.mark.filterwarnings(f"ignore::RuntimeWarning:{__name__}")
SHAPE = (3, 5)
SLOPE = "~ cond + (cond|subject)"
CROSSED = "(1|subject) + (1|item)"


def study(subjects=10, items=8, kept=1.0, shape=SHAPE, seed=0):
    """Each subject sees each item in conditions a and b. The first four subjects are old."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(subjects), range(items), ["a", "b"]])
    table = index.to_frame(index=False, name=["subject", "item", "cond"])
    table["group"] = np.where(table.subject < 4, "old", "young")
    table["kind"] = np.array(["noun", "verb"])[table.item % 2]
    table["colour"] = np.array(["blue", "green", "red", "white"])[table.item % 4]
    table["rt"] = rng.uniform(300, 900, len(table))
    table = table[rng.random(len(table)) < kept].reset_index(drop=True)
    data = rng.standard_normal((len(table), *shape))
    data += rng.standard_normal((subjects, *shape))[table.subject]
    data += 0.5 * rng.standard_normal((items, *shape))[table.item]
    slopes = 0.6 * rng.standard_normal((subjects, *shape)) + np.linspace(0, 2, shape[-1])
    slopes[:4] += 1
    data[table.cond == "b"] += slopes[table.subject[table.cond == "b"]]
    return table, data


def run(table, data, formula, **options):
    options = {"n_permutations": 39, "rng": 0, "correction": "max"} | options
    return mne_lme.mass_test(data, formula, metadata=table, **options)


def averages(table, data, *by):
    """Return the mean map of each cell, with an axis for each of the columns."""
    means = pd.DataFrame(data.reshape(len(data), -1)).groupby([table[name] for name in by]).mean()
    return means.to_numpy().reshape(*(table[name].nunique() for name in by), *data.shape[1:])


def differences(table, data, factor="cond"):
    return np.diff(averages(table, data, "subject", factor), axis=1)[:, 0]


def as_epochs(data, types="eeg"):
    return mne.EpochsArray(data, mne.create_info(["Fz", "Cz", "Pz"], 10.0, types), verbose=False)
