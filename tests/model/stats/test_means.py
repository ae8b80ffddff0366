import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_lme.model.stats.multiplicity import ADJUSTMENTS, tukey_p
from mne_lme.tables import fit_lmm
from tests.results.from_r import R, assert_table, fitted, trials

both_models = pytest.mark.parametrize("name", R["means"])


@both_models
def test_means_agree_with_emmeans(name):
    fit, expected = fitted(name), R["means"][name]
    assert_table(fit.emmeans("emotion"), expected["means"])
    assert_table(fit.emmeans("emotion", {"x": 1}, "group"), expected["by"])
    assert_table(fit.emmeans("group:emotion", level=0.9).swaplevel(), expected["cells"])
    assert_table(fit.emmeans("x", {"x": [1, 3], "group": ["mid", "old"]}), expected["chosen"])
    assert_table(fit.slopes("x", by="emotion"), expected["trends"])


@both_models
@pytest.mark.parametrize("adjust", ADJUSTMENTS)
def test_adjusted_pairs_agree_with_emmeans(name, adjust):
    fit, expected = fitted(name), R["means"][name]
    pairs = fit.pairwise("emotion", adjust)
    # R gets these two as one minus a probability, good to about 1e-10.
    p_error = 1e-10 if adjust in ("tukey", "sidak") else 0
    assert_table(pairs, expected["pairs"][adjust], p_error=p_error)
    assert_allclose(pairs["p_unadjusted"], expected["pairs"]["none"]["p"], rtol=1e-3)
    by_group = fit.pairwise("emotion", adjust, at={"x": 1}, by="group")
    assert_table(by_group, expected["pairs_by"][adjust], p_error=p_error)


@both_models
def test_other_contrasts_agree_with_emmeans(name):
    fit, expected = fitted(name), R["means"][name]
    # emmeans lets the first factor vary fastest, and names a cell in that order.
    cells = fit.pairwise(["emotion", "group"]).rename(
        index=lambda label: " - ".join(" ".join(c.split()[::-1]) for c in label.split(" - "))
    )
    assert_table(cells, expected["cell_pairs"])
    assert_table(fit.interaction_contrasts("emotion:group").swaplevel(), expected["interaction"])
    planned = {"threat": {"angry": 0.5, "fear": 0.5, "happy": -1}, "kind": {"angry": 1, "fear": -1}}
    found = fit.contrast("emotion", planned, "holm", at={"x": 1}, by="group")
    assert_table(found, expected["planned"])


def test_slope_of_a_parabola():
    fit = fitted("curved")
    linear, square = fit.coefs["estimate"].iloc[-2:]
    assert_allclose(fit.slopes("x", {"x": [1, 3]})["estimate"], linear + square * np.array([2, 6]))


@pytest.mark.parametrize("df", [1, 2.5, 12, 300, 40_000])
def test_tukey_tail(df):
    for n_means, t in [(3, 0.0), (3, 2.4), (8, 1.0), (8, 4.0), (60, 4.5)]:
        expected = stats.studentized_range.sf(np.sqrt(2) * t, n_means, df)
        assert tukey_p(t, df, n_means) == pytest.approx(expected, rel=1e-6)
    # The range of two means is a t test, however far out.
    for t in (0.3, 9.0, 30.0):
        assert tukey_p(t, df, 2) == pytest.approx(2 * stats.t.sf(t, df), rel=1e-6, abs=0)


def test_tukey_tail_meets_bonferroni_far_out():
    assert tukey_p(15, 5000, 4) == pytest.approx(12 * stats.t.sf(15, 5000), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda f: f.emmeans("emotoin"), "Did you mean 'emotion'"),
        (lambda f: f.emmeans([]), "at least one predictor"),
        (lambda f: f.emmeans("emotion", by="emotion"), "named twice"),
        (lambda f: f.emmeans("emotion", level=95), "between 0 and 1"),
        (lambda f: f.pairwise("x"), "give values in at="),
        (lambda f: f.pairwise("x", at={"x": [1, 1]}), "twice"),
        (lambda f: f.pairwise("emotion", "scheffe"), "adjust must be one of"),
        (lambda f: f.interaction_contrasts("emotion"), "two factors"),
        (lambda f: f.interaction_contrasts("emotion:group", "tukey"), "only for all the pairs"),
        (lambda f: f.contrast("emotion", {"c": {"sad": 1}}), "no level 'sad'"),
        (lambda f: f.contrast("emotion", {"c": {"fear": 0}}), "not all zero"),
        (lambda f: f.contrast("emotion", {"fear": 1, "happy": -1}), "a name and weights"),
        (lambda f: f.slopes("emotion"), "is a factor"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fitted("slopes"))


def test_an_interaction_that_the_model_lacks_is_refused():
    fit = fit_lmm(trials(), "y ~ emotion + group + x + (1|subject)")
    with pytest.raises(ValueError, match="lack the interaction"):
        fit.interaction_contrasts("emotion:group")
