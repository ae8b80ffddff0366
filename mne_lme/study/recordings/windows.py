"""Which samples and frequencies are read: a span, named windows, and a baseline."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from mne_lme.study.recordings.origins import who

Limits = tuple[float | None, float | None]
TIME_OPTIONS = ("tmin", "tmax", "windows", "regress_baseline")


def _is_limit(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return value is None or (real and math.isfinite(value))


def read_limits(name: str, given: Any) -> Limits:
    """Check a ``(start, stop)`` pair of seconds."""
    pair = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []
    if len(pair) != 2 or not all(map(_is_limit, pair)):
        raise ValueError(
            f"{name} must be (start, stop) in seconds, with None for an open end; got {given!r}."
        )
    start, stop = (None if value is None else float(value) for value in pair)
    if start is not None and stop is not None and start > stop:
        raise ValueError(f"{name} starts ({start}) after it stops ({stop}). Swap them.")
    return start, stop


def read_windows(given: Any) -> dict[str, Limits]:
    """Check ``{name: (start, stop)}``."""
    if not isinstance(given, Mapping) or not given or len(set(map(str, given))) < len(given):
        raise ValueError(
            "windows must give each window a name of its own and its limits in seconds, such as "
            f"{{'N400': (0.3, 0.5)}}; got {given!r}."
        )
    return {str(name): read_limits(f"The window {name!r}", pair) for name, pair in given.items()}


@dataclass(frozen=True)
class Window:
    """Limits in seconds and hertz, both ends included. None leaves an end open."""

    tmin: float | None = None
    tmax: float | None = None
    fmin: float | None = None
    fmax: float | None = None
    windows: Mapping[str, Limits] | None = None
    regress_baseline: Limits | None = None

    def __post_init__(self) -> None:
        for name in ("tmin", "tmax", "fmin", "fmax"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and np.isfinite(float(value))):
                raise ValueError(f"{name} must be a finite number or None; got {value!r}.")
        for axis, low, high in (("t", self.tmin, self.tmax), ("f", self.fmin, self.fmax)):
            if low is not None and high is not None and low > high:
                raise ValueError(f"{axis}min ({low}) is above {axis}max ({high}). Swap them.")
        first = -math.inf if self.tmin is None else self.tmin
        last = math.inf if self.tmax is None else self.tmax
        for name, limits in (self.windows or {}).items():
            if any(time is not None and not first <= time <= last for time in limits):
                raise ValueError(
                    f"The window {name!r}, {limits}, reaches beyond tmin={self.tmin} and "
                    f"tmax={self.tmax}. Leave those two out: windows take their place."
                )

    def refuse(self, names: tuple[str, ...], kind: str) -> None:
        """Raise if a limit was set on an axis that this kind of data lacks."""
        for name in names:
            if getattr(self, name) is not None:
                axis = "time" if name in TIME_OPTIONS else "frequency"
                raise ValueError(f"{name} does not apply to {kind}: there is no {axis} axis.")

    def samples(self, times: np.ndarray, sfreq: float, origin: object) -> slice:
        """Span all the samples that are needed."""
        parts = self.tested(times, sfreq, origin)
        if baseline := self.baseline(times, sfreq, origin):
            parts.append(baseline)
        return slice(min(part.start for part in parts), max(part.stop for part in parts))

    def tested(self, times: np.ndarray, sfreq: float, origin: object) -> list[slice]:
        """Return the samples of each window, or else those from ``tmin`` to ``tmax``."""
        named: dict[str, Limits] = {
            f"The window {name!r}, {(start, stop)},": (
                self.tmin if start is None else start,
                self.tmax if stop is None else stop,
            )
            for name, (start, stop) in (self.windows or {}).items()
        } or {f"The window (tmin={self.tmin}, tmax={self.tmax})": (self.tmin, self.tmax)}
        baseline = self.baseline(times, sfreq, origin)
        parts = []
        for name, limits in named.items():
            part = _cropped(name, limits, times, sfreq, origin)
            parts.append(self._beside(name, limits, part, baseline) if baseline else part)
        return parts

    def baseline(self, times: np.ndarray, sfreq: float, origin: object) -> slice | None:
        """Take the samples within ``regress_baseline``, as MNE's baseline correction does."""
        if self.regress_baseline is None:
            return None
        name, (start, stop) = f"regress_baseline={self.regress_baseline}", self.regress_baseline
        _cropped(name, (start, stop), times, sfreq, origin)
        slack = 1e-3 / sfreq
        low = 0 if start is None else int(np.searchsorted(times, start - slack))
        high = len(times) if stop is None else int(np.searchsorted(times, stop + slack))
        if low >= high:
            raise ValueError(
                f"{name} holds no sample of {who(origin)}, whose times run from {times[0]:.6g} to "
                f"{times[-1]:.6g} s. Widen it, or cut epochs that have a baseline."
            )
        return slice(low, high)

    def _beside(self, name: str, limits: Limits, part: slice, baseline: slice) -> slice:
        """Keep the baseline's samples out. One that only marks a common limit is the baseline's."""
        assert self.regress_baseline is not None
        (start, stop), (first, last) = limits, self.regress_baseline
        if stop is not None and first is not None and stop <= first:
            part = slice(part.start, min(part.stop, baseline.start))
        elif start is None or (last is not None and start >= last):
            part = slice(max(part.start, baseline.stop), part.stop)
        else:
            part = slice(0, 0)
        if part.start >= part.stop:
            raise ValueError(
                f"{name} overlaps regress_baseline={self.regress_baseline}, whose samples cannot "
                "be tested against their own mean. Start it where the baseline stops, or later."
            )
        return part

    def bins(self, freqs: np.ndarray, origin: object) -> slice:
        """Take the frequencies from ``fmin`` to ``fmax``."""
        low = -np.inf if self.fmin is None else self.fmin - 1e-9
        high = np.inf if self.fmax is None else self.fmax + 1e-9
        inside = np.flatnonzero((freqs >= low) & (freqs <= high))
        if not inside.size:
            raise ValueError(
                f"No frequency of {who(origin)} ({freqs.min():.6g} to {freqs.max():.6g} Hz) lies "
                f"between fmin={self.fmin} and fmax={self.fmax}. Widen the band."
            )
        if inside[-1] - inside[0] >= inside.size:
            raise ValueError(f"The frequencies of {who(origin)} are not in order. Sort them.")
        return slice(inside[0], inside[-1] + 1)


def _cropped(name: str, limits: Limits, times: np.ndarray, sfreq: float, origin: object) -> slice:
    """Run from the sample nearest one limit to that nearest the other, as MNE's crop does."""
    (start, stop), last = limits, len(times) - 1
    low = 0 if start is None else _nearest(start, times[0], sfreq)
    high = last if stop is None else _nearest(stop, times[0], sfreq)
    # One sample of grace: epochs cut "to 0.8 s" often end just before it.
    if low > last or high < 0 or low < -1 or high > last + 1:
        raise ValueError(
            f"{name} reaches beyond the times of {who(origin)}, {times[0]:.6g} to "
            f"{times[-1]:.6g} s. Give limits within them, in seconds, or None for an open end."
        )
    return slice(max(low, 0), min(high, last) + 1)


def _nearest(time: float, first: float, sfreq: float) -> int:
    zero = first * sfreq
    if abs(zero - round(zero)) < 1e-3:
        # Counting from time zero breaks a tie in one way, wherever the epoch starts.
        return round(time * sfreq) - round(zero)
    return round(time * sfreq - zero)
