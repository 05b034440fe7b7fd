"""From a user's ``solver`` argument to the `Method` that runs it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SpecError
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import Solver
from mbs_model.solvers.checked import Checked
from mbs_model.solvers.direct import Direct
from mbs_model.solvers.method import Method
from mbs_model.solvers.settings import (
    ADMM,
    CVXPY,
    ActiveSet,
    BuiltInSolver,
    InteriorPoint,
    method_of,
)

# What `compare` runs by default.
BACKENDS: dict[str, Method] = {
    "admm": method_of(ADMM()),
    "direct": Direct(),
    **{name: method_of(CVXPY(name)) for name in ("clarabel", "osqp", "scs")},
}
# Algorithms that "auto" and "admm" choose among, and that can also be run alone.
ALGORITHMS = {solver.name: method_of(solver) for solver in (ActiveSet(), InteriorPoint())}
NAMED = {"auto": Auto()} | BACKENDS | ALGORITHMS


def as_solver(solver: Any) -> Method:
    """The method for a ``solver`` argument: a name or a `Solver`. A `Method` is returned as is."""
    if isinstance(solver, str) and solver.lower() in NAMED:
        return NAMED[solver.lower()]
    if isinstance(solver, BuiltInSolver):
        return method_of(solver)
    if isinstance(solver, Solver):
        return Checked(solver)
    if isinstance(solver, Method):
        return solver
    raise SpecError(
        f"solver must be {', '.join(map(repr, NAMED))}, an instance of a Solver such as ADMM(...) "
        f"or, for any other solver that CVXPY has, CVXPY(name); got {solver!r}."
    )


def labels(methods: Sequence[Method]) -> list[str]:
    """What `compare` calls these methods. No two have the same label."""
    found = [*map(_label, methods)]
    for shared in set(found):
        places = [at for at, label in enumerate(found) if label == shared]
        if len(places) > 1:
            for at, label in zip(places, _told_apart([methods[at] for at in places]), strict=True):
                found[at] = label
    return [
        f"{label} #{found[:at].count(label) + 1}" if label in found[:at] else label
        for at, label in enumerate(found)
    ]


def _told_apart(methods: Sequence[Method]) -> list[str]:
    """Labels by the simple attributes in which the solvers differ; failing that, by their reprs."""
    settings = [
        {
            name: repr(value)
            for name, value in getattr(method.solver, "__dict__", {}).items()
            if not name.startswith("_") and (value is None or np.isscalar(value))
        }
        for method in methods
    ]
    shared = set.intersection(*(set(own.items()) for own in settings))
    differing = [
        ", ".join(f"{k}={v}" for k, v in own.items() if (k, v) not in shared) for own in settings
    ]
    if len(set(differing)) < len(set(reprs := [*map(repr, methods)])):
        return reprs
    pairs = zip(map(_label, methods), differing, strict=True)
    return [f"{label}({own})" if own else label for label, own in pairs]


def _label(method: Method) -> str:
    """Its name, or its repr if the name would hide the settings of a built-in solver."""
    if isinstance(method, Checked):
        return method.name
    is_default = method.name not in NAMED or method.solver == NAMED[method.name].solver
    has_options = isinstance(method.solver, CVXPY) and bool(method.solver.options)
    return method.name if is_default and not has_options else repr(method)


def require_able(solver: Method, problem: BlockProblem) -> None:
    """Raise a `SpecError` if the solver cannot take the problem, and name those that can."""
    if reason := solver.refusal(problem):
        algorithms, backends = (
            [repr(name) for name, other in named.items() if not other.refusal(problem)]
            for named in (ALGORITHMS, BACKENDS)
        )
        own = f"; {' and '.join(algorithms)} can. Use that, or" if algorithms else ". Use"
        raise SpecError(
            f"Solver {solver.name!r} cannot take this model: {reason}{own} {', '.join(backends)}."
        )
