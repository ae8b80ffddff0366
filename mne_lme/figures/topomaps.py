"""Scalp maps with the significant sensors marked, alone or above the whole map."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_lme.figures import panels as draw
from mne_lme.figures.canvas import (
    GREY,
    NEGATIVE,
    POSITIVE,
    colour_bar,
    display,
    finish,
    given_axes,
    label_figure,
)
from mne_lme.figures.overview import subtitle
from mne_lme.figures.time_points import Moment, choose
from mne_lme.figures.view import MapView, Panel, type_name
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import listing
from mne_lme.study.recordings.evokeds import without_all
from mne_lme.study.space import FeatureSpace
from mne_lme.text.wording import window_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WITH_LAYOUT = ("eeg", "csd", "mag", "grad", "hbo", "hbr", "ecog", "seeg", "dbs")
_HEAD = 1.65  # inches
_MOST_COLUMNS = 6
# With fewer sensors than this, most of the head is interpolation.
_FEW_SENSORS = 16


@dataclass(frozen=True)
class Request:
    """Which scalp maps the user asked for."""

    times: Any
    freqs: Any
    average: float | None
    ch_type: str | None
    topomap_args: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Heads:
    """The scalp maps of one channel type."""

    panel: Panel
    info: Any
    values: np.ndarray  # (n_positions, n_moments)
    mask: np.ndarray
    titles: list[str]
    limits: tuple[float, float]


def plot_topomap(view: MapView, request: Request, *, axes: Any, show: bool) -> Figure:
    """Draw a row of scalp maps for each channel type, over a count of significant sensors."""
    panels = _drawable(view, request.ch_type)
    moments = choose(view, _rows(panels), request.times, request.freqs)
    rows = [_heads(view, panel, moments, request.average) for panel in panels]
    if axes is not None:
        if len(rows) > 1:
            raise ValueError("With axes, choose one channel type with ch_type.")
        count = len(moments)
        places = given_axes(axes, (count, count + 1), "one a map, or one more for a colour bar")
        image = _draw_heads(places[:count], view, rows[0], request.topomap_args)
        figure = places[0].figure
        if len(places) > count:
            colour_bar(figure, image, panels[0].label, cax=places[-1])
        if not panels[0].mask.any():
            places[0].set_xlabel("Nothing is significant", fontsize=8)
    else:
        found = any(panel.mask.any() for panel in panels)
        strip = found and len(view.space.shape) == 2 and view.space.shape[1] > 1
        strip &= not view.space.windows
        figure, places, below = _layout(view, rows, request, 0.75 if strip else None)
        if below is not None:
            _draw_counts(below, view, _rows(panels))
            _connect(below, view, places, moments)
        label_figure(figure, view.title, _caption(view, request, panels, "White dots"))
    return finish(figure, show)


def plot_joint(view: MapView, request: Request, *, show: bool) -> Figure | list[Figure]:
    """Draw, for each channel type, scalp maps above the curves or the time-frequency image."""
    panels = _drawable(view, request.ch_type)
    figures = []
    for panel in panels:
        moments = choose(view, panel.rows, request.times, request.freqs)
        heads = _heads(view, panel, moments, None)
        is_image = view.space.kind == "tfr"
        if is_image:  # One colour bar serves the image too.
            heads = replace(heads, limits=view.limits(panel.values))
        figure, places, below = _layout(view, [heads], request, 2.6)
        assert below is not None
        if is_image:
            draw.draw_image(below, view, panel, heads.limits)
        else:
            draw.draw_curves(below, view, panel, request.topomap_args.get("sphere"))
        _connect(below, view, places, moments)
        mark = "White dots and outlines" if is_image else "White dots and bold lines"
        notes = [_caption(view, request, [panel], mark), subtitle(view, panel, len(panels) > 1)]
        label_figure(figure, view.title, ". ".join(filter(None, notes)))
        figures.append(figure)
    display(show)
    return figures[0] if len(figures) == 1 else figures


def draw_head(ax: Axes, view: MapView, ch_type: str, dots: dict[str, Any]) -> Any:
    """Draw a map of one sample as one scalp map, and return its image."""
    sensors, (panel,) = view.space.sensors, _panels(view, ch_type)
    assert sensors is not None and panel.names is not None
    placed = panel.rows[sensors.located(panel.names)]
    heads = _heads(view, view.panels(placed)[0], [(0,)], None)
    return _draw_heads([ax], view, replace(heads, titles=[""]), {"mask_params": dots})


def _panels(view: MapView, ch_type: str | None) -> list[Panel]:
    """Pick by type, also where a channel is named like its type."""
    rows = [row for row, own in enumerate(view.space.ch_types) if own == ch_type]
    return view.panels(rows or ch_type)


def _rows(panels: list[Panel]) -> np.ndarray:
    return np.concatenate([panel.rows for panel in panels])


def _caption(view: MapView, request: Request, panels: list[Panel], mark: str) -> str:
    if request.average is not None:
        mark += " (anywhere in the window)"
    caption = view.caption(panels, mark)
    chosen = request.freqs is None and (request.times is None or isinstance(request.times, str))
    chosen &= math.prod(view.space.shape[1:]) > len(view.space.windows or [None])
    if chosen and view.criterion and not any(panel.mask.any() for panel in panels):
        caption += ". The maps show the largest statistics"
    if (count := min(len(panel.rows) for panel in panels)) < _FEW_SENSORS:
        caption += f". Colour is interpolated from only {count} sensors"
    return caption


def has_scalp(space: FeatureSpace, ch_type: str | None = None) -> bool:
    """Tell whether a scalp map can be drawn, of one channel type or of any."""
    if space.sensors is None or space.info is None or space.regions:
        return False
    types = np.array(space.ch_types)[space.sensors.located(space.info["ch_names"])]
    return any((types == one).sum() > 1 for one in _WITH_LAYOUT if ch_type in (None, one))


def _drawable(view: MapView, ch_type: str | None) -> list[Panel]:
    """Return the channels that have a place on the scalp, and tell of those that do not."""
    sensors = view.space.sensors
    if sensors is None:
        raise TypeError(
            f"A scalp map needs sensors, and this map ({view.space.extent}) has none. Use plot() "
            "or plot_image()."
        )
    if view.space.regions:
        raise ValueError(
            "A scalp map needs single channels, and this map has means over regions. Use "
            "plot_erp(), plot() or plot_image(), or analyse the channels without regions."
        )
    kept: list[int] = []
    lost: dict[str, bool] = {}
    for panel in _panels(view, ch_type):
        assert panel.names is not None
        placed = sensors.located(panel.names) & (panel.ch_type in _WITH_LAYOUT)
        placed &= placed.sum() > 1
        kept.extend(panel.rows[placed])
        lost |= {panel.names[row]: panel.mask[row].any() for row in np.flatnonzero(~placed)}
    if not kept:
        raise ValueError(
            f"A scalp map needs at least two sensors of one type with positions, which "
            f"{listing(lost)} do not give. Use plot() or plot_image(), or give the data a montage "
            "with set_montage() before the analysis."
        )
    if lost:
        also = ", though they hold significant points" if any(lost.values()) else ""
        text = f"The scalp maps have no place for {listing(lost)}{also}; plot_image() shows them."
        warn("left out" if also else "note", text)
    return view.panels(kept)


def _heads(view: MapView, panel: Panel, moments: list[Moment], average: float | None) -> _Heads:
    space = view.space
    assert space.sensors is not None and panel.names is not None
    if average is not None and (space.times is None or not average > 0):
        raise ValueError("average is a positive width in seconds, for a map that has times.")
    if average is not None and space.windows:
        raise ValueError("This map holds means over windows already, so leave average out.")
    values, masks, titles = [], [], []
    for moment in moments:
        window, words = np.array([moment[-1]]), []
        if space.freqs is not None:
            words.append(f"{space.freqs[moment[0]]:.3g} Hz")
        if space.windows:
            words.append(window_names(space, "\n")[moment[-1]])
        elif space.times is not None:
            near = np.abs(space.times - space.times[moment[-1]]) <= (average or 0) / 2 + 1e-9
            window = np.flatnonzero(near)
            ends = dict.fromkeys(f"{space.times[end]:z.3f}" for end in window[[0, -1]])
            words.append(f"{' to '.join(ends)} s")
        cut: Any = (slice(None), *moment[:-1])
        values.append(panel.values[cut][:, window].mean(axis=1))
        masks.append(panel.mask[cut][:, window].any(axis=1))
        titles.append(", ".join(words))
    shown, mask = np.stack(values, axis=1), np.stack(masks, axis=1)
    # Planar gradiometers share a position. MNE would draw their root mean square, which for a
    # statistic has no sign and no test, so the stronger of them stands for the place.
    positions = space.sensors.locations[space.sensors.rows(panel.names), :3]
    _, first, place = np.unique(positions.round(6), axis=0, return_index=True, return_inverse=True)
    groups = [np.flatnonzero(place.ravel() == group) for group in np.argsort(first)]
    strength = panel.strength[:, *np.transpose(moments)]
    at_moments = replace(panel, values=shown, mask=mask, strength=strength + 4.0 * mask)
    shown, mask = draw.strongest(at_moments, groups)
    info = without_all(space.sensors.to_info([panel.names[group[0]] for group in groups]))
    if len(groups) < _FEW_SENSORS:
        # MNE cannot triangulate sensors on one line or circle, such as the midline or F3, F4, P3
        # and P4. A fixed nudge of ten micrometres takes them off it.
        nudges = np.random.default_rng(0).uniform(-1e-5, 1e-5, (len(groups), 3))
        for channel, nudge in zip(info["chs"], nudges, strict=True):
            channel["loc"][:3] += nudge
    if panel.ch_type == "grad":
        info.set_channel_types(dict.fromkeys(info["ch_names"], "mag"), on_unit_change="ignore")
    # A scale stretched to fit noise would make it look as strong as an effect.
    widening = 2.0 if view.is_test and not panel.mask.any() else 1.0
    return _Heads(panel, info, shown, mask, titles, view.limits(widening * shown))


def _draw_heads(places: list[Axes], view: MapView, heads: _Heads, extra: dict[str, Any]) -> Any:
    import mne

    options: dict[str, Any] = {"res": 128, "contours": 0, **extra}
    named = options.pop("show_names", False)
    size = float(np.clip(36 / np.sqrt(len(heads.values)), 2.5, 6.0))
    options["mask_params"] = {
        "marker": "o",
        "markerfacecolor": "w",
        "markeredgecolor": "k",
        "markeredgewidth": 0.7,
        "linewidth": 0,
        "markersize": size,
        **(extra.get("mask_params") or {}),
    }
    for column, ax in enumerate(places):
        # A sensor with no fit is left out, where a zero would claim that it has no effect.
        fitted = np.flatnonzero(~np.isnan(heads.values[:, column]))
        shown = fitted if fitted.size > 1 else np.arange(len(heads.values))
        info = mne.pick_info(heads.info, shown)
        image, _ = mne.viz.plot_topomap(
            np.nan_to_num(heads.values[shown, column]),
            info,
            ch_type=info.get_channel_types()[0],
            mask=heads.mask[shown, column],
            names=info["ch_names"] if named else None,
            vlim=heads.limits,
            cmap=view.colours,
            axes=ax,
            show=False,
            **options,
        )
        ax.set_title(heads.titles[column], fontsize=10, pad=3, parse_math=False)
        for text in ax.texts:
            text.set_parse_math(False)
    return image


def _layout(
    view: MapView, rows: list[_Heads], request: Request, lower: float | None
) -> tuple[Figure, list[Axes], Axes | None]:
    """Draw the heads; return the figure, the last type's axes, and an empty axes below them."""
    import matplotlib.pyplot as plt

    count = len(rows[0].titles)
    lines = -(-count // _MOST_COLUMNS)
    columns = -(-count // lines)
    heights = [_HEAD * lines] * len(rows) + ([lower] if lower else [])
    width = max(_HEAD * columns + 1.2, 7.0 if lower and lower > 1 else 4.6)
    height = sum(heights) + 0.3 * lines * len(rows) + (1.1 if lower else 0.7)
    # Quarter inches give whole pixels; mne.Report shears a figure that is 459.99 pixels wide.
    size = math.ceil(4 * width) / 4, math.ceil(4 * height) / 4
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=[width, 0.14])
    try:
        for number, heads in enumerate(rows):
            cells = grid[number, 0].subgridspec(lines, columns)
            places = [figure.add_subplot(cells[cell]) for cell in range(count)]
            image = _draw_heads(places, view, heads, request.topomap_args)
            holder = figure.add_subplot(grid[number, 1])
            holder.set_axis_off()
            colour_bar(figure, image, heads.panel.label, cax=holder.inset_axes((0, 0.1, 1, 0.75)))
            if len(rows) > 1:
                places[0].set_ylabel(type_name(heads.panel), fontsize=10)
    except Exception:
        plt.close(figure)
        raise
    return figure, places, figure.add_subplot(grid[-1, 0]) if lower else None


def _draw_counts(ax: Axes, view: MapView, rows: np.ndarray) -> None:
    """Count the significant sensors along the last axis, so that the maps hide no effect."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    xlabel = draw.last_axis(view.space)[1]
    borders, mask, stat = draw.last_edges(view.space), view.mask[rows], view.stat[rows]
    for sign, side, colour in ((1, stat >= 0, POSITIVE), (-1, stat < 0, NEGATIVE)):
        ax.stairs(sign * (mask & side).sum(axis=0), borders, fill=True, color=colour, alpha=0.85)
    ax.axhline(0, color="k", linewidth=0.6)
    ax.set_xlim(borders[0], borders[-1])
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel("Significant\nsensors", fontsize=9)
    ax.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{abs(count):.0f}"))
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)


def _connect(ax: Axes, view: MapView, places: list[Axes], moments: list[Moment]) -> None:
    """Lead a line from each head to its moment in the axes below."""
    from matplotlib.patches import ConnectionPatch

    x, freqs = draw.last_axis(view.space)[0], view.space.freqs
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.6}
    for head, moment in zip(places, moments, strict=True):
        if freqs is not None and len(moment) == 2:
            end, frame = (x[moment[1]], freqs[moment[0]]), ax.transData
        else:
            end, frame = (x[moment[0]], 1.0), ax.get_xaxis_transform()
            ax.axvline(end[0], **style)
        if len(places) <= _MOST_COLUMNS:  # Lines from an upper row would cross the lower.
            line = ConnectionPatch((0.5, 0.0), end, head.transAxes, frame, **style)
            line.set_in_layout(False)
            ax.figure.add_artist(line)
