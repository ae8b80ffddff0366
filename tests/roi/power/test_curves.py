from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mne_lme import Contrast, fit_lmm
from mne_lme.roi import StudyPlan, simulate_power
from mne_lme.roi.power.runs import child_seeds
from mne_lme.roi.power.sampling import Loss, Pool, Sampling

PLAN = StudyPlan(
    formula="amplitude ~ emotion + age + (1|subject) + (1|subject:emotion) + (1|item)",
    n_subjects=12,
    n_items=4,
    n_presentations=2,
    within={"emotion": ["neutral", "fear"]},
    between={"age": ["young", "old"]},
    coefs={"emotion[T.fear]": -3, "age[T.old]": 8},
    random_sd={"subject": 6, "subject:emotion": 3, "item": 2},
    residual_sd=4,
)
CELL_VARIANCE = 3**2 + 4**2 / 8


def exact_power(effect, variance, df):
    return stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, effect**2 / variance)


def assert_power(found, expected, n):
    assert abs(found - expected) < 3.3 * np.sqrt(expected * (1 - expected) / n)


@pytest.fixture(scope="module")
def curve():
    return simulate_power(PLAN, n_subjects=[12, 30], n_simulations=2000, rng=0)


@pytest.fixture(scope="module")
def pilot():
    return fit_lmm(PLAN.simulate(rng=1), PLAN.formula)


def test_balanced_power_is_that_of_the_noncentral_f(curve):
    power = curve.table.set_index(["term", "n_subjects"])["power"]
    for n in (12, 30):
        assert_power(power["emotion", n], exact_power(3, 2 * CELL_VARIANCE / n, n - 1), 2000)
        assert_power(power["age", n], exact_power(8, (36 + CELL_VARIANCE / 2) * 4 / n, n - 2), 2000)


def test_the_interval_and_the_smallest_study(curve):
    row = curve.table.iloc[0]
    exact = stats.binomtest(round(2000 * row["power"]), 2000).proportion_ci()
    assert_allclose([row["ci_low"], row["ci_high"]], exact)
    assert curve.smallest(0.8)["n_subjects"].tolist() == [30, 30]
    assert curve.smallest(0.3)["n_subjects"].tolist() == [12, 12]
    assert curve.smallest(0.99)["n_subjects"].isna().all()


def test_each_loss_has_its_own_smallest_study(curve):
    table = curve.table.iloc[[0] * 6].assign(
        n_subjects=[20, 40] * 3,
        loss=[0, 0, 0.3, 0.3, 0.6, 0.6],
        power=[0.85, 0.95, 0.7, 0.9, 0.4, 0.6],
    )
    found = replace(curve, table=table).smallest(0.8)
    assert_allclose(found[["loss", "n_subjects"]], [[0, 20], [0.3, 40], [0.6, np.nan]])


def test_a_run_has_the_p_values_of_fit_lmm(curve):
    table = PLAN.simulate(rng=np.random.default_rng(child_seeds(0, 2000)[77]))
    assert_allclose(curve.p_values[::2, 77], fit_lmm(table, PLAN.formula).anova()["p"], rtol=2e-3)


def test_p_values_are_uniform_without_an_effect_when_trials_are_lost():
    found = simulate_power(
        PLAN,
        "emotion",
        coefs={"emotion[T.fear]": 0},
        loss=0.4,
        loss_sd=0.2,
        fatigue=3,
        n_simulations=300,
        rng=0,
    )
    assert stats.kstest(found.p_values[0], "uniform").pvalue > 0.01
    assert_allclose(found.table["n_rows"], 0.6 * 192, rtol=0.02)


def test_power_from_a_fit_is_that_of_its_estimates(pilot):
    estimates = pilot.estimates
    variance = estimates.sigma2[0] * (estimates.relative_cov[0, 1, 1] + 1 / np.array([8, 12]))
    options = {"coefs": {"emotion[T.fear]": 2.0}, "n_simulations": 300, "rng": 0}
    found = simulate_power(pilot, "emotion", n_subjects=30, n_items=6, **options).table
    assert found["n_rows"][0] == 30 * 6 * 4
    assert_power(found["power"][0], exact_power(2, 2 * variance[1] / 30, 29), 300)
    own = simulate_power(pilot, "emotion", **options | {"n_simulations": 1000}).table
    assert_power(own["power"][0], exact_power(2, 2 * variance[0] / 12, 11), 1000)


def test_copied_subjects_keep_their_groups_and_get_their_own_nested_levels():
    table = PLAN.simulate(rng=0).query("subject not in [2, 4, 6]")
    table = table.assign(session=table["subject"] * 10 + table["presentation"])
    design = fit_lmm(table, "amplitude ~ age + (1|subject) + (1|session) + (1|item)").design
    for size in (6, 21):
        sampling = Sampling(design, (Pool.of(design, "subject", size),))
        drawn = sampling.draw(np.random.default_rng(0))
        assert [group.size for group in drawn.groupings.values()] == [size, 2 * size, 4]
        assert drawn.fixed.values[:, 1].mean() == pytest.approx(1 / 3)


