"""The terms of a penalty, as functions of the differences z, with their duals.

A norm reads a slice of z, and has a positive scale a for each row. With t the length of a z in
each group of rows, it is sum t^ell, or max t. The scale sits inside the power, where large ell
cannot overflow it. A dual u pairs with z as u @ z.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mbs_model._types import Array
from mbs_model.linalg.bordered.packed import ranks_within
from mbs_model.spec.penalty import ATOM

# A dual at the edge of its set keeps this share of its slack, so that systems stay regular.
LEAST_SLACK = 1e-7
BISECTIONS = 60  # of a proximal map with no closed form; each gains a bit


@dataclass(frozen=True)
class Norm(ABC):
    """A term of the penalty.

    Attributes
    ----------
    ell : float
    rows : slice
        The part of z that it reads.
    scales : ndarray
        The factor of each of those rows.
    groups : ndarray of int, or None
        The group of each row, numbered from 0; None if each row is a group of its own.
    block : int
        The block whose λ weighs it.
    """

    ell: float
    rows: slice
    scales: Array
    groups: Array | None = None
    block: int = 0

    def lengths(self, vector: Array) -> Array:
        """The Euclidean length of each group."""
        if self.groups is None:
            return np.abs(vector)
        return np.sqrt(np.bincount(self.groups, vector * vector))

    def places(self) -> Array:
        """The place of each row within its group."""
        assert self.groups is not None
        return ranks_within(self.groups)

    def repeated(self, factors: Array, unit: float) -> Self:
        """The term on several curves in turn, each times its factor, for x = unit * the curve."""
        count, groups = len(factors), self.groups
        if groups is not None:
            groups = (groups + (groups.max() + 1) * np.arange(count)[:, None]).ravel()
        scales = np.outer(factors ** (1 / power(self.ell)), self.scales / unit).ravel()
        rows = slice(count * self.rows.start, count * self.rows.stop)
        return replace(self, rows=rows, scales=scales, groups=groups)

    def per_row(self, per_group: Array) -> Array:
        return per_group if self.groups is None else per_group[self.groups]

    @abstractmethod
    def value(self, z: Array) -> float:
        """The term, at its own rows of z."""

    def growth(self, z: Array) -> float:
        """The derivative of the term at t * z, in t at 1."""
        return power(self.ell) * self.value(z)

    def prox(self, point: Array, step: float) -> Array:
        """The w = scales * z that minimises ``step`` times the term plus |w - point|^2 / 2."""
        lengths = self.lengths(point)
        return point * self.per_row(self.shrink(lengths, step) / np.where(lengths, lengths, 1.0))

    @abstractmethod
    def shrink(self, lengths: Array, step: float) -> Array:
        """What the proximal map does to the lengths of the groups."""

    def threshold(self, u: Array) -> float:
        """The least lam for which u is dual feasible, or for 1 < ell < inf, is of modest size."""
        return float(self.lengths(u / self.scales).max()) / self.ell

    def conjugate_near(self, u: Array, lam: float, z: Array) -> float:
        """`conjugate`, for a certificate of the point with these differences."""
        return self.conjugate(u, lam)

    def conjugate(self, u: Array, lam: float) -> float:
        """The conjugate of lam times the term; infinite where u is not feasible."""
        return 0.0 if self.threshold(u) <= lam * (1 + 1e-14) else math.inf

    @abstractmethod
    def repair_weights(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        """How cheaply each dual may move: a change d costs about d^2 / weight in the gap."""

    def atom(self, scaled: Any) -> Any:
        """The term as a CVXPY expression of ``scales * z``."""
        import cvxpy as cp
        from scipy import sparse

        if self.groups is None:
            return self.atom_of_lengths(cp, scaled)
        places = self.places()
        shape = int(self.groups.max()) + 1, int(places.max()) + 1
        where = self.groups * shape[1] + places, np.arange(len(places))
        table = sparse.csr_array((np.ones(len(places)), where), (math.prod(shape), len(places)))
        return self.atom_of_lengths(cp, cp.norm((table @ scaled).reshape(shape, order="C"), 2, 1))

    @abstractmethod
    def atom_of_lengths(self, cp: Any, lengths: Any) -> Any:
        """The same of the groups' lengths, which may have a sign."""

    def lam_for(self, z: float, u: float, scale: float) -> float:
        """The lam at which a row of this scale has the dual u when its difference is z."""
        degree = power(self.ell)
        lam = math.log(u * z / degree) - degree * math.log(z * scale)
        return math.exp(min(max(lam, -690), 690))


