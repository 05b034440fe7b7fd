"""The one ordered list of methods, and the two solvers that go down it: "auto" and `ADMM`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import MbsError, SolverError
from mbs_model.linalg.dissection import factor_entries
from mbs_model.linalg.normal import grid_of
from mbs_model.solvers import lasso
from mbs_model.solvers.active_set.pieces import Pieces
from mbs_model.solvers.active_set.solver import CURVE_AIM, ActiveSet
from mbs_model.solvers.admm.lines import Lines
from mbs_model.solvers.admm.solver import LineADMM, PaperADMM, RowADMM, SpectralADMM
from mbs_model.solvers.admm.spectral import Spectral
from mbs_model.solvers.base import EXACT, SURFACE, Recorder, Request, Solution
from mbs_model.solvers.cvxpy.solver import LastResort
from mbs_model.solvers.direct import Direct
from mbs_model.solvers.interior_point.chained import ChainedInteriorPoint
from mbs_model.solvers.interior_point.solver import InteriorPoint
from mbs_model.solvers.method import Goal, Iterative, Method, Workspace, better
from mbs_model.spec import checks

ACTIVE_ROUNDS = 1000
# The iterations that cost about as much as a solve by the interior-point method. Those of the
# spectral ADMM are for each entry that a node has in the factor; timed at 40^2, 128^2 and 16^3.
LINE_ITERATIONS, SPECTRAL_ITERATIONS = 400, 12
NEWTON_STEPS = 4  # what another loss multiplies that cost by
SPLIT_ITERATIONS = 1000  # the least before the split ADMM changes its splitting
SPECTRAL_NODES = 500  # on a smaller mesh the interior-point method is as quick, and more accurate
SHORT = 10  # an exact method that ends this many times above its aim has broken down


class Fallback(NamedTuple):
    method: Method
    budget: int | None = None  # the iterations after which the next method is likely the quicker


def candidates(
    problem: BlockProblem, tol: float | None = None, rho: float | None = None
) -> list[Fallback]:
    """The methods that suit a problem, from the fastest to the surest."""
    unfactored = _unfactored(problem, tol, rho)
    is_quick = problem.size >= SPECTRAL_NODES or Lines.suits(problem)
    listed = [
        (Pieces.suits(problem), Fallback(ActiveSet(tol), ACTIVE_ROUNDS)),
        *((is_quick, entry) for entry in unfactored),
        *((True, Fallback(method)) for method in _general(tol)),
    ]
    return [entry for suits, entry in listed if suits and not entry.method.refusal(problem)]


@lru_cache(maxsize=8)
def _general(tol: float | None) -> tuple[Method, ...]:
    return Direct(), InteriorPoint(tol), ChainedInteriorPoint(tol), LastResort()


def _unfactored(problem: BlockProblem, tol: float | None, rho: float | None) -> list[Fallback]:
    """The splitting of ADMM that needs no factorisation, if there is one for this problem."""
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
    """Tries each candidate until one converges. Each is set up when it is first needed."""

    def __init__(self, problem: BlockProblem, listed: list[Fallback]) -> None:
        super().__init__(problem)
        self.listed, self._prepared = listed, {0: listed[0].method.prepare(problem)}
        self._goals: dict[tuple[int, float | None, int], Goal] = {}  # a path repeats them

    def solve(self, lam: Array, goal: Goal) -> Solution:
        best, failure, spent = None, None, 0
        for number, (method, budget) in enumerate(self.listed):
            left = goal.max_iter - spent
            if left <= 0:
                break
            most = min(budget or left, left)
            if (key := (number, goal.asked, most)) not in self._goals:
                self._goals[key] = method.goal(self.problem, Request(tol=goal.asked, max_iter=most))
            start = (best or goal.start) if method.resumes else goal.start
            own = Goal(*self._goals[key][:3], start, _after(spent, goal.recorder), *goal[5:])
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


class _Dispatcher(Method):
    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        is_loose = not problem.chain and not lasso.refusal(problem)
        return (SURFACE, SURFACE) if is_loose else (CURVE_AIM, EXACT)


@dataclass(frozen=True)
class Auto(_Dispatcher):
    """The whole list."""

    name = "auto"
    max_iter = 10**6
    advice = "Try a coarser mesh, a lower order, or another lam."

    def prepare(self, problem: BlockProblem) -> FallbackChain:
        return FallbackChain(problem, candidates(problem))

    def solve_to(self, prepared: Workspace, lam: Array, goal: Goal) -> Solution:
        solution = prepared.solve(lam, goal)
        if solution.solver == ActiveSet.name or (
            solution.solver == InteriorPoint.name and not lasso.refusal(prepared.problem)
        ):
            solution.solver = ADMM.name
        return solution


@dataclass(frozen=True, repr=False)
class ADMM(_Dispatcher, Iterative):
    """The bundled solver for ℓ = 1 with a smooth loss. ``Fit.method`` says which algorithm ran.

    Parameters
    ----------
    tol : float, optional
        The excess of the objective that must be proven; anything above 1e-4 counts as 1e-4.
        By default a curve is solved exactly, and a surface to 1e-5.
    max_iter : int
        The most iterations of one solve, over all its methods.
    rho : float, optional
        The weight of the augmented term. If no ADMM iteration runs, giving it is a warning. The
        default of the paper's variant is λ, for plain differences and a standardised y. The other
        variants adapt theirs as they go; where they give each row its own, this is the central one.
    variant : {"fast", "split", "paper"}
        ``"fast"`` picks the quickest of the library's own methods, which may be no ADMM at all.
        ``"split"`` runs ADMM iterations and nothing else. ``"paper"`` is the paper's plain
        iteration, for teaching and comparison; it is slow to converge.
    """

    rho: float | None = None
    variant: str = "fast"

    name = "admm"
    advice = "Raise max_iter, or use solver='auto'."

    def __post_init__(self) -> None:
        checks.choice(self.variant, "variant", ("fast", "paper", "split"))
        super().__post_init__()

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

    def solve_to(self, prepared: Workspace, lam: Array, goal: Goal) -> Solution:
        solution = prepared.solve(lam, goal)
        solution.solver = self.name
        return solution


def _after(spent: int, recorder: Recorder | None) -> Recorder | None:
    """A recorder that counts on from the iterations of earlier methods."""
    if recorder is None or not spent:
        return recorder
    return lambda iteration, point: recorder(spent + iteration, point)


def _with(method: Method, **options: int) -> Method:
    return replace(method, **options) if isinstance(method, Iterative) else method
