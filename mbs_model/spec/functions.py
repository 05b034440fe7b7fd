"""The user's functions inside a declaration: a penalty's weight and atom, and a mesh's region."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError


def require_function(function: Any, name: str, example: str) -> None:
    if function is not None and not callable(function):
        raise SpecError(f"{name} must be a function, such as {example}; got {function!r:.60}.")


def function_name(function: Any) -> str:
    return getattr(function, "__name__", None) or repr(function)


def function_key(function: Any) -> Hashable:
    """What two declarations compare, to tell whether they hold the same function."""
    if isinstance(function, RecordedWeight):
        return function.key()
    return function if isinstance(function, Hashable) else id(function)


def as_points(columns: Sequence[Array]) -> Array:
    """Points as the user's functions take them: (n,) for one predictor, and else (n, p)."""
    return np.array(columns[0]) if len(columns) == 1 else np.column_stack(columns)


def at_points(function: Callable[[Array], Any], points: Array, name: str) -> Array:
    """A real number or a boolean for each point."""
    result = np.asarray(function(points.copy()))
    if result.shape != points.shape[:1] or result.dtype.kind not in "biuf":
        raise SpecError(
            f"{name} must return a value for each point: shape {points.shape[:1]}, from points of "
            f"shape {points.shape}. It returned {result.dtype} of shape {result.shape}."
        )
    return result


class RecordedWeight:
    """A penalty's weight, which keeps the numbers that it has given.

    A fit holds this in place of the user's function. So its bands do not change if that function
    does, and it can be saved or pickled without it.
    """

    def __init__(self, function: Any = None, tables: dict[bytes, Array] | None = None) -> None:
        self.function, self.tables = function, tables or {}

    def __call__(self, points: Any) -> Array:
        points = np.asarray(points, float)
        if (digest := _digest(points)) not in self.tables:
            if self.function is None:
                raise SpecError(
                    "This weight was read back as numbers, which hold only on the mesh of its fit. "
                    "Declare the penalty again, with the function."
                )
            self.record(points, at_points(self.function, points, "weight"))
        return self.tables[digest]

    def record(self, points: Array, weights: Array) -> None:
        weights = weights.astype(float)
        if (is_bad := ~((weights >= 0) & (weights < np.inf))).any():
            row = int(is_bad.argmax())
            raise SpecError(
                f"weight must be a finite number from 0 up, but it is {weights[row]} at "
                f"x = {points[row].tolist()}."
            )
        weights.flags.writeable = False
        self.tables[_digest(points)] = weights

    def key(self) -> Hashable:
        if self.function is not None:
            return function_key(self.function)
        return frozenset((digest, table.tobytes()) for digest, table in self.tables.items())

    def __reduce__(self) -> Any:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda, or a local function
            return RecordedWeight, (None, self.tables)
        return RecordedWeight, (self.function, self.tables)

    def __repr__(self) -> str:
        return "<saved numbers>" if self.function is None else function_name(self.function)


def _digest(points: Array) -> bytes:
    return hashlib.sha256(points.tobytes()).digest()


def require_atom(atom: Callable[[Any], Any]) -> None:
    """Refuse a function that is not convex, or does not act on a CVXPY vector entry by entry."""
    import cvxpy as cp

    name, vector = function_name(atom), cp.Variable(3)
    try:
        result = atom(vector)
    except Exception as error:  # NumPy's functions, for one, raise several kinds
        raise SpecError(
            f"atom must take a CVXPY vector, as cvxpy.neg does, but {name} raised: {error!s:.200}"
        ) from error
    if not isinstance(result, cp.Expression) or result.shape != (3,) or _mixes(result, vector):
        raise SpecError(
            f"atom must map a CVXPY vector to one as long, entry by entry, and {name} does not. "
            "The library takes the sum. For any other term, use program.solve(penalty=...)."
        )
    if not result.is_convex():
        raise SpecError(f"atom={name} is not convex by CVXPY's rules (DCP). Restate it.")


def _mixes(result: Any, vector: Any) -> bool:
    """Whether the result has other inputs, or an entry of it moves with another's input."""
    if [own.id for own in result.variables()] != [vector.id]:
        return True
    if any(parameter.value is None for parameter in result.parameters()):
        raise SpecError("atom has a parameter with no value. Set its .value.")
    values = []
    for point in ([0.3, 0.3, 0.3], [0.9, 0.3, 0.1]):
        vector.value = np.array(point)
        with np.errstate(all="ignore"):
            values.append(result.value)
    return not np.allclose(values[0], values[1][1], equal_nan=True)
