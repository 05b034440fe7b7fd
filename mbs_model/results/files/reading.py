"""Loading a fit. Nothing in a file is trusted."""

import json
import math
import os
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.statistics import MAX_ENTRIES
from mbs_model.basis.differences import AxisDifferences
from mbs_model.data.inputs import Labels
from mbs_model.errors import DataError
from mbs_model.inference.evidence import Evidence, WindowSquares
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.format import CONSTRAINTS, FORMAT, LOSSES, VERSION, path_name
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh, placed_mesh
from mbs_model.spec.penalty import Penalty, Sobolev

MAX_HEADER_BYTES = 2**24  # Sobolev.total(10, 8), the longest single penalty, takes 2.4 MB


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is unpickled or run.

    Raises
    ------
    DataError
        If the file is damaged, is not a saved fit, is of a newer version, or is past the limits.
    OSError
        If it cannot be opened.
    MemoryError
        If the fit is too large for the memory that is free.
    """
    name = path_name(path)
    with open(name, "rb") as file:
        try:
            archive = Archive(file)
            version = _version(archive)
            if version <= VERSION:
                header = json.loads(archive.read("header", "U", MAX_HEADER_BYTES).item())
                return _read_fit(archive, header if version > 1 else _upgraded(header))
        except MemoryError:  # every size was checked first, so the file is not to blame
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each have several of their own
            cause = f"its header lacks {error}" if isinstance(error, KeyError) else str(error)
            raise DataError(
                f"{name!r} is damaged, or is not a saved fit: {cause.rstrip('.') or repr(error)}. "
                "Load a whole copy of a file that Fit.save wrote."
            ) from error
    raise DataError(
        f"{name!r} is in version {version} of the format, which is newer than the version "
        f"{VERSION} that this mbs_model reads. Upgrade mbs-model."
    )


def _read_number(value: Any, name: str, least: float = -math.inf) -> float:
    return math.inf if value == "inf" else checks.real(value, name, least)


def _version(archive: Archive) -> int:
    if "format" not in archive or archive.read("format", "U", 1024).item() != FORMAT:
        raise ValueError("it is an archive of something else")
    return checks.integer(archive.read("version", "i", 8).item(), "Its version", 1)


def _upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """A header of version 1, with what that lacked."""
    header["fit"] |= {"method": None, "lam_at_end": None}
    for term in header["model"]["penalty"]:
        term["isotropic"] = False
    return header | {"kind": "mesh", "evidence": None}


def _read_fit(archive: Archive, header: dict[str, Any]) -> Fit:
    function, outcome = _read_function(archive, header, ""), _read_outcome(header["fit"])
    if outcome["converged"] and not np.isfinite(function["values"]).all():
        raise ValueError("its values are not all finite")
    evidence = None
    if (fields := header["evidence"]) is not None:
        has_squares = checks.flag(fields["has_squares"], "has_squares")
        squares = _read_squares(archive, fields, function["context"]) if has_squares else None
        evidence = _read_evidence(fields, squares)
    return Fit(**outcome, **function, evidence=evidence)


def _read_outcome(facts: dict[str, Any]) -> dict[str, Any]:
    return {
        "objective": _read_number(facts["objective"], "objective"),
        "solver": _text(facts["solver"], "solver"),
        "method": _optional(_text, facts, "method"),
        "converged": checks.flag(facts["converged"], "converged"),
        "iterations": checks.integer(facts["iterations"], "iterations", 0),
        "gap": _optional(_read_number, facts, "gap"),
    }


def _optional(read: Any, fields: dict[str, Any], name: str, *limits: Any) -> Any:
    return None if fields[name] is None else read(fields[name], name, *limits)


def _read_function(archive: Archive, header: dict[str, Any], prefix: str) -> dict[str, Any]:
    """The fields of a function on a mesh."""
    shape = tuple(checks.integer(size, "The size of a mesh", 2) for size in header["mesh"]["shape"])
    checks.nodes(shape)
    axes = [archive.floats(f"{prefix}axis_{axis}", (size,)) for axis, size in enumerate(shape)]
    mesh = Mesh(*axes, periods=header["mesh"]["periods"])  # which checks them
    mesh = placed_mesh(mesh.axes, mesh.periods)
    model, facts = _read_model(header["model"], mesh), header["fit"]
    has_support = checks.flag(facts["has_support"], "has_support")
    return {
        "values": archive.floats(f"{prefix}values", shape),
        "lam": checks.real(facts["lam"], "lam", 0),
        "context": Context(model, mesh, _read_labels(header["labels"], len(shape))),
        "support": _read_support(archive, f"{prefix}support", model) if has_support else None,
        "_df": _optional(_read_number, facts, "df"),
        "lam_at_end": _optional(checks.choice, facts, "lam_at_end", ("smooth", "rough")),
    }


def _read_evidence(fields: dict[str, Any], squares: Any) -> Evidence:
    refusal, loss = _optional(_text, fields, "refusal"), _optional(_read_number, fields, "loss", 0)
    if squares is None and (refusal is None or loss is None):
        raise ValueError("it has neither the sums for a band nor a reason why not")
    return Evidence(
        checks.integer(fields["count"], "count", 1),
        _read_number(fields["null_loss"], "null_loss"),
        loss,
        squares,
        checks.real(fields["precision"], "precision", 0, strict=squares is not None),
        None if fields["unit"] is None else checks.real(fields["unit"], "unit", 0, strict=True),
        refusal,
        checks.real(fields["inflation"], "inflation", 0, strict=True),
    )


def _read_squares(archive: Archive, fields: dict[str, Any], context: Context) -> WindowSquares:
    windows, width = math.prod(context.stencil.counts), math.prod(context.stencil.widths)
    shapes = (windows, width, width), (math.prod(context.mesh.shape), 1, 1)
    shape = archive.read("roots", "f", 8 * min(max(map(math.prod, shapes)), MAX_ENTRIES)).shape
    shape = shape if shape in shapes else shapes[0]
    roots, targets = archive.finite("roots", shape), archive.finite("targets", shape[:2])
    return WindowSquares(roots, targets, *(checks.real(fields[n], n) for n in ("rss", "shift")))


def _read_model(fields: dict[str, Any], mesh: Mesh) -> Declaration:
    terms = [
        Sobolev(
            term["orders"],
            _read_number(term["ell"], "ell"),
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
        _read_part(fields["loss"], LOSSES),
        [_read_part(constraint, CONSTRAINTS) for constraint in fields["constraints"]],
    )


def _read_part(fields: dict[str, Any], kinds: tuple[type, ...]) -> Any:
    named, arguments = {kind.__name__: kind for kind in kinds}, dict(fields)
    return named[checks.choice(arguments.pop("name"), "A name", named)](**arguments)


def _read_labels(fields: dict[str, Any], dimension: int) -> Labels:
    names, response = fields["names"], fields["response"]
    dates = tuple(checks.flag(flag, "dates") for flag in fields["dates"])
    if len(dates) != dimension or (names is not None and len(names) != dimension):
        raise ValueError(f"its labels are not those of {dimension} predictor(s)")
    return Labels(
        None if names is None else tuple(_text(name, "a column's name") for name in names),
        dates,
        None if response is None else _text(response, "the response's name"),
    )


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{name} is not text")
    return value


def _read_support(archive: Archive, name: str, model: Declaration) -> Array:
    if model.dimension > 1:
        raise ValueError("it has breakpoints, which only a curve can")
    ruler = AxisDifferences(model.mesh.axes[0], model.mesh.periods[0], False)
    rows = sum(ruler.rows(order) for term in model.penalty.terms for (order,) in term.orders)
    # A header can list any number of terms, so it alone must not set the size.
    support = archive.read(name, "i", 8 * min(rows, checks.MAX_NODES * checks.MAX_ORDER))
    if support.ndim != 1 or ((support < 0) | (support >= rows)).any():
        raise ValueError("its breakpoints lie outside its mesh")
    return support.astype(np.int64)
