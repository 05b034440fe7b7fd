"""Meshes: knots given outright, or a rule that places them once there are data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError, SpecError
from mbs_model.spec import checks
from mbs_model.spec.functions import function_key, function_name
from mbs_model.spec.knots import Sample, merged, quantile_knots, varying
from mbs_model.spec.mesh_arguments import axis_length, read_bounds, read_knots, read_size
from mbs_model.spec.polygon import Polygon
from mbs_model.spec.region import Cells, Region
from mbs_model.spec.value import Formula, Value, latex_number, set_fields, with_fields

LISTED_KNOTS = 8  # the longest axis whose knots a repr always lists
WITHIN = r", \text{ within a region}"


class Mesh(Value, Formula):
    """A grid of knots, one strictly increasing array per predictor.

    Parameters
    ----------
    *axes : array_like
        The knots of each axis, evenly spaced or not. Dates count in days from 1970.
    periods : sequence of float or None, optional
        For each axis, the length after which it wraps round; None for an ordinary axis.

    Examples
    --------
    >>> Mesh([0, 1, 3], [0, 10]).shape
    (3, 2)
    >>> Mesh.regular(4, (0, 24), periodic=True).axes
    (array([ 0.,  6., 12., 18.]),)
    """

    _axes: tuple[Array, ...]
    _periods: tuple[float | None, ...]
    _is_placed = False  # whether the knots came from data, so that the mesh is a result
    _cells: Cells | None = None  # those that meet a region, if there is one

    def __init__(self, *axes: Any, periods: Sequence[float | None] | None = None) -> None:
        checks.nodes([axis_length(axis) for axis in axes])
        knots = tuple(read_knots(axis, number) for number, axis in enumerate(axes))
        if periods is None:
            periods = [None] * len(knots)
        if not checks.is_sequence(periods) or len(periods) != len(knots):
            raise SpecError(f"periods needs one entry for each of the {len(knots)} axes.")
        lengths = tuple(
            None if period is None else checks.real(period, "A period", np.ptp(axis), strict=True)
            for axis, period in zip(knots, periods, strict=True)
        )
        set_fields(self, _axes=knots, _periods=lengths)

    @staticmethod
    def regular(size: Any, bounds: Any = None, periodic: Any = False) -> Mesh:
        """Evenly spaced knots.

        Parameters
        ----------
        size : int or sequence of int
            The number of knots on every axis, or on each.
        bounds : (a, b), or one pair per axis, optional
            The ends of the axes. The default, and None for one axis, is the range of the data.
        periodic : bool or sequence of bool
            A periodic axis has ``size`` knots on [a, b), wraps round, and needs bounds.
        """
        return _Regular(size, bounds, periodic)

    @staticmethod
    def quantile(size: Any) -> Mesh:
        """Knots at ``size`` evenly spaced quantiles of each predictor, with ties merged.

        The knots that ties take away go to other values of x, as long as there are any.
        """
        return _Quantile(size)

    @staticmethod
    def at_data() -> Mesh:
        """Knots at the distinct values of each predictor; those equal but for rounding are one."""
        return _AtData()

    def within(self, region: Any) -> Mesh:
        """Keep only the cells that meet a region, so that nothing is smoothed across the rest.

        Only their nodes are unknowns, and only the differences that lie within them are paid. A fit
        is NaN elsewhere. It takes k = 0 or 1.

        Parameters
        ----------
        region : callable, or array_like of shape (n, 2), or a list of such
            A function from points, of shape (n,) for one predictor and (n, p) otherwise, to
            booleans. For two predictors, the vertices of a polygon; or rings, with the holes last.
        """
        return _Within(self, region if callable(region) else Polygon(region))

    @property
    def axes(self) -> tuple[Array, ...]:
        """The knots of each axis, read-only."""
        return self._axes

    @property
    def periods(self) -> tuple[float | None, ...]:
        """The period of each axis; None for an ordinary one."""
        return self._periods

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of knots on each axis."""
        return tuple(len(axis) for axis in self.axes)

    def dimension(self) -> int | None:
        """The number of axes, or None if the mesh suits any number."""
        return len(self._axes)

    def sizes(self, dimension: int) -> tuple[int, ...] | None:
        """The most knots that each axis can have, if that is known without data."""
        return self.shape

    def _wraps(self, dimension: int) -> tuple[bool, ...]:
        return tuple(period is not None for period in self._periods)

    def place(self, dimension: int, sample: Sample) -> Mesh:
        """The explicit mesh for these data."""
        return self

    def _key(self) -> Hashable:
        kept = self._cells and self._cells.kept.tobytes()
        return "explicit", tuple(axis.tobytes() for axis in self._axes), self._periods, kept

    def __reduce__(self) -> Any:
        if self._cells is not None:
            return placed_mesh, (self._axes, self._periods, self._cells.kept)
        return placed_mesh if self._is_placed else _restore, (self._axes, self._periods)

    def __repr__(self) -> str:
        if self._cells is not None:
            return f"{with_fields(self, _cells=None)!r}.within(<{self._cells.kept.sum()} cells>)"
        if not self._is_placed or max(self.shape) <= LISTED_KNOTS or self._as_regular():
            return self._source()
        spans = " x ".join(f"[{axis[0]:.6g}, {axis[-1]:.6g}]" for axis in self._axes)
        return f"<Mesh of {' x '.join(map(str, self.shape))} uneven knots on {spans}>"

    def _source(self) -> str:
        if self._cells is not None:
            return repr(self)
        rule = max(self.shape) > LISTED_KNOTS and self._as_regular()
        arguments = [f"*{rule!r}.axes"] if rule else [repr(axis.tolist()) for axis in self._axes]
        if any(self._periods):
            arguments.append(f"periods={self._periods!r}")
        return f"Mesh({', '.join(arguments)})"

    def _as_regular(self) -> Mesh | None:
        """The rule that gives exactly these knots, if they are even."""
        bounds, wraps = [], self._wraps(len(self._axes))
        for axis, period in zip(self._axes, self._periods, strict=True):
            bounds.append((axis[0], axis[0] + period if period else axis[-1]))
            if (np.linspace(*bounds[-1], len(axis), endpoint=not period) != axis).any():
                return None
        if len(bounds) == 1:
            return Mesh.regular(self.shape[0], bounds[0], wraps[0])
        return Mesh.regular(self.shape, bounds, any(wraps) and wraps)

    def _latex(self) -> str:
        def show(axis: Array, period: float | None) -> str:
            knots = [latex_number(knot) for knot in (axis if len(axis) < 6 else axis[[0, 1, -1]])]
            if len(axis) >= 6:
                knots.insert(2, r"\dots")
            wrap = rf" \bmod {latex_number(period)}" if period else ""
            return rf"\{{{', '.join(knots)}\}}_{{{len(axis)}}}{wrap}"

        return r" \times ".join(map(show, self._axes, self._periods)) + WITHIN * bool(self._cells)


