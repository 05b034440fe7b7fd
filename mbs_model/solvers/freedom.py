"""Degrees of freedom: the trace of the derivative of the fitted values in y."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem, Quadratic, Rowwise
from mbs_model.discrete.space import Space
from mbs_model.solvers.base import Solution
from mbs_model.solvers.newton import LEAST_CURVATURE
from mbs_model.solvers.systems import make_system
from mbs_model.solvers.systems.normal import can_factor

FAINT, RIGID = 1e-40, 1e18  # weights that are nothing, and everything, beside the data's


def why_no_df(problem: Problem) -> str | None:
    if problem.constrained:
        return "a model with constraints"
    if not problem.loss._smooth:
        return f"the loss {problem.loss!r}"
    if problem.space.declaration._ells not in ({1}, {2}):
        return "a penalty whose ell is not 1 throughout, or 2 throughout"
    return None


def deferred_df(
    problem: Problem, lam: float, solution: Solution
) -> Callable[[], float] | float | None:
    """The degrees of freedom, or a way to find them that holds nothing of the data's size."""
    space = problem.space
    if solution.df is not None or why_no_df(problem) or not can_factor(space):
        return solution.df
    if lam == 0:
        return float(space.size)
    if isinstance(problem, Rowwise):
        eta = problem.design @ solution.x
        curvature = problem.loss._derivatives(problem.response, eta)[1]
        curvature = np.maximum(curvature, LEAST_CURVATURE * (curvature.mean() or 1.0))
        problem = problem.quadratic(eta, np.zeros(len(eta)), curvature)
        lam /= problem.total_weight
    if solution.support is None:
        return partial(smoothing_df, problem.proxy, lam)
    return partial(support_df, problem.proxy, solution.support)


def smoothing_df(problem: Quadratic, lam: float) -> float:
    """For ell = 2, the trace of the hat matrix."""
    trace = make_system(problem).trace(quadratic_weights(problem.space, lam))
    return float(min(max(trace, problem.null.dimension), _most_df(problem)))


def support_df(problem: Quadratic, support: Array) -> float:
    """For ell = 1, the rank of O on the x whose z is zero off the support."""
    space = problem.space
    if space.is_curve and len(space.blocks) == 1 and problem.is_diagonal and problem.roots.all():
        order = space.reach[0]
        if space.rulers[0].period and order:
            return float(max(len(support), 1))
        return float(len(support) + order)
    if not len(support):
        return float(problem.null.dimension)
    system = make_system(problem)
    loose, weights = system.extremes()
    weights[support] = loose[support]
    return float(min(max(round(system.trace(weights)), problem.null.dimension), _most_df(problem)))


def _most_df(problem: Quadratic) -> int:
    return min(len(problem.response), problem.space.size)


def quadratic_weights(space: Space, lam: float) -> Array:
    """For ell = 2, the weight of each row of z, within the range where it changes the fit."""
    weights = space.scales**2
    lam = max(lam, FAINT / float(weights.max()) / space.magnification**2) if lam else 0.0
    for orders, rows, _ in space.blocks:
        rigid = RIGID * math.prod(
            float(m) ** (2 * q) for m, q in zip(space.shape, orders, strict=True)
        )
        weights[rows] *= min(lam, rigid / float(weights[rows].min()))
    return weights
