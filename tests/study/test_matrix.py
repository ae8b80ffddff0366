from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mne_lme.study.matrix import Block, TrialMatrix


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 2, 4), (5, 1), (1, 3, 1)])
def test_every_range_equals_the_stacked_copy(shape):
    rng = np.random.default_rng(0)
    plain = np.asfortranarray(rng.standard_normal((3, *shape)))
    wider = rng.standard_normal((4, shape[0] + 2, *shape[1:]))
    order = rng.permutation(shape[0] + 2)[: shape[0]]
    patch = rng.standard_normal((4, *shape[1:]))
    replaced = {0: patch, shape[0] - 1: None}
    second = wider[:, order]
    for channel, patched in replaced.items():
        second[:, channel] = np.nan if patched is None else patched
    expected = np.concatenate([plain, second]).reshape(7, -1)

    matrix = TrialMatrix([Block(plain), Block(wider, "b", order, replaced)], shape)
    assert matrix.shape == expected.shape
    for stop in range(expected.shape[1] + 1):
        for start in range(stop + 1):
            block = matrix.read(start, stop)
            assert_array_equal(block, expected[:, start:stop])
            assert_array_equal(matrix.absent(start, stop), np.isnan(block))
            assert block.flags.c_contiguous and block.flags.writeable and block.flags.owndata


@pytest.mark.parametrize(
    ("given", "expected"),
    [(["f4"], "f4"), ([">f4"], "f4"), (["f4", "f8"], "f8"), (["i4"], "f8"), (["f2"], "f8")],
)
def test_only_float32_stays_single(given, expected):
    matrix = TrialMatrix([Block(np.ones((2, 3), dtype)) for dtype in given], (3,))
    assert matrix.read(0, 3).dtype == expected


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8"])
@pytest.mark.parametrize("step", [1, 2, -1])
def test_views_with_any_strides_read_right(dtype, step):
    data = np.random.default_rng(0).standard_normal((30, 4, 90)).astype(dtype)[::-1, :, 3::step]
    data.flags.writeable = False
    width = data.shape[2]
    block = TrialMatrix([Block(data)], data.shape[1:]).read(1, 2 * width - 1)
    assert_array_equal(block, data.reshape(30, -1)[:, 1 : 2 * width - 1])


def test_threads_read_the_same():
    data = np.random.default_rng(0).standard_normal((50, 8, 40))
    matrix = TrialMatrix([Block(data, channels=np.arange(8)[::-1])], (8, 40))
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda start: matrix.read(start, start + 16), range(0, 320, 16)))
    assert_array_equal(np.hstack(parts), data[:, ::-1].reshape(50, -1))


def test_a_range_outside_is_refused():
    with pytest.raises(IndexError, match="0 to 3"):
        TrialMatrix([Block(np.ones((2, 3)))], (3,)).read(2, 4)
