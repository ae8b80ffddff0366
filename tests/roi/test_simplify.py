from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.formula_grammar import study
from mne_lme.roi import simplify
from mne_lme.roi.simplify import simplify_random
from mne_lme.tables import fit_lmm
from tests.results.from_r import R, trials


def balanced(slope_sd=0.0, subject_sd=2.0):
    """Noise that averages to zero in each cell, so that a variance left out is exactly zero."""
    rng = np.random.default_rng(0)
    cells = [range(12), list("abc"), [-1.0, 1.0], range(2)]
    table = pd.MultiIndex.from_product(cells, names=["s", "a", "x", "copy"]).to_frame(index=False)
    noise = np.outer(rng.normal(size=len(table) // 2), [1, -1]).ravel()
    own = rng.normal(size=(12, 3))[table["s"], table["a"].map(ord) - ord("a")]
    y = noise + subject_sd * rng.normal(size=12)[table["s"]] + slope_sd * own
    return table.assign(y=y, group=np.where(table["s"] < 5, "young", "old"))


def random_part(result):
    return [str(bar) for bar in result.fit.design.formula.bars]


def test_a_supported_model_is_left_alone():
    case = R["models"]["weighted"]
    result = simplify_random(trials(), case["formula"], weights="w")
    assert result.steps["outcome"].tolist() == ["ok"]
    assert result.fit.deviance == pytest.approx(case["deviance"])


def test_only_what_has_no_variance_goes():
    result = simplify_random(balanced(slope_sd=1.5), "y ~ a * x + (a * x|s)")
    assert random_part(result) == ["(1|s)", "(1|s:a)"]
    assert result.steps["outcome"].tolist() == ["singular"] * 3 + ["ok"]
    assert result.steps["change"][2:].tolist() == [
        "Removed (0 + x|s:a), which has no variance",
        "Removed (0 + x|s), which has no variance",
    ]
    assert result.steps["deviance"][1:].tolist() == pytest.approx([result.fit.deviance] * 3)
    assert "Removed the correlations" in repr(result)


@pytest.mark.parametrize(
    "bar", ["(a|s)", "(a||s)", "(0 + a|s)", "(C(a, contr.sum) + poly(x, 1)|s)"]
)
def test_every_spelling_ends_at_the_intercept(bar):
    assert random_part(simplify_random(balanced(), f"y ~ a + x + {bar}")) == ["(1|s)"]


def test_slopes_that_the_design_cannot_identify_go_first():
    result = simplify_random(trials(), "y ~ emotion * group + (emotion * group|subject)")
    assert result.steps["outcome"].tolist() == ["not identified", "ok"]
    assert random_part(result) == ["(1 + emotion|subject)"]
    averages = balanced(1.5).groupby(["s", "a"], as_index=False)["y"].mean()
    assert random_part(simplify_random(averages, "y ~ a + (a|s)")) == ["(1|s)"]


def test_each_recorded_step_can_be_fitted_again():
    table = trials().rename(columns={"x": "look time", "item": "the item"})
    formula = "y ~ emotion + (emotion + `look time`|subject) + (emotion * `look time`|`the item`)"
    result = simplify_random(table, formula)
    assert len(result.steps) > 2 and result.steps["n_parameters"].diff().max() <= 0
    for step in result.steps.itertuples():
        fit = fit_lmm(table, step.formula)
        assert (fit.deviance, fit.singular) == (step.deviance, step.outcome == "singular")
    assert result.fit.converged and not result.fit.singular


def test_a_fit_that_does_not_converge_is_simplified(monkeypatch):
    fit_design = simplify.fit_design

    def failing_with_slopes(design, *args, **options):
        fit = fit_design(design, *args, **options)
        easy = np.array([not design.random[0].effects.factors])
        return replace(fit, estimates=replace(fit.estimates, converged=easy))

    monkeypatch.setattr(simplify, "fit_design", failing_with_slopes)
    steps = simplify_random(trials(), "y ~ x + (x|subject)").steps
    assert steps["outcome"].tolist() == ["not converged", "ok"]


def test_rows_stay_out_when_the_slope_that_lacked_them_goes():
    table = balanced()
    table.loc[:1, "x"] = np.nan
    with pytest.warns(RuntimeWarning, match="Dropped 2 of 144") as caught:
        result = simplify_random(table, "y ~ a + (x||s)", weights=np.ones(144))
    assert len(caught) == 1
    assert random_part(result) == ["(1|s)"]
    assert result.fit.fitted.index.equals(table.index[2:])


def test_the_last_random_effect_stays():
    with pytest.warns(RuntimeWarning, match="still singular"):
        result = simplify_random(balanced(subject_sd=0), "y ~ a + (x|s)")
    assert random_part(result) == ["(1|s)"]


def test_faults_that_no_simplifying_mends_are_raised():
    with pytest.raises(ValueError, match="rank-deficient"):
        simplify_random(balanced(), "y ~ x + I(2 * x) + (x|s)")
    with pytest.raises(ValueError, match="only one level"):
        simplify_random(balanced().assign(s=1), "y ~ x + (x|s)")


def test_a_comparison_is_simplified_as_its_column_is():
    table = study().assign(slow=lambda t: t.rt > 500)
    found, expected = (
        simplify_random(table, f"y ~ a + ({slope}|s)").steps for slope in ("I(rt > 500)", "slow")
    )
    assert len(found) > 1
    assert found.deviance.tolist() == pytest.approx(expected.deviance.tolist())
