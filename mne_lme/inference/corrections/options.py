"""The options of a correction, and the check that none is given in vain."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np

from mne_lme.inference.corrections.correction import Correction
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.corrections.table import CORRECTIONS
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import check_option

# Given in vain, an option that only tunes a step is a warning. These say what is tested, so the
# result would not be the test that was asked for.
_DEFINING = ("threshold", "units", "blocks")


@dataclass(frozen=True, kw_only=True)
class Correcting:
    """Which correction, as the user asked for it."""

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

    def check_idle(self, **tables: Mapping[str, Any]) -> None:
        """Speak up about each option that was given in vain. ``tables`` hold the records."""
        chosen = " with ".join(f"{key}={getattr(self, key)!r}" for key in tables)
        read = [one for key, table in tables.items() for one in table[getattr(self, key)].reads]
        for option, (key, table) in product(fields(self), tables.items()):
            name = option.name
            owners = [repr(owner) for owner, record in table.items() if name in record.reads]
            if not owners or name in read or not np.any(getattr(self, name) != option.default):
                continue
            text = (
                f"{name} is for {key}={' or '.join(owners)}; {chosen} takes "
                f"{', '.join(read) or 'no such option'}. Leave {name} out."
            )
            if name in _DEFINING:
                raise ValueError(text)
            warn("usage", text)
