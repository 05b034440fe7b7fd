"""Checked readers of the parts of a header that every kind of fit has."""

import math
from typing import Any

from mbs_model.data.inputs import Labels
from mbs_model.inference.evidence import Evidence
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.format import CONSTRAINTS, LOSSES
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh, placed_mesh
from mbs_model.spec.penalty import Penalty, Sobolev


def read_number(value: Any, name: str, least: float = -math.inf) -> float:
    return math.inf if value == "inf" else checks.real(value, name, least)


def read_text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{name} is not text")
    return value


def optional(read: Any, fields: dict[str, Any], name: str, *limits: Any) -> Any:
    return None if fields[name] is None else read(fields[name], name, *limits)


def read_part(fields: dict[str, Any], kinds: tuple[type, ...]) -> Any:
    named, arguments = {kind.__name__: kind for kind in kinds}, dict(fields)
    return named[checks.choice(arguments.pop("name"), "A name", named)](**arguments)


def _read_model(fields: dict[str, Any], mesh: Mesh) -> Declaration:
    terms = [
        Sobolev(
            term["orders"],
            read_number(term["ell"], "ell"),
            term["scales"],
            isotropic=term["isotropic"],
        )
        for term in fields["penalty"]
    ]
    return Declaration(
        mesh,
        terms[0] if len(terms) == 1 else Penalty(*terms),
        fields["k"],
        fields["interpolation"],
        fields["rescale"],
        read_part(fields["loss"], LOSSES),
        [read_part(constraint, CONSTRAINTS) for constraint in fields["constraints"]],
    )


def read_labels(fields: dict[str, Any], dimension: int) -> Labels:
    names, response = fields["names"], fields["response"]
    dates = tuple(checks.flag(flag, "dates") for flag in fields["dates"])
    if len(dates) != dimension or (names is not None and len(names) != dimension):
        raise ValueError(f"its labels are not those of {dimension} predictor(s)")
    return Labels(
        None if names is None else tuple(read_text(name, "a column's name") for name in names),
        dates,
        None if response is None else read_text(response, "the response's name"),
    )


def read_outcome(facts: dict[str, Any]) -> dict[str, Any]:
    return {
        "objective": read_number(facts["objective"], "objective"),
        "solver": read_text(facts["solver"], "solver"),
        "method": optional(read_text, facts, "method"),
        "converged": checks.flag(facts["converged"], "converged"),
        "iterations": checks.integer(facts["iterations"], "iterations", 0),
        "gap": optional(read_number, facts, "gap"),
    }


def read_evidence(fields: dict[str, Any], squares: Any) -> Evidence:
    refusal, loss = optional(read_text, fields, "refusal"), optional(read_number, fields, "loss", 0)
    if squares is None and (refusal is None or loss is None):
        raise ValueError("it has neither the sums for a band nor a reason why not")
    return Evidence(
        checks.integer(fields["count"], "count", 1),
        read_number(fields["null_loss"], "null_loss"),
        loss,
        squares,
        checks.real(fields["precision"], "precision", 0, strict=squares is not None),
        None if fields["unit"] is None else checks.real(fields["unit"], "unit", 0, strict=True),
        refusal,
        checks.real(fields["inflation"], "inflation", 0, strict=True),
    )


def read_mesh_model(archive: Archive, fields: dict[str, Any], prefix: str) -> Declaration:
    shape = tuple(checks.integer(size, "The size of a mesh", 2) for size in fields["mesh"]["shape"])
    checks.nodes(shape)
    axes = [archive.floats(f"{prefix}axis_{axis}", (size,)) for axis, size in enumerate(shape)]
    mesh = Mesh(*axes, periods=fields["mesh"]["periods"])  # which checks them
    return _read_model(fields["model"], placed_mesh(mesh.axes, mesh.periods))
