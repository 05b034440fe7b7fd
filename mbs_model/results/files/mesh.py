"""Reading the fields of a fit on one mesh."""

import math
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.statistics import MAX_ENTRIES
from mbs_model.basis.differences import AxisDifferences
from mbs_model.inference.evidence import WindowSquares
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.fields import (
    optional,
    read_evidence,
    read_labels,
    read_mesh_model,
    read_number,
    read_outcome,
)
from mbs_model.results.prediction import Context
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration


def read_fit(archive: Archive, header: dict[str, Any]) -> dict[str, Any]:
    model, facts = read_mesh_model(archive, header, ""), header["fit"]
    context = Context(model, model.mesh, read_labels(header["labels"], model.dimension))
    values, outcome = archive.floats("values", model.mesh.shape), read_outcome(facts)
    if outcome["converged"] and not np.isfinite(values).all():
        raise ValueError("its values are not all finite")
    has_support = checks.flag(facts["has_support"], "has_support")
    evidence = None
    if (fields := header["evidence"]) is not None:
        has_squares = checks.flag(fields["has_squares"], "has_squares")
        squares = _read_squares(archive, fields, context) if has_squares else None
        evidence = read_evidence(fields, squares)
    return dict(
        values=values,
        lam=checks.real(facts["lam"], "lam", 0),
        context=context,
        support=_read_support(archive, model) if has_support else None,
        _df=optional(read_number, facts, "df"),
        evidence=evidence,
        lam_at_end=optional(checks.choice, facts, "lam_at_end", ("smooth", "rough")),
        **outcome,
    )


def _read_squares(archive: Archive, fields: dict[str, Any], context: Context) -> WindowSquares:
    windows, width = math.prod(context.stencil.counts), math.prod(context.stencil.widths)
    shapes = (windows, width, width), (math.prod(context.mesh.shape), 1, 1)
    shape = archive.read("roots", "f", 8 * min(max(map(math.prod, shapes)), MAX_ENTRIES)).shape
    shape = shape if shape in shapes else shapes[0]
    roots, targets = archive.finite("roots", shape), archive.finite("targets", shape[:2])
    return WindowSquares(roots, targets, *(checks.real(fields[n], n) for n in ("rss", "shift")))


def _read_support(archive: Archive, model: Declaration) -> Array:
    if model.dimension > 1:
        raise ValueError("it has breakpoints, which only a curve can")
    ruler = AxisDifferences(model.mesh.axes[0], model.mesh.periods[0], False)
    rows = sum(ruler.rows(order) for term in model.penalty.terms for (order,) in term.orders)
    # A header can list any number of terms, so it alone must not set the size.
    support = archive.read("support", "i", 8 * min(rows, checks.MAX_NODES * checks.MAX_ORDER))
    if support.ndim != 1 or ((support < 0) | (support >= rows)).any():
        raise ValueError("its breakpoints lie outside its mesh")
    return support.astype(np.int64)
