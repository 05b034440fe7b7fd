"""Plots of fitted functions: curves, maps, surfaces, slices and paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError, SolverError, SpecError
from mbs_model.results.intervals import check_level
from mbs_model.results.plots import canvas
from mbs_model.results.plots.curve import Curve
from mbs_model.results.plots.reach import opacity
from mbs_model.results.plots.view import STEP_WIDTH, View
from mbs_model.spec import checks

KINDS = "auto", "curve", "map", "surface"
# Points along an axis: about one for each pixel of a curve, and one for every two of a map. A
# surface is drawn as polygons, which are slow.
CURVE_POINTS = 1001
MAP_POINTS = 240
SURFACE_POINTS = 80
MAX_MAP_POINTS = 1200  # a finer mesh than this shows no more on a screen
BAND_POINTS = 4000


def plot_fit(
    fit: Curve,
    x: Any,
    y: Any,
    ax: Any,
    kind: str,
    along: Any,
    at: Any,
    link: bool,
    band: Any,
    style: Any,
) -> Any:
    checks.choice(kind, "kind", KINDS)
    band = check_band(band)
    view = View(fit.function, along, at, 1 if kind == "curve" else 2)
    if kind != "auto" and (kind == "curve") != (len(view.along) == 1):
        raise SpecError(
            f"kind={kind!r} does not suit {len(view.along)} varying predictor(s): a curve has one, "
            "and a map or a surface two. Leave kind out."
        )
    rows, y = _data(view, x, y, link)
    if len(view.along) == 1:
        return _curves(canvas.axes(ax), fit, view, rows, y, link, band, style)
    solid = kind == "surface" or (kind == "auto" and getattr(ax, "name", None) == "3d")
    return _sheets(canvas.axes(ax, solid, len(view.slices)), fit, view, rows, y, link, style)


def check_band(band: Any) -> float | None:
    """The level of a band, or None for none."""
    if band is None or isinstance(band, bool):
        return 0.95 if band else None
    return check_level(band, "band")


def plot_path(
    fits: Sequence[Curve], x: Any, y: Any, ax: Any, along: Any, at: Any, link: bool, style: Any
) -> Any:
    if not fits:
        raise SpecError("This path has no fits to plot. Take a longer slice of it.")
    view = View(fits[0].function, along, at, 1)
    if len(view.along) > 1 or (at and len(view.slices) > 1):
        raise SpecError(
            "A path is drawn along one predictor, in one slice. For more, plot one of its fits."
        )
    rows, y = _data(view, x, y, link)
    ax, held = canvas.axes(ax), view.slices[len(view.slices) // 2]
    _backdrop(ax, view, rows, y, link)
    lams = [fit.lam for fit in fits if fit.lam > 0] or [1.0]
    low, high = (min(lams), max(lams)) if np.ptp(lams) else (lams[0] / 2, lams[0] * 2)
    norm = canvas.matplotlib("colors").LogNorm(low, high)
    colours = canvas.matplotlib("cm").ScalarMappable(norm, style.pop("cmap", None))
    grid = view.line(view.along[0], CURVE_POINTS)
    for fit in sorted(fits, key=lambda fit: fit.lam):  # the smoothest on top
        colour = colours.to_rgba(fit.lam) if fit.lam else "0.4"
        options = canvas.styled(style, color=colour, linewidth=1)
        ax.plot(*_trace(fit, view, held, grid, link), **options)
    if any(fit.lam for fit in fits):
        ax.figure.colorbar(colours, ax=ax, label="λ")
    if view.rest:
        ax.set_title(view.caption(held), fontsize="medium")
    return ax


def _data(view: View, x: Any, y: Any, link: bool) -> tuple[Array, Array | None]:
    rows, y = view.data(x, y)
    off_scale = checks.flag(link, "link") and view.has_link
    return rows, None if off_scale else y


def _backdrop(ax: Any, view: View, rows: Array, y: Array | None, link: bool) -> None:
    """The labels of a curve, and its data: points, or with no y a rug."""
    x = canvas.position(view, view.along[0], rows[:, view.along[0]])
    if len(x) and y is not None:
        canvas.scatter(ax, x, y)
    elif len(x):
        foot = ax.get_xaxis_transform()
        ax.plot(x, np.full(len(x), 0.02), "|", color="0.55", transform=foot, label="data")
    canvas.label(ax, view)
    ax.set_ylabel(view.response(link))


def _trace(fit: Curve, view: View, held: Array, grid: Array, link: bool) -> tuple[Array, Array]:
    heights = fit.predict(view.points(held, grid), link=link)
    return canvas.position(view, view.along[0], grid), heights


def _curves(
    ax: Any,
    fit: Curve,
    view: View,
    rows: Array,
    y: Array | None,
    link: bool,
    band: float | None,
    style: Any,
) -> Any:
    _backdrop(ax, view, rows, y, link)
    grid, lines = view.line(view.along[0], CURVE_POINTS), []
    for held in view.slices:
        options = canvas.styled(style, linewidth=2, label=view.caption(held) or "fit")
        (line,) = ax.plot(*_trace(fit, view, held, grid, link), **options)
        lines.append(line)
        if band:
            _shade(ax, fit, view, held, link, band, line.get_color())
    if view.rest:
        canvas.legend(ax, lines)
    breaks = fit.function.breakpoints
    if breaks is not None and len(breaks):
        # A mean of both sides puts the mark of a jump halfway up it.
        nudge = STEP_WIDTH * np.diff(view.mesh.axes[0]).max()
        heights = sum(fit.predict(breaks + side, link=link) for side in (-nudge, nudge)) / 2
        places = canvas.position(view, 0, breaks)
        look = {"facecolors": "white", "edgecolors": line.get_color(), "zorder": 3}
        ax.scatter(
            places, heights, **look, **canvas.dots(4 * len(breaks)) | {"label": "breakpoints"}
        )
    return ax


def _shade(
    ax: Any, fit: Curve, view: View, held: Array, link: bool, level: float, colour: Any
) -> None:
    grid = view.line(view.along[0], CURVE_POINTS)
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, BAND_POINTS).astype(int))]
    try:
        ends = fit.interval(view.points(held, grid), level, link=link)
    except (SpecError, DataError, SolverError):  # it has none, and its interval() says why
        return
    # Where data are few a band for counts can be vast. It must not flatten the curve.
    low, high = ax.dataLim.intervaly
    canvas.shade(ax, canvas.position(view, view.along[0], grid), ends, level, colour)
    if view.has_link and high > low:
        ax.dataLim.y1 = min(ax.dataLim.y1, high + 2 * (high - low))
        ax.autoscale_view()


def _sheets(
    ax: Any, fit: Curve, view: View, rows: Array, y: Array | None, link: bool, style: Any
) -> Any:
    """A map or a surface for each slice, all on one scale of colours."""
    solid = ax.name == "3d"
    grids = np.meshgrid(*(_samples(view, axis, solid) for axis in view.along))
    sheets = [
        fit.predict(view.points(held, *grids), link=link).reshape(grids[0].shape)
        for held in view.slices
    ]
    seen = np.ones(sheets[0].shape) if solid else opacity(view, fit, rows, grids)
    if "norm" not in style:
        near = np.array(sheets)[:, seen == seen.max()]
        limits = style.pop("vmin", near.min()), style.pop("vmax", near.max())
        style["norm"] = canvas.matplotlib("colors").Normalize(*limits)
    if seen.min() < 1:
        style["alpha"] = seen * (style.get("alpha") or 1.0)
    places = [canvas.position(view, *pair) for pair in zip(view.along, grids, strict=True)]
    panels, nearest = canvas.split(ax, len(sheets)), view.nearest_slice(rows)
    for at, (panel, sheet) in enumerate(zip(panels, sheets, strict=True)):
        dots = [canvas.position(view, axis, rows[nearest == at, axis]) for axis in view.along]
        draw = _surface if solid else _map
        artist = draw(panel, places, sheet, dots, None if y is None else y[nearest == at], style)
        canvas.label(panel, view)
        if solid:
            panel.set_zlabel(view.response(link))
            panel.tick_params(labelsize="small", pad=0)
        elif len(panels) > 1 and not panel.get_subplotspec().is_first_col():
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
        if view.rest:
            panel.set_title(view.caption(view.slices[at], "\n"), fontsize="medium")
    if not solid:
        ax.figure.colorbar(artist, ax=panels if panels[1:] else ax, label=view.response(link))
    return ax


def _samples(view: View, axis: int, solid: bool) -> Array:
    fine = int(np.clip(2 * view.mesh.shape[axis], MAP_POINTS, MAX_MAP_POINTS))
    return np.linspace(*view.span(axis), SURFACE_POINTS if solid else fine)


def _map(
    ax: Any, places: list[Array], sheet: Array, dots: list[Array], y: Array | None, style: Any
) -> Any:
    artist = ax.pcolormesh(*places, sheet, **{"shading": "nearest", "rasterized": True} | style)
    if count := len(dots[0]):
        fill = {"c": "black"} if y is None else {"c": y, "cmap": artist.cmap, "norm": artist.norm}
        ax.scatter(*dots, edgecolors="white", linewidths=0.3, **fill, **canvas.dots(6 * count))
    ax.set(xlim=places[0][0, [0, -1]], ylim=places[1][[0, -1], 0])
    return artist


def _surface(
    ax: Any, places: list[Array], sheet: Array, dots: list[Array], y: Array | None, style: Any
) -> Any:
    defaults = {"rstride": 1, "cstride": 1, "linewidth": 0, "antialiased": False}
    colours = {} if "color" in style else {"cmap": canvas.matplotlib("pyplot").get_cmap()}
    artist = ax.plot_surface(*places, sheet, **defaults | colours | style)
    if count := len(dots[0]):
        heights = np.full(count, sheet.min()) if y is None else y
        ax.scatter(*dots, heights, color="0.3", linewidths=0, **canvas.dots(4 * count))
    ax.set_box_aspect(None, zoom=0.82)  # or the label of z falls outside the figure
    return artist
