"""Plot the outcomes of simulations: power curves, and bias under lost trials."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from mne_lme.figures.canvas import GREY, add_legend, finish, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {
    "n_subjects": "Subjects",
    "n_items": "Items",
    "n_presentations": "Presentations",
    "loss": "Share of trials lost",
}
_PATTERNS = {1: "Later trials, younger subjects", 2: "Later trials", 3: "Completely at random"}


def plot_power(
    table: pd.DataFrame, x: str, others: list[str], target: float, alpha: float, *, show: bool
) -> Figure:
    """Draw one curve for each term and each combination of ``others``."""
    figure = new_figure(8, 4)
    ax, entries = figure.add_subplot(), []
    for (term, *values), rows in table.groupby(["term", *others], sort=False):
        power = rows["power"]
        errors = [power - rows["ci_low"], rows["ci_high"] - power]
        curve = ax.errorbar(rows[x], power, errors, marker="o", markersize=4, capsize=2)
        settings = [f"{name} = {value:g}" for name, value in zip(others, values, strict=True)]
        entries.append((curve, ", ".join([term, *settings])))
    ax.axhline(target, color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xlabel=_AXES[x], ylabel=f"Power at α = {alpha:g}", ylim=(0, 1.02))
    ax.locator_params("x", integer=x != "loss")
    add_legend(ax, entries)
    return finish(figure, show)


def plot_bias(summary: pd.DataFrame, target: str, *, show: bool) -> Figure:
    """Draw relative bias above RMSE, one column a pattern. Pattern 0 is the complete data."""
    patterns = summary[summary["pattern"] > 0].groupby("pattern")
    figure = new_figure(max(1 + 3 * len(patterns), 6), 5.6)
    axes = figure.subplots(2, len(patterns), sharex=True, sharey="row", squeeze=False)
    complete = summary.loc[summary["pattern"] == 0, "rmse"].iloc[0]
    for (above, below), (pattern, cells) in zip(axes.T, patterns, strict=True):
        above.axhspan(-10, 10, color="0.92", label="Within 10%")
        for n, (method, rows) in enumerate(cells.groupby("method", observed=True)):
            x = 100 * rows["low_count"] + 0.4 * (n - 1)
            style = {"marker": "os^"[n], "markersize": 4}
            errors = 1.96 * rows["relative_bias_se"]
            above.errorbar(x, rows["relative_bias"], errors, label=method, capsize=2, **style)
            below.plot(x, rows["rmse"], **style)
        line = below.axhline(complete, color=GREY, linestyle="--", linewidth=0.8)
        above.set_title(f"{pattern}: {_PATTERNS[pattern]}", fontsize=10)
        below.set_xlabel("Low-count subjects (%)")
    axes[0, 0].set_ylabel(f"Relative bias of {target} (%)")
    axes[1, 0].set_ylabel("RMSE (µV)")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(
        [*handles[1:], handles[0], line],
        [*labels[1:], labels[0], "RMSE without loss"],
        loc="outside upper center",
        ncols=5 if len(patterns) > 2 else 3,
        frameon=False,
    )
    return finish(figure, show)
