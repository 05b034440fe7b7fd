"""The one matrix form of the problem, which every solver takes.

    minimise    sum(weights * loss(response, design @ x)) + rest + lam * space.penalty(z)
    subject to  z == space.differences @ x,  space.links @ x == 0,  cone @ x >= limits

x is the fit less ``shift``, and the loss is counted from that of a perfect fit. With squared loss
``design`` is a square root of the Gram matrix, and its size does not depend on the number of rows.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.discrete.data import Chunk
from mbs_model.discrete.nullspace import NullFit, null_basis
from mbs_model.discrete.space import Space
from mbs_model.discrete.statistics import Statistics
from mbs_model.discrete.stencil import rows_to_sparse
from mbs_model.spec.loss import Loss, Squared

FLOOR = 1e-4  # excess is relative to the optimum, or to this share of the best constant's loss


class Problem:
    """The form above. Subclasses give the rows of the loss."""

    space: Space
    loss: Loss
    shift: float
    rest: float
    total_weight: float
    perfect: float  # the loss of a perfect fit, which the user's objective includes
    floor: float  # the least divisor of an excess
    fixed_scale = 0.0  # the divisor outright, for a problem that models another
    count: int  # of the data's rows of positive weight
    constrained: bool
    design: Sparse
    response: Array
    weights: Array

    def misfit(self, x: Array) -> float:
        losses = self.loss._value(self.response, self.design @ x)
        return float(np.einsum("i,i", self.weights, losses)) + self.rest

    def objective(self, x: Array, z: Array, lam: float) -> float:
        return self.misfit(x) + (lam * self.space.penalty(z) if lam and z.any() else 0.0)

    def is_explained_by(self, x: Array) -> bool:
        """Whether no fit could beat x by more than the rounding of y."""
        return self.misfit(x) - self.rest <= self.proxy.rounding

    def scale(self, objective: float) -> float:
        """What a gap is divided by to give an excess."""
        return self.fixed_scale or max(objective, self.floor)

    @property
    def proxy(self) -> Quadratic:
        """The loss's quadratic model about the best constant; for squared loss, the problem."""
        raise NotImplementedError

    @cached_property
    def cone(self) -> tuple[Sparse, Array]:
        """The constraints ``cone @ x >= limits``, as the pair (cone, limits)."""
        if self.constrained:
            return self.space.cone(self.shift)
        return sparse.csr_array((0, self.space.unknowns)), np.empty(0)


