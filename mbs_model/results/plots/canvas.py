"""Matplotlib's axes: making them, splitting them and labelling them."""

import math
from typing import Any

import numpy as np

from mbs_model._extras import require
from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.results.plots.view import View

PANELS_PER_ROW = 4
PANEL_INCHES = 3.2
BAND_OPACITY = 0.25
LARGEST = 1e100  # matplotlib draws no polygon with an infinite corner


def matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot")


def axes(ax: Any, solid: bool = False, panels: int = 1) -> Any:
    """The user's axes, checked, or those of a new figure."""
    if ax is None:
        rows, columns = _layout(panels)
        size = (PANEL_INCHES * columns + 1, PANEL_INCHES * rows + 0.3) if panels > 1 else None
        figure = matplotlib("pyplot").figure(figsize=size, layout="constrained")
        return figure.add_subplot(projection="3d" if solid else None)
    if not is_axes(ax):
        raise SpecError(f"ax must be one matplotlib Axes; got {ax!r:.60}.")
    if solid != (ax.name == "3d"):
        raise SpecError(
            "kind='surface' needs 3-D axes, and every other plot flat ones. "
            f"Pass ax=figure.add_subplot({'projection=' + repr('3d') if solid else ''})."
        )
    return ax


def _layout(panels: int) -> tuple[int, int]:
    rows = math.ceil(panels / PANELS_PER_ROW)
    return rows, math.ceil(panels / rows)


def split(ax: Any, count: int, shared: bool = True) -> list[Any]:
    """Share the room of ``ax`` among ``count`` panels, of which it becomes the first."""
    if count == 1:
        return [ax]
    if (room := ax.get_subplotspec()) is not None:
        grid = room.subgridspec(*_layout(count))
    else:
        edges = dict(
            zip(("left", "bottom", "right", "top"), ax.get_position().extents, strict=True)
        )
        grid = ax.figure.add_gridspec(*_layout(count), **edges)
    ax.set_subplotspec(grid[0])
    options = {"sharex": ax, "sharey": ax} if shared else {}
    options |= {"projection": "3d", "sharez": ax} if ax.name == "3d" else {}
    return [ax, *(ax.figure.add_subplot(grid[at], **options) for at in range(1, count))]


def position(view: View, axis: int, values: Array) -> Array:
    """Where matplotlib puts these values of a predictor."""
    return as_dates(values) if view.labels.dates[axis] else values


def as_dates(days: Array) -> Array:
    """Matplotlib's dates may have another epoch."""
    return days + matplotlib("dates").date2num(np.datetime64("1970-01-01"))


def label(ax: Any, view: View) -> None:
    """Name the axes of the predictors that vary, and show dates as dates."""
    for drawn, axis in zip((ax.xaxis, ax.yaxis), view.along, strict=False):
        drawn.set_label_text(view.name(axis))
        if view.labels.dates[axis]:
            show_dates(drawn)
    if not view.labels.dates[view.along[0]]:
        space_ticks(ax)


def space_ticks(ax: Any) -> None:
    """Thin the ticks of x if their labels are long, unless the user has placed them."""
    from mbs_model.results.plots.ticks import RoomyLocator

    if type(ax.xaxis.get_major_locator()) is matplotlib("ticker").AutoLocator and ax.name != "3d":
        ax.xaxis.set_major_locator(RoomyLocator())


def show_dates(axis: Any) -> None:
    dates = matplotlib("dates")
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axis.axis_date()
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def band_name(level: float) -> str:
    return f"{100 * level:g}% band"


def shade(ax: Any, x: Array, ends: Any, level: float, colour: Any) -> None:
    look = {"color": colour, "alpha": BAND_OPACITY, "linewidth": 0}
    ax.fill_between(x, *np.clip(ends, -LARGEST, LARGEST), label=band_name(level), **look)


def dots(count: int) -> dict[str, Any]:
    """Markers that shrink as they crowd."""
    size = float(np.clip(500 / np.sqrt(count), 2, 24))
    return {"s": size, "rasterized": count > 5000, "label": "data"}


def scatter(ax: Any, x: Array, y: Array, **style: Any) -> None:
    colour = {} if "c" in style else {"color": "0.55"}
    ax.scatter(x, y, **colour | {"alpha": 0.5, "linewidths": 0} | dots(len(x)) | style)


def legend(ax: Any, lines: list[Any], only: bool = False) -> None:
    """Of these lines, and unless ``only``, of all else but bands."""
    others = [h for h in ax.get_legend_handles_labels()[0] if not h.get_label().endswith("% band")]
    handles = lines if only else [*others, *(line for line in lines if line not in others)]
    # Left alone, matplotlib drops a label that begins with an underscore.
    texts = ax.legend(handles, ["entry"] * len(handles)).get_texts()
    for text, handle in zip(texts, handles, strict=True):
        text.set_text(handle.get_label())


def is_axes(value: Any) -> bool:
    return isinstance(value, matplotlib("axes").Axes)


def styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The user's style of a line over our own, whichever of its aliases each key uses."""
    return defaults | matplotlib("cbook").normalize_kwargs(style, matplotlib("lines").Line2D)
