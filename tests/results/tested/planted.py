"""A small balanced study with known effects, for tests of figures and text."""

from functools import cache

import mne
import numpy as np
import pandas as pd

from mne_lme import mass_test
from tests.results import handmade

NAMES = ["Fz", "Cz", "Pz", "Oz", "P7", "P8", "F3", "F4"]
REGIONS = {"back": ["Pz", "Oz"], "front": ["F3", "F4"]}
WINDOWS = {"late": (0.1, 0.15), "early": (0.0, 0.03), "last": (0.2, 0.24)}


@cache
def epochs():
    """From 100 to 150 ms: b is 3 µV above a at Pz and Oz, and dose has a slope of 1 µV at Fz.

    At the same time red is 4 µV up at Fz and 4 µV down at Cz. Nothing depends on the group.
    """
    index = pd.MultiIndex.from_product([range(12), [*"ab"], ["blue", "green", "red"], (1, 2, 3, 4)])
    table = index.to_frame(index=False, name=["subject", "cond", "colour", "dose"])
    table["group"] = np.where(table.subject % 2, "old", "young")
    data = np.random.default_rng(5).normal(size=(len(table), len(NAMES), 30))
    data[table.cond == "b", 2:4, 15:21] += 3
    data[:, 0, 15:21] += table.dose.to_numpy()[:, None]
    data[table.colour == "red", :2, 15:21] += [[4], [-4]]
    return mne.EpochsArray(1e-6 * data, handmade.eeg_info(NAMES), tmin=-0.05, metadata=table)


def analysed(term="cond", data=None, **options):
    formula = "~ cond + colour + dose + group + (1|subject)"
    options = {"n_permutations": 499, "rng": 0, "terms": {"one": term}} | options
    if isinstance(term, str):
        options["terms"] = term
    (result,) = mass_test(epochs() if data is None else data, formula, **options).values()
    return result


result_of = cache(analysed)


def averages(channels, by="cond"):
    """Return each subject's averages in µV, as (subjects, levels, times)."""
    waves = pd.DataFrame(1e6 * epochs().get_data(channels).mean(axis=1))
    table = epochs().metadata
    return waves.groupby([table.subject, table[by]]).mean().to_numpy().reshape(12, -1, 30)
