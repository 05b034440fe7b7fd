"""Solving through CVXPY, with the result judged by the library's own certificate."""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem, Rowwise
from mbs_model.errors import MbsError, SolverError, SpecError
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import Duals, gap_by_repair, support_of
from mbs_model.solvers.cvxpy.formulation import Formulation
from mbs_model.solvers.cvxpy.solver import CVXPY, RETRIES
from mbs_model.solvers.newton import Newton
from mbs_model.solvers.null import null_duals, smooth_null_fit
from mbs_model.solvers.systems import Step, make_system

# Units of length to try on a curve, as powers of m. The first suits most lam; the others suit very
# smooth and very rough fits.
LENGTHS = 0.5, 0.85, 0.0
FEW_ROWS = 2000  # up to here one solve on the rows is quicker than several on quadratic models
TIGHT = 1e-9  # an excess at which what the links miss by no longer matters


class CvxpySession:
    """Compiles once. If a run cannot be certified, the same engine gets the problem posed anew."""

    def __init__(
        self, problem: Problem, solver: CVXPY, compiled: Formulation | None = None
    ) -> None:
        self.problem, self.solver, self.iterations = problem, solver, 0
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
            best = found if best is None else self._better(best, found)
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
        self._run(problem, "The constraints cannot all hold. Drop or loosen one.")
        solution = self._judge(lam, *formulation.read())
        # The certificate takes the force of these constraints on trust; check what can be checked.
        for constraint in posed:
            unit = 1.0 if isinstance(constraint, Equality | Inequality) else formulation.unit
            size = min(np.abs(side.value).max() for side in constraint.args)
            if np.max(constraint.violation()) > self.solver._accept * (unit + size):
                solution.converged = False
            if isinstance(constraint, Inequality) and constraint.dual_value is not None:
                slack = np.nan_to_num(constraint.expr.value, neginf=0.0)  # under an infinite bound
                solution.gap += formulation.worth * float(
                    np.abs(constraint.dual_value * slack).sum()
                )
        solution.converged &= self._is_small(solution) and problem.status != cp.USER_LIMIT
        solution.proven, solution.iterations = False, self.iterations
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
            yield lambda: self._judge(lam, *self.null_fit())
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
        solution = self._judge(lam, *formulation.read()[:2])
        if solution.converged:  # the next lam of a path is likely to need the same
            self._lengths.sort(key=lambda other: other != length)
        return solution

    def _run(self, problem: Any, if_infeasible: str = "", **options: Any) -> None:
        name = self.solver.name
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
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

    def _judge(self, lam: float, point: Step, duals: Duals, outside: Any = 0.0) -> Solution:
        problem, (cone, limits) = self.problem, self.problem.cone
        with np.errstate(all="ignore"):  # an engine that failed may return anything
            objective = problem.objective(point.x, point.z, lam)
            if not math.isfinite(objective):
                return Solution(point.x, point.z, math.inf, math.inf)
            solution = Solution(point.x, point.z, objective, 0.0)
            shortfall = np.maximum(limits - cone @ point.x, 0)
            # No objective is below that of a perfect fit, from which it is counted.
            solution.gap = min(gap_by_repair(problem, lam, point, duals, outside), abs(objective))
            solution.gap += 2 * float(np.abs(duals.pushes) @ shortfall)
        if not self._is_feasible(point.x):
            solution.gap = math.inf
        solution = self._relinked(lam, solution)
        solution.converged = self._is_small(solution)
        if lam > 0 and problem.space.declaration._ells == {1}:
            solution.support = support_of(problem, lam, point.z, duals.u, problem.scale(objective))
        return solution

    def _relinked(self, lam: float, solution: Solution) -> Solution:
        """A curve whose chain an engine left loose, tied again by differences or by sums."""
        problem, space = self.problem, self.problem.space
        if not space.is_curve:
            return solution
        drift = space.resum(solution.x) - solution.x
        drift += problem.proxy.null.minimise(problem.proxy.gradient(drift, about_zero=True))
        tight, tied = TIGHT * problem.scale(solution.objective), []
        for x in (space.lift(solution.x[: space.size]), solution.x + drift):
            z = space.differentiate(x)
            objective = problem.objective(x, z, lam)
            if not tied and abs(objective - solution.objective) <= tight:
                return solution
            gap = max(objective - solution.objective + solution.gap, 0.0)
            tied.append(Solution(x, z, objective, gap if self._is_feasible(x) else math.inf))
        best = min(tied, key=lambda candidate: candidate.gap)
        # At high order on a fine mesh both are noise, and the engine's own point is the truer.
        return solution if solution.gap <= tight and not self._is_small(best) else best

    def _is_feasible(self, x: Array) -> bool:
        cone, limits = self.problem.cone
        return (limits - cone @ x).max(initial=0) <= self.solver._accept * self.problem.proxy.spread

    def _is_small(self, solution: Solution) -> bool:
        return bool(solution.gap <= self.solver._accept * self.problem.scale(solution.objective))

    def _better(self, first: Solution, second: Solution) -> Solution:
        """The lower point, with the higher of the two lower bounds."""
        usable = [s for s in (first, second) if math.isfinite(s.gap)]
        if second.converged or not usable:
            return second if second.converged or second.objective < first.objective else first
        best = min(
            usable if self.problem.constrained else (first, second), key=lambda s: s.objective
        )
        bound = max(usable, key=lambda s: s.objective - s.gap)
        best.gap, best.proven = max(best.objective - bound.objective + bound.gap, 0.0), bound.proven
        best.converged = self._is_small(best)
        return best


def _in_units(constraint: Any, unit: float) -> Any:
    """A comparison in the user's units of y, restated in those of the formulation."""
    if isinstance(constraint, Equality | Inequality):
        return type(constraint)(*(side / unit for side in constraint.args))
    return constraint
