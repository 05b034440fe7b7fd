"""Reading and checking the knots, sizes and bounds that a user gives a mesh."""

from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError, SpecError
from mbs_model.spec import checks
from mbs_model.spec.numeric import as_array, as_floats

LONGEST = 1e300  # of an axis; sums of a few lengths must be floats


def axis_length(axis: Any) -> int:
    if isinstance(axis, range):  # len() overflows on a vast one
        return max(-((axis.start - axis.stop) // axis.step), 0)
    return len(axis) if checks.is_sequence(axis) else 1


def too_long(low: float, high: float) -> bool:
    return not float(high) - float(low) < LONGEST


def read_floats(values: Any, name: str) -> Array:
    try:
        return as_floats(as_array(values, name))
    except DataError as error:
        raise SpecError(str(error)) from None


def read_knots(axis: Any, number: int) -> Array:
    name = f"Axis {number} of the mesh"
    knots = read_floats(axis, name) + 0.0  # a copy, in which -0.0 has become 0.0
    if knots.ndim != 1 or len(knots) < 2:
        raise SpecError(
            f"{name} must be a flat array of at least 2 knots; got shape {knots.shape}. Pass "
            "each axis as an argument of its own, or use Mesh.regular(size) for even knots."
        )
    if not np.isfinite(knots).all():
        raise SpecError(f"{name} has a NaN or infinite knot at {np.isfinite(knots).argmin()}.")
    rising = knots[1:] > knots[:-1]
    if not rising.all():
        raise SpecError(
            f"{name} must be strictly increasing, but knot {rising.argmin() + 1} is not above "
            "the one before. Use numpy.unique to sort the knots and merge ties."
        )
    if too_long(knots[0], knots[-1]):
        raise SpecError(f"{name} is too long to compute with. Change the units of x.")
    knots.flags.writeable = False
    return knots


def read_size(size: Any) -> int | tuple[int, ...]:
    entries = size if checks.is_sequence(size) else [size]
    sizes = tuple(checks.integer(entry, "The size of a mesh", 2) for entry in entries)
    checks.nodes(sizes)
    return sizes if checks.is_sequence(size) else sizes[0]


def read_bounds(bounds: Any) -> Any:
    def pair(ends: Any) -> tuple[float, float] | None:
        if ends is None:
            return None
        values = read_floats(ends, "bounds")
        if values.shape != (2,) or not np.isfinite(values).all() or values[0] >= values[1]:
            raise SpecError(f"bounds must be finite pairs (a, b) with a < b; got {ends!r}.")
        if too_long(*values):
            raise SpecError(f"bounds {ends!r} are too long to compute with. Change the units of x.")
        return float(values[0]), float(values[1])

    if checks.is_sequence(bounds) and any(e is None or checks.is_sequence(e) for e in bounds):
        return tuple(pair(ends) for ends in bounds)
    return pair(bounds)
