"""Plot what the number of trials does to an average."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mne_lme.figures.canvas import GREY, NEGATIVE, POSITIVE, finish, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 36
_SPAN = 2 / 3


@dataclass(frozen=True)
class Scatter:
    """The averages of one condition, and a model's mean by count if there is one."""

    title: str
    counts: np.ndarray
    values: np.ndarray
    curve: pd.Series | None


def local_line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth by Cleveland's locally weighted lines, without robustness steps, at each x."""
    points, fitted = np.unique(x), []
    for point in points:
        distance = np.abs(x - point)
        reach = np.sort(distance)[max(int(_SPAN * len(x)), 1) - 1]
        weights = (
            np.clip(1 - (distance / reach) ** 3, 0, None) ** 3 if reach else 1.0 * (x == point)
        )
        centre, level = np.average(x, weights=weights), np.average(y, weights=weights)
        spread = weights @ (x - centre) ** 2
        slope = weights @ ((x - centre) * y) / spread if spread > 1e-9 else 0.0
        fitted.append(level + slope * (point - centre))
    return points, np.array(fitted)


def plot_scatters(panels: Sequence[Scatter], response: str, *, show: bool) -> Figure:
    """Draw one panel a condition, on shared axes."""
    if len(panels) > _MOST_PANELS:
        raise ValueError(
            f"There are {len(panels)} conditions; at most {_MOST_PANELS} can be drawn."
        )
    n_columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    n_rows = math.ceil(len(panels) / n_columns)
    figure = new_figure(1 + 3.4 * n_columns, 1 + 2.6 * n_rows)
    for place, panel in enumerate(panels, 1):
        first = figure.axes[0] if figure.axes else None
        ax = figure.add_subplot(n_rows, n_columns, place, sharex=first, sharey=first)
        ax.plot(panel.counts, panel.values, ".", color=GREY, alpha=0.4, markeredgewidth=0)
        ax.plot(*local_line(panel.counts, panel.values), color=NEGATIVE, label="Local regression")
        if panel.curve is not None:
            ax.plot(panel.curve.index, panel.curve, "--", color=POSITIVE, label="Model")
        ax.set_title(panel.title, fontsize=10, parse_math=False)
        ax.locator_params("x", integer=True)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("Trials in the average", fontsize=10)
    figure.supylabel(str(response), fontsize=10, parse_math=False)
    return finish(figure, show)


def plot_profile(
    profile: pd.Series, ci: tuple[float, float], level: float, *, show: bool
) -> Figure:
    """Draw the deviance above its minimum, near the best exponent."""
    from scipy.interpolate import PchipInterpolator

    figure = new_figure(5, 3.6)
    ax = figure.add_subplot()
    rise, best, cut = profile - profile.min(), profile.idxmin(), special.chdtri(1, 1 - level)
    # The signed root of the rise is nearly a line, so it bears interpolation between the fits.
    root = PchipInterpolator(rise.index, np.sign(rise.index - best) * np.sqrt(rise))
    x = np.linspace(rise.index[0], rise.index[-1], 2000)
    x = x[root(x) ** 2 < 8 * cut]
    ax.plot(x, root(x) ** 2, color=NEGATIVE)
    ax.axhline(cut, color=GREY, linestyle="--", linewidth=0.8)
    ax.plot([*ci, best], [cut, cut, 0], "o", color=POSITIVE)
    ax.set(xlabel="Exponent of the trial count", ylabel="Deviance above the minimum")
    ax.set_title(f"{best:.2f} ({level:.0%} interval {ci[0]:.2f} to {ci[1]:.2f})", fontsize=10)
    return finish(figure, show)
