"""Cluster depth against permuco, and against its definition written out."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from mne_lme import correct, mass_test
from mne_lme.inference.corrections.correction import Tally
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.corrections.p_values import correct_tallies
from mne_lme.inference.corrections.table import CORRECTIONS
from tests.results.tested import planted

pytestmark = pytest.mark.filterwarnings("ignore:Some samples exceed")


def smooth(rng, *shape):
    maps = ndimage.gaussian_filter1d(rng.standard_normal(shape), 2.0, mode="wrap")
    return maps / maps.std()


def runs(one, tail):
    """Yield (channel, times, has a head, has a tail) for each run beyond 1.5."""
    for channel, row in enumerate(one):
        sides = np.sign(row) * (abs(row) > 1.5) * (row * tail >= 0)
        for side, group in groupby(range(len(row)), sides.__getitem__):
            if side and (times := list(group)):
                yield channel, times, times[0] > 0, times[-1] < len(row) - 1


def by_depth(maps, tail, null):
    found = np.zeros((len(maps), maps.shape[-1]))
    for row, one in zip(found, maps, strict=True):
        for channel, times, head, end in runs(one, tail):
            forwards = {"head": head, "tail": False, "edge": head or not end}[null]
            backwards = {"head": False, "tail": end, "edge": end or not head}[null]
            for order in [times] * forwards + [times[::-1]] * backwards:
                row[: len(times)] = np.maximum(row[: len(times)], abs(one[channel, order]))
    return found[:, found.any(axis=0)]


def troendle(values, null):
    rows = np.vstack([np.pad(values, (0, null.shape[1] - len(values))), null])
    ranks = np.ceil(stats.rankdata(-rows, axis=0))
    p, last = np.zeros(rows.shape[1]), 0
    for rank in np.unique(ranks[0]):
        last = max(last, (ranks[:, ranks[0] >= rank].min(axis=1) <= rank).mean())
        p[ranks[0] == rank] = last
    return p[: len(values)]


def by_definition(maps, tail, others=()):
    nulls = {
        name: np.hstack([by_depth(one, tail, name) for one in (maps, *others)])
        for name in ("head", "tail", "edge")
    }
    p = np.ones(maps[0].shape)
    for channel, times, head, end in runs(maps[0], tail):
        values, both = abs(maps[0][channel, times]), head and end
        tests = [troendle(values, nulls["head" if both else "edge"])] if head or not end else []
        if end or not head:
            tests.append(troendle(values[::-1], nulls["tail" if both else "edge"])[::-1])
        p[channel, times] = np.max(tests, axis=0)
    return p


@pytest.mark.parametrize("number", [1, 2, 3])
def test_equals_permuco(data_dir, number):
    maps = np.loadtxt(data_dir / "cluster_depth" / f"maps{number}.csv", delimiter=",")
    expected = pd.read_csv(data_dir / "cluster_depth" / f"p{number}.csv", header=None)[0]
    found = correct(maps[0], maps[1:], correction="depth", threshold=2.13, tail=1)
    assert_allclose(found.p_values, expected.fillna(1), atol=1e-10)


@pytest.mark.parametrize("tail", [-1, 0, 1])
@pytest.mark.parametrize("n_times", [1, 5, 24])
def test_channels_signs_edges_and_ties_follow_the_definition(tail, n_times):
    maps = smooth(np.random.default_rng(n_times), 80, 4, 24).round(1)[..., :n_times]
    maps[0, 0] += 4  # the whole window
    maps[0, 1, n_times // 2 :] -= 4
    maps[0, 2, 1:3] += 5  # two signs side by side
    maps[0, 2, 3:4] -= 5
    found = correct(maps[0], maps[1:], correction="depth", threshold=1.5, tail=tail)
    assert_allclose(found.p_values, by_definition(maps, tail))
    mirror = correct(-maps[0], -maps[1:], correction="depth", threshold=1.5, tail=-tail)
    assert_array_equal(mirror.p_values, found.p_values)
    apart = correct(
        maps[0], maps[1:], correction="depth", threshold=1.5, tail=tail, adjacency=False
    )
    assert_array_equal(apart.p_values, found.p_values)


def test_terms_of_a_family_share_one_step_down():
    terms = smooth(np.random.default_rng(0), 2, 100, 2, 20)
    terms[:, 0, 0, 5:12] += 3
    how = CORRECTIONS["depth"](Graph.of(None, (2, 20)), threshold=1.5, n_times=20)
    flat = terms.reshape(2, 100, -1)
    tallies = {k: Tally(m[0], how.summarise(m[1:], m[0]), 99) for k, m in enumerate(flat)}
    found = correct_tallies(tallies, how, 0.05, together=True)
    for own in (0, 1):
        expected = by_definition(terms[own], 0, [terms[1 - own]]).ravel()
        assert_allclose(found[own].p_values, expected)
        assert (expected > by_definition(terms[own], 0).ravel()).any()


def test_a_slow_wave_to_the_end_is_found_and_does_not_leak_backwards():
    maps = smooth(np.random.default_rng(1), 1000, 3, 40)
    maps[0, 1, 25:] += 7
    found = correct(maps[0], maps[1:], correction="depth")
    assert found.mask[1, 25:].all() and found.mask.sum() == 15


def test_a_draw_that_repeats_the_observed_map_ties_with_it():
    maps = smooth(np.random.default_rng(2), 200, 30)
    maps[0, 10:16] += 6
    exact, rounded = (
        correct(maps[0], [*maps[1:], *[factor * maps[0]] * 20], correction="depth").p_values
        for factor in (1, 1 - 1e-7)
    )
    assert_array_equal(exact, rounded)
    assert exact.min() > 0.1


def test_too_few_draws_to_decide_is_said():
    maps = smooth(np.random.default_rng(3), 60, 8, 60)
    maps[0, 0, 20:22] = 50
    with pytest.warns(RuntimeWarning, match="exceed all 59 null maps"):
        assert not correct(maps[0], maps[1:], correction="depth").mask.any()


def test_nothing_beyond_the_threshold():
    found = correct(np.zeros((2, 5)), np.zeros((30, 2, 5)), correction="depth")
    assert (found.p_values == 1).all() and not found.clusters and not found.H0.size


def test_t_and_f_maps_mark_the_planted_samples_alone_and_as_a_family():
    expected = np.zeros((2, 8, 30), bool)
    expected[0, 2:4, 15:21] = expected[1, :2, 15:21] = True
    options = {"terms": ["cond", "colour"], "correction": "depth", "rng": 0}
    formula = "~ cond + colour + dose + (1|subject)"
    alone, family = (
        mass_test(planted.epochs(), formula, across_terms=together, **options).values()
        for together in (False, True)
    )
    for one, other, truth in zip(alone, family, expected, strict=True):
        assert_array_equal(one.mask, truth)
        assert_array_equal(other.mask, truth)
        assert (other.p_values[truth] > one.p_values[truth]).all()
    with pytest.raises(ValueError, match="windows have no samples"):
        mass_test(planted.epochs(), formula, windows=planted.WINDOWS, **options)
