"""The barrier of an isotropic norm: a second-order cone for each group of rows.

The primal point (t, w) and the dual point (b, -v) of each group are rows of two tables, padded
with zeros. Steps are scaled after Nesterov and Todd.
"""

import math

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.norms import Norm
from mbs_model.solvers.interior_point.barriers import (
    Barrier,
    CommonLength,
    Start,
    first_point,
)
from mbs_model.solvers.interior_point.mehrotra import Direction


class Groups(Barrier):
    d_primal: Array
    d_dual: Array

    def __init__(
        self, block: Block, norm: Norm, lam: float, z: Array, v: Array, start: Start
    ) -> None:
        assert norm.groups is not None
        self.ell, self.scales, w = norm.ell, norm.scales, norm.scales * z
        self.has_common_length = norm.ell == math.inf
        self.level = math.log(lam) + (0.0 if self.has_common_length else math.log(norm.ell))
        self.block, self.rows = block, norm.rows
        self.length = CommonLength(norm.rows, np.zeros(len(w)), np.zeros(3))
        self.lengths = [self.length] if self.has_common_length else []
        self.where = 1 + norm.places(), norm.groups
        spare, bound, v = first_point(norm, lam, w, v, start)
        self.pairs, self.value = 2 * len(bound), self._table(0.0, w)
        self.primal, self.dual = self._table(norm.lengths(w) + spare, w), self._table(bound, -v)
        rows = self._table(0, 1 + np.arange(len(w))).astype(int)[1:] - 1
        left, right = np.broadcast_arrays(rows[:, None], rows)
        self.present = (left >= 0) & (right >= 0)
        self.pattern = left[self.present], right[self.present]

    def _table(self, first: Array | float, rows: Array) -> Array:
        table = np.zeros((self.where[0].max() + 1, self.where[1].max() + 1))
        table[0], table[self.where] = first, rows
        return table

    @property
    def duals(self) -> Array:
        return -self.scales * self.dual[self.where]

    def aim(self, target: float, gradient: Array) -> tuple[float, float]:
        primal, dual = self.primal, self.dual
        wanted = -dual  # the change in the dual point, if the primal stood still
        if target:
            scaled = self._scale(dual)
            second = _product(self._scale(self.d_primal, -1), self._scale(self.d_dual))
            second[0] -= 2 * target
            wanted = wanted - self._scale(_quotient(second, scaled), -1)
        else:
            self._linearise()
        residual = self.value[1:] - primal[1:]
        self.wanted, self.residual = wanted, residual
        d_dual = self._complete(residual, 0.0)[1]
        u = np.zeros(self.block.rows)
        u[self.rows] = -self.scales * (dual + d_dual)[self.where]
        gradient += self.block.adjoint(u)
        self.length.equation[:2] = d_dual[0].sum(), self.own.sum()
        error = 2 * dual[0] @ np.sqrt(_dot(residual, residual))
        if 1 < self.ell < math.inf:
            miss = np.abs(self.miss)
            error += (primal[0] * dual[0]) @ (miss * np.minimum(1, miss / (self.ell - 1)))
        return float(_dot(primal, dual).sum()), float(error)

    def _linearise(self) -> None:
        primal, dual, ell = self.primal, self.dual, self.ell
        sizes = np.sqrt(_determinant(primal)), np.sqrt(_determinant(dual))
        unit_primal, unit_dual = primal / sizes[0], dual / sizes[1]
        cosine = np.sqrt(2 + 2 * _dot(unit_primal, unit_dual))
        self.axis, self.stiffness = (unit_primal + _flip(unit_dual)) / cosine, sizes[1] / sizes[0]
        head, tail = self.axis[0], self.axis[1:]
        self.own, self.cross = self.stiffness * (2 * head**2 - 1), -2 * self.stiffness * head * tail
        self.slope, self.miss = np.zeros((2, len(head)))  # of b in t, and of log b
        if 1 < ell < math.inf:
            self.slope = (ell - 1) * dual[0] / primal[0]
            self.miss = np.log(dual[0]) - self.level - (ell - 1) * np.log(primal[0])
        along = 2 * (self.slope - self.stiffness) / (self.own + self.slope)
        blocks = np.eye(len(tail))[..., None] + (2 if ell == math.inf else along) * (
            tail[:, None] * tail
        )
        entries = (self.stiffness / 2 * blocks)[self.present]
        entries *= self.scales[self.pattern[0]] * self.scales[self.pattern[1]]
        where = tuple(self.rows.start + side for side in self.pattern)
        self.weights = sparse.csr_array((entries, where), (self.block.rows,) * 2)
        self.length.border[:] = self.scales * self.cross[self.where[0] - 1, self.where[1]]

    def _scale(self, points: Array, power: int = 1) -> Array:
        """Apply the scaling, which takes the dual point to where its inverse takes the primal."""
        head, tail = self.axis[0], power * self.axis[1:]
        inner = _dot(tail, points[1:])
        first, others = (
            head * points[0] + inner,
            points[1:] + (points[0] + inner / (1 + head)) * tail,
        )
        return np.vstack([first, others]) * self.stiffness ** (-power / 2)

    def _complete(self, d_value: Array, rise: float) -> tuple[Array, Array]:
        """The changes in both points, from that in w."""
        wanted, tail, pull = self.wanted, self.axis[1:], _dot(self.cross, d_value)
        if self.has_common_length:
            d_length = np.full(len(pull), rise)
            d_bound = wanted[0] - self.own * rise - pull
        else:
            d_length = (wanted[0] + self.dual[0] * self.miss - pull) / (self.own + self.slope)
            d_bound = self.slope * d_length - self.dual[0] * self.miss
        direct = self.stiffness * (d_value + 2 * tail * _dot(tail, d_value))
        d_dual = wanted[1:] - self.cross * d_length - direct
        return np.vstack([d_length, d_value]), np.vstack([d_bound, d_dual])

    def direction(self, x: Array, z: Array) -> Direction:
        change, rise = z[self.rows], self.length.equation[2]
        self.d_value = self._table(0.0, self.scales * change)
        self.d_primal, self.d_dual = self._complete(self.d_value[1:] + self.residual, rise)
        return (
            _fastest_fall(self.primal, self.d_primal),
            _fastest_fall(self.dual, self.d_dual),
            float(_dot(self.d_primal, self.dual).sum()),
            float(_dot(self.primal, self.d_dual).sum()),
            float(_dot(self.d_primal, self.d_dual).sum()),
        )

    def advance(self, primal: float, dual: float) -> None:
        self.primal += primal * self.d_primal
        self.value += primal * self.d_value
        self.dual += dual * self.d_dual


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _flip(points: Array) -> Array:
    return np.vstack([points[0], -points[1:]])


def _determinant(points: Array) -> Array:
    length = np.sqrt(_dot(points[1:], points[1:]))
    return (points[0] - length) * (points[0] + length)


def _product(a: Array, b: Array) -> Array:
    """The Jordan product."""
    return np.vstack([_dot(a, b), a[0] * b[1:] + b[0] * a[1:]])


def _quotient(product: Array, a: Array) -> Array:
    """The b with this Jordan product."""
    first = _dot(_flip(a), product) / _determinant(a)
    return np.vstack([first, (product[1:] - first * a[1:]) / a[0]])


def _fastest_fall(points: Array, steps: Array) -> float:
    """One over the longest step that stays in every cone."""
    size = np.sqrt(_determinant(points))
    unit, steps = points / size, steps / size
    first = _dot(_flip(unit), steps)
    others = steps[1:] - (first + steps[0]) / (unit[0] + 1) * unit[1:]
    return max(float((np.sqrt(_dot(others, others)) - first).max()), 0.0)
