"""Judging an engine's point by the library's own objective and certificate."""

import math
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.linalg.base import Step, System
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import (
    Duals,
    gap_as_given,
    gap_by_repair,
    is_feasible,
    shortfall,
    support_of,
)

TIGHT = 1e-9  # an excess at which what the links miss by no longer matters


def certify(
    problem: BlockProblem,
    system: System | None,
    accept: float,
    lam: Array,
    point: Step,
    duals: Duals,
    outside: Any = 0.0,
) -> MethodSolution:
    """``accept`` is the excess, and the breach of a constraint, that still counts as converged.

    There is no ``system`` if the problem alone does not determine the fit.
    """
    with np.errstate(all="ignore"):  # an engine that failed may return anything
        objective = problem.objective(point.x, lam, point.z)
        if not math.isfinite(objective):
            return MethodSolution(point.x, z=point.z)
        if system is None:
            gap = gap_as_given(problem, lam, point, duals, outside)
        else:
            gap = gap_by_repair(problem, system, lam, point, objective, duals, outside)
        # No objective is below the saturated loss, from which it is counted.
        gap = min(gap, abs(objective - problem.least))
        gap += 2 * float(np.abs(duals.multipliers) @ shortfall(problem, point.x))
    solution = _tied(problem, accept, point.x, point.z, objective, gap)
    if problem.chain and system is not None:
        solution = _relinked(problem, accept, lam, solution)
    solution.u, solution.multipliers = duals.u, duals.multipliers
    if lam.all() and problem.stacked.is_lasso:
        solution.support = support_of(problem, lam, point.z, duals.u, problem.scale(objective))
    return solution


def _tied(
    problem: BlockProblem, accept: float, x: Array, z: Array, objective: float, gap: float
) -> MethodSolution:
    gap = gap if is_feasible(problem, x, accept) else math.inf
    return MethodSolution(x, z=z, objective=objective, gap=gap)


def _relinked(
    problem: BlockProblem, accept: float, lam: Array, solution: MethodSolution
) -> MethodSolution:
    """A curve whose chain an engine left loose, tied again by differences or by sums."""
    chain = problem.chain
    assert chain is not None
    drift = chain.resum(solution.x) - solution.x
    drift += problem.proxy.null.minimise(problem.proxy.gradient(drift, about_zero=True))
    tight = TIGHT * problem.scale(solution.objective)
    tied: list[MethodSolution] = []
    for x in (chain.lift(chain.values(solution.x)), solution.x + drift):
        z = chain.differentiate(x)
        objective = problem.objective(x, lam, z)
        if not tied and abs(objective - solution.objective) <= tight:
            return solution
        gap = max(objective - solution.objective + solution.gap, 0.0)
        tied.append(_tied(problem, accept, x, z, objective, gap))
    best = min(tied, key=lambda candidate: candidate.gap)
    # At high order on a fine mesh both are noise, and the engine's own point is the truer.
    is_small = best.gap <= accept * problem.scale(best.objective)
    return solution if solution.gap <= tight and not is_small else best
