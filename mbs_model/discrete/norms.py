"""The terms of a penalty, as functions of the differences z, with their duals.

A term reads a slice of z and has a positive scale a for each row. It is sum |a z|^ell, or
max |a z|. The scale sits inside the power, where large ell cannot overflow it. A dual u pairs
with z as u @ z.
"""

import math
from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array

# A dual at the edge of its set keeps this share of its freedom, so that systems stay regular.
LEAST_SLACK = 1e-7


@dataclass(frozen=True)
class Norm:
    """A term of the penalty."""

    ell: float
    rows: slice
    scales: Array

    def value(self, z: Array) -> float:
        raise NotImplementedError

    def threshold(self, u: Array) -> float:
        """The least lam for which u is dual feasible, or for 1 < ell < inf, is of modest size."""
        return float(np.abs(u / self.scales).max()) / self.ell

    def conjugate(self, u: Array, lam: float) -> float:
        """The conjugate of lam times the term; infinite where u is not feasible."""
        return 0.0 if self.threshold(u) <= lam * (1 + 1e-14) else math.inf

    def freedom(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        """How cheaply each dual may move: a change d costs about d^2 / freedom in the gap."""
        raise NotImplementedError

    def lam_for(self, z: float, u: float, scale: float) -> float:
        """The lam at which a row of this scale has the dual u when its difference is z."""
        power = 1.0 if self.ell == math.inf else self.ell
        lam = math.log(u * z / power) - power * math.log(z * scale)
        return math.exp(min(max(lam, -690), 690))


class AbsoluteNorm(Norm):
    def value(self, z: Array) -> float:
        return float(np.einsum("i,i", self.scales, np.abs(z)))

    def freedom(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        bound = lam * self.scales
        return np.maximum(bound - np.abs(u), LEAST_SLACK * bound) ** 2 / budget


class PowerNorm(Norm):
    def value(self, z: Array) -> float:
        with np.errstate(over="ignore"):
            return float((np.abs(self.scales * z) ** self.ell).sum())

    def conjugate(self, u: Array, lam: float) -> float:
        if lam == 0:
            return math.inf if u.any() else 0.0
        with np.errstate(over="ignore"):
            powers = np.abs(u / (lam * self.ell * self.scales)) ** (self.ell / (self.ell - 1))
            return float((self.ell - 1) * lam * powers.sum())

    def freedom(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        size = np.abs(u) + math.sqrt(LEAST_SLACK) * np.abs(u).mean()
        return size**2 / np.maximum(size * np.abs(z) / (self.ell - 1), budget)


class MaxNorm(Norm):
    def value(self, z: Array) -> float:
        return float(np.abs(self.scales * z).max())

    def threshold(self, u: Array) -> float:
        return float(np.abs(u / self.scales).sum())

    def freedom(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        spare = max(lam - self.threshold(u), LEAST_SLACK * lam) / len(u)
        return (np.abs(u) + spare * self.scales) ** 2 / budget


def make_norm(ell: float, rows: slice, scales: Array) -> Norm:
    kind = {1.0: AbsoluteNorm, math.inf: MaxNorm}.get(ell, PowerNorm)
    return kind(ell, rows, scales)
