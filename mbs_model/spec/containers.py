"""Taking tables and columns apart, whichever library holds them. No other module tells them apart.

Columns of Polars and Arrow are read through narwhals, which is imported with the first of them.
Those of pandas are read from their own arrays: narwhals takes ten times as long over a short one,
and its read-only views would have every kernel compiled a second time. Frames are read by position,
as narwhals refuses one with a name twice. NumPy arrays and lists pass straight through.
"""

import datetime
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError

EXACT_INTEGERS = 2**53  # a float holds every integer up to this


class Split(NamedTuple):
    """A table's column names if it has any, its width, and the way to its column at a position."""

    names: tuple[str, ...] | None
    width: int
    column: Callable[[int], Any]


class Encoded(NamedTuple):
    """The exact values of a column. Row i has ``entries[codes[i]]``, or none if its code is -1."""

    codes: Array | None  # None if there is an entry for each row
    entries: Any  # an array or another iterable; some may be missing, or repeated
    is_ordered: bool = False  # whether the user gave the entries their order


def is_instance(value: Any, library: str, kind: str) -> bool:
    """`isinstance` for a class of an optional library, without importing that library."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def is_dask(value: Any) -> bool:
    """Whether this is one of Dask's own collections, and not a wrapper such as xarray's."""
    return type(value).__module__.startswith("dask") and hasattr(value, "__dask_graph__")


def is_frame(value: Any) -> bool:
    """Whether this is a table with named columns, in memory or in Dask."""
    return not _is_lazy(value) and hasattr(value, "columns") and getattr(value, "ndim", 2) == 2


def is_missing(entry: Any) -> bool:
    """Whether an entry is None, or what pandas or a masked array has in place of a value."""
    if entry is None or entry is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    return entry is getattr(pandas, "NA", None) or entry is getattr(pandas, "NaT", None)


def name_of(column: Any) -> str | None:
    """The name of a series, or of a frame's first column."""
    name = _frame_names(column)[0] if is_frame(column) else getattr(column, "name", None)
    is_array = is_dask(column) and not hasattr(column, "index")  # its name is a token
    return None if name is None or name == "" or is_array else str(name)


def take_rows(values: Any, rows: slice) -> Any:
    """Rows of a table or a column by position, in the same kind of container."""
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]


def split_table(x: Any) -> Split:
    """The columns of a frame, a dict, records, a lone column, an array or a list of rows."""
    _require_dense_and_eager(x, "x")
    if is_frame(x):
        own = _frame_names(x)
        by_position = hasattr(x, "iloc")
        return Split(own, len(own), lambda at: x.iloc[:, at] if by_position else x[own[at]])
    names: tuple[str, ...] | None = None
    if isinstance(x, Mapping):
        names, columns = tuple(map(str, x)), [_at_least_one(column) for column in x.values()]
    elif isinstance(x, np.ndarray) and x.dtype.names:
        names, columns = x.dtype.names, [x[name] for name in x.dtype.names]
    elif _is_lone_column(x):
        names, columns = (name,) if (name := name_of(x)) else None, [x]
    else:
        columns = list(_rectangle(x).T)
    return Split(names, len(columns), columns.__getitem__)


def to_numpy(values: Any, name: str) -> Any:
    """The values in a form that `numpy.asarray` reads rightly; a view where possible.

    Zoned times are in UTC, and periods are their starts. Integers with gaps may become floats.
    """
    if type(values) in (np.ndarray, list):
        return values
    _require_dense_and_eager(values, name)
    values = _unwrapped(values)
    if _is_pandas(values):
        return _pandas_to_numpy(values)
    if _is_arrow_dictionary(values):  # its own conversion gives a null another row's value
        try:
            values = values.cast(values.type.value_type)
        except NotImplementedError:
            return values.to_pylist()
    if (series := _series(values)) is None:
        return values
    return series.to_list() if _is_too_wide(series) else series.to_numpy()


