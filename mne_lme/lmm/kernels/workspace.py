"""The arrays that the kernels reuse from one response to the next."""

from typing import NamedTuple

import numpy as np

from mne_lme.lmm.blocks import Blocks, Layout
from mne_lme.runtime.kernels import aligned_zeros
from mne_lme.runtime.simd import LANES


class Point(NamedTuple):
    """One value of Sigma, and the parts of the criterion that do not depend on the response.

    ``V1 = I + Z1 Sigma Z1'``, and ``Lambda`` applies ``root`` to Z2 and leaves X alone.
    """

    values: np.ndarray  # (k,) Sigma = vectors diag(values) vectors'
    vectors: np.ndarray  # (k, k)
    root: np.ndarray  # (k, k) Sigma = root root'
    w: np.ndarray  # (k1, k1, q1) V1^-1 = I - Z1 w Z1'
    n: np.ndarray  # (k1, k1, q1) I - a w
    d: np.ndarray  # (k1, k1, q1) Z1' V1^-1 Z1
    s: np.ndarray  # (m, m) R' V1^-1 R
    swept: np.ndarray  # (m, m) minus the inverse of Lambda' s Lambda + diag(I, 0)
    k: np.ndarray  # (m, m) P = V1^-1 - V1^-1 R k R' V1^-1; for ML, V^-1 in place of P
    trace: np.ndarray  # (n_parameters,) tr(P V_a)
    trace2: np.ndarray  # (n_parameters, n_parameters) tr(P V_a P V_b)


class Scratch(NamedTuple):
    """Room for intermediate results, named by shape."""

    effects: np.ndarray  # (2, k, k)
    levels: np.ndarray  # (2, k1, k1, q1)
    pairs: np.ndarray  # (k1 * k1, k1 * k1)
    classes: np.ndarray  # (n_classes,)
    tall: np.ndarray  # (2, k1 * q1, m)
    square: np.ndarray  # (4, m, m)
    products: np.ndarray  # (n_first, m, m)
    panels: np.ndarray  # (2, block, m)
    pivot: np.ndarray  # (block, block)
    long: np.ndarray  # (3, k1 * q1)
    short: np.ndarray  # (4, m)
    directions: np.ndarray  # (n_parameters, k1 * q1 + m)
    images: np.ndarray  # (2, n_parameters, m)
    parameters: np.ndarray  # (2, n_parameters, n_parameters)


def new_point(layout: Layout, blocks: Blocks) -> Point:
    """Allocate a point."""
    k, n = layout.term.size, layout.row.size
    shapes = [(k,), (k, k), (k, k), *[blocks.a.shape] * 3, *[blocks.rr.shape] * 3, (n,), (n, n)]
    return Point(*aligned_zeros(*shapes))


def new_scratch(layout: Layout, blocks: Blocks) -> Scratch:
    """Allocate scratch space."""
    k, n, k1 = layout.term.size, layout.row.size, len(blocks.a)
    size1, m = blocks.b.shape
    block = LANES if m < 200 else 32 if m < 512 else 64
    shapes = {
        "effects": (2, k, k),
        "levels": (2, *blocks.a.shape),
        "pairs": (k1 * k1, k1 * k1),
        "classes": (len(blocks.grams),),
        "tall": (2, size1, m),
        "square": (4, m, m),
        "products": (blocks.n_first, m, m),
        "panels": (2, block, m),
        "pivot": (block, block),
        "long": (3, size1),
        "short": (4, m),
        "directions": (n, size1 + m),
        "images": (2, n, m),
        "parameters": (2, n, n),
    }
    return Scratch(*aligned_zeros(*(shapes[name] for name in Scratch._fields)))
