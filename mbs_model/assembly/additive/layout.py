"""The terms of a model placed on a table, and the rows of their design matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.additive import defaults
from mbs_model.assembly.additive.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis
from mbs_model.assembly.pose import is_partitioned
from mbs_model.data import inputs
from mbs_model.data.columns import Columns, Header
from mbs_model.data.inputs import Labels
from mbs_model.data.rows import Chunk
from mbs_model.data.table import Rows, Slot, Table
from mbs_model.errors import DataError, SpecError
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.terms import Column, Factor, Linear, Smooth, Sum, Term

LARGE = 256  # the largest penalised term is eliminated apart if it has more coefficients than this
MAX_BORDER = 2**13  # coefficients in all the other terms: their Gram matrix takes 512 MB
MAX_LARGE = 2**22
MAX_CROSS = 2**27  # entries of the dense matrix that ties a large Smooth to itself and to the rest
CHUNK_ENTRIES = 2**17  # of the design, held at a time: about a core's L2 cache


@dataclass(frozen=True, eq=False)
class Layout:
    """The coefficients are the intercept and then each term's, but a large term's come last."""

    declaration: Sum
    header: Header
    slots: Sequence[Slot]
    labels: Labels  # of the slots
    bases: Sequence[TermBasis]

    @cached_property
    def large(self) -> int | None:
        sizes = [basis.size * basis.term.is_penalised for basis in self.bases]
        return int(np.argmax(sizes)) if max(sizes) > LARGE else None

    @cached_property
    def order(self) -> list[int]:
        """The terms, as their coefficients come."""
        return sorted(range(len(self.bases)), key=lambda number: number == self.large)

    @cached_property
    def parts(self) -> list[slice]:
        """The coefficients of each term."""
        parts, stop = {}, 1
        for number in self.order:
            parts[number] = slice(stop, stop := stop + self.bases[number].size)
        return [parts[number] for number in range(len(self.bases))]

    @cached_property
    def size(self) -> int:
        return 1 + sum(basis.size for basis in self.bases)

    @property
    def border(self) -> int:
        return self.size if self.large is None else self.parts[self.large].start

    @cached_property
    def width(self) -> int:
        """The entries in a row of the design."""
        return 1 + sum(basis.width for basis in self.bases)

    def require_inside(self, table: Table) -> None:
        for basis in self.bases:
            if isinstance(basis, SmoothBasis):
                axes = [self.slots.index(slot) for slot in basis.slots]
                table.data.require_inside(basis.mesh, axes)

    def chunks(self, table: Table) -> Iterator[tuple[Sparse, Chunk]]:
        """The design on standardised columns, for the rows of positive weight, a few at a time."""
        axes, numbers = {slot: axis for axis, slot in enumerate(self.slots)}, {}
        for basis in self.bases:
            if basis.levels is not None:
                levels = table.coded[basis.slots[-1]].levels
                numbers[basis.slots[-1]] = np.array([basis.numbers.get(x, -1) for x in levels])
        for chunk in table.data.chunks(max(CHUNK_ENTRIES // self.width, self.border, 256)):
            columns = list(chunk.columns)
            for slot, number in numbers.items():
                columns[axes[slot]] = number[columns[axes[slot]].astype(np.int64)]
                if columns[axes[slot]].min() < 0:
                    raise DataError("x differs each time that Dask computes it. Call .persist().")
            own = [b.standardised([columns[axes[slot]] for slot in b.slots]) for b in self.bases]
            yield self._design(own), chunk

    def _design(self, columns: Sequence[Sequence[Array]]) -> Sparse:
        count, stop = len(columns[0][0]), 1
        places, weights = np.zeros((self.width, count), np.int32), np.ones((self.width, count))
        for number in self.order:
            basis = self.bases[number]
            here = slice(stop, stop := stop + basis.width)
            places[here], weights[here] = basis.entries(columns[number])
            places[here] += self.parts[number].start
        starts = np.arange(count + 1, dtype=np.int32) * self.width
        return sparse.csr_array((weights.T.ravel(), places.T.ravel(), starts), (count, self.size))


def lay_out(declaration: Sum, x: Any, y: Any, weights: Any, offset: Any) -> tuple[Layout, Rows]:
    """Read the columns that the terms need, place the meshes, and find the levels."""
    rows: Rows
    if is_partitioned(declaration.loss, x, y, weights, offset):
        from mbs_model.data.dask.graph import PartitionedColumns
        from mbs_model.data.dask.table import PartitionedTable

        if not (inputs.is_dask(x) or inputs.is_frame(x) or hasattr(x, "shape")):
            x = np.array(x)
        columns: Columns = PartitionedColumns(x)
        slots, categorical = _slots(declaration, columns)
        rows = PartitionedTable.read(x, slots, y, weights, offset)
    else:
        columns = Columns(x)
        slots, categorical = _slots(declaration, columns)
        rows = Table.read(columns, slots, y, weights, offset)
        if declaration.loss.of_residual:
            rows = replace(rows, data=rows.data.less_offset())
        rows.data.summary.require_rows()
    bases = [_place(term, rows, categorical) for term in declaration.terms]
    layout = _within_budget(Layout(declaration, rows.header, slots, rows.labels, bases), rows)
    if reason := _past_limits(layout):
        raise SpecError(reason)
    return layout, rows


def has_default_mesh(basis: TermBasis) -> TypeGuard[SmoothBasis]:
    return isinstance(basis, SmoothBasis) and basis.term.mesh is None


def refined(layout: Layout, rows: Rows, numbers: Sequence[int]) -> Layout | None:
    """With four times the nodes in the meshes of these terms; None if none can have more."""
    finer, most = layout, rows.survey.summary.rows // 2
    for number in numbers:
        basis, bases = layout.bases[number], list(finer.bases)
        assert isinstance(basis, SmoothBasis)
        nodes = min(4 * basis.nodes, most // basis.curves)
        bases[number] = _remeshed(basis, rows, max(round(nodes ** (1 / len(basis.mesh.shape))), 2))
        trial = replace(layout, bases=bases)
        is_affordable = trial.border <= max(layout.border, defaults.MOST_REFINED)
        if trial.size > finer.size and is_affordable and not _past_limits(trial):
            finer = trial
    return None if finer is layout else finer


def _within_budget(layout: Layout, rows: Rows) -> Layout:
    """With coarser default meshes, if there are many."""
    sharing = {
        number: basis
        for number, basis in enumerate(layout.bases)
        if has_default_mesh(basis) and number != layout.large
    }
    size = sum(basis.size for basis in sharing.values())
    if not size or (share := defaults.budget(rows.survey.summary.rows) / size) >= 1:
        return layout
    bases = list(layout.bases)
    for number, basis in sharing.items():
        bases[number] = _remeshed(basis, rows, defaults.shared_knots(basis.mesh, share))
    return replace(layout, bases=bases)


def _remeshed(basis: SmoothBasis, rows: Rows, knots: int) -> SmoothBasis:
    distinct = [rows.survey.distinct(slot) for slot in basis.slots[: len(basis.mesh.shape)]]
    mesh = defaults.default_mesh(basis.term.declaration(Mesh.at_data()), distinct, knots)
    term = basis.term if basis.term.mesh is None else basis.term.on(mesh)
    declaration = term.declaration(mesh)
    stiffness = defaults.local_stiffness(term, declaration, mesh)
    return replace(basis, term=term, declaration=declaration, mesh=mesh, stiffness=stiffness)


def _slots(declaration: Sum, columns: Columns) -> tuple[list[Slot], set[Column]]:
    """What is read of x, and which of the ``by`` columns hold levels."""
    slots, categorical, position = [], set(), columns.header.position
    for term in declaration.terms:
        slots += [Slot(position(column), isinstance(term, Factor)) for column in term.columns]
        if isinstance(term, Smooth) and term.by is not None:
            if columns.is_categorical(position(term.by)):
                categorical.add(term.by)
            slots.append(Slot(position(term.by), term.by in categorical))
    return list(dict.fromkeys(slots)), categorical


def _place(term: Term, rows: Rows, categorical: set[Column]) -> TermBasis:
    slots = tuple(Slot(rows.header.position(c), isinstance(term, Factor)) for c in term.columns)
    if isinstance(term, Factor):
        return FactorBasis(term, slots, rows.survey.levels(slots[0]))
    if isinstance(term, Linear):
        values = rows.survey.distinct(slots[0])
        centre = float(values[len(values) // 2])
        return LinearBasis(term, slots, None, centre, _size(values - centre))
    assert isinstance(term, Smooth)
    try:
        mesh = _mesh(term, slots, rows)
        declaration = term.declaration(mesh)
    except (DataError, SpecError) as error:
        raise type(error)(f"In the term {term.name!r}: {error}") from None
    levels, scale, stiffness = None, 1.0, defaults.local_stiffness(term, declaration, mesh)
    if term.by is not None:
        by = Slot(rows.header.position(term.by), term.by in categorical)
        slots += (by,)
        if by.is_levels:
            levels = rows.survey.levels(by)
        else:
            scale = _size(rows.survey.distinct(by))
    return SmoothBasis(
        term=term,
        slots=slots,
        levels=levels,
        scale=scale,
        declaration=declaration,
        mesh=mesh,
        stiffness=stiffness,
    )


def _mesh(term: Smooth, slots: Sequence[Slot], rows: Rows) -> Mesh:
    if term.mesh is not None:
        return term.mesh.place(len(slots), rows.sample(slots))
    distinct = [rows.survey.distinct(slot) for slot in slots]
    for slot, values in zip(slots, distinct, strict=True):
        if len(values) < 2:
            raise DataError(
                f"column {rows.header.label(slot.position)!r} does not vary: every value is "
                f"{values[0]:g}, so no mesh can be built on it. Drop it from the model."
            )
    return defaults.default_mesh(term.declaration(Mesh.at_data()), distinct)


def _size(values: Array) -> float:
    """A power of two near the typical size, so that dividing by it rounds nothing."""
    return float(2.0 ** np.frexp(np.abs(values).mean() or 0.5)[1]) / 2


def _past_limits(layout: Layout) -> str | None:
    others = [basis for at, basis in enumerate(layout.bases) if at != layout.large]
    if layout.border > MAX_BORDER:
        largest = max(others, key=lambda basis: basis.size)
        is_fixed = isinstance(largest.term, Factor) and not largest.term.random
        remedy = "Give it random=True, or merge levels" if is_fixed else "Use fewer knots or levels"
        return (
            f"Beside its largest penalised term the model has {layout.border:,} coefficients; the "
            f"limit is {MAX_BORDER:,}. The term {largest.term.name!r} has {largest.size:,}. "
            f"{remedy}."
        )
    if layout.large is None:
        return None
    large = layout.bases[layout.large]
    entries = 0
    if isinstance(large, SmoothBasis):
        reach = max(*large.declaration.penalty.reach, large.declaration.k)
        band = reach * large.nodes // max(large.mesh.shape)
        entries = large.size * (layout.border + band + reach * large.curves)
    if large.size > MAX_LARGE or entries > MAX_CROSS:
        return (
            f"The term {large.term.name!r} has {large.size:,} coefficients, too many. The limit is "
            f"{MAX_LARGE:,}, and for a Smooth, a factor of 2**27 numbers. Use a coarser mesh."
        )
    return None
