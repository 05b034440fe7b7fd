"""The best fit in the null space of the penalty, and the duals that hold it there."""

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem, Quadratic
from mbs_model.discrete.space import Space
from mbs_model.solvers import newton
from mbs_model.solvers.base import EXACT, Solution, unpenalised
from mbs_model.solvers.systems import System

RIGID = 1e10  # times the weight that holds a row at zero: the data then bend nothing


class _NullSession:
    def __init__(self, problem: Quadratic) -> None:
        self.problem = problem

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        return unpenalised(self.problem, self.problem.null_fit)


def smooth_null_fit(problem: Problem) -> tuple[Array, Array]:
    """Without constraints and with a smooth loss: the best free x, and the loss's slopes there."""
    x = newton.around(_NullSession, problem, EXACT).solve(0.0).x
    return x, problem.loss._derivatives(problem.response, problem.design @ x)[0]


def null_duals(system: System, force: Array) -> Array:
    """The least u, in the scales of the rows, that balances a force on the null fit."""
    space = system.space
    weights = np.full(space.rows, RIGID * system.extremes()[1].max())
    sizes = [space.scales[block.rows].mean() for block in space.blocks]
    for block, size in zip(space.blocks, sizes, strict=True):
        weights[block.rows] *= (size / min(sizes)) ** 2
    return 2 * weights * system.factor(weights).solve(force).z


def threshold(space: Space, u: Array) -> float:
    """For ell = 1 or inf, the least lam at which u is feasible."""
    return max(norm.threshold(u[norm.rows]) for norm in space.norms)
