import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_lme import fit_lmm
from mne_lme.datasets import simulate_heise
from mne_lme.roi import average_trials, rm_anova

DATA = Path(__file__).parents[1] / "data"
R = json.loads((DATA / "anova.json").read_text())
TRIALS = pd.read_csv(DATA / "anova_trials.csv")
OURS = ["estimate", "se", "df", "t", "p", "ci_low", "ci_high"]
THEIRS = ["estimate", "SE", "df", "t.ratio", "p.value", "lower.CL", "upper.CL"]


def fitted(name, table=TRIALS, **options):
    design = {key: R["designs"][name][key] for key in ("within", "between", "min_trials")}
    return rm_anova(table, **design | options)


def test_the_rows_that_heise_et_al_published(data_dir):
    table = pd.read_csv(data_dir / "heise2022" / "Sample0443-MeanAmpOutput.csv")
    rows = pd.read_csv(data_dir / "heise2022" / "sampleN1_subN50_modelOutput.csv")
    rows = rows[(rows["modelType"] == "ANOVA") & (rows["caseDeletionPct"] == "Pop.")]
    anova = rm_anova(
        table, within="emotion", between="age", response="meanAmpNC", subject="SUBJECTID"
    )
    ours = pd.concat(
        [
            anova.emmeans("emotion", model="univariate"),
            anova.pairwise("emotion", model="univariate"),
        ]
    )
    assert list(ours.index) == list(rows["emotion"])
    assert_allclose(ours[OURS], rows[THEIRS], rtol=1e-9)


@pytest.mark.parametrize("correction", ["gg", "hf", "none"])
@pytest.mark.parametrize("name", R["designs"])
def test_f_tests_match_afex(name, correction):
    anova, theirs = fitted(name), pd.DataFrame(R["designs"][name][correction])
    ours = anova.anova(correction=correction)
    assert len(anova.averages) == R["designs"][name]["n_subjects"] == 27 - len(anova.excluded)
    assert sorted(ours.index) == sorted(theirs["term"])
    assert_allclose(
        ours.loc[theirs["term"], ["F", "df_num", "df_den", "p", "pes", "ges"]],
        theirs[["F", "num Df", "den Df", "Pr(>F)", "pes", "ges"]],
        rtol=1e-9,
    )


def test_mauchly_matches_afex():
    ours, theirs = fitted("full").sphericity(), pd.DataFrame(R["mauchly"]).set_index("term")
    assert sorted(ours.index) == sorted(theirs.index)
    assert_allclose(ours.loc[theirs.index, "W"], theirs["W"], rtol=1e-9)
    # R puts the number of conditions, not of contrasts, in one part of the second-order term.
    assert_allclose(ours.loc[theirs.index, "p"], theirs["p"], rtol=2e-3)


@pytest.mark.parametrize(
    ("key", "design", "factor", "options"),
    [
        ("emotion", "full", "emotion", {}),
        ("age", "full", "age", {}),
        ("emotion_by_age", "full", "emotion", {"by": "age"}),
        ("proportional", "full", "emotion", {"by": "sex", "weights": "proportional"}),
        ("pooled_within", "within", "emotion", {"by": "gaze", "model": "univariate"}),
    ],
)
def test_means_match_emmeans(key, design, factor, options):
    ours, theirs = fitted(design).emmeans(factor, **options), pd.DataFrame(R["means"][key])
    assert ours.index.to_frame().values.tolist() == theirs[ours.index.names].values.tolist()
    assert_allclose(ours[OURS], theirs[THEIRS], rtol=1e-8)


def test_emmeans_centres_pooled_means_on_all_subjects_and_we_do_not():
    """This is why the ANOVA's bias grows with deletion in pattern 1 of Heise et al."""
    anova, theirs = fitted("full"), pd.DataFrame(R["means"]["pooled_unequal"])["estimate"]
    ours = anova.emmeans("emotion", model="univariate")["estimate"].to_numpy()
    assert_allclose(ours, pd.DataFrame(R["means"]["emotion"])["estimate"], rtol=1e-9)
    by_size = anova.emmeans("emotion", weights="proportional")["estimate"].mean()
    assert abs(by_size - ours.mean()) > 0.1
    assert_allclose(theirs, ours - ours.mean() + by_size, rtol=1e-9)