def encode(values: Any) -> Encoded:
    """A column with no value rounded, and with the codes that its library has or finds quickly."""
    values = _unwrapped(values)
    if _is_pandas(values):
        if values.dtype.name == "category":
            held = getattr(values, "array", values)
            return Encoded(np.asarray(held.codes), _entries(held.categories), True)
        codes, distinct = values.factorize()
        if holds_objects(values) and has_zones(distinct.tolist()):
            return Encoded(None, np.asarray(values))
        return Encoded(codes, _entries(distinct))
    if _is_arrow_dictionary(values):
        return _arrow_codes(values)
    if (series := _series(values)) is None:
        if is_frame(values):
            raise TypeError("a frame is not a column")
        return Encoded(None, values)
    if series.dtype == _narwhals().Enum:  # of Polars; narwhals does not give its codes
        codes = series.to_native().to_physical().cast(int).fill_null(-1).to_numpy()
        return Encoded(codes, series.dtype.categories, True)
    return Encoded(None, _series_entries(series))


def is_categorical(column: Any) -> bool:
    """Whether a column holds text, categories or booleans."""
    column = _unwrapped(column)
    if (series := _series(column)) is not None:
        nw = _narwhals()
        if series.dtype not in (nw.Object, nw.Unknown):
            return series.dtype in (nw.String, nw.Binary, nw.Categorical, nw.Enum, nw.Boolean)
        column = series.to_list()
    elif hasattr(column, "dtype") and not holds_objects(column):
        is_category = getattr(column.dtype, "name", None) == "category"
        return is_category or holds_text(column) or getattr(column.dtype, "kind", "O") in "bS"
    return any(isinstance(entry, str | bytes | bool | np.bool_) for entry in column)


def is_category(column: Any) -> bool:
    """Whether its owner has said that the column holds levels, by its dtype."""
    if (series := _series(column := _unwrapped(column))) is not None:
        return series.dtype in (_narwhals().Categorical, _narwhals().Enum)
    return getattr(getattr(column, "dtype", None), "name", None) == "category"


def differ_in_order(first: Any, second: Any) -> bool:
    """Whether both are of pandas, and have the same index in different orders."""
    kinds = "DataFrame", "Series"
    if not all(any(is_instance(own, "pandas", k) for k in kinds) for own in (first, second)):
        return False
    ours, theirs = first.index, second.index
    return len(ours) == len(theirs) and not ours.equals(theirs) and bool(ours.isin(theirs).all())


def has_zones(entries: Any) -> bool:
    """Whether any is a zoned time. Two of these are equal an hour apart, when clocks go back."""
    return any(isinstance(entry, datetime.datetime) and entry.tzinfo for entry in entries)


def holds_objects(column: Any) -> bool:
    """Whether a NumPy or pandas column has the dtype ``object``, which says nothing of its rows."""
    return _entry_type(column) is np.object_


def holds_text(column: Any) -> bool:
    """Whether a NumPy or pandas column has a dtype for text."""
    return _entry_type(column) in (str, np.str_)


def _entry_type(column: Any) -> Any:
    return getattr(getattr(_unwrapped(column), "dtype", None), "type", None)


def _is_lazy(values: Any) -> bool:
    return hasattr(type(values), "collect_schema") and not hasattr(values, "shape")


def _require_dense_and_eager(values: Any, name: str) -> None:
    if hasattr(type(values), "toarray"):
        raise DataError(f"{name} is a sparse matrix. Pass a dense one: {name}.toarray().")
    if _is_lazy(values):
        raise DataError(f"{name} is a lazy frame. Call its collect() first, or pass a Dask frame.")


def _frame_names(frame: Any) -> tuple[str, ...]:
    is_arrow = hasattr(type(frame), "column_names")  # its ``columns`` are the data
    return tuple(map(str, frame.column_names if is_arrow else frame.columns))


def _at_least_one(column: Any) -> Any:
    is_scalar = isinstance(column, str | bytes) or not hasattr(column, "__len__")
    return [column] if is_scalar else column


def _is_lone_column(x: Any) -> bool:
    if isinstance(x, np.ndarray | np.generic):
        return False
    return _is_arrow(x) or (hasattr(x, "dtype") and len(getattr(x, "shape", ())) == 1)


