"""The direct solver for ell = 2."""

from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem, Quadratic
from mbs_model.solvers import newton
from mbs_model.solvers.base import EXACT, Session, Solution, Solver
from mbs_model.solvers.certificate import leftover_cost
from mbs_model.solvers.freedom import quadratic_weights
from mbs_model.solvers.systems import Factor, make_system
from mbs_model.spec.declaration import Declaration

AIM = 1e-13  # of the excess; refinement ends there
REFINEMENTS = 8
# Where there are no data, rounding would outweigh a penalty lighter than this share of the data's
# weight. Such a penalty is factored at this weight, and refinement makes up the difference.
LIGHT = 1e-9


@dataclass(frozen=True)
class Direct(Solver):
    """One factorisation, with iterative refinement."""

    name = "direct"

    def _refusal(self, declaration: Declaration) -> str | None:
        if declaration._ells != {2}:
            return "it needs ell=2 in every term of the penalty"
        return newton.refusal(declaration)

    def _prepare(self, problem: Problem) -> Session:
        return newton.around(_DirectSession, problem, EXACT)


class _DirectSession:
    def __init__(self, problem: Quadratic) -> None:
        self.problem, self.system = problem, make_system(problem)

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        problem, weights = self.problem, quadratic_weights(self.problem.space, lam)
        stiffest = float(weights.max()) * problem.space.magnification**2 * problem.space.size
        boost = LIGHT / stiffest if stiffest else 0.0
        attempts = []
        for times in [boost, 1.0] if boost > 1 else [1.0]:
            attempts.append(
                least_squares(problem, self.system.factor(times * weights), weights, times)
            )
            if attempts[-1].converged and attempts[-1].objective <= attempts[0].objective:
                return attempts[-1]
        return min(attempts, key=lambda solution: solution.objective)


def least_squares(
    problem: Quadratic, factor: Factor, weights: Array, boost: float = 1.0
) -> Solution:
    """Minimise the loss plus sum(weights * z^2), by a factor with ``boost`` times those weights.

    The gap is what the last refinement gained, times the most that the boost could hide.
    """
    space = problem.space
    x, z, *_ = factor.solve(problem.gradient(np.zeros(space.unknowns)))
    gap, iterations = np.inf, 1
    while iterations <= REFINEMENTS:
        force = problem.gradient(x)
        force += space.adjoint(2 * weights * z)
        step, before = factor.solve(force), gap
        gap = np.einsum("i,i", step.x, problem.gradient(step.x, about_zero=True)) / 2
        gap = boost * (gap + boost * np.einsum("i,i,i", weights, step.z, step.z))
        gap += leftover_cost(problem, x, step.leftover)
        x += step.x
        z += step.z
        objective = problem.misfit(x) + float(np.einsum("i,i,i", weights, z, z))
        if not AIM * problem.scale(objective) < gap < before / 2:
            break
        iterations += 1
    gap = min(gap, objective - problem.rest)  # no x takes the loss below its rest
    converged = bool(gap <= EXACT * problem.scale(objective))
    return Solution(x, z, objective, abs(float(gap)), iterations, converged)
