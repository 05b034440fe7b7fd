"""A penalty in a file. Its weight is kept as the numbers that it gave on the mesh."""

import functools
import operator
from typing import Any

from mbs_model._types import Array
from mbs_model.assembly.lowering import axes_of, lower
from mbs_model.errors import SpecError
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.fields import read_number, write_number
from mbs_model.spec import checks
from mbs_model.spec.derivative import Derivative, parts_of
from mbs_model.spec.functions import RecordedWeight, as_points
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.penalty import Penalty, Sobolev, factors, sum_of

Fields = dict[str, Any]


def write_penalty(
    penalty: Penalty, mesh: Mesh, prefix: str, arrays: dict[str, Array]
) -> list[Fields]:
    listed = []
    for number, term in enumerate(penalty.terms):
        if term.atom is not None:
            raise SpecError(
                "A fit with an atom cannot be saved, because a file holds no code. Pickle the fit."
            )
        orders = [
            {"parts": [*parts_of(entry).items()]} if isinstance(entry, Derivative) else entry
            for entry in term.orders
        ]
        fields = {"orders": orders, "ell": write_number(term.ell), "scales": term.scales}
        listed.append(fields | {"isotropic": term.isotropic})
        if term.weight is not None:
            listed[-1]["has_weight"] = True
            for at, points in enumerate(_points(term, mesh)):
                arrays[f"{prefix}weight_{number}_{at}"] = term.weight(points)
    return listed


def read_penalty(archive: Archive, listed: list[Fields], mesh: Mesh, prefix: str) -> Penalty:
    terms = []
    for number, fields in enumerate(listed):
        orders, ell = [*map(_read_entry, fields["orders"])], read_number(fields["ell"], "ell")
        weight = (
            RecordedWeight() if checks.flag(fields.get("has_weight", False), "has_weight") else None
        )
        term = Sobolev(
            orders, ell, list(fields["scales"]), isotropic=fields["isotropic"], weight=weight
        )
        if weight is not None:
            for at, points in enumerate(_points(term, mesh)):
                weight.record(
                    points, archive.finite(f"{prefix}weight_{number}_{at}", points.shape[:1])
                )
        terms.append(term)
    return sum_of(terms)


def _read_entry(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    return functools.reduce(operator.add, (c * Derivative(*orders) for orders, c in entry["parts"]))


def _points(term: Sobolev, mesh: Mesh) -> list[Array]:
    """Where the rows of each entry stand."""
    axes = axes_of(mesh, False)
    return [as_points(lower(q, None, axes, mesh).operator.positions(axes)) for q in factors(term)]
