"""The profiled criterion, ``log|V| + log|X'V^-1 X| + dof * log(y'Py)``, and its solution.

ML omits the second term. ``V = I + Z Sigma Z'`` and ``P`` is ``V^-1`` with X projected out.
Z1 is eliminated level by level, which leaves one dense matrix of the size of R to invert.
Names are those of `Blocks` and `Point`.
"""

import numpy as np

from mne_lme.lmm.blocks import Blocks, Layout
from mne_lme.lmm.kernels import dense, levels
from mne_lme.lmm.kernels.blas import dot, gemm, gemv
from mne_lme.lmm.kernels.parameters import decompose
from mne_lme.lmm.kernels.workspace import Point, Scratch
from mne_lme.runtime.kernels import NO, YES, at, inner


@inner
def _mix_columns(
    out: np.ndarray, x: np.ndarray, scale: float, root: np.ndarray, flip: bool, lay: Layout, k1: int
) -> None:
    """Set ``out = scale * x Lambda``, or ``scale * x Lambda'`` if ``flip``."""
    rows, m = x.shape
    done = 0
    for j in range(k1, lay.term.size):
        q, to, fresh = lay.n_levels[j], lay.offset[j], True
        for i in range(k1, lay.term.size):
            if lay.term[i] != lay.term[j]:
                continue
            share, source = scale * (root[j, i] if flip else root[i, j]), lay.offset[i]
            for r in range(rows):
                if fresh:
                    for c in range(q):
                        out[r, at(to + c)] = share * x[r, at(source + c)]
                else:
                    for c in range(q):
                        out[r, at(to + c)] += share * x[r, at(source + c)]
            fresh = False
        done = to + q
    for c in range(done, m):
        for r in range(rows):
            out[r, at(c)] = scale * x[r, at(c)]


@inner
def _mix_rows(
    out: np.ndarray, x: np.ndarray, width: int, root: np.ndarray, flip: bool, lay: Layout, k1: int
) -> None:
    """Set ``out = Lambda' x``, or ``Lambda x`` if ``flip``, for flattened ``(m, width)`` arrays."""
    done = 0
    for j in range(k1, lay.term.size):
        size, to, fresh = lay.n_levels[j] * width, lay.offset[j] * width, True
        for i in range(k1, lay.term.size):
            if lay.term[i] != lay.term[j]:
                continue
            share, source = root[j, i] if flip else root[i, j], lay.offset[i] * width
            if fresh:
                for c in range(size):
                    out[at(to + c)] = share * x[at(source + c)]
            else:
                for c in range(size):
                    out[at(to + c)] += share * x[at(source + c)]
            fresh = False
        done = to + size
    for c in range(done, x.size):
        out[at(c)] = x[at(c)]


@inner
def _eliminate_first(blocks: Blocks, point: Point, scratch: Scratch) -> float:
    """Set ``w``, ``n``, ``d`` and ``s``; return ``log|V1|``."""
    k1, _, q1 = blocks.a.shape
    core, half = scratch.levels[0], scratch.levels[1]
    levels.sandwich(core, point.root, blocks.a, YES, half)
    for i in range(k1):
        for level in range(q1):
            core[i, i, level] += 1.0
    log_det = levels.invert(core)
    levels.sandwich(point.w, point.root, core, NO, half)
    levels.multiply(point.n, blocks.a, point.w)
    for i in range(k1):
        for j in range(k1):
            for level in range(q1):
                point.n[i, j, level] = (i == j) - point.n[i, j, level]
    levels.multiply(point.d, point.n, blocks.a)

    dense.copy(point.s, blocks.rr)
    if len(blocks.grams):
        for level in range(q1):
            scratch.classes[at(blocks.level_class[level])] = point.w[0, 0, level]
        gemv(point.s.reshape(-1), 1.0, -1.0, blocks.grams, True, scratch.classes)
    else:
        levels.apply_to_rows(scratch.tall[0], point.w, blocks.b)
        gemm(point.s, 1.0, -1.0, blocks.b, True, scratch.tall[0], False)
    return log_det


