"""A saved fit of a table does all that the fit did."""

import datetime as dt
from decimal import Decimal
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from mne_lme import fit_lmm, read_result
from mne_lme.results import storage
from mne_lme.results.single.lmmfit import fit_design
from tests import brute


@pytest.fixture
def table():
    table = brute.study()[0]
    rng = np.random.default_rng(5)
    return table.assign(y=rng.normal(size=len(table)) + rng.normal(size=10)[table.subject])


def reopened(fit, tmp_path):
    fit.save(tmp_path / "fit.h5", overwrite=True)
    return read_result(tmp_path / "fit.h5")


@pytest.mark.parametrize("noise", ["equal", "subject"])
def test_a_loaded_fit_gives_what_the_fit_gave(table, tmp_path, noise):
    table = table.rename(columns={"subject": "vp"}).set_index(["vp", "item"], drop=False)
    table["band"] = pd.cut(table.x.to_numpy(), [-9, 0, 9])
    formula = "y * 2 ~ cond * within(x, vp) + band + offset(item / 9) + (1|vp) + (1|item %/% 2)"
    fit = fit_lmm(table, formula, weights=1 + table.item % 3, noise=noise, subject="vp")
    again = reopened(fit, tmp_path)
    assert (again.summary(), again.design.subject) == (fit.summary(), "vp")
    for ask in (
        lambda one: one.anova(method="lrt"),
        lambda one: one.emmeans("band", by="cond"),
        lambda one: one.slopes("x", by="cond"),
        lambda one: one.random_effects("vp"),
        lambda one: one.to_data_frame(),
        lambda one: one.compare(fit),
    ):
        assert_frame_equal(ask(again), ask(fit))
    assert_series_equal(*(one.predict(table[::7], random="vp") for one in (again, fit)))


def test_columns_keep_their_types(table, tmp_path):
    n = np.arange(len(table))
    table = table.assign(
        nullable=pd.array(np.where(n % 5, n, None), "Int16"),
        truth=pd.array([True, None] * 80, "boolean"),
        text=pd.array(["a", None] * 80, "string"),
        gaps=["a", None] * 80,
        ordered=pd.Categorical(["lo", "hi"] * 80, ["lo", "mid", "hi"], ordered=True),
        when=pd.to_datetime(["2024-03-01 10:00", None] * 80),
        there=pd.to_datetime(["2024-03-01", "2024-07-01"] * 80).tz_localize("Europe/Berlin"),
        month=pd.period_range("2020-01", periods=160, freq="M"),
        lasted=pd.to_timedelta(n, "ms"),
        single=n.astype("f4"),
        mixed=[1, "1", 1.0, True, None, (1, "a"), Decimal("0.10"), dt.date(2020, 1, 2)] * 20,
    ).set_axis([f"trial {i}" for i in n])
    table[7] = n * 1j
    fit = fit_lmm(table, "y ~ cond + (1|subject)")
    found, expected = reopened(fit, tmp_path).to_data_frame(), fit.to_data_frame()
    assert_frame_equal(found, expected)
    assert list(map(type, found.mixed)) == list(map(type, expected.mixed))


def test_other_objects_are_kept_as_text_with_a_warning(table, tmp_path):
    table["file"] = [PurePosixPath(f"data/{subject}.fif") for subject in table.subject]
    table["lists"] = [[1]] * 160
    fit = fit_lmm(table, "y ~ cond + (1|file)")
    with pytest.warns(RuntimeWarning, match="'file', 'lists'; they are kept as text"):
        again = reopened(fit, tmp_path)
    assert_series_equal(again.fitted, fit.fitted)


def test_a_formula_that_was_changed_is_noticed(table, tmp_path):
    fit_lmm(table, "y ~ x + (1|subject)").save(path := tmp_path / "fit.h5")
    kind, payload = storage.read(path)
    storage.write(path, kind, payload | {"formula": "y ~ exp(x) + (1|subject)"}, overwrite=True)
    with pytest.raises(ValueError, match="damaged.*does not give the columns"):
        read_result(path)


def test_a_fit_that_could_not_be_read_again_is_not_saved(table, tmp_path):
    design = fit_lmm(table, "y ~ scale(x) + (1|subject)").design.subset(np.arange(160) > 9)
    with pytest.raises(ValueError, match="cannot be saved.*fit_lmm"):
        fit_design(design, design.response(), reml=True).save(tmp_path / "fit.h5")
    assert not list(tmp_path.iterdir())