class Quadratic(Problem):
    """Squared loss, from statistics. Window w adds |roots[w] @ its entries - targets[w]|^2."""

    loss = Squared()
    perfect = 0.0

    def __init__(self, space: Space, statistics: Statistics, shift: float | None = None) -> None:
        from mbs_model.discrete import statistics_kernels as kernels

        self.space, self.constrained = space, bool(space.declaration.constraints)
        self.total_weight, self.mean, variance, self.count = statistics.totals()
        if shift is None:
            shift = statistics.centre if space.keeps_constants else 0.0
        self.shift, self.floor = shift, FLOOR * (variance or self.mean**2 or 1.0)
        self.spread = math.sqrt(self.floor / FLOOR)
        # The loss that the rounding of y explains, capped where it would be a visible excess.
        self.rounding = min(2e-15 * (abs(self.mean) + 5 * self.spread), 1e-7 * self.spread) ** 2
        roots, self.targets, rest = kernels.square_roots(statistics.table[0], 1 / self.total_weight)
        if statistics.centre != shift:
            self.targets += (statistics.centre - shift) * (roots @ statistics.constant)
        self.roots, self.rest = roots[..., : math.prod(space.stencil.widths)], rest
        self.is_diagonal = self.roots.shape[1:] == (1, 1)

    @cached_property
    def _live(self) -> tuple[Array, ...]:
        return np.nonzero(self.roots.any(axis=2) | (self.targets != 0))

    @cached_property
    def design(self) -> Sparse:
        entries = self.space.entries(self._live[0])
        return rows_to_sparse(self.roots[self._live], entries, self.space.unknowns)

    @cached_property
    def response(self) -> Array:  # type: ignore[override]
        return self.targets[self._live]

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.ones(len(self.response))

    @cached_property
    def _transpose(self) -> Sparse:
        return self.design.T

    def misfit(self, x: Array) -> float:
        if self.is_diagonal:
            residual = self.roots[:, 0, 0] * x[: self.space.size] - self.targets[:, 0]
        else:
            residual = self.design @ x - self.response
        return float(np.einsum("i,i", residual, residual)) + self.rest

    def gradient(self, x: Array, about_zero: bool = False) -> Array:
        """The gradient of the loss; or, ``about_zero``, of the loss for a response of zeros."""
        if self.is_diagonal:
            root, gradient = self.roots[:, 0, 0], np.zeros(len(x))
            residual = root * x[: len(root)] - (0.0 if about_zero else self.targets[:, 0])
            np.multiply(2 * root, residual, out=gradient[: len(root)])
            return gradient
        return self._transpose @ (2 * (self.design @ x - (0.0 if about_zero else self.response)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "null"}  # holds an LU

    @property
    def proxy(self) -> Quadratic:
        return self

    @cached_property
    def null(self) -> NullFit:
        """Least squares in the null space. Raises if the data do not determine it."""
        return NullFit(null_basis(self.space), self.design)

    @cached_property
    def null_fit(self) -> Array:
        """The best x whose penalty is zero."""
        x = np.zeros(self.space.unknowns)
        for _ in range(2):  # the second pass recovers what the first lost to conditioning
            x = x + self.null.minimise(self.gradient(x))
        return x


class Rowwise(Problem):
    """Any other loss: a row of the design for each row of the data."""

    rest = 0.0

    def __init__(self, space: Space, rows: Chunk, shift: float | None = None) -> None:
        self.space, self.loss, self.count = space, space.declaration.loss, len(rows.y)
        self.constrained = bool(space.declaration.constraints)
        weights = rows.weights if len(rows.weights) else np.ones(self.count)
        self.total_weight = float(weights.sum())
        self.weights = weights / self.total_weight
        self.level = self.loss._constant(rows.y, self.weights)
        if shift is None:
            shift = self.level if self.loss._of_residual and space.keeps_constants else 0.0
        self.shift, self.response = shift, rows.y - shift
        self.perfect = float(self.weights @ self.loss._perfect(rows.y))
        flat = self.weights @ self.loss._value(rows.y, np.full(self.count, self.level))
        self.floor = FLOOR * (float(flat) if np.ptp(rows.y) else abs(rows.y[0]) or 1.0)
        self._window, self._features = space.features(rows.columns)
        self.design = rows_to_sparse(self._features.T, space.entries(self._window), space.unknowns)

    def quadratic(self, eta: Array, slope: Array, curvature: Array) -> Quadratic:
        """The problem with the loss replaced by a quadratic model about eta.

        Its loss is the model's divided by its ``total_weight``, plus a constant.
        """
        weights, y = self.weights * curvature / 2, eta - slope / curvature
        statistics = Statistics.empty(
            self.space, float(np.einsum("i,i", weights, y) / weights.sum())
        )
        statistics.add(self._window, self._features, y, weights, np.empty(0, np.int32))
        model = Quadratic(self.space, statistics, 0.0)
        model.cone = self.cone
        return model

    def level_fit(self) -> Array:
        """The x of the best constant. Its z is zero if the space keeps constants."""
        x = np.zeros(self.space.unknowns)
        for order, part in self.space.parts:
            x[part] = 0.0 if order else self.level - self.shift
        return x

    @cached_property
    def proxy(self) -> Quadratic:
        eta = np.full(self.count, self.level - self.shift)
        slope, _ = self.loss._derivatives(self.response, eta)
        return self.quadratic(eta, slope, self.loss._majorant(self.response, eta))
