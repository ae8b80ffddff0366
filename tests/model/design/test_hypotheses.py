"""Hypotheses are checked on noise-free data, where they must equal sums of cell means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme import Contrast, Pairwise
from mne_lme.model.design.design import build_design
from mne_lme.model.design.hypotheses import read_hypotheses
from tests import brute

TABLE = brute.study(keep=0.7)[0]
# By colour (blue, green, red) and then by cond (a, b).
MEANS = np.array([[1.0, 4.0], [2.0, 9.0], [-3.0, 0.5]])
SLOPES = np.array([0.5, 2.0])
COLOUR, COND = (TABLE[name].astype("category").cat.codes for name in ("colour", "cond"))
Y = MEANS[COLOUR, COND] + SLOPES[COND] * (TABLE.x - TABLE.x.mean())
CODINGS = [
    "colour * cond + cond * x",
    "C(colour, contr.sum) * C(cond, contr.helmert) + C(cond, contr.helmert) * x",
    "x * cond + cond * C(colour, contr.treatment('red'))",
]


def estimates(fixed, terms):
    design = build_design(f"~ {fixed} + (1|subject)", TABLE)
    beta = np.linalg.lstsq(design.fixed.values, Y)[0]
    return {one.name: one.matrix @ beta for one in read_hypotheses(design, terms)}


@pytest.mark.parametrize("fixed", CODINGS)
def test_terms_are_type_three_under_any_coding(fixed):
    terms = ["Intercept", "cond", "x", "cond:x", "colour", "cond:colour"]
    mean, cond, slope, by_cond, colour, both = estimates(fixed, terms).values()
    assert_allclose(mean, MEANS.mean())
    assert_allclose(cond, np.diff(MEANS).mean())
    assert_allclose(slope, SLOPES.mean())
    assert_allclose(by_cond, np.diff(SLOPES))
    # The mean squared difference of two levels is twice their variance.
    assert_allclose(np.mean(colour**2), 2 * MEANS.mean(axis=1).var(ddof=1))
    assert_allclose(np.mean(both**2), 2 * np.diff(MEANS).var(ddof=1))


@pytest.mark.parametrize("fixed", [*CODINGS, "0 + colour:cond + cond:x"])
def test_contrasts_are_of_marginal_means(fixed):
    found = estimates(
        fixed,
        [
            Contrast("colour", {"blue": 0.5, "green": 0.5, "red": -1}),
            Contrast("colour:cond", {("red", "b"): 1, ("blue", "a"): -1}),
            Pairwise("colour", by="cond"),
            Pairwise("cond", at={"x": TABLE.x.mean() + 2, "colour": "red"}),
        ],
    )
    assert_allclose(found["0.5 blue + 0.5 green - red"], [0.5, 0.5, -1] @ MEANS.mean(axis=1))
    assert_allclose(found["red b - blue a"], -0.5)
    assert_allclose(found["green - red | cond = b"], 8.5)
    assert_allclose(list(found.values())[-1], -3.5 - 3)
    assert len(found) == 9


@pytest.mark.parametrize("fixed", ["0 + cond * colour + cond:x", "colour * cond - 1 + cond:x"])
def test_main_effects_do_not_need_an_intercept(fixed):
    cond, colour = estimates(fixed, ["cond", "colour"]).values()
    assert_allclose(cond, np.diff(MEANS).mean())
    assert_allclose(np.mean(colour**2), 2 * MEANS.mean(axis=1).var(ddof=1))


def test_simple_effects_and_named_terms():
    terms = {"simple": Contrast("cond", by="colour"), "slope": Contrast("x", at={"cond": "b"})}
    found = estimates(CODINGS[0], terms | {"raw": {"x": 2}})
    assert_allclose(found["simple: cond | colour = green"], 7)
    assert_allclose([found["slope"], found["raw"]], [[2], [1]])


def test_a_nested_term_tests_every_simple_effect():
    found = estimates("colour / cond + cond:x", "colour:cond")["colour:cond"]
    assert_allclose(found, np.diff(MEANS).ravel())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("color", "no term 'color'. Did you mean 'colour'"),
        (Contrast("colour", {"rad": 1}), "no level 'rad'. Did you mean 'red'"),
        (Contrast("colour", {"red": 0}), "tests nothing"),
        (Contrast("cond", by="group"), "'group' is not among the fixed effects"),
        (Contrast("cond", at={"x": "high"}), "needs numbers"),
        (Contrast("cond", at={"cond": "a"}), "leaves one level"),
        (Pairwise("x"), "no two levels"),
        ([1, 0], "one weight for each"),
        (["x", "x"], "share a name"),
        ([], "terms is empty"),
    ],
)
def test_a_bad_request_names_its_cause(terms, message):
    with pytest.raises(ValueError, match=message):
        estimates(CODINGS[0], terms)