def test_the_channels_of_a_trial_are_lost_together():
    table = PLAN.simulate(rng=0)
    table = table.loc[table.index.repeat(2)].assign(channel=["C3", "C4"] * len(table))
    with pytest.warns(RuntimeWarning, match="separate trials"):
        design = fit_lmm(table, PLAN.formula).design
    rows = Sampling.of(design, (), Loss(0.5, 0, 1), "subject").draw(np.random.default_rng(0)).rows
    assert_array_equal(rows[::2] + 1, rows[1::2])
    assert not (rows[::2] % 2).any()


def test_loss_has_the_stated_mean_spread_and_fatigue():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(1000), 200)
    time = np.tile([0.0, 1.0], 100_000)
    shares = 1 - Loss(0.3, 0.2, 1).draw(rng, subject, time).reshape(1000, -1).mean(axis=1)
    assert_allclose([shares.mean(), shares.std()], [0.3, 0.2], atol=0.02)
    lost = ~Loss(0.02, 0, 3).draw(rng, subject, time)
    assert_allclose(time[lost].mean(), 0.75, atol=0.025)


def test_correlated_slopes_are_drawn_as_planned():
    plan = replace(
        PLAN,
        formula="~ emotion + (emotion|subject)",
        n_subjects=2000,
        n_items=2,
        n_presentations=1,
        coefs={},
        random_sd={"subject": {"emotion[T.fear]": 2, "Intercept": 5}},
        random_corr={"subject": -0.6},
        residual_sd=1e-3,
    )
    means = plan.simulate(rng=0).pivot_table("amplitude", "subject", "emotion", observed=True)
    cov = np.cov(means["neutral"], means["fear"] - means["neutral"])
    assert_allclose(cov, [[25, -6], [-6, 4]], rtol=0.12)


def test_one_seed_gives_one_result_whatever_the_workers_and_the_other_sizes(pilot):
    options = {"loss": 0.2, "n_simulations": 27, "rng": 3}
    alone = simulate_power(pilot, "emotion", n_subjects=15, **options)
    both = simulate_power(pilot, "emotion", n_subjects=[15, 9], n_jobs=2, **options)
    assert_array_equal(alone.p_values[0], both.p_values[1])


def test_a_contrast_of_two_levels_has_the_terms_power():
    terms = ["emotion", Contrast("emotion", {"fear": 1, "neutral": -1})]
    assert_allclose(*simulate_power(PLAN, terms, n_simulations=20, rng=0).p_values)


def test_studies_that_cannot_be_fitted_count_against_power():
    with pytest.warns(RuntimeWarning, match="could not be fitted"):
        found = simulate_power(PLAN, "age", loss=0.95, alpha=0.5, n_simulations=20, rng=0)
    p = found.p_values[0]
    assert 0.1 < found.table["failed"][0] == np.isnan(p).mean() < 0.9
    assert found.table["power"][0] == (p < 0.5).sum() / 20 > 0


def test_the_plot_has_one_curve_a_term(curve):
    ax = curve.plot().axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["emotion", "age"]
    drawn = pd.DataFrame(ax.containers[1].lines[0].get_xydata())
    assert_allclose(drawn, curve.table.query("term == 'age'")[["n_subjects", "power"]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coefs": {"emotion[T.neutral]": 1}}, r"Did you mean 'emotion\[T.fear\]'"),
        ({"random_sd": {"subject": 1, "item": 1}}, "random_sd needs {'subject:emotion'"),
        ({"random_sd": PLAN.random_sd | {"actor": 1}}, "does not group by 'actor'"),
        ({"random_sd": PLAN.random_sd | {"item": -1}}, "0 or more"),
        ({"random_corr": {"item": 0.5}}, "no correlated effects"),
        ({"within": {"emotion": "fear"}}, "two or more distinct levels"),
        ({"between": {"emotion": [1, 2]}}, "'emotion' in between is taken"),
        ({"n_items": 1}, "'item' has only one level"),
        ({"residual_sd": 0}, "above 0"),
    ],
)
def test_a_bad_plan_is_refused_at_once(change, message):
    with pytest.raises(ValueError, match=message):
        replace(PLAN, **change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": 30}, "loss is a share"),
        ({"loss": 0.1, "loss_sd": 0.5}, "below 0.3"),
        ({"fatigue": 2}, "need loss above 0"),
        ({"alpha": 5}, "alpha must lie"),
        ({"n_subjects": []}, "n_subjects is empty"),
        ({"n_presentations": 3}, "StudyPlan"),
        ({"n_items": 9, "item": "actor"}, "no 'actor'. Name it in item="),
        ({"terms": "gaze"}, "no term 'gaze'"),
    ],
)
def test_bad_options_name_their_cause(pilot, options, message):
    with pytest.raises(ValueError, match=message):
        simulate_power(pilot, **options)
