"""Proximal Newton: a smooth loss by a sequence of squared-loss problems, with a line search."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem, Quadratic, Rowwise
from mbs_model.solvers.base import Session, Solution
from mbs_model.spec.declaration import Declaration

MAX_STEPS = 300
AIM = 1e-11  # of the excess
ARMIJO = 1e-4  # the share of the model's gain that a step must realise
# Curvature is the loss's own plus a share of a safe one. The share shrinks after a full step and
# grows after a short one. Huber's loss has none of its own in its tails.
DAMPING = 1e-9, 1e-2, 1.0  # least, first, most
LEAST_CURVATURE = 1e-12  # as a share of the mean; a mean that underflows leaves none


def refusal(declaration: Declaration) -> str | None:
    """Why a solver of unconstrained squared-loss problems cannot be stretched to this model."""
    if declaration.constraints:
        return "it takes no constraints"
    if not declaration.loss._smooth:
        return f"it needs a smooth loss, which {declaration.loss!r} is not"
    return None


def around(prepare: Callable[[Quadratic], Session], problem: Problem, accept: float) -> Session:
    """A session for any smooth loss, from a way to set one up for squared loss."""
    if isinstance(problem, Rowwise):
        return Newton(prepare, problem, accept)
    assert isinstance(problem, Quadratic)
    return prepare(problem)


class Newton:
    def __init__(
        self, prepare: Callable[[Quadratic], Session], problem: Rowwise, accept: float
    ) -> None:
        self.prepare, self.problem, self.accept = prepare, problem, accept

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        problem, loss, y = self.problem, self.problem.loss, self.problem.response
        inner = start or self._first(lam)
        x, z, damping = inner.x, inner.z, DAMPING[1]
        eta = problem.design @ x
        objective, iterations = self._objective(eta, z, lam), inner.iterations * (start is None)
        for _ in range(MAX_STEPS):
            slope, curvature = loss._derivatives(y, eta)
            curvature = curvature + damping * (loss._majorant(y, eta) - curvature)
            curvature = np.maximum(curvature, LEAST_CURVATURE * curvature.mean())
            model, scale = problem.quadratic(eta, slope, curvature), problem.scale(objective)
            unit = model.total_weight
            model.fixed_scale = scale / unit
            inner = self.prepare(model).solve(lam / unit, inner)
            iterations += inner.iterations
            change = problem.design @ inner.x - eta
            # The model's slopes at its optimum balance the penalty: they are the loss's duals.
            reached = self._objective(eta + change, inner.z, lam)
            gap = unit * inner.gap + self._mismatch(
                eta + change, slope + curvature * change, reached
            )
            if gap <= max(AIM * scale, 1.5 * unit * inner.gap) or not inner.converged:
                break
            penalty = lam * (problem.space.penalty(z) - problem.space.penalty(inner.z))
            gain = penalty - float(np.einsum("i,i,i", problem.weights, slope, change))
            length, value = 1.0, reached
            while not value <= objective - ARMIJO * length * gain and length > 1e-12:
                length /= 2
                value = self._objective(eta + length * change, z + length * (inner.z - z), lam)
            if not value < objective and damping == DAMPING[0] or not value <= objective:
                break
            x, z = x + length * (inner.x - x), z + length * (inner.z - z)
            eta, objective = eta + length * change, value
            damping = min(
                max(damping * (0.1 if length == 1 else 3 / length), DAMPING[0]), DAMPING[2]
            )
        converged = bool(gap <= self.accept * problem.scale(reached) and reached < math.inf)
        return replace(
            inner,
            objective=reached,
            gap=gap,
            iterations=iterations,
            converged=converged,
            proven=False,
            df=None,
        )

    def _first(self, lam: float) -> Solution:
        """A feasible start: the best constant, or where that is not free, the proxy's fit."""
        problem, space = self.problem, self.problem.space
        if space.keeps_constants and not problem.constrained:
            return Solution(problem.level_fit(), np.zeros(space.rows), math.inf, math.inf)
        return self.prepare(problem.proxy).solve(lam / problem.proxy.total_weight)

    def _objective(self, eta: Array, z: Array, lam: float) -> float:
        problem = self.problem
        misfit = np.einsum("i,i", problem.weights, problem.loss._value(problem.response, eta))
        return float(misfit) + (lam * problem.space.penalty(z) if lam else 0.0)

    def _mismatch(self, eta: Array, slopes: Array, objective: float) -> float:
        """The loss's part of the duality gap, with an estimate for slopes that are out of range."""
        loss, y, weights = self.problem.loss, self.problem.response, self.problem.weights
        low, high = loss._slopes(y)
        feasible = np.clip(slopes, low, high)
        gap = float(np.einsum("i,i", weights, loss._above_tangent(y, eta, feasible)))
        if loss._of_residual:  # shrinking all duals by this share would make them feasible
            return gap + float(np.abs(slopes - feasible).max() / high) * objective
        return gap + float(np.einsum("i,i,i", weights, np.abs(slopes - feasible), 1 + np.abs(eta)))
