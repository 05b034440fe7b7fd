"""Loading a fit. Nothing in a file is trusted."""

import json
import math
import os
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.statistics import MAX_ENTRIES
from mbs_model.basis.differences import AxisDifferences
from mbs_model.errors import DataError
from mbs_model.inference.evidence import WindowSquares
from mbs_model.results.files.additive import read_additive
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.fields import (
    optional,
    read_evidence,
    read_labels,
    read_mesh_model,
    read_number,
    read_outcome,
)
from mbs_model.results.files.format import FORMAT, VERSION, path_name
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration

MAX_HEADER_BYTES = 2**24  # Sobolev.total(10, 8), the longest single penalty, takes 2.4 MB


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Fit` or `AdditiveFit` that ``save`` wrote. Nothing in the file is unpickled or run.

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
                header = header if version > 1 else _upgraded(header)
                if header.get("kind") == "additive":
                    return read_additive(archive, header)
                return _read_fit(archive, header)
        except (MemoryError, ImportError):  # sizes were checked first, so the file is not to blame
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
    return Fit(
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
