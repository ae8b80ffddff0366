"""Profile-likelihood intervals for standard deviations and correlations."""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from mne_lme.model.design.design import Design
from mne_lme.model.lmm.model import MixedModel

_FARTHEST = 1e5  # in rough standard errors; beyond it an interval has no upper end


class Likelihood:
    """The ML deviance of one response at any variances, with the fixed effects profiled out."""

    def __init__(self, design: Design, y: np.ndarray) -> None:
        self.model = model = MixedModel(design, reml=False)
        self._moments, self._n = model.reduce(y[:, None]), design.n_trials
        self._solver = model.solver()

    def deviance(self, cov: np.ndarray, sigma: float) -> float:
        """Return it, up to a constant, for a covariance of random effects in the data's units."""
        x = self.model.parameters(cov / sigma**2)[None]
        log_det, explained = self._solver(self._moments.products, x)[2][0]
        ratio = (self._moments.scale[0] / sigma) ** 2
        return float(log_det + (1 - explained) * ratio - self._n * np.log(ratio / self._n))


class Profile:
    """The likelihood over a box: sigma, then each term's deviations and partial correlations.

    A term's first partial correlation is a plain one, between the effects that come first. So
    ``first=(term, i, j)`` makes any correlation a coordinate, which can then be held fixed.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        design: Design,
        cov: np.ndarray,
        sigma: float,
        first: tuple[int, int, int] | None = None,
    ) -> None:
        self._likelihood = likelihood
        self._orders: list[np.ndarray] = []
        self.offsets: list[int] = []
        # Each coordinate's estimate, a rough standard error, and whether it is a correlation.
        rows, start = [(sigma, sigma / np.sqrt(2 * design.n_trials), False)], 0
        for t, term in enumerate(design.random):
            lead = list(first[1:]) if first and first[0] == t else []
            order = np.array(lead + [j for j in range(term.width) if j not in lead])
            block = cov[np.ix_(start + order, start + order)]
            sd, size = np.sqrt(np.diag(block).clip(0)), term.grouping.size
            noise = sigma**2 * size / (design.weights @ term.effects.values[:, order] ** 2)
            self._orders.append(order)
            self.offsets.append(len(rows))
            errors = np.sqrt((sd**2 + noise) / (2 * size))
            rows += [(one, error, False) for one, error in zip(sd, errors, strict=True)]
            rows += [(r, 1 / np.sqrt(size), True) for r in _partial_correlations(block, sd)]
            start += term.width
        self._estimate, self._unit, self._bounded = map(np.array, zip(*rows, strict=True))
        self._low = np.where(self._bounded, -1.0, 0.0)
        self._low[0] = 1e-4 * sigma
        self._high = np.where(self._bounded, 1.0, np.inf)
        self._best = likelihood.deviance(cov, sigma)

    def interval(self, index: int, level: float) -> tuple[float, float]:
        """Find where the deviance, least over the other coordinates, has risen by chi-square."""
        z = special.ndtri((1 + level) / 2)

        def excess(value: float) -> float:
            return np.sqrt(max(self._least(index, value), 0)) - z

        start, step = self._estimate[index], z * self._unit[index]
        return (
            _crossing(excess, start, -step, self._low[index]),
            _crossing(excess, start, step, self._high[index]),
        )

    def _rise(self, point: np.ndarray) -> float:
        blocks = []
        for offset, order in zip(self.offsets, self._orders, strict=True):
            k = order.size
            root = point[offset : offset + k, None] * _correlation_root(point[offset + k :], k)
            root = root[np.argsort(order)]
            blocks.append(root @ root.T)
        return self._likelihood.deviance(block_diag(*blocks), point[0]) - self._best

    def _least(self, index: int, value: float) -> float:
        from scipy.optimize import minimize

        free = np.arange(self._unit.size) != index
        unit, point = self._unit[free], np.full(free.size, value)

        def rise(scaled: np.ndarray) -> float:
            point[free] = scaled * unit
            return self._rise(point)

        # At a zero deviation the gradient vanishes and correlations have no say, so start inside,
        # and where a deviation may reach zero, from both signs of the correlations.
        inside = np.where(
            self._bounded, 0.95 * self._estimate, np.maximum(self._estimate, self._unit)
        )
        starts = [inside]
        if self._bounded[free].any() and (self._estimate < 3 * self._unit)[~self._bounded].any():
            starts.append(np.where(self._bounded, -0.5 * inside, inside))
        bounds = list(zip(self._low[free] / unit, self._high[free] / unit, strict=True))
        options = {"eps": 1e-5, "ftol": 1e-8, "gtol": 1e-3}
        return min(
            minimize(
                rise, start[free] / unit, method="L-BFGS-B", bounds=bounds, options=options
            ).fun
            for start in starts
        )


def _crossing(excess: Callable[[float], float], start: float, step: float, end: float) -> float:
    """Walk out from the estimate until ``excess`` turns positive, or the range ends."""
    from scipy.optimize import brentq

    excess, inner, reach = cache(excess), start, 1.0
    while reach < _FARTHEST:
        outer = min(start + reach * step, end) if step > 0 else max(start + reach * step, end)
        if excess(outer) > 0:
            return float(brentq(excess, inner, outer, xtol=1e-4 * abs(step)))
        if outer == end:
            break
        inner, reach = outer, 2 * reach
    return float(end)


def _correlation_root(partial: np.ndarray, k: int) -> np.ndarray:
    """Build the Cholesky factor of a correlation matrix from partial correlations, by rows."""
    root, used = np.zeros((k, k)), 0
    for i in range(k):
        left = 1.0
        for j in range(i):
            root[i, j] = partial[used] * np.sqrt(left)
            left, used = max(left - root[i, j] ** 2, 0.0), used + 1
        root[i, i] = np.sqrt(left)
    return root


def _partial_correlations(cov: np.ndarray, sd: np.ndarray) -> list[float]:
    """Undo ``_correlation_root``. An effect without variance counts as uncorrelated."""
    scale = np.outer(sd, sd)
    correlation = (1 - 1e-9) * np.divide(cov, scale, out=np.zeros_like(cov), where=scale > 0)
    np.fill_diagonal(correlation, 1)
    root = np.linalg.cholesky(correlation)
    return [root[i, j] / np.linalg.norm(root[i, j:]) for i in range(len(sd)) for j in range(i)]


def profile_intervals(
    design: Design, y: np.ndarray, level: float
) -> dict[tuple[int, ...], tuple[float, float]]:
    """Key the intervals by ``(term, effect)``, ``(term, effect, effect)`` and ``()`` for sigma."""
    likelihood = Likelihood(design, y)
    fit = likelihood.model.fit(y[:, None], tolerance=1e-11)
    if not fit.converged[0]:
        raise ValueError("The ML fit did not converge, so it has no profile. Simplify the model.")
    optimum = fit.sigma2[0] * fit.relative_cov[0], np.sqrt(fit.sigma2[0])
    plain = Profile(likelihood, design, *optimum)
    found: dict[tuple[int, ...], tuple[float, float]] = {}
    for t, term in enumerate(design.random):
        for j in range(term.width):
            found[t, j] = plain.interval(plain.offsets[t] + j, level)
        for i, j in combinations(range(term.width), 2):
            turned = Profile(likelihood, design, *optimum, first=(t, i, j))
            found[t, i, j] = turned.interval(plain.offsets[t] + term.width, level)
    return found | {(): plain.interval(0, level)}
