"""Means over regions and windows, taken as the trials are read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mne_lme.study.matrix import TrialMatrix

# The values that are read at once. It bounds memory, and has no effect on results.
_READ_VALUES = 2**21


class MeanMatrix:
    """A read-only (n_trials, n_features) view of means over channels, over times, or both.

    ``regions`` lists the channels of ``source`` that each region holds, and ``windows`` the
    samples of each window. None keeps that axis as it is. A region leaves out the channels that
    a subject lacks. Any other NaN, or infinity, carries over into the mean.
    """

    dtype = np.dtype(np.float64)

    def __init__(
        self,
        source: TrialMatrix,
        regions: Sequence[Sequence[int]] | None = None,
        windows: Sequence[slice] | None = None,
    ) -> None:
        first, *middle, last = source.feature_shape
        self._source, self._windows = source, windows
        self._regions = [[row] for row in range(first)] if regions is None else regions
        self._n_last = last if windows is None else len(windows)
        self._inner = math.prod(middle) * self._n_last
        self.feature_shape = (len(self._regions), *middle, self._n_last)
        self.shape = (source.shape[0], math.prod(self.feature_shape))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Compute a range of features as a new array, (n_trials, stop - start)."""
        if not 0 <= start <= stop <= self.shape[1]:
            raise IndexError(f"Features {start} to {stop} are not within 0 to {self.shape[1]}.")
        out = np.empty((self.shape[0], stop - start))
        for columns, channels, low, high in self._pieces(start, stop):
            total, count = np.zeros((len(out), high - low)), np.zeros((len(out), 1))
            for channel in channels:
                values, lacking = self._channel(channel, low, high), self._source.lacking(channel)
                values[lacking] = 0
                total = _add(total, values)
                count[~lacking] += 1
            out[:, columns] = total / np.where(count, count, np.nan)
        return out

    def locate(self, row: int) -> tuple[object, int]:
        """Say which recording a row came from, and which trial of it."""
        return self._source.locate(row)

    def absent(self, start: int, stop: int) -> np.ndarray:
        """Mark the values that are NaN because a subject lacks all the channels of a region."""
        mask = np.empty((self.shape[0], stop - start), bool)
        for columns, channels, _, _ in self._pieces(start, stop):
            mask[:, columns] = np.all([self._source.lacking(c) for c in channels], axis=0)[:, None]
        return mask

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[slice, Sequence[int], int, int]]:
        """Yield each region's columns of the range, its channels, and its own features there."""
        for region in range(start // self._inner, -(-stop // self._inner)):
            first = region * self._inner
            low, high = max(start, first), min(stop, first + self._inner)
            yield slice(low - start, high - start), self._regions[region], low - first, high - first

    def _channel(self, channel: int, low: int, high: int) -> np.ndarray:
        """Read some of one channel's features, as means over windows if there are any."""
        shape = self._source.feature_shape
        first = channel * math.prod(shape[1:])
        if self._windows is None:
            return self._source.read(first + low, first + high)
        means = np.empty((self.shape[0], high - low))
        for feature in range(low, high):
            series, window = divmod(feature, self._n_last)
            samples, offset = self._windows[window], first + series * shape[-1]
            means[:, feature - low] = self._mean(offset + samples.start, offset + samples.stop)
        return means

    def _mean(self, start: int, stop: int) -> np.ndarray:
        total, step = np.zeros(self.shape[0]), max(16, _READ_VALUES // self.shape[0])
        for low in range(start, stop, step):
            values = self._source.read(low, min(low + step, stop))
            with np.errstate(invalid="ignore"):
                sums = values.sum(axis=1, dtype=float)
            gaps = np.flatnonzero(np.isnan(sums))
            sums[gaps[np.isinf(values[gaps]).any(axis=1)]] = np.inf
            total = _add(total, sums)
        return total / (stop - start)


def _add(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Add, but let no infinity turn into a NaN, which could pass for a missing value."""
    with np.errstate(invalid="ignore"):
        total = one + other
    if np.isnan(total).any():
        total[np.isinf(one) | np.isinf(other)] = np.inf
    return total
