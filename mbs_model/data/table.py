"""Training rows with columns of numbers and of levels, and what one pass learns of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.data.columns import Coded, Columns, Header, sorted_levels
from mbs_model.data.inputs import Labels
from mbs_model.data.rows import Data
from mbs_model.data.summary import RowSummary
from mbs_model.errors import DataError
from mbs_model.spec.knots import Sample

SKETCH = 2**15  # distinct values kept of a column; their quantiles are then good to 0.3%
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, for Fibonacci hashing


class Slot(NamedTuple):
    """A column of x, and how it is read."""

    position: int
    is_levels: bool


@dataclass(frozen=True)
class Distinct:
    """The distinct values of a column; of very many, the `SKETCH` with the least hashes.

    That sample depends neither on the order of the rows nor on how they are cut into parts.
    """

    values: Array

    @classmethod
    def of(cls, column: Array) -> Distinct:
        if len(column) > 4 * SKETCH:  # most rows can be ruled out without a sort
            limit = np.uint64(2**64 // len(column) * (SKETCH + SKETCH // 8))
            if len(few := np.unique(column[_hashes(column) < limit])) >= SKETCH:
                column = few
        values = np.unique(column)
        if len(values) > SKETCH:
            values = values[np.sort(np.argpartition(_hashes(values), SKETCH)[:SKETCH])]
        return cls(values)

    def __add__(self, other: Distinct) -> Distinct:
        return Distinct.of(np.concatenate([self.values, other.values]))


def _hashes(column: Array) -> Array:
    bits = (column + 0.0).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    bits *= GOLDEN
    return bits


@dataclass(frozen=True)
class Seen:
    """The levels that rows of positive weight have, and the user's order of them, if any."""

    levels: frozenset[Any]
    order: list[Any] | None

    def __add__(self, other: Seen) -> Seen:
        if not (self.levels and other.levels):
            return self if self.levels else other
        return Seen(self.levels | other.levels, self.order if self.order == other.order else None)

    def listed(self) -> list[Any]:
        if self.order is None:
            return sorted_levels(self.levels)
        return [level for level in self.order if level in self.levels]


class Survey(NamedTuple):
    summary: RowSummary
    columns: dict[Slot, Distinct | Seen]

    def distinct(self, slot: Slot) -> Array:
        """The distinct values, or a sample of them with the least and the greatest."""
        found, axis = self.columns[slot], list(self.columns).index(slot)
        assert isinstance(found, Distinct)
        if len(found.values) < SKETCH:
            return found.values
        return np.union1d(found.values, [self.summary.low[axis], self.summary.high[axis]])

    def levels(self, slot: Slot) -> list[Any]:
        found = self.columns[slot]
        assert isinstance(found, Seen)
        return found.listed()


class Rows(Protocol):
    """A table of training rows, in memory or not."""

    @property
    def header(self) -> Header: ...
    @property
    def slots(self) -> Sequence[Slot]: ...
    @property
    def labels(self) -> Labels: ...
    @property
    def survey(self) -> Survey: ...

    def sample(self, slots: Sequence[Slot]) -> Sample:
        """These numeric columns, for a mesh to be placed on."""

    def add_up(self, job: Callable[[Table], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The sums, over the partitions of the rows, of each thing that ``job`` returns."""


@dataclass(frozen=True)
class Table:
    """``data`` has a column for each slot. One of levels holds their codes, or NaN."""

    header: Header
    slots: Sequence[Slot]
    data: Data
    coded: dict[Slot, Coded]

    @classmethod
    def read(cls, x: Columns, slots: Sequence[Slot], y: Any, weights: Any, offset: Any) -> Table:
        coded = {slot: x.coded(slot.position) for slot in slots if slot.is_levels}
        columns = [
            _or_nan(coded[slot].codes) if slot.is_levels else x.numbers(slot.position)
            for slot in slots
        ]
        names = tuple(x.header.label(slot.position) for slot in slots)
        require_equal_lengths(columns, names)
        dates = tuple(column.dtype.kind == "M" for column in columns)
        labels = Labels(names, dates, inputs.name_of(y))
        return cls(x.header, slots, Data.beside(columns, labels, y, weights, offset), coded)

    @property
    def labels(self) -> Labels:
        return self.data.labels

    @cached_property
    def survey(self) -> Survey:
        return survey_of(self)

    def sample(self, slots: Sequence[Slot]) -> Sample:
        axes, data = [self.slots.index(slot) for slot in slots], self.data
        names = tuple(self.header.label(slot.position) for slot in slots)
        labels = Labels(names, tuple(data.labels.dates[axis] for axis in axes))
        return replace(data, columns=[data.columns[axis] for axis in axes], labels=labels)

    def add_up(self, job: Callable[[Table], tuple[Any, ...]]) -> tuple[Any, ...]:
        return job(self)

    def floats(self, slots: Sequence[Slot]) -> list[Array]:
        """These columns, on the rows of positive weight."""
        return [self.data.counted(self.data.columns[self.slots.index(slot)]) for slot in slots]

    def take(self, rows: Any) -> Table:
        return replace(self, data=self.data.take(rows))


def survey_of(rows: Rows) -> Survey:
    summary, *found = rows.add_up(_survey)
    summary.require_rows()
    return Survey(summary, dict(zip(rows.slots, found, strict=True)))


def _survey(table: Table) -> tuple[Any, ...]:
    data, found = table.data, list[Distinct | Seen]()
    summary = data.summary
    for slot, column in zip(table.slots, data.columns, strict=True):
        values = data.counted(column)
        if slot.is_levels:
            _, levels, is_ordered = table.coded[slot]
            used = np.flatnonzero(np.bincount(values.astype(np.int64))).tolist()
            found.append(Seen(frozenset(levels[at] for at in used), levels if is_ordered else None))
        else:
            found.append(Distinct.of(values))
    return summary, *found


def require_equal_lengths(columns: Sequence[Array], names: Sequence[str]) -> None:
    for column, name in zip(columns, names, strict=True):
        if len(column) != len(columns[0]):
            raise DataError(
                f"Column {names[0]!r} of x has {len(columns[0])} rows but {name!r} has "
                f"{len(column)}. Give equal lengths."
            )


def _or_nan(codes: Array) -> Array:
    return np.where(codes < 0, np.nan, codes) if (codes < 0).any() else codes
