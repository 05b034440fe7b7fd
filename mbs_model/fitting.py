"""From a problem and a solver to fits."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mbs_model._progress import progress
from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import ConvergenceWarning, SolverError, SpecError, warn
from mbs_model.inference.df import deferred_df
from mbs_model.inference.evidence import Evidence, constant_loss, gather
from mbs_model.inference.working import equivalent_squares
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.solvers.existence import require_solvable
from mbs_model.solvers.method import Method, Workspace
from mbs_model.solvers.registry import require_able
from mbs_model.spec import checks

MAX_LAMS = 10**6
ROUNDING = 1e-13  # of an objective, as a share of it; a gap is never stated more finely


class Posed(NamedTuple):
    """A model with its data at one lam, for `compare`."""

    problem: BlockProblem
    lam: Array  # of each block
    given_lam: Any  # as the user gave it
    make_fit: Callable[["Fitter", MethodSolution], Any]


class Fitter:
    """One problem, set up once for one solver."""

    def __init__(self, problem: BlockProblem, solver: Method) -> None:
        require_able(solver, problem)
        self.problem, self.solver = problem, solver
        self._checked: set[bool] = set()
        self._used_rho = False
        self._evidence: Evidence | None = None  # with squared loss, every positive lam has the same

    @cached_property
    def workspace(self) -> Workspace:
        return self.solver.prepare(self.problem)

    @cached_property
    def null_loss(self) -> float:
        return constant_loss(self.problem)

    def require_solvable(self, penalised: bool) -> None:
        if penalised not in self._checked:
            require_solvable(self.problem, penalised)
            self._checked.add(penalised)

    def solve(self, lam: float | Array, request: MethodRequest | None = None) -> MethodSolution:
        """``lam`` is one number for every block, or one for each."""
        lams = np.empty(len(self.problem.blocks))
        lams[:] = lam
        self.require_solvable(any(lams.tolist()))
        with np.errstate(all="ignore"):  # a method that breaks down says so through its gap
            solution = self.solver.solve(self.workspace, lams, request or MethodRequest())
        if math.isnan(solution.objective):
            raise SolverError(f"{self.solver.name} broke down at lam={lam}. {self.solver.advice}")
        self._used_rho |= solution.used_rho
        return solution

    def sweep(
        self,
        lams: Array,
        label: str | None = None,
        tol: float | None = None,
        needs_gap: bool = True,
    ) -> Iterator[tuple[int, MethodSolution]]:
        """Each lam's place and solution, from the largest down, each starting from the last."""
        order, solution = np.argsort(-lams, kind="stable").tolist(), None
        for at in progress(order, len(order), label) if label else order:
            solution = self.solve(
                float(lams[at]),
                MethodRequest(solution, tol, needs_gap=needs_gap, is_series=len(lams) > 1),
            )
            yield at, solution

    def result(self, context: Context, lam: float, solution: MethodSolution) -> Fit:
        problem, chain = self.problem, self.problem.chain
        assert problem.lattice is not None
        values = problem.lattice.values(solution.x) + problem.shift
        support = solution.support if chain else None
        if lam == 0 and chain and problem.stacked.is_lasso:
            rounding = 1e-11 * 2 ** chain.reach[0] * problem.proxy.spread
            support = np.flatnonzero(np.abs(solution.z) > rounding)
        lams, model, evidence = np.array([lam], float), None, self._evidence if lam else None
        if evidence is None:
            working = equivalent_squares(problem, solution.x)
            model = working[0] if problem.loss.has_link and not isinstance(working, str) else None
            evidence = gather(problem, lams, solution, self.null_loss, working)
            self._evidence = evidence if lam and problem.proxy is problem else self._evidence
        return Fit(
            values,
            float(lam),
            float(max(solution.objective, 0.0) + problem.saturated),
            solution.solver,
            bool(solution.converged),
            solution.iterations,
            fit_gap(problem, solution),
            context,
            support,
            deferred_df(problem, lams, solution, model),
            solution.method,
            evidence,
        )

    def fits(self, context: Context, lams: Array) -> list[Fit]:
        """The fits, in the order of ``lams``, with one warning for any that did not converge."""
        found = {at: self.result(context, lams[at], s) for at, s in self.sweep(lams, "lam")}
        fits = [found[at] for at in range(len(lams))]
        self.warn_of(fits)
        return fits

    def warn_of_idle_options(self) -> None:
        if getattr(self.solver, "rho", None) is not None and not self._used_rho:
            warn(
                f"rho had no effect, as {self.solver!r} ran no ADMM iteration on this problem. "
                "Leave rho out, or pass variant='split' to run ADMM and nothing else."
            )

    def warn_of(self, fits: Sequence[Fit]) -> None:
        self.warn_of_idle_options()
        failed = [fit for fit in fits if not fit.converged]
        if failed:
            fit = failed[0]
            others = f" (nor at {len(failed) - 1} other values)" if len(failed) > 1 else ""
            gap = "" if fit.gap is None else f", up to {fit.gap:.2g} above the optimum"
            warn(
                f"{fit.solver} did not converge at lam={fit.lam:.4g}{others}: after "
                f"{fit.iterations} iterations the objective is {fit.objective:.6g}{gap}. "
                f"{self.solver.advice}",
                ConvergenceWarning,
            )


def fit_gap(problem: BlockProblem, solution: MethodSolution) -> float | None:
    """The gap, if it was proven."""
    if not (solution.proven and math.isfinite(solution.gap)):
        return None
    return float(solution.gap + ROUNDING * problem.scale(solution.objective))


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
