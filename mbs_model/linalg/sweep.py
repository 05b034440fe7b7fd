"""The system of a curve on an ordinary axis, in O(m), and accurate under any weights."""

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.basis.chain import Chain
from mbs_model.linalg.base import Factor, Pair, Squares, Step, System, chain_extremes


def state_steps(chain: Chain, size: int) -> Array:
    """h[1], ..., h[size] as rows, padded so that the last polynomial piece runs to the end."""
    steps = np.zeros((size, chain.size))
    for order in range(1, min(size, chain.size - 1) + 1):
        steps[order - 1, : chain.size - order] = chain.axis.widths(order)
    return steps


def spread_weights(chain: Chain, cone: Sparse, weights: Array, cone_weights: Array | None) -> Array:
    """The weights, laid out like x. Each row of a chain's cone is plus or minus an entry of x."""
    spread = chain.adjoint(weights)
    if cone_weights is not None:
        spread += np.bincount(cone.indices, cone_weights, len(spread))
    return spread


class Sweep(System):
    def __init__(self, chain: Chain, cone: Sparse, roots: Array) -> None:
        self.chain, self.cone, self.roots = chain, cone, roots
        self.size, self.density = chain.size, 1 / chain.size
        self.state_size = (0,) * max(chain.depth, chain.degree + 1)
        self.steps = state_steps(chain, len(self.state_size))
        self.starts = np.array(chain.level_starts)

    def factor(
        self, weights: Array, cone_weights: Array | None = None, squares: Squares | None = None
    ) -> Factor:
        spread = spread_weights(self.chain, self.cone, weights, cone_weights)
        return _SweepFactor(self, self.roots if squares is None else squares.roots, spread)

    def extremes(self) -> Pair:
        return chain_extremes(self.chain, self.density)


class _SweepFactor(Factor):
    def __init__(self, system: Sweep, roots: Array, weights: Array) -> None:
        from mbs_model.linalg import sweep_kernels

        self.system, self.kernels = system, sweep_kernels
        self.rows, self.root = sweep_kernels.factor(
            system.state_size, roots, system.steps, system.starts, weights
        )

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        system = self.system
        x = self.kernels.solve(
            system.state_size, self.rows, self.root, system.steps, system.starts, gradient
        )
        return Step(x, system.chain.differentiate(x))

    def log_determinant(self) -> float:
        pivots = np.concatenate(
            [self.rows[:, -2] ** 2 + self.rows[:, -1], self.root.diagonal() ** 2]
        )
        return float(np.log(pivots).sum())
