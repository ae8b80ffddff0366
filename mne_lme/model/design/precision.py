"""The part of a design's weights that was estimated from the data."""

from dataclasses import dataclass, replace

import numpy as np

from mne_lme.model.design.columns import Grouping


@dataclass(frozen=True)
class Precision:
    """Each trial's estimated precision. `Design.weights` is this times the user's weights."""

    kind: str  # "subject" or "trial"
    values: np.ndarray  # (n_trials,) with a mean of 1 as estimated
    subjects: Grouping
    # What they add to one model's parameters. A map's features share them, so there it is 0.
    n_parameters: int = 0

    def subset(self, keep: np.ndarray) -> "Precision":
        """Keep some trials."""
        return replace(self, values=self.values[keep], subjects=self.subjects.subset(keep))
