"""Planned comparisons, against paired t-tests and the fit's own tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mne_lme import (
    Contrast,
    Pairwise,
    StatMaps,
    fit_lmm,
    join_table,
    mass_test,
    read_result,
    roi,
    trial_table,
)
from tests.results import handmade
from tests.results.tested.planted import REGIONS, WINDOWS, analysed, averages, epochs, result_of
from tests.text.drawn_studies import Reader

BACK, LATE = {"back": REGIONS["back"]}, {"late": WINDOWS["late"]}
MEANS = averages(REGIONS["back"])[..., 15:21].mean(axis=2)
PAIRED = stats.ttest_rel(MEANS[:, 1], MEANS[:, 0])
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:tests")


def check_paired_test(text):
    limits = PAIRED.confidence_interval()
    text.check("was # µV, 95% CI [#, #]", np.diff(MEANS).mean(), *limits)
    text.check("which is significant (t(#) = #, p < 0.001", 11, PAIRED.statistic)
    text.check("means were # µV for a and # µV for b", *MEANS.mean(axis=0))
    assert "back (Pz, Oz) in late (100–150 ms)" in text.whole and "subject (n = 12)" in text.whole


def test_a_planned_place_of_a_map_is_its_paired_t_test():
    text = result_of().describe(regions=BACK, windows=LATE)
    check_paired_test(Reader(text))
    assert not any(words in text for words in ("TFCE", "biased", "corrected", "cluster"))
    assert StatMaps(one=result_of()).describe(regions=BACK, windows=LATE) == text


def test_places_default_to_the_maps_own():
    assert "At Pz in late (100–150 ms) the" in result_of().describe(windows=LATE)
    assert "At back (Pz, Oz) in -50 to 240 ms the" in result_of().describe(regions=BACK)
    coarse = analysed(regions=REGIONS, windows=WINDOWS).describe(regions={"back": "back"})
    assert "At back in late (100–150 ms)" in coarse and "for the 3 comparisons" in coarse


def test_a_planned_place_needs_standard_errors():
    with pytest.raises(ValueError, match="no standard errors"):
        handmade.statmap(handmade.space()).describe(regions={"a": "Cz"})
    with pytest.raises(ValueError, match="no channel or channel type 'Px'"):
        result_of().describe(regions={"a": "Px"})


def test_a_fit_to_averages_is_the_paired_t_test():
    trials = trial_table(epochs(), regions=REGIONS, windows=WINDOWS)
    table = roi.average_trials(trials.query("channel == 'back' and window == 'late'"), "cond")
    table["amplitude"] += np.repeat(np.arange(12) - 5.5, 2)  # so that the fit is not singular
    fit = fit_lmm(table, "amplitude ~ cond + (1|subject)")
    text = Reader(fit.describe(unit="µV"))
    text.check("was # µV, 95% CI [#, #]", np.diff(MEANS).mean(), *PAIRED.confidence_interval())
    text.check("t(#) = #", 11, PAIRED.statistic)


def test_a_table_knows_its_unit_places_and_rows(tmp_path):
    trials = trial_table(epochs(), regions=REGIONS, windows=WINDOWS)
    trials = join_table(trials, pd.DataFrame({"subject": range(12), "age": range(12)}))
    back = trials.query("channel == 'back' and window == 'late'")
    fit = fit_lmm(back, "amplitude ~ cond + (1|subject)")
    text = Reader(fit.describe())
    text.check("measured at back (Pz, Oz) in late (#–# ms).", 100, 150)
    text.check("fitted to # trials over subject (n = #)", 288, 12)
    text.check("means were # µV for a and # µV for b", *MEANS.mean(axis=0))
    fit.save(tmp_path / "fit.h5")
    assert read_result(tmp_path / "fit.h5").describe() == text.whole

    def said(table, left="amplitude"):
        return fit_lmm(table, f"{left} ~ cond + (1|subject)").describe()

    assert "fitted to 1,728 observations of 288 trials" in said(trials)
    assert "fitted to 24 averages of 288 trials" in said(roi.average_trials(back, "cond"))
    assert "µV" in said(roi.average_trials(back, "cond"))
    assert "µV" not in said(back.assign(amplitude=1e-6 * back.amplitude))
    assert "µV" not in said(back, "log(amplitude + 9)")


def test_every_number_of_a_fits_paragraph_is_in_its_tables():
    rng = np.random.default_rng(3)
    table = epochs().metadata.sample(frac=0.7, random_state=0)
    table["x"] = rng.uniform(10, 20, len(table))
    table["y"] = rng.normal(size=len(table)) + rng.normal(size=12)[table.subject]
    fit = fit_lmm(table, formula := "y ~ cond * x + colour + group + (1|subject)")
    text, tests = Reader(fit.describe(["cond", "colour"], level=0.9)), fit.anova(covariates="mean")
    pair = fit.contrast("cond", {"it": {"b": 1, "a": -1}}, level=0.9).iloc[0]
    text.check(formula)
    text.check("fitted to # observations over subject (n = #)", len(table), 12)
    text.check("for the # comparisons, and alpha was #", 2, 0.1)
    text.check(
        "at x = # was #, 90% CI [#, #]", table.x.mean(), *pair[["estimate", "ci_low", "ci_high"]]
    )
    text.check("t(#) = #, p = #", tests.df_den["cond"], pair.t, tests.p["cond"])
    text.check("were # for a and # for b", *fit.emmeans("cond").estimate)
    text.check("F(#, #) = #, p = #", *tests.loc["colour", ["df_num", "df_den", "F", "p"]])
    text.check("were # for blue, # for green and # for red", *fit.emmeans("colour").estimate)
    text.assert_all_read()
    assert " per unit of x, 95% CI" in fit.describe("x")
    both = fit_lmm(table, "y ~ cond * group + (1|subject)").describe(Contrast("cond", by="group"))
    n_old = (table.group == "old").sum()
    assert f"group = old, which rests on {n_old} observations over subject (n = 6), was" in both


def test_what_was_measured_is_said_of_the_response_alone():
    trials = trial_table(epochs(), regions=BACK, windows=LATE, polarity="neg")
    trials["rt"] = np.random.default_rng(0).normal(size=len(trials))

    def said(left, table=trials):
        return fit_lmm(table, f"{left} ~ cond + (1|subject)").describe()

    assert said("amplitude").startswith("The mean amplitude was measured at back (Pz, Oz) in late")
    assert said("peak_latency").startswith("The latency of the negative peak was measured")
    assert " s, 95% CI" in said("peak_latency")
    assert "measured" not in said("rt") and "µV" not in said("rt")
    # A median of an odd number of trials is one of their values.
    medians = (
        trials[trials.dose > 1].groupby(["subject", "cond"], as_index=False).amplitude.median()
    )
    assert "fitted to 24 observations over" in said("amplitude", medians)


def test_steps_on_a_table_are_named():
    trials = trial_table(epochs(), regions=REGIONS, windows=LATE)
    trials = trials[(trials.subject > 1) | (trials.dose > 2)].sample(frac=0.8, random_state=0)
    formula = "amplitude ~ cond + (1|subject)"
    kept = roi.delete_casewise(trials, "cond", min_trials=7)
    n_out = 12 - kept.subject.nunique()
    assert f"in a condition ({n_out} of 12) were left out" in fit_lmm(kept, formula).describe()
    table = roi.average_trials(trials, "cond")
    fits = roi.sensitivity_analysis(table, formula, exponent=0.5, min_trials=7).fits
    assert "averaged over the channels" in fits["neither"].describe()
    assert "weighted" not in fits["neither"].describe()
    assert "trials to the power 0.5." in fits["weighted"].describe()
    assert f"7 trials (n = {(table.n_trials < 7).sum()})" in fits["7+ trials"].describe()
    assert "to the power" in roi.fit_weight_exponent(table, formula).fit.describe()


def test_means_include_an_offset_as_marginal_means_do():
    table, formula = trial_table(epochs(), regions=BACK, windows=LATE), "~ cond + (1|subject)"
    text = fit_lmm(table, f"amplitude {formula} + offset(dose)").describe()
    Reader(text).check("were # µV for a and # µV for b", *MEANS.mean(axis=0))
    result = mass_test(epochs(), f"{formula} + offset(dose / 1e6)", regions=BACK, windows=LATE)
    Reader(result.describe()).check("were # µV for a and # µV for b", *MEANS.mean(axis=0))


def test_a_flat_place_has_no_result():
    data = epochs().copy().apply_function(lambda x: 0 * x, picks="Fz")
    text = analysed(data=data).describe(regions={"flat": "Fz"}, windows=LATE)
    assert "was not tested" in text and "CI" not in text
    assert analysed(data=data, picks="Fz").describe().endswith("No point could be tested.")


def test_maps_that_were_corrected_together_count_as_comparisons():
    options = {"terms": Pairwise("colour"), "across_terms": True, "n_permutations": 99}
    maps = mass_test(epochs(), "~ colour + (1|subject)", **options)
    assert maps.describe(regions=BACK).count("not corrected for the 3 comparisons") == 3
