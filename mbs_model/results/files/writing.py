"""Saving a fit."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.inference.evidence import Evidence
from mbs_model.results.files.archive import write
from mbs_model.results.files.format import CONSTRAINTS, FORMAT, LOSSES, VERSION, path_name
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.interpolation import Basis

Fields = dict[str, Any]
Arrays = dict[str, Array]


def save_fit(fit: Any, path: Any) -> None:
    name, arrays = path_name(path), Arrays()
    header = _function(fit, arrays, "")
    header["fit"] |= _outcome(fit)
    header["evidence"] = fit.evidence and _evidence(fit.evidence)
    if fit.evidence and (squares := fit.evidence.squares):
        arrays |= {"roots": squares.roots, "targets": squares.targets}
        header["evidence"] |= {"rss": float(squares.rss), "shift": float(squares.shift)}
    _write(name, {"kind": "mesh"} | header, arrays)


def _write(name: str, header: Fields, arrays: Arrays) -> None:
    text = np.array(json.dumps(header, allow_nan=False))
    front = {"format": np.array(FORMAT), "version": np.array(VERSION, np.int64), "header": text}
    write(name, front | arrays)


def _function(function: Any, arrays: Arrays, prefix: str) -> Fields:
    """Describe a function on a mesh, and add its arrays."""
    context = function.context
    arrays[f"{prefix}values"] = function.values
    arrays |= {f"{prefix}axis_{axis}": knots for axis, knots in enumerate(context.mesh.axes)}
    if function.support is not None:
        arrays[f"{prefix}support"] = function.support.astype(np.int64)
    return {
        "mesh": {"shape": context.mesh.shape, "periods": context.mesh.periods},
        "model": _model(context.declaration),
        "labels": dataclasses.asdict(context.labels),
        "fit": {
            "lam": float(function.lam),
            "df": _number(function.df),
            "lam_at_end": function.lam_at_end,
            "has_support": function.support is not None,
        },
    }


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
