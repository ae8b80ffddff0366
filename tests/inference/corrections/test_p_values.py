"""The corrections against their definitions, SciPy and MNE."""

from itertools import product

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from mne_lme import correct
from mne_lme.inference.corrections.correction import Tally
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.corrections.p_values import correct_tallies
from mne_lme.inference.corrections.table import CORRECTIONS
from mne_lme.runtime.lattice import lattice
from tests import brute

RNG = np.random.default_rng(0)
MAPS = 3 * ndimage.gaussian_filter(RNG.standard_normal((100, 4, 9)), (0, 1, 1))
OBSERVED, NULL = MAPS[0] + np.linspace(-3, 4, 9), MAPS[1:]


def facing(maps, tail):
    return maps * tail if tail else np.abs(maps)


def p_from_maxima(evidence, maxima):
    return (1 + (maxima[:, None, None] >= evidence).sum(axis=0)) / (1 + len(maxima))


@pytest.mark.parametrize("tail", [-1, 0, 1])
def test_each_correction_follows_its_definition(tail):
    def p(name):
        return correct(OBSERVED, NULL, correction=name, tail=tail).p_values

    height, null = facing(OBSERVED, tail), facing(NULL, tail)
    assert_allclose(p("max"), p_from_maxima(height, null.max(axis=(1, 2))))
    plain = (1 + (null >= height).sum(axis=0)) / 100
    assert_allclose(p("none"), plain)
    assert_allclose(p("fdr"), stats.false_discovery_control(plain, axis=None).reshape(4, 9))
    enhanced = [
        facing(brute.tfce(one, lattice((4, 9))), tail).clip(0) for one in [OBSERVED, *NULL[:19]]
    ]
    found = correct(OBSERVED, NULL[:19], tail=tail)
    assert_allclose(found.H0, np.max(enhanced[1:], axis=(1, 2)))
    assert_allclose(found.p_values, p_from_maxima(enhanced[0], found.H0))
    assert found.mask.any()


@pytest.mark.parametrize("tail", [0, 1])
def test_cluster_mass_is_mnes(tail):
    data = MAPS[:8] + np.linspace(-1.5, 1.5, 9)
    signs = np.array(list(product([1, -1], repeat=8)))[: 256 if tail else 128]
    t = stats.ttest_1samp(signs[:, :, None, None] * data, 0, axis=1).statistic
    found = correct(t[0], t[1:], correction="cluster", threshold=2.0, tail=tail)
    _, clusters, p_values, _ = mne.stats.permutation_cluster_1samp_test(
        data, threshold=2.0, tail=tail, n_permutations=1000, out_type="indices"
    )
    assert len(found.clusters) == len(clusters) > 0
    for cluster, p in zip(clusters, p_values, strict=True):
        # MNE's exact test may count one pattern more or less.
        assert_allclose(found.p_values[cluster], p, atol=1.01 / len(signs))
        assert found.clusters[found.cluster_labels[cluster][0] - 1].sum() == len(cluster[0])
    assert_array_equal(found.cluster_p_values, np.sort(found.cluster_p_values))


def test_across_terms_is_the_minimum_p_procedure():
    how = CORRECTIONS["max"](Graph.of(None, (36,)))
    terms = np.array([[OBSERVED, *NULL], [50 * OBSERVED[::-1] - 20, *(50 * NULL[::-1])]])
    maxima = np.abs(terms).max(axis=(2, 3))
    tallies = [Tally(one[0].ravel(), top[1:], 99) for one, top in zip(terms, maxima, strict=True)]
    smallest = (maxima[:, :, None] >= maxima[:, None]).mean(axis=1).min(axis=0)
    together = correct_tallies(dict(enumerate(tallies)), how, 0.05, together=True).values()
    for one, top, found in zip(terms, maxima, together, strict=True):
        own = (top[:, None] >= np.abs(one[0]).ravel()).mean(axis=0)
        assert_allclose(found.p_values, (smallest[:, None] <= own).mean(axis=0))
        assert (found.p_values > own).any()


def test_opposite_signs_never_share_a_cluster():
    found = correct([5.0, 5.0, -5.0, 0.0], np.zeros((99, 4)))
    assert found.cluster_labels.tolist() == [1, 1, 2, 0]
    assert found.p_values.tolist() == [0.01, 0.01, 0.01, 1]


def test_a_generator_that_reuses_its_array_gives_the_same_result():
    def generate():
        buffer = np.empty((4, 9))
        for one in np.tile(NULL, (4, 1, 1)):
            buffer[:] = one
            yield buffer

    assert_array_equal(
        correct(OBSERVED, generate(), n_jobs=2).H0, np.tile(correct(OBSERVED, NULL).H0, 4)
    )


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        (NULL.T, {}, "Null map 0 has shape"),
        (NULL * np.nan, {}, "Null map 0 is nan"),
        (NULL[:0], {}, "no null maps"),
        (NULL, {"correction": "holm"}, "correction must be one of"),
        (NULL, {"alpha": 5}, "alpha"),
        (NULL, {"threshold": 2}, "threshold is for correction='cluster'"),
        (NULL, {"correction": "cluster", "threshold": -2}, "from 0"),
    ],
)
def test_bad_input_is_refused(null, options, message):
    with pytest.raises(ValueError, match=message):
        correct(OBSERVED, null, **options)


def test_a_graph_holds_each_neighbour_once():
    assert Graph.of(None, (3, 4)).matrix().nnz == 2 * (3 * 3 + 2 * 4)
