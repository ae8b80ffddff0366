"""Every call finds the subjects under the names that a test of a map knows."""

import mne
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mne_lme import fit_lmm, join_table, roi

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"subject": np.repeat(np.arange(6), 8), "kind": ["a", "b"] * 24})
TABLE["amplitude"] = rng.normal(size=48) + 2 * rng.normal(size=6)[TABLE["subject"]]


def as_epochs(table):
    data = 1e-6 * table.pop("amplitude").to_numpy()[:, None, None] * np.ones(3)
    return mne.EpochsArray(data, mne.create_info(1, 100, "eeg"), metadata=table)


def power(table, name):
    fit = fit_lmm(table, f"amplitude ~ kind + (1|{name})")
    return roi.simulate_power(fit, n_subjects=[4, 9], loss=0.2, n_simulations=4, rng=0).table


CALLS = [
    lambda table, _: roi.count_trials(table, "kind").by_subject,
    lambda table, _: roi.rm_anova(table, within="kind").anova(),
    lambda table, _: roi.average_trials(table, "kind"),
    lambda table, _: roi.delete_casewise(table[1:], "kind", min_trials=4),
    lambda table, _: roi.average_table(as_epochs(table), "kind", picks=0, tmin=0, tmax=0),
    lambda table, _: roi.grand_average(as_epochs(table), "kind").to_data_frame(),
    power,
]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", ["participant", "Subj_ID", "pp"])
def test_another_name_gives_the_same_result(call, name):
    found = call(TABLE.rename(columns={"subject": name}), name).rename(columns={name: "subject"})
    assert_frame_equal(found, call(TABLE.copy(), "subject"), check_names=False)


def test_the_default_column_comes_first_and_a_given_name_is_never_replaced():
    both = TABLE.assign(participant=TABLE["subject"] // 2)
    assert len(roi.count_trials(both, "kind").by_subject) == 6
    with pytest.raises(ValueError, match="no column 'vp'"):
        roi.count_trials(both, "kind", subject="vp")


def test_doubt_is_an_error():
    table = TABLE.rename(columns={"subject": "participant"})
    alike = table.assign(subject_nr=10 - table["participant"])
    assert len(roi.count_trials(alike, "kind").by_subject) == 6
    with pytest.raises(ValueError, match="'participant', 'subject_nr' do not settle"):
        roi.count_trials(table.assign(subject_nr=table["participant"] % 2), "kind")
    with pytest.raises(ValueError, match="subject='child'"):
        roi.rm_anova(TABLE.rename(columns={"subject": "child"}), within="kind")


def test_power_follows_the_fit():
    table = TABLE.rename(columns={"subject": "child"})
    assert_frame_equal(power(table, "child"), power(TABLE, "subject"))


def test_a_join_and_a_formula_know_the_names_too():
    ages = pd.DataFrame({"PP_nr": np.arange(6), "age": np.arange(6) + 20})
    assert (join_table(TABLE, ages)["age"] == TABLE["subject"] + 20).all()
    with pytest.raises(ValueError, match=r"\(1\|participant\)"):
        fit_lmm(TABLE.rename(columns={"subject": "participant"}), "amplitude ~ kind")
