"""Proximal Newton: a smooth loss by a sequence of squared-loss problems, with a line search."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem, Quadratic, Rowwise
from mbs_model.solvers.base import Session, Solution
from mbs_model.spec.declaration import Declaration

MAX_STEPS = 200
SHORTEST = 1e-14  # step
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


class _Point(NamedTuple):
    eta: Array
    z: Array
    value: float


class Newton:
    def __init__(
        self, prepare: Callable[[Quadratic], Session], problem: Rowwise, accept: float
    ) -> None:
        self.prepare, self.problem, self.accept = prepare, problem, accept

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        problem, inner = self.problem, start or self._first(lam)
        here = self._point(problem.design @ inner.x, inner.z, lam)
        damping, gained, iterations = DAMPING[1], math.inf, 0 if start else inner.iterations
        for _ in range(MAX_STEPS):
            slope, curvature = self._derivatives(here.eta, damping)
            model, scale = problem.quadratic(here.eta, slope, curvature), problem.scale(here.value)
            unit = model.total_weight
            model.fixed_scale = scale / unit
            inner = self.prepare(model).solve(lam / unit, inner)
            iterations += inner.iterations
            there = self._point(problem.design @ inner.x, inner.z, lam)
            # The model's slopes at its optimum balance the penalty: they are the loss's duals.
            gap = unit * inner.gap + self._mismatch(
                there, slope + curvature * (there.eta - here.eta)
            )
            enough = self.accept / 10 if gained <= AIM * scale else AIM
            if gap <= max(enough * scale, 1.5 * unit * inner.gap) or not inner.converged:
                break
            length, found = self._search(here, there, slope, lam)
            if not found.value < here.value and (not gained or damping == DAMPING[0]):
                break
            here, gained = found, here.value - found.value
            damping *= 0.1 if length == 1 else 3 / max(length, 1e-3)
            damping = min(max(damping, DAMPING[0]), DAMPING[2])
        converged = bool(gap <= self.accept * problem.scale(there.value) < math.inf)
        return replace(
            inner,
            objective=there.value,
            gap=gap,
            iterations=iterations,
            converged=converged,
            proven=False,
            df=None,
        )

    def _derivatives(self, eta: Array, damping: float) -> tuple[Array, Array]:
        loss, y = self.problem.loss, self.problem.response
        slope, curvature = loss._derivatives(y, eta)
        if loss._piecewise_quadratic:
            curvature += damping * (loss._majorant(y, eta) - curvature)
        return slope, np.maximum(curvature, LEAST_CURVATURE * curvature.mean())

    def _search(
        self, here: _Point, there: _Point, slope: Array, lam: float
    ) -> tuple[float, _Point]:
        """Halve the step until it realises a share of the gain that its slope promises."""
        penalty, change = self.problem.space.penalty, there.eta - here.eta
        gain = lam * (penalty(here.z) - penalty(there.z)) if lam else 0.0
        gain -= float(np.einsum("i,i,i", self.problem.weights, slope, change))
        length, found = 1.0, there
        while not found.value <= here.value - ARMIJO * length * max(gain, 0.0):
            length /= 2
            if length < SHORTEST:
                return 0.0, here
            found = self._point(
                here.eta + length * change, here.z + length * (there.z - here.z), lam
            )
        return length, found

    def _first(self, lam: float) -> Solution:
        """A feasible start: the best constant, or where that is not free, the proxy's fit."""
        problem, space = self.problem, self.problem.space
        if space.keeps_constants and not problem.constrained:
            return Solution(problem.level_fit(), np.zeros(space.rows), math.inf, math.inf)
        return self.prepare(problem.proxy).solve(lam / problem.proxy.total_weight)

    def _point(self, eta: Array, z: Array, lam: float) -> _Point:
        problem = self.problem
        misfit = np.einsum("i,i", problem.weights, problem.loss._value(problem.response, eta))
        return _Point(eta, z, float(misfit) + (lam * problem.space.penalty(z) if lam else 0.0))

    def _mismatch(self, point: _Point, slopes: Array) -> float:
        """The loss's part of the duality gap, with an estimate for slopes that are out of range."""
        loss, y, weights = self.problem.loss, self.problem.response, self.problem.weights
        eta, (low, high) = point.eta, loss._slopes(y)
        feasible = np.clip(slopes, low, high)
        gap = float(np.einsum("i,i", weights, loss._above_tangent(y, eta, feasible)))
        if loss._of_residual:  # shrinking all duals by this share would make them feasible
            return gap + float(np.abs(slopes - feasible).max() / high) * point.value
        return gap + float(np.einsum("i,i,i", weights, np.abs(slopes - feasible), 1 + np.abs(eta)))
