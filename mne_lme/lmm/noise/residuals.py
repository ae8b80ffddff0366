"""The noise in a sample of features: what is left once each subject has its own coefficients.

No effect that the formula names, whether fixed or a subject's own, is left in it. So weights that
are made from it do not favour the trials that agree with an effect, and flips stay valid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mne_lme.design.columns import Grouping
from mne_lme.design.design import Design
from mne_lme.design.random import level_products, spread
from mne_lme.lmm.batch import Responses, read_features
from mne_lme.runtime.parallel import spans

_GOLDEN = (np.sqrt(5) - 1) / 2
_BLOCK_VALUES = 2**18
# Below this share of a feature's variance, a subject has only rounding error there.
_FLAT = 1e-12
_PAIRED_TRIALS = 128


def spread_over(features: np.ndarray, count: int) -> np.ndarray:
    """Choose features all over a map, in steps that fall in with no axis's length."""
    if features.size <= count:
        return features
    places = (np.arange(count) + np.arange(count) * _GOLDEN % 1) * features.size / count
    return features[np.unique(places.astype(int))]


@dataclass(frozen=True)
class LevelFits:
    """Weighted least squares on some columns, in each level of a grouping on its own."""

    basis: sparse.csr_array  # (n, n_levels * k), orthonormal under the weights
    weighted: sparse.csr_array  # its transpose, times the weights
    leverage: np.ndarray  # (n,)

    @classmethod
    def of(cls, columns: np.ndarray, grouping: Grouping, weights: np.ndarray) -> "LevelFits":
        """Prepare the fits. Columns may be constant or collinear within a level."""
        codes = grouping.codes
        values, vectors = np.linalg.eigh(level_products(columns * weights[:, None], columns, codes))
        kept = values > 1e-11 * values[:, -1:]
        whitener = vectors * (kept / np.sqrt(np.where(kept, values, 1)))[:, None]
        rows = sum(column[:, None] * whitener[codes, j] for j, column in enumerate(columns.T))
        rows = np.asarray(rows)[:, kept.any(axis=0)]
        weighted = spread(rows * weights[:, None], codes, grouping.size).T.tocsr()
        return cls(spread(rows, codes, grouping.size), weighted, weights * (rows**2).sum(axis=1))


