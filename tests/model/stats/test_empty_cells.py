"""With interaction(a, b), what exists is given, and an empty cell is named with a way out."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_lme import Contrast, Pairwise, fit_lmm, fit_mass, mass_test

CELL = "No trial has task = 'ignore' and tone = 'novel'"
FORMULA = "y ~ interaction(task, tone) + (1|subject)"
pytestmark = pytest.mark.filterwarnings(f"ignore:{CELL}")

# Balanced, so that a cell's marginal mean is its plain mean.
LEVELS = {"subject": range(8), "task": ["count", "ignore"], "tone": ["high", "low", "novel"]}
TABLE = pd.MultiIndex.from_product([*LEVELS.values(), [-1.0, 0.0, 1.0]], names=[*LEVELS, "x"])
TABLE = TABLE.to_frame(index=False).query("task == 'count' or tone != 'novel'")
rng = np.random.default_rng(0)
TABLE["y"] = rng.normal(size=len(TABLE)) + rng.normal(size=8)[TABLE["subject"]]
MEANS = TABLE.pivot_table("y", "task", "tone")  # NaN in the empty cell
COUNT, IGNORE = MEANS.to_numpy()


@pytest.fixture(scope="module")
def fit():
    return fit_lmm(TABLE, FORMULA)


def test_tables_give_what_exists_and_nan_for_the_rest(fit):
    with pytest.warns(RuntimeWarning, match=CELL):
        assert_allclose(fit.pairwise("task", by="tone")["estimate"], COUNT - IGNORE)
    assert_allclose(fit.emmeans("tone", by="task")["estimate"], [*COUNT, *IGNORE])
    assert_allclose(fit.emmeans("tone")["estimate"], (COUNT + IGNORE) / 2)
    found = fit.contrast("tone", {"pitch": {"high": 1, "low": -1}}, by="task")
    assert_allclose(found["estimate"], MEANS["high"] - MEANS["low"])
    found = fit.interaction_contrasts("task:tone")
    assert_allclose(found["estimate"], [(COUNT - IGNORE)[:2] @ [1, -1], np.nan, np.nan])
    assert_allclose(found["p"].iloc[0], found["p_unadjusted"].iloc[0])


def test_levels_may_be_numbers():
    table = TABLE.assign(tone=TABLE["tone"].map({"high": 1, "low": 2, "novel": 3}))
    with pytest.warns(RuntimeWarning, match=r"at=\{'tone': \[1, 2\]\}"):
        found = fit_lmm(table, FORMULA).pairwise("task", by="tone")
    assert_allclose(found["estimate"], COUNT - IGNORE)


def test_tukey_counts_the_means_that_exist(fit):
    found = fit.pairwise(["task", "tone"]).dropna()
    assert len(found) == 10
    expected = stats.studentized_range.sf(np.sqrt(2) * found["t"].abs(), 5, found["df"])
    assert_allclose(found["p"], expected, atol=1e-5)


def test_slopes():
    fit = fit_lmm(TABLE, "y ~ x * interaction(task, tone) + (1|subject)")
    own = TABLE.pivot_table("y", ["task", "tone"], "x")
    expected = [*((own[1.0] - own[-1.0]) / 2), np.nan]
    assert_allclose(fit.slopes("x", by=["task", "tone"])["estimate"], expected, atol=1e-8)


def test_maps_of_means():
    fit = fit_mass(TABLE[["y"]].to_numpy(), FORMULA, metadata=TABLE.drop(columns="y"))
    with pytest.warns(RuntimeWarning, match=CELL):
        means = fit.emmeans("tone", by="task")
    assert_allclose(means.estimate[:, 0], [*COUNT, *IGNORE])
    means.plot()


def test_nothing_to_give_is_an_error(fit):
    with pytest.raises(ValueError, match=CELL):
        fit.emmeans("task", at={"tone": "novel", "task": "ignore"})


@pytest.mark.parametrize("kind", [Pairwise, Contrast])
def test_a_test_of_maps_names_the_cell_and_ways_out_that_work(kind):
    def effects(term, **where):
        spec = kind(term, *[{"count": 1, "ignore": -1}] * (kind is Contrast), **where)
        return run(spec)

    def run(spec):
        data, metadata = TABLE[["y"]].to_numpy(), TABLE.drop(columns="y")
        maps = mass_test(data, FORMULA, terms=spec, metadata=metadata, n_permutations=100, rng=0)
        return [one.effect[0] for one in maps.values()]

    with pytest.raises(ValueError, match=CELL) as caught:
        effects("task", by="tone")
    ways = [ast.literal_eval(text) for text in re.findall(r"at=(\{.*?\})", str(caught.value))]
    assert ways == [{"task": ["count"]}, {"tone": ["high", "low"]}]
    assert_allclose(effects("task", by="tone", at=ways[1]), (COUNT - IGNORE)[:2])
    assert_allclose(run(Pairwise("tone", at=ways[0])), COUNT[[0, 0, 1]] - COUNT[[1, 2, 2]])
    assert len(run(Pairwise(re.search("as the factor '(.*)'", str(caught.value))[1]))) == 10
