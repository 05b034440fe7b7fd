"""The last step on a curve with ell = 1: fixing the signs, so that zeros are exact."""

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.linalg.base import Factorisation, System
from mbs_model.solvers.base import MethodSolution

CROSSOVER_ROUNDS = 12
# Differences off the support that are this small, as shares of y and of the objective, can stay.
ROUNDING, LOST = 1e-8, 1e-11


def cross_over(
    problem: Quadratic, system: System, lam: Array, best: MethodSolution, stiffest: Array | float
) -> None:
    """Move to a point as good whose z is exactly zero off its support, if one is near."""
    assert best.u is not None
    stray = np.abs(best.z)
    stray[best.support] = 0
    if stray.max() <= ROUNDING * problem.spread and (
        lam[0] * np.einsum("i,i", problem.stacked.scales, stray)
        <= LOST * problem.scale(best.objective)
    ):
        return
    block, bounds, (loose, rigid) = (
        problem.stacked,
        problem.stacked.row_lams(lam) * problem.stacked.scales,
        system.extremes(),
    )
    signs, noise = np.zeros(block.rows), 1e-14 * problem.scale(best.objective)
    signs[best.support] = np.sign(best.z[best.support])
    for _ in range(CROSSOVER_ROUNDS):
        weights = np.where(signs, loose, np.minimum(rigid, stiffest))
        duals = np.where(signs, bounds * signs, best.u)
        x, z, duals = _on_support(problem, system.factor(weights), weights, duals, signs == 0, best)
        wrong = (signs != 0) & (z * signs <= 0)
        excess = np.where(signs, 0, np.abs(duals) / bounds - 1)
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
            signs[peaks] = np.sign(duals[peaks])
        else:
            return


def _on_support(
    problem: Quadratic,
    factor: Factorisation,
    weights: Array,
    duals: Array,
    is_held: Array,
    near: MethodSolution,
) -> tuple[Array, Array, Array]:
    """The best x, z and duals with those of the support fixed, by the method of multipliers.

    The loose weights pull towards ``near``.
    """
    block, anchor = problem.stacked, near.z * ~is_held
    x, z = np.zeros(block.unknowns), np.zeros(block.rows)
    for _ in range(2):
        step = factor.solve(problem.gradient(x) + block.adjoint(duals + 2 * weights * (z - anchor)))
        x, z = x + step.x, z + step.z
        duals = duals + 2 * weights * z * is_held
    return x, z, duals
