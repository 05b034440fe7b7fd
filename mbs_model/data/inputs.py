"""Reading the arguments x, y and weights into columns, without copying them."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.data.columns import Columns, read_column
from mbs_model.errors import DataError, SpecError, warn
from mbs_model.spec.containers import differ_in_order, is_dask, is_frame, name_of
from mbs_model.spec.numeric import as_array

__all__ = [
    "Labels",
    "is_dask",
    "is_frame",
    "name_of",
    "read_column",
    "read_numbers",
    "read_offset",
    "read_points",
]


@dataclass(frozen=True)
class Labels:
    """What the columns were called, and which predictors were dates."""

    names: tuple[str, ...] | None
    dates: tuple[bool, ...]
    response: str | None = None


def read_points(
    x: Any, dimension: int, wanted: tuple[str, ...] | None = None
) -> tuple[list[Array], tuple[str, ...] | None]:
    """The columns of ``x`` and their names. A frame's columns are picked by ``wanted``."""
    if x is None:
        raise DataError("x is None. Pass the predictors, a row for each point.")
    names: tuple[str, ...] | None
    if is_frame(x) or (isinstance(x, Mapping) and wanted):
        table = Columns(x)
        names = table.header.names or ()
        picks = range(len(names)) if wanted is None else _positions(names, wanted)
        columns = [table.numbers(at) for at in picks]
        shape = (len(columns[0]) if columns else 0, len(columns))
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


def read_like(x: Any, trained: Labels) -> list[Array]:
    """The columns of new points, for a fit to predictors with these labels."""
    columns, _ = read_points(x, len(trained.dates), trained.names)
    for at, (column, was_date) in enumerate(zip(columns, trained.dates, strict=True)):
        name = f"Column {trained.names[at]!r} of x" if trained.names else "x"
        require_as_trained(column.dtype.kind == "M", was_date, name)
    return columns


def read_numbers(values: Any, name: str, length: int) -> Array:
    """A column of ``length`` plain numbers."""
    if values is None:
        raise DataError(f"{name} is None. Pass one number for each row of x.")
    if name == "y":
        require_one_response(values)
    array = read_column(values, name)
    if array.dtype.kind == "M":
        raise DataError(f"{name} holds dates, which only x may. Are x and {name} swapped?")
    if len(array) != length:
        raise DataError(f"x has {length} rows but {name} has {len(array)}. Give equal lengths.")
    return array


def require_one_response(y: Any) -> None:
    shape = getattr(y, "shape", None)
    if shape is None and isinstance(y, list | tuple) and y and isinstance(y[0], list | tuple):
        shape = len(y), len(y[0])
    if shape is not None and tuple(shape[1:]) == (2,):
        raise DataError(
            "y needs one value per row, and has two. For successes and failures, give the share "
            "of successes as y and their sum as the weights. Fit other responses one at a time."
        )


def warn_of_order(x: Any, **others: Any) -> None:
    for name, values in others.items():
        if differ_in_order(x, values):
            warn(
                f"x and {name} have the same index in different orders, and rows are paired by "
                f"position. To pair them by label, pass {name}.loc[x.index]."
            )


def require_as_trained(is_date: bool, was_date: bool, name: str) -> None:
    """Dates count in days, which a fit to plain numbers knows nothing of."""
    if is_date and not was_date:
        raise DataError(f"{name} holds dates, but the fit was made on numbers. Pass those.")


def read_offset(offset: Any, length: int) -> Array:
    """A number for each row, from that or from one number for all."""
    if isinstance(offset, numbers.Real) or getattr(offset, "ndim", None) == 0:
        return np.broadcast_to(as_array(offset, "offset"), length)
    return read_numbers(offset, "offset", length)


def _positions(names: tuple[str, ...], wanted: tuple[str, ...]) -> list[int]:
    lacking = [name for name in wanted if names.count(name) != 1]
    if lacking:
        raise DataError(
            f"The fit was made on columns {list(wanted)}, but x has no single column "
            f"{lacking[0]!r}; it has {list(names)}. Rename them, or pass an array in that order."
        )
    return [names.index(name) for name in wanted]
