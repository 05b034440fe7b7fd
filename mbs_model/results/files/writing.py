"""Saving a fit."""

import dataclasses
import json
import math
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.blocks import Block
from mbs_model.errors import SpecError
from mbs_model.inference.additive_reml import square_weights
from mbs_model.inference.evidence import Evidence
from mbs_model.results.files.archive import write
from mbs_model.results.files.format import CONSTRAINTS, FORMAT, LOSSES, TERMS, VERSION, path_name
from mbs_model.results.files.levels import write_level
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.terms import Smooth

Fields = dict[str, Any]
Arrays = dict[str, Array]


def save_fit(fit: Any, path: Any) -> None:
    name, arrays = path_name(path), {"values": fit.values}
    header = _mesh_model(fit.mesh, fit.context.declaration, arrays, "")
    header["labels"] = dataclasses.asdict(fit.context.labels)
    header["fit"] = _outcome(fit) | {"lam": float(fit.lam), "lam_at_end": fit.lam_at_end}
    header["fit"]["has_support"] = fit.support is not None
    if fit.support is not None:
        arrays["support"] = fit.support.astype(np.int64)
    header["evidence"] = fit.evidence and _evidence(fit.evidence)
    if fit.evidence and (squares := fit.evidence.squares):
        arrays |= {"roots": squares.roots, "targets": squares.targets}
        header["evidence"] |= {"rss": float(squares.rss), "shift": float(squares.shift)}
    _write(name, {"kind": "mesh"} | header, arrays)


def save_additive(fit: Any, path: Any) -> None:
    name, estimate, arrays = path_name(path), fit.estimate, Arrays()
    layout, coordinates, evidence = estimate.layout, estimate.coordinates, estimate.evidence
    model, lams, shift = evidence.squares
    moments = model.moments
    header = {
        "kind": "additive",
        "loss": _part(layout.declaration.loss),
        "table": layout.header._asdict() | {"slots": layout.slots},
        "labels": dataclasses.asdict(layout.labels),
        "terms": [
            _term(term, arrays, f"term_{at}_") | {"given_up": int(estimate.given_up[at])}
            for at, term in enumerate(fit.terms)
        ],
        "blocks": [_block(b, arrays, f"block_{at}_") for at, b in enumerate(model.blocks)],
        "fit": _outcome(fit),
        "evidence": _evidence(evidence)
        | {"shift": float(shift), "centre": float(moments.centre - model.shift)}
        | {"of_y": float(moments.of_y), "border": moments.gram.border},
        "moves": coordinates.moves.shape[1],
    }
    arrays |= {"coefficients": estimate.coefficients, "x": estimate.x, "block_lams": lams}
    arrays |= {"kept": coordinates.kept.astype(np.int64), "gram": moments.gram.dense}
    arrays |= {"with_y": moments.with_y, "support": np.flatnonzero(estimate.local.support)}
    if estimate.has_df:
        arrays["dfs"] = estimate.local.dfs
    for part in ("moves", "tests", "units"):
        _add_sparse(arrays, part, getattr(coordinates, part))
    for part in () if moments.gram.corner is None else ("cross", "corner"):
        _add_sparse(arrays, part, getattr(moments.gram, part))
    _write(name, header, arrays)


def _term(term: Any, arrays: Arrays, prefix: str) -> Fields:
    basis, declared = term.basis, term.basis.term
    fields = {
        "kind": next(kind.__name__ for kind in TERMS if isinstance(declared, kind)),
        "name": declared.name,
        "columns": declared.columns,
        "slots": basis.slots,
        "levels": basis.levels and [write_level(level) for level in basis.levels],
        "centre": float(basis.centre),
        "scale": float(basis.scale),
        "lam": term.lam,
    }
    if isinstance(declared, Smooth):
        fields |= {"by": declared.by} | _mesh_model(basis.mesh, basis.declaration, arrays, prefix)
    return fields


def _block(block: Block, arrays: Arrays, prefix: str) -> Fields:
    _add_sparse(arrays, f"{prefix}differences", block.differences)
    _add_sparse(arrays, f"{prefix}null", block.null_basis)
    arrays[f"{prefix}weights"] = square_weights(block)
    terms = [norm.rows.stop - norm.rows.start for norm in block.norms]
    return {
        "size": int(block.size),
        "free": int(block.null_basis.shape[1]),
        "rows": [*map(int, terms)],
    }


def _add_sparse(arrays: Arrays, name: str, matrix: Sparse) -> None:
    matrix = sparse.csr_array(matrix)
    arrays[f"{name}_data"] = matrix.data.astype(float)
    arrays[f"{name}_indices"] = matrix.indices.astype(np.int64)
    arrays[f"{name}_indptr"] = matrix.indptr.astype(np.int64)


def _write(name: str, header: Fields, arrays: Arrays) -> None:
    text = np.array(json.dumps(header, allow_nan=False))
    front = {"format": np.array(FORMAT), "version": np.array(VERSION, np.int64), "header": text}
    write(name, front | arrays)


def _mesh_model(mesh: Mesh, model: Declaration, arrays: Arrays, prefix: str) -> Fields:
    arrays |= {f"{prefix}axis_{axis}": knots for axis, knots in enumerate(mesh.axes)}
    return {"mesh": {"shape": mesh.shape, "periods": mesh.periods}, "model": _model(model)}


def _model(model: Declaration) -> Fields:
    if isinstance(model.interpolation, Basis):
        raise SpecError(
            "A fit with a Basis cannot be saved, because a file holds no code. Pickle the fit, or "
            "use a built-in interpolation, such as 'spline'."
        )
    return {
        "penalty": [
            {
                "orders": t.orders,
                "ell": _number(t.ell),
                "scales": t.scales,
                "isotropic": t.isotropic,
            }
            for t in model.penalty.terms
        ],
        "k": model.k,
        "interpolation": model.interpolation,
        "rescale": model.rescale,
        "loss": _part(model.loss),
        "constraints": [_part(constraint) for constraint in model.constraints],
    }


def _part(part: Any) -> Fields:
    if type(part) not in (*LOSSES, *CONSTRAINTS):
        raise SpecError(f"{part!r} is not built in, so a file cannot name it. Pickle the fit.")
    return {"name": type(part).__name__, **dataclasses.asdict(part)}


def _outcome(fit: Any) -> Fields:
    numbers = {name: _number(getattr(fit, name)) for name in ("objective", "gap", "df")}
    state = {"converged": fit.converged, "iterations": int(fit.iterations)}
    return numbers | state | {"solver": fit.solver, "method": fit.method}


def _evidence(evidence: Evidence) -> Fields:
    names = "null_loss", "loss", "precision", "unit", "inflation"
    numbers = {name: _number(getattr(evidence, name)) for name in names}
    facts = {"count": int(evidence.count), "refusal": evidence.refusal}
    return numbers | facts | {"has_squares": evidence.squares is not None}


def _number(value: float | None) -> float | str | None:
    """JSON has no infinity."""
    return None if value is None else "inf" if value == math.inf else float(value)
