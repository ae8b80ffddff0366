"""Fit one response after another by Newton's method on the cone of covariances.

Every response starts from one shared point, whose factorisation is paid for once, so a fit does
not depend on its neighbours. The first step is Fisher scoring, which is exact on balanced data.
If that lands near the minimum, the second uses the average information, which is cheaper than the
Hessian. A search ends only on exact derivatives.
"""

from typing import NamedTuple

import numpy as np

from mne_lme.lmm.blocks import Blocks, Layout
from mne_lme.lmm.kernels import cone, dense, derivatives
from mne_lme.lmm.kernels.blas import dot
from mne_lme.lmm.kernels.criterion import gls_weights, move, respond
from mne_lme.lmm.kernels.workspace import Point, Scratch
from mne_lme.runtime.kernels import NO, YES, inner, kernel

CONVERGED, UNCONVERGED, FLAT = 0, 1, 2

_MAX_STEPS = 100
_NEAR = 0.05  # a predicted fall below which the average information does for the second step
_FAR = 4.0  # a predicted fall beyond which scoring is safer than Newton
_NO_RESIDUAL = 1e-12  # y'Py / y'y


class Search(NamedTuple):
    """The state of one search."""

    x: np.ndarray
    target: np.ndarray
    trial: np.ndarray
    falls: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    expected: np.ndarray
    modes: np.ndarray
    scores: np.ndarray
    sums: np.ndarray  # (p, n_columns)
    unit: np.ndarray  # (p, p) the identity


class Output(NamedTuple):
    """One row for each response, scaled to ``y'y = 1``, in the solver's coordinates."""

    x: np.ndarray  # (n_parameters,); where finite on entry, the search starts there
    status: np.ndarray
    singular: np.ndarray
    criterion: np.ndarray
    rss: np.ndarray  # y'Py
    beta: np.ndarray  # (p,)
    cov: np.ndarray  # (p, p) (X'V^-1 X)^-1
    cov_noise: np.ndarray  # (n_parameters, p, p) see Estimates


def new_search(layout: Layout, blocks: Blocks) -> Search:
    """Allocate a search."""
    n, size, p = layout.row.size, sum(blocks.b.shape), blocks.n_fixed
    shapes = [*[(n,)] * 5, (n, n), (n, n), (size,), (size,), (p, size)]
    return Search._make([*map(np.zeros, shapes), np.eye(p)])


@inner
def _differentiate(
    r: float, lay: Layout, blocks: Blocks, point: Point, scratch: Scratch, search: Search
) -> None:
    """Set the gradient."""
    derivatives.slopes(search.scores, r, lay, blocks, scratch, search.falls)
    for a in range(search.x.size):
        search.gradient[a] = point.trace[a] - blocks.dof * search.falls[a]


@inner
def _expect(dof: float, point: Point, search: Search) -> None:
    """Set the expected Hessian."""
    for a in range(search.x.size):
        for b in range(search.x.size):
            search.expected[a, b] = point.trace2[a, b] - point.trace[a] * point.trace[b] / dof


@inner
def _observe(dof: float, point: Point, search: Search) -> None:
    """Turn the average information into the observed Hessian."""
    for a in range(search.x.size):
        for b in range(search.x.size):
            rest = dof * search.falls[a] * search.falls[b] - point.trace2[a, b]
            search.hessian[a, b] = 2.0 * search.hessian[a, b] + rest


@inner
def _score(lay: Layout, dof: float, point: Point, search: Search, model: cone.Model) -> float:
    """Aim at the Fisher-scoring estimate; return the fall that it predicts."""
    cone.whiten(search.gradient, search.expected, lay, point, model)
    # Scoring is linear in sigma^2 Sigma, so allow for the change that it makes to sigma^2.
    step, room = model.rows[0], model.squares[0]
    dense.copy(step, model.gradient)
    dense.copy(room, model.hessian)
    dense.solve(room, step)
    ratio = 1.0
    for a in range(step.size):
        ratio += point.trace[a] * dot(model.change[a], step) / dof
    ratio = min(max(ratio, 1e-3), 2.0)
    for a in range(step.size):
        model.gradient[a] /= ratio
    return cone.minimise(search.target, YES, lay, model)


@inner
def _newton(wary: bool, lay: Layout, point: Point, search: Search, model: cone.Model) -> float:
    """Aim at the minimum of the observed Hessian's model; return its fall, or NaN if it has none.

    Where that Hessian curves down, ever more of the expected one is mixed in.
    """
    mixed, fall = model.squares[2], np.nan
    share = 0.125 if wary else 0.0
    while share < 1.0 and np.isnan(fall):
        for a in range(len(mixed)):
            for b in range(len(mixed)):
                mixed[a, b] = (1.0 - share) * search.hessian[a, b] + share * search.expected[a, b]
        cone.whiten(search.gradient, mixed, lay, point, model)
        fall = cone.minimise(search.target, NO, lay, model)
        share = 4.0 * share if share else 0.03125
    return fall


@inner
def _rank(values: np.ndarray) -> int:
    count = 0
    for value in values:
        count += value > 0.0
    return count


