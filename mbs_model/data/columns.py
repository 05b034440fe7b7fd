"""Picking columns out of a table by name or position, as numbers or as levels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mbs_model._types import Array
from mbs_model.data.levels import Coded, read_levels
from mbs_model.errors import DataError
from mbs_model.spec import containers
from mbs_model.spec.numeric import as_array


class Header(NamedTuple):
    """The names of a table's columns, if it has any, and their number."""

    names: tuple[str, ...] | None
    width: int

    @property
    def distinct_names(self) -> tuple[str, ...] | None:
        """The names, if no two are the same."""
        return self.names if self.names and len(set(self.names)) == self.width else None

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


class Columns:
    """A frame, a dict of columns, an array or a list of rows. Only what is asked for is read."""

    def __init__(self, x: Any) -> None:
        if x is None:
            raise DataError("x is None. Pass the predictors, a row for each point.")
        names, width, self._column = containers.split_table(x)
        self.header = Header(names, width)

    def raw(self, position: int) -> Any:
        """The column as the table holds it."""
        return self._column(position)

    def numbers(self, position: int) -> Array:
        return read_column(self.raw(position), f"Column {self._shown(position)} of x")

    def coded(self, position: int) -> Coded:
        return read_levels(self.raw(position), f"Column {self._shown(position)} of x")

    def is_categorical(self, position: int) -> bool:
        """Whether the column holds text, categories or booleans."""
        return containers.is_categorical(self.raw(position))

    def check_levels(self, position: int, levels: Sequence[Any]) -> None:
        """Raise if the container has garbled these levels of a column. None in memory does."""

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


def read_column(values: Any, name: str) -> Array:
    """One value per row, from anything of shape (n,) or (n, 1)."""
    if containers.is_frame(values) and len(values.columns) == 1:
        values = Columns(values).raw(0)
    array = as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(
            f"{name} needs one value per row, in the shape (n,) or (n, 1); got {array.shape}. "
            "Flatten a grid with ravel(), and fit several responses one at a time."
        )
    return array


def sorted_levels(levels: Any) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:  # of several types
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))
