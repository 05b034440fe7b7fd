"""The arguments ``lam`` and ``lams``, checked and put in one form: a number for each term."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.terms import Smooth, Sum

MAX_LAMS = 10**6


def read_lam(declaration: Declaration | Sum, lam: Any) -> Array:
    """A lam for each term. In a sum it is 1 with no penalty, and NaN if it is yet to be chosen."""
    if isinstance(declaration, Declaration):
        if checks.is_sequence(lam):
            raise SpecError("lam is one number. For several, use model.path(x, y, lams=...).")
        return np.array([checks.real(lam, "lam", 0)])
    entries = _entries(declaration, lam)
    levels = read_level_lams(declaration, lam)
    lams = np.ones(len(declaration.terms))
    for number, term in enumerate(declaration.terms):
        if number in levels:
            lams[number] = _geometric_mean(levels[number])
        elif term.is_penalised:
            entry = entries.get(term.name)
            lams[number] = (
                math.nan if entry is None else checks.real(entry, f"lam of {term.name!r}", 0)
            )
    return lams


def read_level_lams(declaration: Declaration | Sum, lam: Any) -> dict[int, Array]:
    """For each term that is given a lam for each level, those. `read_lam` gives their mean."""
    if isinstance(declaration, Declaration):
        return {}
    entries, found = _entries(declaration, lam), {}
    for number, term in enumerate(declaration.terms):
        entry = entries.get(term.name)
        if isinstance(term, Smooth) and not term.shared and checks.is_sequence(entry):
            own = np.array(
                [checks.real(each, f"lam of {term.name!r}", 0) for each in entries[term.name]]
            )
            if not len(own) or own.any() != own.all():
                raise SpecError(f"lam of {term.name!r} must be positive for all levels, or none.")
            found[number] = own
    return found


def _geometric_mean(lams: Array) -> float:
    return float(np.exp(np.log(lams).mean())) if np.ptp(lams) else float(lams[0])


def _entries(declaration: Sum, lam: Any) -> dict[str, Any]:
    """What ``lam`` gives for each name."""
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
    return given


def read_lams(declaration: Declaration | Sum, lams: Any) -> int | Array:
    """A count; or the values, with a row as `read_lam` gives it for each."""
    if checks.is_integer(lams):
        return checks.integer(lams, "lams, as a count,", 1, MAX_LAMS)
    if not checks.is_sequence(lams) or not len(lams):
        raise SpecError(f"lams is a count, or a sequence of at least one value; got {lams!r}.")
    if isinstance(declaration, Declaration):
        return np.array([[checks.real(lam, "Each of lams", 0)] for lam in lams])
    if any(read_level_lams(declaration, lam) for lam in lams):
        raise SpecError("Each of lams has one number for a term. Give a lam for each level to fit.")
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
