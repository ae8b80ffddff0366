"""Smoothing against dense algebra, on random graphs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.score.statistic.smoothing import covariance, smoothed


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("steps", [0, 1, 2, 3])
def test_smoothing_stops_at_the_first_step_that_is_smooth_enough(steps):
    rng = np.random.default_rng(steps)
    adjacency = Graph.of(rng.random((60, 60)) < 0.03, (60,)).matrix()
    dense, sd = adjacency.toarray(), rng.uniform(0.5, 2, 60)
    rows = expected = unit(rng.standard_normal((60, 19)))
    for _ in range(steps):
        expected = unit(dense @ expected + 2 * expected)
    wanted = (dense * np.outer(sd, sd) * (expected @ expected.T)).sum()

    assert covariance(expected, sd, adjacency) == pytest.approx(wanted)
    assert_allclose(smoothed(rows.copy(), sd, wanted - 1e-9, adjacency), expected, atol=1e-12)
