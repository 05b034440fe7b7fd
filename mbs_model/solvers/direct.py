"""The direct solver for ell = 2."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.linalg.base import Factorisation
from mbs_model.linalg.normal import HARMLESS, Normal
from mbs_model.solvers import smooth
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import residual_cost
from mbs_model.solvers.method import Goal, Method, Workspace

AIM = 1e-13  # of the excess; refinement ends there
REFINEMENTS = 8
ROUGH = 1e-7  # an excess that a well-conditioned factor meets with no refinement
# Where there are no data, rounding would outweigh a penalty lighter than this share of the data's
# weight. Such a penalty is factored at this weight, and refinement makes up the difference.
LIGHT = 1e-9
NOTHING, EVERYTHING = 1e-40, 1e18  # weights, beside the data's


class Direct(Method):
    """One factorisation, with iterative refinement."""

    name = "direct"
    advice = "Try solver='clarabel', a coarser mesh, or a lower order."

    def refusal(self, problem: BlockProblem) -> str | None:
        if not problem.stacked.ells <= {2}:
            return "it needs ell=2 in every term of the penalty"
        return smooth.refusal(problem)

    def prepare(self, problem: BlockProblem) -> Workspace:
        return smooth.around(_Factored, problem)


class _Factored(Workspace):
    problem: Quadratic

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, block = self.problem, self.problem.stacked
        weights = quadratic_weights(block, lam)
        stiffest = float(weights.max(initial=0)) * block.magnification**2 * block.size
        boost = LIGHT / stiffest if stiffest else 0.0
        attempts, is_rough = [], not goal.needs_gap and goal.aim >= ROUGH and boost <= 1
        is_rough &= isinstance(self.system, Normal)  # any other's refinement costs little
        for times in [boost, 1.0] if boost > 1 else [1.0]:
            factor = self.system.factor(times * weights)
            if is_rough and (noise := self.system.noise(weights)) < HARMLESS:
                x, z, _ = factor.solve(problem.gradient(np.zeros(block.unknowns)), refine=False)
                objective, u = problem.objective(x, lam, z), 2 * weights * z
                gap = noise * objective  # an estimate
                return MethodSolution(x, z=z, u=u, objective=objective, gap=gap, proven=False)
            last = least_squares(problem, factor, weights, times)
            attempts.append(last)
            is_small = last.gap <= goal.accept * problem.scale(last.objective)
            if is_small and last.objective <= attempts[0].objective:
                return last
        return min(attempts, key=lambda solution: solution.objective)

    def quick_points(self, lams: Array, goal: Goal) -> list[Array]:
        problem, block = self.problem, self.problem.stacked
        if not problem.chain:  # normal equations need the refinement that a curve can do without
            return []
        gradient = problem.gradient(np.zeros(block.unknowns))
        return [self.system.factor(quadratic_weights(block, lam)).solve(gradient).x for lam in lams]


def quadratic_weights(block: Block, lam: Array) -> Array:
    """For ell = 2, the weight of each row of z, within the range where it changes the fit."""
    weights, lattice = block.scales**2, block.lattice
    if lattice is None:
        return weights * block.row_lams(np.minimum(lam, 1e150))
    weight = float(lam[0])
    weight = max(weight, NOTHING / float(weights.max()) / block.magnification**2) if weight else 0.0
    for operator in lattice.operators:
        pairs, rows = zip(lattice.shape, operator.orders, strict=True), operator.rows
        most = EVERYTHING * math.prod(float(m) ** (2 * q) for m, q in pairs)
        weights[rows] *= min(weight, most / float(weights[rows].min()))
    return weights


def least_squares(
    problem: Quadratic, factor: Factorisation, weights: Array, boost: float = 1.0
) -> MethodSolution:
    """Minimise the loss plus sum(weights * z^2), by a factor with ``boost`` times those weights.

    The gap is what the last refinement gained, times the most that the boost could hide.
    """
    block = problem.stacked
    x, z, *_ = factor.solve(problem.gradient(np.zeros(block.unknowns)))
    gap, iterations = np.inf, 1
    while iterations <= REFINEMENTS:
        gradient = problem.gradient(x)
        gradient += block.adjoint(2 * weights * z)
        step, before = factor.solve(gradient), gap
        gap = np.einsum("i,i", step.x, problem.gradient(step.x, about_zero=True)) / 2
        gap = boost * (gap + boost * np.einsum("i,i,i", weights, step.z, step.z))
        gap += residual_cost(problem, x, step.residual, is_rounding=True)
        x += step.x
        z += step.z
        objective = problem.misfit(x) + float(np.einsum("i,i,i", weights, z, z))
        if not AIM * problem.scale(objective) < gap < before / 2:
            break
        iterations += 1
    if gap > AIM * problem.scale(objective):  # the rss may cost more than the fit
        gap = min(gap, objective - problem.rss)  # no x takes the loss below it
    u = 2 * weights * z if problem.fixed_scale else None  # only Newton's method reads it
    return MethodSolution(
        x, z=z, u=u, objective=objective, gap=abs(float(gap)), iterations=iterations
    )