@pytest.mark.parametrize(
    ("key", "factor", "options"),
    [
        ("tukey", "emotion", {}),
        ("sidak_by_age", "emotion", {"by": "age", "adjust": "sidak"}),
        ("holm_age", "age", {"adjust": "holm"}),
        ("pooled", "emotion", {"model": "univariate"}),
        ("pooled_by_gaze", "emotion", {"by": "gaze", "adjust": "sidak", "model": "univariate"}),
        ("pooled_age", "age", {"by": "emotion", "adjust": "bonferroni", "model": "univariate"}),
    ],
)
def test_pairs_match_emmeans(key, factor, options):
    ours, theirs = fitted("full").pairwise(factor, **options), pd.DataFrame(R["pairs"][key])
    assert list(ours.index.get_level_values("contrast")) == list(theirs["contrast"])
    assert_allclose(ours[OURS], theirs[THEIRS], rtol=1e-6, atol=1e-7)


def test_two_conditions_give_the_paired_t_test():
    means = TRIALS.pivot_table("amplitude", "subject", "gaze")
    expected = stats.ttest_rel(means["away"], means["toward"])
    row = rm_anova(TRIALS, within="gaze").anova().loc["gaze"]
    assert_allclose([row["F"], row["p"]], [expected.statistic**2, expected.pvalue])


def test_complete_data_give_the_mixed_models_means():
    table = simulate_heise(rng=1, n_subjects=8)
    fit = fit_lmm(table, "amplitude ~ emotion + presentation + age + (1|subject) + (1|actor)")
    anova = rm_anova(table, within="emotion", between="age")
    assert_allclose(anova.emmeans("emotion")["estimate"], fit.emmeans("emotion")["estimate"])


def test_order_units_channels_and_prior_averaging_change_nothing():
    expected = fitted("mixed").anova()[["F", "p"]]
    twice = pd.concat([TRIALS.assign(channel=name) for name in ("C3", "C4")])
    volts = TRIALS.assign(amplitude=1e-6 * TRIALS["amplitude"] + 1e-3).sample(
        frac=1, random_state=0
    )
    averages = average_trials(TRIALS, ["emotion", "gaze"])
    for table, options in ((twice, {}), (volts, {}), (averages, {"counts": "n_trials"})):
        before = table.copy()
        assert_allclose(fitted("mixed", table, **options).anova()[["F", "p"]], expected, rtol=1e-8)
        pd.testing.assert_frame_equal(table, before)


def test_a_subject_with_an_empty_condition_is_named():
    lost = (TRIALS["subject"] == "s05") & (TRIALS["emotion"] == "fear")
    with pytest.warns(RuntimeWarning, match="1 of 27 subjects with no trial.*'s05'"):
        anova = rm_anova(TRIALS.assign(amplitude=TRIALS["amplitude"].mask(lost)), within="emotion")
    assert anova.excluded == ["s05"]
    assert "26 subjects, after 1 were excluded" in repr(anova)


def test_few_subjects_give_epsilons_but_no_mauchly_test():
    row = rm_anova(TRIALS[TRIALS["subject"] < "s04"], within="emotion").sphericity().iloc[0]
    assert np.isnan(row["p"])
    assert 1 / 3 <= row["gg"] <= row["hf"] <= 1


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TRIALS, {}, "no factor to test"),
        (TRIALS, {"within": "emoton"}, "Did you mean 'emotion'"),
        (TRIALS, {"within": "age"}, "between subjects, not within"),
        (TRIALS, {"between": "gaze"}, "'gaze' varies within subject 's01'"),
        (TRIALS, {"within": "gaze", "between": "gaze"}, "named twice"),
        (TRIALS, {"within": "gaze", "min_trials": 99}, "No subject has 99"),
        (TRIALS, {"within": "gaze", "min_trials": 0}, "min_trials must be"),
        (TRIALS, {"within": "gaze", "response": "sex"}, "must hold numbers"),
        (TRIALS[TRIALS["gaze"] == "away"], {"within": "gaze"}, "only one level, 'away'"),
        (TRIALS[TRIALS["subject"] < "s22"], {"between": ["age", "sex"]}, "age = a8 and sex = m"),
        (TRIALS[TRIALS["subject"] == "s01"], {"within": "gaze"}, "more subjects than groups"),
        (TRIALS.assign(amplitude=0.1), {"within": "gaze"}, "no error to test against"),
    ],
)
def test_bad_input_names_its_cause(table, options, message):
    with pytest.raises(ValueError, match=message):
        rm_anova(table, **options)


def test_means_of_an_unknown_factor_are_refused():
    with pytest.raises(ValueError, match="no factor 'gaze'"):
        fitted("mixed").emmeans("gaze")