class _Rule(Mesh):
    """A mesh whose knots follow from its arguments and the data."""

    _arguments: tuple[Any, ...]
    _size: int | tuple[int, ...] | None = None

    @property
    def axes(self) -> tuple[Array, ...]:
        return self.place(self.dimension() or 1, _NoSample(self)).axes

    @property
    def periods(self) -> tuple[float | None, ...]:
        return self.place(self.dimension() or 1, _NoSample(self)).periods

    def dimension(self) -> int | None:
        return len(self._size) if isinstance(self._size, tuple) else None

    def sizes(self, dimension: int) -> tuple[int, ...] | None:
        return (self._size,) * dimension if isinstance(self._size, int) else self._size

    def _wraps(self, dimension: int) -> tuple[bool, ...]:
        return (False,) * dimension

    def _key(self) -> Hashable:
        return type(self).__name__, self._arguments

    def __reduce__(self) -> Any:
        return type(self), self._arguments

    def _source(self) -> str:
        return repr(self)


class _Regular(_Rule):
    _bounds: Any
    _periodic: bool | tuple[bool, ...]

    def __init__(self, size: Any, bounds: Any, periodic: Any) -> None:
        if checks.is_integer(size) and checks.is_integer(bounds):
            sizes = size, bounds, *[periodic] * checks.is_integer(periodic)
            raise SpecError(
                f"The second argument of Mesh.regular is bounds, a pair (a, b); got {bounds}. "
                f"For a size on each axis, write Mesh.regular(({', '.join(map(str, sizes))}))."
            )
        size, bounds = read_size(size), read_bounds(bounds)
        if checks.is_sequence(periodic):
            periodic = tuple(checks.flag(entry, "periodic") for entry in periodic)
            checks.predictors(len(periodic))
        else:
            periodic = checks.flag(periodic, "periodic")
        set_fields(self, _size=size, _bounds=bounds, _periodic=periodic)
        set_fields(self, _arguments=(size, bounds, periodic))
        if len(self._lengths()) > 1:
            raise SpecError(f"size, bounds and periodic disagree on the number of axes: {self!r}.")
        dimension = self.dimension() or 1
        checks.nodes(self.sizes(dimension) or ())
        for pair, wraps in zip(self._pairs(dimension), self._wraps(dimension), strict=True):
            if wraps and pair is None:
                raise SpecError("A periodic axis needs bounds=(a, b); its period is b - a.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes(self.dimension() or 1) or ()

    def _one_pair(self) -> bool:
        return self._bounds is None or isinstance(self._bounds[0], float)

    def _lengths(self) -> set[int]:
        per_axis = [self._size, self._periodic, None if self._one_pair() else self._bounds]
        return {len(entry) for entry in per_axis if isinstance(entry, tuple)}

    def dimension(self) -> int | None:
        return min(self._lengths(), default=None)

    def _pairs(self, dimension: int) -> Any:
        return (self._bounds,) * dimension if self._one_pair() else self._bounds

    def _wraps(self, dimension: int) -> tuple[bool, ...]:
        periodic = self._periodic
        return periodic if isinstance(periodic, tuple) else (periodic,) * dimension

    def place(self, dimension: int, sample: Sample) -> Mesh:
        axes, periods = [], []
        sizes, pairs = self.sizes(dimension) or (), self._pairs(dimension)
        for axis, wraps in enumerate(self._wraps(dimension)):
            start, stop = pairs[axis] or varying(np.array(sample.extent(axis)), axis)
            axes.append(np.linspace(start, stop, sizes[axis], endpoint=not wraps))
            periods.append(stop - start if wraps else None)
            if not (np.diff(axes[-1]) > 0).all():
                raise (DataError if pairs[axis] is None else SpecError)(
                    f"x does not vary enough along axis {axis} for {sizes[axis]} distinct knots "
                    f"(it runs from {start} to {stop}). Subtract its mean, or use fewer knots."
                )
        return placed_mesh(axes, periods)

    def __repr__(self) -> str:
        bounds = "" if self._bounds is None else f", bounds={self._bounds!r}"
        periodic = "" if self._periodic is False else f", periodic={self._periodic!r}"
        return f"Mesh.regular({self._size!r}{bounds}{periodic})"

    def _latex(self) -> str:
        dimension = self.dimension() or 1

        def show(pair: Any, wraps: bool) -> str:
            ends = r"\min x, \max x" if pair is None else ", ".join(map(latex_number, pair))
            return f"[{ends}{')' if wraps else ']'}"

        box = r" \times ".join(map(show, self._pairs(dimension), self._wraps(dimension)))
        return rf"{_latex_size(self._size)} \text{{ even knots on }} {box}"


class _Quantile(_Rule):
    def __init__(self, size: Any) -> None:
        size = read_size(size)
        set_fields(self, _size=size, _arguments=(size,))

    def place(self, dimension: int, sample: Sample) -> Mesh:
        sizes = enumerate(self.sizes(dimension) or ())
        return placed_mesh([quantile_knots(sample, axis, size) for axis, size in sizes])

    def __repr__(self) -> str:
        return f"Mesh.quantile({self._size!r})"

    def _latex(self) -> str:
        return rf"{_latex_size(self._size)} \text{{ knots at the quantiles of }} x"


class _AtData(_Rule):
    def __init__(self) -> None:
        set_fields(self, _arguments=())

    def place(self, dimension: int, sample: Sample) -> Mesh:
        return placed_mesh([merged(varying(sample.distinct(a), a)) for a in range(dimension)])

    def __repr__(self) -> str:
        return "Mesh.at_data()"

    def _latex(self) -> str:
        return r"\text{knots at the distinct values of } x"


class _Within(_Rule):
    _mesh: Mesh
    _region: Region

    def __init__(self, mesh: Mesh, region: Region) -> None:
        if isinstance(region, Polygon) and mesh.dimension() not in (None, 2):
            raise SpecError(
                f"A polygon needs a mesh with 2 axes, and this has {mesh.dimension()}. Give the "
                "region as a function from points to booleans."
            )
        set_fields(self, _mesh=mesh, _region=region, _arguments=(mesh, region))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes(self.dimension() or 1) or super().shape

    def dimension(self) -> int | None:
        return 2 if isinstance(self._region, Polygon) else self._mesh.dimension()

    @property
    def axes(self) -> tuple[Array, ...]:
        return self._mesh.place(self.dimension() or 1, _NoSample(self)).axes

    @property
    def periods(self) -> tuple[float | None, ...]:
        return self._mesh.place(self.dimension() or 1, _NoSample(self)).periods

    def sizes(self, dimension: int) -> tuple[int, ...] | None:
        return self._mesh.sizes(dimension)

    def _wraps(self, dimension: int) -> tuple[bool, ...]:
        return self._mesh._wraps(dimension)

    def place(self, dimension: int, sample: Sample) -> Mesh:
        mesh = self._mesh.place(dimension, sample)
        kept = Cells.meeting(mesh.axes, mesh.periods, self._region, sample).kept
        if not (kept := kept if mesh._cells is None else kept & mesh._cells.kept).any():
            spans = " x ".join(f"[{axis[0]:.6g}, {axis[-1]:.6g}]" for axis in mesh.axes)
            raise SpecError(
                f"The region is empty: it meets no cell of the mesh on {spans}. Give it in the "
                "units of x, with the predictors in their order."
            )
        return placed_mesh(mesh.axes, mesh.periods, kept)

    def _key(self) -> Hashable:
        return "within", self._mesh, function_key(self._region)

    def __repr__(self) -> str:
        return f"{mesh_source(self._mesh)}.within({function_name(self._region)})"

    def _latex(self) -> str:
        return self._mesh._latex() + WITHIN


class _NoSample:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    def _refuse(self, *_: Any) -> Any:
        raise SpecError(
            f"The knots of {self.mesh!r} depend on the data. "
            "Read them from fit.mesh or model.discretize(x).mesh."
        )

    extent = distinct = quantiles = total = _refuse


def _restore(axes: tuple[Array, ...], periods: tuple[float | None, ...]) -> Mesh:
    return Mesh(*axes, periods=periods)


def placed_mesh(
    axes: Sequence[Array], periods: Sequence[float | None] | None = None, kept: Array | None = None
) -> Mesh:
    """A mesh whose knots came from data. It equals the declared one, but prints in brief.

    ``kept`` marks the cells that meet its region.
    """
    mesh = Mesh(*axes, periods=periods)
    cells = None if kept is None else Cells(mesh.axes, mesh.periods, kept)
    set_fields(mesh, _is_placed=True, _cells=cells)
    return mesh


def cells_of(mesh: Mesh) -> Cells | None:
    """Those of an explicit mesh that meet its region; None if it has no region."""
    return mesh._cells


def has_region(mesh: Mesh) -> bool:
    return isinstance(mesh, _Within) or mesh._cells is not None


def mesh_source(mesh: Mesh) -> str:
    """A Python expression that rebuilds the mesh, however long."""
    return mesh._source()


def periodic_axes(mesh: Mesh, dimension: int) -> tuple[bool, ...]:
    """Whether each axis wraps round. A rule knows that before it has data."""
    return mesh._wraps(dimension)


def _latex_size(size: Any) -> str:
    return r" \times ".join(map(str, np.atleast_1d(size)))
