"""ADMM on the split alpha = z: a linear solve, a soft threshold, and a step of the dual."""

import math

import numpy as np

from mbs_model.discrete.problem import Quadratic
from mbs_model.solvers.admm.settings import Settings
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import gap_by_factor
from mbs_model.solvers.systems import Step, System

CHECK_EVERY = 20  # a certificate costs about three iterations


def split(
    problem: Quadratic,
    system: System,
    lam: float,
    settings: Settings,
    start: Solution | None,
) -> Solution:
    """The paper's iteration, with the factor 2 of the loss restored. The dual ``u`` is unscaled."""
    space, bounds = problem.space, min(lam, 1e150) * problem.space.scales
    rho = np.full(space.rows, settings.rho or bounds.mean() / problem.spread)
    factor, pull = system.factor(rho / 2), problem.gradient(np.zeros(space.unknowns))
    alpha, u = np.zeros(space.rows), np.zeros(space.rows)
    if start is not None:
        alpha, u = start.z, u if start.warm is None else start.warm * bounds
    lower = -math.inf
    for iteration in range(1, settings.max_iter + 1):
        x, z, *_ = factor.solve(pull + space.adjoint(u - rho * alpha), refine=False)
        ahead = u + rho * z
        u = np.clip(ahead, -bounds, bounds)
        alpha = (ahead - u) / rho
        if iteration % CHECK_EVERY == 0 or iteration == settings.max_iter:
            objective = problem.objective(x, z, lam)
            gap = gap_by_factor(problem, lam, Step(x, z), u, factor, rho / 2)
            lower = max(lower, objective - gap)
            if objective - lower <= settings.aim * problem.scale(objective):
                break
    gap = max(objective - lower, 0.0)
    converged = gap <= settings.accept * problem.scale(objective)
    support = np.flatnonzero(alpha)
    return Solution(x, z, objective, gap, iteration, converged, support=support, warm=u / bounds)
