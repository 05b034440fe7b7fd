"""Bounds on how far a point is from the optimum, which owe nothing to the method that found it.

The duals are a slope for each row of the loss, u for z, and a push for each constraint. If their
forces on x balance, the sum of the terms' Fenchel-Young gaps bounds objective - optimum. A
solver's duals balance only nearly, so one linear solve moves them, each as far as it is free to.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.discrete.nullspace import NullFit, null_basis
from mbs_model.discrete.problem import FLOOR, Problem, Quadratic
from mbs_model.errors import MbsError
from mbs_model.solvers.systems import Chain, Factor, Normal, Step

# The share of the objective that sets the duals' freedom. A small share makes stiff systems; a
# large one costs only the square of an imbalance that is already tiny.
BUDGET = 1e-4
LEAST_FREEDOM = 1e-9  # of a row of the loss, or a constraint, as a share of the freest
ROUNDS = 4
NEGLIGIBLE = 1e-10  # the share of the objective below which a term of a gap does not matter
VISIBLE = 1e-7  # the share of the spread of y above which a difference is not an engine's noise


class Duals(NamedTuple):
    slopes: Array
    u: Array
    pushes: Array


def duality_gap(problem: Problem, lam: float, x: Array, z: Array, duals: Duals) -> float:
    """The gap for duals that balance. They are shrunk together until all are feasible."""
    norms, (slopes, u, pushes) = problem.space.norms, duals
    eta, (low, high) = problem.design @ x, problem.loss._slopes(problem.response)
    most = 1.0
    if problem.loss._of_residual:
        most = 1 / max(1.0, slopes.max(initial=0) / high, slopes.min(initial=0) / low)
    shares = {most} | {
        min(most, lam / (norm.threshold(u[norm.rows]) or lam or 1)) for norm in norms
    }
    pairing = -float(np.einsum("i,i", u, z))
    if len(pushes):
        pairing += pushes @ (problem.cone[0] @ x - problem.cone[1])
    gaps = []
    for share in shares:
        conjugate = sum(norm.conjugate(share * u[norm.rows], lam) for norm in norms)
        if conjugate < math.inf:
            rows = problem.loss._above_tangent(problem.response, eta, share * slopes)
            gaps.append(np.einsum("i,i", problem.weights, rows) + conjugate + share * pairing)
    penalty = lam * problem.space.penalty(z) if lam else 0.0
    gap = penalty + float(min(gaps, default=math.inf))
    return math.inf if math.isnan(gap) else max(gap, 0.0)


def leftover_cost(problem: Problem, x: Array, leftover: Array | None) -> float:
    """What an unbalanced force could gain, if the optimum's entries are at most twice x's."""
    if leftover is None:
        return 0.0
    sizes, spread = np.abs(x), problem.proxy.spread
    return sum(
        float(np.abs(leftover[part]).sum() * (3 * sizes[part].max() + spread * (order == 0)))
        for order, part in problem.space.parts
    )


def gap_by_factor(
    problem: Quadratic, lam: float, point: Step, u: Array, factor: Factor, freedom: Array
) -> float:
    """The gap of an unconstrained point, from a factor with the weights ``freedom``."""
    x, z = point.x, point.z
    step = factor.solve(problem.gradient(x) + problem.space.adjoint(u))
    slopes = 2 * (problem.design @ (x + step.x) - problem.response)
    duals = Duals(slopes, u + 2 * freedom * step.z, np.empty(0))
    return duality_gap(problem, lam, x, z, duals) + leftover_cost(problem, x, step.leftover)


def gap_by_repair(
    problem: Problem, lam: float, point: Step, duals: Duals, outside: Array | float = 0.0
) -> float:
    """The gap of any point. ``outside`` is the force of constraints that the problem lacks."""
    space, loss, (cone, limits) = problem.space, problem.loss, problem.cone
    x, z, y, weights = point.x, point.z, problem.response, problem.weights
    scale = problem.scale(problem.objective(x, z, lam))
    budget = BUDGET * scale / (space.rows + len(limits))
    eta, (low, high) = problem.design @ x, loss._slopes(y)
    slopes, u, pushes = duals
    typical = scale / (problem.proxy.spread * space.size)  # of a push
    best = math.inf
    for _ in range(ROUNDS):
        slopes, pushes = np.clip(slopes, low, high), np.maximum(pushes, 0)
        free_rows = _row_freedom(problem, eta, slopes, scale)
        free_u = np.concatenate([n.freedom(z[n.rows], u[n.rows], lam, budget) for n in space.norms])
        free_pushes = np.maximum(pushes, LEAST_FREEDOM * typical * (pushes > 0)) ** 2 / budget
        roots = sparse.diags_array(np.sqrt(np.concatenate([weights * free_rows, free_pushes])))
        design = sparse.csr_array(roots @ sparse.vstack([problem.design, cone]))
        force = (weights * slopes) @ problem.design + space.adjoint(u) - pushes @ cone + outside
        try:
            null = NullFit(null_basis(space), design)
            system = (Chain if space.is_curve else Normal)(space, design, null)
            step = system.factor(free_u).solve(force)
        except MbsError:
            break
        slopes = slopes + 2 * free_rows * (problem.design @ step.x)
        u, pushes = u + 2 * free_u * step.z, pushes - 2 * free_pushes * (cone @ step.x)
        # Shrinking cannot mend a push below zero or a mean out of range: these stay unbalanced.
        kept = Duals(slopes if loss._of_residual else np.clip(slopes, low, high), u, pushes.clip(0))
        lost = (weights * (slopes - kept.slopes)) @ problem.design - (pushes - kept.pushes) @ cone
        gap = duality_gap(problem, lam, x, z, kept)
        gap += leftover_cost(problem, x, step.leftover) + leftover_cost(problem, x, lost)
        if step.multipliers is not None:  # an engine's point may break the links a little
            gap += 2 * float(np.abs(step.multipliers) @ np.abs(space.links @ x))
        best = min(best, gap)
        if best <= 100 * NEGLIGIBLE * scale:
            break
    return best


def _row_freedom(problem: Problem, eta: Array, slopes: Array, scale: float) -> Array:
    loss, y = problem.loss, problem.response
    if loss._smooth:
        freedom = loss._derivatives(y, eta)[1] / 2 + LEAST_FREEDOM * loss._majorant(y, eta)
    else:
        low, high = loss._slopes(y)
        freedom = np.minimum(slopes - low, high - slopes) ** 2 / (BUDGET * scale)
    return np.maximum(freedom, LEAST_FREEDOM**2 * freedom.max() or 1 / scale)


def support_of(problem: Problem, lam: float, z: Array, u: Array, scale: float) -> Array:
    """For ell = 1, the rows of a nearly optimal z that are not zero at the optimum.

    There either a row or its dual's slack is zero, so take the smaller for zero. A row is measured
    by its share in the objective; or, where lam is too small for that, by its pull on the data.
    """
    bounds, spread = lam * problem.space.scales, problem.proxy.spread
    slack, sizes = 1 - np.abs(u) / bounds, np.abs(z)
    share = bounds * sizes / scale
    pull = sizes / spread**2 * (problem.floor / FLOOR) / (problem.space.size * bounds)
    counts = (share > slack) & (share > NEGLIGIBLE * min(share.sum() + 1e-2, 1))
    return np.flatnonzero(counts | ((pull > slack) & (sizes > VISIBLE * spread)))
