"""Plots of means: marginal ones, each subject's, and grand-average waves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_lme.figures.canvas import (
    MARKERS,
    add_legend,
    canvas,
    colour,
    finish,
    label_axes,
    label_levels,
    line_style,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Wave:
    """One condition's curve, and the half-width of the band around it."""

    label: str
    mean: np.ndarray
    band: np.ndarray | None


def plot_means(means: pd.DataFrame, label: str, curve: bool, axes: Any, show: bool) -> Figure:
    """Draw means over the index's first level, with a colour for each cell of its others."""
    figure, (ax,) = canvas(axes)
    name, *by = means.index.names
    across = means.index.get_level_values(0).unique()
    n_families, entries = len(means) // len(across), []
    for number in range(n_families):
        rows = means.iloc[number * len(across) : (number + 1) * len(across)]
        mean, low, high = (rows[column].to_numpy() for column in ("estimate", "ci_low", "ci_high"))
        style = {"color": colour(number)}
        if curve:
            (handle,) = ax.plot(across, mean, **style)
            ax.fill_between(across, low, high, alpha=0.2, lw=0, **style)
        else:
            x = np.arange(len(across)) + (number - (n_families - 1) / 2) * 0.4 / n_families
            marker = MARKERS[number % len(MARKERS)]
            handle = ax.errorbar(x, mean, [mean - low, high - mean], fmt=marker, capsize=3, **style)
        if by:
            entries.append((handle, ", ".join(map(str, rows.index[0][1:]))))
    if not curve:
        label_levels(ax, across)
    if by:
        add_legend(ax, entries, ", ".join(by))
    label_axes(ax, name, label)
    return finish(figure, show)


def plot_lines(
    means: pd.Series, lines: np.ndarray, each: str, label: str, curve: bool, axes: Any, show: bool
) -> Figure:
    """Draw a thin line for each row of ``lines``, under a thick one for ``means``."""
    figure, (ax,) = canvas(axes, size=(7.0, 4.0))
    x = means.index.to_numpy() if curve else np.arange(len(means))
    alpha = float(np.clip(2.5 / np.sqrt(len(lines)), 0.1, 0.8))
    thin = ax.plot(x, lines.T, color="C0", lw=0.8, alpha=alpha)
    (thick,) = ax.plot(x, means.to_numpy(), color="k", lw=2.5, marker="" if curve else "o")
    if not curve:
        label_levels(ax, means.index)
    add_legend(ax, [(thick, "Marginal mean"), (thin[0], each)])
    label_axes(ax, means.index.name, label)
    return finish(figure, show)


def plot_waves(
    times: np.ndarray,
    waves: Sequence[Wave],
    *,
    title: str,
    label: str,
    legend: str,
    window: tuple[float, float] | None,
    negative_up: bool,
    axes: Any,
    show: bool,
) -> Figure:
    """Draw a curve over time for each condition."""
    figure, (ax,) = canvas(axes, size=(8.0, 4.0))
    if window is not None:
        ax.axvspan(*window, color="0.92", lw=0, zorder=0)
    ax.axhline(0, color="0.4", lw=0.8)
    if times[0] < 0 < times[-1]:
        ax.axvline(0, color="0.4", lw=0.8)
    entries = []
    for number, wave in enumerate(waves):
        (handle,) = ax.plot(times, wave.mean, **line_style(number))
        if wave.band is not None:
            low, high = wave.mean - wave.band, wave.mean + wave.band
            ax.fill_between(times, low, high, alpha=0.15, lw=0, color=colour(number))
        entries.append((handle, wave.label))
    ax.margins(x=0)
    ax.yaxis.set_inverted(negative_up)
    ax.set_title(title, parse_math=False)
    add_legend(ax, entries, legend)
    label_axes(ax, "Time (s)", label)
    return finish(figure, show)
