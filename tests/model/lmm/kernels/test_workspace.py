import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme.model.lmm.blocks import Blocks
from mne_lme.model.lmm.kernels.workspace import interpolation


@pytest.mark.parametrize("spread", [1e-7, 0.1, 0.5, 2.0])
def test_a_few_nodes_stand_for_all_levels_at_any_variance(spread):
    a = np.exp(np.random.default_rng(0).uniform(-spread, spread, 300))
    blocks = Blocks(a[None, None], np.zeros((300, 2)), np.zeros((2, 2)), 1, 1, 10.0, True)
    nodes, weights = interpolation(blocks)
    assert 0 < nodes.size < 40
    variance = np.logspace(-6, 9, 61)[:, None]
    for power, rtol in (1, 1e-12), (3, 1e-9):
        exact = (1 + variance * a) ** -power
        assert_allclose((1 + variance * nodes) ** -power @ weights, exact, rtol=rtol)
