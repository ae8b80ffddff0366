"""A map made ready to draw: split by channel type, in display units, with its colours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mne_lme.facts.findings import Findings
from mne_lme.measures.places import pick_rows
from mne_lme.study.space import FeatureSpace
from mne_lme.text import phrases
from mne_lme.text.wording import printed_unit


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows of a map that share a unit: one channel type, or all of a map without channels."""

    ch_type: str | None
    rows: np.ndarray
    names: list[str] | None
    values: np.ndarray  # in display units; NaN where there is nothing to draw
    mask: np.ndarray
    strength: np.ndarray  # ranks features: the significant ones first, then by |stat|
    label: str


@dataclass(frozen=True, eq=False)
class MapView:
    """What to draw, as plain arrays in ``space.shape``."""

    space: FeatureSpace
    values: np.ndarray
    stat: np.ndarray
    mask: np.ndarray
    cluster_labels: np.ndarray
    kind: str  # "stat", "effect", "p" or "-log10p"
    stat_name: str
    title: str
    criterion: str | None  # what significant means; None for a map that is not a test
    verdict: str | None  # the sentence to show when nothing is significant
    has_sign: bool = True  # False for omnibus tests, variances and the like
    per: tuple[str, ...] = ()  # the covariates, if the effect is a slope
    response: str | None = None  # the left side, if it changed the unit
    vlim: tuple = (None, None)
    cmap: Any = None

    @classmethod
    def of(cls, found: Findings, kind: str, vlim: tuple, cmap: Any, title: str | None) -> MapView:
        """Make one kind of a tested map ready."""
        effect = found.context.kind
        return cls(
            space=found.space,
            values=found.values(kind),
            stat=found.stat,
            mask=found.mask,
            cluster_labels=found.cluster_labels,
            kind=kind,
            stat_name=found.analysis.stat_name,
            has_sign=found.analysis.signed,
            title=phrases.heading(effect, kind == "effect") if title is None else title,
            criterion=phrases.criterion(found),
            verdict=None if found.mask.any() else phrases.nothing_found(found),
            per=effect.per,
            response=effect.response,
            vlim=vlim,
            cmap=cmap,
        )

    @property
    def signed(self) -> bool:
        """Whether the values can be negative."""
        return self.kind in ("stat", "effect") and self.has_sign

    @property
    def is_test(self) -> bool:
        """Whether full colour is kept for what is significant."""
        return self.criterion is not None

    @property
    def colours(self) -> Any:
        """The colour map."""
        if self.cmap is not None:
            return self.cmap
        return "RdBu_r" if self.signed else "Reds_r" if self.kind == "p" else "Reds"

    def limits(self, shown: np.ndarray) -> tuple[float, float]:
        """Return colour limits for these values, centred on zero if they are signed."""
        if np.shape(self.vlim) != (2,):
            raise ValueError(f"vlim must be a pair (low, high); got {self.vlim!r}.")
        top = 1.0 if self.kind == "p" else float(np.abs(np.nan_to_num(shown)).max()) or 1.0
        low, high = self.vlim
        if high is None:
            high = -low if self.signed and low is not None and low < 0 else top
        if low is None:
            low = -high if self.signed else 0.0
        if not low < high:
            raise ValueError(f"vlim must rise; it runs from {low:g} to {high:g}.")
        return low, high

    def panels(self, picks: Any = None) -> list[Panel]:
        """Split the picked rows by channel type."""
        values, size = _finite(self.values), np.abs(np.nan_to_num(_finite(self.stat)))
        mask = np.atleast_1d(self.mask)
        strength = size / (size.max() or 1.0) + 2.0 * mask
        info = self.space.info
        if info is None:
            if picks is not None:
                raise ValueError("picks chooses channels, and this map has none.")
            rows = np.arange(len(values))
            return [Panel(None, rows, None, values, mask, strength, self._unit(None)[1])]
        types = np.array(self.space.ch_types)
        picked = pick_rows(self.space, picks)
        panels = []
        for ch_type in dict.fromkeys(types[picked].tolist()):
            rows = picked[types[picked] == ch_type]
            names = [info["ch_names"][row] for row in rows]
            factor, label = self._unit(ch_type)
            scaled = factor * values[rows]
            panels.append(Panel(ch_type, rows, names, scaled, mask[rows], strength[rows], label))
        return panels

    def _unit(self, ch_type: str | None) -> tuple[float, str]:
        if self.kind != "effect":
            return 1.0, {"stat": self.stat_name, "p": "p", "-log10p": "−log₁₀ p"}[self.kind]
        name = "effect" if self.criterion else self.stat_name
        return printed_unit(self.space, ch_type, self.response, self.per, f"{name} (data units)")

    def caption(self, panels: list[Panel], mark: str) -> str:
        """Explain the mark of significance, or say that there is nothing to mark."""
        if any(panel.mask.any() for panel in panels):
            return f"{mark}: {self.criterion}"
        return self.verdict or f"Nothing is significant in these channels ({self.criterion})"


def _finite(values: np.ndarray) -> np.ndarray:
    top = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    return np.atleast_1d(np.clip(values, -top, top))


def type_name(panel: Panel) -> str:
    """Return MNE's name for a panel's channel type."""
    from mne.defaults import DEFAULTS

    return DEFAULTS["titles"].get(panel.ch_type, panel.ch_type or "")
