"""Plot how many trials each subject kept."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_lme.figures.canvas import GREY, add_legend, finish, label_axes, label_levels, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMES = 60
_MARKERS = "os^Dv<>PX"


def _name(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def plot_counts(
    counts: pd.DataFrame, exclusions: pd.DataFrame, lost: pd.Series | None, *, show: bool
) -> Figure:
    """Draw the counts by subject and, if known, the share ``lost`` by condition and showing."""
    ratios = [2] if lost is None else [2, 1]
    figure = new_figure(3.7 * sum(ratios), 4.4)
    (axes,) = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)
    styles = {
        condition: {"color": f"C{n}", "marker": _MARKERS[n % len(_MARKERS)], "markersize": 4}
        for n, condition in enumerate(counts.columns)
    }
    handles = _draw_subjects(axes[0], counts, exclusions, styles)
    if lost is not None:
        _draw_loss(axes[1], lost, styles)
    add_legend(axes[-1], list(zip(handles, map(_name, counts.columns), strict=True)))
    return finish(figure, show)


def _draw_subjects(ax: Axes, counts: pd.DataFrame, exclusions: pd.DataFrame, styles: dict) -> list:
    counts = counts.iloc[np.argsort(counts.min(axis=1).to_numpy(), kind="stable")]
    x = np.arange(len(counts))
    ax.vlines(x, counts.min(axis=1), counts.max(axis=1), color="0.8", linewidth=1)
    handles = [ax.plot(x, counts[key], linestyle="", **style)[0] for key, style in styles.items()]
    for least in exclusions.index:
        ax.axhline(least, color=GREY, linestyle="--", linewidth=0.8)
    rules = [f"{n} below {least}" for least, n in exclusions["n_excluded"].items()]
    ax.set_title("; ".join([f"{len(counts)} subjects", *rules]), fontsize=10)
    if len(counts) <= _MOST_NAMES:
        ax.set_xticks(x, list(map(str, counts.index)), rotation=90, fontsize=7, parse_math=False)
    ax.set(xlabel="Subjects, by their fewest trials", ylabel="Trials kept")
    ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    ax.locator_params("y", integer=True)
    return handles


def _draw_loss(ax: Axes, lost: pd.Series, styles: dict) -> None:
    showings = lost.index.unique(-1)
    numeric = showings.dtype.kind in "iuf"
    x = showings if numeric else np.arange(len(showings))
    for values, style in zip(
        lost.to_numpy().reshape(len(styles), -1), styles.values(), strict=True
    ):
        ax.plot(x, 100 * values, **style)
    label_axes(ax, showings.name, "Trials lost (%)")
    ax.set_ylim(-3, 103)
    if not numeric:
        label_levels(ax, showings)
    if showings.dtype.kind in "iu":
        ax.locator_params("x", integer=True)
