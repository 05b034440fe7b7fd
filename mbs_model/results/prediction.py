"""Evaluating a fit, and its derivatives, inside the mesh and beyond it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array, MultiIndex
from mbs_model.basis.stencil import Stencil, make_stencil
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.data.rows import ends, frozen, in_threads
from mbs_model.errors import DataError, SpecError, interruptible
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Loss
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.numeric import as_floats

EXTRAPOLATIONS = "constant", "linear", "nan", "raise"


@dataclass(frozen=True)
class Context:
    """What the fits of one model to one set of data share."""

    declaration: Declaration
    mesh: Mesh
    labels: Labels

    @cached_property
    def stencil(self) -> Stencil:
        return make_stencil(self.mesh, self.declaration.kind, self.declaration.k)

    def __reduce__(self) -> Any:
        return Context, (self.declaration, self.mesh, self.labels)


class Predictor:
    """One request to ``Fit.predict``, checked, and ready for any number of points."""

    def __init__(
        self, context: Context, prepared: Array, derivative: Any, extrapolate: str, link: bool
    ) -> None:
        self.context, self.prepared, self.dimension = context, prepared, len(context.mesh.shape)
        self.extrapolate = checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        self.derivative = _multi_index(derivative, self.dimension)
        loss = context.declaration.loss
        self.link = checks.flag(link, "link") or type(loss).mean is Loss.mean
        if any(self.derivative) and not self.link:
            raise SpecError(f"Under {loss!r} derivatives are those of eta. Pass link=True.")
        if (
            any(self.derivative) or extrapolate == "linear"
        ) and not context.stencil.has_derivatives:
            raise SpecError(
                "A Basis has no derivatives, and so no linear extrapolation. "
                "Use a built-in interpolation, such as 'spline'."
            )

    @interruptible
    def __call__(self, x: Any) -> Array:
        columns, _ = inputs.read_points(x, self.dimension, self.context.labels.names)
        out, size = np.empty(len(columns[0])), self.context.stencil.chunk_rows

        def fill(rows: slice) -> None:
            for start in range(rows.start, rows.stop, size):
                chunk = slice(start, min(start + size, rows.stop))
                eta = self._extended([as_floats(column[chunk]) for column in columns], start)
                out[chunk] = eta if self.link else self.context.declaration.loss.mean(eta)

        if self.context.stencil.has_derivatives:
            in_threads(len(out), fill)
        else:  # a Basis calls the user's function, which may not be safe in threads
            fill(slice(0, len(out)))
        return out

    def _inside(self, columns: list[Array], derivative: MultiIndex) -> Array:
        return self.context.stencil.evaluate(self.prepared, list(map(frozen, columns)), derivative)

    def _extended(self, columns: list[Array], first_row: int) -> Array:
        """The interpolant at the nearest point of the mesh, plus its slope times the way out."""
        mesh, derivative = self.context.mesh, self.derivative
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
        eta = self._inside(columns, derivative)
        if not beyond:
            return eta
        outside = np.any(list(beyond.values()), axis=0)
        if self.extrapolate == "raise" and outside.any():
            raise DataError(
                f"x is outside the mesh at row {first_row + outside.argmax()}. Fit on a wider "
                "mesh, or pass extrapolate='constant', 'linear' or 'nan'."
            )
        # Along an axis on which a point is outside, the extension is constant or linear.
        lost = sum(derivative[axis] * (way != 0) for axis, way in beyond.items())
        eta[lost > (self.extrapolate == "linear")] = 0.0
        for axis, way in beyond.items() if self.extrapolate == "linear" else ():
            rows = (way != 0) & (lost == 0)
            if rows.any():
                steeper = tuple(order + (a == axis) for a, order in enumerate(derivative))
                slopes = self._inside([column[rows] for column in columns], steeper)
                with np.errstate(over="ignore", invalid="ignore"):
                    eta[rows] += np.where(slopes, way[rows], 0.0) * slopes
        eta[missing | outside if self.extrapolate == "nan" else missing] = np.nan
        return eta


def _multi_index(derivative: Any, dimension: int) -> MultiIndex:
    if checks.is_integer(derivative) and (dimension == 1 or derivative == 0):
        derivative = (derivative,) * dimension
    if not checks.is_sequence(derivative) or len(derivative) != dimension:
        example = (1, *(0,) * (dimension - 1)) if dimension > 1 else 1
        raise SpecError(
            f"derivative needs an integer order for each of {dimension} predictor(s), such as "
            f"{example}; got {derivative!r}."
        )
    return tuple(checks.integer(order, "derivative", 0, 100) for order in derivative)
