"""From the entries of a penalty to operators on a mesh, with a weight for each of their rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mbs_model.basis.differences import AxisDifferences
from mbs_model.basis.operators import Operator
from mbs_model.errors import SpecError
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.derivative import Derivative, Entry, highest, parts_of
from mbs_model.spec.functions import as_points
from mbs_model.spec.mesh import Mesh, cells_of
from mbs_model.spec.penalty import AUTO, factors, recording, sum_of
from mbs_model.spec.value import with_fields

WEIGHTLESS = 1e-100  # as a share of the largest: the square of a smaller weight would underflow


class Lowered(NamedTuple):
    """The entry, in the units of the penalty, is ``sign * exp(log_size)`` times the operator."""

    entry: Entry
    operator: Operator
    log_size: float
    sign: float = 1.0


def axes_of(mesh: Mesh, rescale: bool) -> list[AxisDifferences]:
    pairs = zip(mesh.axes, mesh.periods, strict=True)
    return [AxisDifferences(knots, period, rescale) for knots, period in pairs]


def lower(entry: Entry, weight: Any, axes: Sequence[AxisDifferences], mesh: Mesh) -> Lowered:
    """Rows outside the mesh's region are dropped, and so are those of weight zero."""
    if isinstance(entry, Derivative):
        lowered = _combination(entry, axes)
    else:
        size = -sum(q * math.log(axis.unit) for axis, q in zip(axes, entry, strict=True))
        lowered = Lowered(entry, Operator(entry), size)
    operator = lowered.operator
    if (cells := cells_of(mesh)) is not None:
        operator = replace(operator, kept=np.flatnonzero(cells.holds_rows(operator.reach)))
    if weight is not None and operator.count(axes):
        weights = weight(as_points(operator.positions(axes)))
        if not (is_paid := weights > WEIGHTLESS * weights.max()).all():
            kept = np.flatnonzero(is_paid) if operator.kept is None else operator.kept[is_paid]
            operator, weights = replace(operator, kept=kept), weights[is_paid]
        operator = replace(operator, weights=weights)
    return lowered if operator is lowered.operator else lowered._replace(operator=operator)


def _combination(entry: Derivative, axes: Sequence[AxisDifferences]) -> Lowered:
    parts, cells = parts_of(entry), np.log([axis.cell for axis in axes])
    logs = {q: math.log(abs(c)) - cells @ q for q, c in parts.items()}  # of each, in cells
    # A difference doubles the roughest function.
    orders = max(logs, key=lambda q: logs[q] + sum(q) * math.log(2))
    sign = math.copysign(1, parts[orders])
    shares = {
        q: math.copysign(math.exp(logs[q] - logs[orders]), sign * c) for q, c in parts.items()
    }
    rescaling = (cells - np.log([axis.unit for axis in axes])) @ highest(entry)
    operator = Operator(orders, shares if len(shares) > 1 else None)
    return Lowered(entry, operator, float(logs[orders] + rescaling), sign)


def on_mesh(declaration: Declaration, mesh: Mesh) -> Declaration:
    """The declaration with numbers for the user's functions, and no entry that has no row."""
    has_weight = any(term.weight is not None for term in declaration.penalty.terms)
    if not has_weight and cells_of(mesh) is None:
        return declaration
    axes, terms = axes_of(mesh, False), []
    for term in recording(declaration.penalty).terms:
        scaled = factors(term)
        kept = [q for q in scaled if lower(q, term.weight, axes, mesh).operator.count(axes)]
        scales = AUTO if term.scales == AUTO else tuple(scaled[entry] for entry in kept)
        if kept:
            is_whole = len(kept) == len(scaled)
            terms.append(term if is_whole else with_fields(term, orders=tuple(kept), scales=scales))
    if not terms:
        raise SpecError(
            "The penalty has no difference to pay: "
            + ("its weight is 0 at all of them, or " if has_weight else "")
            + "none lies within the mesh's region. For no penalty, fit with lam=0."
        )
    own = declaration.mesh if cells_of(mesh) is None else mesh
    return with_fields(declaration, penalty=sum_of(terms), mesh=own)
