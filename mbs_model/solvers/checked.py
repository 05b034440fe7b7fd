"""A user's solver: given the plain form of the problem, and never taken at its word."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SolverError
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import LOOSEST, Request, Solution, Solver
from mbs_model.solvers.certificate import shortfall
from mbs_model.solvers.method import Goal, Method, Workspace, check_convergence

TIGHT = 1e-9  # the excess to which the dual bound is sought


@dataclass(frozen=True)
class Checked(Method):
    solver: Solver

    is_compiled = False
    advice = "Let it take more iterations, or compare it with solver='auto'."

    def __post_init__(self) -> None:
        vars(self)["name"] = str(self.solver.name)

    def __repr__(self) -> str:
        return repr(self.solver)

    def refusal(self, problem: BlockProblem) -> str | None:
        return self.solver.refusal(problem.plain())

    def prepare(self, problem: BlockProblem) -> "_Plain":
        return _Plain(problem, self.solver)

    def solve(self, prepared: "_Plain", lam: Array, request: Request) -> Solution:  # type: ignore[override]
        claim, start = prepared.claim(lam, request), time.perf_counter()
        solution = self.certify(prepared, lam, claim, request)
        prepared.checking_seconds += time.perf_counter() - start
        return solution

    def certify(self, prepared: "_Plain", lam: Array, claim: Solution, asked: Request) -> Solution:
        """The claimed point, with its gap to a dual bound that the library's own methods prove."""
        problem, block = prepared.problem, prepared.problem.stacked
        x = block.expansion @ claim.x
        z = block.differentiate(x)
        solution = Solution(x, z=z, objective=problem.objective(x, lam, z), warm=claim)
        solution.iterations, solution.solver = int(claim.iterations), self.name
        solution.method, reference = self.name, prepared.reference(lam)
        if shortfall(problem, x).max(initial=0) <= LOOSEST * problem.proxy.spread:
            # A point that breaks its constraints a little may lie below the optimum.
            solution.gap = abs(solution.objective - reference.objective) + reference.gap
        solution.proven = reference.proven
        check_convergence(problem, solution, Goal(asked.tol or LOOSEST, LOOSEST, 1))
        if solution.converged:  # its own zeros are blurred, and the optimum's are known
            solution.support = reference.support
        return solution


class _Plain(Workspace):
    def __init__(self, problem: BlockProblem, solver: Solver) -> None:
        super().__init__(problem)
        self.solver, self.prepared = solver, solver.prepare(problem.plain())
        self._last: Solution | None = None

    def solve(self, lam: Array, goal: Goal) -> Solution:
        return self.claim(lam, Request(goal.start, goal.aim, goal.max_iter, goal.recorder))

    def claim(self, lam: Array, request: Request) -> Solution:
        """What the user's solver returns, checked for its shape alone."""
        asked, recorder = Request(None, request.tol, request.max_iter), request.recorder
        if request.start is not None:
            asked.start = request.start.warm
        if recorder is not None:
            expansion = self.problem.stacked.expansion
            asked.recorder = lambda at, x: recorder(at, lambda: expansion @ x)
        claim = self.solver.solve(self.prepared, lam.copy(), asked)
        if not isinstance(claim, Solution) or np.shape(claim.x) != (self.problem.size,):
            raise SolverError(
                f"The solve method of {self.solver.name} must return a Solution whose x has the "
                f"shape ({self.problem.size},); got {claim!r:.80}."
            )
        claim.x = np.array(claim.x, dtype=float)
        if not math.isfinite(np.abs(claim.x).max()):
            raise SolverError(f"{self.solver.name} returned coefficients that are not finite.")
        return claim

    @cached_property
    def _own(self) -> Workspace:
        return Auto().prepare(self.problem)

    def reference(self, lam: Array) -> Solution:
        self._last = Auto().solve(self._own, lam, Request(self._last, TIGHT))
        return self._last
