import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme.lmm.kernels import dense


@numba.njit
def sweep(a, start, stop, panels, pivot):
    return dense.sweep(a, start, stop, panels, pivot)


@pytest.mark.parametrize("block", [8, 32])
@pytest.mark.parametrize("m", [1, 7, 8, 9, 23, 64, 301])
def test_sweeping_in_two_parts_inverts(m, block):
    root = np.random.default_rng(m).standard_normal((m, 2 * m))
    a = root @ root.T
    found, room = a.copy(), (np.zeros((2, block, m)), np.zeros((block, block)))
    cut = 2 * m // 3
    assert sweep(found, 0, cut, *room) == pytest.approx(np.linalg.slogdet(a[:cut, :cut])[1])
    assert_allclose(found[:cut, cut:], np.linalg.solve(a[:cut, :cut], a[:cut, cut:]), atol=1e-12)
    sweep(found, cut, m, *room)
    assert_allclose(found, -np.linalg.inv(a), atol=1e-12)
