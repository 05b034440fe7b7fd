"""The arguments ``lam`` and ``lams``, checked and put in one form: a number for each term."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.terms import Sum

MAX_LAMS = 10**6


def read_lam(declaration: Declaration | Sum, lam: Any) -> Array:
    """A lam for each term. In a sum it is 1 with no penalty, and NaN if it is yet to be chosen."""
    if isinstance(declaration, Declaration):
        if checks.is_sequence(lam):
            raise SpecError("lam is one number. For several, use model.path(x, y, lams=...).")
        return np.array([checks.real(lam, "lam", 0)])
    names = [term.name for term in declaration.terms if term.is_penalised]
    if isinstance(lam, Mapping) or hasattr(lam, "to_dict") and set(lam.index) <= set(names):
        given = {str(name): value for name, value in lam.items()}
        if unknown := [name for name in given if name not in names]:
            raise SpecError(
                f"lam names {unknown[0]!r}, which is not a penalised term; those are {names}."
            )
    elif checks.is_sequence(lam):
        if len(lam) != len(names):
            raise SpecError(
                f"lam needs one entry for each of the {len(names)} penalised terms {names}; got "
                f"{len(lam)}. One number serves for all, and a dict by name for some."
            )
        given = dict(zip(names, lam, strict=True))
    else:
        given = dict.fromkeys(names, None if lam is None else checks.real(lam, "lam", 0))
    values = {
        name: math.nan
        if given.get(name) is None
        else checks.real(given[name], f"lam of {name!r}", 0)
        for name in names
    }
    return np.array([values.get(term.name, 1.0) for term in declaration.terms])


def read_lams(declaration: Declaration | Sum, lams: Any) -> int | Array:
    """A count; or the values, with a row as `read_lam` gives it for each."""
    if checks.is_integer(lams):
        return checks.integer(lams, "lams, as a count,", 1, MAX_LAMS)
    if not checks.is_sequence(lams) or not len(lams):
        raise SpecError(f"lams is a count, or a sequence of at least one value; got {lams!r}.")
    if isinstance(declaration, Declaration):
        return np.array([[checks.real(lam, "Each of lams", 0)] for lam in lams])
    return np.array([read_lam(declaration, lam) for lam in lams])


def open_lams(declaration: Declaration | Sum) -> Array:
    """What `read_lam` gives when every lam is yet to be chosen."""
    return (
        np.array([math.nan])
        if isinstance(declaration, Declaration)
        else read_lam(declaration, None)
    )


def shown_lam(declaration: Declaration | Sum, lams: Array) -> Any:
    """As a user gives it: a number, or for a sum a dict by name."""
    if isinstance(declaration, Declaration):
        return float(lams[0])
    pairs = zip(declaration.terms, lams.tolist(), strict=True)
    return {term.name: lam for term, lam in pairs if term.is_penalised}
