import warnings

import mne
import numpy as np
import pytest

from benchmarks.designs import uneven_shares
from benchmarks.fields import Fields
from mne_lme import fit_lmm, mass_test

MEND = r"within\(x, subject\) \+ between\(x, subject\)"
MENDED = "y ~ within(x, subject) + between(x, subject) + (1|subject)"


def study(link, seed=0, shape=(3, 8)):
    table, data = uneven_shares(Fields(np.random.default_rng(seed), shape), link)
    return table.assign(y=data[:, 0, 0], group=table.subject % 2 == 0), data


@pytest.mark.parametrize("factor", [False, True])
def test_a_table_is_guarded_and_the_mend_gives_the_slope_within_subjects(factor):
    table = study(2)[0]
    x, y = (table[name] - table.groupby("subject")[name].transform("mean") for name in "xy")
    if factor:
        table["x"] = np.where(table.x > 0, "b", "a")
    with pytest.warns(RuntimeWarning, match=f"'x' mixes two effects.*{MEND}"):
        fit = fit_lmm(table, "y ~ x + group + (1|subject)")
    assert str(fit).count("mixes two effects") == 1
    assert fit_lmm(table, MENDED).coefs["estimate"].iloc[1] == pytest.approx(x @ y / (x @ x))
    fit_lmm(table, "y ~ x + between(x, subject) + (1|subject)")


def test_one_true_slope_raises_few_alarms():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(30):
            table = study(0, seed, (1, 1))[0]
            fit_lmm(table.eval("y = y + 3 * x"), "y ~ x + (1|subject)")
    assert len(caught) <= 2


def test_a_map_is_guarded_where_only_some_channels_show_it():
    (table, linked), data = study(2), study(0)[1]
    options = {"metadata": table, "n_permutations": 49, "rng": 0}
    mass_test(data, "~ x + (1|subject)", **options)
    data[:, 0] = linked[:, 0]
    with pytest.warns(RuntimeWarning, match=MEND):
        mass_test(data, "~ x + (x|subject)", **options)
    mass_test(data, MENDED, terms="within(x, subject)", **options)

    data[:, :, :2] = np.random.default_rng(0).standard_normal((len(data), 3, 2))
    epochs = mne.EpochsArray(data, mne.create_info(3, 10.0, "eeg"), tmin=-0.1)
    options |= {"regress_baseline": (None, 0), "correction": "max"}
    with pytest.warns(RuntimeWarning, match=MEND):
        mass_test(epochs, "~ x + (1|subject)", **options)
