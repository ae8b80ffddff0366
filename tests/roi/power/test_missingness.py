import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_lme import fit_lmm
from mne_lme.datasets import simulate_heise
from mne_lme.roi import rm_anova, simulate_missingness
from mne_lme.roi.power.runs import child_seeds

OPTIONS = {"n_simulations": 40, "n_subjects": 20, "patterns": [1, 3], "low_count": 0.32, "rng": 7}


@pytest.fixture(scope="module")
def study():
    return simulate_missingness(**OPTIONS)


def test_a_run_is_what_the_public_calls_give(study):
    rng = np.random.default_rng(child_seeds(7, 40)[30])
    table = simulate_heise(rng=rng, n_subjects=20, pattern=1, low_count=0.32)
    fit = fit_lmm(table, "amplitude ~ emotion + presentation + age + (1|subject) + (1|actor)")
    anova = rm_anova(table, within="emotion", between="age", min_trials=10)
    expected = [fit.emmeans("emotion", at={"presentation": 5.5}), fit.pairwise("emotion")]
    for weights in ("equal", "proportional"):
        options = {"model": "univariate", "weights": weights}
        expected += [anova.emmeans("emotion", **options), anova.pairwise("emotion", **options)]
    columns = ["estimate", "se", "df"]
    found = study.runs.query("run == 30 and pattern == 1")
    assert_allclose(found[columns], pd.concat(expected)[columns], rtol=2e-3)


def test_the_summary_follows_its_definitions(study):
    runs = study.runs.query("target == 'A' and method == 'ANOVA'")
    before, after = (runs.loc[runs["pattern"] == n, "estimate"].to_numpy() for n in (0, 1))
    row = study.summary.loc["A", 1, 0.32, "ANOVA"]
    assert_allclose(row["relative_bias"], 100 * (after.mean() + 3.25) / -3.25)
    assert_allclose(row["loss_bias"], 100 * (after - before).mean() / -3.25)
    assert_allclose(row["rmse"], np.sqrt(np.mean((after + 3.25) ** 2)))
    errors = study.summary.loc[(slice(None), 0), :]
    assert (errors["relative_bias"].abs() < 4 * errors["relative_bias_se"]).all()


def test_losing_late_trials_biases_the_anova_alone(study):
    rows = study.summary.loc["B"].droplevel("low_count").drop(0)
    z = rows["loss_bias"] / rows["loss_bias_se"]
    assert z[1, "ANOVA"] > 3
    assert (z[[(1, "mixed model"), (3, "mixed model"), (3, "ANOVA")]].abs() < 3).all()


def test_workers_and_further_runs_change_nothing(study):
    fewer = simulate_missingness(**OPTIONS | {"n_simulations": 27}, n_jobs=2).runs
    pd.testing.assert_frame_equal(fewer, study.runs[: len(fewer)], check_exact=True)


def test_failed_fits_are_counted():
    with pytest.warns(RuntimeWarning, match="fits failed"):
        study = simulate_missingness(n_simulations=2, n_subjects=6, patterns=1, low_count=1, rng=0)
    assert study.summary.loc["A", 1, 1.0]["n"].tolist() == [2, 0, 0]


def test_the_plot_draws_the_summary(study):
    axes = study.plot("B").axes
    assert len(axes) == 4
    assert axes[3].lines[1].get_ydata()[0] == study.summary.loc["B", 3, 0.32, "ANOVA"]["rmse"]
    assert "40 data sets" in repr(study)
