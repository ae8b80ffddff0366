"""The axes that all maps of a result share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mne_lme.study.space import FeatureSpace

if TYPE_CHECKING:
    import mne


def shaped(values: np.ndarray, space: FeatureSpace) -> np.ndarray:
    """Turn ``(n_features, ...)`` into a copy of shape ``(..., *feature_shape)``."""
    return np.moveaxis(values, 0, -1).reshape((*values.shape[1:], *space.shape)).copy()


class Located:
    """The axes of a result."""

    _space: FeatureSpace

    @property
    def info(self) -> mne.Info | None:
        """The channels, with no bads and no projectors; None without channels."""
        return None if self._space.info is None else self._space.info.copy()

    @property
    def ch_names(self) -> list[str] | None:
        """The channel or region names along a map's first axis; None without channels."""
        return self._space.ch_names

    @property
    def times(self) -> np.ndarray | None:
        """The times (of windows, their midpoints) along the last axis, in seconds; or None."""
        return self._space.times

    @property
    def regions(self) -> dict[str, list[str]] | None:
        """The channels of each region along a map's first axis; None without regions."""
        regions = self._space.regions
        return None if regions is None else {name: list(own) for name, own in regions.items()}

    @property
    def windows(self) -> dict[str, tuple[float, float]] | None:
        """The first and last sample's time of each window along the last axis; or None."""
        return None if self._space.windows is None else dict(self._space.windows)

    @property
    def freqs(self) -> np.ndarray | None:
        """The frequencies along a map's second axis, in Hz; None without frequencies."""
        return self._space.freqs
