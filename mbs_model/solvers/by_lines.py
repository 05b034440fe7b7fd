"""What the methods for first differences along every axis share: exact solves on each line.

They work on the whole grid. A node outside a region has no data, and its jumps are free.
"""

import math
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers.admm.threads import Threads
from mbs_model.solvers.lasso import LassoWorkspace, is_even, jump_prices

THREADED_NODES = 2**15


def has_lines(problem: BlockProblem) -> bool:
    """Whether the penalty is the absolute first differences along each axis of a surface."""
    lattice = problem.lattice
    if lattice is None or len(lattice.shape) == 1 or any(lattice.periodic) or not lattice.nodal:
        return False
    are_steps = problem.stacked.is_lasso and all(own.is_step for own in lattice.operators)
    return are_steps and len(lattice.orders) == len(set(lattice.orders)) == len(lattice.shape)


class LineWorkspace(LassoWorkspace):
    """``views`` reshape a flat array so that the lines of one axis run along the middle."""

    def __init__(self, problem: Quadratic) -> None:
        from mbs_model.solvers import fused_kernels

        super().__init__(problem)
        assert problem.lattice is not None
        self.kernels, self.lattice, self.shape = (
            fused_kernels,
            problem.lattice,
            problem.lattice.shape,
        )
        self.operators = sorted(self.lattice.operators, key=lambda own: own.orders, reverse=True)
        self.strides = np.array([math.prod(self.shape[a + 1 :]) for a in range(len(self.shape))])
        self.views = [
            (-1, size, stride) for size, stride in zip(self.shape, self.strides, strict=True)
        ]
        self.widths = [axis.widths(1)[:, None] for axis in self.lattice.axes]
        self.prices = [*map(self._prices, range(len(self.shape)))]
        self._by_line = [own.swapaxes(1, 2).reshape(-1, own.shape[1]).copy() for own in self.prices]

    def _prices(self, axis: int) -> Array:
        """Of unit jumps, laid out as the axis' view is; with one for a line, if that serves."""
        widths = self.widths[axis].reshape(-1, *(1,) * (len(self.shape) - 1 - axis))
        prices = jump_prices(self.problem, self.operators[axis], widths)
        prices = prices.reshape(-1, len(widths), self.strides[axis])
        return prices[:, :1] if is_even(prices, 1) else prices

    @cached_property
    def below_lam_max(self) -> float:
        """The pull of the data across each straight cut, over the price of that cut."""
        gradients, most = self.on_grid(self.problem.gradient(self.problem.null_fit)), 0.0
        for view, prices in zip(self.views, self.prices, strict=True):
            pulls = np.abs(np.cumsum(gradients.reshape(view).sum(axis=(0, 2)))[:-1])
            costs = prices.sum(axis=(0, 2))
            most = max(most, float((pulls / np.where(costs, costs, np.inf)).max()))
        return most

    def on_grid(self, x: Array) -> Array:
        return x if self.lattice.cells is None else self.lattice.cells.spread(x, 0.0)

    def threads(self) -> Threads:
        return Threads(math.prod(self.shape) >= THREADED_NODES)

    def fuse(self, threads: Threads, lam: float, axis: int, *arrays: Array) -> None:
        """`fused_kernels.fuse` on each line of an axis, given the weights, loads and output."""
        weights, loads, out = (array.reshape(self.views[axis]) for array in arrays)
        prices = self._by_line[axis]
        threads.run(self.kernels.fuse_lines, len(prices), weights, loads, prices, lam, out)

    def flat_regions(self, copies: Array) -> tuple[Array, int]:
        """A label for each node, and their number, from a copy of f fused along each axis."""
        return self.kernels.join_regions(copies, self.strides, np.array(self.shape))

    def objective(self, f: Array, lam: float) -> float:
        variation = sum(
            float(np.einsum("ijk,ijk->", np.abs(np.diff(f.reshape(view), axis=1)), price))
            for view, price in zip(self.views, self.prices, strict=True)
        )
        return self.problem.misfit(self.lattice.live(f)) + lam * variation

    def differences(self, f: Array) -> Array:
        z = np.empty(self.lattice.rows)
        for operator, view, widths in zip(self.operators, self.views, self.widths, strict=True):
            z[operator.rows] = operator.paid((np.diff(f.reshape(view), axis=1) / widths).ravel())
        return z

    def duals(self, gradients: Array) -> Array:
        """The u whose adjoint along each axis is that axis' gradient."""
        u = np.empty(self.lattice.rows)
        for axis, operator in enumerate(self.operators):
            sums = np.cumsum(gradients[axis].reshape(self.views[axis]), axis=1)
            u[operator.rows] = operator.paid((-sums[:, :-1] * self.widths[axis]).ravel())
        return u
