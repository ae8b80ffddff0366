"""Exact first and second derivatives of the criterion in the variance parameters.

With ``V_a = Z e_a Z'``, ``r = y'Py``, ``v = Z'Py`` and ``M = Z'PZ``::

    gradient_a = tr(P V_a) - dof * v'e_a v / r
    hessian_ab = -tr(P V_a P V_b) + dof * (2 v'e_a M e_b v / r - (v'e_a v)(v'e_b v) / r^2)
    average_information_ab = dof * (v'e_a M e_b v / r - (v'e_a v)(v'e_b v) / r^2)

M is never formed. With ``c = n b`` and ``u = I - k s``, its blocks are ``M11 = d - c k c'``,
``M12 = c u`` and ``M22 = s u``, and Z1 enters the traces only through ``f_a = c'e_a c``.
"""

import numpy as np

from mne_lme.lmm.blocks import Blocks, Layout
from mne_lme.lmm.kernels import dense, levels
from mne_lme.lmm.kernels.blas import dot, gemm, gemv
from mne_lme.lmm.kernels.criterion import solve_rest
from mne_lme.lmm.kernels.parameters import congruence
from mne_lme.lmm.kernels.workspace import Point, Scratch
from mne_lme.runtime.kernels import NO, YES, at, inner

# Above this, Sigma of Z2 is inverted to spare three matrix products, at the cost of three digits.
_INVERTIBLE = 1e-3


@inner
def _within_levels(lay: Layout, blocks: Blocks, point: Point, scratch: Scratch) -> None:
    """Start the traces of Z1's parameters with what each level gives on its own."""
    k1, _, q1 = blocks.a.shape
    m, zero = len(blocks.rr), np.int64(0)
    own, c, ck = scratch.levels[0], scratch.tall[0], scratch.tall[1]
    if len(blocks.grams):
        # The class's mean of c k c' serves, as all that follows is linear in it.
        gemv(scratch.classes, 0.0, 1.0, blocks.grams, False, point.k.reshape(-1))
        for level in range(q1):
            group = at(blocks.level_class[level])
            mean = scratch.classes[group] / blocks.class_size[group]
            own[0, 0, level] = point.d[0, 0, level] - 2.0 * mean * point.n[0, 0, level] ** 2
    else:
        levels.apply_to_rows(c, point.n, blocks.b)
        gemm(ck, 0.0, 1.0, c, False, point.k, False)
        for i in range(k1):
            for j in range(i + 1):
                for level in range(q1):
                    shared = dense.block_dot(
                        ck, i * q1 + level, zero, c, j * q1 + level, zero, zero + 1, m
                    )
                    own[i, j, level] = own[j, i, level] = point.d[i, j, level] - 2.0 * shared

    pairs = scratch.pairs
    gemm(pairs, 0.0, 1.0, point.d.reshape(-1, q1), False, own.reshape(-1, q1), True)
    for a in range(blocks.n_first):
        i, j = lay.row[a], lay.col[a]
        total = 0.0
        for level in range(q1):
            total += point.d[at(i), at(j), level] + own[at(i), at(j), level]
        point.trace[a] = lay.weight[a] * total
        for b in range(a + 1):
            r, s = lay.row[b], lay.col[b]
            total = pairs[i * k1 + r, j * k1 + s] + pairs[j * k1 + s, i * k1 + r]
            total += pairs[i * k1 + s, j * k1 + r] + pairs[j * k1 + r, i * k1 + s]
            point.trace2[a, b] = lay.weight[a] * lay.weight[b] * total


