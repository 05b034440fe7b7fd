"""New points, read as the training table was."""

from collections.abc import Collection
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import FactorBasis, SmoothBasis, TermBasis
from mbs_model.assembly.design import Design
from mbs_model.data import inputs
from mbs_model.data.columns import Columns, Header
from mbs_model.data.inputs import Labels
from mbs_model.data.levels import Coded, find_levels, look_alikes
from mbs_model.data.rows import Data
from mbs_model.data.schema import Slot, cross, require_equal_lengths
from mbs_model.errors import DataError, warn
from mbs_model.spec.numeric import as_floats


def read_terms(
    design: Design,
    x: Any,
    only: int | None = None,
    excluded: Collection[int] = (),
    new: dict[Any, int] | None = None,
) -> list[list[Array]]:
    """Each term's columns as floats, or ``only`` one term's, which x may then hold alone.

    A level is its number; -1 if a random factor has not seen it, and NaN if it is missing. With
    ``new``, each that was not seen gets a negative number of its own, and is added there.
    A term that is ``excluded`` gets no columns.
    """
    table, header, found, names = Columns(x), design.schema.header, list[list[Array]](), []
    for number in range(len(design.bases)) if only is None else [only]:
        if number in excluded:
            found.append([])
            continue
        basis = design.bases[number]
        positions = None if only is None else _own_positions(design, basis, table)
        slots = [design.schema.slots[axis] for axis in basis.axes]
        positions = positions or [table.match(header, slot.position) for slot in slots]
        pairs = list(zip(slots, positions, strict=False))
        names += [slot.label(header) for slot, _ in pairs]
        found.append(
            [
                _numbered(basis, _coded(basis, table, header, slot, at), slot.label(header), new)
                if slot.is_levels
                else _numbers(table, at, design.schema.labels.dates[axis])
                for axis, (slot, at) in zip(basis.axes, pairs, strict=False)
            ]
        )
    require_equal_lengths([column for columns in found for column in columns], names)
    return found


def _own_positions(design: Design, basis: TermBasis, table: Columns) -> list[int] | None:
    """The term's columns in a table that holds just them, or lacks only a numeric ``by``."""
    needed = len(basis.axes) - (
        isinstance(basis, SmoothBasis) and basis.has_by and not basis.levels
    )
    if table.header.names is None or design.schema.header.names is None:
        width = table.header.width
        return list(range(width)) if needed <= width <= len(basis.axes) else None
    wanted = [*map(design.schema.name, basis.axes)]
    if len(wanted) > needed and wanted[-1] not in table.header.names:
        return [table.header.position(name) for name in wanted[:needed]]
    return None


def _numbers(table: Columns, position: int, was_date: bool) -> Array:
    column, name = table.numbers(position), f"Column {table.header.label(position)!r} of x"
    inputs.require_as_trained(column.dtype.kind == "M", was_date, name)
    return as_floats(column)


def _coded(basis: TermBasis, table: Columns, header: Header, slot: Slot, position: int) -> Coded:
    """Levels that are crossed first take the forms that they had in training."""
    if not slot.crossed:
        return table.coded(position)
    columns = []
    for at, own in zip(slot.positions, zip(*basis.numbers, strict=True), strict=True):
        column, known = table.coded(table.match(header, at)), list(dict.fromkeys(own))
        found = find_levels({level: number for number, level in enumerate(known)}, column.levels)
        pairs = zip(found, column.levels, strict=True)
        columns.append(column._replace(levels=[known[n] if n >= 0 else new for n, new in pairs]))
    return cross(columns, [*map(header.label, slot.positions)])


def _numbered(basis: TermBasis, column: Coded, name: str, new: dict[Any, int] | None) -> Array:
    codes, levels, _ = column
    found = find_levels(basis.numbers, levels)
    others = [level for level, at in zip(levels, found, strict=True) if at < 0]
    if basis.is_random and others and (pair := look_alikes(basis.numbers, others)):
        warn(
            f"Column {name!r} has the level {pair[1]!r}, which is taken as new: in training it had "
            f"{pair[0]!r}. If they mean the same, spell them alike."
        )
    if new is not None:
        pairs = zip(found, levels, strict=True)
        found = [at if at >= 0 else new.setdefault(level, -1 - len(new)) for at, level in pairs]
    numbers = np.array([*found, np.nan])[codes]
    if not basis.is_random and (unseen := np.flatnonzero(numbers < 0)).size:
        other = ", or use Factor(..., random=True)" if isinstance(basis, FactorBasis) else ""
        raise DataError(
            f"Column {name!r} has the level {levels[codes[unseen[0]]]!r} at row {unseen[0]}, which "
            f"was not seen in training; the levels are {basis.levels!s:.200}. Recode or drop such "
            f"rows{other}."
        )
    return numbers


def read_bare_points(x: Any, dimension: int, wanted: tuple[str, ...] | None = None) -> Data:
    """Points with no response, checked as training rows are."""
    columns, names = inputs.read_points(x, dimension, wanted)
    if not len(columns[0]):
        raise DataError("x holds no point. Pass at least one.")
    dates = tuple(column.dtype.kind == "M" for column in columns)
    return Data(columns, np.zeros(len(columns[0])), None, Labels(wanted or names, dates))


def training_columns(design: Design, rows: Data) -> list[list[Array]]:
    """What `read_terms` would give for the training rows of positive weight."""
    columns = rows.floats(range(len(rows.columns)))
    for axis, numbers in design.level_numbers(rows).items():
        columns[axis] = numbers[columns[axis].astype(np.int64)].astype(float)
    return [[columns[axis] for axis in basis.axes] for basis in design.bases]
