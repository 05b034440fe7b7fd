"""Solving through CVXPY, in as many attempts as it takes to certify a result."""

import contextlib
import threading
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from mbs_model.discrete.problem import Problem, Rowwise
from mbs_model.errors import MbsError, SolverError, SpecError
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import Duals
from mbs_model.solvers.cvxpy.formulation import Formulation
from mbs_model.solvers.cvxpy.referee import Referee
from mbs_model.solvers.cvxpy.solver import CVXPY, RETRIES
from mbs_model.solvers.newton import Newton
from mbs_model.solvers.null import null_duals, smooth_null_fit
from mbs_model.solvers.systems import Step, make_system

# Units of length to try on a curve, as powers of m. The first suits most lam; the others suit very
# smooth and very rough fits.
LENGTHS = 0.5, 0.85, 0.0
# OSQP swaps the handler of Ctrl-C while it runs; two runs at once would lose it for good.
ONE_AT_A_TIME = threading.Lock()
FEW_ROWS = 2000  # up to here one solve on the rows is quicker than several on quadratic models


class CvxpySession:
    """Compiles once. If a run cannot be certified, the same engine gets the problem posed anew."""

    def __init__(
        self, problem: Problem, solver: CVXPY, compiled: Formulation | None = None
    ) -> None:
        self.problem, self.solver, self.iterations = problem, solver, 0
        self.referee = Referee(problem, solver._accept)
        self._formulations = {LENGTHS[0]: compiled} if compiled else {}
        self._lengths = list(LENGTHS)
        self._null_fit: tuple[Step, Duals] | None = None

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        best, failure, self.iterations = None, None, 0
        for attempt in self._attempts(lam, start):
            try:
                found = attempt()
            except SolverError as error:
                failure = failure or error
                continue
            best = found if best is None else self.referee.better(best, found)
            if best.converged:
                break
        if best is None:
            raise failure or SolverError(f"{self.solver.name} returned no solution.")
        best.iterations = self.iterations
        return best

    def solve_under(self, lam: float, constraints: Sequence[Any]) -> Solution:
        """Solve with a user's constraints on the compiled formulation."""
        formulation, self.iterations = self._formulations[LENGTHS[0]], 0
        base, posed = formulation.problem, [_in_units(c, formulation.unit) for c in constraints]
        problem = cp.Problem(base.objective, [*base.constraints, *posed])
        formulation.set_lam(lam)

        def attempt(options: dict[str, Any]) -> Solution:
            self._run(problem, "The constraints cannot all hold. Drop or loosen one.", **options)
            solution = self.referee.judge(lam, *formulation.read())
            # The certificate takes these constraints' force on trust; check what can be checked.
            solution.gap += formulation.worth * sum(map(_slack, posed))
            holds = all(_breach(c, formulation.unit) <= self.solver._accept for c in posed)
            ended = problem.status != cp.USER_LIMIT
            solution.converged, solution.proven = (
                holds and ended and self.referee.is_small(solution),
                False,
            )
            return solution

        solution = attempt({})
        for options in RETRIES.get(self.solver.name, ()):
            with contextlib.suppress(SolverError):
                if not solution.converged and (again := attempt(options)).converged:
                    solution = again
        solution.iterations = self.iterations
        return solution

    def null_fit(self) -> tuple[Step, Duals]:
        """The best fit whose penalty is zero, with duals that balance."""
        problem, space = self.problem, self.problem.space
        if self._null_fit is None:
            if problem.constrained or not problem.loss._smooth:
                flat = Formulation(problem, flat=True)
                self._run(flat.problem, "No fit within the bounds has a penalty of zero.")
                (x, *_), (slopes, _, pushes), _ = flat.read()
            else:
                (x, slopes), pushes = smooth_null_fit(problem), np.empty(0)
            force = (problem.weights * slopes) @ problem.design - pushes @ problem.cone[0]
            u = null_duals(make_system(problem.proxy), force)
            self._null_fit = Step(x, np.zeros(space.rows)), Duals(slopes, u, pushes)
        return self._null_fit

    def _attempts(self, lam: float, start: Solution | None) -> Iterator[Any]:
        problem, by_newton = self.problem, []
        if isinstance(problem, Rowwise) and problem.loss._smooth:
            by_newton = [partial(self._by_newton, problem, lam, start)]
        newton_first = self.solver._newton_first and problem.count > FEW_ROWS
        yield from by_newton if newton_first else []
        first, *others = self._lengths
        yield partial(self._at_length, first, lam)
        if lam > 0:
            yield lambda: self.referee.judge(lam, *self.null_fit())
        yield from [] if newton_first else by_newton
        for length in others if problem.space.is_curve else ():
            yield partial(self._at_length, length, lam)
        for options in RETRIES.get(self.solver.name, ()):
            yield partial(self._at_length, first, lam, **options)

    def _by_newton(self, problem: Rowwise, lam: float, start: Solution | None) -> Solution:
        prepare = partial(CvxpySession, solver=self.solver)
        solution = Newton(prepare, problem, self.solver._accept).solve(lam, start)
        self.iterations += solution.iterations
        return solution

    def _at_length(self, length: float, lam: float, **options: Any) -> Solution:
        if length not in self._formulations:
            self._formulations[length] = Formulation(self.problem, length=length)
        formulation = self._formulations[length]
        formulation.set_lam(lam)
        self._run(formulation.problem, **options)
        solution = self.referee.judge(lam, *formulation.read()[:2])
        if solution.converged:  # the next lam of a path is likely to need the same
            self._lengths.sort(key=lambda other: other != length)
        return solution

    def _run(self, problem: Any, if_infeasible: str = "", **options: Any) -> None:
        name = self.solver.name
        try:
            with ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(**self.solver._settings(options))
        except MbsError:
            raise
        except (TypeError, ValueError, AttributeError, OverflowError) as error:
            kind = SpecError if self.solver.options else SolverError
            raise kind(f"{self.solver!r} was refused: {error}. Check its options.") from error
        except Exception as error:  # each engine has exceptions of its own
            raise SolverError(f"{name} failed: {error} {self.solver._advice()}") from error
        self.iterations += int(problem.solver_stats.num_iters or 0)
        values = [variable.value for variable in problem.variables()]
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and if_infeasible:
            raise SolverError(if_infeasible)
        if any(value is None or not np.isfinite(value).all() for value in values):
            raise SolverError(f"{name} ended as {problem.status!r}. {self.solver._advice()}")


def _in_units(constraint: Any, unit: float) -> Any:
    """A comparison in the user's units of y, restated in those of the formulation."""
    if isinstance(constraint, Equality | Inequality):
        return type(constraint)(*(side / unit for side in constraint.args))
    return constraint


def _breach(constraint: Any, unit: float) -> float:
    """How far a constraint from `_in_units` fails to hold, as a share of its size."""
    unit = 1.0 if isinstance(constraint, Equality | Inequality) else unit
    size = min(np.abs(side.value).max() for side in constraint.args)
    return float(np.max(constraint.violation()) / (unit + size))


def _slack(constraint: Any) -> float:
    """An inequality's share of the duality gap."""
    if not isinstance(constraint, Inequality) or constraint.dual_value is None:
        return 0.0
    slack = np.nan_to_num(constraint.expr.value, neginf=0.0)  # under an infinite bound
    return float(np.abs(constraint.dual_value * slack).sum())
