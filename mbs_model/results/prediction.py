"""Evaluating a fit, and its derivatives, inside the mesh and beyond it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.data.rows import ends, frozen
from mbs_model.data.threads import in_threads
from mbs_model.errors import DataError, SpecError, interruptible
from mbs_model.spec import checks
from mbs_model.spec.constraints import Inequalities
from mbs_model.spec.loss import Loss
from mbs_model.spec.numeric import as_floats

EXTRAPOLATIONS = "constant", "linear", "nan", "raise"


class _Extension(NamedTuple):
    """What turns the interpolant at the nearest points of the mesh into its extension."""

    is_missing: Array
    is_zero: Array
    slopes: list[tuple[Array, MultiIndex]]  # add each way out times this derivative


class Predictor:
    """One request for the values of a function, checked, and ready for any number of points."""

    def __init__(
        self,
        basis: SmoothBasis,
        labels: Labels,
        prepared: Array,
        derivative: Any,
        extrapolate: str,
        link: bool,
    ) -> None:
        self.basis, self.labels, self.prepared = basis, labels, prepared
        self.dimension = basis.dimension
        self.extrapolate = checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        self.derivative = read_multi_index(derivative, self.dimension)
        loss = basis.declaration.loss
        self.link = is_of_eta(loss, link)
        if any(self.derivative):
            require_link(loss, link)
        if (any(self.derivative) or extrapolate == "linear") and not basis.stencil.has_derivatives:
            raise SpecError(
                "A Basis has no derivatives, and so no linear extrapolation. "
                "Use a built-in interpolation, such as 'spline'."
            )

    def __call__(self, x: Any) -> Array:
        return self.at(inputs.read_like(x, self.labels))

    @interruptible
    def at(self, columns: Sequence[Array]) -> Array:
        out, size = np.empty(len(columns[0])), self.basis.stencil.chunk_rows

        def fill(rows: slice) -> None:
            for start in range(rows.start, rows.stop, size):
                chunk = slice(start, min(start + size, rows.stop))
                eta = self._extended([as_floats(column[chunk]) for column in columns], start)
                out[chunk] = eta if self.link else self.basis.declaration.loss.mean(eta)

        if self.basis.stencil.has_derivatives:
            in_threads(len(out), fill)
        else:  # a Basis calls the user's function, which may not be safe in threads
            fill(slice(0, len(out)))
        return out

    def require_varying(self) -> None:
        """Refuse a band for a derivative that the interpolant does not have."""
        if max(self.derivative) > self.basis.declaration.k:
            raise SpecError(
                f"With k={self.basis.declaration.k} that derivative of the fit is 0 whatever the "
                "data, so it has no band. Fit with a higher order of penalty, and so a higher k."
            )

    def rows(
        self, columns: Sequence[Array], rows_at: Callable[[list[Array], MultiIndex], Sparse]
    ) -> Sparse:
        """η or its derivative at these points as a linear map, given that map inside the mesh."""
        extension = self._extension(columns := list(columns), 0)
        columns = [frozen(np.ascontiguousarray(column)) for column in columns]
        rows = rows_at(columns, self.derivative)
        if extension:
            rows = sparse.diags_array(1.0 - extension.is_zero) @ rows
            for way, steeper in extension.slopes:
                way = sparse.diags_array(np.where(np.isfinite(way), way, 0.0))
                rows = rows + way @ rows_at(columns, steeper)
        return sparse.csr_array(rows)

    def is_missing(self, columns: Sequence[Array]) -> Array:
        """Marks the points at which it gives NaN."""
        extension = self._extension(list(columns), 0)
        return extension.is_missing if extension else np.zeros(len(columns[0]), bool)

    def _inside(self, columns: list[Array], derivative: MultiIndex) -> Array:
        return self.basis.stencil.evaluate(self.prepared, list(map(frozen, columns)), derivative)

    def _extended(self, columns: list[Array], first_row: int) -> Array:
        """The interpolant at the nearest point of the mesh, plus its slope times the way out."""
        extension = self._extension(columns, first_row)
        eta = self._inside(columns, self.derivative)
        if extension is None:
            return eta
        eta[extension.is_zero] = 0.0
        for way, steeper in extension.slopes:
            rows = way != 0
            slopes = self._inside([column[rows] for column in columns], steeper)
            with np.errstate(over="ignore", invalid="ignore"):
                eta[rows] += np.where(slopes, way[rows], 0.0) * slopes
        eta[extension.is_missing] = np.nan
        return eta

    def _extension(self, columns: list[Array], first_row: int) -> _Extension | None:
        """Replace the columns by the nearest points of the mesh; None if they were all inside."""
        mesh, derivative = self.basis.mesh, self.derivative
        missing, beyond = np.zeros(len(columns[0]), bool), {}
        for axis, (knots, period) in enumerate(zip(mesh.axes, mesh.periods, strict=True)):
            x, (low, high) = columns[axis], (-1e300, 1e300) if period else ends(knots)
            if x.min() >= low and x.max() <= high:
                continue
            missing |= ~np.isfinite(x) if period else np.isnan(x)
            columns[axis] = np.where(
                missing, knots[0], x if period else x.clip(knots[0], knots[-1])
            )
            beyond[axis] = np.where(((x < low) | (x > high)) & ~missing, x - columns[axis], 0.0)
        is_dropped = np.zeros(len(missing), bool)
        if (cells := self.basis.cells) is not None:
            is_held, columns[:] = cells.holding(columns)
            # Knots placed on the data stop just short of the region's edge.
            for axis, way in beyond.items():
                is_held &= np.abs(way) <= np.ptp(mesh.axes[axis]) / (mesh.shape[axis] - 1)
            is_dropped = ~is_held & ~missing
        if not beyond and not is_dropped.any():
            return None
        outside, missing = np.any([is_dropped, *beyond.values()], axis=0), missing | is_dropped
        if self.extrapolate == "raise" and outside.any():
            raise DataError(
                f"x is outside the mesh{' or its region' * bool(cells)} at row "
                f"{first_row + outside.argmax()}. "
                "Fit on a wider mesh, or pass extrapolate='constant', 'linear' or 'nan'."
            )
        # Along an axis on which a point is outside, the extension is constant or linear.
        lost = np.zeros(len(missing), int)
        lost += sum(derivative[axis] * (way != 0) for axis, way in beyond.items())
        slopes = [
            (np.where(lost, 0.0, way), tuple(q + (a == axis) for a, q in enumerate(derivative)))
            for axis, way in beyond.items()
            if self.extrapolate == "linear" and way[lost == 0].any()
        ]
        missing = missing | outside if self.extrapolate == "nan" else missing
        return _Extension(missing, lost > (self.extrapolate == "linear"), slopes)

    def limits(self) -> tuple[float, float]:
        """What the constraints allow this derivative of η to be."""
        low, high = -np.inf, np.inf
        for constraint in self.basis.declaration.constraints * (self.extrapolate != "linear"):
            if (each := Inequalities.of(constraint)).multi_index(self.dimension) == self.derivative:
                for sign, limit in each.sides:
                    low, high = (max(low, limit), high) if sign > 0 else (low, min(high, limit))
        return low, high


def like(x: Any, values: Array) -> Any:
    """The values at x; a float if x was a single number."""
    return values if hasattr(x, "__len__") and getattr(x, "ndim", 1) > 0 else values[0]


def read_offset(offset: Any, length: int) -> Array | float:
    """A number for every row, or one for each."""
    if offset is None:
        return 0.0
    return as_floats(inputs.read_offset(offset, length))


def require_in_memory(
    *arguments: Any, remedy: str = "A band takes points in memory. Pass a grid, or call .compute()."
) -> None:
    if any(map(inputs.is_dask, arguments)):
        raise DataError(remedy)


def require_link(loss: Loss, link: Any) -> None:
    if not is_of_eta(loss, link):
        raise SpecError(f"Under {loss!r} derivatives are those of eta. Pass link=True.")


def is_of_eta(loss: Loss, link: Any) -> bool:
    return checks.flag(link, "link") or type(loss).mean is Loss.mean


def read_multi_index(derivative: Any, dimension: int) -> MultiIndex:
    if checks.is_integer(derivative) and (dimension == 1 or derivative == 0):
        derivative = (derivative,) * dimension
    if not checks.is_sequence(derivative) or len(derivative) != dimension:
        example = (1, *(0,) * (dimension - 1)) if dimension > 1 else 1
        raise SpecError(
            f"derivative needs an integer order for each of {dimension} predictor(s), such as "
            f"{example}; got {derivative!r}."
        )
    return tuple(checks.integer(order, "derivative", 0, 100) for order in derivative)
