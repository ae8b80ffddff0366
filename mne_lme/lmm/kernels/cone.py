"""Minimise a quadratic model of the criterion over positive semi-definite Sigma.

The answer is ``[s]+``, the positive part of the root of Robinson's normal map
``g + H([s]+ - x) + s - [s]+``. Newton's method on that map lands exactly on the boundary, and
leaves it when the gradient says so. It works in coordinates where H is near the identity.
"""

from typing import NamedTuple

import numpy as np

from mne_lme.lmm.blocks import Layout
from mne_lme.lmm.kernels import dense
from mne_lme.lmm.kernels.blas import dot, gemm, gemv
from mne_lme.lmm.kernels.parameters import congruence, decompose, positive_part
from mne_lme.lmm.kernels.workspace import Point
from mne_lme.runtime.kernels import inner

# Keeps H invertible when terms overlap, as (1|s) + (0 + f|s) do.
_RIDGE = 1e-7


class Model(NamedTuple):
    """The quadratic model in whitened coordinates, and room to minimise it."""

    change: np.ndarray  # (n, n) parameters = change @ whitened parameters
    x: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    values: np.ndarray  # (k,) the eigenvalues of s
    vectors: np.ndarray  # (k, k)
    effects: np.ndarray  # (k, k)
    rows: np.ndarray  # (5, n)
    squares: np.ndarray  # (3, n, n)


def new_model(layout: Layout) -> Model:
    """Allocate a model."""
    k, n = layout.term.size, layout.row.size
    shapes = [(n, n), (n,), (n,), (n, n), (k,), (k, k), (k, k), (5, n), (3, n, n)]
    return Model(*map(np.zeros, shapes))


@inner
def whiten(gradient: np.ndarray, hess: np.ndarray, lay: Layout, point: Point, model: Model) -> None:
    """Set the model, using that H is near ``n_levels / (1 + Sigma)^2``."""
    k = point.values.size
    for j in range(k):
        scale = np.sqrt((1.0 + point.values[j]) / np.sqrt(lay.n_levels[j]))
        for i in range(k):
            model.effects[i, j] = point.vectors[i, j] * scale
    congruence(model.change, lay, model.effects)
    gemv(model.gradient, 0.0, 1.0, model.change, True, gradient)
    gemm(model.squares[0], 0.0, 1.0, model.change, True, hess, False)
    gemm(model.hessian, 0.0, 1.0, model.squares[0], False, model.change, False)
    for a in range(model.x.size):
        i = lay.row[a]
        share = point.values[i] / (1.0 + point.values[i])
        model.x[a] = share * np.sqrt(lay.n_levels[i]) if i == lay.col[a] else 0.0
        model.hessian[a, a] += _RIDGE


@inner
def _normal_map(s: np.ndarray, lay: Layout, model: Model) -> float:
    """Leave ``[s]+`` in ``rows[0]`` and the map in ``rows[1]``; return its squared norm."""
    part, residual = model.rows[0], model.rows[1]
    decompose(s, lay, model.effects, model.values, model.vectors)
    positive_part(part, lay, model.values, model.vectors)
    for a in range(s.size):
        total = model.gradient[a] + s[a] - part[a]
        for b in range(s.size):
            total += model.hessian[a, b] * (part[b] - model.x[b])
        residual[a] = total
    return dot(residual, residual)


@inner
def _freedom(a: int, lay: Layout, values: np.ndarray) -> float:
    """Return the derivative of ``[s]+`` along one coordinate of the eigenbasis of s."""
    high = max(values[lay.row[a]], values[lay.col[a]])
    low = min(values[lay.row[a]], values[lay.col[a]])
    return 1.0 if low > 0.0 else high / (high - low) if high > 0.0 else 0.0


