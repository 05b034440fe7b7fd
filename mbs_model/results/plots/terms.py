"""A panel for each term of an additive fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.additive.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis
from mbs_model.errors import SpecError
from mbs_model.results.estimate import Estimate
from mbs_model.results.intervals import Band, Estimates, Interval
from mbs_model.results.plots import canvas, functions
from mbs_model.results.plots.view import literal, thinned
from mbs_model.results.prediction import Context
from mbs_model.spec.loss import Squared
from mbs_model.spec.mesh import Mesh

MOST_LABELS = 30  # more levels than this are drawn unnamed, in the order of their effects
MOST_SLANTED, LABEL_POINTS = 8, 170  # past that many, upright labels share a panel's width
MOST_IN_LEGEND = 10
JITTER = 0.25  # of the distance between levels


class Term(Protocol):
    """What is read of every fitted term."""

    estimate: Estimate
    basis: TermBasis
    name: str


class Coefficients(Term, Protocol):
    own: Array

    def estimates(self) -> Estimates: ...


class Curves(Term, Protocol):
    mesh: Mesh
    levels: list[Any] | None
    curves: Sequence[functions.Function]

    def occupied(self, curve: int) -> Array: ...
    def estimates(self, columns: Sequence[Array]) -> Estimates: ...


class Partial(NamedTuple):
    """A term's columns, and its partial residuals if y was given."""

    columns: list[Array]
    residuals: Array | None

    def take(self, rows: Any) -> "Partial":
        residuals = None if self.residuals is None else self.residuals[rows]
        return Partial([column[rows] for column in self.columns], residuals)


class _Curve:
    """One level's function, in the form that `functions` draws."""

    def __init__(self, term: Curves, number: int, label: str) -> None:
        self.term, self.number, self.curve = term, number, term.curves[number]
        context = self.curve.context
        self.context: Context = replace(context, labels=replace(context.labels, response=label))
        self.lam, self.breakpoints = self.curve.lam, self.curve.breakpoints

    def occupied(self) -> Array:
        return self.term.occupied(self.number)

    def predict(self, x: Any, *, link: bool) -> Any:
        return self.curve.predict(x, link=True)

    def interval(self, x: Any, level: float, *, link: bool) -> Interval:
        by = [] if self.term.levels is None else [np.full(len(x), float(self.number))]
        return _ends(self.term.estimates([*x.T, *by]), level)


def plot_terms(
    terms: Sequence[Term], data: Sequence[Partial | None], ax: Any, band: Any, style: Any
) -> Any:
    band = functions.check_band(band)
    if isinstance(ax, Sequence | np.ndarray) and not isinstance(ax, str):
        panels = [canvas.axes(each) for each in np.ravel(np.array(ax, object))]
        if len(panels) < len(terms):
            raise SpecError(f"ax is one Axes, or one for each of the {len(terms)} terms.")
    else:
        ax = canvas.axes(ax, panels=len(terms))
        panels = canvas.split(ax, len(terms), shared=False)
    for term, rows, panel in zip(terms, data, panels, strict=False):
        rows = rows and rows.take(thinned(len(rows.columns[0])))
        DRAWINGS[type(term.basis)](panel, term, rows, band, dict(style))
    return panels[0] if ax is None or canvas.is_axes(ax) else ax


def _ends(estimates: Estimates, level: float) -> Interval:
    return Band.checked(Squared(), level, "confidence", True, False).interval(estimates)


def _coefficient_ends(term: Coefficients, level: float | None) -> Interval | None:
    try:
        return _ends(term.estimates(), level) if level else None
    except SpecError:  # it has no band, and its standard_errors say why
        return None


def _column_name(term: Term, slot: int) -> str:
    return term.estimate.layout.header.label(term.basis.slots[slot].position)


