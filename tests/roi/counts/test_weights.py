import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_lme import fit_lmm
from mne_lme.roi import add_count_terms, fit_weight_exponent, plot_by_count, sensitivity_analysis

DATA = Path(__file__).parents[1] / "data"
R = json.loads((DATA / "averages.json").read_text())
TABLE = pd.read_csv(DATA / "averages.csv")
FORMULA = "amplitude ~ emotion * gaze + channel + (1|subject)"

# As in Stahl et al., the table has a row for each channel.
pytestmark = pytest.mark.filterwarnings("ignore:The table has rows for")


def simulated(exponent, n_subjects=300):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(n_subjects), 12)
    counts = rng.integers(1, 24, len(subject))
    y = rng.normal(rng.normal(size=n_subjects)[subject], 4 * counts ** (-exponent / 2))
    return pd.DataFrame({"subject": subject, "n_trials": counts, "y": y})


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_exponent_matches_a_profile_over_lme4_fits(method):
    found = fit_weight_exponent(TABLE, add_count_terms(FORMULA), reml=method == "reml")
    theirs = R["profiles"][method]
    assert_allclose([found.exponent, *found.ci], [theirs["exponent"], *theirs["ci"]], atol=1e-5)
    assert_allclose(found.profile[theirs["grid"]], theirs["profile"], atol=1e-6, rtol=0)
    nulls = np.array(theirs["profile"])[[theirs["grid"].index(k) for k in (0, 1)]]
    assert_allclose(found.tests["chi2"], nulls - theirs["deviance"], atol=1e-6)


@pytest.mark.parametrize("exponent", [0, 0.12, 1.1, 2])
def test_the_exponent_is_recovered(exponent):
    found = fit_weight_exponent(simulated(exponent), "y ~ 1 + (1|subject)")
    assert found.ci[0] < exponent < found.ci[1] < found.ci[0] + 0.15


def test_the_weights_follow_the_rows_when_some_are_incomplete():
    table = TABLE.sample(frac=1, random_state=0)
    table.loc[[3, 9], ["amplitude", "n_trials"]] = np.nan, 0
    with pytest.warns(RuntimeWarning, match="Dropped 2"):
        found = fit_weight_exponent(table, FORMULA)
        again = fit_lmm(table, FORMULA, weights=found.weights)
    assert_allclose(found.weights.dropna(), table["n_trials"].drop([3, 9]) ** found.exponent)
    assert_allclose(found.fit.coefs, again.coefs)


def test_an_estimate_at_a_bound_gives_a_warning_and_an_open_interval():
    with pytest.warns(RuntimeWarning, match="end of the range"):
        found = fit_weight_exponent(simulated(2, 40), "y ~ 1 + (1|subject)", bounds=(0, 0.5))
    assert found.exponent == 0.5
    assert np.isnan(found.ci[1])


@pytest.fixture(scope="module")
def five():
    return sensitivity_analysis(TABLE, FORMULA)


@pytest.mark.parametrize("model", R["models"])
def test_the_five_models_match_lmertest_and_emmeans(five, model):
    theirs = R["models"][model]
    assert five.models.loc[model, "n_rows"] == theirs["n_rows"]
    assert five.at_count == R["at_count"]
    tests = pd.DataFrame(theirs["anova"]).set_index("term")
    ours = five.anova().xs(model, axis=1, level="model").dropna()
    assert_allclose(
        ours.rename(index={"I(n_trials ** 2)": "I(n_trials^2)"})[["F", "df_den", "p"]],
        tests[["F value", "DenDF", "Pr(>F)"]],
        rtol=2e-4,
    )
    for key, table in (
        ("means", five.emmeans("emotion")),
        ("pairs", five.pairwise("emotion")),
        ("interaction", five.interaction_contrasts("emotion:gaze")),
    ):
        assert_allclose(
            table.xs(model, axis=1, level="model")[["estimate", "se", "df", "ci_low", "ci_high"]],
            pd.DataFrame(theirs[key])[["estimate", "SE", "df", "lower.CL", "upper.CL"]],
            rtol=2e-4,
        )


