"""Running a user's solver on the documented form of the problem, and verifying its result."""

import math
import time
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SolverError
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import LOOSEST, MethodRequest, MethodSolution, Solution, Solver
from mbs_model.solvers.certificate import is_feasible
from mbs_model.solvers.method import Goal, Method, Workspace, check_convergence

TIGHT = 1e-9  # the excess to which the reference solution is found


class _OutOfTime(BaseException):
    """Stops a user's solver, past any ``except Exception``. Its argument is a `_Stopped`."""


class _Stopped(Solution):
    """The last point that a solver recorded. It has none of that solver's state to start from."""


class Checked(Method):
    """Runs a user's `Solver`, and measures its result against the optimum that "auto" finds."""

    solver: Solver

    is_compiled = False
    advice = "Let it take more iterations, or compare it with solver='auto'."

    def __init__(self, solver: Solver) -> None:
        self.solver, self.name = solver, str(solver.name)

    def refusal(self, problem: BlockProblem) -> str | None:
        return super().refusal(problem) or self.solver.refusal(problem.plain())

    def prepare(self, problem: BlockProblem) -> "_Plain":
        return _Plain(problem, self.solver)

    def solve(self, prepared: "_Plain", lam: Array, request: MethodRequest) -> MethodSolution:  # type: ignore[override]
        claim, start = prepared.claim(lam, request), time.perf_counter()
        solution = self.certify(prepared, lam, claim, request)
        if isinstance(claim, _Stopped):
            solution.warm = None if request.start is None else request.start.warm
        prepared.checking_seconds += time.perf_counter() - start
        return solution

    def certify(
        self, prepared: "_Plain", lam: Array, claim: Solution, asked: MethodRequest
    ) -> MethodSolution:
        """Evaluate the user's solution, and bound its gap by way of the reference solution."""
        problem, block = prepared.problem, prepared.problem.stacked
        x = block.expansion @ claim.x
        z = block.differentiate(x)
        solution = MethodSolution(x, z=z, objective=problem.objective(x, lam, z), warm=claim)
        solution.iterations, solution.solver = int(claim.iterations), self.name
        solution.method, reference = self.name, prepared.reference(lam)
        if is_feasible(problem, x, LOOSEST):
            # A point that breaks its constraints a little may lie below the optimum.
            solution.gap = abs(solution.objective - reference.objective) + reference.gap
        solution.proven = reference.proven
        check_convergence(problem, solution, Goal(asked.tol or LOOSEST, LOOSEST, 1))
        if solution.converged:  # its differences are only nearly zero where the optimum's are zero
            solution.support, solution.u = reference.support, reference.u
        return solution


class _Plain(Workspace):
    """The user's solver prepared on `BlockProblem.plain`, and "auto" prepared for reference."""

    def __init__(self, problem: BlockProblem, solver: Solver) -> None:
        super().__init__(problem)
        self.solver, self.prepared = solver, solver.prepare(problem.plain())
        self._last: MethodSolution | None = None

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        request = MethodRequest(goal.start, goal.aim, goal.max_iter, goal.recorder)
        return MethodSolution.of(self.claim(lam, request))

    def claim(self, lam: Array, request: MethodRequest) -> Solution:
        """Call the user's solver, and check only that its x is finite and has the right shape."""
        start = None if request.start is None else request.start.warm
        recorder = request.recorder and partial(self._record, request)
        asked = replace(request, start=start, recorder=recorder, needs_gap=True, is_series=False)
        try:
            claim = self.solver.solve(self.prepared, lam.copy(), asked)
        except _OutOfTime as stop:
            (claim,) = stop.args
        if not isinstance(claim, Solution) or np.shape(claim.x) != (self.problem.size,):
            raise SolverError(
                f"The solve method of {self.solver.name} must return a Solution whose x has the "
                f"shape ({self.problem.size},); got {claim!r:.80}."
            )
        claim.x = np.array(claim.x, dtype=float)
        if not math.isfinite(np.abs(claim.x).max()):
            raise SolverError(f"{self.solver.name} returned coefficients that are not finite.")
        return claim

    def _record(self, request: MethodRequest, iteration: int, point: Any) -> None:
        """A built-in solver that the user's calls may report an objective, or a function."""

        def expanded() -> Any:
            found = point() if callable(point) else point
            return self.problem.stacked.expansion @ found if np.ndim(found) else found

        assert request.recorder is not None
        request.recorder(iteration, expanded)
        if np.ndim(point) and request.time_left is not None and request.time_left() <= 0:
            raise _OutOfTime(_Stopped(point, iterations=iteration))

    @cached_property
    def _own(self) -> Workspace:
        return Auto().prepare(self.problem)

    def reference(self, lam: Array) -> MethodSolution:
        """An accurate solution by "auto", warm-started from the previous one."""
        self._last = Auto().solve(self._own, lam, MethodRequest(self._last, TIGHT))
        return self._last
