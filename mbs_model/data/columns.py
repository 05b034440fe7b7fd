"""Picking columns out of a table by name or position, as numbers or as levels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.errors import DataError
from mbs_model.spec.numeric import as_array, is_lazy_frame


class Header(NamedTuple):
    """The names of a table's columns, if it has any, and their number."""

    names: tuple[str, ...] | None
    width: int

    def position(self, column: str | int) -> int:
        if isinstance(column, int):
            if column >= self.width:
                raise DataError(
                    f"x has no column {column}: it has {self.width}, counted from 0. "
                    "Pass a table with every column that the terms read."
                )
            return column
        if self.names is None:
            raise DataError(
                f"x has no column {column!r}, as it has no names. Pass a data frame or a dict of "
                "columns, or give the terms positions."
            )
        if self.names.count(column) != 1:
            what = "several columns" if column in self.names else "no column"
            raise DataError(
                f"x has {what} {column!r}; it has {list(self.names)!s:.300}. "
                "Add or rename that column, or correct the term."
            )
        return self.names.index(column)

    def label(self, position: int) -> str:
        return str(position) if self.names is None else self.names[position]


class Coded(NamedTuple):
    """A column of levels. A missing value has the code -1."""

    codes: Array
    levels: list[Any]
    is_ordered: bool  # whether the order of the levels is the user's own


class Columns:
    """A frame, a dict of columns, an array or a list of rows. Only what is asked for is read."""

    def __init__(self, x: Any) -> None:
        names: tuple[str, ...] | None = None
        if x is None:
            raise DataError("x is None. Pass the predictors, a row for each point.")
        if is_lazy_frame(x) or hasattr(x, "toarray"):
            as_array(x, "x")  # refuses it
        if inputs.is_frame(x):
            names = inputs.frame_names(x)
        elif isinstance(x, Mapping):
            names, x = tuple(map(str, x)), [_at_least_one(column) for column in x.values()]
        elif isinstance(x, np.ndarray) and x.dtype.names:
            names, x = x.dtype.names, [x[name] for name in x.dtype.names]
        elif hasattr(x, "dtype") and not isinstance(x, np.ndarray | np.generic) and _is_flat(x):
            names, x = (name,) if (name := inputs.name_of(x)) else None, [x]
        else:
            x = list(_rectangle(x).T)
        self._x, self.header = x, Header(names, len(x) if isinstance(x, list) else len(names or ()))

    def raw(self, position: int) -> Any:
        x = self._x
        return x[position] if isinstance(x, list) else inputs.frame_column(x, position)

    def numbers(self, position: int) -> Array:
        return inputs.read_column(self.raw(position), f"Column {self._shown(position)} of x")

    def coded(self, position: int) -> Coded:
        return read_levels(self.raw(position), f"Column {self._shown(position)} of x")

    def is_categorical(self, position: int) -> bool:
        """Whether the column holds text, categories or booleans."""
        column = self.raw(position)
        kind = str(getattr(column, "dtype", getattr(column, "type", "object"))).lower()
        if kind.startswith(("cat", "enum", "dict", "bool", "str", "large_str", "utf", "<u", "|s")):
            return True
        if kind != "object":
            return False
        return any(isinstance(entry, str | bytes | bool | np.bool_) for entry in column)

    def match(self, trained: Header, position: int) -> int:
        """Where this table has the column that the training table had at ``position``."""
        if trained.names and self.header.names and trained.names != self.header.names:
            return self.header.position(trained.names[position])
        if trained.names and self.header.width != trained.width:
            raise DataError(
                f"The fit was made on a table of {trained.width} named columns, and x has "
                f"{self.header.width} with no names. Pass a table with the column "
                f"{trained.names[position]!r}, or an array with all the columns in their order."
            )
        return self.header.position(position)

    def _shown(self, position: int) -> str:
        return str(position) if self.header.names is None else repr(self.header.names[position])


def read_levels(values: Any, name: str) -> Coded:
    if hasattr(values, "iloc") or type(values).__name__ == "Categorical":
        if str(values.dtype) == "category":
            held = getattr(values, "array", values)
            return Coded(np.asarray(held.codes), _plain(held.categories), True)
        codes, levels = values.factorize()
        return Coded(codes, _plain(levels), False)
    if type(values).__module__.startswith("polars"):
        if type(values.dtype).__name__ == "Enum":
            codes = values.to_physical().cast(int).fill_null(-1).to_numpy()
            return Coded(codes, values.dtype.categories.to_list(), True)
        is_number = values.dtype.is_numeric() or values.dtype.is_temporal()
        values = as_array(values, name) if is_number else values.to_list()
    elif hasattr(values, "to_pylist"):
        values = values.to_pylist()
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biufUSMm":
        levels, codes = np.unique(values, return_inverse=True)
        return _without_missing(codes, _plain(levels))
    seen: dict[Any, int] = {}
    entries = values.tolist() if isinstance(values, np.ndarray) else values
    try:
        codes = np.array([seen.setdefault(entry, len(seen)) for entry in entries], np.int64)
    except TypeError:
        raise DataError(
            f"{name} needs one level per row: text, a category, a boolean or an integer."
        ) from None
    return _without_missing(codes, _plain(seen))


def sorted_levels(levels: Any) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:  # of several types
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def _plain(levels: Any) -> list[Any]:
    """Python's own values, which are equal whichever library held them."""
    if getattr(getattr(levels, "dtype", None), "kind", "") in ("M", "m"):
        times = as_array(levels, "x")
        return list(times.astype(f"{times.dtype.kind}8[us]").tolist())
    listed = levels.tolist() if hasattr(levels, "tolist") else levels
    return [level.item() if isinstance(level, np.generic) else level for level in listed]


def _without_missing(codes: Array, levels: list[Any]) -> Coded:
    def is_present(level: Any) -> bool:
        return level is not None and type(level).__name__ != "NAType" and bool(level == level)

    present = np.array([is_present(level) for level in levels], bool)
    if not present.all():
        codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
        levels = [level for level, kept in zip(levels, present, strict=True) if kept]
    return Coded(codes, levels, False)


def _is_flat(x: Any) -> bool:
    return len(getattr(x, "shape", ())) == 1


def _at_least_one(column: Any) -> Any:
    is_scalar = isinstance(column, str | bytes) or not hasattr(column, "__len__")
    return [column] if is_scalar else column


def _rectangle(x: Any) -> Array:
    try:
        array = x if isinstance(x, np.ndarray) else np.asarray(x)
        if array.dtype.kind in "US" and array is not x:  # keep numbers beside text as numbers
            array = np.array(x, dtype=object)
    except (ValueError, TypeError):
        raise DataError("x is ragged. Give every row the same number of entries.") from None
    if array.ndim > 2:
        raise DataError(f"x needs the shape (n,) or (n, p); got {array.shape}.")
    array = np.asarray(array) if isinstance(array, np.matrix) else array
    return array if array.ndim == 2 else array.reshape(-1, 1)
