"""The distinct values and the levels of columns, found in one pass over the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.data.columns import sorted_levels
from mbs_model.data.rows import Data, Source
from mbs_model.data.summary import RowSummary

SKETCH = 2**15  # distinct values kept of a column; their quantiles are then good to 0.3%
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, for Fibonacci hashing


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


class ColumnValues(NamedTuple):
    """What one pass finds of every column."""

    summary: RowSummary
    columns: list[Any]

    @classmethod
    def of(cls, rows: Source) -> ColumnValues:
        summary, *found = rows.add_up(_of_partition)
        summary.require_rows()
        return cls(summary, found)

    def distinct(self, axis: int) -> Array:
        """The distinct values, or a sample of them with the least and the greatest."""
        values = self.columns[axis].values
        if len(values) < SKETCH:
            return values
        return np.union1d(values, [self.summary.low[axis], self.summary.high[axis]])

    def levels(self, axis: int) -> list[Any]:
        return self.columns[axis].listed()


def _of_partition(data: Data) -> tuple[Any, ...]:
    summary, found = data.summary, list[Distinct | Seen]()
    for axis, column in enumerate(data.columns):
        values = data.counted(column)
        if axis in data.levels:
            _, levels, is_ordered = data.levels[axis]
            used = np.flatnonzero(np.bincount(values.astype(np.int64))).tolist()
            found.append(Seen(frozenset(levels[at] for at in used), levels if is_ordered else None))
        else:
            found.append(Distinct.of(values))
    return summary, *found
