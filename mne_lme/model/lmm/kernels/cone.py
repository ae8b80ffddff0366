"""Minimise a quadratic model of the criterion over positive semi-definite Sigma.

The answer is ``[s]+``, the positive part of the root of Robinson's normal map
``g + H([s]+ - x) + s - [s]+``. Newton's method on that map lands exactly on the boundary, and
leaves it when the gradient says so. It works in coordinates where H is near the identity.
"""

from typing import NamedTuple

import numpy as np

from mne_lme.model.lmm.blocks import Layout
from mne_lme.model.lmm.kernels import dense, small
from mne_lme.model.lmm.kernels.dense import add, copy, dot
from mne_lme.model.lmm.kernels.instructions import entry
from mne_lme.model.lmm.kernels.parameters import congruence, decompose, positive_part
from mne_lme.model.lmm.kernels.workspace import Point
from mne_lme.runtime.kernels import routine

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
    s: np.ndarray  # (n,)
    part: np.ndarray  # (n,) [s]+
    shift: np.ndarray  # (n,) [s]+ - x
    residual: np.ndarray  # (n,) the normal map
    trial: np.ndarray  # (n,)
    step: np.ndarray  # (n,)
    basis: np.ndarray  # (n, n) the eigenbasis of s
    square: np.ndarray  # (n, n)
    room: np.ndarray  # (n, n)


def new_model(layout: Layout) -> Model:
    """Allocate a model."""
    k, n = layout.term.size, layout.row.size
    shapes = [(n, n), (n,), (n,), (n, n), (k,), (k, k), (k, k), *[(n,)] * 6, *[(n, n)] * 3]
    return Model(*map(np.zeros, shapes))


@routine
def whiten(gradient: np.ndarray, hess: np.ndarray, lay: Layout, point: Point, model: Model) -> None:
    """Set the model, using that H is near ``n_levels / (1 + Sigma)^2``."""
    k = point.values.size
    for j in range(k):
        scale = np.sqrt((1.0 + point.values[j]) / np.sqrt(lay.n_levels[j]))
        for i in range(k):
            model.effects[i, j] = point.vectors[i, j] * scale
    congruence(model.change, lay, model.effects)
    small.apply(model.gradient, model.change, True, gradient)
    small.sandwich(model.hessian, model.change, True, hess, model.room)
    for a in range(model.x.size):
        i = lay.row[a]
        share = point.values[i] / (1.0 + point.values[i])
        model.x[a] = share * np.sqrt(lay.n_levels[i]) if i == lay.col[a] else 0.0
        model.hessian[a, a] += _RIDGE


@routine
def _difference(out: np.ndarray, a: np.ndarray, scale: float, b: np.ndarray) -> None:
    """Set ``out = a - scale * b``."""
    for i in range(out.size):
        out[i] = a[i] - scale * b[i]


@routine
def _normal_map(s: np.ndarray, lay: Layout, model: Model) -> float:
    """Set ``part``, ``shift`` and ``residual``; return the last one's squared norm."""
    decompose(entry(s), lay, model.effects, model.values, model.vectors)
    positive_part(model.part, lay, model.values, model.vectors)
    _difference(model.shift, model.part, 1.0, model.x)
    small.apply(model.residual, model.hessian, False, model.shift)
    for a in range(s.size):
        model.residual[a] += model.gradient[a] + s[a] - model.part[a]
    return dot(entry(model.residual), entry(model.residual), s.size)


@routine
def _freedom(a: int, lay: Layout, values: np.ndarray) -> float:
    """Return the derivative of ``[s]+`` along one coordinate of the eigenbasis of s."""
    high = max(values[lay.row[a]], values[lay.col[a]])
    low = min(values[lay.row[a]], values[lay.col[a]])
    return 1.0 if low > 0.0 else high / (high - low) if high > 0.0 else 0.0


