"""Training rows in memory: checked, summarised and handed out in chunks of float64."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import add
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from mbs_model._jit import before_fit
from mbs_model._types import Array, Sparse
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.data.levels import Coded
from mbs_model.data.schema import Reader
from mbs_model.data.summary import RowSummary, weighted_quantiles
from mbs_model.data.threads import PART_ROWS, in_threads
from mbs_model.errors import DataError
from mbs_model.spec.checks import MAX_PREDICTORS
from mbs_model.spec.knots import Sample
from mbs_model.spec.mesh import Mesh, cells_of
from mbs_model.spec.numeric import as_floats
from mbs_model.spec.region import Cells

Summary = TypeVar("Summary")

CHUNK_ROWS = 2**16  # a few columns of this length fit in a core's L2 cache
VIEW_ROWS = 2**20  # chunks that are only views are longer, so that threads seldom need the GIL


class Chunk(NamedTuple):
    """Rows of positive weight. ``weights`` and ``groups`` are empty if there are none."""

    columns: list[Array]
    y: Array
    weights: Array
    groups: Array


class Measurement(NamedTuple):
    """An operator: the loss reads ``matrix`` times eta at the ``points``."""

    points: Data
    matrix: Sparse


class Source(Sample, Protocol):
    """Training rows, in memory or not."""

    @property
    def labels(self) -> Labels: ...
    @property
    def summary(self) -> RowSummary: ...
    @property
    def dependence(self) -> Any: ...
    @property
    def operator(self) -> Measurement | None: ...

    def lies_on(self, mesh: Mesh) -> bool: ...

    def add_up(self, job: Callable[[Data], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The sums, over the partitions of the rows, of each thing that ``job`` returns."""


