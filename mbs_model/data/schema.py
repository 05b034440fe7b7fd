"""Which columns of x a model reads, and reading them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.data.columns import Columns, Header
from mbs_model.data.inputs import Labels
from mbs_model.data.levels import Coded, combined
from mbs_model.errors import DataError
from mbs_model.spec.noise import Noise, grouping, listed


class Slot(NamedTuple):
    """A column of x, and whether it is read as levels or as numbers.

    If it is ``crossed`` with other columns, its levels are tuples of theirs.
    """

    position: int
    is_levels: bool
    crossed: tuple[int, ...] = ()

    @property
    def positions(self) -> tuple[int, ...]:
        return self.position, *self.crossed

    def label(self, header: Header) -> str:
        return ":".join(map(header.label, self.positions))


class Schema(NamedTuple):
    """The training table's header, and the columns that were read. An *axis* counts those."""

    header: Header
    slots: Sequence[Slot]
    labels: Labels

    @classmethod
    def of_points(cls, labels: Labels) -> "Schema":
        """For an x whose columns are all read, as numbers."""
        width = len(labels.dates)
        return cls(Header(labels.names, width), [Slot(at, False) for at in range(width)], labels)

    def name(self, axis: int) -> str:
        return self.slots[axis].label(self.header)


class Predictors(NamedTuple):
    """Columns of x. One of levels holds their codes, or NaN, and has an entry in ``levels``."""

    columns: list[Array]
    names: tuple[str, ...] | None
    levels: dict[int, Coded]


Reader = Callable[[Any], Predictors]


def read_all(dimension: int, noise: Noise, x: Any) -> Predictors:
    """``dimension`` columns as numbers: all of x, less those that only the noise needs."""
    if not isinstance(noise, str):
        header = (table := Columns(x)).header
        kept = list(range(header.width))
        for column in (*grouping(noise), *listed(noise.column)):
            if header.position(column) in kept and len(kept) > dimension:
                kept.remove(header.position(column))
        if len(kept) == dimension:
            found = read_slots([Slot(position, False) for position in kept], table)
            return found._replace(names=header.names and found.names)
    return Predictors(*inputs.read_points(x, dimension), {})


def read_slots(slots: Sequence[Slot], x: Any) -> Predictors:
    """Some of the columns of a table."""
    table = x if isinstance(x, Columns) else Columns(x)
    coded = cache(table.coded)
    levels = {
        at: cross([*map(coded, slot.positions)], [*map(table.header.label, slot.positions)])
        for at, slot in enumerate(slots)
        if slot.is_levels
    }
    columns = [
        _or_nan(levels[at].codes) if slot.is_levels else table.numbers(slot.position)
        for at, slot in enumerate(slots)
    ]
    names = tuple(slot.label(table.header) for slot in slots)
    require_equal_lengths(columns, names)
    return Predictors(columns, names, levels)


def cross(columns: Sequence[Coded], names: Sequence[str]) -> Coded:
    """The combinations of levels that occur, as tuples. One column is returned as it is."""
    if len(columns) == 1:
        return columns[0]
    require_equal_lengths([column.codes for column in columns], names)
    rows = np.flatnonzero(np.min([column.codes for column in columns], axis=0) >= 0)
    codes = np.full(len(columns[0].codes), -1)
    codes[rows] = combined([column.codes[rows] for column in columns], len(rows))
    examples = np.zeros(codes.max(initial=-1) + 1, int)
    examples[codes[rows]] = rows
    parts = ([column.levels[at] for at in column.codes[examples]] for column in columns)
    return Coded(codes, list(zip(*parts, strict=True)), False)


def require_equal_lengths(columns: Sequence[Array], names: Sequence[str]) -> None:
    for column, name in zip(columns, names, strict=True):
        if len(column) != len(columns[0]):
            raise DataError(
                f"Column {names[0]!r} of x has {len(columns[0])} rows but {name!r} has "
                f"{len(column)}. Give equal lengths."
            )


def _or_nan(codes: Array) -> Array:
    return np.where(codes < 0, np.nan, codes) if (codes < 0).any() else codes