@routine
def _newton(lay: Layout, model: Model) -> bool:
    """Seek the root of the normal map; tell whether it was found."""
    s, basis, jacobian, n = model.s, model.basis, model.square, model.x.size
    _difference(s, model.x, 1.0, model.gradient)
    error = _normal_map(s, lay, model)
    enough = 1e-22 + 1e-10 * min(error, 1.0)
    for _ in range(25):
        if error <= enough:
            return True
        congruence(basis, lay, model.vectors)
        small.multiply(jacobian, model.hessian, False, basis)
        for b in range(n):
            free = _freedom(b, lay, model.values)
            for a in range(n):
                jacobian[a, b] = free * jacobian[a, b] + (1.0 - free) * basis[a, b]
        small.solve(jacobian, model.residual)
        small.apply(model.step, basis, False, model.residual)
        length, before = 1.0, error
        while not error < before:
            if length < 1e-3:
                return False
            _difference(model.trial, s, length, model.step)
            error = _normal_map(model.trial, lay, model)
            length *= 0.4
        copy(entry(s), entry(model.trial), n)
    return False


@routine
def _projected_gradient(lay: Layout, model: Model) -> None:
    """Descend slowly but surely on a convex model, with Nesterov's momentum."""
    part, before, ahead, n = model.part, model.trial, model.step, model.x.size
    bound = 0.0
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += abs(model.hessian[a, b])
        bound = max(bound, total)
        before[a] = ahead[a] = model.x[a]
    for count in range(200):
        _difference(model.shift, ahead, 1.0, model.x)
        small.apply(model.residual, model.hessian, False, model.shift)
        add(entry(model.residual), False, 1.0, entry(model.gradient), n)
        _difference(model.s, ahead, 1.0 / bound, model.residual)
        _normal_map(model.s, lay, model)
        for a in range(n):
            ahead[a] = part[a] + count / (count + 3.0) * (part[a] - before[a])
            before[a] = part[a]


@routine
def minimise(out: np.ndarray, convex: bool, lay: Layout, model: Model) -> float:
    """Set ``out`` to the model's minimiser; return the fall that it predicts, or NaN.

    ``model.values`` is left positive where the minimiser has variance.
    """
    if not _newton(lay, model):
        if not convex:
            return np.nan
        _projected_gradient(lay, model)
    small.apply(out, model.change, False, model.part)
    small.apply(model.step, model.hessian, False, model.shift)
    linear = dot(entry(model.gradient), entry(model.shift), out.size)
    fall = -linear - 0.5 * dot(entry(model.step), entry(model.shift), out.size)
    # A model that curves down can have a lower point that lies uphill.
    return max(fall, 0.0) if convex or min(fall, -linear) > -1e-12 else np.nan


@routine
def sampling_root(lay: Layout, model: Model, out: np.ndarray) -> None:
    """Set ``out' out`` to the inverse Hessian at a minimum, with Sigma kept at its rank.

    This is what lmerTest's Hessian in the Cholesky factor amounts to: directions off the
    boundary drop out, and those that turn along it gain its curvature.
    """
    basis, hess, n = model.basis, model.square, model.x.size
    _difference(model.s, model.x, 1.0, model.gradient)
    decompose(entry(model.s), lay, model.effects, model.values, model.vectors)
    congruence(basis, lay, model.vectors)
    small.sandwich(hess, basis, True, model.hessian, model.room)
    small.multiply(model.room, model.change, False, basis)
    dense.transpose(entry(out), entry(model.room), n, False)
    for a in range(n):
        free = _freedom(a, lay, model.values)
        pivot = hess[a, a] + (1.0 - free) / free if free > 0.0 else 0.0
        scale = 1.0 / np.sqrt(pivot) if pivot > 100 * _RIDGE else 0.0
        add(entry(out, a), True, scale, entry(out, a), n)
        add(entry(hess, a), True, scale, entry(hess, a), n)
        for b in range(a + 1, n):
            add(entry(out, b), False, -hess[a, b], entry(out, a), n)
            add(entry(hess, b), False, -hess[a, b], entry(hess, a), n)
