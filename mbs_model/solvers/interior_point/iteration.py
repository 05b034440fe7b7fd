"""A primal-dual interior-point method, which finishes what the quicker methods cannot.

Write z = plus - minus with both positive, and keep the dual u strictly within its bounds. Each
step of Mehrotra's predictor-corrector is one factorisation. The count of steps hardly depends on
the order, on lam or on empty cells, which are what slow ADMM down.
"""

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.linalg.base import Factor, Step, System
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import Duals, Metric, gap_by_factor, slopes_at, support_of
from mbs_model.solvers.method import Goal

MAX_STEPS = 200
TO_BOUNDARY = 0.99  # the share of the way to a bound that a step may go
STALLS = 4  # certificates that gain nothing before the method gives up
CROSSOVER_ROUNDS = 12


def interior_point(problem: Quadratic, system: System, lam: Array, settings: Goal) -> Solution:
    space, bounds = problem.stacked, problem.stacked.row_lams(lam) * problem.stacked.scales
    x, z, u = problem.null_fit, np.zeros(space.rows), np.zeros(space.rows)
    best = Solution(x, z=z, objective=problem.misfit(x), support=np.empty(0, np.int64), u=u)
    parts = np.tile(problem.scale(best.objective) / space.rows / bounds, (2, 1))
    slacks = np.tile(bounds, (2, 1))
    sides, lower, stalls = np.array([[1.0], [-1.0]]), problem.rss, 0
    for iteration in range(1, min(settings.max_iter, MAX_STEPS) + 1):
        ratios = parts / slacks
        weights, products = 0.5 / ratios.sum(axis=0), float(np.einsum("ij,ij", parts, slacks))
        factor, objective = system.factor(weights), problem.objective(x, lam, z)
        scale, best.iterations = problem.scale(objective), iteration
        if objective < best.objective or iteration == 1:
            best.x, best.z, best.objective, best.u = x, z, objective, u
        is_last = iteration == min(settings.max_iter, MAX_STEPS)
        if products <= 3 * settings.aim * scale or is_last or stalls:
            bound = (
                objective
                - gap_by_factor(
                    problem,
                    lam,
                    Step(x, z),
                    Duals(slopes_at(problem, x), u, np.empty(0)),
                    factor,
                    Metric(weights),
                )[0]
            )
            lower, before = max(lower, bound), best.gap
            best.gap = max(best.objective - lower, 0.0)
            stalls = stalls + 1 if not best.gap < 0.8 * before else min(stalls, 1)
            if best.gap <= settings.aim * scale or stalls > STALLS:
                break
        gradient, wanted = problem.gradient(x), -parts  # the change of each part at a fixed dual
        for is_corrector in (False, True):
            offset = 2 * weights * (parts[0] - parts[1] + wanted[0] - wanted[1] - z)
            refine = is_corrector and products < 1e-3 * scale
            step = factor.solve(gradient + space.adjoint(u - offset), refine)
            change_u = 2 * weights * step.z - offset
            change_slacks = -sides * change_u
            change_parts = wanted - ratios * change_slacks
            worst = -min((change_parts / parts).min(), (change_slacks / slacks).min(), -1e-300)
            if not is_corrector:
                length = min(1 / worst, 1.0)
                left = np.einsum(
                    "ij,ij", parts + length * change_parts, slacks + length * change_slacks
                )
                target = (left / products) ** 3 * products / parts.size
                wanted = (target - change_parts * change_slacks) / slacks - parts
        length = min(TO_BOUNDARY / worst, 1.0)
        if not length > 0:
            break
        x, z, u = x + length * step.x, z + length * step.z, u + length * change_u
        parts, slacks = parts + length * change_parts, slacks + length * change_slacks
    scale = problem.scale(best.objective)
    assert best.u is not None
    best.support = support_of(problem, lam, best.z, best.u, scale)
    if problem.chain and best.gap <= settings.accept * scale:
        _cross_over(problem, system, lam, best)
    return best


def _cross_over(problem: Quadratic, system: System, lam: Array, best: Solution) -> None:
    """Move to a point as good whose z is exactly zero off its support, if one is near."""
    space, bounds, (loose, rigid) = (
        problem.stacked,
        problem.stacked.row_lams(lam) * problem.stacked.scales,
        system.extremes(),
    )
    signs, noise = np.zeros(space.rows), 1e-14 * problem.scale(best.objective)
    signs[best.support] = np.sign(best.z[best.support])
    for _ in range(CROSSOVER_ROUNDS):
        weights = np.where(signs, loose, rigid)
        x, z = _on_support(problem, system.factor(weights), weights, bounds * signs, best)
        wrong = (signs != 0) & (z * signs <= 0)
        excess = np.where(signs, 0, np.abs(2 * weights * z) / bounds - 1)
        padded = np.pad(excess, 1)
        peaks = (excess > 1e-9) & (excess >= padded[:-2]) & (excess > padded[2:])
        exact = z * (signs != 0)
        objective = problem.objective(x, lam, exact)
        if not wrong.any() and objective <= best.objective + noise:
            best.gap = max(best.gap + objective - best.objective, 0.0)
            best.x, best.z, best.objective, best.support = (
                x,
                exact,
                objective,
                np.flatnonzero(signs),
            )
            return
        if wrong.any():
            signs[wrong] = 0
        elif peaks.any():
            signs[peaks] = np.sign(z[peaks])
        else:
            return


def _on_support(
    problem: Quadratic, factor: Factor, weights: Array, duals: Array, near: Solution
) -> tuple[Array, Array]:
    """Minimise with fixed duals on the support. The loose weights pull towards ``near``."""
    space, anchor = problem.stacked, near.z * (duals != 0)
    x, z = np.zeros(space.unknowns), np.zeros(space.rows)
    for _ in range(2):
        step = factor.solve(problem.gradient(x) + space.adjoint(duals + 2 * weights * (z - anchor)))
        x, z = x + step.x, z + step.z
    return x, z
