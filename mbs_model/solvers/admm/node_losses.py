"""Squared loss as `spectral` steps on it: f' G f / 2 - loads' f, where G's rows sum to about 1.

The ``state`` has the rows f, ``ahead``, ``slopes``, and the copy of f that the loss is split onto.
An *empty* node is one at which the loss cannot be asked to balance a gradient.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.linalg import dissection
from mbs_model.linalg.cholesky import Cholesky

# With fewer data than these, the empty nodes leave too much gradient for a close lower bound.
LEAST_FILLED = 0.8  # for k = 0, the share of the nodes that have any
LEAST_ROWS = 3  # for higher k, the rows per node
FAINT = 0.02  # for higher k, a node with less than this share of the mean weight counts as empty
RIDGE = 1e-8  # G may be singular: it is for rows at the centres of the cells


def has_enough_data(problem: BlockProblem) -> bool:
    assert problem.lattice is not None
    filled = problem.proxy.roots.any(axis=(1, 2)).mean() >= LEAST_FILLED
    if problem.lattice.degree == 0:
        return bool(filled)
    return bool(filled) and problem.count >= LEAST_ROWS * problem.size and problem.is_factorable


class NodeLoss(ABC):
    weight: float  # what the Hessian was divided by
    weights: Array  # a diagonal that is no less than G
    loads: Array
    empty: Array
    rounds = 1  # of moving gradient off the empty nodes, before it stays off

    @abstractmethod
    def gradient(self, f: Array) -> Array: ...

    @abstractmethod
    def loads_near(self, f: Array) -> Array:
        """The loads of the loss with the Hessian ``weights`` that touches this one at f."""

    @abstractmethod
    def absorb(self, residual: Array, worth: float) -> tuple[float, Array]:
        """The gap of moving the slopes to cancel a residual; and, at empty nodes, what is left.

        At the other nodes, each unit that is left adds ``worth`` to the gap.
        """


class Separate(NodeLoss):
    """G is diagonal."""

    def __init__(self, problem: Quadratic) -> None:
        roots = problem.roots[:, 0, 0]
        self.weight = 2 * float(np.mean(roots**2))
        self.weights, self.empty = 2 * roots**2 / self.weight, np.flatnonzero(roots == 0)
        self.loads = 2 * roots * problem.targets[:, 0] / (self.weight * problem.spread)
        self.variances = np.divide(1, self.weights, np.zeros(len(roots)), where=roots != 0)

    def gradient(self, f: Array) -> Array:
        return self.weights * f - self.loads

    def loads_near(self, f: Array) -> Array:
        return self.loads

    def absorb(self, residual: Array, worth: float) -> tuple[float, Array]:
        return float(np.einsum("i,i,i", residual, residual, self.variances)) / 2, residual


class Coupled(NodeLoss):
    """G couples neighbours. The copy's update has the proximal term that makes it diagonal."""

    rounds = 4

    def __init__(self, problem: Quadratic) -> None:
        assert problem.lattice is not None
        self.lattice, gram = problem.lattice, sparse.csr_array(problem.design.T @ problem.design)
        self.weight = 2 * float(gram.sum()) / problem.size
        self.gram = gram * (2 / self.weight)
        self.loads = -problem.gradient(np.zeros(problem.size)) / (self.weight * problem.spread)
        self.is_filled = gram.diagonal() > FAINT * gram.diagonal().mean()
        self.empty = np.flatnonzero(~self.is_filled)
        self.weights = abs(self.gram).sum(axis=1)
        self._surplus = sparse.diags_array(self.weights) - self.gram

    @cached_property
    def _factor(self) -> tuple[Cholesky, Array]:
        """Of G among the nodes that are not empty."""
        shape, kept = self.lattice.shape, sparse.diags_array(self.is_filled.astype(float))
        grid = dissection.Grid(shape, (self.lattice.degree,) * len(shape), self.lattice.periodic)
        no_rows = sparse.csr_array((0, self.lattice.size))
        matrix = kept @ self.gram @ kept + RIDGE * kept
        cholesky = Cholesky(dissection.plan(grid), matrix, no_rows)
        return cholesky, cholesky.factor(np.empty(0))

    def gradient(self, f: Array) -> Array:
        return self.gram @ f - self.loads

    def loads_near(self, f: Array) -> Array:
        return self.loads + self._surplus @ f

    def absorb(self, residual: Array, worth: float) -> tuple[float, Array]:
        cholesky, entries = self._factor
        move = cholesky.solve(entries, residual * self.is_filled)
        taken = self.gram @ move
        left = residual - taken
        cost = abs(np.einsum("i,i", move, taken)) / 2 + worth * np.abs(left[self.is_filled]).sum()
        return float(cost), left
