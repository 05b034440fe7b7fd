"""A panel for each term of an additive fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import FactorBasis, LinearBasis, SmoothBasis
from mbs_model.errors import SpecError
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import coefficient_estimates
from mbs_model.results.intervals import Band, Interval
from mbs_model.results.plots import canvas, functions
from mbs_model.results.plots.curve import Curve
from mbs_model.results.plots.view import literal, thinned

MOST_LABELS = 30  # more levels than this are drawn unnamed, in the order of their effects
MOST_SLANTED, LABEL_POINTS = 8, 170  # past that many, upright labels share a panel's width
MOST_IN_LEGEND = 10  # more curves than this have no names, and no bands to hide each other
LONGEST_LABEL = 17  # in letters
JITTER = 0.25  # of the distance between levels
MARGIN = 0.25  # about a fit whose residuals do not set the axis, as a share of its height
LEAST_HEIGHT = 0.2  # of such an axis, so that an effect of a few percent still looks small
BAND_SHOWN = 0.05, 0.95  # the quantiles of its band that do; where rows are few it can be vast
POINTS: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 6, "label": "fit"}


class Term:
    """One term of a fit."""

    def __init__(self, estimate: Estimate, number: int) -> None:
        self.estimate, self.number = estimate, number
        self.basis: Any = estimate.design.bases[number]
        self.name, self.own = self.basis.name, estimate.values.terms[number]


class Partial(NamedTuple):
    """A term's columns, and its partial residuals if y was given."""

    columns: list[Array]
    residuals: Array | None

    def take(self, rows: Any) -> "Partial":
        residuals = None if self.residuals is None else self.residuals[rows]
        return Partial([column[rows] for column in self.columns], residuals)


def plot_terms(
    estimate: Estimate, terms: Sequence[tuple[int, Partial | None]], ax: Any, band: Any, style: Any
) -> Any:
    """``terms`` holds the number of each term that is to be drawn, and its data."""
    band = functions.check_band(band)
    if isinstance(ax, Sequence | np.ndarray) and not isinstance(ax, str):
        panels = [canvas.axes(each) for each in np.ravel(np.array(ax, object))]
        if len(panels) < len(terms):
            raise SpecError(f"ax is one Axes, or one for each of the {len(terms)} terms.")
    else:
        ax = canvas.axes(ax, panels=len(terms))
        panels = canvas.split(ax, len(terms), shared=False)
    for (number, rows), panel in zip(terms, panels, strict=False):
        term = Term(estimate, number)
        rows = rows and rows.take(thinned(len(rows.columns[0])))
        DRAWINGS[type(term.basis)](panel, term, rows, band, dict(style))
        is_flat = getattr(term.basis, "dimension", 1) == 1
        if is_flat and rows and rows.residuals is not None and estimate.family.has_link:
            _frame_the_fit(panel)
    return panels[0] if ax is None or canvas.is_axes(ax) else ax


def _frame_the_fit(ax: Any) -> None:
    """Under a link one residual can be a hundred times the effect. Those stay out of view."""
    heights = [line.get_ydata() for line in ax.lines]
    for band in (own for own in ax.collections if own.get_label().endswith("% band")):
        edges = np.concatenate([path.vertices[:, 1] for path in band.get_paths()])
        heights.append(np.nanquantile(edges, BAND_SHOWN))
    low, high = np.nanmin(np.concatenate(heights)), np.nanmax(np.concatenate(heights))
    margin = max(MARGIN * (high - low), (LEAST_HEIGHT - (high - low)) / 2)
    ax.set_ylim(low - margin, high + margin)


def _coefficient_ends(term: Term, level: float | None) -> Interval | None:
    if not level:
        return None
    try:
        band = Band.checked(term.estimate.family, level, "confidence", True, False)
        return band.interval(coefficient_estimates(term.estimate, term.number))
    except SpecError:  # it has no band, and its standard_errors say why
        return None


def _column_name(term: Term, slot: int) -> str:
    return term.estimate.design.schema.name(term.basis.axes[slot])


def _smooth(ax: Any, term: Term, data: Partial | None, band: float | None, style: Any) -> None:
    dimension, levels = term.basis.dimension, term.basis.levels
    label = f"effect of {term.name}"
    if term.basis.has_by and levels is None:
        # The curve is then a coefficient, on whose scale residuals do not lie.
        label = f"effect per unit of {_column_name(term, -1)}"
        data = data and Partial(data.columns, None)
    is_crowded = dimension == 1 and term.basis.curves > MOST_IN_LEGEND
    if is_crowded:
        band, style = None, canvas.styled(style, linewidth=0.8)
    panels = [ax] * term.basis.curves if dimension == 1 else canvas.split(ax, term.basis.curves)
    at, lines = {axis: np.median(term.basis.mesh.axes[axis]) for axis in range(2, dimension)}, []
    for number, panel in enumerate(panels):
        own = data if data is None or levels is None else data.take(data.columns[-1] == number)
        x, y = (np.column_stack(own.columns[:dimension]), own.residuals) if own else (None, None)
        name, options = (
            levels and literal(f"{_column_name(term, -1)} = {levels[number]}"),
            dict(style),
        )
        if dimension > 1:
            options = {key: options[key] for key in options.keys() & {"cmap", "vmin", "vmax"}}
        elif levels:
            options = canvas.styled(options, color=f"C{number}", label=name)
            if x is not None and y is not None:
                canvas.scatter(
                    panel,
                    _position(term, x[:, 0]),
                    y,
                    color=options["color"],
                    alpha=0.3,
                    label=None,
                )
            x = y = None
        functions.plot_fit(
            Curve(term.estimate, term.number, number, label),
            x,
            y,
            panel,
            "auto",
            None,
            at,
            False,
            band,
            options,
        )
        lines += panel.lines[-1:]
        if levels and dimension > 1:
            panel.set_title(name, fontsize="medium")
    if levels and dimension == 1 and not is_crowded:
        canvas.legend(ax, lines, only=True)


