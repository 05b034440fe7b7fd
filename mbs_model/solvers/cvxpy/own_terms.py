"""Solving a compiled problem with constraints and a term that the user wrote in CVXPY."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from mbs_model._types import Array
from mbs_model.errors import SolverError, SpecError
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import VISIBLE
from mbs_model.solvers.cvxpy.attempts import Attempts
from mbs_model.solvers.cvxpy.checking import certify
from mbs_model.solvers.cvxpy.engines import QP_ONLY
from mbs_model.solvers.cvxpy.formulation import Formulation
from mbs_model.solvers.method import Goal, check_convergence


class OwnTerms(NamedTuple):
    """The constraints that bind anything, and a term of the objective, or None."""

    constraints: list[Any]
    penalty: Any

    @classmethod
    def checked(cls, constraints: Any, penalty: Any, variable: Any) -> "OwnTerms":
        """Each must be one that can be put on the program with this variable."""
        listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        for number, constraint in enumerate(listed):
            if not isinstance(constraint, cp.Constraint):
                raise SpecError(
                    f"Constraint {number} is {constraint!r:.60}, not one of CVXPY's. Write it on "
                    "program.values or program.at(x); shapes such as Increasing() go to the Model."
                )
            _require_usable(constraint, constraint.is_dcp(), f"Constraint {number}", variable)
        if penalty is not None:
            if not isinstance(penalty, cp.Expression) or penalty.size != 1 or penalty.is_complex():
                raise SpecError(
                    f"penalty must be a real, scalar CVXPY expression; got {penalty!r:.60}. Write "
                    "it on program.values or program.at(x), and sum it."
                )
            _require_usable(penalty := cp.sum(penalty), penalty.is_convex(), "penalty", variable)
        return cls([constraint for constraint in listed if constraint.size], penalty)

    @property
    def is_empty(self) -> bool:
        return not self.constraints and self.penalty is None


def _require_usable(part: Any, is_convex: bool, name: str, variable: Any) -> None:
    if not is_convex:
        raise SpecError(f"{name} is not convex by CVXPY's rules (DCP). Restate it.")
    # CVXPY would take it for a free variable, and the part would bind nothing.
    if any(v.name() == variable.name() and v is not variable for v in part.variables()):
        raise SpecError(
            f"{name} is on the values of another program. "
            "Write it anew on this program's values or at(x)."
        )
    if any(parameter.value is None for parameter in part.parameters()):
        raise SpecError(f"{name} has a parameter with no value. Set its .value.")


def solve_under(
    attempts: Attempts,
    formulation: Formulation,
    lam: Array,
    goal: Goal,
    own: OwnTerms,
    is_determined: bool,
) -> MethodSolution:
    """Solve, and give each of the constraints its dual value in the user's units.

    ``is_determined`` says whether the problem would determine the fit without them. The solution's
    objective leaves out the user's term.
    """
    source, runner, unit = attempts.problem, attempts.runner, formulation.unit
    base, posed = formulation.problem, [_in_units(c, unit) for c in own.constraints]
    added = cp.Minimize(0 if own.penalty is None else own.penalty / formulation.worth)
    if runner.name in QP_ONLY and not cp.Problem(added, posed).is_qp():
        raise SpecError(
            f"Solver {runner.name!r} takes only constraints that are piecewise linear, and a "
            "penalty that is piecewise quadratic. Use 'clarabel' or 'scs'."
        )
    problem = cp.Problem(base.objective + added, [*base.constraints, *posed])
    formulation.set_lam(lam)
    runner.reset(goal.max_iter)
    systems = [attempts.system, None] if is_determined else [None]
    kept = [*problem.variables(), *(v for constraint in posed for v in constraint.dual_variables)]

    def attempt(options: dict[str, Any]) -> tuple[MethodSolution, list[Any]]:
        runner.run(problem, "The constraints cannot all hold. Drop or loosen one.", **options)
        point, duals, outside = formulation.read()
        term = 0.0 if own.penalty is None else abs(float(own.penalty.value))
        for system in systems:
            solution = certify(source, system, goal.accept, lam, point, duals, outside)
            # The certificate takes the user's multipliers on trust; check what can be checked.
            solution.gap += formulation.worth * sum(map(_slack, posed))
            if problem.status == cp.USER_LIMIT or any(
                _breach(c, unit) > goal.accept for c in posed
            ):
                solution.gap = np.inf
            if own.penalty is not None and problem.status != cp.OPTIMAL:
                solution.gap = np.inf
            whole = replace(solution, objective=solution.objective + term, proven=False)
            solution = replace(check_convergence(source, whole, goal), objective=solution.objective)
            if solution.converged:
                break
        return solution, [variable.value for variable in kept]

    solution, values = attempt({})
    for options in runner.engine.retries:
        with contextlib.suppress(SolverError):
            if not solution.converged and (again := attempt(options))[0].converged:
                solution, values = again
    for variable, value in zip(kept, values, strict=True):
        variable.save_value(value)
    for constraint, scaled in zip(own.constraints, posed, strict=True):
        factor = formulation.worth / (unit if _is_comparison(constraint) else 1.0)
        for variable, dual in zip(constraint.dual_variables, scaled.dual_variables, strict=True):
            variable.save_value(None if dual.value is None else factor * dual.value)
    if source.stacked.is_lasso and not lam.all() and source.lattice is not None:
        sizes = np.abs(solution.z) * source.lattice.row_lengths
        solution.support = np.flatnonzero(sizes > VISIBLE * source.proxy.spread)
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
