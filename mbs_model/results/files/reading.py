"""Reading a fit in the current format. Every field is checked before it sets a size."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis, is_centred
from mbs_model.assembly.design import Design, Values
from mbs_model.assembly.gram_design import GramDesign, GramSquares
from mbs_model.assembly.gram_problems import Moments
from mbs_model.assembly.layout import MAX_BORDER, MAX_LARGE, Layout
from mbs_model.assembly.operator_design import OperatorDesign, OperatorSquares, span_of
from mbs_model.assembly.statistics import MAX_ENTRIES
from mbs_model.assembly.window_design import WindowDesign, WindowSquares
from mbs_model.data.columns import Header
from mbs_model.data.schema import Schema, Slot
from mbs_model.inference.meat import Meat
from mbs_model.inference.sufficient import SufficientStatistics
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.results.estimate import Estimate, Outcome
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.fields import optional, read_labels, read_number, read_part, read_text
from mbs_model.results.files.format import CONSTRAINTS, LOSSES, NOISES, TERMS
from mbs_model.results.files.levels import read_level
from mbs_model.results.files.penalties import read_penalty
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.derivative import reach_of
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh, placed_mesh
from mbs_model.spec.penalty import active_orders
from mbs_model.spec.terms import Factor, Linear, Smooth, Term

Fields = dict[str, Any]


def read_estimate(archive: Archive, header: Fields, model: Any, additive: Any) -> Estimate:
    """``model`` and ``additive`` are the classes of the two kinds of declaration."""
    design, terms, facts = _design(archive, header, model, additive), header["terms"], header["fit"]
    outcome = Outcome(
        read_number(facts["objective"], "objective"),
        optional(read_number, facts, "gap"),
        checks.flag(facts["converged"], "converged"),
        read_text(facts["solver"], "solver"),
        optional(read_text, facts, "method"),
        checks.integer(facts["iterations"], "iterations", 0),
    )
    read = archive.finite if outcome.converged else archive.floats
    values, supports, constraints = [], [], []
    for number, (basis, term) in enumerate(zip(design.bases, terms, strict=True)):
        prefix, has_support = f"term_{number}_", checks.flag(term["has_support"], "has_support")
        values.append(archive.floats(f"{prefix}values", getattr(basis, "shape", (basis.size,))))
        cells = getattr(basis, "cells", None)
        live = basis.coefficients_of(values[-1]) if cells else values[-1]
        if outcome.converged and not np.isfinite(live).all():
            raise ValueError(f"'{prefix}values' is not all finite")
        supports.append(_support(archive, f"{prefix}support", basis) if has_support else None)
        shape = checks.integer(term["constraints"], "constraints", 0, basis.size), basis.size
        constraints.append(archive.sparse(f"{prefix}constraints", shape, MAX_ENTRIES))
    pairs = zip(design.bases, terms, strict=True)
    lams = [checks.real(term["lam"], "lam", 0) if b.is_penalised else 1.0 for b, term in pairs]
    dfs = [optional(read_number, term, "df") for term in terms]
    return Estimate(
        design,
        Values(float(read("intercept", ())), values),
        np.array(lams),
        supports,
        constraints,
        None if None in dfs else np.array(dfs),
        header["statistics"] and _statistics(archive, header["statistics"], design),
        outcome,
        optional(checks.choice, facts, "lam_at_end", ("smooth", "rough")),
        _duals(archive, design) if "duals" in archive else None,
    )


def read_schema(header: Fields) -> Schema:
    table = header["table"]
    width = checks.integer(table["width"], "width", 1)
    names = table["names"] and tuple(read_text(name, "a column's name") for name in table["names"])
    if names and len(names) != width:
        raise ValueError(f"its names are not those of {width} columns")
    slots = []
    for position, flag, *crossed in table["slots"]:
        first, *rest = (
            checks.integer(at, "A position", 0, width - 1) for at in [position, *crossed]
        )
        slots.append(Slot(first, checks.flag(flag, "A slot"), tuple(rest)))
    return Schema(Header(names, width), slots, read_labels(header["labels"], len(slots)))


def read_bases(archive: Archive, header: Fields, schema: Schema, loss: Loss) -> list[TermBasis]:
    """``loss`` is that of each `Smooth` as a model of its own."""
    terms = enumerate(header["terms"])
    bases = [_basis(archive, term, f"term_{at}_", schema, loss) for at, term in terms]
    if {axis for basis in bases for axis in basis.axes} != set(range(len(schema.slots))):
        raise ValueError("its terms read other columns than its table lists")
    if sum(basis.size for basis in bases) > max(MAX_BORDER + MAX_LARGE, checks.MAX_NODES):
        raise ValueError("it has more coefficients than the limit")
    return bases


def _design(archive: Archive, header: Fields, model: Any, additive: Any) -> Design:
    is_model = checks.choice(header["kind"], "kind", ("Model", "Additive")) == "Model"
    schema, loss = read_schema(header), read_part(header["loss"], LOSSES)
    bases = read_bases(archive, header, schema, loss if is_model else Squared())
    if (gain := header.get("gain")) is not None:
        bases = [replace(basis, gain=checks.real(gain, "gain", 0, strict=True)) for basis in bases]
    is_alone = is_model or (header["statistics"] or {}).get("form") == "windows"
    if is_alone and not (len(bases) == 1 and is_centred(bases[0])):
        raise ValueError("it should have one term, on a mesh")
    noise = (
        header["noise"] if isinstance(header["noise"], str) else read_part(header["noise"], NOISES)
    )
    with warnings.catch_warnings(action="ignore"):  # of a high k, which its author has heard
        if is_model:
            own = bases[0].declaration  # type: ignore[attr-defined]
            declaration = model(
                own.mesh, own.penalty, own.k, loss=loss, noise=noise, **_options(own)
            )
        else:
            declaration = additive(*map(_declared, header["terms"], bases), loss=loss, noise=noise)
    alone = WindowDesign if gain is None else OperatorDesign
    return (alone if is_alone else GramDesign)(declaration, schema, bases)


def _options(own: Declaration) -> Fields:
    return {name: getattr(own, name) for name in ("interpolation", "rescale", "constraints")}


def _declared(fields: Fields, basis: TermBasis) -> Term:
    name, columns = basis.name, fields["columns"]
    if isinstance(basis, SmoothBasis):
        own = basis.declaration
        options: Fields = _options(own) | ({"rescale": "local"} if basis.is_local else {})
        by = Factor(fields["by"]) if checks.flag(fields["by_factor"], "by_factor") else fields["by"]
        options |= {"by": by, "shared": basis.level_lams is None, "name": name}
        return Smooth(columns, own.mesh, own.penalty, own.k, **options)
    if isinstance(basis, FactorBasis):
        return Factor(columns, basis.is_penalised, name, by=fields["by"])
    return Linear(columns[0], name)


def _basis(archive: Archive, fields: Fields, prefix: str, schema: Schema, loss: Loss) -> TermBasis:
    kind = checks.choice(fields["kind"], "A term", [kind.__name__ for kind in TERMS])
    name, count = read_text(fields["name"], "a term's name"), len(fields["columns"])
    axes = tuple(checks.integer(at, "An axis", 0, len(schema.slots) - 1) for at in fields["axes"])
    levels = fields["levels"] and [*map(read_level, fields["levels"])]
    centre, scale = (
        checks.real(fields["centre"], "centre"),
        checks.real(fields["scale"], "scale", 0),
    )
    is_levels = schema.slots[axes[-1]].is_levels
    read = sum(len(schema.slots[axis].positions) for axis in axes)
    if read != count + (fields["by"] is not None) or is_levels != bool(levels):
        raise ValueError(f"the term {name!r} does not match its columns")
    if kind == "Linear":
        extent = tuple(checks.real(value, "extent") for value in fields.get("extent") or ())
        return LinearBasis(name, axes, None, centre, scale, extent=extent or None)
    if kind == "Factor":
        return FactorBasis(name, axes, levels, 0.0, scale, fields["lam"] is not None)
    mesh, model = _mesh(archive, fields["mesh"], prefix), fields["model"]
    if len(mesh.axes) != count:
        raise ValueError(f"the mesh of {name!r} does not match its columns")
    penalty = read_penalty(archive, model["penalty"], mesh, prefix)
    shapes = [read_part(constraint, CONSTRAINTS) for constraint in model["constraints"]]
    is_local = model["rescale"] == "local"
    options = model["k"], model["interpolation"], is_local or model["rescale"], loss, shapes
    declaration = Declaration(mesh, penalty, *options)
    if (level_lams := fields["level_lams"]) is not None:
        level_lams = np.array([checks.real(lam, "A lam", 0, strict=True) for lam in level_lams])
        if len(level_lams) != len(levels or ()):
            raise ValueError(f"the lams of {name!r} do not match its levels")
    span = fields.get("span")
    return SmoothBasis(
        name,
        axes,
        levels,
        scale=scale,
        declaration=declaration,
        mesh=mesh,
        is_local=is_local,
        level_lams=level_lams,
        span=span
        and tuple(checks.integer(s, "span", 0, m) for s, m in zip(span, mesh.shape, strict=True)),
    )


def _mesh(archive: Archive, fields: Fields, prefix: str) -> Mesh:
    shape = tuple(checks.integer(size, "The size of a mesh", 2) for size in fields["shape"])
    checks.nodes(shape)
    axes = [archive.floats(f"{prefix}axis_{axis}", (size,)) for axis, size in enumerate(shape)]
    mesh = placed_mesh(axes, fields["periods"])  # which checks them
    if not checks.flag(fields.get("has_region", False), "has_region"):
        return mesh
    cells = tuple(size - (not period) for size, period in zip(shape, mesh.periods, strict=True))
    kept = archive.read(f"{prefix}cells", "b", math.prod(cells))
    if kept.shape != cells or not kept.any():
        raise ValueError("its region does not match its mesh")
    return placed_mesh(mesh.axes, mesh.periods, kept)


def _most_rows(basis: SmoothBasis) -> int:
    """The differences of one curve or surface, if all are paid."""
    sizes, are_open = np.array(basis.mesh.shape), np.array([not own for own in basis.mesh.periods])
    orders = active_orders(basis.declaration.penalty)
    return sum(int(np.prod(sizes - are_open * reach_of(entry))) for entry in orders)


def _duals(archive: Archive, design: Design) -> Array:
    if design.has_intercept or not (basis := design.smooths[0]).has_dual:
        raise ValueError("it has duals, which its model cannot")
    # As for the support, the header alone must not set the size.
    archive.read("duals", "f", 8 * min(_most_rows(basis), checks.MAX_NODES * checks.MAX_ORDER))
    return archive.floats("duals", (basis.curve.lattice.rows,))


def _support(archive: Archive, name: str, basis: TermBasis) -> Array:
    if not isinstance(basis, SmoothBasis) or basis.dimension > 1:
        raise ValueError("it has breakpoints, which only a curve can")
    rows = basis.curves * _most_rows(basis)
    # A header can list any number of terms, so it alone must not set the size.
    support = archive.read(name, "i", 8 * min(rows, checks.MAX_NODES * checks.MAX_ORDER))
    if support.ndim != 1 or ((support < 0) | (support >= rows)).any():
        raise ValueError("its breakpoints lie outside its mesh")
    return support.astype(np.int64)


def _statistics(archive: Archive, fields: Fields, design: Design) -> SufficientStatistics:
    refusal, loss = optional(read_text, fields, "refusal"), optional(read_number, fields, "loss", 0)
    form = optional(checks.choice, fields, "form", ("windows", "gram", "rows"))
    if form is None and (refusal is None or loss is None):
        raise ValueError("it has neither the sums for a band nor a reason why not")
    count, squares = checks.integer(fields["count"], "count", 1), None
    if form and isinstance(design, OperatorDesign):
        squares = _rows(archive, fields, design.bases[0])
    elif form and isinstance(design, WindowDesign):
        squares = _windows(archive, fields, design.bases[0])
    elif form:
        squares = _gram(archive, fields, design.layout, count)
    return SufficientStatistics(
        count,
        read_number(fields["null_loss"], "null_loss"),
        loss,
        squares,
        checks.real(fields["precision"], "precision", 0, strict=squares is not None),
        checks.real(fields["unit"], "unit", 0, strict=True),
        refusal,
        fields["meat"] and _meat(archive, fields["meat"], design.layout),
        optional(read_number, fields, "log_likelihood"),
        optional(read_number, fields, "log_weight"),
        checks.real(fields["format_2_factor"], "format_2_factor", 0, strict=True),
    )


def _meat(archive: Archive, fields: Fields, layout: Layout) -> Meat:
    rows, whitening = checks.integer(fields["rows"], "rows", 1, MAX_ENTRIES), None
    root = archive.sparse("meat", (rows, layout.size), MAX_ENTRIES)[:, np.argsort(layout.places)]
    if checks.flag(fields["is_whitened"], "is_whitened"):
        whitening = archive.sparse("whitening", (rows, rows), MAX_ENTRIES)
        if sparse.triu(whitening, 1).nnz or not whitening.diagonal().all():
            raise ValueError("its whitening is not lower triangular")
    if (clusters := checks.integer(fields["clusters"], "clusters", 0)) == 1:
        raise ValueError("it has only one cluster")
    share = checks.real(fields["share"], "share", 0, strict=True)
    return Meat(
        root.toarray() if 2 * root.nnz > rows * layout.size else root, whitening, clusters, share
    )


def _windows(archive: Archive, fields: Fields, basis: SmoothBasis) -> Any:
    shapes = (
        (math.prod(basis.stencil.counts), basis.width, basis.width),
        (math.prod(basis.mesh.shape), 1, 1),
    )
    shape = archive.read("roots", "f", 8 * min(max(map(math.prod, shapes)), MAX_ENTRIES)).shape
    shape = shape if shape in shapes else shapes[0]
    roots, targets = archive.finite("roots", shape), archive.finite("targets", shape[:2])
    return WindowSquares(roots, targets, *(checks.real(fields[n], n) for n in ("rss", "shift")))


def _rows(archive: Archive, fields: Fields, basis: SmoothBasis) -> Any:
    rows = checks.integer(fields["rows"], "rows", 1, MAX_ENTRIES)
    design = archive.sparse("design", (rows, basis.nodes), MAX_ENTRIES)
    # The kernels trust the span, and would write outside their arrays.
    if basis.span is None or np.greater(span_of(design, basis), basis.span).any():
        raise ValueError("its design is wider than its span")
    numbers = (checks.real(fields[name], name) for name in OperatorSquares._fields[2:])
    return OperatorSquares(design, archive.finite("response", (rows,)), *numbers)


def _gram(archive: Archive, fields: Fields, layout: Layout, count: int) -> Any:
    if reason := layout.past_limits():
        raise ValueError(reason)
    upper, back = archive.sparse("gram", (layout.size,) * 2, MAX_ENTRIES), np.argsort(layout.places)
    gram = Gram.from_sparse(
        sparse.csr_array(upper + sparse.triu(upper, 1).T)[back][:, back], layout.border
    )
    of_y, centre = (checks.real(fields[name], name) for name in ("of_y", "centre"))
    with_y = archive.finite("with_y", (layout.size,))[back]
    return GramSquares(Moments(gram, with_y, of_y, centre, count))