def _smooth(ax: Any, term: Curves, data: Partial | None, band: float | None, style: Any) -> None:
    dimension, levels = len(term.mesh.shape), term.levels
    label = f"effect of {term.name}"
    if len(term.basis.slots) > dimension and levels is None:
        # The curve is then a coefficient, on whose scale residuals do not lie.
        label = f"effect per unit of {_column_name(term, -1)}"
        data = data and Partial(data.columns, None)
    panels = [ax] * len(term.curves) if dimension == 1 else canvas.split(ax, len(term.curves))
    at, lines = {axis: np.median(term.mesh.axes[axis]) for axis in range(2, dimension)}, []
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
            _Curve(term, number, label), x, y, panel, "auto", None, at, False, band, options
        )
        lines += panel.lines[-1:]
        if levels and dimension > 1:
            panel.set_title(name, fontsize="medium")
    if levels and dimension == 1 and len(levels) <= MOST_IN_LEGEND:
        canvas.legend(ax, lines, only=True)


def _is_date(term: Term) -> bool:
    layout = term.estimate.layout
    return layout.labels.dates[layout.slots.index(term.basis.slots[0])]


def _position(term: Term, values: Array) -> Array:
    return canvas.as_dates(values) if _is_date(term) else values


def _linear(
    ax: Any, term: Coefficients, data: Partial | None, band: float | None, style: Any
) -> None:
    """The line is drawn through a central value of the column, and is sure there."""
    centre = term.basis.centre
    grid = centre + 2 * term.basis.scale * np.array([-1.0, 0, 1])
    if data and np.isfinite(x := data.columns[0]).any():
        grid = np.sort([np.nanmin(x), np.clip(centre, np.nanmin(x), np.nanmax(x)), np.nanmax(x)])
        if data.residuals is not None:
            canvas.scatter(ax, _position(term, x), data.residuals - term.own[0] * centre)
    places, ways = _position(term, grid), grid - centre
    (line,) = ax.plot(places, term.own[0] * ways, **canvas.styled(style, linewidth=2, label="fit"))
    if band and (ends := _coefficient_ends(term, band)):
        canvas.shade(ax, places, np.sort(np.outer(ends, ways), axis=0), band, line.get_color())
    ax.set(xlabel=literal(_column_name(term, 0)), ylabel=literal(f"effect of {term.name}"))
    if _is_date(term):
        canvas.show_dates(ax.xaxis)


def _factor(
    ax: Any, term: Coefficients, data: Partial | None, band: float | None, style: Any
) -> None:
    count, name = len(term.own), _column_name(term, 0)
    is_named = count <= MOST_LABELS
    places = np.arange(count) if is_named else np.argsort(np.argsort(term.own))
    if data and data.residuals is not None:
        seen, residuals = data.take(data.columns[0] >= 0), data.residuals[data.columns[0] >= 0]
        jitter = np.random.default_rng(0).uniform(-JITTER, JITTER, len(seen.columns[0]))
        canvas.scatter(ax, places[seen.columns[0].astype(int)] + jitter, residuals)
    look = {"marker": "o", "linestyle": "", "markersize": 6 if is_named else 2, "label": "fit"}
    (line,) = ax.plot(places, term.own, **canvas.styled(style, **look))
    if band and (ends := _coefficient_ends(term, band)):
        bars = {"linewidth": 2.0} if is_named else {"linewidth": 0.5, "alpha": 0.5}
        ax.vlines(places, *ends, color=line.get_color(), label=canvas.band_name(band), **bars)
    if is_named:
        labels = [literal(str(level)) for level in term.basis.levels or ()]
        slant = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > MOST_LABELS else {}
        upright = {"rotation": 90, "fontsize": min(10, LABEL_POINTS / count)}
        ax.set_xticks(places, labels, **(upright if count > MOST_SLANTED else slant))
        ax.set_xlim(-0.5, count - 0.5)
    name = name if is_named else f"{name}, by rank"
    ax.set(xlabel=literal(name), ylabel=literal(f"effect of {term.name}"))


DRAWINGS: dict[type, Any] = {SmoothBasis: _smooth, LinearBasis: _linear, FactorBasis: _factor}
