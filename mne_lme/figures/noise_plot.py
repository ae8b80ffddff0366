"""Plot the weights that were estimated from the noise, by subject and condition."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_lme.figures.canvas import GREY, add_legend, canvas, finish, label_axes, label_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_weights(
    weights: pd.Series, subjects: pd.Series, cells: pd.Series | None, *, axes: Any, show: bool
) -> Figure:
    """Draw each trial's weight by subject, and beside it the subjects' means by condition."""
    from matplotlib.ticker import LogLocator, NullFormatter

    figure, panels = canvas(axes, 1 if cells is None else 2, (6.0, 4.2))
    means = weights.groupby(subjects, observed=True).mean().sort_values(kind="stable")
    x = means.index.get_indexer(subjects).astype(float)
    codes = np.zeros(len(x), int) if cells is None else cells.cat.codes.to_numpy()
    count = codes.max() + 1
    x += 0.6 * ((codes + 0.5) / count - 0.5)
    style = {"linestyle": "", "marker": ".", "markersize": 3, "alpha": 0.5, "rasterized": True}
    for code in range(count):
        panels[0].plot(x[codes == code], weights[codes == code], color=f"C{code}", **style)
    panels[0].hlines(means, np.arange(len(means)) - 0.4, np.arange(len(means)) + 0.4, color="k")
    label_levels(panels[0], means.index)
    label_axes(panels[0], f"{subjects.name}, by mean weight (black)", "Weight of a trial")

    if cells is not None:
        by_cell = weights.groupby([cells, subjects], observed=False).mean().unstack()
        panels[1].plot(by_cell.to_numpy(), color="0.75", linewidth=0.7, marker=".", markersize=3)
        overall = weights.groupby(cells, observed=False).mean()
        dots = [
            panels[1].plot(code, mean, "o", color=f"C{code}", markersize=8)[0]
            for code, mean in enumerate(overall)
        ]
        label_levels(panels[1], overall.index)
        label_axes(panels[1], cells.name, f"Mean weight (grey: each {subjects.name})")
        add_legend(panels[1], list(zip(dots, map(str, overall.index), strict=True)))
    for ax in panels:
        ax.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        low, high = min(low, 0.45), max(high, 2.2)
        ax.set_ylim(low, high)
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,)))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    return finish(figure, show)
