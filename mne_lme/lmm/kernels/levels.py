"""One small matrix for each level of a factor, ``(k, k, n_levels)``, all worked on at once."""

import numpy as np

from mne_lme.runtime.kernels import at, inner


@inner
def multiply(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Set ``out = a @ b`` in each level."""
    k, _, q = out.shape
    for i in range(k):
        for j in range(k):
            for level in range(q):
                out[i, j, level] = a[i, 0, level] * b[0, j, level]
            for c in range(1, k):
                for level in range(q):
                    out[i, j, level] += a[i, at(c), level] * b[at(c), j, level]


@inner
def sandwich(out: np.ndarray, t: np.ndarray, a: np.ndarray, flip: bool, half: np.ndarray) -> None:
    """Set ``out = t a t'`` in each level for symmetric ``a``, or ``t' a t`` if ``flip``."""
    k, _, q = out.shape
    for side in range(2):
        source, target = (a, half) if side == 0 else (half, out)
        for i in range(k):
            for j in range(k):
                for level in range(q):
                    target[j, i, level] = 0.0
                for c in range(k):
                    scale = t[c, i] if flip else t[i, c]
                    for level in range(q):
                        target[j, i, level] += scale * source[c, j, level]


@inner
def invert(a: np.ndarray) -> float:
    """Invert positive definite matrices in place; return the sum of their log determinants."""
    k, _, q = a.shape
    product, log_det = 1.0, 0.0
    for p in range(k):
        for level in range(q):
            product *= a[p, p, level]
            if product > 1e200:
                product, log_det = 1.0, log_det + np.log(product)
        for level in range(q):
            a[p, p, level] = 1.0 / a[p, p, level]
        for j in range(k):
            if j != p:
                for level in range(q):
                    a[p, j, level] *= a[p, p, level]
        for i in range(k):
            if i == p:
                continue
            for j in range(k):
                if j != p:
                    for level in range(q):
                        a[i, j, level] -= a[i, p, level] * a[p, j, level]
            for level in range(q):
                a[i, p, level] *= -a[p, p, level]
    return log_det + np.log(product)


@inner
def apply(out: np.ndarray, a: np.ndarray, flip: bool, x: np.ndarray) -> None:
    """Set ``out = a x``, or ``a' x`` if ``flip``, for vectors of length ``k * n_levels``."""
    k, _, q = a.shape
    for i in range(k):
        for level in range(q):
            out[at(i * q + level)] = 0.0
        for j in range(k):
            r, c = (j, i) if flip else (i, j)
            for level in range(q):
                out[at(i * q + level)] += a[at(r), at(c), level] * x[at(j * q + level)]


@inner
def apply_to_rows(out: np.ndarray, a: np.ndarray, x: np.ndarray) -> None:
    """Set ``out = a x`` for matrices of shape ``(k * n_levels, m)``."""
    k, _, q = a.shape
    m = x.shape[1]
    for i in range(k):
        for level in range(q):
            row, scale = at(i * q + level), a[i, 0, level]
            for c in range(m):
                out[row, c] = scale * x[level, c]
            for j in range(1, k):
                other, scale = at(j * q + level), a[i, at(j), level]
                for c in range(m):
                    out[row, c] += scale * x[other, c]
