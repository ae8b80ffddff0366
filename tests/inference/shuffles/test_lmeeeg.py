"""lmeEEG against its steps done one at a time, and against refitting in every shuffle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.fields import Fields, crossed
from mne_lme import correct, fit_mass, mass_test
from mne_lme.inference.shuffles.lmeeeg import LmeEEG
from mne_lme.inference.shuffles.permutations import shuffle
from mne_lme.model.design.design import build_design
from mne_lme.model.design.hypotheses import read_hypotheses
from mne_lme.model.lmm.batch import fit_map
from tests import brute
from tests.study.builders import load

RANDOM = "(1|subject) + (1|item)"


def fit(table, data, formula, weights=None):
    trials = load(data, metadata=table)
    design = build_design(formula, table, weights=weights)
    return fit_map(design, trials.data, True, trials.check_missing)


def least_squares(x, y, matrix):
    """Return the betas, and t or F."""
    beta, squares = np.linalg.lstsq(x, y)[:2]
    cov, estimate = matrix @ np.linalg.inv(x.T @ x) @ matrix.T, matrix @ beta
    f = (estimate * np.linalg.solve(cov, estimate)).mean(axis=0) / (squares / (len(x) - x.shape[1]))
    return beta, np.sign(estimate[0]) * np.sqrt(f) if len(matrix) == 1 else f


@pytest.mark.parametrize("weighted", [False, True])
def test_the_published_steps(weighted):
    table, data = brute.study(repeats=4, keep=0.6, shape=(9,))
    data = brute.add(data, 0.3 * (table.cond == "b") + 5)
    weights = (
        np.random.default_rng(0).uniform(1, 3, len(table)) if weighted else np.ones(len(table))
    )
    formula = f"~ cond + group + colour + {RANDOM}"
    fits = fit(table, data, formula, weights)
    covs = zip(data.T, fits.estimates.relative_cov, strict=True)
    marginal = data - np.transpose([brute.mixed_model(fits.design, *pair)[3] for pair in covs])
    root = np.sqrt(weights)[:, None]
    x, y = root * fits.design.fixed.values, root * marginal
    cond, colour = (one.matrix for one in read_hypotheses(fits.design, ["cond", "colour"]))
    beta, t = least_squares(x, y, cond)
    assert_allclose(beta.T, fits.estimates.beta, atol=1e-8)

    options = {"method": "lmeeeg", "blocks": "subject", "n_permutations": 39, "rng": 5}
    maps = mass_test(
        data, formula, metadata=table, weights=weights, terms=["cond", "colour"], **options
    )
    orders = [shuffle(table.subject.to_numpy(), 5, draw) for draw in range(39)]
    expected = correct(t, [least_squares(x[order], y, cond)[1] for order in orders], e_power=0.66)
    assert_allclose(maps["cond"].stat, t, rtol=1e-6)
    assert_allclose(maps["cond"].H0, expected.H0, rtol=1e-3)
    assert_array_equal(maps["cond"].p_values, expected.p_values)
    assert_allclose(maps["colour"].stat, least_squares(x, y, colour)[1], rtol=1e-6)


def test_it_agrees_with_refitting_in_every_shuffle():
    # The paper's design: 30 subjects x 10 items x 2 conditions x 50 epochs.
    table = crossed(subject=30, item=10, cond=2, epoch=50).astype({"cond": str})
    fields = Fields(np.random.default_rng(0), (4, 8))
    data = 2 * fields.draw(len(table)) + fields.by(table.subject, 0.2) + fields.by(table.item, 0.2)
    data += fields.bump(0.5 * (table.cond == "1"))
    formula, cells = f"~ cond + {RANDOM}", (table.subject * 10 + table.item).to_numpy()
    fits = fit(table, data, formula)
    ours = LmeEEG(fits, read_hypotheses(fits.design, "cond"), cells, 4, 0, None)
    maps = [ours.observed[0], *next(ours.rounds(None))[0]()[0]]
    orders = [np.arange(len(table)), *(shuffle(cells, 0, draw) for draw in range(4))]
    for found, order in zip(maps, orders, strict=True):
        shuffled = table.assign(cond=table.cond.to_numpy()[order])
        refitted = fit_mass(data, formula, metadata=shuffled).t[1].ravel()
        assert np.corrcoef(found, refitted)[0, 1] > 0.999


def test_a_shuffle_is_uniform_within_blocks_and_leaves_lone_trials():
    codes = np.array([2, 0, 2, 5, 2, 0])
    orders = np.array([shuffle(codes, 0, draw) for draw in range(1200)])
    assert (codes[orders] == codes).all()
    assert (np.sort(orders) == np.arange(6)).all()
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert counts.size == 12
    assert 65 < counts.min() < counts.max() < 135


def test_a_shuffle_of_the_kept_trials_has_their_order_in_the_whole():
    rng = np.random.default_rng(0)
    codes, keep = rng.integers(0, 9, 500), rng.random(500) < 0.7
    keep[codes == 4] = False
    whole, kept = shuffle(codes, 1, 2), np.flatnonzero(keep)[shuffle(codes, 1, 2, keep)]
    for block in range(9):
        order = whole[codes == block]
        assert kept[codes[keep] == block].tolist() == order[keep[order]].tolist()


@pytest.mark.parametrize(
    ("study", "given", "blocks"),
    [
        ({"repeats": 8, "keep": 0.9}, None, "subject:item"),
        ({"repeats": 2, "keep": 0.5}, None, "subject"),
        ({"repeats": 2, "keep": 0.5}, ["subject", "item"], "subject:item"),
        ({}, False, "all trials"),
    ],
)
def test_blocks_come_from_the_design_or_the_user(study, given, blocks):
    table, data = brute.study(**study)
    data = brute.add(data, 3 * (table.cond == "b"))
    options = {"method": "lmeeeg", "n_permutations": 99, "blocks": given, "rng": 0}
    found = mass_test(data, f"~ cond + {RANDOM}", metadata=table, **options)["cond"]
    assert found.analysis.options["blocks"] == blocks
    assert found.mask.all()


@pytest.mark.parametrize("term", ["group", "Intercept"])
def test_what_a_shuffle_cannot_change_is_refused(term):
    table, data = brute.study(keep=0.7)
    with pytest.raises(ValueError, match=f"cannot test '{term}'.*method='score'"):
        mass_test(data, f"~ cond * group + {RANDOM}", metadata=table, method="lmeeeg", terms=term)
