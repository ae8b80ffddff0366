import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from benchmarks import designs
from benchmarks.fields import Fields, crossed, per_trial
from mne_lme import mass_test
from mne_lme.inference.score import score_method
from mne_lme.inference.score.statistic.flips import Skew


def run(table, data, formula=designs.SUBJECTS, **options):
    return mass_test(data, formula, metadata=table, n_permutations=99, rng=0, **options)["x"]


@pytest.fixture
def measured(monkeypatch):
    """The skewness that each test was given."""
    found, allow = [], score_method.allow_for_skew

    def spy(*arguments):
        test = allow(*arguments)
        found.append(test.skew)
        return test

    monkeypatch.setattr(score_method, "allow_for_skew", spy)
    return found


def test_the_shortened_tail_is_near_normal():
    # The mean of 20 gamma(4) values has a skewness of 1 / sqrt(20).
    t = stats.ttest_1samp(np.random.default_rng(0).gamma(4, size=(20, 40_000)), 4).statistic
    z = stats.norm.ppf(stats.t.cdf(t, 19))
    shortened = Skew(np.full(z.size, 20**-0.5), None).shorten(z, 1)
    assert (z < -1.96).mean() > 0.045
    assert (shortened < -1.96).mean() == pytest.approx(0.025, abs=0.006)
    assert_array_equal(shortened[z > 0], z[z > 0])
    grid = np.linspace(-30, 30, 601)
    assert (np.diff(Skew(np.full(601, 3.0), None).shorten(grid, 1)) >= 0).all()


def test_one_signed_artifacts_count_only_where_they_are(measured):
    rng, table = np.random.default_rng(0), crossed(subject=16, trial=100)
    table["x"] = (table.trial < 10) - 0.5
    data = rng.standard_normal((1600, 4, 10))
    artifacts = per_trial(rng.gamma(4, 3, 1600) * (rng.random(1600) < 0.05))
    data[:, :2] += artifacts
    data[table.subject == 3, 1] = np.nan
    with pytest.warns(RuntimeWarning, match="'x' is skewed.*artifacts.*noise='trial'"):
        run(table, data, nan="missing")
    a = table.x - table.x.mean()
    expected = stats.skew(data[:, 0]) * (a**3).sum() / (a**2).sum() ** 1.5
    found = measured[0].values.reshape(4, 10)
    assert found[0] == pytest.approx(expected, rel=0.2)
    assert found[1].min() > 0.25 > 0.02 > np.abs(found[2:]).max()
    run(table, data, nan="missing", noise="trial")
    run(table.assign(x=table.trial % 2), data, nan="missing")
    assert measured[1:] == [None, None]


def test_skewed_unequal_groups_lose_only_their_long_tail(monkeypatch):
    table, data = designs.skewed_groups(Fields(np.random.default_rng(0), (8, 24)))
    with pytest.warns(RuntimeWarning, match="'x' is skewed, since the levels of 'subject' are"):
        found, mirrored = run(table, data, correction="max"), run(table, -data, correction="max")
    assert_array_equal(found.p_values, mirrored.p_values)
    monkeypatch.setattr(score_method, "allow_for_skew", lambda test, *_: test)
    plain = run(table, data, correction="max")
    assert_array_equal(found.stat, plain.stat)
    assert_array_equal(found.p_values[plain.stat > 0], plain.p_values[plain.stat > 0])
    lowest = plain.stat.argmin()
    assert found.p_values.flat[lowest] > plain.p_values.flat[lowest]


def test_symmetric_or_equal_groups_are_left_alone():
    fields = Fields(np.random.default_rng(0), (8, 24))
    assert not run(*designs.unequal_groups(fields)).analysis.notes
    table = crossed(subject=36, trial=4).eval("x = subject % 2 - 0.5")
    data = fields.draw(len(table)) + np.exp(fields.by(table.subject, 0.8))
    assert not run(table, data).analysis.notes


def test_a_term_with_several_contrasts():
    table, data = designs.oddball(Fields(np.random.default_rng(0), (2, 6)))
    table["x"] = np.array(list("abc"))[np.digitize(table.trial, [6, 50])]
    with pytest.warns(RuntimeWarning, match="'x' is skewed"):
        run(table, data)
