"""Dense algebra on matrices too small for LAPACK to be quick."""

import numpy as np

from mne_lme.lmm.kernels.blas import dot, gemm
from mne_lme.runtime.kernels import at, inner
from mne_lme.runtime.simd import LANES, subtract_gram

_STRIP = 128  # rows of a triangle that BLAS takes at a time


@inner
def copy(out: np.ndarray, source: np.ndarray) -> None:
    """Copy one contiguous array into another of its size."""
    to, values = out.reshape(-1), source.reshape(-1)
    for i in range(to.size):
        to[i] = values[i]


@inner
def block_dot(
    a: np.ndarray, a_row: int, a_col: int, b: np.ndarray, b_row: int, b_col: int, rows: int, n: int
) -> float:
    """Return the inner product of two ``(rows, n)`` blocks, given their first corners."""
    total = 0.0
    for r in range(rows):
        total += dot(a[at(a_row + r), a_col : a_col + n], b[at(b_row + r), b_col:])
    return total


@inner
def _invert_root(a: np.ndarray, start: int, size: int, out: np.ndarray) -> float:
    """Set ``out`` to the inverse Cholesky factor of a diagonal block; return its log det."""
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = out[j, i] = a[at(start + i), at(start + j)]
    product, log_det = 1.0, 0.0
    # Elimination leaves the unit inverse factor below the diagonal, and pivots on it.
    for j in range(size):
        pivot = out[j, j]
        product *= pivot if pivot > 0.0 else np.nan
        if not 1e-100 < product < 1e100:
            product, log_det = 1.0, log_det + np.log(product)
        inverse = 1.0 / pivot
        for i in range(j + 1, size):
            share = out[at(j), at(i)] * inverse
            for c in range(size):
                out[at(i), c] -= share * out[at(j), c]
            out[at(i), at(j)] = -share
    for i in range(size):
        scale = 1.0 / np.sqrt(out[i, i])
        for j in range(size):
            out[i, j] = scale * (out[i, j] if j < i else 1.0 if j == i else 0.0)
    return log_det + np.log(product)


@inner
def _take_panel(a: np.ndarray, first: int, rows: np.ndarray) -> None:
    """Move some rows of a symmetric matrix out of its lower triangle, leaving zeros."""
    size, m = rows.shape
    for i in range(size):
        for c in range(first + size):
            rows[i, c] = a[at(first + i), c]
        for c in range(first + size):
            a[at(first + i), c] = 0.0
        for j in range(size):
            rows[i, at(first + j)] = -1.0 if i == j else 0.0
    for i in range(size):
        for r in range(first + size, m):
            rows[i, at(r)], a[at(r), at(first + i)] = a[at(r), at(first + i)], 0.0


@inner
def _update_lower(a: np.ndarray, panel: np.ndarray) -> None:
    """Do ``a -= panel' panel`` on and below the diagonal."""
    m, done = len(a), 0
    if len(panel) == LANES:
        done = m - m % LANES
        for first in range(0, done, LANES):
            subtract_gram(a, panel, first, m)
    for first in range(done, m, _STRIP):
        stop = min(first + _STRIP, m)
        strip = a[first:stop, done:stop]
        gemm(strip, 1.0, -1.0, panel[:, first:stop], True, panel[:, done:stop], False)


@inner
def sweep(a: np.ndarray, start: int, stop: int, panels: np.ndarray, pivot: np.ndarray) -> float:
    """Sweep a positive definite matrix on ``start:stop`` in place; return the pivots' log det.

    Once all is swept, ``a`` is minus its inverse. Each block of pivots is one rank update of the
    lower triangle, ``a -= r' r`` with ``r = L^-1 a[block]``.
    """
    log_det = 0.0
    for first in range(start, stop, len(pivot)):
        size = min(len(pivot), stop - first)
        log_det += _invert_root(a, first, size, pivot)
        rows, scaled = panels[0, :size], panels[1, :size]
        _take_panel(a, first, rows)
        gemm(scaled, 0.0, 1.0, pivot[:size, :size], False, rows, False)
        _update_lower(a, scaled)
    if start < stop:
        for r in range(len(a)):
            for c in range(r):
                a[c, r] = a[r, c]
    return log_det


@inner
def eigh(a: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    """Diagonalise ``a`` in place by Jacobi rotations, which keep a block-diagonal form."""
    k = len(a)
    for i in range(k):
        for j in range(k):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(40):
        done = True
        for i in range(k):
            for j in range(i):
                if not abs(a[i, j]) > 1e-16 * (abs(a[i, i]) + abs(a[j, j])):
                    continue
                done = False
                ratio = (a[j, j] - a[i, i]) / (2.0 * a[i, j])
                tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio * ratio + 1.0))
                cos = 1.0 / np.sqrt(tangent * tangent + 1.0)
                sin = tangent * cos
                for r in range(k):
                    a[r, i], a[r, j] = cos * a[r, i] - sin * a[r, j], sin * a[r, i] + cos * a[r, j]
                    u, v = vectors[r, i], vectors[r, j]
                    vectors[r, i], vectors[r, j] = cos * u - sin * v, sin * u + cos * v
                for r in range(k):
                    a[i, r], a[j, r] = cos * a[i, r] - sin * a[j, r], sin * a[i, r] + cos * a[j, r]
                a[i, j] = a[j, i] = 0.0
        if done:
            break
    for i in range(k):
        values[i] = a[i, i]


@inner
def solve(a: np.ndarray, b: np.ndarray) -> None:
    """Overwrite ``b`` with ``a^-1 b`` by elimination with row pivoting, destroying ``a``."""
    n = len(a)
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if abs(a[i, j]) > abs(a[best, j]):
                best = i
        for c in range(n):
            a[j, c], a[best, c] = a[best, c], a[j, c]
        b[j], b[best] = b[best], b[j]
        for i in range(j + 1, n):
            share = a[i, j] / a[j, j]
            for c in range(j, n):
                a[i, c] -= share * a[j, c]
            b[i] -= share * b[j]
    for j in range(n - 1, -1, -1):
        for c in range(j + 1, n):
            b[j] -= a[j, c] * b[c]
        b[j] /= a[j, j]
