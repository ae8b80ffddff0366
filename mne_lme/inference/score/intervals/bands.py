"""Confidence bands from the units' scores: "Bands and effect sizes" in docs/methods.md."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mne_lme.inference.score.intervals.effect_scores import (
    EffectScores,
    UnitScores,
    combined,
    squares,
)
from mne_lme.inference.score.statistic.flips import Skew
from mne_lme.runtime.parallel import one_blas_thread, spans

N_DRAWS = 2047  # as many as 12 units have sign patterns, besides the observed one
_DRAWS_AT_ONCE = 256  # bounds memory
# A flip that explains all of the scores must not leave an error of zero.
_LEAST_ERROR = 1e-12
_MOST_LEVERAGE = 0.95  # a unit that is fitted all but exactly must not have its score blown up
# The sandwich is the noisier error, so it takes over only where its interval is this much wider.
_TOLERATED = 1.1


def least_p_values(effect: EffectScores) -> np.ndarray:
    """Flip the scores about the estimate, and return each draw's smallest p over the map, sorted.

    On the scale of p, parts of the map with different df count alike.
    """
    factors, signs = list(effect.factors.values()), _signs(effect)
    least = np.ones(len(signs[0]))
    with one_blas_thread():
        for part, features in effect.blocks(_DRAWS_AT_ONCE):
            largest = _largest_f(effect, part, features, signs)
            df = min(_flipped_df(factor, part) for factor in factors)
            least = np.minimum(least, special.fdtrc(effect.k, df, largest))
    return np.sort(least)


def _signs(effect: EffectScores) -> list[np.ndarray]:
    """Draw each factor's signs, or list all patterns of one small factor but the unflipped one."""
    sizes = {name: len(factor.labels) for name, factor in effect.factors.items()}
    m, *crossed = sizes.values()
    if not crossed and 2 ** (m - 1) - 1 <= N_DRAWS:
        return [1.0 - 2 * (np.arange(1, 2 ** (m - 1))[:, None] >> np.arange(m) & 1)]
    seeds = {name: [effect.seed, zlib.crc32(name.encode()), 1] for name in sizes}
    return [
        1.0 - 2 * np.random.default_rng(seeds[name]).integers(0, 2, (N_DRAWS, size), np.int8)
        for name, size in sizes.items()
    ]


def _flipped_df(factor: UnitScores, part: int) -> float:
    """Flips spread the scores over all dimensions, also those that the fixed effects took."""
    return float(factor.dimensions[part]) - factor.scores.shape[1]


def _over_leverage(factor: UnitScores, part: int, scores: np.ndarray) -> np.ndarray:
    """Return ``r_g / sqrt(1 - h_g)``, which restores the variance that fitting took."""
    return scores / np.sqrt(1 - np.minimum(factor.leverage[part], _MOST_LEVERAGE))[:, None, None]


def _largest_f(
    effect: EffectScores, part: int, features: np.ndarray, signs: list[np.ndarray]
) -> np.ndarray:
    """Return each draw's largest F, or t squared, with the error estimated anew in the draw."""
    factors, k = list(effect.factors.values()), effect.k
    variances = np.array([one[features] for one in effect.variances.values()])
    cells = [one[features] for one in effect.cell_variances.values()]
    # A later factor adds to the numerator only what it varies beyond the cells.
    added = np.sqrt(np.maximum(1 - np.array(cells) / (variances + 1e-300), 0))
    scores = [_over_leverage(one, part, one.scores[:, :, features]) for one in factors]
    totals = [squares(_over_leverage(f, part, f.standardised(part, features))) for f in factors]
    # |whitener @ sum|^2 is the part of a factor's variance that a flipped sum explains.
    covs = (np.einsum("uhj,ukj->hk", f.sd[part], f.sd[part]) * f.df[part] for f in factors)
    whiteners = [np.linalg.inv(np.linalg.cholesky(cov)) for cov in covs]

    largest = np.empty(len(signs[0]))
    for start, stop in spans(largest.size, _DRAWS_AT_ONCE):
        numerator, errors = np.zeros((stop - start, k, features.size)), []
        for i, factor in enumerate(factors):
            sums = np.tensordot(signs[i][start:stop], scores[i], 1)
            white = sums * whiteners[i] if k == 1 else whiteners[i] @ sums
            left = np.maximum(totals[i] - _squared_length(white), _LEAST_ERROR * totals[i])
            errors.append(left * (factor.df[part] / _flipped_df(factor, part)))
            numerator += sums * added[i]
        f = _squared_length(numerator) / (combined(errors, cells) + 1e-300)
        largest[start:stop] = f.max(axis=1) / k
    return largest


def _squared_length(sums: np.ndarray) -> np.ndarray:
    return np.einsum("dkf,dkf->df", sums, sums)


def sphericity(effect: EffectScores) -> np.ndarray:
    """Return Greenhouse and Geisser's epsilon of the contrasts at each feature."""
    epsilon = np.ones(effect.part.size)
    for part, features in effect.blocks() if effect.k > 1 else ():
        scores = np.concatenate([f.standardised(part, features) for f in effect.factors.values()])
        products = np.einsum("uhf,ukf->hkf", scores, scores)
        ratio = np.trace(products) ** 2 / (effect.k * squares(products) + 1e-300)
        epsilon[features] = np.clip(ratio, 1 / effect.k, 1)
    return epsilon


