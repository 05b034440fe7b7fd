"""Saving a fit."""

import dataclasses
import json
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.bases import FactorBasis, LinearBasis, SmoothBasis
from mbs_model.assembly.gram_design import GramSquares
from mbs_model.assembly.operator_design import OperatorSquares
from mbs_model.errors import SpecError
from mbs_model.results.estimate import Estimate
from mbs_model.results.files.archive import sparse_arrays, write
from mbs_model.results.files.fields import write_number
from mbs_model.results.files.format import CONSTRAINTS, FORMAT, LOSSES, NOISES, VERSION, path_name
from mbs_model.results.files.levels import write_level
from mbs_model.results.files.penalties import write_penalty
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.terms import Factor, Sum

Fields = dict[str, Any]
Arrays = dict[str, Array]


def save(estimate: Estimate, path: Any) -> None:
    name, design, outcome = path_name(path), estimate.design, estimate.outcome
    arrays = {"intercept": np.array(estimate.values.intercept)}
    arrays |= {} if estimate.duals is None else {"duals": estimate.duals}
    header = {
        "kind": "Additive" if design.has_intercept else "Model",
        "loss": _part(design.loss),
        "noise": noise if isinstance(noise := design.declaration.noise, str) else _part(noise),
        "gain": design.bases[0].gain,
        "table": design.schema.header._asdict()
        | {"slots": [(*slot[:2], *slot.crossed) for slot in design.schema.slots]},
        "labels": dataclasses.asdict(design.schema.labels),
        "terms": [_term(estimate, number, arrays) for number in range(len(design.bases))],
        "fit": outcome._asdict()
        | {"objective": write_number(outcome.objective), "gap": write_number(outcome.gap)}
        | {"lam_at_end": estimate.lam_at_end},
        "statistics": _statistics(estimate, arrays),
    }
    text = np.array(json.dumps(header, allow_nan=False))
    front = {"format": np.array(FORMAT), "version": np.array(VERSION, np.int64), "header": text}
    write(name, front | arrays)


def _term(estimate: Estimate, number: int, arrays: Arrays) -> Fields:
    declaration, basis = estimate.design.declaration, estimate.design.bases[number]
    prefix, support = f"term_{number}_", estimate.supports[number]
    term = declaration.terms[number] if isinstance(declaration, Sum) else None
    arrays[f"{prefix}values"] = estimate.values.terms[number]
    arrays |= sparse_arrays(f"{prefix}constraints", estimate.constraints[number])
    if support is not None:
        arrays[f"{prefix}support"] = support.astype(np.int64)
    fields = {
        "kind": "Factor" if isinstance(basis, FactorBasis) else "Linear",
        "name": basis.name,
        "columns": term.columns if term else basis.axes,
        "by": by.column if isinstance(by := getattr(term, "by", None), Factor) else by,
        "by_factor": isinstance(by, Factor),
        "axes": basis.axes,
        "levels": basis.levels and [*map(write_level, basis.levels)],
        "centre": float(basis.centre),
        "scale": float(basis.scale),
        "lam": float(estimate.lams[number]) if basis.is_penalised else None,
        "df": None if estimate.dfs is None else float(estimate.dfs[number]),
        "constraints": estimate.constraints[number].shape[0],
        "has_support": support is not None,
    }
    if isinstance(basis, LinearBasis):
        fields["extent"] = basis.extent
    if isinstance(basis, SmoothBasis):
        arrays |= {f"{prefix}axis_{axis}": knots for axis, knots in enumerate(basis.mesh.axes)}
        mesh: Fields = {"shape": basis.mesh.shape, "periods": basis.mesh.periods}
        if basis.cells is not None:
            arrays[f"{prefix}cells"], mesh["has_region"] = basis.cells.kept, True
        fields |= {
            "kind": "Smooth",
            "mesh": mesh,
            "model": _model(basis, prefix, arrays),
            "span": basis.span,
        }
        fields["level_lams"] = None if basis.level_lams is None else basis.level_lams.tolist()
    return fields


def _model(basis: SmoothBasis, prefix: str, arrays: Arrays) -> Fields:
    model = basis.declaration
    if isinstance(model.interpolation, Basis):
        raise SpecError(
            "A fit with a Basis cannot be saved, because a file holds no code. Pickle the fit, or "
            "use a built-in interpolation, such as 'spline'."
        )
    return {
        "penalty": write_penalty(model.penalty, basis.mesh, prefix, arrays),
        "k": model.k,
        "interpolation": model.interpolation,
        "rescale": "local" if basis.is_local else model.rescale,
        "constraints": [*map(_part, model.constraints)],
    }


def _statistics(estimate: Estimate, arrays: Arrays) -> Fields | None:
    if (statistics := estimate.statistics) is None:
        return None
    names = [
        "null_loss",
        "loss",
        "precision",
        "unit",
        "log_likelihood",
        "log_weight",
        "format_2_factor",
    ]
    squares, meat = statistics.squares, statistics.meat
    fields: Fields = {name: write_number(getattr(statistics, name)) for name in names}
    fields |= {"count": int(statistics.count), "refusal": statistics.refusal, "form": None}
    fields["meat"] = meat and {
        "rows": meat.root.shape[0],
        "clusters": meat.clusters,
        "share": meat.share,
        "is_whitened": meat.whitening is not None,
    }
    if meat is not None:
        arrays |= sparse_arrays(
            "meat", sparse.csr_array(meat.root[:, estimate.design.layout.places])
        )
        arrays |= {} if meat.whitening is None else sparse_arrays("whitening", meat.whitening)
    if isinstance(squares, GramSquares):
        moments, places = squares.moments, estimate.design.layout.places
        arrays |= sparse_arrays("gram", sparse.triu(moments.gram.to_sparse()[places][:, places]))
        arrays["with_y"] = moments.with_y[places]
        fields |= {"form": "gram", "of_y": float(moments.of_y), "centre": float(moments.centre)}
    elif isinstance(squares, OperatorSquares):
        arrays |= sparse_arrays("design", squares.design) | {"response": squares.response}
        fields |= {name: float(getattr(squares, name)) for name in squares._fields[2:]}
        fields |= {"form": "rows", "rows": len(squares.response)}
    elif squares is not None:
        arrays |= {"roots": squares.roots, "targets": squares.targets}
        fields |= {"form": "windows", "rss": float(squares.rss), "shift": float(squares.shift)}
    return fields


def _part(part: Any) -> Fields:
    if type(part) not in (*LOSSES, *CONSTRAINTS, *NOISES):
        raise SpecError(f"{part!r} is not built in, so a file cannot name it. Pickle the fit.")
    return {"name": type(part).__name__, **dataclasses.asdict(part)}