@inner
def _through_rest(a: int, lay: Layout, blocks: Blocks, point: Point, scratch: Scratch) -> None:
    """Leave ``f_a`` in ``square[0]`` and ``k f_a`` in ``products[a]``; add ``tr(k f_a k f_b)``."""
    q1, m = blocks.a.shape[2], len(blocks.rr)
    f, flipped, c = scratch.square[0], scratch.square[1], scratch.tall[0]
    if len(blocks.grams):
        for level in range(q1):
            scratch.classes[at(blocks.level_class[level])] = point.n[0, 0, level] ** 2
        gemv(f.reshape(-1), 0.0, 1.0, blocks.grams, True, scratch.classes)
    else:
        i, j = lay.row[a] * q1, lay.col[a] * q1
        gemm(flipped, 0.0, lay.weight[a], c[i : i + q1], True, c[j : j + q1], False)
        for r in range(m):
            for s in range(m):
                f[r, s] = flipped[r, s] + flipped[s, r]
    product = scratch.products[a]
    gemm(product, 0.0, 1.0, point.k, False, f, False)
    for r in range(m):
        for s in range(m):
            flipped[r, s] = product[s, r]
    for b in range(a + 1):
        point.trace2[a, b] += dot(flipped.reshape(-1), scratch.products[b].reshape(-1))


@inner
def _within_rest(m22: np.ndarray, lay: Layout, first: int, point: Point) -> None:
    """Set the traces among Z2's parameters."""
    for a in range(first, lay.row.size):
        i, j, rows = lay.offset[lay.row[a]], lay.offset[lay.col[a]], lay.n_levels[lay.row[a]]
        total = 0.0
        for level in range(rows):
            total += m22[at(i + level), at(j + level)]
        point.trace[a] = 2.0 * lay.weight[a] * total
        for b in range(first, a + 1):
            r, s, n = lay.offset[lay.row[b]], lay.offset[lay.col[b]], lay.n_levels[lay.row[b]]
            total = dense.block_dot(m22, i, r, m22, j, s, rows, n)
            total += total if i == j or r == s else dense.block_dot(m22, i, s, m22, j, r, rows, n)
            point.trace2[a, b] = 2.0 * lay.weight[a] * lay.weight[b] * total


@inner
def _invertible(k1: int, point: Point) -> bool:
    found = True
    for c in range(k1, point.values.size):
        found &= point.values[c] > _INVERTIBLE
    return found


@inner
def _undo_scaling(lay: Layout, k1: int, point: Point, scratch: Scratch) -> None:
    """Turn traces of ``Sigma M Sigma`` into traces of M, for Z2, by ``parameters[0]``."""
    inverse, change, room = scratch.effects[0], scratch.parameters[0], scratch.parameters[1]
    k = point.values.size
    for i in range(k):
        for j in range(k):
            total = 1.0 if i == j and i < k1 else 0.0
            for c in range(k1, k):
                total += point.vectors[i, c] * point.vectors[j, c] / point.values[c]
            inverse[i, j] = total
    congruence(change, lay, inverse)
    gemv(room[0], 0.0, 1.0, change, False, point.trace)
    dense.copy(point.trace, room[0])


@inner
def first_traces(lay: Layout, blocks: Blocks, point: Point, scratch: Scratch) -> None:
    """Set ``point.trace``, and the cheap part of ``trace2``. Neither depends on the response."""
    k1, q2 = len(blocks.a), len(blocks.rr) - blocks.n_fixed
    invertible, m22 = _invertible(k1, point), scratch.square[1]
    if invertible:
        # Here u Sigma = k, and Sigma M22 Sigma = Sigma - k.
        for r in range(q2):
            for c in range(q2):
                m22[r, c] = -point.k[r, c]
        for a in range(blocks.n_first, lay.row.size):
            i, j = lay.row[a], lay.col[a]
            entry = dot(point.root[i], point.root[j])
            for level in range(lay.n_levels[i]):
                r, c = lay.offset[i] + level, lay.offset[j] + level
                m22[r, c] = m22[c, r] = entry - point.k[r, c]
    else:
        u_t = scratch.square[2]
        gemm(u_t[:q2], 0.0, -1.0, point.s[:q2], False, point.k, False)
        for c in range(q2):
            u_t[c, c] += 1.0
        gemm(m22[:q2], 0.0, 1.0, u_t[:q2], False, point.s, False)
    _within_rest(m22, lay, blocks.n_first, point)
    _within_levels(lay, blocks, point, scratch)
    if invertible:
        _undo_scaling(lay, k1, point, scratch)


