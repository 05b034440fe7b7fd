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
from mbs_model.solvers.interior_point.mehrotra import Direction


class Start(NamedTuple):
    """Where the iteration begins. A share ``trust`` of the duals is kept."""

    product: float  # of each pair of variables, at a cold start
    trust: float


class CommonLength(NamedTuple):
    """The t of a norm with ell = inf. Its duals change by ``border`` times the rise of t.

    ``equation`` holds (offset, corner, rise), with corner * rise + border @ (change in z) = offset.
    """

    rows: slice
    border: Array
    equation: Array


class Barrier(ABC):
    """A step changes its duals to those that `aim` found, plus 2 weights * (change in its rows)."""

    pairs: int  # of variables whose products go to zero
    weights: Weights
    lengths: list[CommonLength]

    @abstractmethod
    def aim(self, target: float, gradient: Array) -> tuple[float, float]:
        """Linearise, with each product aimed at ``target``, and add the duals to the gradient.

        A positive target follows a `direction`, and corrects it as Mehrotra does. Returns the sum
        of the products, and what the residuals add to the gap.
        """

    @abstractmethod
    def direction(self, x: Array, z: Array) -> Direction:
        """Complete the step with these changes."""

    @abstractmethod
    def advance(self, primal: float, dual: float) -> None:
        """Take these shares of the step."""


def first_point(
    norm: Norm, lam: float, w: Array, v: Array, start: Start
) -> tuple[Array, Array, Array]:
    """For a norm, each group's t - |w| and b, and v: all tied as they must be, and inside."""
    lengths, error, ell = norm.lengths(w), 1 - start.trust, norm.ell
    if ell == math.inf:
        v = v * (start.trust * lam / (norm.lengths(v).sum() or 1.0))
        bound = norm.lengths(v)
        bound += (lam - bound.sum()) / len(bound)
        return lengths.max() - lengths + error * 2 * start.product * len(bound) / lam, bound, v
    if ell == 1:
        v = v * (start.trust * lam / norm.per_row(np.maximum(norm.lengths(v), lam)))
        spare = np.full(len(lengths), error * 2 * start.product / lam)
        return spare, np.full(len(lengths), lam), v
    least = math.exp((math.log(error * 2 * start.product) - math.log(lam) - math.log(ell)) / ell)
    spare = least * np.minimum(least / (lengths + least * 1e-9), 1.0) ** (ell - 1)
    spare = np.maximum(spare, error * lengths / ell)
    bound = np.exp(math.log(lam) + math.log(ell) + (ell - 1) * np.log(lengths + spare))
    return spare, bound, w * norm.per_row(bound / (lengths + spare))
