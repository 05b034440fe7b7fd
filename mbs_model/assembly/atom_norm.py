"""A term of the penalty that the user wrote in CVXPY: sum(costs * atom(signs * scales * z))."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.norms import Norm

HALVINGS = 48  # of the distance from a point, at each of which the conjugate is sought
REACH = 3.0  # that distance over the size of the differences, as in `residual_cost`


@dataclass(frozen=True, kw_only=True)
class AtomNorm(Norm):
    """Only CVXPY minimises it. ``signs * scales * z`` is the derivative in the user's units."""

    function: Callable[[Any], Any]
    costs: Array
    signs: Array

    def _each(self, derivatives: Array) -> Array:
        """The atom of each entry; infinite outside its domain."""
        import cvxpy as cp

        vector = cp.Variable(derivatives.size)
        vector.save_value(derivatives.ravel())
        with np.errstate(all="ignore"):
            expression = self.function(vector)
            values = np.array(expression.value, float)
            for condition in expression.domain:
                if condition.shape == values.shape:
                    values[condition.violation() > 0] = math.inf
        return np.where(np.isnan(values), math.inf, values).reshape(derivatives.shape)

    @cached_property
    def degree(self) -> float | None:
        """The d for which atom(t z) = t^d atom(z) at every t > 0, if there is one."""
        sizes = 2.0 ** np.arange(-HALVINGS, HALVINGS)
        values = self._each(np.array([sizes, -sizes]))
        values = values[np.isfinite(values).any(axis=1) & values.any(axis=1)]
        with np.errstate(all="ignore"):
            degrees = np.log2(values[:, 1:] / values[:, :-1])
        if not (degrees.size and np.isfinite(degrees).all() and np.ptp(degrees) < 1e-9):
            return None
        return float(degrees.mean()) if degrees.mean() > 1 - 1e-9 else None

    def value(self, z: Array) -> float:
        return float(self.costs @ self._each(self.signs * self.scales * z))

    def growth(self, z: Array) -> float:
        """That of the absolute value whose slope is the atom's at the usual size of z."""
        size = self._usual_size(z)
        return len(z) * size / self.lam_for(size, 1.0, float(self.scales.mean()))

    def repeated(self, factors: Array, unit: float) -> Self:
        tiled = {"costs": np.outer(factors, self.costs).ravel()}
        tiled["signs"] = np.tile(self.signs, len(factors))
        return replace(super().repeated(np.ones(len(factors)), unit), **tiled)  # type: ignore[arg-type]

    def shrink(self, lengths: Array, step: float) -> Array:
        raise NotImplementedError("An atom has no proximal map.")

    def threshold(self, u: Array) -> float:
        return 0.0

    def conjugate(self, u: Array, lam: float) -> float:
        return math.inf

    def conjugate_near(self, u: Array, lam: float, z: Array) -> float:
        """A bound on the conjugate among the z that are not far larger than this one.

        The gain from moving a row is concave in the distance, and 0 at none. So the best gain is at
        most twice the best at any of a series of halved distances.
        """
        if not lam:
            return math.inf if u.any() else 0.0
        reach = REACH * np.abs(z).max() + self._usual_size(z)
        moves = np.outer([1, -1], reach * 0.5 ** np.arange(HALVINGS)).reshape(-1, 1)
        here, moved = (self._each(self.signs * self.scales * at) for at in (z, z + moves))
        gains = (u * moves - lam * self.costs * (moved - here)).max(axis=0)
        return float(u @ z - lam * self.costs @ here + 2 * gains.clip(min=0).sum())

    def _usual_size(self, z: Array) -> float:
        return float(np.abs(z).mean()) or float(1 / self.scales.mean())

    def repair_weights(self, z: Array, u: Array, lam: float, budget: float) -> Array:
        """The inverse of the curvature of the conjugate, over a move that is worth the budget."""
        if not lam:
            return np.zeros(len(z))
        move = min(budget / (np.abs(u).mean() or math.inf) or math.inf, self._usual_size(z))
        moved = self._each(self.signs * self.scales * (z + np.array([[move], [0], [-move]])))
        bends = lam * self.costs * (moved[0] - 2 * moved[1] + moved[2]) / move**2
        return np.clip(np.nan_to_num(bends), 1e-12 * budget / move**2, 1e6 * budget / move**2)

    def atom(self, scaled: Any) -> Any:
        import cvxpy as cp

        return self.costs @ self.function(cp.multiply(self.signs, scaled))

    def atom_of_lengths(self, cp: Any, lengths: Any) -> Any:
        raise NotImplementedError("An atom reads the signs too.")

    def lam_for(self, z: float, u: float, scale: float) -> float:
        """By the slope from z to twice z on the steeper side, or the first such that is not 0."""
        sizes = z * scale * 2.0 ** np.arange(HALVINGS)
        with np.errstate(invalid="ignore"):
            slopes = np.abs(np.diff(self._each(np.array([sizes, -sizes])))) / sizes[:-1]
        slopes = np.nan_to_num(slopes, posinf=0).max(axis=0)
        slope = slopes[(slopes > 0).argmax()] or 1.0
        return float(u / (np.median(self.costs) * scale * slope))