@dataclass(frozen=True)
class Data:
    """The user's columns, unconverted. ``groups`` numbers each row's fold.

    ``dependence`` is the `Dependence` among the rows of positive weight, unless there is none.
    With an ``operator``, the terms read its `points`, and the columns only say where a row stands.
    """

    columns: list[Array]
    y: Array
    weights: Array | None
    labels: Labels
    groups: Array | None = None
    place: str = ""  # says in errors where these rows lie in a larger whole
    offset: Array | None = None
    levels: dict[int, Coded] = field(default_factory=dict)  # of the columns that hold codes
    dependence: Any = None
    operator: Measurement | None = None

    @classmethod
    def read(cls, reader: Reader, x: Any, y: Any, weights: Any, offset: Any = None) -> Data:
        before_fit()
        columns, names, levels = reader(x)
        dates = tuple(column.dtype.kind == "M" for column in columns)
        labels = Labels(names, dates, inputs.name_of(y))
        length = len(columns[0])
        response = inputs.read_numbers(y, "y", length)
        if weights is not None:
            weights = inputs.read_numbers(weights, "weights", length)
        if offset is not None:
            offset = inputs.read_offset(offset, length)
        return cls(columns, response, weights, labels, offset=offset, levels=levels)

    @property
    def points(self) -> Data:
        """The points at which the terms are read."""
        return self if self.operator is None else self.operator.points

    def counted(self, column: Array) -> Array:
        """A column as floats, on the rows of positive weight."""
        return as_floats(column if self.weights is None else column[as_floats(self.weights) != 0])

    def without_zero_weights(self) -> Data:
        if self.summary.rows == len(self):
            return self
        return replace(self.take(self.weights != 0), dependence=self.dependence)

    def floats(self, axes: Iterable[int]) -> list[Array]:
        """These predictors as floats, on the rows of positive weight."""
        return [self.counted(self.columns[axis]) for axis in axes]

    def counted_weights(self) -> Array:
        """The positive weights; ones if none were given."""
        return np.ones(len(self)) if self.weights is None else self.counted(self.weights)

    def checked_offset(self) -> Array | float:
        """The offset on the rows of positive weight. Raises if it is not finite there."""
        if self.offset is None:
            return 0.0
        row = self.first(self.offset, lambda values: ~np.isfinite(values))
        if row < len(self):
            raise DataError(
                f"offset is {self.offset[row]} at row {row}{self.place}. Drop such rows, or give "
                "them weight 0. (The log of an exposure of 0 is infinite.)"
            )
        return self.counted(self.offset)

    def less_offset(self) -> Data:
        """The rows with the offset taken out of y, which is the same for a loss of the residual."""
        if self.offset is None:
            return self
        self.checked_offset()
        with np.errstate(invalid="ignore"):  # on rows of weight zero
            return replace(self, y=as_floats(self.y) - as_floats(self.offset), offset=None)

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Any) -> Data:
        return replace(
            self,
            columns=[column[rows] for column in self.columns],
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            groups=None if self.groups is None else self.groups[rows],
            offset=None if self.offset is None else self.offset[rows],
            dependence=None,
            operator=self.operator and self.operator._replace(matrix=self.operator.matrix[rows]),
        )

    def chunks(self, size: int | None = None) -> Iterator[Chunk]:
        size = size or (VIEW_ROWS if self._needs_no_copy() else CHUNK_ROWS)
        for start in range(0, len(self), size):
            rows: Any = slice(start, start + size)
            weights = np.empty(0)
            if self.weights is not None:
                weights = as_floats(self.weights[rows])
                if not weights.all():
                    rows = start + np.flatnonzero(weights)
                    weights = weights[rows - start]
            y = frozen(as_floats(self.y[rows]))
            groups = np.empty(0, np.int32) if self.groups is None else self.groups[rows]
            if len(y):
                columns = [frozen(as_floats(column[rows])) for column in self.columns]
                yield Chunk(columns, y, frozen(weights), frozen(groups))

    def _needs_no_copy(self) -> bool:
        arrays = [*self.columns, self.y, *([] if self.weights is None else [self.weights])]
        is_plain = all(
            type(a) is np.ndarray and a.dtype == float and a.flags.c_contiguous for a in arrays
        )
        return is_plain and (self.weights is None or bool(self.weights.all()))

    def whole(self) -> Chunk:
        """Every row of positive weight at once."""
        return next(self.chunks(len(self)))

    def add_up(self, job: Callable[[Data], tuple[Any, ...]]) -> tuple[Any, ...]:
        return job(self)

    def reduce(self, summarise: Callable[[Data], Summary], threads: bool = True) -> Summary:
        """The sum of ``summarise`` over parts of the rows."""
        if not threads or len(self) < 2 * PART_ROWS:
            return summarise(self)
        parts = in_threads(len(self), lambda rows: summarise(self.take(rows)))
        return functools.reduce(add, parts)

    @cached_property
    def summary(self) -> RowSummary:
        """The summary. Raises if a row that counts is not finite, or a weight is negative."""
        summary = self.reduce(Data._measure)
        if summary.rows and not np.isfinite([*summary.low, *summary.high, summary.weight]).all():
            self._refuse_bad_row()
        return summary

    def _measure(self) -> RowSummary:
        from mbs_model.data.summary_kernels import measure

        far = np.full(len(self.columns) + 1, np.inf)
        summary = RowSummary(0, 0.0, 0.0, far, -far)
        with np.errstate(invalid="ignore", over="ignore"):
            for columns, y, weights, _ in self.chunks():
                found = np.empty((len(far), 3))
                for column, out in zip((*columns, y), found, strict=True):
                    measure(column, out)
                weight, total, logs = float(len(y)), found[-1, 2], 0.0
                if len(weights):
                    weight = weights.sum() if weights.min() > 0 else np.nan
                    total, logs = np.einsum("i,i", weights, y), np.log(weights).sum()
                summary += RowSummary(len(y), weight, total, found[:, 0], found[:, 1], logs)
        return summary

    def _refuse_bad_row(self) -> None:
        named = [(self._name(axis), column) for axis, column in enumerate(self.columns)]
        faults = [
            (self.first(column, lambda values: ~np.isfinite(values)), name, column)
            for name, column in (*named, ("y", self.y))
        ]
        if self.weights is not None:
            row = self.first(self.weights, lambda values: ~np.isfinite(values) | (values < 0))
            faults.insert(0, (row, "weights", self.weights))
        row, name, column = min(faults, key=lambda fault: fault[0])
        if row == len(self):
            raise DataError("The sum of the weights overflows. Divide them by a constant.")
        value = as_floats(column[row : row + 1])[0]
        what = "NaN (or missing)" if np.isnan(value) else "infinite"
        what = f"negative ({value:g})" if np.isfinite(value) else what
        raise DataError(
            f"{name} is {what} at row {row}{self.place}. Drop such rows, or give them weight 0."
        )

    def _name(self, axis: int) -> str:
        if self.labels.names:
            return f"x (column {self.labels.names[axis]!r})"
        return "x" if len(self.columns) == 1 else f"x (column {axis})"

    def first(self, column: Array, is_bad: Callable[[Array], Array]) -> int:
        """The first row that counts and is bad; the number of rows if there is none."""
        for start in range(0, len(self), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            bad = is_bad(as_floats(column[rows]))
            if self.weights is not None:
                bad &= as_floats(self.weights[rows]) != 0
            if bad.any():
                return start + int(bad.argmax())
        return len(self)

    def require_between(self, axis: int, low: float, high: float, what: str, remedy: str) -> None:
        """Refuse a value outside [low, high] in predictor ``axis``, or if that is -1, in y."""
        if self.summary.low[axis] >= low and self.summary.high[axis] <= high:
            return
        column = (*self.columns, self.y)[axis]
        row = self.first(column, lambda values: (values < low) | (values > high))
        name = "y" if axis == -1 else self._name(axis)
        raise DataError(f"{name} is {column[row]} at row {row}{self.place}, {what}. {remedy}")

    def require_inside(self, mesh: Mesh, axes: Sequence[int] = range(MAX_PREDICTORS)) -> None:
        for axis, knots, period in zip(axes, mesh.axes, mesh.periods, strict=False):
            if period is None:
                what = f"outside the mesh, which runs from {knots[0]} to {knots[-1]}"
                remedy = "Widen the mesh, leave its bounds to the data, or drop such rows."
                self.points.require_between(axis, *ends(knots), what, remedy)
        if (cells := cells_of(mesh)) is not None:
            self.points._require_within(cells, axes[: len(mesh.axes)])

    def _require_within(self, cells: Cells, axes: Sequence[int]) -> None:
        columns = self.floats(axes)
        if len(outside := np.flatnonzero(~cells.holding(columns)[0])):
            row = int(self.counted(np.arange(len(self)))[outside[0]])
            raise DataError(
                f"x is {[float(x[outside[0]]) for x in columns]} at row {row}{self.place}, outside "
                f"the mesh's region; {len(outside):,} of the rows are. Widen it, or drop them."
            )

    def lies_on(self, mesh: Mesh) -> bool:
        """Whether every row is exactly at a node."""
        for part in (self.take(slice(16)), self):  # most data fail on their first rows
            for chunk in part.chunks():
                for knots, column in zip(mesh.axes, chunk.columns, strict=True):
                    if (knots.take(np.searchsorted(knots, column), mode="clip") != column).any():
                        return False
        return True

    def extent(self, axis: int) -> tuple[float, float]:
        return self.points.summary.low[axis], self.points.summary.high[axis]

    def total(self, job: Callable[[list[Array]], Array], axes: Sequence[int]) -> Array:
        _ = self.points.summary  # refuses a point that is not finite
        return job(self.points.floats(axes))

    def distinct(self, axis: int) -> Array:
        (column,) = self.points.floats([axis])
        return column if (column[1:] > column[:-1]).all() else np.unique(column)

    def quantiles(self, axis: int, levels: Array) -> Array:
        if self.operator is not None:
            return self.points.quantiles(axis, levels)
        chunk = replace(self, columns=[self.columns[axis]]).whole()
        column, weights = chunk.columns[0], chunk.weights
        if not len(weights):
            ordered, totals = np.sort(column), np.arange(1.0, len(column) + 1)
        else:
            order = np.argsort(column)
            ordered, totals = column[order], np.cumsum(weights[order])

        def at_weights(targets: Array) -> Array:
            return ordered.take(np.searchsorted(totals, targets, side="right"), mode="clip")

        whole = bool((weights == np.rint(weights)).all())
        return weighted_quantiles(self.summary, axis, levels, whole, at_weights)


class Selected(NamedTuple):
    """Some predictors of a source, as the `Sample` on which one term's mesh is placed."""

    source: Source
    axes: Sequence[int]

    def extent(self, axis: int) -> tuple[float, float]:
        return self.source.extent(self.axes[axis])

    def distinct(self, axis: int) -> Array:
        return self.source.distinct(self.axes[axis])

    def quantiles(self, axis: int, levels: Array) -> Array:
        return self.source.quantiles(self.axes[axis], levels)

    def total(self, job: Callable[[list[Array]], Array], axes: Sequence[int]) -> Array:
        return self.source.total(job, [self.axes[axis] for axis in axes])


def ends(knots: Array) -> tuple[float, float]:
    """The ends of an axis, widened by rounding: 3 * 0.1 is inside a mesh that ends at 0.3."""
    slack = 4 * np.spacing(max(abs(knots[0]), abs(knots[-1])))
    return knots[0] - slack, knots[-1] + slack


def frozen(array: Array) -> Array:
    """A read-only view. numba compiles a kernel anew for each mix of writable arguments."""
    view = array.view()
    view.flags.writeable = False
    return view
