"""What a plot of a fit shows: the predictors that vary, the slices of the rest, and the data."""

from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.errors import DataError, SpecError
from mbs_model.inference.families import family_of
from mbs_model.results.function import Function
from mbs_model.spec import checks
from mbs_model.spec.numeric import as_array, as_floats

SLICE_SHARES = 1 / 6, 1 / 2, 5 / 6  # the middle of each third of an axis' knots
MAX_SLICES = 12  # more panels than this cannot be read
MAX_POINTS = 50_000  # more only darken the picture, and slow it
DAYS_WITHOUT_HOURS = 30  # on a longer axis, the hour of a slice is clutter
STEP_WIDTH = 1e-6  # of a cell: invisible, yet wider than a tie between two knots


def literal(text: str) -> str:
    """Text that matplotlib draws as it is, and does not read as mathematics."""
    return text.replace("$", r"\$")


def thinned(length: int) -> Any:
    """The rows to draw."""
    if length <= MAX_POINTS:
        return slice(None)
    return np.random.default_rng(0).choice(length, MAX_POINTS, replace=False)


def require_data(x: Any, y: Any) -> bool:
    """Check the data arguments of a plot, and say whether there are any."""
    if x is None and y is not None:
        raise DataError("y was given without x. Pass both to show the data.")
    first = x.flat[0] if isinstance(x, np.ndarray) and x.size else x
    if type(first).__module__.startswith(("matplotlib", "mpl_toolkits")):
        raise SpecError("The first argument of plot is the data x. Pass axes as plot(ax=ax).")
    if inputs.is_dask(x) or inputs.is_dask(y):
        raise DataError("A plot takes data in memory. Pass a sample, as in x[::1000].compute().")
    return x is not None


class View:
    """The predictors ``along`` vary. ``slices`` has a row of every predictor's value per slice."""

    def __init__(self, function: Function, along: Any, at: Any, count: int) -> None:
        """``count`` predictors vary, unless ``along`` says which."""
        self.basis, self.mesh, self.labels = function.basis, function.basis.mesh, function.labels
        self.has_link = family_of(self.basis.declaration.loss).has_link
        self.dimension = len(self.mesh.shape)
        if not isinstance(at, dict | None):
            raise SpecError(f"at maps predictors to values, as in {{2: [0.1, 0.9]}}; got {at!r}.")
        fixed = {self._axis(key): self._values(value) for key, value in (at or {}).items()}
        if along is None:
            along = [axis for axis in range(self.dimension) if axis not in fixed][:count]
        self.along = [self._axis(key) for key in (along if checks.is_sequence(along) else [along])]
        if len(self.along) not in (1, 2) or len({*self.along} - {*fixed}) < len(self.along):
            raise SpecError(
                f"A plot needs one or two different predictors that vary, and that at does not "
                f"fix; got along={along!r}, at={at!r}."
            )
        self.rest = [axis for axis in range(self.dimension) if axis not in self.along]
        self.slices = self._slices(fixed)

    def _axis(self, key: Any) -> int:
        if isinstance(key, str) and key in (self.labels.names or ()):
            return (self.labels.names or ()).index(key)
        if checks.is_integer(key) and 0 <= key < self.dimension:
            return int(key)
        names = f", or one of {list(self.labels.names)}" if self.labels.names else ""
        raise SpecError(f"{key!r} is no predictor. Give 0 to {self.dimension - 1}{names}.")

    @staticmethod
    def _values(value: Any) -> Array:
        values = as_floats(np.atleast_1d(as_array(value, "at")))
        if values.ndim > 1 or not 0 < len(values) <= MAX_SLICES or not np.isfinite(values).all():
            raise SpecError(
                f"at takes 1 to {MAX_SLICES} finite values of a predictor; got {value}."
            )
        return values

    def _slices(self, fixed: dict[int, Array]) -> Array:
        several = [axis for axis, values in fixed.items() if len(values) > 1]
        if len(several) > 1:
            raise SpecError("at may give several values for only one predictor. Fix the others.")
        if self.rest and not fixed:
            knots = self.mesh.axes[self.rest[0]]
            fixed = {self.rest[0]: np.unique(np.quantile(knots, SLICE_SHARES))}
        columns = [fixed.get(axis, np.median(knots)) for axis, knots in enumerate(self.mesh.axes)]
        return np.column_stack(np.broadcast_arrays(*columns))

    def span(self, axis: int) -> tuple[float, float]:
        knots, period = self.mesh.axes[axis], self.mesh.periods[axis]
        return knots[0], knots[0] + period if period else knots[-1]

    def line(self, axis: int, count: int) -> Array:
        """``count`` even points, the knots, and both sides of each step of a step function."""
        knots = np.union1d(self.mesh.axes[axis], self.span(axis))
        points = [knots, np.linspace(knots[0], knots[-1], count)]
        if self.basis.declaration.k == 0:
            points += [knots[:-1] + np.diff(knots) * (0.5 + s) for s in (-STEP_WIDTH, STEP_WIDTH)]
        return np.unique(np.concatenate(points))

    def points(self, held: Array, *grids: Array) -> Array:
        """Rows of x in the slice ``held``, with ``grids`` for the predictors that vary."""
        rows = np.tile(held, (grids[0].size, 1))
        rows[:, self.along] = np.column_stack([grid.ravel() for grid in grids])
        return rows

    def name(self, axis: int) -> str:
        if self.labels.names:
            return literal(self.labels.names[axis])
        return "x" if self.dimension == 1 else f"x[{axis}]"

    def response(self, link: bool) -> str:
        name = literal(self.labels.response or "y")
        return f"η of {name}" if link and self.has_link else name

    def caption(self, held: Array, separator: str = ", ") -> str:
        return separator.join(f"{self.name(a)} = {self._text(a, held[a])}" for a in self.rest)

    def _text(self, axis: int, value: float) -> str:
        if not self.labels.dates[axis]:
            return f"{value:.4g}"
        moment = np.datetime64(round(value * 86_400), "s")
        if np.ptp(self.span(axis)) > DAYS_WITHOUT_HOURS:
            return str(moment.astype("M8[D]"))
        return str(np.datetime_as_string(moment, "auto")).replace("T", " ")

    def data(self, x: Any, y: Any) -> tuple[Array, Array | None]:
        """The rows to draw, with periodic predictors wrapped into the mesh."""
        if not require_data(x, y):
            return np.empty((0, self.dimension)), None
        columns = inputs.read_like(x, self.labels)
        length, kept = len(columns[0]), thinned(len(columns[0]))
        rows = np.column_stack([as_floats(column[kept]) for column in columns])
        rows[~np.isfinite(rows)] = np.nan
        for axis, (knots, period) in enumerate(zip(self.mesh.axes, self.mesh.periods, strict=True)):
            if period:
                rows[:, axis] = knots[0] + (rows[:, axis] - knots[0]) % period
        return rows, None if y is None else as_floats(inputs.read_numbers(y, "y", length)[kept])

    def nearest_slice(self, rows: Array) -> Array:
        differing = np.ptp(self.slices, axis=0) > 0
        return np.abs(rows[:, None, differing] - self.slices[:, differing]).sum(2).argmin(1)
