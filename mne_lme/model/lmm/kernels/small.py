"""Algebra on the small matrices of effects and of variance parameters."""

import numpy as np

from mne_lme.model.lmm.kernels.dense import add, dot, transpose
from mne_lme.model.lmm.kernels.instructions import entry
from mne_lme.runtime.kernels import routine


@routine
def apply(out: np.ndarray, a: np.ndarray, flip: bool, x: np.ndarray) -> None:
    """Set ``out = a x``, or ``a' x`` if ``flip``."""
    for i in range(out.size):
        if flip:
            add(entry(out), i == 0, x[i], entry(a, i), out.size)
        else:
            out[i] = dot(entry(a, i), entry(x), out.size)


@routine
def multiply(out: np.ndarray, a: np.ndarray, flip: bool, b: np.ndarray) -> None:
    """Set ``out = a b``, or ``a' b`` if ``flip``."""
    n = len(out)
    for i in range(n):
        for j in range(n):
            add(entry(out, i), j == 0, a[j, i] if flip else a[i, j], entry(b, j), n)


@routine
def sandwich(out: np.ndarray, t: np.ndarray, flip: bool, a: np.ndarray, room: np.ndarray) -> None:
    """Set ``out = t a t'`` for symmetric ``a``, or ``t' a t`` if ``flip``."""
    multiply(out, t, flip, a)
    transpose(entry(room), entry(out), len(out), False)
    multiply(out, t, flip, room)


@routine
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


@routine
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
            add(entry(a, i), False, -share, entry(a, j), n)
            b[i] -= share * b[j]
    for j in range(n - 1, -1, -1):
        b[j] = (b[j] - dot(entry(a, j, j + 1), entry(b, j + 1), n - j - 1)) / a[j, j]
