"""Solvers by name."""

from typing import Any

from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SpecError
from mbs_model.solvers.active_set.solver import ActiveSet
from mbs_model.solvers.auto import ADMM, Auto
from mbs_model.solvers.base import Solver
from mbs_model.solvers.checked import Checked
from mbs_model.solvers.cvxpy.solver import CVXPY
from mbs_model.solvers.direct import Direct
from mbs_model.solvers.interior_point.solver import InteriorPoint
from mbs_model.solvers.method import Method

BACKENDS: dict[str, Method] = {
    "admm": ADMM(),
    "direct": Direct(),
    **{name: CVXPY(name) for name in ("clarabel", "osqp", "scs")},
}
ALGORITHMS: dict[str, Method] = {"active_set": ActiveSet(), "interior_point": InteriorPoint()}
NAMED = {"auto": Auto()} | BACKENDS | ALGORITHMS


def as_solver(solver: Any) -> Method:
    if isinstance(solver, Solver):
        return solver if isinstance(solver, Method) else Checked(solver)
    if isinstance(solver, str) and solver.lower() in NAMED:
        return NAMED[solver.lower()]
    raise SpecError(
        f"solver must be {', '.join(map(repr, NAMED))}, an instance of a Solver such as ADMM(...) "
        f"or, for any other solver that CVXPY has, CVXPY(name); got {solver!r}."
    )


def require_able(solver: Method, problem: BlockProblem) -> None:
    """Refuse a problem that the solver cannot take, naming those that can."""
    if reason := solver.refusal(problem):
        algorithms, backends = (
            [repr(name) for name, other in named.items() if not other.refusal(problem)]
            for named in (ALGORITHMS, BACKENDS)
        )
        own = f"; {' and '.join(algorithms)} can. Use that, or" if algorithms else ". Use"
        raise SpecError(
            f"Solver {solver.name!r} cannot take this model: {reason}{own} {', '.join(backends)}."
        )
