"""The terms that are not smooth, as the interior-point method sees them.

Each reads rows w = scales * (rows of x) - centre, and has duals v. A length t >= |w| is paired
with a bound b >= |v|, and the barrier drives t b - w v to zero. Only the tie between t and b
tells the terms apart:

    ell = 1, a kinked loss    b is fixed
    1 < ell < inf             b = lam ell t^(ell - 1)
    ell = inf                 every row has the same t, and the b add up to lam
    a constraint              v has a lower bound alone

Eliminating a term's own variables from a Newton step leaves a weight and a dual for each row.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.norms import Norm
from mbs_model.linalg.base import Weights

Direction = tuple[float, float, float, float, float]  # as `interval_kernels.direction` gives it


class Start(NamedTuple):
    """Where the iteration begins. A share ``trust`` of the duals is kept."""

    product: float  # of each pair of variables, at a cold start
    trust: float


class Barrier(ABC):
    """After `aim`, the duals change to ``aimed + 2 weights * (the change in the rows)``.

    With ell = inf they change by ``border`` times the rise of the common length too, and that
    rise solves ``corner * rise + border @ (the change in the rows) = offset``.
    """

    pairs: int
    weights: Weights
    aimed: Array
    border: Array
    offset = corner = 0.0
    has_common_length = False

    @property
    @abstractmethod
    def duals(self) -> Array: ...

    @abstractmethod
    def aim(self, target: float) -> tuple[float, float]:
        """Linearise. Returns the sum of the products, and what the residuals add to the gap."""

    @abstractmethod
    def direction(self, change: Array, rise: float) -> Direction: ...

    @abstractmethod
    def advance(self, primal: float, dual: float) -> None: ...


class Interval(Barrier):
    """Rows on their own: w = plus - minus, and v has the slacks ``upper`` and ``lower``."""

    def __init__(
        self, scales: Array, iterate: tuple[Array | float, ...], ell: float = 1.0, lam: float = 1.0
    ) -> None:
        from mbs_model.solvers.interior_point import interval_kernels as kernels

        self.kernels, self.scales, self.ell = kernels, scales, ell
        self.state, self.out = np.zeros((kernels.FIELDS, len(scales))), np.empty((3, len(scales)))
        for field, values in enumerate(iterate):
            self.state[field] = values
        self.weights, self.aimed, self.border = self.out
        self.two = 1.0 if self.state[kernels.PLUS, 0] else 0.0
        self.pairs, self.has_common_length = len(scales) * (1 + int(self.two)), ell == math.inf
        self.level = math.log(lam) + (math.log(ell) if ell < math.inf else 0.0)

    @classmethod
    def between(
        cls, scales: Array, w: Array, v: Array, low: float, high: float, start: Start
    ) -> "Interval":
        """The term sum(max(low w, high w))."""
        v, pad = start.trust * np.clip(v, low, high), (1 - start.trust) * start.product
        pad /= min(high, -low)
        plus, minus = np.maximum(w, 0) + pad, np.maximum(-w, 0) + pad
        return cls(scales, (plus, minus, high - v, v - low, v, w))

    @classmethod
    def constraints(cls, slack: Array, v: Array, sizes: Array, start: Start) -> "Interval":
        """slack >= 0, where a slack is about of these ``sizes``."""
        minus = np.maximum(slack, 0) + (1 - start.trust) * sizes
        v = start.trust * v + (1 - start.trust) * start.product / np.maximum(minus, sizes)
        return cls(np.full(len(slack), -1.0), (0.0, minus, 1.0, v, v, -slack))

    @classmethod
    def of_norm(cls, norm: Norm, lam: float, z: Array, v: Array, start: Start) -> "Interval":
        w = norm.scales * z
        spare, bound, v = first_point(norm, lam, w, v, start)
        plus, minus = np.maximum(w, 0) + spare / 2, np.maximum(-w, 0) + spare / 2
        return cls(norm.scales, (plus, minus, bound - v, bound + v, v, w), norm.ell, lam)

    @property
    def duals(self) -> Array:
        return self.scales * self.state[self.kernels.DUAL]

    def aim(self, target: float) -> tuple[float, float]:
        products, error, self.offset, self.corner = self.kernels.aim(
            self.state, self.scales, self.ell, self.level, self.two, target, self.out
        )
        return products, error

    def direction(self, change: Array, rise: float) -> Direction:
        return self.kernels.direction(self.state, self.scales, self.ell, self.two, change, rise)

    def advance(self, primal: float, dual: float) -> None:
        self.kernels.advance(self.state, self.two, primal, dual)


def first_point(
    norm: Norm, lam: float, w: Array, v: Array, start: Start
) -> tuple[Array, Array, Array]:
    """For a norm, each group's t - |w| and b, and v: all tied as they must be, and inside."""
    lengths, doubt, ell = norm.lengths(w), 1 - start.trust, norm.ell
    if ell == math.inf:
        v = v * (start.trust * lam / (norm.lengths(v).sum() or 1.0))
        bound = norm.lengths(v)
        bound += (lam - bound.sum()) / len(bound)
        return lengths.max() - lengths + doubt * 2 * start.product * len(bound) / lam, bound, v
    if ell == 1:
        v = v * (start.trust * lam / norm.per_row(np.maximum(norm.lengths(v), lam)))
        spare = np.full(len(lengths), doubt * 2 * start.product / lam)
        return spare, np.full(len(lengths), lam), v
    least = math.exp((math.log(doubt * 2 * start.product) - math.log(lam) - math.log(ell)) / ell)
    spare = least * np.minimum(least / (lengths + least * 1e-9), 1.0) ** (ell - 1)
    spare = np.maximum(spare, doubt * lengths / ell)
    bound = np.exp(math.log(lam) + math.log(ell) + (ell - 1) * np.log(lengths + spare))
    return spare, bound, w * norm.per_row(bound / (lengths + spare))
