"""Which samples and frequencies a window holds."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from mne_lme.io.recordings.subjects import who


@dataclass(frozen=True)
class Window:
    """Limits in seconds and hertz, both ends included. None leaves an end open."""

    tmin: float | None = None
    tmax: float | None = None
    fmin: float | None = None
    fmax: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, Real) and np.isfinite(float(value))):
                raise ValueError(f"{name} must be a finite number or None; got {value!r}.")
        for axis, low, high in (("t", self.tmin, self.tmax), ("f", self.fmin, self.fmax)):
            if low is not None and high is not None and low > high:
                raise ValueError(f"{axis}min ({low}) is above {axis}max ({high}). Swap them.")

    def refuse(self, names: tuple[str, ...], kind: str) -> None:
        """Raise if a limit was set on an axis that this kind of data lacks."""
        for name in names:
            if getattr(self, name) is not None:
                axis = "time" if name[0] == "t" else "frequency"
                raise ValueError(f"{name} does not apply to {kind}: there is no {axis} axis.")

    def samples(self, times: np.ndarray, sfreq: float, subject: object) -> slice:
        """Run from the sample nearest ``tmin`` to that nearest ``tmax``, as MNE's crop does."""
        last = len(times) - 1
        low = 0 if self.tmin is None else _nearest(self.tmin, times[0], sfreq)
        high = last if self.tmax is None else _nearest(self.tmax, times[0], sfreq)
        # One sample of grace: epochs cut "to 0.8 s" often end just before it.
        if low > last or high < 0 or low < -1 or high > last + 1:
            raise ValueError(
                f"The window (tmin={self.tmin}, tmax={self.tmax}) reaches beyond the times of "
                f"{who(subject)}, {times[0]:.6g} to {times[-1]:.6g} s. Give limits within them, in "
                "seconds, or None for an open end."
            )
        return slice(max(low, 0), min(high, last) + 1)

    def bins(self, freqs: np.ndarray, subject: object) -> slice:
        """Take the frequencies from ``fmin`` to ``fmax``."""
        low = -np.inf if self.fmin is None else self.fmin - 1e-9
        high = np.inf if self.fmax is None else self.fmax + 1e-9
        inside = np.flatnonzero((freqs >= low) & (freqs <= high))
        if not inside.size:
            raise ValueError(
                f"No frequency of {who(subject)} ({freqs.min():.6g} to {freqs.max():.6g} Hz) lies "
                f"between fmin={self.fmin} and fmax={self.fmax}. Widen the band."
            )
        if inside[-1] - inside[0] >= inside.size:
            raise ValueError(f"The frequencies of {who(subject)} are not in order. Sort them.")
        return slice(inside[0], inside[-1] + 1)


def _nearest(time: float, first: float, sfreq: float) -> int:
    origin = first * sfreq
    if abs(origin - round(origin)) < 1e-3:
        # Counting from time zero breaks a tie in one way, wherever the epoch starts.
        return round(time * sfreq) - round(origin)
    return round(time * sfreq - origin)
