"""Figures of a whole map: images, curves and see-through brains."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mne_lme.figures import panels as draw
from mne_lme.figures.canvas import PALE, colour_bar, finish, given_axes, label_figure, new_figure
from mne_lme.figures.view import MapView, Panel, type_name
from mne_lme.study.space.adjacency import check_sources
from mne_lme.text.wording import window_names

if TYPE_CHECKING:
    import mne
    from matplotlib.figure import Figure

# The name of a view, the coordinates across and up it, and the labels of its two sides.
_VIEWS = (("Side", 1, 2, "PA"), ("Back", 0, 2, "LR"), ("Top", 0, 1, "LR"))


def _stack(heights: list[float]) -> tuple[Figure, list[Any]]:
    figure = new_figure(7.0, sum(heights) + 1.1)
    axes = figure.subplots(len(heights), height_ratios=heights, squeeze=False)
    return figure, list(axes[:, 0])


def _height(view: MapView, panel: Panel) -> float:
    if panel.names is None or view.space.kind == "tfr":
        return 3.0
    return min(0.9 + 0.1 * len(panel.names), 7.0)


def subtitle(view: MapView, panel: Panel, several: bool) -> str:
    """Name a panel's channel type if needed, and say how a third axis was reduced."""
    parts = [type_name(panel)] if several else []
    if view.space.kind == "tfr" and panel.names is not None:
        count, noun = len(panel.names), "regions" if view.space.regions else "channels"
        parts.append(panel.names[0] if count == 1 else f"Strongest of {count} {noun} at each point")
    elif panel.values.ndim > 2:
        parts.append("Strongest value along the other axes")
    return ": ".join(parts)


def plot_image(view: MapView, *, picks: Any, axes: Any, show: bool) -> Figure:
    """Draw an image for each channel type."""
    panels = view.panels(picks)
    limits = [view.limits(panel.values) for panel in panels]
    if axes is None:
        figure, places = _stack([_height(view, panel) for panel in panels])
        label_figure(figure, view.title, view.caption(panels, "Outlined"))
    else:
        places = given_axes(axes, (len(panels),), "one for each channel type")
        figure = places[0].figure
    for ax, panel, limit in zip(places, panels, limits, strict=True):
        image = draw.draw_image(ax, view, panel, limit)
        colour_bar(ax.figure, image, panel.label, ax=ax, fraction=0.04, pad=0.02, aspect=25)
        lines = [subtitle(view, panel, len(panels) > 1)]
        if axes is not None:  # The figure is the user's, so the words go on the axes.
            lines = [view.title, *lines, "" if panel.mask.any() else "Nothing is significant"]
        ax.set_title("\n".join(filter(None, lines)), fontsize=10, parse_math=False)
    return finish(figure, show)


def plot(view: MapView, *, picks: Any, src: mne.SourceSpaces | None, show: bool) -> Figure:
    """Draw curves where a map has few enough of them, and an image otherwise."""
    if src is not None:
        return _plot_brain(view, view.panels(picks)[0], src, show)
    if view.space.kind == "evoked" and view.space.windows:
        return _plot_windows(view, view.panels(picks), show)
    if view.space.kind not in ("evoked", "spectrum") and len(view.space.shape) > 1:
        return plot_image(view, picks=picks, axes=None, show=show)
    panels = view.panels(picks)
    figure, places = _stack([2.6] * len(panels))
    for ax, panel in zip(places, panels, strict=True):
        draw.draw_curves(ax, view, panel)
        ax.set_title(subtitle(view, panel, len(panels) > 1), fontsize=10, parse_math=False)
    label_figure(figure, view.title, view.caption(panels, "Bold"))
    return finish(figure, show)


def _plot_windows(view: MapView, panels: list[Panel], show: bool) -> Figure:
    """Draw each channel's value in each window, with a row of axes for each channel type."""
    titles, counts = window_names(view.space, "\n"), [len(panel.rows) for panel in panels]
    heights = [float(np.clip(0.6 + 0.25 * n, 0, 0.6 + max(3.0, 0.11 * n))) for n in counts]
    figure = new_figure(max(2.25 * len(titles) + 1, 5.0), sum(heights) + 1.5)
    grid = figure.subplots(
        len(panels), len(titles), height_ratios=heights, sharex="row", sharey="row", squeeze=False
    )
    for row, panel in zip(grid, panels, strict=True):
        y = np.arange(len(panel.rows))
        for ax, title, values, mask in zip(row, titles, panel.values.T, panel.mask.T, strict=True):
            ax.hlines(y, 0, values, color="0.7", linewidth=1.0, zorder=1)
            ax.scatter(values, y, 22, np.where(mask, "k", "w").tolist(), edgecolors="k", lw=0.8)
            ax.axvline(0, color="k", linewidth=0.6)
            ax.set_title(title, fontsize=10, parse_math=False)
            ax.set_xlabel(panel.label, parse_math=False)
            ax.spines[["top", "right"]].set_visible(False)
        row[0].set_yticks(y, panel.names, fontsize=9 if y.size <= 24 else 6.5, parse_math=False)
        row[0].set(ylim=(y.size - 0.4, -0.6), ylabel=type_name(panel) if panels[1:] else "")
    label_figure(figure, view.title, view.caption(panels, "Filled"))
    return finish(figure, show)


def _plot_brain(view: MapView, panel: Panel, src: mne.SourceSpaces, show: bool) -> Figure:
    sources, times = view.space.sources, view.space.times
    if sources is None or times is None:
        raise ValueError("src is for results from source estimates, and this is not one.")
    check_sources(src, sources.vertices)
    points = np.concatenate([p["rr"][used] for p, used in zip(src, sources.vertices, strict=True)])
    moment = int(panel.strength.max(axis=0).argmax())
    order = np.argsort(panel.strength[:, moment])  # the strongest points on top
    marked = panel.mask[order, moment]
    low, high = view.limits(panel.values)
    when = window_names(view.space)[moment] if view.space.windows else f"{times[moment]:z.3f} s"
    figure = new_figure(7.0, 6.0)
    grid = figure.add_gridspec(2, 3, height_ratios=[2, 2.6])
    for column, (name, across, up, sides) in enumerate(_VIEWS):
        ax = figure.add_subplot(grid[0, column], aspect="equal", anchor="N")
        ax.scatter(
            points[order, across],
            points[order, up],
            c=panel.values[order, moment],
            s=np.clip(20000 / len(points), 3, 40),
            cmap=view.colours,
            vmin=low,
            vmax=high,
            edgecolors=np.where(marked, "k", "0.8").tolist(),
            linewidths=np.where(marked, 0.5, 0.15).tolist(),
            alpha=np.where(marked, 1.0, PALE).tolist(),
            rasterized=True,
        )
        for x, side, align in zip((0, 1), sides, ("right", "left"), strict=True):
            ax.text(x, 0.5, side, transform=ax.transAxes, ha=align, va="center", fontsize=9)
        ax.set_title(f"{name}, {when}", fontsize=10, parse_math=False)
        ax.set_axis_off()
    ax = figure.add_subplot(grid[1, :])
    image = draw.draw_image(ax, view, panel, (low, high))
    ax.axvline(draw.last_axis(view.space)[0][moment], color="k", linewidth=0.8, linestyle=":")
    colour_bar(figure, image, panel.label, ax=figure.axes, shrink=0.6, pad=0.02)
    label_figure(figure, view.title, view.caption([panel], "Outlined"))
    return finish(figure, show)
