"""The levels of a categorical column, as values that are equal whichever library held them."""

import contextlib
import datetime
import decimal
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError
from mbs_model.spec import containers
from mbs_model.spec.numeric import as_array

BOOLEANS_AS_TEXT = {"False": False, "True": True}  # what Dask makes of booleans among objects


class Coded(NamedTuple):
    """A column of levels. A missing value has the code -1."""

    codes: Array
    levels: list[Any]
    is_ordered: bool  # whether the order of the levels is the user's own


def read_levels(values: Any, name: str) -> Coded:
    """The distinct levels of a column, and each row's place among them."""
    try:
        codes, entries, is_ordered = containers.encode(values)
        if codes is None:
            codes, entries = _distinct(entries)
        seen: dict[Any, int] = {}
        places = [
            -1 if level is None else seen.setdefault(level, len(seen))
            for level in map(plain_level, _listed(entries))
        ]
    except TypeError:
        raise DataError(
            f"{name} needs one level per row: text, a category, a boolean or an integer."
        ) from None
    if len(seen) < len(places):  # some entries were missing, or were one level in two forms
        codes = np.array([*places, -1])[codes]
    return Coded(codes, list(seen), is_ordered)


def combined(columns: Sequence[Array], length: int) -> Array:
    """A number for each distinct row of these columns, in their sorted order."""
    labels = np.zeros(length, np.int64)
    for at, column in enumerate(columns):
        own = np.unique(column, return_inverse=True)[1]
        labels = np.unique(labels * length + own, return_inverse=True)[1] if at else own
    return labels


def plain_level(entry: Any) -> Any:
    """The level that an entry stands for, in Python's own types; None if it is missing.

    A date or an instant is a `datetime.datetime` in UTC with no zone, since pandas keeps a date as
    its midnight. Instants and durations are cut to the microsecond.
    """
    if type(entry) in (str, int, bool):
        return entry
    if containers.is_missing(entry) or entry != entry:
        return None
    if isinstance(entry, datetime.date | datetime.timedelta):
        entry = _plain_time(entry)
    if isinstance(entry, np.datetime64 | np.timedelta64):
        return _listed(np.array([entry]))[0]
    return entry.item() if isinstance(entry, np.generic) else entry


def find_levels(numbers: Mapping[Any, int], levels: Sequence[Any]) -> list[int]:
    """The number that each of these levels had in training, or -1 if it is new.

    Levels also match the form that a conversion gives them: decimals, times of day and long
    integers match their floats, and booleans match the text that Dask turns them into.
    """
    found = [numbers.get(level, -1) for level in levels]
    if -1 not in found or not numbers:
        return found
    kinds = {type(next(iter(numbers))), type(levels[found.index(-1)])}
    if len(kinds) < 2 or not (float in kinds or kinds == {bool, str}):
        return found
    convert = _as_float if float in kinds else _as_boolean
    converted: dict[Any, int] = {}
    for level, number in numbers.items():
        key = convert(level)
        converted[key] = -1 if key in converted else number  # a float may stand for several
    pairs = zip(found, levels, strict=True)
    return [converted.get(convert(level), -1) if number < 0 else number for number, level in pairs]


def tidied(text: str) -> str:
    """In one Unicode form, with single spaces inside and none around."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def look_alikes(levels: Iterable[Any], others: Iterable[Any]) -> tuple[Any, Any] | None:
    """One of each that differ only in case, spaces, Unicode form, or in being text."""

    def key(level: Any) -> str:
        is_whole = isinstance(level, float) and level.is_integer()
        return tidied(str(int(level) if is_whole else level)).casefold()

    firsts: dict[str, Any] = {}
    for level in levels:
        firsts.setdefault(key(level), level)
    pairs = ((firsts.get(key(other), other), other) for other in others)
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def _as_float(level: Any) -> Any:
    if isinstance(level, datetime.time):
        return float(as_array([level], "A level")[0])
    return float(decimal.Decimal(level)) if isinstance(level, decimal.Decimal | int) else level


def _as_boolean(level: Any) -> Any:
    return BOOLEANS_AS_TEXT.get(level, level)


def _plain_time(entry: datetime.date | datetime.timedelta) -> Any:
    if hasattr(entry, "to_numpy"):  # pandas' subclasses, which may have nanoseconds
        return entry.to_numpy()
    if isinstance(entry, datetime.datetime):
        with contextlib.suppress(OverflowError):  # within a day of the calendar's end
            return entry.replace(tzinfo=None) - (entry.utcoffset() or datetime.timedelta(0))
    elif isinstance(entry, datetime.date):
        return datetime.datetime(entry.year, entry.month, entry.day)
    return entry


def _distinct(entries: Any) -> tuple[Array, Any]:
    """A code for each entry, and the distinct entries that the codes count."""
    if isinstance(entries, np.ndarray) and entries.ndim == 1 and entries.dtype.kind in "biufUSMm":
        if not isinstance(entries, np.ma.MaskedArray):
            distinct, codes = np.unique(np.asarray(entries), return_inverse=True)
            return codes, distinct
        is_present, codes = ~np.ma.getmaskarray(entries), np.full(len(entries), -1)
        distinct, codes[is_present] = np.unique(entries.compressed(), return_inverse=True)
        return codes, distinct
    seen: dict[Any, int] = {}
    listed = entries.tolist() if isinstance(entries, np.ndarray) else entries
    codes = np.array([seen.setdefault(entry, len(seen)) for entry in listed], np.int64)
    if containers.has_zones(seen):
        return np.arange(len(codes)), listed
    return codes, seen


def _listed(entries: Any) -> Any:
    """An array's entries as Python's values. Anything else is returned as it is."""
    if not isinstance(entries, np.ndarray):
        return entries
    kind = entries.dtype.kind
    return (entries.astype(f"{kind}8[us]") if kind in "Mm" else entries).tolist()
