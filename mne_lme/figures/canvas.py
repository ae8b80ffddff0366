"""What every figure shares: axes, colours, showing, and labels in which text stays text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POSITIVE, NEGATIVE, GREY = "#b2182b", "#2166ac", "0.35"
PALE = 0.35  # the opacity of what is not significant
# Okabe and Ito's colours, which stay apart for colour-blind readers. Their yellow is too faint.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("-", "--", ":", "-.")
MARKERS = "osD^v<>P"
_COLUMNS = 3


def colour(number: int) -> str:
    """Return the colour of a condition."""
    return _COLOURS[number % len(_COLOURS)]


def line_style(number: int) -> dict[str, Any]:
    """Return the colour of a condition's curve, and dashes once the colours are used up."""
    return {"color": colour(number), "linestyle": _DASHES[number // len(_COLOURS) % len(_DASHES)]}


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure, sized in inches, whose layout makes room for its labels."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def canvas(
    axes: Any, count: int = 1, size: tuple[float, float] = (6.0, 4.0)
) -> tuple[Figure, list[Any]]:
    """Return the user's axes, or a new figure with so many panels of one size."""
    if axes is not None:
        places = given_axes(axes, (count,), "one for each panel")
        return places[0].figure, places
    columns, rows = min(count, _COLUMNS), math.ceil(count / _COLUMNS)
    figure = new_figure(size[0] * columns, size[1] * rows)
    places = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for ax in places:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, places


def label_axes(ax: Any, x: object, y: object) -> None:
    """Name both axes."""
    ax.set_xlabel(str(x), parse_math=False)
    ax.set_ylabel(str(y), parse_math=False)


def label_levels(ax: Any, levels: Sequence[object]) -> None:
    """Write levels at 0, 1, ..., upright if they would overlap."""
    names = list(map(str, levels))
    crowded = len(names) * (max(map(len, names)) + 1) > 70
    style = {"rotation": 90, "fontsize": min(10, max(300 / len(names), 3))} if crowded else {}
    ax.set_xticks(range(len(names)), names, parse_math=False, **style)
    ax.set_xlim(-0.5, len(names) - 0.5)


def add_legend(
    ax: Any, entries: Sequence[tuple[Any, str]], title: str | None = None, **where: Any
) -> None:
    """Add a legend, by default beside the axes. "$" and a leading "_" have no special meaning."""
    handles = [handle for handle, _ in entries]
    where = where or {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend = ax.legend(handles, ["?"] * len(handles), title=title, frameon=False, **where)
    legend.get_title().set_parse_math(False)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)


def given_axes(axes: Any, counts: tuple[int, ...], purpose: str) -> list[Any]:
    """Return the user's axes as a list of an allowed length."""
    found = list(np.ravel(axes))
    if len(found) not in counts:
        raise ValueError(f"axes must hold {counts[0]} axes, {purpose}; got {len(found)}.")
    return found


def colour_bar(figure: Any, image: Any, label: str, **where: Any) -> Any:
    """Add a colour bar. A label as short as "t" stands upright, since it is lost on its side."""
    bar = figure.colorbar(image, **where)
    turned = {"rotation": 0, "ha": "left"} if len(label) < 3 else {"rotation": 90, "ha": "center"}
    bar.set_label(label.replace(" per unit of", " per unit\nof"), parse_math=False, **turned)
    bar.ax.tick_params(labelsize=8)
    bar.ax.yaxis.get_offset_text().set_fontsize(8)
    return bar


def label_figure(figure: Figure, title: str, caption: str) -> None:
    """Give a figure its title and caption. A user's "$" stays a dollar sign."""
    width = figure.get_figwidth()
    if title:
        text = "\n".join(textwrap.fill(line, int(9 * width)) for line in title.splitlines())
        figure.suptitle(text, fontsize=12, fontweight="bold", parse_math=False)
    text = textwrap.fill(caption, int(14 * width))
    figure.supxlabel(text, fontsize=9, color="0.25", parse_math=False)


def display(show: bool) -> None:
    """Show the figures, unless the backend only writes files and would warn."""
    import matplotlib.pyplot as plt
    from matplotlib.backends import BackendFilter, backend_registry

    headless = backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)
    if show and plt.get_backend().lower() not in headless:
        plt.show()


def finish(figure: Figure, show: bool) -> Figure:
    """Show the figure if asked, and return it."""
    display(show)
    return figure