@inner
def _newton(lay: Layout, model: Model) -> bool:
    """Seek the root of the normal map; tell whether it was found."""
    s, trial, step = model.rows[2], model.rows[3], model.rows[4]
    basis, jacobian = model.squares[0], model.squares[1]
    n = s.size
    for a in range(n):
        s[a] = model.x[a] - model.gradient[a]
    error = _normal_map(s, lay, model)
    enough = 1e-22 + 1e-10 * min(error, 1.0)
    for _ in range(25):
        if error <= enough:
            return True
        congruence(basis, lay, model.vectors)
        gemm(jacobian, 0.0, 1.0, model.hessian, False, basis, False)
        for b in range(n):
            free = _freedom(b, lay, model.values)
            for a in range(n):
                jacobian[a, b] = free * jacobian[a, b] + (1.0 - free) * basis[a, b]
        dense.solve(jacobian, model.rows[1])
        gemv(step, 0.0, 1.0, basis, False, model.rows[1])
        length, before = 1.0, error
        while not error < before:
            if length < 1e-3:
                return False
            for a in range(n):
                trial[a] = s[a] - length * step[a]
            error = _normal_map(trial, lay, model)
            length *= 0.4
        dense.copy(s, trial)
    return False


@inner
def _projected_gradient(lay: Layout, model: Model) -> None:
    """Descend slowly but surely on a convex model, with Nesterov's momentum."""
    part, before, ahead, s = model.rows[0], model.rows[1], model.rows[2], model.rows[3]
    n = part.size
    bound = 0.0
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += abs(model.hessian[a, b])
        bound = max(bound, total)
        before[a] = ahead[a] = model.x[a]
    for count in range(200):
        for a in range(n):
            slope = model.gradient[a]
            for b in range(n):
                slope += model.hessian[a, b] * (ahead[b] - model.x[b])
            s[a] = ahead[a] - slope / bound
        decompose(s, lay, model.effects, model.values, model.vectors)
        positive_part(part, lay, model.values, model.vectors)
        for a in range(n):
            ahead[a] = part[a] + count / (count + 3.0) * (part[a] - before[a])
            before[a] = part[a]


@inner
def minimise(out: np.ndarray, convex: bool, lay: Layout, model: Model) -> float:
    """Set ``out`` to the model's minimiser; return the fall that it predicts, or NaN.

    ``model.values`` is left positive where the minimiser has variance.
    """
    if not _newton(lay, model):
        if not convex:
            return np.nan
        _projected_gradient(lay, model)
    part = model.rows[0]
    linear = quadratic = 0.0
    for a in range(out.size):
        linear += model.gradient[a] * (part[a] - model.x[a])
        for b in range(out.size):
            quadratic += (part[a] - model.x[a]) * model.hessian[a, b] * (part[b] - model.x[b])
    gemv(out, 0.0, 1.0, model.change, False, part)
    fall = -linear - 0.5 * quadratic
    # A model that curves down can have a lower point that lies uphill.
    return max(fall, 0.0) if convex or min(fall, -linear) > -1e-12 else np.nan


@inner
def sampling_root(lay: Layout, model: Model, out: np.ndarray) -> None:
    """Set ``out' out`` to the inverse Hessian at a minimum, with Sigma kept at its rank.

    This is what lmerTest's Hessian in the Cholesky factor amounts to: directions off the
    boundary drop out, and those that turn along it gain its curvature.
    """
    s, basis, half, hess = model.rows[2], model.squares[0], model.squares[1], model.squares[2]
    n = s.size
    for a in range(n):
        s[a] = model.x[a] - model.gradient[a]
    decompose(s, lay, model.effects, model.values, model.vectors)
    congruence(basis, lay, model.vectors)
    gemm(half, 0.0, 1.0, basis, True, model.hessian, False)
    gemm(hess, 0.0, 1.0, half, False, basis, False)
    gemm(out, 0.0, 1.0, basis, True, model.change, True)
    for a in range(n):
        free = _freedom(a, lay, model.values)
        pivot = hess[a, a] + (1.0 - free) / free if free > 0.0 else 0.0
        scale = 1.0 / np.sqrt(pivot) if pivot > 100 * _RIDGE else 0.0
        for c in range(n):
            out[a, c] *= scale
            hess[a, c] *= scale
        for b in range(a + 1, n):
            share = hess[a, b]
            for c in range(n):
                out[b, c] -= share * out[a, c]
                hess[b, c] -= share * hess[a, c]
