"""Reading the arguments x, y and weights into columns, without copying them."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError, SpecError
from mbs_model.spec.numeric import as_array, is_lazy_frame


@dataclass(frozen=True)
class Labels:
    """What the columns were called, and which predictors were dates."""

    names: tuple[str, ...] | None
    dates: tuple[bool, ...]
    response: str | None = None


def is_dask(value: Any) -> bool:
    return type(value).__module__.startswith("dask") and hasattr(value, "__dask_graph__")


def is_frame(value: Any) -> bool:
    return not is_lazy_frame(value) and hasattr(value, "columns") and getattr(value, "ndim", 2) == 2


def name_of(column: Any) -> str | None:
    name = frame_names(column)[0] if is_frame(column) else getattr(column, "name", None)
    is_array = is_dask(column) and not hasattr(column, "index")  # its name is a token
    return None if name is None or name == "" or is_array else str(name)


def read_points(
    x: Any, dimension: int, wanted: tuple[str, ...] | None = None
) -> tuple[list[Array], tuple[str, ...] | None]:
    """The columns of ``x`` and their names. A frame's columns are picked by ``wanted``."""
    if x is None:
        raise DataError("x is None. Pass the predictors, a row for each point.")
    names: tuple[str, ...] | None
    if is_frame(x):
        names = frame_names(x)
        picks = range(len(names)) if wanted is None else _positions(names, wanted)
        columns = [read_column(frame_column(x, at), f"Column {names[at]!r} of x") for at in picks]
        shape = (len(x), len(columns))
        names = names if len(set(names)) == len(names) else None
    else:
        array = np.atleast_1d(as_array(x, "x"))
        columns = list(array.T) if array.ndim == 2 and array.shape[1] == dimension else [array]
        shape, name = array.shape, name_of(x)
        names = None if name is None else (name,)
    if len(columns) != dimension or columns[0].ndim != 1:
        expected = "(n,) or (n, 1)" if dimension == 1 else f"(n, {dimension})"
        raise SpecError(
            f"The model has {dimension} predictor(s), so x needs the shape {expected}; got "
            f"{shape}. Give x a row for each point (numpy.column_stack builds that), and each "
            "multi-index of the penalty an order for each column."
        )
    return columns, names


def read_column(values: Any, name: str) -> Array:
    """One value per row, from anything of shape (n,) or (n, 1)."""
    if is_frame(values) and len(values.columns) == 1:
        values = frame_column(values, 0)
    array = as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(
            f"{name} needs one value per row, in the shape (n,) or (n, 1); got {array.shape}. "
            "Flatten a grid with ravel(), and fit several responses one at a time."
        )
    return array


def read_numbers(values: Any, name: str, length: int) -> Array:
    """A column of ``length`` plain numbers."""
    if values is None:
        raise DataError(f"{name} is None. Pass one number for each row of x.")
    array = read_column(values, name)
    if array.dtype.kind == "M":
        raise DataError(f"{name} holds dates, which only x may. Are x and {name} swapped?")
    if len(array) != length:
        raise DataError(f"x has {length} rows but {name} has {len(array)}. Give equal lengths.")
    return array


def read_offset(offset: Any, length: int) -> Array:
    """A number for each row, from that or from one number for all."""
    if isinstance(offset, numbers.Real) or getattr(offset, "ndim", None) == 0:
        return np.broadcast_to(as_array(offset, "offset"), length)
    return read_numbers(offset, "offset", length)


def frame_names(frame: Any) -> tuple[str, ...]:
    is_arrow = hasattr(type(frame), "column_names")  # its ``columns`` are the data
    return tuple(map(str, frame.column_names if is_arrow else frame.columns))


def frame_column(frame: Any, position: int) -> Any:
    return (
        frame.iloc[:, position] if hasattr(frame, "iloc") else frame[frame_names(frame)[position]]
    )


def _positions(names: tuple[str, ...], wanted: tuple[str, ...]) -> list[int]:
    lacking = [name for name in wanted if names.count(name) != 1]
    if lacking:
        raise DataError(
            f"The fit was made on columns {list(wanted)}, but x has no single column "
            f"{lacking[0]!r}; it has {list(names)}. Rename them, or pass an array in that order."
        )
    return [names.index(name) for name in wanted]