@inner
def _search(
    y: np.ndarray,
    tolerance: float,
    lay: Layout,
    blocks: Blocks,
    point: Point,
    scratch: Scratch,
    search: Search,
    model: cone.Model,
) -> tuple[int, float, float]:
    """Step from ``search.target`` to a minimum; return the status, criterion and ``y'Py``."""
    best, noise, length, r = np.inf, 0.0, 1.0, 1.0
    dense.copy(search.x, search.target)
    for count in range(_MAX_STEPS):
        for a in range(search.x.size):
            search.trial[a] = (1.0 - length) * search.x[a] + length * search.target[a]
        log_det = move(search.trial, lay, blocks, point, scratch)
        r = 1.0 - respond(y, lay, blocks, point, scratch, search.modes, search.scores)
        if r < _NO_RESIDUAL:
            return FLAT, np.nan, r
        value = log_det + blocks.dof * np.log(r)
        if length > 0.0 and not value <= best + noise:
            # Out of steps, go back to the best point, whose results are reported.
            length = 0.3 * length if length > 1e-5 and count < _MAX_STEPS - 2 else 0.0
            continue
        best, noise = value, 1e-14 * blocks.dof / r
        dense.copy(search.x, search.trial)
        derivatives.first_traces(lay, blocks, point, scratch)
        _differentiate(r, lay, blocks, point, scratch, search)
        information = search.hessian
        derivatives.average_information(r, search.falls, lay, blocks, point, scratch, information)
        if count == 0:
            cone.whiten(search.gradient, information, lay, point, model)
            if tolerance + noise < cone.minimise(search.target, NO, lay, model) < _NEAR:
                continue
        derivatives.second_traces(lay, blocks, point, scratch)
        _expect(blocks.dof, point, search)
        _observe(blocks.dof, point, search)

        fall = _newton(0.0 < length < 1.0, lay, point, search, model)
        if not fall < _FAR:
            fall = _score(lay, blocks.dof, point, search, model)
        stuck = length == 0.0 or count >= _MAX_STEPS - 2
        if fall < tolerance + noise and (stuck or _rank(model.values) >= _rank(point.values)):
            return CONVERGED, best, r
        if stuck:
            break
        length = 1.0
    return UNCONVERGED, best, r


@inner
def _covariance(
    lay: Layout,
    blocks: Blocks,
    point: Point,
    scratch: Scratch,
    search: Search,
    model: cone.Model,
    cov: np.ndarray,
    cov_noise: np.ndarray,
) -> None:
    """Set the coefficients' covariance, and how it varies with the estimate of Sigma."""
    n, p, size = search.x.size, blocks.n_fixed, search.modes.size
    root, weights = scratch.parameters[0], scratch.directions[0]
    cone.whiten(search.gradient, search.hessian, lay, point, model)
    cone.sampling_root(lay, model, root)
    for i in range(p):
        gls_weights(search.unit[i], lay, blocks, point, scratch, weights, search.sums[i])
        dense.copy(cov[i], weights[size - p :])
    for i in range(p):
        for j in range(i + 1):
            for c in range(n):
                cov_noise[c, i, j] = 0.0
        for a in range(n):
            derivatives.direction(weights, a, search.sums[i], lay, blocks)
            for j in range(i + 1):
                slope = dot(weights, search.sums[j]) - cov[i, j] * search.falls[a]
                for c in range(n):
                    cov_noise[c, i, j] += root[c, a] * slope
                    cov_noise[c, j, i] = cov_noise[c, i, j]


@kernel
def fit_responses(
    moments: np.ndarray,
    tolerance: float,
    origin: np.ndarray,
    lay: Layout,
    blocks: Blocks,
    start: Point,
    point: Point,
    scratch: Scratch,
    search: Search,
    model: cone.Model,
    out: Output,
) -> None:
    """Fit each row of ``moments = [Z X]'y`` whose status is not already FLAT."""
    move(origin, lay, blocks, start, scratch)
    derivatives.first_traces(lay, blocks, start, scratch)
    derivatives.second_traces(lay, blocks, start, scratch)
    for f in range(len(moments)):
        if out.status[f] == FLAT:
            continue
        y = moments[f]
        if np.isfinite(out.x[f, 0]):
            dense.copy(search.target, out.x[f])
        else:
            r = 1.0 - respond(y, lay, blocks, start, scratch, search.modes, search.scores)
            _differentiate(r, lay, blocks, start, scratch, search)
            _expect(blocks.dof, start, search)
            _score(lay, blocks.dof, start, search, model)
        status, value, r = _search(y, tolerance, lay, blocks, point, scratch, search, model)
        out.status[f], out.criterion[f], out.rss[f] = status, value, r
        if status == FLAT:
            continue
        dense.copy(out.x[f], search.x)
        dense.copy(out.beta[f], search.modes[y.size - blocks.n_fixed :])
        out.singular[f] = _rank(point.values) < point.values.size
        _covariance(lay, blocks, point, scratch, search, model, out.cov[f], out.cov_noise[f])


@kernel
def solve_responses(
    moments: np.ndarray,
    x: np.ndarray,
    contrasts: np.ndarray,
    lay: Layout,
    blocks: Blocks,
    point: Point,
    scratch: Scratch,
    scores: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
) -> None:
    """At given parameters, find each response's modes and each contrast's GLS weights.

    ``parts[f]`` gets the criterion's log determinants and ``y'y - y'Py``.
    """
    for f in range(len(moments)):
        moved = f == 0
        for a in range(x.shape[1]):
            moved |= x[f, a] != x[f - 1, a]
        if moved:
            parts[f, 0] = move(x[f], lay, blocks, point, scratch)
            for c in range(len(contrasts)):
                gls_weights(contrasts[c], lay, blocks, point, scratch, weights[f, c], scores)
        else:
            parts[f, 0] = parts[f - 1, 0]
            dense.copy(weights[f], weights[f - 1])
        parts[f, 1] = respond(moments[f], lay, blocks, point, scratch, modes[f], scores)
