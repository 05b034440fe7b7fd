"""What the linear systems share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.discrete.nullspace import NullFit
from mbs_model.discrete.space import Space

Pair = tuple[Array, Array]


class Step(NamedTuple):
    """A minimiser, with the force that it leaves unbalanced (None if that is only rounding)."""

    x: Array
    z: Array
    leftover: Array | None = None
    multipliers: Array | None = None  # of the links, where the method has them


class Factor:
    """A system with its weights fixed."""

    def solve(self, force: Array, refine: bool = True) -> Step:
        raise NotImplementedError

    def log_determinant(self) -> float:
        """Up to a constant that does not depend on the weights."""
        raise NotImplementedError


class System:
    """A system before its weights are known."""

    space: Space
    density: float  # the mean of the Gram matrix's diagonal

    def factor(self, weights: Array) -> Factor:
        raise NotImplementedError

    def extremes(self) -> tuple[Array, Array]:
        """Weights that leave a row of z free, and that hold it at zero, as nearly as is safe."""
        (ruler,) = self.space.rulers
        local = np.concatenate([ruler.widths(q) ** (2 * q) for (q,) in self.space.orders])
        rigid = 1e14 * float(ruler.size) ** (2 * self.space.reach[0])
        return 1e-10 * self.density * local, np.full(len(local), rigid * self.density)

    def noise(self, weights: Array) -> float:
        """The rounding error of a log determinant."""
        return 1e-13

    def trace(self, weights: Array) -> float:
        """The trace of the hat matrix, from the slope of the log determinant in the weights."""
        step = min(self.noise(weights) ** (1 / 3), 0.3)  # balances rounding against truncation
        high, low = (self.factor(weights * math.exp(s)).log_determinant() for s in (step, -step))
        return self.space.size - (high - low) / (2 * step)


class SparseSystem(System):
    """A system that reads the loss as a sparse matrix.

    Large weights drown the data, but only the data fix the part of x that the penalty leaves
    free. That part is therefore solved apart, exactly, and the factorisation sees the rest.
    """

    def __init__(self, space: Space, design: Sparse, null: NullFit) -> None:
        self.space, self.null = space, null
        self.gram = (design.T @ design).tocsr()
        self.density = float(self.gram.diagonal()[: space.size].mean())

    def deflated(self, force: Array, solve_rest: Callable[[Array], Pair]) -> Pair:
        """x and z, from a way to find them that may err within the null space."""
        free = self.null.minimise(force)
        rest, z = solve_rest(force + 2 * (self.gram @ free))
        free += self.null.minimise(2 * (self.gram @ rest))
        return free + rest, z
