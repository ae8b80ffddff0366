import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_lme.model.lmm.kernels import dense
from mne_lme.model.lmm.kernels.instructions import entry
from mne_lme.model.lmm.kernels.workspace import padded_size
from mne_lme.runtime.kernels import kernel


@kernel
def sweep(a, start, stop, panels, pivot):
    return dense.sweep(a, start, stop, panels, pivot)


@kernel
def rows_times(out, fresh, a, b):
    dense.rows_times(entry(out), fresh, 2.0, entry(a), len(a), b)


@pytest.mark.parametrize("block", [8, 32])
@pytest.mark.parametrize("m", [1, 7, 8, 9, 23, 64, 301])
def test_sweeping_in_two_parts_inverts(m, block):
    root = np.random.default_rng(m).standard_normal((m, 2 * m))
    a, size = root @ root.T, padded_size(m)
    found, room = np.pad(a, (0, size - m)), (np.zeros((2, block, size)), np.zeros((block, block)))
    cut = 2 * m // 3
    assert sweep(found, 0, cut, *room) == pytest.approx(np.linalg.slogdet(a[:cut, :cut])[1])
    assert_allclose(found[:cut, cut:m], np.linalg.solve(a[:cut, :cut], a[:cut, cut:]), atol=1e-12)
    sweep(found, cut, m, *room)
    assert_allclose(found, np.pad(-np.linalg.inv(a), (0, size - m)), atol=1e-12)


@pytest.mark.parametrize("width", [8, 16, 24, 56])
@pytest.mark.parametrize("depth", [1, 5, 300])
def test_products_of_every_shape_stay_in_bounds(width, depth):
    rng = np.random.default_rng(0)
    for n in range(1, 20):
        a, b = rng.integers(-9, 9, (n, depth)) * 1.0, rng.integers(-9, 9, (depth, width)) * 1.0
        out = np.full((n + 2, width), np.nan)
        rows_times(out[1:], True, a, b)
        rows_times(out[1:], False, a, b)
        assert_array_equal(out[1:-1], 4 * a @ b)
        assert np.isnan(out[[0, -1]]).all()
