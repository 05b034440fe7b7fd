"""One solver's timed run along the lams of a comparison."""

import copy
import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import MbsError, raise_if_interrupted
from mbs_model.fitting import Fitter, smoothest_first
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.solvers.checked import Checked
from mbs_model.solvers.method import Method

THINNING = 1.02  # a history keeps an iterate if its number is this many times the last one's


class Course(NamedTuple):
    """What every solver of a comparison is given."""

    assembly: Assembly
    lams: Array  # a row for each solve
    time_limit: float | None = None

    def copy(self) -> Assembly:
        """The problem with caches of its own, so that no solver inherits another's set-up."""
        assembly = copy.copy(self.assembly)
        assembly.problem, assembly.solvable = copy.deepcopy(assembly.problem), set()
        return assembly


class Run(NamedTuple):
    """One solve."""

    fitter: Fitter
    solution: MethodSolution
    setup_seconds: float
    solve_seconds: float
    points: list[tuple[int, float, float]] | None  # iteration, seconds, objective
    is_late: bool  # whether it reached the time limit

    @property
    def seconds(self) -> float:
        return self.setup_seconds + self.solve_seconds


class Stopwatch:
    """Times a solve, and stands still while it notes an iterate."""

    def __init__(self, problem: BlockProblem, lam: Array, limit: float) -> None:
        self.problem, self.lam, self.limit = problem, lam, limit
        self.points: list[tuple[int, float, float]] = []
        self.best: tuple[float, Array] | None = None  # the least objective noted, with its x
        self.start = time.perf_counter()

    def seconds(self) -> float:
        return time.perf_counter() - self.start

    def time_left(self) -> float:
        return self.limit - self.seconds()

    def record(self, iteration: int, point: Any) -> None:
        if self.points and iteration < THINNING * self.points[-1][0]:
            return
        seconds, point = self.seconds(), point() if callable(point) else point
        objective = self.problem.objective(point, self.lam) if np.ndim(point) else point
        self.points.append((iteration, seconds, objective))
        if np.ndim(point) and objective < (self.best[0] if self.best else math.inf):
            self.best = objective, np.array(point)
        self.start = time.perf_counter() - seconds

    def best_of(self, last: MethodSolution) -> MethodSolution:
        """A solution that was cut short, or a better iterate on the way to it, with no duals.

        Under constraints a lower objective may come of breaking them, and the last stands.
        """
        if self.best is None or self.problem.constrained or last.objective <= self.best[0]:
            return last
        objective, x = self.best
        z, gap = self.problem.stacked.differentiate(x), last.gap - (last.objective - objective)
        return replace(last, x=x, z=z, u=None, objective=objective, gap=gap, support=None, df=None)


def race(course: Course, solver: Method, tol: float | None) -> list[Run | str]:
    """For each lam a run, or the reason that there is none. Each starts from the smoother one."""
    try:
        assembly = course.copy()
        if reason := solver.refusal(assembly.problem):
            return [f"cannot take this model: {reason}"] * len(course.lams)
        fitter, order = Fitter(assembly, solver), smoothest_first(course.lams)
        began = time.perf_counter()
        fitter.require_solvable(course.lams[order[0]])
        _ = fitter.workspace
    except Exception as error:
        return [failure(error)] * len(course.lams)
    setup, last, runs = time.perf_counter() - began, None, dict[int, Run | str]()
    for at in order:
        request = MethodRequest(last, tol, is_series=len(order) > 1, retries=tol is None)
        try:
            runs[at] = run = _run(fitter, course.lams[at], request, setup, course.time_limit)
        except Exception as error:
            runs[at] = failure(error)
            continue
        if math.isfinite(run.solution.objective):
            setup, last = 0.0, run.solution
        else:
            runs[at] = "failed: its objective is not finite"
    return [runs[at] for at in range(len(order))]


def _run(
    fitter: Fitter, lams: Array, request: MethodRequest, setup: float, limit: float | None
) -> Run:
    # A subclass's `prepare` may return anything.
    def aside() -> Array:
        names = "compile_seconds", "checking_seconds"
        return np.array([getattr(fitter.workspace, name, 0.0) for name in names])

    before, left = aside(), math.inf if limit is None else limit - setup
    watch = Stopwatch(fitter.problem, fitter.assembly.of_blocks(lams), left)
    request.recorder, request.time_left = watch.record, None if limit is None else watch.time_left
    solution = fitter.solve(lams, request)
    seconds, (compiling, checking) = watch.seconds(), (aside() - before).tolist()
    if (is_late := seconds - checking >= left) and not solution.reached:
        solution = watch.best_of(solution)
    has_history = fitter.solver.is_compiled or isinstance(fitter.solver, Checked)
    points = watch.points if has_history else None
    return Run(fitter, solution, setup + compiling, seconds - compiling - checking, points, is_late)


def failure(error: Exception) -> str:
    """A row's reason. An error that is not the library's own is named."""
    raise_if_interrupted(error)
    kind = "" if isinstance(error, MbsError) else type(error).__name__
    return ": ".join(filter(None, ["failed", kind, " ".join(str(error).split())]))