class AbsoluteNorm(Norm):
    def value(self, z: Array) -> float:
        if self.groups is None:
            return float(np.einsum("i,i", self.scales, np.abs(z)))
        return float(self.lengths(self.scales * z).sum())

    def shrink(self, lengths: Array, step: float) -> Array:
        return np.maximum(lengths - step, 0.0)

    def repair_weights(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        slack = np.maximum(lam - self.lengths(u / self.scales), LEAST_SLACK * lam)
        return (self.per_row(slack) * self.scales) ** 2 / budget

    def atom_of_lengths(self, cp: Any, lengths: Any) -> Any:
        return cp.norm1(lengths) if self.groups is None else cp.sum(lengths)


class PowerNorm(Norm):
    def value(self, z: Array) -> float:
        with np.errstate(over="ignore"):
            return float((self.lengths(self.scales * z) ** self.ell).sum())

    def shrink(self, lengths: Array, step: float) -> Array:
        if self.ell == 2:
            return lengths / (1 + 2 * step)
        low, high = np.zeros(len(lengths)), lengths
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            with np.errstate(over="ignore"):
                is_high = middle + step * self.ell * middle ** (self.ell - 1) > lengths
            low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
        return low

    def conjugate(self, u: Array, lam: float) -> float:
        if lam == 0:
            return math.inf if u.any() else 0.0
        with np.errstate(over="ignore"):
            lengths = self.lengths(u / (lam * self.ell * self.scales))
            return float((self.ell - 1) * lam * (lengths ** (self.ell / (self.ell - 1))).sum())

    def repair_weights(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        size = self.per_row(self.lengths(u / self.scales)) * self.scales
        size += math.sqrt(LEAST_SLACK) * size.mean()
        length = self.per_row(self.lengths(z * self.scales)) / self.scales
        return size**2 / np.maximum(size * length / (self.ell - 1), budget)

    def atom_of_lengths(self, cp: Any, lengths: Any) -> Any:
        if self.ell == 2:
            return cp.sum_squares(lengths)
        # Without abs the power would impose z >= 0; its rational approximation fails near 1.
        return cp.sum(cp.power(cp.abs(lengths), self.ell, approx=False))


class MaxNorm(Norm):
    def value(self, z: Array) -> float:
        return float(self.lengths(self.scales * z).max())

    def shrink(self, lengths: Array, step: float) -> Array:
        """Cut every length at the level above which they have ``step`` to spare in all."""
        totals = np.cumsum(np.sort(lengths)[::-1])
        level = ((totals - step) / np.arange(1, len(totals) + 1)).max()
        return np.minimum(lengths, max(level, 0.0))

    def threshold(self, u: Array) -> float:
        return float(self.lengths(u / self.scales).sum())

    def repair_weights(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        lengths = self.lengths(u / self.scales)
        spare = max(lam - lengths.sum(), LEAST_SLACK * lam) / len(lengths)
        return (self.per_row(lengths + spare) * self.scales) ** 2 / budget

    def atom_of_lengths(self, cp: Any, lengths: Any) -> Any:
        return cp.norm_inf(lengths)


def power(ell: float) -> float:
    """The degree to which a norm is homogeneous. An atom is searched for lam as if that were 1."""
    return 1.0 if ell in (math.inf, ATOM) else ell


def make_norm(ell: float, rows: slice, scales: Array, groups: Array | None = None) -> Norm:
    if ell == 1:
        return AbsoluteNorm(ell, rows, scales, groups)
    return (MaxNorm if ell == math.inf else PowerNorm)(ell, rows, scales, groups)