@inner
def second_traces(lay: Layout, blocks: Blocks, point: Point, scratch: Scratch) -> None:
    """Finish ``point.trace2`` from what `first_traces` left."""
    m, n, zero = len(blocks.rr), lay.row.size, np.int64(0)
    q2, invertible = m - blocks.n_fixed, _invertible(len(blocks.a), point)
    u_t = point.k if invertible else scratch.square[2]
    for a in range(blocks.n_first):
        _through_rest(a, lay, blocks, point, scratch)
        u_f = scratch.products[a] if invertible else scratch.square[3]
        if not invertible:
            gemm(u_f[:q2], 0.0, 1.0, u_t[:q2], False, scratch.square[0], False)
        for b in range(blocks.n_first, n):
            i, j, rows = lay.offset[lay.row[b]], lay.offset[lay.col[b]], lay.n_levels[lay.row[b]]
            total = dense.block_dot(u_f, i, zero, u_t, j, zero, rows, m)
            point.trace2[b, a] = 2.0 * lay.weight[b] * total
    for a in range(n):
        for b in range(a):
            point.trace2[b, a] = point.trace2[a, b]
    if invertible:
        change, half = scratch.parameters[0], scratch.parameters[1]
        gemm(half, 0.0, 1.0, change, False, point.trace2, False)
        gemm(point.trace2, 0.0, 1.0, half, False, change, False)


@inner
def direction(out: np.ndarray, a: int, v: np.ndarray, lay: Layout, blocks: Blocks) -> None:
    """Set ``out = e_a v``, for a vector over the columns of ``[Z X]``."""
    shift = 0 if a < blocks.n_first else len(blocks.b)
    i, j, weight = shift + lay.offset[lay.row[a]], shift + lay.offset[lay.col[a]], lay.weight[a]
    for c in range(out.size):
        out[c] = 0.0
    for level in range(lay.n_levels[lay.row[a]]):
        out[at(i + level)] = weight * v[at(j + level)]
    for level in range(lay.n_levels[lay.row[a]]):
        out[at(j + level)] += weight * v[at(i + level)]


@inner
def slopes(
    v: np.ndarray, r: float, lay: Layout, blocks: Blocks, scratch: Scratch, out: np.ndarray
) -> None:
    """Set ``out_a = v'e_a v / r``, by how much ``log(r)`` falls along each parameter."""
    for a in range(out.size):
        direction(scratch.directions[a], a, v, lay, blocks)
        out[a] = dot(scratch.directions[a], v) / r


@inner
def average_information(
    r: float,
    falls: np.ndarray,
    lay: Layout,
    blocks: Blocks,
    point: Point,
    scratch: Scratch,
    out: np.ndarray,
) -> None:
    """Set the average information, from the directions and results that `slopes` left."""
    size1, k1 = len(blocks.b), len(blocks.a)
    images, solved, long = scratch.images[0], scratch.images[1], scratch.long[0]
    for a in range(falls.size):
        own = scratch.directions[a]
        if a < blocks.n_first:
            levels.apply(long, point.n, YES, own)
            gemv(images[a], 0.0, 1.0, blocks.b, True, long)
            levels.apply(long, point.d, NO, own)
        else:
            gemv(images[a], 0.0, 1.0, point.s, False, own[size1:])
        solve_rest(solved[a], images[a], lay, k1, point, scratch.short[0])
        for b in range(a + 1):
            if a < blocks.n_first:
                form = dot(long, scratch.directions[b])
            else:
                form = dot(images[b], own[size1:])
            form -= dot(images[b], solved[a])
            out[a, b] = out[b, a] = blocks.dof * (form / r - falls[a] * falls[b])
