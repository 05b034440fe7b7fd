"""Saving a fit and loading it. docs/files.md describes the format."""

import dataclasses
import json
import math
import os
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.basis.differences import AxisDifferences
from mbs_model.data.inputs import Labels
from mbs_model.errors import DataError, SpecError
from mbs_model.results.files.archive import Archive, write
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.spec import checks
from mbs_model.spec.constraints import Bounded, Concave, Convex, Decreasing, Increasing
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.loss import Absolute, Huber, Logistic, Poisson, Quantile, Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.penalty import Penalty, Sobolev

FORMAT = "mbs_model.Fit"
VERSION = 1
MAX_HEADER_BYTES = 2**24  # Sobolev.total(10, 8), the longest single penalty, takes 2.4 MB

# A file can name these classes and no others, so loading it runs nothing of its own.
LOSSES = Squared, Absolute, Quantile, Huber, Logistic, Poisson
CONSTRAINTS = Increasing, Decreasing, Convex, Concave, Bounded


def save(fit: Fit, path: Any) -> None:
    path = _path(path)
    header = {
        "mesh": {"shape": fit.mesh.shape, "periods": fit.mesh.periods},
        "model": _describe_model(fit._context.declaration),
        "labels": dataclasses.asdict(fit._context.labels),
        "fit": _describe_fit(fit),
    }
    arrays = {
        "format": np.array(FORMAT),
        "version": np.array(VERSION, np.int64),
        "header": np.array(json.dumps(header, allow_nan=False)),
        "values": fit.values,
        **{f"axis_{axis}": knots for axis, knots in enumerate(fit.mesh.axes)},
    }
    if fit._support is not None:
        arrays["support"] = fit._support.astype(np.int64)
    write(path, arrays)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is unpickled or run.

    Raises
    ------
    DataError
        If the file is damaged, is not a saved fit, is of a newer version, or is past the limits.
    OSError
        If it cannot be opened.
    """
    name = _path(path)
    with open(name, "rb") as file:
        try:
            archive = Archive(file)
            version = _version(archive)
            if version == VERSION:
                return _read_fit(archive)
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


def _path(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise SpecError(f"path must be a str or a pathlib.Path; got {path!r:.60}.")
    return os.fsdecode(path)


def _describe_model(model: Declaration) -> dict[str, Any]:
    if isinstance(model.interpolation, Basis):
        raise SpecError(
            "A fit with a Basis cannot be saved, because a file holds no code. Pickle the fit, or "
            "use a built-in interpolation, such as 'spline'."
        )
    return {
        "penalty": [
            {"orders": term.orders, "ell": _number(term.ell), "scales": term.scales}
            for term in model.penalty.terms
        ],
        "k": model.k,
        "interpolation": model.interpolation,
        "rescale": model.rescale,
        "loss": _describe_part(model.loss),
        "constraints": [_describe_part(constraint) for constraint in model.constraints],
    }


def _describe_part(part: Any) -> dict[str, Any]:
    if type(part) not in (*LOSSES, *CONSTRAINTS):
        raise SpecError(f"{part!r} is not built in, so a file cannot name it. Pickle the fit.")
    return {"name": type(part).__name__, **dataclasses.asdict(part)}


def _describe_fit(fit: Fit) -> dict[str, Any]:
    numbers = {name: _number(getattr(fit, name)) for name in ("lam", "objective", "gap", "df")}
    state = {"solver": fit.solver, "converged": fit.converged, "iterations": int(fit.iterations)}
    return numbers | state | {"has_support": fit._support is not None}


def _number(value: float | None) -> float | str | None:
    """JSON has no infinity."""
    return None if value is None else "inf" if value == math.inf else float(value)


def _read_number(value: Any, name: str, least: float = -math.inf) -> float:
    return math.inf if value == "inf" else checks.real(value, name, least)


def _version(archive: Archive) -> int:
    if "format" not in archive or archive.read("format", "U", 1024).item() != FORMAT:
        raise ValueError("it is an archive of something else")
    return checks.integer(archive.read("version", "i", 8).item(), "Its version", 1)


def _read_fit(archive: Archive) -> Fit:
    header = json.loads(archive.read("header", "U", MAX_HEADER_BYTES).item())
    shape = tuple(checks.integer(size, "The size of a mesh", 2) for size in header["mesh"]["shape"])
    checks.nodes(shape)
    axes = [archive.floats(f"axis_{axis}", (size,)) for axis, size in enumerate(shape)]
    mesh = Mesh(*axes, periods=header["mesh"]["periods"])
    model, facts = _read_model(header["model"], mesh), header["fit"]
    values = archive.floats("values", shape)
    converged = checks.flag(facts["converged"], "converged")
    if converged and not np.isfinite(values).all():
        raise ValueError("its values are not all finite")
    return Fit(
        values,
        checks.real(facts["lam"], "lam", 0),
        _read_number(facts["objective"], "objective"),
        _text(facts["solver"], "solver"),
        converged,
        checks.integer(facts["iterations"], "iterations", 0),
        None if facts["gap"] is None else _read_number(facts["gap"], "gap"),
        Context(model, mesh, _read_labels(header["labels"], len(shape))),
        _read_support(archive, model) if checks.flag(facts["has_support"], "has_support") else None,
        None if facts["df"] is None else _read_number(facts["df"], "df"),
    )


def _read_model(fields: dict[str, Any], mesh: Mesh) -> Declaration:
    terms = [
        Sobolev(term["orders"], _read_number(term["ell"], "ell"), term["scales"])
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
