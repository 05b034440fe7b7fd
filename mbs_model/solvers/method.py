"""What the library's own solvers share: a goal, a workspace, and one verdict on convergence."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.linalg.base import System
from mbs_model.solvers.base import EXACT, LOOSEST, Recorder, Request, Solution, Solver
from mbs_model.spec import checks

# Coefficients this many times the size of the data leave so much rounding that no gap is reliable.
DIVERGENCE_LIMIT = 1e11


class Goal(NamedTuple):
    """A `Request`, with everything decided."""

    aim: float  # the excess at which a method stops
    accept: float  # the excess below which a method that can do no better has still converged
    max_iter: int
    start: Solution | None = None
    recorder: Recorder | None = None
    asked: float | None = None  # the ``tol`` of the request
    needs_gap: bool = True  # False if an estimate will do, where a proof would cost more
    is_series: bool = False  # one of many solves, which repay the time to compile more

    def record(self, iteration: int, point: Array | float | Callable[[], Array | float]) -> None:
        """Report an iterate or its objective; or, if finding that takes time, a way to."""
        if self.recorder is not None:
            self.recorder(iteration, point)


class Workspace(ABC):
    """A method that is set up for one problem."""

    checking_seconds = 0.0  # the part of its solves that went on checking a user's solver

    def __init__(self, problem: BlockProblem) -> None:
        self.problem = problem

    @property
    def compile_seconds(self) -> float:
        """The part of its solves that went on CVXPY's reductions."""
        return 0.0

    @cached_property
    def system(self) -> System:
        return self.problem.proxy.system()

    @abstractmethod
    def solve(self, lam: Array, goal: Goal) -> Solution:
        """A point with its objective and its gap."""


def check_convergence(problem: BlockProblem, solution: Solution, goal: Goal) -> Solution:
    """Decide from its gap whether a solution has converged."""
    proxy, scale = problem.proxy, problem.scale(solution.objective)
    largest = np.maximum.reduce(np.abs(solution.x[: problem.size]))
    if not largest <= DIVERGENCE_LIMIT * (proxy.spread + abs(proxy.mean)):
        solution.gap, solution.proven = math.inf, False
    solution.converged = bool(solution.gap <= goal.accept * scale < math.inf)
    solution.reached = solution.converged or bool(solution.gap <= goal.aim * scale < math.inf)
    return solution


def better(problem: BlockProblem, first: Solution, second: Solution, goal: Goal) -> Solution:
    """Of two judged solutions, the lower point with the higher of the two lower bounds."""
    usable = [solution for solution in (first, second) if math.isfinite(solution.gap)]
    if second.reached and not first.reached:
        best = second
    else:
        # A point with no gap may owe a low objective to broken constraints.
        points = usable if usable and problem.constrained else (first, second)
        best = min(points, key=lambda s: s.objective if s.objective == s.objective else math.inf)
        if usable:
            bound = max(usable, key=lambda solution: solution.objective - solution.gap)
            best.gap = max(best.objective - bound.objective + bound.gap, 0.0)
            best.proven = bound.proven
    best.used_rho = first.used_rho or second.used_rho
    return check_convergence(problem, best, goal)


class Method(Solver):
    """A solver of the library's own. It takes problems with links, and proves its own gap."""

    tol: float | None = None
    max_iter = 10_000
    advice: ClassVar[str] = "Raise max_iter, or use solver='auto'."
    is_compiled: ClassVar[bool] = True  # runs in kernels that release the GIL
    is_combinatorial: ClassVar[bool] = False  # ends at the exact optimum, or has broken down
    resumes: ClassVar[bool] = False  # as a fallback, starts from the earlier methods' best point

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        """The default ``aim`` and ``accept``.

        :meta private:
        """
        return EXACT, EXACT

    def goal(self, problem: BlockProblem, request: Request) -> Goal:
        aim, accept = self.accuracy(problem)
        if self.tol is not None:
            aim = accept = min(self.tol, LOOSEST)
        if request.tol is not None:
            aim, accept = request.tol, min(max(request.tol, accept), LOOSEST)
        max_iter = min(self.max_iter, request.max_iter or self.max_iter)
        return Goal(
            aim,
            accept,
            max_iter,
            request.start,
            request.recorder,
            request.tol,
            request.needs_gap,
            request.is_series or request.start is not None,
        )

    @abstractmethod
    def prepare(self, problem: BlockProblem) -> Workspace: ...

    def solve(self, prepared: Workspace, lam: Array, request: Request) -> Solution:
        return self.solve_to(prepared, lam, self.goal(prepared.problem, request))

    def solve_to(self, prepared: Workspace, lam: Array, goal: Goal) -> Solution:
        solution = prepared.solve(lam, goal)
        solution.solver, solution.method = self.name, solution.method or self.name
        return check_convergence(prepared.problem, solution, goal)


@dataclass(frozen=True, repr=False)
class Iterative(Method):
    """A method with the usual two options."""

    tol: float | None = None
    max_iter: int = 10_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_iter", checks.integer(self.max_iter, "max_iter", 1))
        for name in ("tol", "rho"):
            if (value := getattr(self, name, None)) is not None:
                object.__setattr__(self, name, checks.real(value, name, 0, strict=True))

    def __repr__(self) -> str:
        pairs = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        changed = [f"{field.name}={value!r}" for field, value in pairs if value != field.default]
        return f"{type(self).__name__}({', '.join(changed)})"