def _rectangle(x: Any) -> Array:
    try:
        array = x if isinstance(x, np.ndarray) else np.asarray(x)
        # One dtype for all would turn numbers beside text into text, and round long integers.
        if (array.dtype.kind in "US" and array is not x) or (
            isinstance(x, list | tuple)
            and array.dtype == float
            and (np.abs(array) >= EXACT_INTEGERS).any()
        ):
            array = np.array(x, dtype=object)
    except (ValueError, TypeError):
        raise DataError("x is ragged. Give every row the same number of entries.") from None
    if array.ndim > 2:
        raise DataError(f"x needs the shape (n,) or (n, p); got {array.shape}.")
    array = np.asarray(array) if isinstance(array, np.matrix) else array
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _is_pandas(values: Any) -> bool:
    """Whether this is a series, an index or an array of pandas, or of a library that mimics it."""
    return hasattr(type(values), "factorize")


def _is_arrow(values: Any) -> bool:
    return is_instance(values, "pyarrow", "Array") or is_instance(values, "pyarrow", "ChunkedArray")


def _is_arrow_dictionary(values: Any) -> bool:
    return _is_arrow(values) and is_instance(values.type, "pyarrow", "DictionaryType")


def _unwrapped(values: Any) -> Any:
    """A column in the library that knows its type. One of Arrow's is always chunked."""
    if is_instance(values, "narwhals", "Series"):
        values = values.to_native()
    if _is_pandas(values):
        if getattr(values, "nlevels", 1) > 1:
            return values.to_flat_index()
        if not hasattr(values.dtype, "pyarrow_dtype") or values.dtype.kind in "biufU":
            return values
        values = getattr(values, "array", values).__arrow_array__()
    if not _is_arrow(values):
        return values
    if getattr(values.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        return values.type.to_pandas_dtype().__from_arrow__(values)
    return values if hasattr(values, "chunks") else sys.modules["pyarrow"].chunked_array([values])


def _narwhals() -> Any:
    import narwhals.stable.v2

    return narwhals.stable.v2


def _series(values: Any) -> Any:
    """narwhals' view of a column of Polars or Arrow; None for anything else."""
    if _is_pandas(values) or not _is_lone_column(values):
        return None
    series = _narwhals().from_native(values, series_only=True, pass_through=True)
    return series if isinstance(series, _narwhals().Series) else None


def _is_too_wide(series: Any) -> bool:
    """Whether a series has integers of 128 bits, which NumPy lacks."""
    return series.dtype in (_narwhals().Int128, _narwhals().UInt128)


def _pandas_to_numpy(column: Any) -> Array:
    values = getattr(column, "array", column)
    if hasattr(values, "to_timestamp"):
        values = values.to_timestamp()
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    if values.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(values)


def _entries(column: Any) -> Any:
    """A library's column as an array, masked if need be, or as a list if no array is exact."""
    column = _unwrapped(column)
    if _is_pandas(column):
        return _pandas_to_numpy(column) if column.dtype.kind in "Mm" else column.tolist()
    return _series_entries(_series(column))


def _series_entries(series: Any) -> Any:
    nw = _narwhals()
    if series.dtype.is_float() or series.dtype in (nw.Date, nw.Datetime, nw.Duration):
        return series.to_numpy()
    if not series.dtype.is_integer() or _is_too_wide(series):
        return series.to_list()
    if not series.null_count():
        return series.to_numpy()
    return np.ma.array(series.fill_null(0).to_numpy(), mask=series.is_null().to_numpy())


def _arrow_codes(column: Any) -> Encoded:
    """Each chunk may have a dictionary of its own, so the entries are those of all in turn."""
    codes, entries = [np.empty(0, np.int64)], list[Any]()
    dictionary, start = None, 0
    for chunk in column.chunks:
        if dictionary is None or not chunk.dictionary.equals(dictionary):
            dictionary, start = chunk.dictionary, len(entries)
            entries.extend(_entries(dictionary))
        own = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.where(own < 0, -1, own + start))
    return Encoded(np.concatenate(codes), entries, column.type.ordered)
