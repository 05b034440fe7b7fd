"""Reading the fields of an additive fit."""

import warnings
from typing import Any

import numpy as np

from mbs_model.assembly.additive.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis
from mbs_model.assembly.additive.layout import MAX_BORDER, MAX_LARGE, Layout
from mbs_model.assembly.additive.overlap import Coordinates
from mbs_model.assembly.additive.problems import Blocks, GramQuadratic, Moments
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.norms import make_norm
from mbs_model.assembly.statistics import MAX_ENTRIES
from mbs_model.data.columns import Header
from mbs_model.data.table import Slot
from mbs_model.inference.evidence import GramSquares
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.results.estimate import Estimate, Shares
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.fields import (
    optional,
    read_evidence,
    read_labels,
    read_mesh_model,
    read_outcome,
    read_part,
    read_text,
)
from mbs_model.results.files.format import LOSSES, TERMS
from mbs_model.results.files.levels import read_level
from mbs_model.spec import checks
from mbs_model.spec.terms import Factor, Linear, Smooth, Sum

Fields = dict[str, Any]


def read_additive(archive: Archive, header: Fields) -> Fields:
    layout = _layout(archive, header)
    size, terms = layout.size, header["terms"]
    kept = archive.indices("kept", size, size)
    moves = checks.integer(header["moves"], "moves", 0, size)
    shapes = {"moves": (size, moves), "tests": (moves, size), "units": (size, size)}
    maps = (archive.sparse(name, shape, MAX_ENTRIES) for name, shape in shapes.items())
    squares = _squares(archive, header, len(kept))
    rows, has_df = squares.model.stacked.rows, header["fit"]["df"] is not None
    if len(squares.model.blocks) != 1 + len(terms):
        raise ValueError("its blocks are not those of its terms")
    support = np.zeros(rows, bool)
    support[archive.indices("support", rows, rows)] = True
    dfs = archive.finite("dfs", (1 + len(terms),)) if has_df else np.empty(0)
    lams = [optional(checks.real, term, "lam", 0) for term in terms]
    estimate = Estimate(
        layout,
        archive.floats("coefficients", (size,)),
        np.array(lams, float),
        [checks.integer(term["given_up"], "given_up", 0) for term in terms],
        Coordinates(kept, *maps),
        archive.floats("x", kept.shape),
        Shares(dfs, support),
        has_df,
        read_evidence(header["evidence"], squares),
    )
    outcome = read_outcome(header["fit"])
    if outcome["converged"] and not np.isfinite(estimate.coefficients).all():
        raise ValueError("its coefficients are not all finite")
    return {"estimate": estimate, **outcome}


def _layout(archive: Archive, header: Fields) -> Layout:
    table = header["table"]
    width = checks.integer(table["width"], "width", 1)
    names = table["names"] and tuple(read_text(name, "a column's name") for name in table["names"])
    if names and len(names) != width:
        raise ValueError(f"its names are not those of {width} columns")
    slots = _slots(table["slots"], width)
    terms = enumerate(header["terms"])
    bases = [
        _basis(archive, term, f"term_{at}_", _slots(term["slots"], width)) for at, term in terms
    ]
    if {slot for basis in bases for slot in basis.slots} != set(slots):
        raise ValueError("its terms read other columns than its table lists")
    if sum(basis.size for basis in bases) > MAX_BORDER + MAX_LARGE:
        raise ValueError("it has more coefficients than the limit")
    declaration = Sum(tuple(basis.term for basis in bases), read_part(header["loss"], LOSSES))
    labels = read_labels(header["labels"], len(slots))
    return Layout(declaration, Header(names, width), slots, labels, bases)


def _slots(pairs: list[Any], width: int) -> tuple[Slot, ...]:
    return tuple(
        Slot(checks.integer(position, "A position", 0, width - 1), checks.flag(flag, "A slot"))
        for position, flag in pairs
    )


def _basis(archive: Archive, fields: Fields, prefix: str, slots: tuple[Slot, ...]) -> TermBasis:
    kind = checks.choice(fields["kind"], "A term", [kind.__name__ for kind in TERMS])
    name, columns, by = fields["name"], fields["columns"], fields.get("by")
    levels = fields["levels"] and [read_level(level) for level in fields["levels"]]
    units = checks.real(fields["centre"], "centre"), checks.real(fields["scale"], "scale", 0)
    if len(slots) != len(columns) + (by is not None) or slots[-1].is_levels != bool(levels):
        raise ValueError(f"the term {name!r} does not match its columns")
    if kind == "Linear":
        return LinearBasis(Linear(columns[0], name), slots, None, *units)
    if kind == "Factor":
        return FactorBasis(Factor(columns[0], fields["lam"] is not None, name), slots, levels)
    model = read_mesh_model(archive, fields, prefix)
    options = {name: getattr(model, name) for name in ("interpolation", "rescale", "constraints")}
    with warnings.catch_warnings(action="ignore"):  # of a high k, which its author has heard
        term = Smooth(columns, model.mesh, model.penalty, model.k, by=by, name=name, **options)
    return SmoothBasis(
        term=term, slots=slots, levels=levels, scale=units[1], declaration=model, mesh=model.mesh
    )


def _squares(archive: Archive, header: Fields, size: int) -> GramSquares:
    fields = header["evidence"]
    blocks = [_block(archive, b, f"block_{at}_", size) for at, b in enumerate(header["blocks"])]
    if sum(block.size for block in blocks) != size:
        raise ValueError("its blocks do not add up to its coefficients")
    border = checks.integer(fields["border"], "border", 1, min(size, MAX_BORDER + 1))
    shapes = {"cross": (size - border, border), "corner": (size - border, size - border)}
    others = [archive.sparse(name, shapes[name], MAX_ENTRIES) for name in shapes if size > border]
    gram = Gram(archive.finite("gram", (border, border)), *others)
    of_y, centre, shift = (checks.real(fields[name], name) for name in ("of_y", "centre", "shift"))
    count = checks.integer(fields["count"], "count", 1)
    moments = Moments(gram, archive.finite("with_y", (size,)), of_y, centre, count)
    model = GramQuadratic(Blocks(blocks), moments, 0.0, 1.0)
    return GramSquares(model, archive.floats("block_lams", (len(blocks),)), shift)


def _block(archive: Archive, fields: Fields, prefix: str, most: int) -> Block:
    """With the squares of its differences for a penalty, which is all that bands need."""
    size = checks.integer(fields["size"], "A block's size", 0, most)
    free = checks.integer(fields["free"], "A block's freedom", 0, size)
    stops = np.cumsum([0, *(checks.integer(n, "rows", 1, MAX_ENTRIES) for n in fields["rows"])])
    rows = checks.integer(int(stops[-1]), "rows", 0, MAX_ENTRIES)
    scales = np.sqrt(np.abs(archive.finite(f"{prefix}weights", (rows,))))
    parts = map(slice, stops[:-1].tolist(), stops[1:].tolist())
    return Block(
        archive.sparse(f"{prefix}differences", (rows, size), MAX_ENTRIES),
        [make_norm(2.0, part, scales[part]) for part in parts],
        archive.sparse(f"{prefix}null", (size, free), MAX_ENTRIES),
    )
