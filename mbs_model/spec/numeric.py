"""Reading numbers, dates and durations from whatever holds them.

Reading has two steps, so that a long column is never copied whole: ``as_array`` finds an array
of a numeric or temporal dtype, and ``as_floats`` converts any piece of it.
"""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError
from mbs_model.spec import containers

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


def as_array(values: Any, name: str) -> Array:
    """An array of real numbers, ``datetime64`` or ``timedelta64``; a view where possible."""
    values = containers.to_numpy(values, name)
    try:
        if isinstance(values, np.ma.MaskedArray):
            array: Array = values
        elif isinstance(values, list | tuple) and any(np.ma.isMaskedArray(v) for v in values):
            array = np.ma.stack(values)
        else:
            array = np.asarray(values)
    except (ValueError, TypeError):
        raise DataError(f"{name} is ragged. Give every row the same number of entries.") from None
    if array.dtype.kind in "Mm" and array.ndim == 1 and isinstance(values, list | tuple):
        array = np.array(values, dtype=object)  # each entry has a unit of its own
    if array.dtype.kind in "biufMm":
        return array
    if array.dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers. Pass its real part or its modulus.")
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.array(values, dtype=object)  # so that the error names the entry that is text
    return _from_objects(array, name)


def as_floats(array: Array) -> Array:
    """Contiguous float64, with times in days from 1970, and NaN for what is masked or missing."""
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.nan, as_floats(array.data))
    if array.dtype.kind in "Mm":
        return _days(array)
    with np.errstate(over="ignore"):  # a long double may become inf, which callers refuse
        return np.require(array, np.float64, ["C", "A", "E"])


def _days(times: Array) -> Array:
    kind = times.dtype.kind
    unit, _ = np.datetime_data(times.dtype)
    if unit in ("Y", "M", "W", "generic"):
        unit = "s"
    elif unit in ("ps", "fs", "as"):
        unit = "ns"
    times = times.astype(f"{kind}8[{unit}]")
    ticks = int(np.timedelta64(1, "D").astype(f"m8[{unit}]").astype(np.int64))
    # Whole days apart from the rest, so that one instant is one float at every resolution.
    whole, rest = np.divmod(times.view(np.int64), ticks)
    return np.where(np.isnat(times), np.nan, whole + rest / ticks)


def _from_objects(array: Array, name: str) -> Array:
    """Convert entry by entry. Dates alone stay dates, so that plots can show them."""
    entries = [_from_object(entry) for entry in array.ravel().tolist()]
    for position, entry in enumerate(entries):
        if entry is None:
            row = position // (array.size // len(array)) if array.ndim else 0
            found = array.ravel().tolist()[position]
            what = "text" if isinstance(found, str | bytes) else f"a {type(found).__name__}"
            raise DataError(
                f"{name} holds {what} at row {row}: {found!r:.60}. Pass a list or an array of "
                "real numbers or dates; parse text first, as with pandas.to_numeric or to_datetime."
                + (" For categories in x, use Additive with a Factor." if what == "text" else "")
            )
    present = [entry for entry in entries if entry == entry]
    if present and all(isinstance(entry, np.datetime64) for entry in present):
        dates = np.array([e if e == e else "NaT" for e in entries], dtype="datetime64")
        # They take the finest of their units, in which NumPy lets far dates wrap round in silence.
        years = np.array(present, dtype="datetime64[Y]")
        if (dates[~np.isnat(dates)].astype(years.dtype) == years).all():
            return dates.reshape(array.shape)
    floats = [e if isinstance(e, float) else _days(np.array([e]))[0] for e in entries]
    return np.array(floats, dtype=float).reshape(array.shape)


def _from_object(entry: Any) -> Any:
    """A float, ``datetime64`` or ``timedelta64``; None if ``entry`` is none of those."""
    if containers.is_missing(entry):
        return np.nan
    if isinstance(entry, np.datetime64 | np.timedelta64):
        return entry
    if isinstance(entry, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(entry)
        except OverflowError:
            return np.inf
    if hasattr(entry, "to_timestamp"):  # a pandas Period counts from its start
        entry = entry.to_timestamp()
    if hasattr(entry, "to_datetime64"):
        return entry.to_datetime64()
    if isinstance(entry, datetime.datetime) and entry.utcoffset() is not None:
        entry = entry.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(entry, datetime.date):
        return np.datetime64(entry)
    if isinstance(entry, datetime.time):
        moment = datetime.datetime.combine(_EPOCH, entry, tzinfo=None)
        entry = (moment - _EPOCH - (entry.utcoffset() or 0 * _DAY)) % _DAY
    if hasattr(entry, "to_timedelta64"):
        return entry.to_timedelta64()
    return entry.days + entry % _DAY / _DAY if isinstance(entry, datetime.timedelta) else None
