"""Choosing a method: `candidates` orders those that suit a problem, and each is tried in turn.

Both "auto" and `ADMM` solve in this way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.errors import MbsError, SolverError
from mbs_model.linalg.dissection import factor_entries
from mbs_model.linalg.normal import grid_of
from mbs_model.solvers import lasso
from mbs_model.solvers.active_set.solver import CURVE_AIM, ActiveSetMethod, is_quick
from mbs_model.solvers.admm.lines import Lines
from mbs_model.solvers.admm.solver import LineADMM, PaperADMM, RowADMM, SpectralADMM
from mbs_model.solvers.admm.spectral import Spectral
from mbs_model.solvers.base import EXACT, SURFACE, MethodRequest, MethodSolution, Recorder
from mbs_model.solvers.cvxpy.solver import LastResort
from mbs_model.solvers.direct import Direct
from mbs_model.solvers.interior_point.chained import ChainedInteriorPoint
from mbs_model.solvers.interior_point.solver import InteriorPointMethod
from mbs_model.solvers.method import Goal, Iterative, Method, Workspace, better
from mbs_model.solvers.proximal_gradient import ProximalGradient

ACTIVE_ROUNDS = 1000
# The ADMM iterations that cost about as much as one interior-point solve. The spectral figure is
# multiplied by the factor's entries per node. Timed on meshes of 40^2, 128^2 and 16^3 nodes.
LINE_ITERATIONS, SPECTRAL_ITERATIONS = 400, 12
PROXIMAL_STEPS = 2  # likewise, timed on a blur of 96^2
NEWTON_STEPS = 4  # a loss other than squared multiplies those budgets by this
SPLIT_ITERATIONS = 1000  # the least budget of the first method of variant="split"
SPECTRAL_NODES = 500  # on a smaller mesh the interior-point method is as quick, and more accurate
SHORT = 10  # a combinatorial method whose gap ends this many times its aim has broken down


class Fallback(NamedTuple):
    """One method of a `FallbackChain`."""

    method: Method
    budget: int | None = None  # the iterations after which the next method is likely the quicker


def candidates(
    problem: BlockProblem, tol: float | None = None, rho: float | None = None
) -> list[Fallback]:
    """The methods that suit a problem, from the fastest to the most reliable."""
    unfactored = _unfactored(problem, tol, rho)
    is_large = problem.size >= SPECTRAL_NODES or Lines.suits(problem)
    listed = [
        (is_quick(problem), Fallback(ActiveSetMethod(tol), ACTIVE_ROUNDS)),
        *((is_large, entry) for entry in unfactored),
        (problem.size >= SPECTRAL_NODES, _proximal(problem, tol)),
        *((True, Fallback(method)) for method in _general(tol)),
    ]
    return [entry for suits, entry in listed if suits and not entry.method.refusal(problem)]


def is_cheap(problem: BlockProblem) -> bool:
    """Whether "auto" solves the problem exactly, in about the time of a few passes over the mesh.

    It does for an unconstrained curve with squared loss, if ell = 2, or ell = 1 and `is_quick`.
    """
    if not isinstance(problem, Quadratic) or not problem.chain or problem.constrained:
        return False
    return problem.stacked.ells == {2} or (problem.stacked.is_lasso and is_quick(problem))


@lru_cache(maxsize=8)
def _general(tol: float | None) -> tuple[Method, ...]:
    return Direct(), InteriorPointMethod(tol), ChainedInteriorPoint(tol), LastResort()


def _proximal(problem: BlockProblem, tol: float | None) -> Fallback:
    if (method := ProximalGradient(tol)).refusal(problem) or not problem.is_factorable:
        return Fallback(method)
    assert problem.lattice is not None
    steps = PROXIMAL_STEPS * factor_entries(grid_of(problem.lattice)) // problem.size
    steps = max(steps, LINE_ITERATIONS) * (1 if problem.proxy is problem else NEWTON_STEPS)
    return Fallback(method, steps)


def _unfactored(problem: BlockProblem, tol: float | None, rho: float | None) -> list[Fallback]:
    """The variant of ADMM that needs no factorisation, as a list: empty if none suits."""
    if problem.lattice is None or lasso.refusal(problem):
        return []
    method: type[LineADMM | SpectralADMM]
    if Lines.suits(problem):
        method, budget = LineADMM, LINE_ITERATIONS
    elif Spectral.suits(problem):
        entries = factor_entries(grid_of(problem.lattice))
        method, budget = SpectralADMM, SPECTRAL_ITERATIONS * entries // problem.size
    else:
        return []
    budget *= 1 if problem.proxy is problem else NEWTON_STEPS
    return [Fallback(method(tol, rho=rho), budget if problem.is_factorable else None)]


class FallbackChain(Workspace):
    """Tries each method in order until one converges, and returns the best solution found.

    The first method is prepared at once, and the others when they are first needed.
    """

    def __init__(self, problem: BlockProblem, listed: list[Fallback]) -> None:
        super().__init__(problem)
        self.listed, self._prepared = listed, {0: listed[0].method.prepare(problem)}
        self._goals: dict[tuple[int, float | None, int], Goal] = {}  # a path repeats them

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        best, failure, spent = None, None, 0
        for number, (method, budget) in enumerate(self.listed):
            if best is not None and goal.is_spent(spent):
                break
            left = goal.max_iter - spent
            most = min(budget or left, left)
            if (key := (number, goal.asked, most)) not in self._goals:
                self._goals[key] = method.goal(
                    self.problem, MethodRequest(tol=goal.asked, max_iter=most)
                )
            start = (best or goal.start) if method.resumes else goal.start
            # Not by _replace, which would cost a quick solve several percent.
            own = Goal._make(
                (*self._goals[key][:3], start, _after(spent, goal.recorder), *goal[5:])
            )
            try:
                if number not in self._prepared:
                    self._prepared[number] = method.prepare(self.problem)
                found = method.solve_to(self._prepared[number], lam, own)
            except MbsError as error:
                if number == 0 and not isinstance(error, SolverError):
                    raise
                failure = failure or error
                continue
            spent += found.iterations
            best = found if best is None else better(self.problem, best, found, goal)
            is_short = best.gap > SHORT * goal.aim * self.problem.scale(best.objective)
            if best.reached and not (is_short and method.is_combinatorial):
                break
        if best is None:
            raise failure or SolverError("No method returned a solution.")
        best.iterations = spent
        return best

    def quick_points(self, lams: Array, goal: Goal) -> list[Array]:
        method, budget = self.listed[0]
        request = MethodRequest(
            tol=goal.asked, max_iter=budget, needs_gap=goal.needs_gap, is_series=goal.is_series
        )
        return self._prepared[0].quick_points(lams, method.goal(self.problem, request))


class _Dispatcher(Method):
    """A method whose workspace is a `FallbackChain`."""

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        is_loose = not problem.chain and not lasso.refusal(problem)
        return (SURFACE, SURFACE) if is_loose else (CURVE_AIM, EXACT)


class Auto(_Dispatcher):
    """The default solver, "auto": it may try every method in `candidates`."""

    name = "auto"
    max_iter = 10**6
    advice = "Try a coarser mesh, a lower order, or another lam."

    def refusal(self, problem: BlockProblem) -> None:
        return None

    def prepare(self, problem: BlockProblem) -> FallbackChain:
        return FallbackChain(problem, candidates(problem))

    def solve_to(self, prepared: Workspace, lam: Array, goal: Goal) -> MethodSolution:
        solution = prepared.solve(lam, goal)
        # A fit names the backend that would repeat it, and `ADMM` covers these cases.
        own = ActiveSetMethod.name, ProximalGradient.name, InteriorPointMethod.name
        if solution.solver in own and not lasso.refusal(prepared.problem):
            solution.solver = ADMMMethod.name
        return solution

    def quick_points(self, prepared: Workspace, lams: Array) -> list[Array]:
        request = MethodRequest(needs_gap=False, is_series=True)
        return prepared.quick_points(lams, self.goal(prepared.problem, request))


@dataclass(repr=False, eq=False)
class ADMMMethod(_Dispatcher, Iterative):
    """The method behind `ADMM`: the fallback chain of its variant, without CVXPY."""

    rho: float | None = None
    variant: str = "fast"

    name = "admm"

    def refusal(self, problem: BlockProblem) -> str | None:
        return lasso.refusal(problem)

    def prepare(self, problem: BlockProblem) -> FallbackChain:
        if self.variant == "paper":
            own = [Fallback(PaperADMM(self.tol, rho=self.rho))]
        elif self.variant == "split":
            first = _unfactored(problem, self.tol, self.rho)
            own = [c._replace(budget=c.budget and max(c.budget, SPLIT_ITERATIONS)) for c in first]
            own.append(Fallback(RowADMM(self.tol, rho=self.rho)))
        else:
            own = [c for c in candidates(problem, self.tol, self.rho) if c.method.is_compiled]
        limit = {"max_iter": self.max_iter}
        return FallbackChain(problem, [c._replace(method=_with(c.method, **limit)) for c in own])

    def solve_to(self, prepared: Workspace, lam: Array, goal: Goal) -> MethodSolution:
        solution = prepared.solve(lam, goal)
        solution.solver = self.name
        return solution


def _after(spent: int, recorder: Recorder | None) -> Recorder | None:
    """Wrap a recorder so that its iteration numbers include those of earlier methods."""
    if recorder is None or not spent:
        return recorder
    return lambda iteration, point: recorder(spent + iteration, point)


def _with(method: Method, **options: int) -> Method:
    """A copy of the method with these options; the method itself if it takes none."""
    return replace(method, **options) if isinstance(method, Iterative) else method
