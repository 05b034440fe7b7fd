"""Reading the user's arguments, and placing the terms of a declaration on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly import default_mesh as defaults
from mbs_model.assembly.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis, is_centred
from mbs_model.assembly.design import Design
from mbs_model.assembly.gram_design import GramDesign
from mbs_model.assembly.layout import Layout
from mbs_model.assembly.lowering import on_mesh
from mbs_model.assembly.operator_design import OperatorDesign, with_gain, with_span
from mbs_model.assembly.window_design import WindowDesign
from mbs_model.data import inputs
from mbs_model.data.columns import Columns
from mbs_model.data.dependence import read_dependence
from mbs_model.data.operator import read_measured
from mbs_model.data.rows import Data, Selected, Source
from mbs_model.data.schema import Reader, Schema, Slot, read_all, read_slots
from mbs_model.data.values import ColumnValues
from mbs_model.errors import DataError, SpecError, warn
from mbs_model.spec.declaration import Declaration, check_shape, interpolant
from mbs_model.spec.loss import Loss
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.numeric import as_array
from mbs_model.spec.penalty import AUTO, Penalty, active_orders, factors
from mbs_model.spec.terms import Factor, Linear, Smooth, Sum, Term, as_model, by_column
from mbs_model.spec.value import with_fields

# From the most knots that each axis may have, to a mesh.
MeshRule = Callable[[Sequence[int]], Mesh]


class Placed(NamedTuple):
    """A design with its rows. ``rules`` has the terms whose mesh may yet be changed.

    ``remedy`` is what a warning advises for a mesh that is too coarse, if not the usual.
    """

    design: Design
    rows: Source
    rules: dict[int, MeshRule]
    remedy: str | None = None


class Arguments(NamedTuple):
    """The data, as the user gave them."""

    x: Any
    y: Any
    weights: Any = None
    offset: Any = None
    operator: Any = None


def place(declaration: Declaration | Sum, data: Arguments) -> Placed:
    """Read the columns that the terms need, place the meshes, and find the levels."""
    noise, is_lazy = declaration.noise, _is_partitioned(declaration.loss, *data)
    if is_lazy and not (isinstance(noise, str) and data.operator is None):
        what = "An operator" if isinstance(noise, str) else repr(noise)
        raise SpecError(f"{what} needs the rows in memory. Call .compute() on x and y first.")
    if data.operator is not None and not isinstance(noise, str):
        raise SpecError(
            f"{noise!r} reads columns of x, but with an operator those describe its points, and "
            "not the rows of y. Whiten y and the operator's rows yourself, and leave out noise."
        )
    inputs.warn_of_order(data.x, y=data.y, weights=data.weights, offset=data.offset)
    placed = _place(declaration, is_lazy, data)
    if isinstance(noise, str):
        return placed
    assert isinstance(placed.rows, Data)
    smooths = {basis.axes[: basis.dimension] for basis in placed.design.smooths.values()}
    dependence = read_dependence(noise, Columns(data.x), placed.rows, smooths)
    return placed._replace(rows=replace(placed.rows, dependence=dependence))


def _place(declaration: Declaration | Sum, is_lazy: bool, data: Arguments) -> Placed:
    x = data.x
    if isinstance(declaration, Declaration):
        if is_lazy and not (inputs.is_dask(x) or inputs.is_frame(x) or inputs.name_of(x)):
            x = np.atleast_1d(as_array(x, "x"))
        reader = partial(read_all, declaration.dimension, declaration.noise)
        return place_model(
            declaration, _read(reader, declaration.loss, is_lazy, data._replace(x=x))
        )
    if is_lazy:
        from mbs_model.data.dask.graph import PartitionedColumns

        x = x if inputs.is_dask(x) or inputs.is_frame(x) or hasattr(x, "shape") else np.array(x)
        table: Columns = PartitionedColumns(x)
    else:
        x = table = Columns(x)
    wanted = [slots_of(term, table) for term in declaration.terms]
    slots = list(dict.fromkeys(slot for own in wanted for slot in own))
    rows = _read(partial(read_slots, slots), declaration.loss, is_lazy, data._replace(x=x))
    axes = [tuple(map(slots.index, own)) for own in wanted]
    placed = place_sum(declaration, Schema(table.header, slots, rows.labels), axes, rows)
    for basis in placed.design.bases:
        if basis.levels is not None:
            slot = slots[basis.axes[-1]]
            levels = zip(*basis.levels, strict=True) if slot.crossed else [basis.levels]
            for position, own in zip(slot.positions, levels, strict=True):
                table.check_levels(position, own)
    return placed


def place_model(model: Declaration, rows: Source) -> Placed:
    mesh, labels = model.mesh.place(model.dimension, rows), rows.labels
    if mesh is not model.mesh:
        check_shape(model, mesh.shape)
    own = on_mesh(model, mesh)
    basis = SmoothBasis(
        ":".join(labels.names or ["x"]),
        tuple(range(model.dimension)),
        declaration=own,
        mesh=mesh,
        open_scales=_open_scales(own.penalty),
    )
    return Placed(design_of(model, Schema.of_points(labels), [basis], rows), rows, {})


def place_sum(
    declaration: Sum, schema: Schema, axes: Sequence[tuple[int, ...]], rows: Source
) -> Placed:
    """``axes`` has each term's columns among those of the rows."""
    points = rows if rows.operator is None else rows.operator.points
    values = cache(partial(ColumnValues.of, points))  # a pass that declared meshes do not need
    bases, rules = list[TermBasis](), dict[int, MeshRule]()
    for number, (term, own) in enumerate(zip(declaration.terms, axes, strict=True)):
        if isinstance(term, Factor):
            scale = 1.0 if term.by is None else _size(values().distinct(own[0]))
            bases.append(
                FactorBasis(term.name, own, values().levels(own[-1]), 0.0, scale, term.random)
            )
        elif isinstance(term, Linear):
            distinct = values().distinct(own[0])
            centre = float(distinct[len(distinct) // 2])
            extent = tuple(sorted({float(distinct[0]), centre, float(distinct[-1])}))
            scale = _size(distinct - centre)
            bases.append(LinearBasis(term.name, own, None, centre, scale, extent=extent))
        else:
            assert isinstance(term, Smooth)
            try:
                mesh, rule = _mesh(term, own[: len(term.columns)], schema, rows, values)
                bases.append(_smooth(term, own, mesh, schema, values))
            except (DataError, SpecError) as error:
                raise type(error)(f"In the term {term.name!r}: {error}") from None
            rules |= {number: rule} if rule else {}
    if rules:
        bases = _within_budget(bases, rules, rows, values().summary.rows)
    return Placed(design_of(declaration, schema, bases, rows), rows, rules)


def design_of(
    declaration: Declaration | Sum, schema: Schema, bases: Sequence[TermBasis], rows: Source
) -> Design:
    """The design that suits the structure of these terms."""
    basis = bases[0]
    if rows.operator is not None:
        assert isinstance(rows, Data)
        return _with_operator(declaration, schema, bases, rows)
    if len(bases) > 1 or not is_centred(basis) or not _stands_alone(basis, declaration):
        return gram_design(declaration, schema, bases)
    own = basis.declaration
    on_nodes = (
        own.k > 0
        and not (own.constraints and interpolant(own) == "spline")  # those read its coefficients
        and (own.mesh == Mesh.at_data() or rows.lies_on(basis.mesh))
    )
    basis = basis if on_nodes == basis.on_nodes else replace(basis, on_nodes=on_nodes)
    return WindowDesign(declaration, schema, [basis])


def _with_operator(
    declaration: Declaration | Sum, schema: Schema, bases: Sequence[Any], rows: Data
) -> Design:
    for basis in bases:
        if isinstance(basis, SmoothBasis):
            rows.require_inside(basis.mesh, basis.axes)
    if isinstance(declaration, Sum):
        design = gram_design(declaration, schema, bases)
    else:
        design = OperatorDesign(declaration, schema, [with_span(bases[0], rows)])
    return replace(design, bases=with_gain(design, rows))


def gram_design(
    declaration: Declaration | Sum, schema: Schema, bases: Sequence[TermBasis]
) -> Design:
    bases = [replace(b, on_nodes=False) if is_centred(b) and b.on_nodes else b for b in bases]
    design = GramDesign(declaration, schema, bases)
    if reason := design.layout.past_limits():
        raise SpecError(reason)
    return design


def on_coefficients(design: Design) -> Design:
    """The design whose x begins with the interpolant's own coefficients, as a program needs."""
    splines = {at: b for at, b in design.smooths.items() if not b.stencil.nodal}
    return design.with_bases({at: replace(basis, on_nodes=False) for at, basis in splines.items()})


def remeshed(basis: SmoothBasis, mesh: Mesh, rows: Source) -> SmoothBasis:
    placed = mesh.place(basis.dimension, Selected(rows, basis.axes[: basis.dimension]))
    return replace(basis, mesh=placed, declaration=with_fields(basis.declaration, mesh=mesh))


def with_lams_given(design: Design, is_given: Sequence[bool]) -> Design:
    """The design whose terms have fixed scales wherever their lam is given."""
    changed = {}
    for number, basis in design.smooths.items():
        if basis.open_scales and is_given[number]:
            if any(term.scales == AUTO for term in basis.declaration.penalty.terms):
                where = f" of {basis.name!r}" * design.has_intercept
                raise SpecError(
                    f'scales="auto" chooses the scales{where} along with lam, so it cannot go with '
                    "a lam that is given. Fit without lam, and use fit.model; or give the scales."
                )
            changed[number] = replace(basis, open_scales=())
        elif basis.has_open_levels and is_given[number]:
            changed[number] = replace(basis, level_lams=np.ones(basis.curves))
    return design.with_bases(changed) if changed else design


def with_level_lams(design: Design, lams: Array, levels: dict[int, Array]) -> Design:
    """The design in which, at these ``lams``, some terms have those of ``levels``."""
    changed = {}
    for number, own in levels.items():
        if len(own) != (basis := design.smooths[number]).curves:
            raise SpecError(
                f"lam of {basis.name!r} needs one number, or one for each of its {basis.curves} "
                f"levels {basis.levels!s:.200}; got {len(own)}."
            )
        changed[number] = replace(basis, level_lams=own / lams[number] if own.any() else own + 1)
    return design.with_bases(changed) if changed else design


def _stands_alone(basis: SmoothBasis, declaration: Declaration | Sum) -> bool:
    """Whether a lone term can be solved on its lattice."""
    return not isinstance(declaration, Sum) or basis.keeps_constants


def _is_partitioned(loss: Loss, *arguments: Any) -> bool:
    """Whether any argument is a Dask collection. Raises if the loss cannot take one."""
    if not any(map(inputs.is_dask, arguments)):
        return False
    if not loss.is_smooth:
        raise SpecError(
            f"Dask data need a smooth loss, whose Newton steps add up over rows; got {loss!r}. "
            "Use Huber with a small delta, or call .compute() on x and y first."
        )
    return True


def _read(reader: Reader, loss: Loss, is_lazy: bool, arguments: Arguments) -> Source:
    if is_lazy:
        from mbs_model.data.dask.rows import Partitioned

        return Partitioned.read(reader, loss.of_residual, *arguments[:4])
    if arguments.operator is None:
        data = Data.read(reader, *arguments[:4])
    else:
        data = read_measured(reader, *arguments)
    data = data.less_offset() if loss.of_residual else data
    data.summary.require_rows()
    return data


def slots_of(term: Term, table: Columns) -> list[Slot]:
    position = table.header.position
    if isinstance(term, Factor):
        first, *others = map(position, term.columns)
        slopes = [] if term.by is None else [Slot(position(term.by), False)]
        return [*slopes, Slot(first, True, tuple(others))]
    slots = [Slot(position(column), False) for column in term.columns]
    if isinstance(term, Smooth) and term.by is not None:
        by = position(by_column(term))
        slots.append(Slot(by, isinstance(term.by, Factor) or table.is_categorical(by)))
    return slots


def _open_scales(penalty: Penalty) -> tuple[bool, ...]:
    if all(term.scales != AUTO for term in penalty.terms):
        return ()
    return tuple(term.scales == AUTO for term in penalty.terms for _ in factors(term))


def _mesh(
    term: Smooth,
    axes: Sequence[int],
    schema: Schema,
    rows: Source,
    values: Callable[[], ColumnValues],
) -> tuple[Mesh, MeshRule | None]:
    if term.mesh is not None:
        return term.mesh.place(len(axes), Selected(rows, axes)), None
    distinct = [values().distinct(axis) for axis in axes]
    for axis, own in zip(axes, distinct, strict=True):
        if len(own) < 2:
            raise DataError(
                f"column {schema.name(axis)!r} does not vary: every value is {own[0]:g}, so no "
                "mesh can be built on it. Drop it from the model."
            )
    alone = as_model(term, Mesh.at_data())
    rule = partial(defaults.default_mesh, alone, distinct)
    return rule(defaults.default_sizes(alone, distinct)), rule


def _smooth(
    term: Smooth,
    axes: tuple[int, ...],
    mesh: Mesh,
    schema: Schema,
    values: Callable[[], ColumnValues],
) -> SmoothBasis:
    alone, levels, scale = as_model(term, mesh), None, 1.0
    alone = on_mesh(with_fields(alone, mesh=term.mesh or mesh), mesh)
    if term.by is not None and schema.slots[axes[-1]].is_levels:
        levels = values().levels(axes[-1])
    elif term.by is not None:
        scale = _size(values().distinct(axes[-1]))
        _check_multiplier(term, schema.slots[axes[-1]], schema)
    open_scales = _open_scales(alone.penalty)
    if term.penalty is None and alone.dimension > 1 and term.shared:
        open_scales = (True,) * len(active_orders(alone.penalty))
    is_default = term.rescale is True and term.mesh is None and term.penalty is None
    return SmoothBasis(
        term.name,
        axes,
        levels,
        scale=scale,
        declaration=alone,
        mesh=mesh,
        is_local=term.rescale == "local" or is_default,
        open_scales=open_scales,
        level_lams=None if term.shared else np.full(len(levels or ()), np.nan),
    )


def _check_multiplier(term: Smooth, by: Slot, schema: Schema) -> None:
    """For a ``by`` that holds numbers."""
    remedy = f"For a curve for each level, give by=Factor({term.by!r})."
    if not term.shared:
        raise SpecError(f"shared=False needs levels, but {term.by!r} holds numbers. {remedy}")
    if Slot(by.position, True) in schema.slots:
        warn(
            f"The column {term.by!r} holds numbers, so it multiplies the term {term.name!r}, "
            f"though another term reads it as levels. {remedy}"
        )


def _within_budget(
    bases: list[Any], rules: dict[int, MeshRule], rows: Source, count: int
) -> list[TermBasis]:
    """The terms with coarser default meshes, if there are many."""
    sharing = set(rules) - {Layout(bases).large}
    size = sum(bases[number].size for number in sharing)
    if not size or (share := defaults.budget(count) / size) >= 1:
        return bases
    for number in sharing:
        mesh = bases[number].mesh
        sizes = [defaults.shared_knots(mesh, share)] * len(mesh.shape)
        bases[number] = remeshed(bases[number], rules[number](sizes), rows)
    return bases


def _size(values: Array) -> float:
    """A power of two near the typical size, so that dividing by it rounds nothing."""
    return float(2.0 ** np.frexp(np.abs(values).mean() or 0.5)[1]) / 2
