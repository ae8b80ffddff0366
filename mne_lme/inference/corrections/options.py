"""The options of a correction, and the check that none is given in vain."""

from collections.abc import Container
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from mne_lme.inference.corrections.correction import Correction
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.corrections.table import CORRECTIONS
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import check_option


@dataclass(frozen=True, kw_only=True)
class Correcting:
    """Which correction, as the user asked for it."""

    # The options that only some corrections or methods read. Given in vain, one that tunes a step
    # is a warning. One that says what is tested is an error, as the result would not be that test.
    tuning: ClassVar[tuple[str, ...]] = ("e_power", "h_power", "stability", "n_bootstrap")
    defining: ClassVar[tuple[str, ...]] = ("threshold", "units", "blocks")

    correction: str = "tfce"
    alpha: float = 0.05
    tail: int = 0
    threshold: float | None = None
    e_power: float | None = 2 / 3
    h_power: float = 2.0

    def __post_init__(self) -> None:
        check_option("correction", self.correction, CORRECTIONS)
        check_option("tail", self.tail, (-1, 0, 1))
        if not isinstance(self.alpha, float | np.floating) or not 0 < self.alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1; got {self.alpha!r}.")

    def make(self, graph: Graph, shape: tuple[int, ...], e_power: float = 2 / 3) -> Correction:
        """Set the correction up for a map. ``e_power`` serves if the user gave none."""
        powers = float(e_power if self.e_power is None else self.e_power), float(self.h_power)
        kind = CORRECTIONS[self.correction]
        return kind(graph, (shape or (1,))[-1], int(self.tail), self.threshold, *powers)

    def check_idle(self, read: Container[str], choice: str) -> None:
        """Speak up about each option that was changed from its default and is not ``read``."""
        for option in fields(self):
            name, value = option.name, getattr(self, option.name)
            if name in self.defining and name not in read and value is not None:
                raise ValueError(f"{name} does not apply to {choice}. Leave it out.")
            if name in self.tuning and name not in read and value != option.default:
                warn("usage", f"{name} does nothing with {choice}. Leave it out.")