@inner
def move(x: np.ndarray, lay: Layout, blocks: Blocks, point: Point, scratch: Scratch) -> float:
    """Factor the design at the parameters ``x``; return the criterion's log determinants."""
    decompose(x, lay, scratch.effects[0], point.values, point.vectors)
    k, k1, m = point.values.size, len(blocks.a), len(blocks.rr)
    for j in range(k):
        if point.values[j] < 1e-13:
            point.values[j] = 0.0
        for i in range(k):
            point.root[i, j] = point.vectors[i, j] * np.sqrt(point.values[j])
    log_det = _eliminate_first(blocks, point, scratch)

    half, q2 = scratch.square[0], m - blocks.n_fixed
    _mix_columns(half, point.s, 1.0, point.root, NO, lay, k1)
    _mix_rows(point.swept.reshape(-1), half.reshape(-1), m, point.root, NO, lay, k1)
    for i in range(q2):
        point.swept[i, i] += 1.0
    stop = m if blocks.reml else q2
    log_det += dense.sweep(point.swept, np.int64(0), stop, scratch.panels, scratch.pivot)
    _mix_columns(half, point.swept, -1.0, point.root, YES, lay, k1)
    _mix_rows(point.k.reshape(-1), half.reshape(-1), m, point.root, YES, lay, k1)
    for i in range(stop, m):
        for j in range(m):
            point.k[i, j] = point.k[j, i] = 0.0
    dense.sweep(point.swept, stop, m, scratch.panels, scratch.pivot)
    return log_det


@inner
def solve_rest(
    out: np.ndarray, rhs: np.ndarray, lay: Layout, k1: int, point: Point, room: np.ndarray
) -> None:
    """Set ``out = Lambda (Lambda' s Lambda + diag(I, 0))^-1 Lambda' rhs``."""
    one = np.int64(1)
    _mix_rows(out, rhs, one, point.root, NO, lay, k1)
    gemv(room, 0.0, -1.0, point.swept, False, out)
    _mix_rows(out, room, one, point.root, YES, lay, k1)


@inner
def respond(
    y: np.ndarray,
    lay: Layout,
    blocks: Blocks,
    point: Point,
    scratch: Scratch,
    modes: np.ndarray,
    scores: np.ndarray,
) -> float:
    """Solve the mixed-model equations for ``y = [Z X]'y``; return ``y'y - y'Py``.

    ``modes`` gets the random effects and then the fixed ones, and ``scores`` gets ``[Z X]'Py``.
    """
    k1, one = len(blocks.a), np.int64(1)
    size1, m = blocks.b.shape
    y1, first, rest, score = y[:size1], scratch.long[0], modes[size1:], scores[size1:]
    rhs, spherical, error = scratch.short[0], scratch.short[1], scratch.short[2]
    levels.apply(first, point.w, NO, y1)
    explained = dot(first, y1)
    dense.copy(rhs, y[size1:])
    gemv(rhs, 1.0, -1.0, blocks.b, True, first)

    # The second round refines the first: an explicit inverse loses digits when variances are large.
    for c in range(m):
        spherical[c], score[c] = 0.0, rhs[c]
    for _ in range(2):
        _mix_rows(error, score, one, point.root, NO, lay, k1)
        for c in range(m - blocks.n_fixed):
            error[c] -= spherical[c]
        gemv(spherical, 1.0, -1.0, point.swept, False, error)
        _mix_rows(rest, spherical, one, point.root, YES, lay, k1)
        dense.copy(score, rhs)
        gemv(score, 1.0, -1.0, point.s, False, rest)

    dense.copy(first, y1)
    gemv(first, 1.0, -1.0, blocks.b, False, rest)
    levels.apply(modes, point.w, NO, first)
    levels.apply(scores, point.n, NO, first)
    return explained + dot(rhs, rest)


@inner
def gls_weights(
    contrast: np.ndarray,
    lay: Layout,
    blocks: Blocks,
    point: Point,
    scratch: Scratch,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Find the trial weights ``a`` of the estimate ``contrast' beta = a'y``.

    They are given as ``a = [Z X] weights``, and ``sums`` gets ``[Z X]'a``.
    """
    size1, m = blocks.b.shape
    rhs, first, rest = scratch.short[0], scratch.long[0], weights[size1:]
    for c in range(m):
        rhs[c] = 0.0
    dense.copy(rhs[m - blocks.n_fixed :], contrast)
    solve_rest(rest, rhs, lay, len(blocks.a), point, scratch.short[1])
    gemv(first, 0.0, 1.0, blocks.b, False, rest)
    levels.apply(sums, point.n, NO, first)
    levels.apply(weights, point.w, NO, first)
    for c in range(size1):
        weights[c] = -weights[c]
    gemv(sums[size1:], 0.0, 1.0, point.s, False, rest)
