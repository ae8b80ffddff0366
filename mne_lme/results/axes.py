"""The axes that all maps of a result share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mne_lme.io.space import FeatureSpace

if TYPE_CHECKING:
    import mne


def shaped(values: np.ndarray, space: FeatureSpace) -> np.ndarray:
    """Turn ``(n_features, ...)`` into a copy of shape ``(..., *feature_shape)``."""
    return np.moveaxis(values, 0, -1).reshape((*values.shape[1:], *space.shape)).copy()


def place_table(space: FeatureSpace) -> pd.DataFrame:
    """Return the place of each feature, in C order."""
    columns = space.coordinates(np.arange(space.size))
    if space.info is not None:
        types = np.repeat(space.ch_types, space.size // space.shape[0])
        columns = {"channel": columns["channel"], "ch_type": types, **columns}
    return pd.DataFrame(columns, pd.RangeIndex(space.size))


class Located:
    """The axes of a result."""

    _space: FeatureSpace

    @property
    def info(self) -> mne.Info | None:
        """The channels, with no bads and no projectors; None without channels."""
        return None if self._space.info is None else self._space.info.copy()

    @property
    def ch_names(self) -> list[str] | None:
        """The channel names along a map's first axis; None without channels."""
        return self._space.ch_names

    @property
    def times(self) -> np.ndarray | None:
        """The times along a map's last axis, in seconds; None without times."""
        return self._space.times

    @property
    def freqs(self) -> np.ndarray | None:
        """The frequencies along a map's second axis, in Hz; None without frequencies."""
        return self._space.freqs
