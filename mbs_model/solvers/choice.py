"""Solvers by name, and the automatic choice among them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mbs_model.discrete.problem import Problem
from mbs_model.errors import MbsError, SolverError, SpecError
from mbs_model.solvers.admm import ADMM
from mbs_model.solvers.base import Session, Solution, Solver
from mbs_model.solvers.cvxpy.solver import CVXPY, ClarabelByNewton
from mbs_model.solvers.direct import Direct
from mbs_model.spec.declaration import Declaration

# From the fastest down.
NAMED: dict[str, Callable[[], Solver]] = {
    "admm": ADMM,
    "direct": Direct,
    "clarabel": lambda: CVXPY("clarabel"),
    "osqp": lambda: CVXPY("osqp"),
    "scs": lambda: CVXPY("scs"),
}
FALLBACK = ClarabelByNewton()


def fastest(declaration: Declaration) -> Solver:
    return next(
        solver for solver in (ADMM(), Direct(), FALLBACK) if not solver._refusal(declaration)
    )


@dataclass(frozen=True)
class Auto(Solver):
    """The fastest solver that suits, and Clarabel for any lam at which that one fails."""

    name = "auto"

    def _refusal(self, declaration: Declaration) -> str | None:
        return None

    def _prepare(self, problem: Problem) -> Session:
        return _AutoSession(problem)

    def _advice(self) -> str:
        return "Try a coarser mesh, a lower order, or another lam."


class _AutoSession:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.solver = problem, fastest(problem.space.declaration)
        self.session = self.solver._prepare(problem)

    @cached_property
    def second(self) -> Session:
        return FALLBACK._prepare(self.problem)

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        first = None
        try:
            first = self.session.solve(lam, start)
            first.solver = self.solver.name
            if first.converged or self.solver is FALLBACK:
                return first
        except SolverError:
            if self.solver is FALLBACK:
                raise
        try:
            second = self.second.solve(lam)
        except MbsError:
            if first is None:
                raise
            return first
        second.solver = FALLBACK.name
        return (
            first
            if first and not second.converged and first.objective <= second.objective
            else second
        )


def as_solver(solver: Any) -> Solver:
    if isinstance(solver, Solver):
        return solver
    make = (NAMED | {"auto": Auto}).get(solver.lower()) if isinstance(solver, str) else None
    if make is None:
        raise SpecError(
            f"solver must be 'auto', {', '.join(map(repr, NAMED))}, ADMM(...) or, for any other "
            f"solver that CVXPY has, CVXPY(name); got {solver!r}."
        )
    return make()


def suitable(solver: Any, declaration: Declaration) -> Solver:
    """The solver that was asked for. Raises if it cannot take the model, naming those that can."""
    chosen = as_solver(solver)
    if reason := chosen._refusal(declaration):
        able = ", ".join(
            repr(name) for name, make in NAMED.items() if not make()._refusal(declaration)
        )
        raise SpecError(f"Solver {chosen.name!r} cannot take this model: {reason}. Use {able}.")
    return chosen
