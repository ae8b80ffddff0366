"""The design as the kernels read it, and the arrays that they reuse from response to response.

``m`` counts the columns of R, padded with zeros to a multiple of 8.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mne_lme.model.lmm.blocks import Blocks, Layout
from mne_lme.model.lmm.kernels.dense import DEPTH
from mne_lme.runtime.kernels import aligned_zeros

_MOST_GRAMS = 2**24  # floats


class Padded(NamedTuple):
    """`Blocks`, with rows that start on a cache line.

    The levels of a scalar term share their work through a few nodes (see `interpolation`).
    ``grams`` has the lower triangle of ``b'b`` with each node's weights, and then of ``rr``: the
    first row of all of them, then the second, and so on.
    """

    a: np.ndarray  # (k1, k1, q1)
    b: np.ndarray  # (k1 * q1, m)
    rr: np.ndarray  # (m, m)
    ones: np.ndarray  # (q1,)
    grams: np.ndarray
    nodes: np.ndarray  # values of a; empty if the levels do not share
    n_first: int
    n_later: int  # the columns of Z2
    n_fixed: int
    dof: float
    reml: bool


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
    trace: np.ndarray  # (n_parameters,) tr(P V_a)
    trace2: np.ndarray  # (n_parameters, n_parameters) tr(P V_a P V_b)
    sums: np.ndarray  # (3, m, m) s; with nodes, also c'c and c'd c, for c = n b
    counted: np.ndarray  # (m, m) swept itself for REML; for ML, as if there were no X


class Scratch(NamedTuple):
    """Room for intermediate results."""

    effects: np.ndarray  # (k, k)
    core: np.ndarray  # (k1, k1, q1)
    half: np.ndarray  # (k1, k1, q1)
    shares: np.ndarray  # (3, n_nodes + 1)
    tall: np.ndarray  # (k1 * q1, m)
    strip: np.ndarray  # (DEPTH, m)
    spherical: np.ndarray  # (m, m) Lambda' s Lambda
    u: np.ndarray  # (m, m) k = Lambda u
    k: np.ndarray  # (m, m) P = V1^-1 - V1^-1 R k R' V1^-1; for ML, V^-1 in place of P
    square: np.ndarray  # (m, m)
    products: np.ndarray  # (n_first, m, m)
    panels: np.ndarray  # (2, block, m)
    pivot: np.ndarray  # (block, block)
    long: np.ndarray  # (n_first, k1 * q1)
    short: np.ndarray  # (3, m)
    directions: np.ndarray  # (n_parameters, k1 * q1 + m)
    images: np.ndarray  # (3, n_parameters, m)
    trace: np.ndarray  # (n_parameters,) with Z2's parameters in the coordinates of Lambda
    trace2: np.ndarray  # (n_parameters, n_parameters) likewise
    change: np.ndarray  # (n_parameters, n_parameters) from those coordinates
    parameters: np.ndarray  # (n_parameters, n_parameters)


def padded_size(size: int) -> int:
    """Round up to a multiple of 8."""
    return size + -size % 8


def interpolation(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Return a few values of a scalar term's ``a``, and ``(n_nodes, q1)`` weights on them.

    What a level adds to the criterion is a function of ``1 / (1 + a Sigma)``. Whatever Sigma is,
    its poles in ``log(a)`` are pi from the real line, so Chebyshev's nodes give it to the last
    digit. Where levels have fewer distinct values, those serve. If neither pays, there are none.
    """
    k1, _, q1 = blocks.a.shape
    a = blocks.a[0, 0]
    _, first, own = np.unique(a.round(12), return_index=True, return_inverse=True)
    logs = np.log(np.where(a > 0, a, a.max()))
    middle, half = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2 + 1e-9
    count = min(int(38 / np.arcsinh(0.9 * np.pi / half)) + 2, first.size)
    if k1 > 1 or 3 * count > q1 or count * blocks.rr.size > 2 * _MOST_GRAMS:
        return np.empty(0), np.empty((0, q1))
    if count == first.size:
        return a[first], 1.0 * (own == np.arange(count)[:, None])
    places = chebyshev.chebpts1(count)
    at_nodes, at_levels = (
        chebyshev.chebvander(x, count - 1) for x in (places, (logs - middle) / half)
    )
    return np.exp(middle + half * places), np.linalg.solve(at_nodes.T, at_levels.T)


def pad(blocks: Blocks) -> Padded:
    """Lay out a design for the kernels."""
    (size1, used), (nodes, weights) = blocks.b.shape, interpolation(blocks)
    m = padded_size(used)
    below = np.arange(m) // 8 <= np.arange(m)[:, None] // 8
    n_grams = (nodes.size + 1) * (nodes.size > 0)
    b, rr, grams = aligned_zeros((size1, m), (m, m), (n_grams * below.sum(),))
    b[:, :used], rr[:used, :used] = blocks.b, blocks.rr
    if n_grams:
        widths = below.sum(axis=1, keepdims=True)
        places = (n_grams * (np.cumsum(widths)[:, None] - widths) + np.arange(m))[below]
        steps = np.broadcast_to(widths, below.shape)[below]
        for node, shares in enumerate(weights):
            rows = b[shares != 0]
            grams[places + node * steps] = ((rows.T * shares[shares != 0]) @ rows)[below]
        grams[places + nodes.size * steps] = rr[below]
    ones, sizes = (
        np.ones(blocks.a.shape[2]),
        (blocks.n_first, used - blocks.n_fixed, blocks.n_fixed),
    )
    return Padded(blocks.a, b, rr, ones, grams, nodes, *sizes, blocks.dof, blocks.reml)


def new_point(layout: Layout, design: Padded) -> Point:
    """Allocate a point."""
    k, n, square = layout.term.size, layout.row.size, design.rr.shape
    shapes = [(k,), (k, k), (k, k), *[design.a.shape] * 3, square, (n,), (n, n), (3, *square)]
    *small, swept, trace, trace2, sums = aligned_zeros(*shapes)
    counted = swept if design.reml else aligned_zeros(square)[0]
    return Point._make([*small, sums[0], swept, trace, trace2, sums, counted])


def new_scratch(layout: Layout, design: Padded, derivatives: bool = True) -> Scratch:
    """Allocate scratch space; less of it, if no derivatives will be taken."""
    k, n = layout.term.size, layout.row.size
    (size1, m), n_nodes = design.b.shape, design.nodes.size
    block = 8 if m < 128 else 16 if m < 512 else 32
    shapes = {
        "effects": (k, k),
        "shares": (3, n_nodes + 1),
        "tall": (size1 * (derivatives and not n_nodes), m),
        "strip": (DEPTH, m),
        "products": (design.n_first * derivatives, m, m),
        "panels": (2, block, m),
        "pivot": (block, block),
        "long": (design.n_first, size1),
        "short": (3, m),
        "directions": (n, size1 + m),
        "images": (3, n, m),
        "trace": (n,),
        **dict.fromkeys(["core", "half"], design.a.shape),
        **dict.fromkeys(["spherical", "square"], (m, m)),
        **dict.fromkeys(["u", "k"], (m * derivatives, m)),
        **dict.fromkeys(["trace2", "change", "parameters"], (n, n)),
    }
    return Scratch(*aligned_zeros(*(shapes[name] for name in Scratch._fields)))
