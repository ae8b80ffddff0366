"""What the ERP figure and the figure of windows share: their values, layout, scales and inset."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_lme.figures.canvas import add_legend, label_figure, line_style, new_figure
from mne_lme.figures.topomaps import draw_head
from mne_lme.figures.view import MapView
from mne_lme.study.space import FeatureSpace
from mne_lme.text.wording import rounded_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class Scalp:
    """An inset: the marked channels, on a map of the effect or on a blank head."""

    space: FeatureSpace  # of one sample
    ch_type: str
    marked: np.ndarray
    values: np.ndarray | None
    unit: str
    when: str
    significant: bool = False  # whether the marked channels are, at that time


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace:
    """A channel or a mean over channels, along the map's last axis, in the units shown."""

    name: str
    conditions: dict[str, np.ndarray]
    unit: str
    effect: np.ndarray
    band: np.ndarray | None  # low and high
    subjects: np.ndarray | None  # a row each
    effect_unit: str
    share: np.ndarray  # of its channels that are significant
    p_values: np.ndarray | None  # a mean over channels has none
    n_rows: int
    chosen: bool  # by the data
    scalp: Scalp | None


@dataclass(frozen=True, kw_only=True)
class Look:
    """The words and options of a figure."""

    title: str
    caption: str
    effect_name: str  # "Difference", "Slope" and so on
    signed: bool
    negative_up: bool
    cells: tuple[tuple[str, ...], ...]  # each condition's level of each factor


@dataclass(frozen=True)
class Pair:
    """The axes of one panel. A lone axes is both; there is no upper one without conditions."""

    upper: Axes | None
    lower: Axes

    @property
    def top(self) -> Axes:
        """The axes that bears the title."""
        return self.upper or self.lower


def layout(
    axes: Any, count: int, two_rows: bool, size: tuple[float, float], margin: float
) -> tuple[Figure, list[Pair]]:
    """Return the user's axes, or a figure of panels of one size with a margin for the legend."""
    if axes is not None:
        given = list(np.ravel(axes))
        if len(given) not in (count, 2 * count):
            raise ValueError(
                f"axes must hold {2 * count} axes, the conditions' and then the effects', or "
                f"{count} to draw both in one; got {len(given)}."
            )
        pairs = [Pair(*two) for two in zip(given[:count], given[-count:], strict=True)]
        return given[0].figure, pairs
    lines = math.ceil(count / _MOST_COLUMNS)
    columns, ratios = math.ceil(count / lines), [1.15, 1.0][not two_rows :]
    height = lines * size[1] * (1.0 if two_rows else 0.6) + 1.0
    figure = new_figure(columns * size[0] + margin, height)
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.06)  # type: ignore[union-attr, call-arg]
    grid = figure.add_gridspec(lines * len(ratios), columns, height_ratios=ratios * lines)
    pairs = []
    for number in range(count):
        line, column = divmod(number, columns)
        lower = figure.add_subplot(grid[(line + 1) * len(ratios) - 1, column])
        upper = figure.add_subplot(grid[2 * line, column], sharex=lower) if two_rows else None
        if upper is not None:
            upper.tick_params(labelbottom=False)
        pairs.append(Pair(upper, lower))
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, pairs


def complete(
    pairs: Sequence[Pair], units: Sequence[str], entries: list, look: Look, room: float, ours: bool
) -> None:
    """Give drawn panels their scales and legend and, if the figure is ours, its labels."""
    _share_scales(pairs, units, look, room)
    _name_conditions(pairs, entries, beside=ours)
    if ours:
        _thin_labels(pairs, units)
        figure: Any = pairs[0].lower.figure
        figure.align_ylabels()
        label_figure(figure, look.title, look.caption)


def _name_conditions(pairs: Sequence[Pair], entries: list[tuple[Any, str]], beside: bool) -> None:
    """Put the legend beside the first line of panels or, in a user's figure, inside its last."""
    lines = math.ceil(len(pairs) / _MOST_COLUMNS)
    ax = pairs[math.ceil(len(pairs) / lines) - 1].top
    if entries and beside:
        wrapped = [(handle, textwrap.fill(label, 24)) for handle, label in entries]
        add_legend(ax, wrapped, loc="upper left", bbox_to_anchor=(1, 1), **_compact(len(entries)))
    elif entries:
        add_legend(ax, entries, loc="best", fontsize=8)


