"""From a table to a design: how columns are read, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mne_lme.model.design.design import build_design
from tests import brute
from tests.notes import notes_of


@pytest.fixture
def table():
    return brute.study()[0]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ color + (1|subject)", "no column 'color'. Did you mean 'colour'"),
        ("~ x + (1|Subject)", "no column 'Subject'. Did you mean 'subject'"),
        ("~ same + (1|subject)", "'same' has only one level, 'k'"),
        ("~ x + (1|same)", "'same' has only one level"),
        ("~ one + (1|subject)", "rank-deficient: 'one' has one value"),
        ("~ x + twice + (1|subject)", "rank-deficient: 'twice' is determined by 'x'"),
        ("~ cond * some + (1|subject)", "rank-deficient.*no trial has cond = 'b' and some = 'v'"),
        ("~ 0 + (1|subject)", "no fixed effect"),
        ("~ log(x) + (1|subject)", r"'log\(x\)' is not finite"),
        ("~ endless + (1|subject)", "'endless' is infinite in 1 rows"),
        ("~ lists + (1|subject)", "'lists' holds lists"),
        ("~ x + (1|mixed)", "'mixed' has '1' both as a number and as text"),
        ("~ x + (1|trial)", "160 random effects for 160 trials"),
        ("~ x + (cond|subject:item)", "160 random effects for 160 trials"),
        ("~ group + (group|subject)", r"'group\[T.young\]' must vary within levels of 'subject'"),
        ("~ x + (x + twice|subject)", "must vary within levels"),
        ("~ C(subject) + (1|subject)", "already give each level of 'subject'"),
        ("~ x + (1|subject) + (1|subject)", "cannot tell"),
        ("~ x + (1|subject) + (1|group:subject)", "cannot tell"),
    ],
)
def test_a_bad_design_names_its_cause(table, formula, message):
    table = table.assign(same="k", one=1.5, twice=2 * table.x, trial=range(160))
    table["some"] = np.where((table.cond == "a") & (table.item < 3), "v", "u")
    table["endless"] = table.x.where(table.trial > 0, np.inf)
    table["lists"], table["mixed"] = [[1]] * 160, [1, "1", 2, 3] * 40
    with pytest.raises(ValueError, match=message):
        build_design(formula, table)


def test_incomplete_trials_are_dropped_with_a_count(table):
    table = table.astype({"subject": "Int64"}).set_axis(np.arange(160)[::-1] * 2)
    table.iloc[[0, 1], table.columns.get_loc("x")] = np.nan
    table.iloc[[1, 5], table.columns.get_loc("subject")] = pd.NA
    table["unused"] = np.nan
    before = table.copy(deep=True)
    with pytest.warns(RuntimeWarning, match="Dropped 3 of 160 .* 'x' in 2, 'subject' in 2") as said:
        design = build_design("~ x + (1|subject)", table)
    assert said[0].filename == __file__
    assert_array_equal(design.rows, np.delete(np.arange(160), [0, 1, 5]))
    assert_array_equal(design.fixed.values[:, 1], table.x.to_numpy()[design.rows])
    pd.testing.assert_frame_equal(table, before)


def test_factors_keep_their_order_and_lose_unused_levels(table):
    table["colour"] = pd.Categorical(table.colour, ["red", "pink", "green", "blue"])
    design = build_design("~ colour + big + (1|subject)", table.assign(big=table.x > 0))
    assert design.fixed.names == ("Intercept", "colour[T.green]", "colour[T.blue]", "big[T.True]")
    assert design.groupings["subject"].levels == tuple("0123456789")


def test_a_few_whole_numbers_are_a_slope_and_the_design_says_so(table):
    table["code"] = table.item % 3
    slope = build_design("~ code + (1|subject)", table)
    assert slope.fixed.names == ("Intercept", "code")
    assert (
        "'code' has the values 0, 1, 2 and was read as a number"
        in notes_of(build_design, "~ code + (1|subject)", table)[0]
    )
    factor = build_design("~ C(code) + (1|subject)", table)
    assert factor.fixed.names[1:] == ("C(code)[T.1]", "C(code)[T.2]")
    assert not notes_of(build_design, "~ C(code) + (1|subject)", table)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(np.zeros(160), "positive"), (np.ones(3), "3 weights for 160"), ("cond", "one number")],
)
def test_bad_weights_are_refused(table, weights, message):
    with pytest.raises(ValueError, match=message):
        build_design("~ x + (1|subject)", table, weights=weights)