def sandwich(effect: EffectScores) -> tuple[np.ndarray, np.ndarray]:
    """Return an error that does not trust the model on how much each unit varies, and its df.

    Its variance is ``sum(r_g^2 / (1 - h_g))``. With equal shares that is the test's own, and for
    two groups it is Welch's.
    """
    variances, dfs = [], []
    for factor in effect.factors.values():
        variance = effect.blank()
        for part, features in effect.blocks():
            scores = _over_leverage(factor, part, factor.scores[:, :, features])
            variance[features] = squares(scores) / effect.k
        variances.append(variance)
        counted = np.minimum(factor.dimensions, factor.sd.any(axis=(2, 3)).sum(axis=1))
        dfs.append(factor.df * np.minimum(1 / np.square(factor.share).sum(axis=1) / counted, 1))
    se = effect.scale * np.sqrt(combined(variances, list(effect.cell_variances.values())))
    return se, effect.by_feature(np.min(dfs, axis=0))


@dataclass(frozen=True)
class Errors:
    """What turns a tail probability into half a band's width, at the tested features."""

    k: np.ndarray  # the term's df; all df here are times Greenhouse and Geisser's epsilon
    se: np.ndarray
    df: np.ndarray
    sandwich_se: np.ndarray
    sandwich_df: np.ndarray

    @classmethod
    def of(cls, effect: EffectScores) -> "Errors":
        """Take the test's error and the sandwich."""
        tested, epsilon, (se, df) = effect.part >= 0, sphericity(effect), sandwich(effect)
        maps = effect.k * epsilon, effect.se, effect.df * epsilon, se, df * epsilon
        return cls(*(one[tested] for one in maps))

    def half_widths(self, p: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the half width by each of the two errors."""
        own = _root_f(p, self.k, self.df) * self.se
        return own, _root_f(p, self.k, self.sandwich_df) * self.sandwich_se

    @cached_property
    def needs_sandwich(self) -> np.ndarray:
        """Where the units that weigh most vary so much more than modelled that it matters."""
        own, other = self.half_widths(0.05)
        return np.asarray(other > _TOLERATED * own)

    def half_width(self, p: float) -> np.ndarray:
        """Return the half width for one feature alone."""
        own, other = self.half_widths(p)
        return np.where(self.needs_sandwich, np.maximum(own, other), own)


def band(
    effect: EffectScores, level: float, least_p: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a band that is simultaneous, given `least_p_values`, or else pointwise."""
    tested, half, errors = effect.part >= 0, effect.blank(), Errors.of(effect)
    half[tested] = errors.half_width(1 - level)
    if least_p is not None and tested.any():
        # Bonferroni's bound always holds, and serves where the flips are too few for the level.
        bound = errors.half_width((1 - level) / tested.sum())
        rank = min(int((1 - level) * (least_p.size + 1) + 1e-9), least_p.size)
        flipped = _root_f(least_p[rank - 1], effect.k, effect.df[tested]) * errors.se
        half[tested] = np.clip(flipped, half[tested], bound) if rank else bound
    low = effect.estimate - _allow_for_skew(effect, half, 1)
    high = effect.estimate + _allow_for_skew(effect, half, -1)
    return (low if effect.k == 1 else np.maximum(low, 0)), high


def _allow_for_skew(effect: EffectScores, half: np.ndarray, sign: int) -> np.ndarray:
    """Lengthen one side of a band by as much as the test shortens that tail of its statistic."""
    skewed = (effect.skew != 0) & (half > 0)
    if not skewed.any():
        return half
    k, df, se = effect.k, effect.df[skewed], effect.se[skewed]
    skew = Skew(effect.skew[skewed], None)
    wanted = _z(special.fdtrc(k, df, (half[skewed] / se) ** 2))
    # The shortened z rises with z, and is at least a third of it.
    low, high = wanted, 3 * wanted
    for _ in range(40):
        middle = (low + high) / 2
        short = np.abs(skew.shorten(sign * middle, k)) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    longer = half.copy()
    longer[skewed] = se * _root_f(2 * special.ndtr(-low), k, df)
    return longer


def _z(p: np.ndarray) -> np.ndarray:
    return -special.ndtri(np.maximum(p, 1e-300) / 2)


def _root_f(p: np.ndarray | float, k: np.ndarray | int, df: np.ndarray) -> np.ndarray:
    """Return the root of the F, or the t, that is exceeded with probability p."""
    (p, k, df), index = np.unique(np.broadcast_arrays(p, k, df), axis=1, return_inverse=True)
    x = np.maximum(special.betaincinv(df / 2, k / 2, p), 1e-290)
    return np.sqrt(df / k * (1 / x - 1))[index.ravel()]


def p_values(effect: EffectScores) -> np.ndarray:
    """Return the uncorrected, two-sided p that goes with the pointwise band."""
    tested, found, errors = effect.part >= 0, effect.blank() + 1, Errors.of(effect)
    own, other = (
        special.fdtrc(errors.k, df, np.square(ratio(effect.estimate[tested], se)))
        for se, df in ((errors.se, errors.df), (errors.sandwich_se, errors.sandwich_df))
    )
    found[tested] = np.where(errors.needs_sandwich, np.maximum(own, other), own)
    z = Skew(effect.skew, None).shorten(np.sign(effect.estimate) * _z(found), effect.k)
    return np.where(effect.skew != 0, 2 * special.ndtr(-np.abs(z)), found)


def ratio(estimate: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Divide by an error, giving 0 where the data are flat, as the test does."""
    return estimate / np.where(se == 0, np.inf, se)
