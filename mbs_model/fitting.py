"""From a problem and a solver to fits."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._progress import progress
from mbs_model._types import Array
from mbs_model.discrete.problem import Problem
from mbs_model.errors import ConvergenceWarning, SolverError, SpecError, warn
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.solvers.base import Session, Solution, Solver
from mbs_model.solvers.existence import require_solvable
from mbs_model.solvers.freedom import deferred_df
from mbs_model.solvers.lambdas import lam_grid
from mbs_model.spec import checks

MAX_LAMS = 10**6
WILD = 1e11  # values this many times the data's size leave rounding that no certificate survives
ROUNDING = 1e-13  # of an objective, as a share of it; a gap is never stated more finely


class Fitter:
    """One problem, set up once for one solver."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        self._checked: set[bool] = set()

    @cached_property
    def session(self) -> Session:
        return self.solver._prepare(self.problem)

    def require_solvable(self, penalised: bool) -> None:
        if penalised not in self._checked:
            require_solvable(self.problem, penalised)
            self._checked.add(penalised)

    def lams(self, lams: int | Array) -> Array:
        """The values that a checked ``lams`` argument stands for."""
        if not isinstance(lams, int):
            return lams
        self.require_solvable(True)
        return lam_grid(self.problem, lams)

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        self.require_solvable(lam > 0)
        with np.errstate(all="ignore"):  # a method that breaks down says so through its gap
            solution = self.session.solve(lam, start)
        if math.isnan(solution.objective):
            raise SolverError(
                f"{self.solver.name} broke down at lam={lam:g}. {self.solver._advice()}"
            )
        proxy = self.problem.proxy
        if np.abs(solution.x[: proxy.space.size]).max() > WILD * (proxy.spread + abs(proxy.mean)):
            solution.converged = solution.proven = False
        return solution

    def sweep(self, lams: Array, label: str | None = None) -> Iterator[tuple[int, Solution]]:
        """Each lam's place and solution, from the largest down, each starting from the last."""
        order, solution = np.argsort(-lams, kind="stable").tolist(), None
        for at in progress(order, len(order), label) if label else order:
            solution = self.solve(float(lams[at]), solution)
            yield at, solution

    def result(self, context: Context, lam: float, solution: Solution) -> Fit:
        problem, space = self.problem, self.problem.space
        values, gap = space.values(solution.x) + problem.shift, None
        if solution.proven and math.isfinite(solution.gap):
            gap = float(solution.gap + ROUNDING * problem.scale(solution.objective))
        support = solution.support if space.is_curve else None
        if lam == 0 and space.is_curve and space.declaration._ells == {1}:
            rounding = 1e-11 * 2 ** space.reach[0] * problem.proxy.spread
            support = np.flatnonzero(np.abs(solution.z) > rounding)
        return Fit(
            values,
            float(lam),
            float(max(solution.objective, 0.0) + problem.perfect),
            solution.solver or self.solver.name,
            bool(solution.converged),
            solution.iterations,
            gap,
            context,
            support,
            deferred_df(problem, float(lam), solution),
        )

    def fits(self, context: Context, lams: Array) -> list[Fit]:
        """The fits, in the order of ``lams``, with one warning for any that did not converge."""
        found = {at: self.result(context, lams[at], s) for at, s in self.sweep(lams, "lam")}
        fits = [found[at] for at in range(len(lams))]
        self.warn_of(fits)
        return fits

    def warn_of(self, fits: Sequence[Fit]) -> None:
        failed = [fit for fit in fits if not fit.converged]
        if failed:
            fit = failed[0]
            others = f" (nor at {len(failed) - 1} other values)" if len(failed) > 1 else ""
            gap = "" if fit.gap is None else f", up to {fit.gap:.2g} above the optimum"
            warn(
                f"{fit.solver} did not converge at lam={fit.lam:.4g}{others}: after "
                f"{fit.iterations} iterations the objective is {fit.objective:.6g}{gap}. "
                f"{self.solver._advice()}",
                ConvergenceWarning,
            )


def check_lam(lam: Any) -> float:
    if checks.is_sequence(lam):
        raise SpecError("lam is one number. For several, use model.path(x, y, lams=...).")
    return checks.real(lam, "lam", 0)


def check_lams(lams: Any) -> int | Array:
    """A count, or the values."""
    if checks.is_integer(lams):
        return checks.integer(lams, "lams, as a count,", 1, MAX_LAMS)
    if not checks.is_sequence(lams) or not len(lams):
        raise SpecError(f"lams is a count, or a sequence of at least one value; got {lams!r}.")
    return np.array([checks.real(lam, "Each of lams", 0) for lam in lams])
