"""From a table as a reader of files leaves it, to one that an `Additive` can take."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.data.columns import Columns, Header
from mbs_model.data.inputs import require_as_trained
from mbs_model.data.levels import Coded, look_alikes
from mbs_model.data.spellings import Dates, Numbers, Spelling
from mbs_model.data.text import NEARLY_ALL, Text, as_dates
from mbs_model.errors import DataError, warn
from mbs_model.spec import containers
from mbs_model.spec.noise import Column
from mbs_model.spec.numeric import as_floats

MISSING = "(missing)"  # the level of a gap


class Reading(NamedTuple):
    """How one column is read. ``fill`` stands in for a gap."""

    is_levels: bool
    fill: Any
    had_gaps: bool
    is_date: bool = False
    spelling: Spelling | None = None

    @property
    def is_marked(self) -> bool:
        return self.had_gaps and not self.is_levels


class Prepared(NamedTuple):
    """A table with no gaps; and by position, the rows of gaps in columns that had none before."""

    table: Any
    new_gaps: dict[int, Array]


@dataclass(frozen=True, repr=False)
class Preparation:
    """It reads text as it did in training, and fills gaps.

    A column of numbers that had gaps gets another, after all the table's own, that marks them.
    ``unused`` are the positions of the columns that are to have no term.
    """

    header: Header
    readings: Mapping[int, Reading]
    unused: frozenset[int]

    @classmethod
    def learnt(
        cls, x: Any, is_counted: Array, kinds: Mapping[int, bool | None], spared: Collection[int]
    ) -> tuple[Preparation, Any]:
        """With the training table, prepared.

        ``kinds`` says which columns to read, and whether as levels; None leaves that to the data,
        and lets the column be left out unless it is ``spared``.
        """
        table, readings, columns, unused = Columns(x), {}, {}, set()
        for at, is_levels in kinds.items():
            readings[at], columns[at] = _learnt(table, at, is_counted, is_levels)
            if _gaps(columns[at])[is_counted].all():
                warn(f"{_name(table, at)} is missing in every row, so it can predict nothing.")
            if isinstance(coded := columns[at], Coded):
                is_open = is_levels is None and at not in spared
                if _is_useless(coded, is_counted, _name(table, at), is_open):
                    unused.add(at)
        kept = {at: reading for at, reading in readings.items() if at not in unused}
        preparation = cls(table.header, kept, frozenset(unused))
        return preparation, preparation._filled(x, table, columns).table

    @property
    def marks(self) -> dict[Column, str]:
        """The columns that mark gaps, and the names of their terms."""
        names = [f"{self.header.label(at)} missing" for at in self._marked]
        names = [name + "'" * (name in (self.header.names or ())) for name in names]
        return {
            name if self.header.distinct_names else self.header.width + at: name
            for at, name in enumerate(names)
        }

    @property
    def _marked(self) -> list[int]:
        return [at for at, own in self.readings.items() if own.is_marked]

    def __call__(self, x: Any) -> Any:
        return self.prepared(x).table

    def prepared(self, x: Any) -> Prepared:
        table = Columns(x)
        if self.header.distinct_names and table.header not in (
            self.header,
            Header(None, self.header.width),
        ):
            positions = (table.match(self.header, at) for at in range(self.header.width))
            table = Columns(
                x := dict(zip(self.header.distinct_names, map(table.raw, positions), strict=True))
            )
        columns = {at: _read(table, at, reading) for at, reading in self.readings.items()}
        return self._filled(x, table, columns)

    def _filled(self, x: Any, table: Columns, columns: Mapping[int, Any]) -> Prepared:
        changed, marks, new_gaps = {}, [], dict[int, Array]()
        for at, reading in self.readings.items():
            own = columns[at]
            gaps = _gaps(own)
            if reading.is_levels and gaps.any():
                changed[at] = np.array([*own.levels, reading.fill], object)[own.codes]
            elif gaps.any() or (not reading.is_levels and table.is_categorical(at)):
                own = np.where(gaps, reading.fill, own)
                changed[at] = as_dates(own) if reading.is_date else own
            marks += [1.0 * gaps] * reading.is_marked
            new_gaps |= {at: gaps} if gaps.any() and not reading.had_gaps else {}
        if not (changed or marks):
            return Prepared(x, new_gaps)
        whole = [changed[at] if at in changed else table.raw(at) for at in range(self.header.width)]
        if self.header.distinct_names:
            return Prepared(
                dict(zip([*self.header.distinct_names, *self.marks], whole + marks, strict=True)),
                new_gaps,
            )
        return Prepared(_side_by_side(whole + marks), new_gaps)

    def __repr__(self) -> str:
        return f"<preparation of {self.header.width} columns, {len(self._marked)} with gaps marked>"


def _name(table: Columns, position: int) -> str:
    return f"Column {table.header.label(position)!r} of X"


def _gaps(column: Coded | Array) -> Array:
    return column.codes < 0 if isinstance(column, Coded) else np.isnan(column)


def _learnt(
    table: Columns, at: int, is_counted: Array, is_levels: bool | None
) -> tuple[Reading, Coded | Array]:
    spelling = None
    if is_levels or table.is_categorical(at):
        coded, text = table.coded(at), None
        if not is_levels and not containers.is_category(table.raw(at)):
            spelling = (text := Text(coded, _name(table, at))).spelling()
        if spelling is None or text is None:
            if is_levels is False:
                return _of_numbers(table.numbers(at), is_counted)
            codes = coded.codes[is_counted]
            has_gaps = bool((codes < 0).any())
            return Reading(True, MISSING if has_gaps else coded.levels[codes[0]], has_gaps), coded
        values, said = text.read(spelling)
        warn(said)
        reading = _of_numbers(values, is_counted)[0]
        return reading._replace(is_date=isinstance(spelling, Dates), spelling=spelling), values
    return _of_numbers(table.numbers(at), is_counted)


def _of_numbers(column: Array, is_counted: Array) -> tuple[Reading, Array]:
    """Gaps are filled with a middle value that the column has."""
    values = as_floats(column)
    present = values[is_counted & ~np.isnan(values)]
    has_gaps = len(present) < is_counted.sum()
    if has_gaps and len(present):
        present = np.partition(present, len(present) // 2)[len(present) // 2 :]
    fill = float(present[0]) if len(present) else 0.0
    return Reading(False, fill, bool(has_gaps), column.dtype.kind == "M"), values


def _read(table: Columns, at: int, reading: Reading) -> Coded | Array:
    if reading.is_levels:
        return table.coded(at)
    if not table.is_categorical(at):
        column = table.numbers(at)
        require_as_trained(column.dtype.kind == "M", reading.is_date, _name(table, at))
        return as_floats(column)
    text = Text(table.coded(at), _name(table, at))
    usual = Dates(False) if reading.is_date else Numbers(".")
    values, said = text.read(spelling := reading.spelling or text.spelling() or usual)
    is_unread = np.isnan(values) & np.isin(text.codes, text.present)
    if is_unread.sum() > max((1 - NEARLY_ALL) * len(values), 1) or spelling.kind != usual.kind:
        entry = text.entries[text.codes[is_unread.argmax()]]
        raise DataError(
            f"{text.name} held {usual.kind} in training, and {entry!r} is not written as they "
            "were. Convert the column first."
        )
    if is_unread.any() or (reading.spelling is None and any(type(e) is str for e in text.entries)):
        warn(said)
    return values


def _is_useless(column: Coded, is_counted: Array, name: str, may_be: bool) -> bool:
    """Whether nearly every row has a level of its own. It warns of that, or of levels alike."""
    codes = column.codes[is_counted & (column.codes >= 0)]
    seen = np.flatnonzero(np.bincount(codes))
    if may_be and len(seen) > max(NEARLY_ALL * len(codes), 2):
        warn(
            f"{name} has a level for nearly every row, such as {column.levels[seen[0]]!r:.60}, so "
            "it can predict nothing and is left out. If it holds numbers or dates, convert it."
        )
        return True
    if pair := look_alikes(levels := [column.levels[at] for at in seen], levels):
        warn(
            f"{name} has the levels {pair[0]!r} and {pair[1]!r}, which are kept apart. If they "
            "mean the same, spell them alike."
        )
    return False


def _side_by_side(columns: list[Any]) -> Array:
    arrays = [np.asarray(containers.to_numpy(column, "X")) for column in columns]
    is_plain = all(array.dtype.kind in "iuf" for array in arrays)
    timed = (a.astype("M8[us]") if a.dtype.kind == "M" else a for a in arrays)
    return np.column_stack([array if is_plain else array.astype(object) for array in timed])
