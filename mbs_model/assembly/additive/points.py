"""New points, read as the training table was."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.additive.bases import SmoothBasis, TermBasis
from mbs_model.assembly.additive.layout import Layout
from mbs_model.basis.stencil import rows_to_sparse
from mbs_model.data.columns import Columns
from mbs_model.data.levels import find_levels
from mbs_model.data.table import require_equal_lengths
from mbs_model.errors import DataError
from mbs_model.spec.numeric import as_floats
from mbs_model.spec.terms import Factor


def read_terms(layout: Layout, x: Any, only: int | None = None) -> list[list[Array]]:
    """Each term's columns as floats, or ``only`` one term's, which x may then hold alone.

    A level is its number; -1 if a random factor has not seen it, and NaN if it is missing.
    """
    table, found, names = Columns(x), [], []
    for basis in layout.bases if only is None else [layout.bases[only]]:
        positions = None if only is None else _own_positions(layout, basis, table)
        positions = positions or [table.match(layout.header, s.position) for s in basis.slots]
        pairs = list(zip(basis.slots, positions, strict=False))
        names += [layout.header.label(slot.position) for slot, _ in pairs]
        found.append(
            [
                _numbered(basis, table, at, names[-1])
                if slot.is_levels
                else as_floats(table.numbers(at))
                for slot, at in pairs
            ]
        )
    require_equal_lengths([column for columns in found for column in columns], names)
    return found


def _own_positions(layout: Layout, basis: TermBasis, table: Columns) -> list[int] | None:
    """The term's columns in a table that holds just them, or lacks only a numeric ``by``."""
    needed = len(basis.slots if basis.levels else basis.term.columns)
    if table.header.names is None or layout.header.names is None:
        width = table.header.width
        return list(range(width)) if needed <= width <= len(basis.slots) else None
    wanted = [layout.header.label(slot.position) for slot in basis.slots]
    if len(wanted) > needed and wanted[-1] not in table.header.names:
        return [table.header.position(name) for name in wanted[:needed]]
    return None


def _numbered(basis: TermBasis, table: Columns, position: int, name: str) -> Array:
    codes, levels, _ = table.coded(position)
    numbers = np.array([*find_levels(basis.numbers, levels), np.nan])[codes]
    if not basis.is_random and (unseen := np.flatnonzero(numbers < 0)).size:
        other = ", or use Factor(..., random=True)" if isinstance(basis.term, Factor) else ""
        raise DataError(
            f"Column {name!r} has the level {levels[codes[unseen[0]]]!r} at row {unseen[0]}, which "
            f"was not seen in training; the levels are {basis.levels!s:.200}. Recode or drop such "
            f"rows{other}."
        )
    return numbers


def term_rows(
    layout: Layout, number: int, columns: Sequence[Array], derivative: MultiIndex | None = None
) -> Sparse:
    """The map from a fit's coefficients to one term at these points, which must all be finite.

    A `Smooth` is constant outside its mesh. A level that a random factor has not seen gives zeros.
    """
    basis, columns, is_seen = layout.bases[number], list(columns), np.ones(len(columns[0]), bool)
    if not len(is_seen):
        return rows_to_sparse(np.empty((0, 1)), np.empty((0, 1), int), layout.size)
    if basis.levels is not None:
        is_seen, columns[-1] = columns[-1] >= 0, np.maximum(columns[-1], 0)
    if isinstance(basis, SmoothBasis):
        for axis, (knots, period) in enumerate(
            zip(basis.mesh.axes, basis.mesh.periods, strict=True)
        ):
            inside = columns[axis] if period else columns[axis].clip(knots[0], knots[-1])
            if derivative and derivative[axis]:
                is_seen &= inside == columns[axis]
            columns[axis] = inside
        places, weights = basis.entries(columns, derivative)
    else:
        places, weights = basis.entries(columns)
    return rows_to_sparse((weights * is_seen).T, places.T + layout.parts[number].start, layout.size)


def whole_rows(layout: Layout, columns: Sequence[Sequence[Array]]) -> Sparse:
    """The same for all of η, less the offset."""
    count = len(columns[0][0])
    ones = rows_to_sparse(np.ones((count, 1)), np.zeros((count, 1), int), layout.size)
    return sum((term_rows(layout, at, own) for at, own in enumerate(columns)), ones)
