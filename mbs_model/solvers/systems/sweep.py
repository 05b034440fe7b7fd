"""The system of a curve on an ordinary axis, in O(m), and accurate under any weights."""

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.curve import as_curve
from mbs_model.discrete.problem import Quadratic
from mbs_model.discrete.space import Space
from mbs_model.solvers.systems.base import Factor, Step, System


def state_steps(space: Space, size: int) -> Array:
    """h[1], ..., h[size] as rows, padded so that the last polynomial piece runs to the end."""
    steps = np.zeros((size, space.size))
    for order in range(1, min(size, space.size - 1) + 1):
        steps[order - 1, : space.size - order] = space.rulers[0].widths(order)
    return steps


class Sweep(System):
    @staticmethod
    def suits(space: Space) -> bool:
        return space.is_newton and not space.rulers[0].period

    def __init__(self, problem: Quadratic) -> None:
        self.space = space = as_curve(problem.space)
        self.roots, self.density = problem.roots, 1 / space.size
        self.state_size = (0,) * max(space.depth, space.stencil.k + 1)
        self.steps = state_steps(self.space, len(self.state_size))
        self.starts = np.array(space.level_starts)

    def factor(self, weights: Array) -> Factor:
        return _SweepFactor(self, weights)


class _SweepFactor(Factor):
    def __init__(self, system: Sweep, weights: Array) -> None:
        from mbs_model.solvers.systems import sweep_kernels

        self.system, self.kernels = system, sweep_kernels
        self.rows, self.root = sweep_kernels.factor(
            system.state_size,
            system.roots,
            system.steps,
            system.starts,
            system.space.adjoint(weights),
        )

    def solve(self, force: Array, refine: bool = True) -> Step:
        system = self.system
        x = self.kernels.solve(
            system.state_size, self.rows, self.root, system.steps, system.starts, force
        )
        return Step(x, system.space.differentiate(x))

    def log_determinant(self) -> float:
        pivots = np.concatenate(
            [self.rows[:, -2] ** 2 + self.rows[:, -1], self.root.diagonal() ** 2]
        )
        return float(np.log(pivots).sum())