def test_four_models_remain_if_too_few_rows_reach_the_minimum():
    with pytest.warns(RuntimeWarning, match=r"'99\+ trials' has 0 rows and is left out"):
        found = sensitivity_analysis(TABLE, FORMULA, exponent=0, min_trials=99)
    p = found.anova()["p"]
    assert list(p) == list(R["models"])[:4]
    assert_allclose(p["weighted"], p["neither"])
    assert "n_trials ** 0.000" in repr(found)


def test_a_count_column_with_a_space_in_its_name(five):
    table = TABLE.rename(columns={"n_trials": "n kept"})
    found = sensitivity_analysis(table, FORMULA, counts="n kept", exponent=five.exponent)
    assert_allclose(found.emmeans("emotion"), five.emmeans("emotion"))


def test_the_plot_has_the_averages_and_the_lowess_of_r():
    points, smooth = plot_by_count(TABLE).axes[0].lines
    assert_allclose(points.get_xydata(), TABLE[["n_trials", "amplitude"]])
    expected = pd.DataFrame(json.loads((DATA / "lowess.json").read_text()))
    assert_allclose(smooth.get_xydata(), expected, rtol=1e-8)


def test_the_plot_adds_each_conditions_fitted_parabola(five):
    fit = five.fits["weighted + trials"]
    figure = plot_by_count(TABLE, condition=["emotion", "gaze"], fit=fit)
    assert [ax.get_title() for ax in figure.axes][:2] == ["angry away", "angry toward"]
    b = fit.coefs["estimate"]
    x, y = figure.axes[0].lines[2].get_xydata().T
    level = b["Intercept"] + b["channel[T.C4]"] / 2
    assert_allclose(y, level + b["n_trials"] * x + b["I(n_trials ** 2)"] * x**2)
    with pytest.raises(ValueError, match="model of 'amplitude', not of 'latency'"):
        plot_by_count(TABLE.assign(latency=1.0), "latency", fit=fit)


def test_the_profile_plot_is_lowest_at_the_estimate():
    found = fit_weight_exponent(TABLE, FORMULA)
    x, y = found.plot().axes[0].lines[0].get_xydata().T
    assert abs(x[y.argmin()] - found.exponent) < 0.005
    assert_allclose(np.interp(found.ci, x, y), 3.841, atol=0.01)


@pytest.mark.parametrize(
    ("call", "table", "options", "message"),
    [
        (fit_weight_exponent, TABLE.assign(n_trials=8), {}, "is 8 in every row"),
        (fit_weight_exponent, TABLE.assign(n_trials=TABLE["n_trials"] - 1), {}, "row .* has 0"),
        (fit_weight_exponent, TABLE.assign(n_trials=TABLE["n_trials"] + 0.5), {}, "whole number"),
        (fit_weight_exponent, TABLE.assign(amplitude=1.0), {}, "is constant"),
        (fit_weight_exponent, TABLE, {"counts": "trials"}, "Did you mean 'n_trials'"),
        (fit_weight_exponent, TABLE, {"bounds": (2, 1)}, "bounds must be"),
        (sensitivity_analysis, TABLE.assign(n_trials=8), {}, "a quadratic needs three"),
        (sensitivity_analysis, TABLE, {"exponent": np.nan}, "exponent must be"),
        (sensitivity_analysis, TABLE, {"counts": "gaze"}, "already has 'gaze'"),
    ],
)
def test_bad_input_names_its_cause(call, table, options, message):
    with pytest.raises(ValueError, match=message):
        call(table, FORMULA, **options)


def test_residuals_keep_the_labels_of_the_rows():
    table = simulated(1, n_subjects=12).sample(frac=0.8, random_state=0)
    formula = "y ~ 1 + (1|subject)"
    fits = sensitivity_analysis(table, formula, exponent=1).fits.values()
    for fit in (fit_weight_exponent(table, formula).fit, *fits):
        assert_allclose(fit.fitted + fit.residuals, table.loc[fit.residuals.index, "y"])


def test_channels_that_pass_for_averages_are_pointed_out():
    fits = sensitivity_analysis(TABLE, FORMULA, exponent=1).fits.values()
    for fit in (fit_weight_exponent(TABLE, FORMULA).fit, *fits):
        assert "takes them for separate trials" in fit.summary()