def _compact(count: int) -> dict[str, Any]:
    """Keep a long legend within the height of its axes."""
    return {} if count <= 6 else {"fontsize": 7, "labelspacing": 0.2, "ncols": -(-count // 14)}


def condition_styles(cells: Sequence[tuple[str, ...]]) -> list[dict[str, Any]]:
    """Give each condition a colour or, where two factors cross, a colour and dashes."""
    if all(len(cell) == 1 for cell in cells):  # MNE's event names cross tags in this way
        cells = [tuple(level.split("/")) for (level,) in cells]
    if {len(cell) for cell in cells} == {2}:
        first, second = (list(dict.fromkeys(levels)) for levels in zip(*cells, strict=True))
        if set(cells) == set(product(first, second)) and len(first) <= 7 and len(second) <= 3:
            dashes = ("-", "--", ":")
            return [
                line_style(first.index(a)) | {"linestyle": dashes[second.index(b)]}
                for a, b in cells
            ]
    return [line_style(number) for number in range(len(cells))]


def _share_scales(pairs: Sequence[Pair], units: Sequence[str], look: Look, room: float) -> None:
    """Give the axes of one row and unit the same limits, with ``room`` below each effect."""
    groups: dict[tuple[bool, str], list[Axes]] = {}
    for pair, unit in zip(pairs, units, strict=True):
        groups.setdefault((True, unit), []).append(pair.lower)
        if pair.upper is not None and pair.upper is not pair.lower:
            groups.setdefault((False, unit), []).append(pair.upper)
    for (is_effect, _), members in groups.items():
        ends = np.concatenate([ax.dataLim.intervaly for ax in members] + [[0.0] * is_effect])
        ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
        low, high = float(ends.min()), float(ends.max())
        # A size has no sign, so it is never turned over.
        sized = is_effect and not look.signed and pairs[0].upper is not pairs[0].lower
        if look.negative_up and not sized:
            low, high = high, low
        span = high - low or (abs(high) or 1.0) * (-1 if look.negative_up and not sized else 1)
        for ax in members:
            ax.set_ylim(low - (room if is_effect else 0.08) * span, high + 0.08 * span)


def draw_inset(ax: Axes, scalp: Scalp, signed: bool, top: float | None = None) -> None:
    """Draw a head with the channels marked; if ``top`` is given, on the effect up to that size."""
    blank = scalp.values is None or top is None
    values = np.zeros(scalp.space.shape) if scalp.values is None else scalp.values[:, None]
    view = MapView(
        space=scalp.space,
        values=values,
        stat=np.nan_to_num(values),
        mask=scalp.marked[:, None],
        cluster_labels=np.zeros(values.shape, int),
        kind="stat",
        stat_name="",
        title="",
        criterion=None,
        verdict=None,
        has_sign=signed,
        vlim=(None, top or None),
    )
    dots = {"markerfacecolor": "k", "markeredgewidth": 0, "markersize": 3.0}
    image = draw_head(ax, view, scalp.ch_type, dots if blank else {"markersize": 3.2})
    for line in ax.lines:
        line.set_linewidth(min(line.get_linewidth(), 0.7))
    if blank:
        image.set_visible(False)
        return
    ax.set_title(scalp.when, fontsize=9, pad=2)
    place = ax.inset_axes((0.12, -0.1, 0.76, 0.06))
    bar = ax.figure.colorbar(image, cax=place, orientation="horizontal")
    low, high = image.get_clim()
    ticks = sorted({low, high} if "e" in f"{high:.3g}" else {low, 0.0, high})
    bar.set_ticks(ticks, labels=[f"{tick:.3g}".replace("-", "−") for tick in ticks])
    bar.set_label(two_lines(scalp.unit), fontsize=8, labelpad=1, parse_math=False)
    place.tick_params(labelsize=8, length=2, pad=1)


def colour_limit(scalps: Sequence[Scalp]) -> float:
    """Return a limit of two digits that holds all the insets' values."""
    sizes = [
        np.abs(np.nan_to_num(one.values[np.array(one.space.ch_types) == one.ch_type])).max()
        for one in scalps
        if one.values is not None
    ]
    top = float(max(sizes, default=0.0)) or 1.0
    top *= 1 if any(one.significant for one in scalps) else 2  # noise never gets full colour
    return rounded_up(top)


def two_lines(label: str) -> str:
    """Break the unit of a slope, which is too long for one line."""
    return label.replace(" per unit of ", " per unit\nof ")


def title_pad(ax: Axes) -> float:
    """Return the points from an axes to its title, which must clear a power of ten such as 1e-9."""
    return 6.0 if 1e-4 <= np.abs(ax.dataLim.intervaly).max() < 1e5 else 17.0


def label_effect(ax: Axes, look: Look, unit: str) -> None:
    """Name the effect's axis."""
    label = f"{look.effect_name} ({unit})"
    if len(label) > 20:
        label = f"{look.effect_name}\n({unit})" if len(unit) <= 17 else textwrap.fill(label, 19)
    ax.set_ylabel(label, parse_math=False)


def label_conditions(ax: Axes, space: FeatureSpace, unit: str) -> None:
    """Name the conditions' axis."""
    ax.set_ylabel(f"{'Amplitude' if space.kind == 'evoked' else 'Mean'} ({unit})", parse_math=False)


def _thin_labels(pairs: Sequence[Pair], units: Sequence[str]) -> None:
    """Name the y-axes once in each line of panels, and again where the unit changes."""
    for number, pair in enumerate(pairs):
        spec = pair.lower.get_subplotspec()
        if spec is not None and not spec.is_first_col() and units[number] == units[number - 1]:
            pair.top.set_ylabel("")
            pair.lower.set_ylabel("")
