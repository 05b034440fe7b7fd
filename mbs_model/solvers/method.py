"""The internal interface of a solver, and the test of convergence that all of them share.

A `Method` holds an algorithm's settings. It prepares a `Workspace` for a problem, and the workspace
solves at each lam until it meets a `Goal`.
"""

from __future__ import annotations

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
from mbs_model.solvers.base import (
    EXACT,
    LOOSEST,
    MethodRequest,
    MethodSolution,
    Recorder,
    Solver,
    Timer,
)

# Coefficients this many times the size of the data leave so much rounding that no gap is reliable.
DIVERGENCE_LIMIT = 1e11


class Goal(NamedTuple):
    """A request with the method's defaults filled in."""

    aim: float  # the excess at which a method stops
    accept: float  # the excess below which a method that can do no better has still converged
    max_iter: int
    start: MethodSolution | None = None
    recorder: Recorder | None = None
    asked: float | None = None  # the ``tol`` of the request
    needs_gap: bool = True  # as in `MethodRequest`
    is_series: bool = False  # as in `MethodRequest`
    time_left: Timer | None = None
    retries: bool = True  # as in `MethodRequest`

    def is_spent(self, iterations: int) -> bool:
        """Whether a method must stop after this many iterations, for their number or the time."""
        return iterations >= self.max_iter or (self.time_left is not None and self.time_left() <= 0)

    def record(self, iteration: int, point: Array | float | Callable[[], Array | float]) -> None:
        """Report an iterate or its objective. Pass a function if computing it is costly."""
        if self.recorder is not None:
            self.recorder(iteration, point)


class Workspace(ABC):
    """What a method sets up once for a problem, and reuses at every lam."""

    checking_seconds = 0.0  # the time within `solve` spent on checking a user's solver

    def __init__(self, problem: BlockProblem) -> None:
        self.problem = problem

    @property
    def compile_seconds(self) -> float:
        """The time within `solve` spent on CVXPY's compilation."""
        return 0.0

    @cached_property
    def system(self) -> System:
        return self.problem.proxy.system()

    @abstractmethod
    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        """Minimise at one lam for each block, and return x with its objective and duality gap."""

    def quick_points(self, lams: Array, goal: Goal) -> list[Array]:
        """This workspace's part in `Method.quick_points`. By default it solves no rows."""
        return []


def check_convergence(
    problem: BlockProblem, solution: MethodSolution, goal: Goal
) -> MethodSolution:
    """Set the solution's ``converged`` and ``reached`` from its duality gap, and return it."""
    proxy, scale = problem.proxy, problem.scale(solution.objective)
    largest = np.maximum.reduce(np.abs(solution.x[: problem.size]))
    if not largest <= DIVERGENCE_LIMIT * (proxy.spread + abs(proxy.mean)):
        solution.gap, solution.proven = math.inf, False
    solution.converged = bool(solution.gap <= goal.accept * scale < math.inf)
    solution.reached = solution.converged or bool(solution.gap <= goal.aim * scale < math.inf)
    return solution


def better(
    problem: BlockProblem, first: MethodSolution, second: MethodSolution, goal: Goal
) -> MethodSolution:
    """Choose between two solutions that have been through `check_convergence`.

    The second wins if it alone reached the goal. Otherwise the one with the lower objective does,
    and its gap is measured from the higher of their two lower bounds on the optimum. Under an atom
    a bound holds only near its own point, and is not shared.
    """
    usable = [solution for solution in (first, second) if math.isfinite(solution.gap)]
    if second.reached and not first.reached:
        best = second
    else:
        # A point with no gap may owe a low objective to broken constraints.
        points = usable if usable and problem.constrained else (first, second)
        best = min(points, key=lambda s: s.objective if s.objective == s.objective else math.inf)
        if usable and not problem.stacked.has_atom:
            bound = max(usable, key=lambda solution: solution.objective - solution.gap)
            best.gap = max(best.objective - bound.objective + bound.gap, 0.0)
            best.proven = bound.proven
    best.used_rho = first.used_rho or second.used_rho
    return check_convergence(problem, best, goal)


class Method(ABC):
    """A solver as the library runs it. `registry.as_solver` makes one from a user's argument.

    It has the steps of a `Solver`, but takes a `BlockProblem` and computes its own duality gap.
    """

    name: str
    solver: Solver | None = None  # the exported object that it was made from, if any
    tol: float | None = None
    max_iter = 10_000
    rho: float | None = None  # ADMM's weight on the augmented term, if the user gave one
    advice = "Raise max_iter, or use solver='auto'."  # ends a message that it did not converge
    is_compiled = True  # runs in kernels that release the GIL
    is_combinatorial: ClassVar[bool] = False  # ends at the exact optimum, or has broken down
    resumes: ClassVar[bool] = False  # as a fallback, starts from the earlier methods' best point

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        """The default `Goal.aim` and `Goal.accept`."""
        return EXACT, EXACT

    def goal(self, problem: BlockProblem, request: MethodRequest) -> Goal:
        """Combine the request with this method's settings and defaults."""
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
            request.time_left,
            request.retries,
        )

    def refusal(self, problem: BlockProblem) -> str | None:
        """Why this method cannot take the problem; None if it can."""
        return "only CVXPY's solvers take an atom" if problem.stacked.has_atom else None

    @abstractmethod
    def prepare(self, problem: BlockProblem) -> Workspace:
        """Do the set-up that every lam shares."""

    def solve(self, prepared: Workspace, lam: Array, request: MethodRequest) -> MethodSolution:
        """Minimise at one lam for each block, and check convergence."""
        return self.solve_to(prepared, lam, self.goal(prepared.problem, request))

    def solve_to(self, prepared: Workspace, lam: Array, goal: Goal) -> MethodSolution:
        """Like `solve`, for a goal that is already worked out."""
        solution = prepared.solve(lam, goal)
        solution.solver, solution.method = self.name, solution.method or self.name
        return check_convergence(prepared.problem, solution, goal)

    def quick_points(self, prepared: Workspace, lams: Array) -> list[Array]:
        """The x at as many leading rows of ``lams`` as can be solved exactly with little overhead.

        ``lams`` is positive, with a row for each solve, in falling order, and a column for each
        block. The points have no certificate, and the caller passes the remaining rows to `solve`.
        By default there are none: a solver that the user chose is run in full.
        """
        return []

    def __repr__(self) -> str:
        return f"{type(self).__name__}()" if self.solver is None else repr(self.solver)


@dataclass(repr=False, eq=False)
class Iterative(Method):
    """A method that is constructed with a tolerance and a limit on iterations."""

    tol: float | None = None
    max_iter: int = 10_000
