"""From a problem and a solver to fits."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._progress import progress
from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.design import Assembly, Design, Gathered
from mbs_model.assembly.determination import is_unusual, why_undetermined
from mbs_model.assembly.placing import gram_design
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.assembly.window_design import WindowDesign
from mbs_model.data.rows import Data, Source
from mbs_model.errors import ConvergenceWarning, DataError, SolverError, warn
from mbs_model.inference.families import family_of
from mbs_model.inference.linearisation import Linearisation, nonzero_rows, why_no_df
from mbs_model.inference.sufficient import SufficientStatistics, constant_loss, summarise
from mbs_model.linalg.null import Undetermined
from mbs_model.results.estimate import Estimate, Outcome
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.solvers.existence import require_solvable
from mbs_model.solvers.method import Method, Workspace
from mbs_model.solvers.registry import require_able

ROUNDING = 1e-13  # of an objective, as a share of it; a gap is never stated more finely


def assemble(design: Design, rows: Source, lams: Array, gathered: Gathered = None) -> Assembly:
    """The problem of these rows, for lams like these: only which of them are 0 matters."""
    unpenalised = [number for number, lam in enumerate(lams.tolist()) if lam == 0]
    if rows.dependence is not None:
        design = design.declaring(noise=rows.dependence.noise)
    assembly = design.pose(design.gather(rows) if gathered is None else gathered, unpenalised)
    assembly.log_weight = rows.summary.log_weight
    assembly.rows = rows if isinstance(rows, Data) and rows.dependence is not None else None
    if isinstance(design, WindowDesign) and design.has_intercept:
        try:
            require_fit(assembly, lams)
        except DataError:
            # A term of a sum is refused less: what the data leave undetermined is held at zero.
            if design.layout.past_limits():
                raise
            return assemble(
                gram_design(design.declaration, design.schema, design.bases), rows, lams
            )
    return assembly


def require_fit(assembly: Assembly, lams: Array) -> None:
    """Refuse data that determine no fit at these lams. Each set of zeros is checked only once."""
    is_on = assembly.of_blocks(lams) > 0
    if (key := is_on.tobytes()) not in assembly.solvable:
        try:
            require_solvable(assembly.problem, is_on)
        except Undetermined:
            basis = assembly.design.bases[0]
            if not (
                assembly.problem.lattice and isinstance(basis, SmoothBasis) and is_unusual(basis)
            ):
                raise
            rows = assembly.problem.proxy.design @ assembly.problem.stacked.expansion
            raise DataError(why_undetermined(basis, rows.T @ rows)) from None
        assembly.solvable.add(key)


class Fitter:
    """One assembled problem, set up once for one solver. Every ``lams`` has one for each term."""

    def __init__(self, assembly: Assembly, solver: Method) -> None:
        require_able(solver, assembly.problem)
        self.assembly, self.problem, self.solver = assembly, assembly.problem, solver
        self._used_rho = False
        self._statistics: SufficientStatistics | None = None  # under squared loss, every fit's

    @cached_property
    def workspace(self) -> Workspace:
        return self.solver.prepare(self.problem)

    @cached_property
    def _null_loss(self) -> float:
        return constant_loss(self.problem)

    def require_solvable(self, lams: Array | None = None) -> None:
        """Refuse data that determine no fit at these lams; by default, at positive ones."""
        require_fit(self.assembly, np.ones(len(self.assembly.blocks)) if lams is None else lams)

    def solve(self, lams: Array, request: MethodRequest | None = None) -> MethodSolution:
        self.require_solvable(lams)
        with np.errstate(all="ignore"):  # a method that breaks down says so through its gap
            solution = self.solver.solve(
                self.workspace, self.assembly.of_blocks(lams), request or MethodRequest()
            )
        if math.isnan(solution.objective):
            raise SolverError(
                f"{self.solver.name} broke down{self._where(lams)}. {self.solver.advice}"
            )
        self._used_rho |= solution.used_rho
        return solution

    def sweep(
        self, lams: Array, label: str | None = None, needs_gap: bool = True
    ) -> Iterator[tuple[int, MethodSolution]]:
        """The place and the solution of each row of lams, from the smoothest, with warm starts."""
        order, solution = smoothest_first(lams), None
        for at in progress(order, len(order), label) if label else order:
            request = MethodRequest(solution, needs_gap=needs_gap, is_series=len(lams) > 1)
            solution = self.solve(lams[at], request)
            yield at, solution

    def estimate(self, lams: Array, solution: MethodSolution) -> Estimate:
        assembly, problem, model = self.assembly, self.problem, None
        lam, statistics = assembly.of_blocks(lams), self._statistics
        if statistics is None:
            statistics, model = summarise(assembly, lam, solution, self._null_loss)
            is_fixed = isinstance(problem, Quadratic) and not (
                statistics.meat and statistics.meat.clusters
            )
            self._statistics = statistics if is_fixed else None
        # Only under a likelihood is the model for bands the loss's own.
        model = model if model is None or family_of(problem.loss).is_likelihood else None
        dfs = deferred_dfs(assembly, lam, solution, model)
        outcome = Outcome(
            float(max(solution.objective, problem.least) + problem.saturated),
            _proven_gap(problem, solution),
            bool(solution.converged),
            solution.solver,
            solution.method,
            int(solution.iterations),
        )
        results = assembly.values(solution.x), lams, _supports(assembly, lam, solution)
        design = assembly.design
        duals = solution.u if not design.has_intercept and design.smooths[0].has_dual else None
        return Estimate(
            design, *results, assembly.constraints, dfs, statistics, outcome, None, duals
        )

    def estimates(self, lams: Array) -> list[Estimate]:
        """The fit at each row of lams, with one warning for any that did not converge."""
        found = {at: self.estimate(lams[at], solution) for at, solution in self.sweep(lams, "lam")}
        estimates = [found[at] for at in range(len(lams))]
        self.warn_of(estimates)
        return estimates

    def warn_of_idle_options(self) -> None:
        if getattr(self.solver, "rho", None) is not None and not self._used_rho:
            warn(
                f"rho had no effect, as {self.solver!r} ran no ADMM iteration on this problem. "
                "Leave rho out, or pass variant='split' to run ADMM and nothing else."
            )

    def warn_of(self, estimates: Sequence[Estimate]) -> None:
        self.warn_of_idle_options()
        if inert := self.assembly.inert:
            warn(
                f"A constraint of {inert.names[0]!r} binds nothing: another term spans its slope, "
                "and can undo it, or the data do not fix that slope. Drop the other term, or give "
                "it a penalty on first derivatives too."
            )
        if failed := [estimate for estimate in estimates if not estimate.outcome.converged]:
            fit, where = failed[0].outcome, self._where(failed[0].lams)
            others = f" (nor at {len(failed) - 1} other values)" if len(failed) > 1 else ""
            gap = "" if fit.gap is None else f", up to {fit.gap:.2g} above the optimum"
            warn(
                f"{fit.solver} did not converge{where}{others}: after {fit.iterations} iterations "
                f"the objective is {fit.objective:.6g}{gap}. {self.solver.advice}",
                ConvergenceWarning,
            )

    def _where(self, lams: Array) -> str:
        return "" if self.assembly.design.has_intercept else f" at lam={lams[0]:.4g}"


def smoothest_first(lams: Array) -> list[int]:
    """The order of the rows of lams, by their products."""
    sizes = lams[:, 0] if lams.shape[1] == 1 else np.log(np.maximum(lams, 1e-300)).sum(axis=1)
    return np.argsort(-sizes, kind="stable").tolist()


def deferred_dfs(
    assembly: Assembly, lam: Array, solution: MethodSolution, model: Quadratic | None = None
) -> Any:
    """Each term's df; or a way to find them that holds nothing of the data's size; or None.

    ``lam`` has one for each block, and ``model`` is the working model if that is at hand.
    """
    problem, in_terms = assembly.problem, (assembly.blocks, assembly.holds_intercept)
    if solution.df is not None and len(problem.blocks) == 1:
        return np.array([solution.df - assembly.holds_intercept])
    if why_no_df(problem) or not problem.is_factorable:
        return None
    return partial(_term_dfs, Linearisation.at(problem, lam, solution, model), *in_terms)


def _term_dfs(linearisation: Linearisation, blocks: Array, holds_intercept: bool) -> Array:
    return linearisation.dfs[blocks] - holds_intercept


def _supports(assembly: Assembly, lam: Array, solution: MethodSolution) -> list[Array | None]:
    """For each term with breakpoints, its differences that are not zero."""
    problem, supports = assembly.problem, list[Array | None]([None] * len(assembly.blocks))
    curves = {at: basis for at, basis in assembly.design.smooths.items() if basis.has_breakpoints}
    if not curves:
        return supports
    rows = nonzero_rows(problem, lam, solution)
    if len(problem.blocks) == 1:
        return [rows]
    starts = problem.starts
    for number, basis in curves.items():
        if problem.blocks[block := assembly.blocks[number]].rows and lam[block]:
            supports[number] = np.flatnonzero(np.isin(starts[block] + basis.places, rows))
    return supports


def _proven_gap(problem: BlockProblem, solution: MethodSolution) -> float | None:
    if not (solution.proven and math.isfinite(solution.gap)):
        return None
    return float(solution.gap + ROUNDING * problem.scale(solution.objective))
