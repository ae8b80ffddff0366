"""Projectors that an object holds but has not applied, and that reading its file would apply."""

from __future__ import annotations

import mne
import numpy as np


def pending(info: mne.Info) -> list[str]:
    """Name the projectors that have not been applied."""
    return [str(projector["desc"]) for projector in info["projs"] if not projector["active"]]


def projection(info: mne.Info) -> np.ndarray:
    """Find MNE's projection as a matrix, by projecting the identity."""
    identity = mne.EvokedArray(np.eye(info["nchan"]), info.copy(), verbose="error")
    return identity.apply_proj(verbose="error").data


def project(matrix: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Project (n_trials, n_channels, n_times). A NaN in an untouched channel does not spread."""
    moved = matrix != np.eye(len(matrix))
    rows = np.flatnonzero(moved.any(axis=0) | moved.any(axis=1))
    trials = np.array(trials, float)
    trials[:, rows] = matrix[np.ix_(rows, rows)] @ trials[:, rows]
    return trials
