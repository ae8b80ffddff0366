"""The fields of a `StatMap`, from which its tables, text and file are made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mne_lme.inference.shuffles.meld import MeldDetails
from mne_lme.io.space import FeatureSpace
from mne_lme.results.axes import Located
from mne_lme.results.tested.analysis import Analysis


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestedValues(Located):
    """See `StatMap` for the fields."""

    term: str
    stat: np.ndarray
    effect: np.ndarray
    p_values: np.ndarray
    H0: np.ndarray
    cluster_labels: np.ndarray
    cluster_p_values: np.ndarray
    space: FeatureSpace
    analysis: Analysis
    meld: MeldDetails | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_space", self.space)
        for name in ("stat", "effect", "p_values", "cluster_labels", "H0", "cluster_p_values"):
            values = np.asarray(getattr(self, name), int if name == "cluster_labels" else float)
            shape = (values.size,) if name in ("H0", "cluster_p_values") else self.space.shape
            if values.shape != shape:
                raise ValueError(f"{name} has shape {values.shape}; expected {shape}.")
            object.__setattr__(self, name, values)
        numbers = np.unique(self.cluster_labels[self.cluster_labels != 0])
        if not np.array_equal(numbers, np.arange(1, self.cluster_p_values.size + 1)):
            raise ValueError(
                f"cluster_labels must use each number from 1 to {self.cluster_p_values.size}, "
                "one for each of cluster_p_values."
            )

    @property
    def mask(self) -> np.ndarray:
        """Where the corrected p-value is at most alpha, as a boolean map."""
        return np.asarray(self.p_values <= self.analysis.alpha)

    @cached_property
    def clusters(self) -> list[np.ndarray]:
        """A boolean map for each cluster, in the order of ``cluster_p_values``.

        With ``correction="cluster"`` these are all clusters above the threshold, significant or
        not. Otherwise they are the connected significant regions of one sign.
        """
        return [self.cluster_labels == n + 1 for n in range(self.cluster_p_values.size)]
