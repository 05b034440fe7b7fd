"""Solving a compiled problem under constraints that the user wrote in CVXPY."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from mbs_model._types import Array
from mbs_model.errors import SolverError, SpecError
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.cvxpy.attempts import Attempts
from mbs_model.solvers.cvxpy.checking import certify
from mbs_model.solvers.cvxpy.engines import QP_ONLY
from mbs_model.solvers.cvxpy.formulation import Formulation
from mbs_model.solvers.method import Goal, check_convergence


def checked(constraints: Any, variable: Any) -> list[Any]:
    """The constraints that bind anything, if each can be put on the program with this variable."""
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for number, constraint in enumerate(listed):
        if not isinstance(constraint, cp.Constraint):
            raise SpecError(
                f"Constraint {number} is {constraint!r:.60}, not one of CVXPY's. Write it on "
                "program.values or program.at(x); shapes such as Increasing() go to the Model."
            )
        if not constraint.is_dcp():
            raise SpecError(
                f"Constraint {number} is not convex by CVXPY's rules (DCP). Restate it."
            )
        # CVXPY would take it for a free variable, and the constraint would bind nothing.
        if any(v.name() == variable.name() and v is not variable for v in constraint.variables()):
            raise SpecError(
                f"Constraint {number} is on the values of another program. "
                "Write it anew on this program's values or at(x)."
            )
        if any(parameter.value is None for parameter in constraint.parameters()):
            raise SpecError(f"Constraint {number} has a parameter with no value. Set its .value.")
    return [constraint for constraint in listed if constraint.size]


def solve_under(
    attempts: Attempts, formulation: Formulation, lam: Array, goal: Goal, constraints: Sequence[Any]
) -> MethodSolution:
    """Solve, and give each of the constraints its dual value in the user's units."""
    source, runner, unit = attempts.problem, attempts.runner, formulation.unit
    if runner.name in QP_ONLY and not cp.Problem(cp.Minimize(0), list(constraints)).is_qp():
        raise SpecError(
            f"Solver {runner.name!r} takes only constraints that are piecewise linear. "
            "Use 'clarabel' or 'scs'."
        )
    base, posed = formulation.problem, [_in_units(c, unit) for c in constraints]
    problem = cp.Problem(base.objective, [*base.constraints, *posed])
    formulation.set_lam(lam)
    runner.reset(goal.max_iter)

    def attempt(options: dict[str, Any]) -> tuple[MethodSolution, list[list[Any]]]:
        runner.run(problem, "The constraints cannot all hold. Drop or loosen one.", **options)
        solution = certify(source, attempts.system, goal.accept, lam, *formulation.read())
        # The certificate takes these constraints' multipliers on trust; check what can be checked.
        solution.gap += formulation.worth * sum(map(_slack, posed))
        if problem.status == cp.USER_LIMIT or any(_breach(c, unit) > goal.accept for c in posed):
            solution.gap = np.inf
        solution.proven = False
        return check_convergence(source, solution, goal), [
            [v.value for v in c.dual_variables] for c in posed
        ]

    solution, duals = attempt({})
    for options in runner.engine.retries:
        with contextlib.suppress(SolverError):
            if not solution.converged and (again := attempt(options))[0].converged:
                solution, duals = again
    for constraint, values in zip(constraints, duals, strict=True):
        factor = formulation.worth / (unit if _is_comparison(constraint) else 1.0)
        for variable, value in zip(constraint.dual_variables, values, strict=True):
            variable.save_value(None if value is None else factor * value)
    solution.iterations, solution.solver = runner.iterations, runner.name
    solution.method = runner.name
    return solution


def _is_comparison(constraint: Any) -> bool:
    return isinstance(constraint, Equality | Inequality)


def _in_units(constraint: Any, unit: float) -> Any:
    """A comparison in the user's units of y, restated in those of the formulation."""
    if _is_comparison(constraint):
        return type(constraint)(*(side / unit for side in constraint.args))
    return constraint


def _breach(constraint: Any, unit: float) -> float:
    """How far a constraint from `_in_units` fails to hold, as a share of its size."""
    unit = 1.0 if _is_comparison(constraint) else unit
    size = min(np.abs(side.value).max(initial=0) for side in constraint.args)
    return float(np.max(constraint.violation()) / (unit + size))


def _slack(constraint: Any) -> float:
    """An inequality's share of the duality gap."""
    if not isinstance(constraint, Inequality) or constraint.dual_value is None:
        return 0.0
    slack = np.nan_to_num(constraint.expr.value, neginf=0.0)  # under an infinite bound
    return float(np.abs(constraint.dual_value * slack).sum())
