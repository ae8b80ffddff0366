"""The cells of two crossed factors, and a two-way analysis of variance of their scores.

A level whose own slope departs from the mean adds its cell's share of that to each cell score.
What is left once both factors' slopes are fitted is the cells' own noise.
"""

from dataclasses import dataclass

import numpy as np

# With less of the noise left than this, the factors are all but nested and it is taken as zero.
_LEAST_LEFT = 0.1
_RANK = 1e-3  # a direction with a smaller relative eigenvalue is not fitted a slope


@dataclass(frozen=True)
class Side:
    """One of the two factors."""

    of_cell: np.ndarray  # (n_cells,) each cell's level
    gram: np.ndarray  # (m, k, k) of the shares of a level's cells
    inverse: np.ndarray  # (m, k, k) its pseudo-inverse
    leverage: float  # the part of the cells' noise that the levels' slopes take up
    n_effective: float


def effective_count(sizes: np.ndarray) -> float:
    """Return ``sum(s)^2 / sum(s^2)``, the number of equal sizes that would weigh as these do."""
    return float(sizes.sum() ** 2 / np.square(sizes).sum())


def _side(of_cell: np.ndarray, shares: np.ndarray, noise: np.ndarray) -> Side:
    gram = np.zeros((of_cell.max() + 1, *shares.shape[1:]))
    np.add.at(gram, of_cell, shares.swapaxes(1, 2) @ shares)
    inverse = np.linalg.pinv(gram, _RANK, hermitian=True)
    taken = (shares @ inverse[of_cell] @ shares.swapaxes(1, 2) * noise).sum(axis=(1, 2))
    parts = np.bincount(of_cell, taken) / np.trace(noise.sum(axis=0))
    return Side(of_cell, gram, inverse, parts.sum(), effective_count(parts))


@dataclass(frozen=True)
class Cells:
    """The non-empty cells, with their trials in order."""

    order: np.ndarray  # (n,) the trials, cell by cell
    ends: np.ndarray  # (n_cells,) where each cell ends in that order
    shares: np.ndarray  # (n_cells, k, k) each cell's part of the estimate
    signs: np.ndarray  # (n_cells,) arbitrary, and the same in every run
    n_effective: float
    sides: tuple[Side, Side]
    large: int  # the side with more levels
    overlap: np.ndarray  # (m_small * k, m_large * k) what its slopes explain of the other's
    remainder: np.ndarray  # (m_small * k, m_small * k) fits the other's slopes to what is left

    @classmethod
    def of(
        cls,
        codes: np.ndarray,
        levels: tuple[np.ndarray, ...],
        shares: np.ndarray,
        noise: np.ndarray,
    ) -> "Cells":
        """Build from each trial's cell and levels, and each cell's share and noise variance."""
        order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))
        first, second = (_side(one[order[ends - 1]], shares, noise) for one in levels)
        large = int(len(second.gram) > len(first.gram))
        few, many = (first, second) if large else (second, first)

        m, k = few.gram.shape[:2]
        cross = np.zeros((m, len(many.gram), k, k))
        np.add.at(cross, (few.of_cell, many.of_cell), shares.swapaxes(1, 2) @ shares)
        overlap = (cross @ many.inverse).swapaxes(1, 2).reshape(m * k, -1)
        left = -(overlap @ cross.swapaxes(1, 2).reshape(m * k, -1).T).reshape(m, k, m, k)
        left[range(m), :, range(m)] += few.gram
        values, vectors = np.linalg.eigh(left.reshape(m * k, m * k))
        kept = values > _RANK * np.trace(few.gram, axis1=1, axis2=2).mean() / k
        remainder = vectors[:, kept] / values[kept] @ vectors[:, kept].T

        signs = np.random.default_rng(0).choice([-1.0, 1.0], ends.size)
        count = effective_count(np.trace(noise, axis1=1, axis2=2))
        return cls(order, ends, shares, signs, count, (first, second), large, overlap, remainder)

    @property
    def residual_share(self) -> float:
        """The share of the cells' noise that is left once both sides' slopes are fitted."""
        return (1 - self.sides[0].leverage) * (1 - self.sides[1].leverage)

    def levels(self, side: int) -> np.ndarray:
        """Return each trial's level of one of the factors."""
        codes = np.empty_like(self.order)
        codes[self.order] = np.repeat(self.sides[side].of_cell, np.diff(self.ends, prepend=0))
        return codes

    def analyse(
        self, squares: np.ndarray, slopes: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise's sum of squares, and each side's F for slopes that differ by level.

        ``squares`` sums the squared cell scores, and ``slopes`` their products with the shares.
        """
        width = squares.size
        pairs = zip(self.sides, slopes, strict=True)
        alone = np.array([(side.inverse @ sums * sums).sum(axis=(0, 1)) for side, sums in pairs])
        rest = slopes[1 - self.large].reshape(-1, width)
        rest = rest - self.overlap @ slopes[self.large].reshape(-1, width)
        both = alone[self.large] + (self.remainder @ rest * rest).sum(axis=0)
        left = self.residual_share
        noise = np.maximum(squares - both, 0) / left if left > _LEAST_LEFT else 0 * both
        expected = noise * [[side.leverage * (1 - 1 / side.n_effective)] for side in self.sides]
        extra = np.maximum(both - alone[::-1], 0)
        return noise, np.divide(extra, expected, out=np.zeros_like(extra), where=expected > 0)
