import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_lme.roi.coding import center, code_factor, set_reference
from mne_lme.tables import fit_lmm
from tests.results.from_r import trials


def small():
    columns = {"s": list("aaabb"), "x": [1, 2, 6, 10, np.nan], "age": [4, 4, 4, 9, 9]}
    return pd.DataFrame(columns | {"e": ["u", "v", "w", None, "u"]}, index=[7, 7, 2, 1, 0])


def test_centring_by_hand():
    table = small()
    assert_allclose(center(table, "x")["x_c"], [-3.75, -2.75, 1.25, 5.25, np.nan])
    assert_allclose(center(table, ["x", "age"])["age_c"], [-2, -2, -2, 3, 3])
    assert_allclose(center(table, "age", per="s")["age_c"], [-2.5, -2.5, -2.5, 2.5, 2.5])
    split = center(table, "x", within="s")
    assert_allclose(split["x_within"], [-2, -1, 3, 0, np.nan])
    assert_allclose(split["x_between"], [-3.5, -3.5, -3.5, 3.5, 3.5])
    pd.testing.assert_frame_equal(table, small())


@pytest.mark.parametrize("coding", ["sum", "treatment", "simple"])
def test_coefficients_mean_what_the_coding_says(coding):
    means = fit_lmm(trials(), "y ~ emotion + (1|subject)").emmeans("emotion")["estimate"]
    table = code_factor(trials(), "emotion", coding=coding, reference="fear")
    found = fit_lmm(table, "y ~ emotion_angry + emotion_happy + (1|subject)").coefs["estimate"]
    intercept = means["fear"] if coding == "treatment" else means.mean()
    base = means.mean() if coding == "sum" else means["fear"]
    assert_allclose(found, [intercept, means["angry"] - base, means["happy"] - base], rtol=1e-6)


def test_codes_follow_r_by_default_and_keep_gaps():
    expected = [[1, 0], [0, 1], [-1, -1], [np.nan, np.nan], [1, 0]]
    assert_allclose(code_factor(small(), "e")[["e_u", "e_v"]], expected)
    assert list(code_factor(small(), "e", coding="treatment"))[-2:] == ["e_v", "e_w"]


def test_reference_level():
    table = trials()
    fit = fit_lmm(set_reference(table, "emotion", "happy"), "y ~ emotion + (1|subject)")
    assert list(fit.coefs.index) == ["Intercept", "emotion[T.angry]", "emotion[T.fear]"]
    means = fit_lmm(table, "y ~ emotion + (1|subject)").emmeans("emotion")["estimate"]
    assert fit.coefs["estimate"].iloc[0] == pytest.approx(means["happy"])
    assert list(set_reference(table, "order", 2)["order"].cat.categories) == [2, 1]
    pd.testing.assert_frame_equal(table, trials())


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda t: center(t, "e"), "does not hold numbers"),
        (lambda t: center(t, "X"), "Did you mean 'x'"),
        (lambda t: center(center(t, "x"), "x"), "already a column 'x_c'"),
        (lambda t: center(t, "x", within="s", per="s"), "either"),
        (lambda t: center(t, "x", within="e"), "missing in 1"),
        (lambda t: set_reference(t, "e", "z"), "no level 'z'"),
        (lambda t: code_factor(t[:3], "s"), "fewer than two"),
        (lambda t: code_factor(t, "s", coding="helmert"), "coding must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(small())
