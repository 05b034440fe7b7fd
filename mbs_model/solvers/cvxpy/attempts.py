"""Solving through CVXPY. If a run cannot be certified, the same engine gets the problem anew."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.assembly.streamed import Streamed
from mbs_model.errors import SolverError
from mbs_model.linalg.base import Step
from mbs_model.solvers.base import EXACT, MethodSolution
from mbs_model.solvers.certificate import Duals
from mbs_model.solvers.cvxpy.atoms import has_atom
from mbs_model.solvers.cvxpy.checking import TIGHT, certify
from mbs_model.solvers.cvxpy.formulation import Formulation
from mbs_model.solvers.cvxpy.running import Runner
from mbs_model.solvers.method import Goal, Workspace, better, check_convergence
from mbs_model.solvers.null import holding_duals
from mbs_model.solvers.null_fit import null_solution
from mbs_model.solvers.smooth import around

# Units of length to try on a curve, as powers of m. The first suits most lam; the others suit very
# smooth and very rough fits.
LENGTHS = 0.5, 0.85, 0.0
LEAN = -1.0  # in place of a length: the lean formulation, which is tried before them
LEAN_GROWTH = 1e9  # of m to the power of the order; past it, differences lose too many digits
FEW_ROWS = 2000  # up to here one solve on the rows is quicker than several on quadratic models


class Attempts(Workspace):
    """Compiles once for each unit of length. ``is_step`` marks a step of Newton's method."""

    def __init__(
        self,
        problem: BlockProblem,
        runner: Runner,
        newton_first: bool = False,
        is_step: bool = False,
    ) -> None:
        super().__init__(problem)
        self.runner, self.newton_first, self.is_step = runner, newton_first, is_step
        self.formulations: dict[float, Formulation] = {}
        self._lengths, chain = list(LENGTHS), problem.chain
        self._is_lean = not chain or float(chain.size) ** chain.reach[0] <= LEAN_GROWTH
        self._is_lean &= not problem.stacked.has_atom

    def begin_with(self, formulation: Formulation) -> None:
        """Try first one that is already compiled, at the first of the `LENGTHS`."""
        self.formulations[LENGTHS[0]], self._is_lean = formulation, False

    @property
    def compile_seconds(self) -> float:
        return self.runner.compile_seconds

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        best, failure, runner = None, None, self.runner
        if not self.is_step:
            runner.reset(goal.max_iter, goal.time_left)
        before = runner.iterations
        is_once = goal.aim > 0 and not goal.retries  # an aim of 0 asks for all that it can do
        for attempt in self._attempts(lam, goal):
            try:
                found = check_convergence(self.problem, attempt(), goal)
            except SolverError as error:
                if is_once:
                    raise
                failure = failure or error
                continue
            best = found if best is None else better(self.problem, best, found, goal)
            # Where digits are wanted, the chain may yet give more than the lean problem did.
            is_exact = (
                self._is_lean and not goal.aim and goal.accept <= EXACT and self.problem.chain
            )
            is_short = is_exact and best.gap > TIGHT * self.problem.scale(best.objective)
            is_loose = goal.aim > goal.accept
            if is_once or is_loose or (best.reached and not is_short):
                break
        if best is None:
            raise failure or SolverError(f"{runner.name} returned no solution.")
        best.iterations = runner.iterations - before
        return best

    def _attempts(self, lam: Array, goal: Goal) -> Iterator[Callable[[], MethodSolution]]:
        problem, engine, by_newton = self.problem, self.runner.engine, []
        if isinstance(problem, Rowwise) and problem.loss.is_smooth:
            newton = around(partial(Attempts, runner=self.runner, is_step=True), problem)
            by_newton = [lambda: newton.solve(lam, goal._replace(max_iter=self._left))]
        if not has_atom(problem) or isinstance(problem, Streamed):
            yield from by_newton
            return
        newton_first = self.newton_first and problem.count > FEW_ROWS
        yield from by_newton if newton_first else []
        first, *others = self._lengths
        at_length = partial(self._at_length, lam, goal.accept)
        loose = dict.fromkeys(engine.tolerances, goal.aim) if goal.aim else {}
        if self._is_lean:
            yield partial(at_length, LEAN, **(loose or engine.lean))
            self._is_lean = False  # it fell short
        if loose:
            yield partial(at_length, first, **loose)
        yield partial(at_length, first)
        if lam.all() and not (self.runner.is_spent or problem.stacked.has_atom):
            yield lambda: certify(problem, self.system, goal.accept, lam, *self._null_fit)
        yield from [] if newton_first or self.runner.is_spent else by_newton
        for length in others if problem.chain else ():
            yield partial(at_length, length)
        for options in engine.retries:
            yield partial(at_length, first, **options)

    @property
    def _left(self) -> int:
        return self.runner.max_iter - self.runner.iterations

    @cached_property
    def _null_fit(self) -> tuple[Step, Duals]:
        """The best fit whose penalty is zero, with stationary duals."""
        problem = self.problem
        if problem.constrained or not problem.loss.is_smooth:
            flat = Formulation(problem, flat=True)
            self.runner.run(flat.problem, "No fit within the bounds has a penalty of zero.")
            (x, *_), (slopes, _, multipliers), _ = flat.read()
        else:
            null = null_solution(problem)
            x, slopes, multipliers = null.x, null.slopes, null.multipliers
        duals = holding_duals(problem, self.system, slopes, multipliers)
        return Step(x, np.zeros(problem.stacked.rows)), duals

    def _at_length(
        self, lam: Array, accept: float, length: float, **options: Any
    ) -> MethodSolution:
        if self.runner.is_spent:
            raise SolverError(f"{self.runner.name} has used all its iterations.")
        if length not in self.formulations:
            with self.runner.compiling():
                self.formulations[length] = Formulation(
                    self.problem, length=length, lean=length == LEAN
                )
        formulation = self.formulations[length]
        formulation.set_lam(lam)
        self.runner.run(formulation.problem, **options)
        solution = certify(self.problem, self.system, accept, lam, *formulation.read()[:2])
        if solution.gap <= accept * self.problem.scale(solution.objective):
            self._lengths.sort(key=lambda other: other != length)  # the next lam may need the same
        return solution