def span(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of some columns, whatever their units."""
    sizes = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return left[:, values > 1e-9]


@dataclass(frozen=True)
class Squares:
    """Each trial's squared residual, on average over features that are scaled alike."""

    mean: np.ndarray  # (n,) zero for a trial with no values
    dof: np.ndarray  # (n,) one less its leverage: the share of its noise that the residual holds
    coverage: np.ndarray  # (n,) the share of the features at which it has a value


class Residuals:
    """The residuals at a sample of features, which each `refit` brings up to date."""

    def __init__(self, design: Design, subjects: Grouping, data: Responses, count: int) -> None:
        self._subjects, n = subjects, design.n_trials
        # A map's `baseline` differs by channel, and is out of the data already.
        fixed = design.fixed.values[:, [name != "baseline" for name in design.fixed.names]]
        inside = [t.effects.values for t in design.random if subjects.is_within(t.grouping)]
        self._own = span(np.hstack([np.ones((n, 1)), fixed, *inside]))
        self._others = [
            (span(term.effects.values), term.grouping)
            for term in design.random
            if not subjects.is_within(term.grouping)
        ]
        features = spread_over(np.arange(data.shape[1]), count)
        pieces = (features[i:j] for i, j in spans(features.size, max(_BLOCK_VALUES // n, 16)))
        blocks = (self._centre(read_features(data, design, piece)) for piece in pieces)
        self._blocks = [block for block in blocks if block.values.size]

    @property
    def n_features(self) -> int:
        """The number of sampled features that are not flat."""
        return sum(block.values.shape[1] for block in self._blocks)

    def _centre(self, y: np.ndarray) -> "_Block":
        """Take out the subjects' means, and mark what is missing or flat."""
        codes, present = self._subjects.codes, np.isfinite(y)
        sums = spread(np.ones((len(y), 1)), codes, self._subjects.size).T.tocsr()
        y = np.where(present, y, 0).astype(float, copy=False)
        counts = sums @ present
        means = sums @ y / np.maximum(counts, 1)
        y -= means[codes]
        y *= present
        squares = sums @ y**2
        varies = squares > np.maximum(
            _FLAT * np.median(squares, axis=0), _FLAT**2 * counts * means**2
        )
        used = varies.any(axis=0)
        if not varies.all():
            present &= varies[codes]
            y, present = np.ascontiguousarray((y * present)[:, used]), present[:, used]
        return _Block(y, None if present.all() else present, [None] * len(self._others))

    def refit(self, weights: np.ndarray) -> Squares:
        """Take one step of backfitting under these weights."""
        own = LevelFits.of(self._own, self._subjects, weights)
        others = [LevelFits.of(*term, weights) for term in self._others]
        total, counts = np.zeros((2, weights.size))
        shrinkage = np.zeros(len(others))
        for block in self._blocks:
            shrinkage += block.refit(own, others, weights)
            squares = block.values**2
            dof = weights.size if block.present is None else block.present.sum(axis=0)
            variance = weights @ squares / dof
            block.scale = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
            total += squares @ block.scale
            counts += squares.shape[1] if block.present is None else block.present.sum(axis=1)
        left = np.maximum(1 - own.leverage, 0)
        for fits, share in zip(others, shrinkage / self.n_features, strict=True):
            left *= 1 - share * (2 - share) * np.minimum(fits.leverage, 1)
        return Squares(total / np.maximum(counts, 1), left, counts / self.n_features)

    def independent_features(self) -> float:
        """Count the independent features that would tell as much about a trial's variance.

        Two unrelated maps have a mean squared cosine of one over that number.
        """
        trials = spread_over(np.arange(self._subjects.codes.size), _PAIRED_TRIALS)
        maps = np.hstack([block.values[trials] * np.sqrt(block.scale) for block in self._blocks])
        products = maps @ maps.T
        sizes = np.diag(products)
        real = sizes > _FLAT * sizes.max()
        codes = self._subjects.codes[trials] if self._subjects.size > 1 else trials
        pairs = (codes[:, None] != codes) & real & real[:, None]
        if not pairs.any():
            return 1.0
        cosines = products[pairs] ** 2 / np.outer(sizes, sizes)[pairs]
        return float(np.clip(1 / (cosines.mean() + 1e-12), 1, self.n_features))


class _Block:
    """A few features' residuals, and the effects of the other factors that were taken out."""

    def __init__(self, values: np.ndarray, present: np.ndarray | None, effects: list) -> None:
        self.values, self.present, self._effects = values, present, effects
        self.scale = np.ones(values.shape[1])  # one over each feature's variance

    def _subtract(self, fitted: np.ndarray) -> None:
        self.values -= fitted if self.present is None else fitted * self.present

    def refit(self, own: LevelFits, others: list[LevelFits], weights: np.ndarray) -> np.ndarray:
        """Refit the subjects' effects in full, and the others' as far as they exceed the noise."""
        self._subtract(own.basis @ (own.weighted @ self.values))
        shrinkage = np.zeros(len(others))
        for index, fits in enumerate(others):
            if (before := self._effects[index]) is not None:
                self._subtract(before[0] @ -before[1])
            effects, rank = fits.weighted @ self.values, fits.leverage.sum()
            between = (effects**2).sum(axis=0)
            dof = (weights.size - rank) * (1 - own.leverage.mean())
            noise = rank * (weights @ self.values**2 - between) / max(dof, 1e-9)
            share = np.clip(1 - noise / (between + 1e-300), 0, 1) * (dof >= 1)
            self._effects[index] = fits.basis, effects * share
            self._subtract(fits.basis @ (effects * share))
            shrinkage[index] = share.sum()
        return shrinkage