def _is_date(term: Term) -> bool:
    return term.estimate.design.schema.labels.dates[term.basis.axes[0]]


def _position(term: Term, values: Array) -> Array:
    return canvas.as_dates(values) if _is_date(term) else values


def _jitter(count: int) -> Array:
    return np.random.default_rng(0).uniform(-JITTER, JITTER, count)


def _linear(ax: Any, term: Term, data: Partial | None, band: float | None, style: Any) -> None:
    """The line is drawn through a central value, or the lower of two, and is sure there."""
    basis, look = term.basis, {"linewidth": 2, "label": "fit"}
    grid = np.array(basis.extent or basis.centre + 2 * basis.scale * np.array([-1.0, 0, 1]))
    is_pair = len(grid) == 2
    origin = grid[0] if is_pair else basis.centre
    if data and np.isfinite(x := data.columns[0]).any():
        is_pair &= bool(np.isin(x[np.isfinite(x)], grid).all())
        if not is_pair:
            grid = np.array([np.nanmin(x), origin, np.nanmax(x)]).clip(np.nanmin(x), np.nanmax(x))
        if data.residuals is not None:
            moved = x + is_pair * np.ptp(grid) * _jitter(len(x))
            canvas.scatter(ax, _position(term, moved), data.residuals - term.own[0] * origin)
    places, ways = _position(term, grid), grid - origin
    (line,) = ax.plot(
        places, term.own[0] * ways, **canvas.styled(style, **POINTS if is_pair else look)
    )
    if band and (ends := _coefficient_ends(term, band)):
        edges = np.sort(np.outer(ends, ways), axis=0)
        if is_pair:
            ax.vlines(places, *edges, color=line.get_color(), label=canvas.band_name(band), lw=2)
        else:
            canvas.shade(ax, places, edges, band, line.get_color())
    if is_pair:
        ax.set_xticks(places)
        ax.set_xlim(*_position(term, grid + np.ptp(grid) * np.array([-0.5, 0.5])))
    ax.set(xlabel=literal(_column_name(term, 0)), ylabel=literal(f"effect of {term.name}"))
    if _is_date(term):
        canvas.show_dates(ax.xaxis)
    else:
        canvas.space_ticks(ax)


def _labels(levels: Sequence[Any]) -> list[str]:
    """Long names lose their middles, if they can still be told apart."""
    names = [":".join(map(str, own)) if isinstance(own, tuple) else str(own) for own in levels]
    half = LONGEST_LABEL // 2
    short = [own if len(own) <= LONGEST_LABEL else f"{own[:half]}…{own[-half:]}" for own in names]
    return [literal(own) for own in (short if len(set(short)) == len(names) else names)]


def _factor(ax: Any, term: Term, data: Partial | None, band: float | None, style: Any) -> None:
    count, name = len(term.own), _column_name(term, -1)
    is_named = count <= MOST_LABELS
    places = np.arange(count) if is_named else np.argsort(np.argsort(term.own))
    if data and data.residuals is not None and not term.basis.has_slopes:
        seen, residuals = data.take(data.columns[0] >= 0), data.residuals[data.columns[0] >= 0]
        jitter = _jitter(len(residuals))
        canvas.scatter(ax, places[seen.columns[0].astype(int)] + jitter, residuals)
    look = POINTS if is_named else POINTS | {"markersize": 2}
    (line,) = ax.plot(places, term.own, **canvas.styled(style, **look))
    if band and (ends := _coefficient_ends(term, band)):
        bars = {"linewidth": 2.0} if is_named else {"linewidth": 0.5, "alpha": 0.5}
        ax.vlines(places, *ends, color=line.get_color(), label=canvas.band_name(band), **bars)
    if is_named:
        labels = _labels(term.basis.levels)
        slant = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > MOST_LABELS else {}
        upright = {"rotation": 90, "fontsize": min(10, LABEL_POINTS / count)}
        ax.set_xticks(places, labels, **(upright if count > MOST_SLANTED else slant))
        ax.set_xlim(-0.5, count - 0.5)
    name = name if is_named else f"{name}, by rank"
    label = (
        f"slope in {_column_name(term, 0)}" if term.basis.has_slopes else f"effect of {term.name}"
    )
    ax.set(xlabel=literal(name), ylabel=literal(label))


DRAWINGS: dict[type, Any] = {SmoothBasis: _smooth, LinearBasis: _linear, FactorBasis: _factor}
