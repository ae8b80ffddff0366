"""Read the trials a few features at a time."""

from functools import partial
from typing import Protocol

import numpy as np

from mne_lme.model.design.design import Design
from mne_lme.runtime.parallel import Deferred


class Responses(Protocol):
    """A matrix ``(n_trials, n_features)`` that is read a few columns at a time."""

    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a copy of some columns."""


def read_features(data: Responses, design: Design, features: np.ndarray) -> np.ndarray:
    """Read the design's trials at some features, given in rising order."""
    runs = np.split(features, np.flatnonzero(np.diff(features) > 1) + 1)
    blocks = [data.read(int(run[0]), int(run[-1]) + 1) for run in runs]
    y = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    return y if design.n_trials == len(y) else y[design.rows]


def read_later(data: Responses, design: Design, features: np.ndarray) -> Deferred:
    """Leave `read_features` to the task that needs the trials, so that threads share the work."""
    return Deferred(partial(read_features, data, design, features))
