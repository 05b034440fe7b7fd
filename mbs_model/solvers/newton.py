"""Proximal Newton: a smooth loss by a sequence of squared-loss problems, with a line search."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic, Rowwise
from mbs_model.linalg.base import Step
from mbs_model.solvers.base import LOOSEST, MethodSolution
from mbs_model.solvers.certificate import Duals, gap_by_repair
from mbs_model.solvers.method import Goal, Workspace
from mbs_model.solvers.null import null_duals
from mbs_model.spec.likelihoods import is_exponential
from mbs_model.spec.loss import Loss

MAX_STEPS = 200
SHORTEST = 1e-14  # step
AIM = 1e-11  # of the excess, unless a loose one is asked for
LOOSE = 1e-4
INNER_SHARE = 0.3  # of the excess that is aimed at; the steps take the rest
ARMIJO = 1e-4  # the share of the model's gain that a step must realise
# Curvature is the loss's own plus a share of a safe one. The share shrinks after a full step and
# grows after a short one. Huber's loss has none of its own in its tails.
DAMPING = 1e-9, 1e-2, 1.0  # least, first, most
LEAST_CURVATURE = 1e-12  # as a share of the mean; a mean that underflows leaves none


class _Point(NamedTuple):
    eta: Array
    z: Array
    value: float


class Newton(Workspace):
    problem: Rowwise

    def __init__(self, prepare: Callable[[Quadratic], Workspace], problem: Rowwise) -> None:
        super().__init__(problem)
        self.prepare = prepare

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, aim = self.problem, goal.aim / 10 if goal.aim >= LOOSE else AIM
        inner_goal = self.inner_goal(goal)
        if goal.start and not math.isfinite(goal.start.objective):  # its mean has overflowed
            goal = goal._replace(start=None)
        inner = goal.start or self.first(lam, inner_goal)
        here = self._point(problem.eta(inner.x), inner.z, lam)
        damping, gained, iterations = DAMPING[1], math.inf, 0 if goal.start else inner.iterations
        used_rho = False
        for _ in range(MAX_STEPS):
            slope, curvature = damped(problem.loss, problem.response, here.eta, damping)
            model, scale = problem.quadratic(here.eta, slope, curvature), problem.scale(here.value)
            inner, workspace = self.step(model, lam, scale, inner_goal, inner, iterations)
            unit = model.total_weight
            iterations, used_rho = iterations + inner.iterations, used_rho or inner.used_rho
            there = self._point(problem.eta(inner.x), inner.z, lam)
            goal.record(iterations, there.value)
            # The model's slopes at its optimum are stationary: they are the loss's duals.
            change = there.eta - here.eta
            slopes, inner_gap, mismatch = slope + curvature * change, unit * inner.gap, math.nan
            if goal.is_spent(iterations) or not inner.reached:
                break
            # Until the decrement is small the slopes cannot match, and need not be compared.
            if np.einsum("i,i,i,i", problem.weights, curvature, change, change) <= 1e-2 * scale:
                enough = goal.accept / 10 if gained <= AIM * scale else aim
                mismatch = self._mismatch(there, slopes)
                if mismatch <= max(enough * scale - inner_gap, inner_gap / 2):
                    break
            length, found = self._search(here, there, slope, lam)
            if not found.value < here.value and (not gained or damping == DAMPING[0]):
                break
            here, gained = found, here.value - found.value
            damping = next_damping(damping, length)
        if goal.needs_gap and math.isfinite(there.value):
            inner = self.with_duals(lam, inner, workspace)
        gap, proven = self._gap(lam, inner, there, slopes, mismatch, workspace, goal)
        changed: dict[str, Any] = {"iterations": iterations, "used_rho": used_rho, "proven": proven}
        return replace(self.in_our_units(inner, unit), objective=there.value, gap=gap, **changed)

    @staticmethod
    def inner_goal(goal: Goal) -> Goal:
        aim, accept = INNER_SHARE * goal.aim, max(goal.accept, goal.aim)
        return goal._replace(aim=aim, accept=accept, start=None, recorder=None, asked=None)

    def step(
        self,
        model: Quadratic,
        lam: Array,
        scale: float,
        goal: Goal,
        start: MethodSolution,
        spent: int,
    ) -> tuple[MethodSolution, Workspace]:
        """Solve a model, to a goal that is measured on the loss's ``scale``."""
        unit, left = model.total_weight, max(goal.max_iter - spent, 1)
        model.fixed_scale, workspace = scale / unit, self.prepare(model)
        found = workspace.solve(lam / unit, goal._replace(start=start, max_iter=left))
        found.reached = unit * found.gap <= goal.accept * scale
        return found, workspace

    @staticmethod
    def in_our_units(inner: MethodSolution, unit: float) -> MethodSolution:
        u, multipliers = (
            own if own is None else unit * own for own in (inner.u, inner.multipliers)
        )
        return replace(inner, u=u, multipliers=multipliers, df=None)

    def _gap(
        self,
        lam: Array,
        inner: MethodSolution,
        there: _Point,
        slopes: Array,
        mismatch: float,
        workspace: Workspace,
        goal: Goal,
    ) -> tuple[float, bool]:
        """The certificate's gap, from the last model's duals; or an estimate, marked as one."""
        problem, unit = self.problem, workspace.problem.total_weight
        if math.isnan(mismatch):
            mismatch = self._mismatch(there, slopes)
        estimate = unit * inner.gap + mismatch
        if not (goal.needs_gap and math.isfinite(there.value) and problem.is_factorable):
            return estimate, False
        duals = self.model_duals(inner, slopes, unit)
        point = Step(inner.x, inner.z)
        gap = gap_by_repair(problem, workspace.system, lam, point, there.value, duals)
        return self.judged(gap, estimate, there.value, goal)

    def with_duals(self, lam: Array, inner: MethodSolution, workspace: Workspace) -> MethodSolution:
        """The last model's solution, with the duals that its method may have done without."""
        if inner.u is not None or not (lam.any() and self.problem.is_factorable):
            return inner
        gradient = workspace.problem.gradient(inner.x)
        return replace(inner, u=null_duals(self.problem.stacked, workspace.system, gradient))

    def model_duals(self, inner: MethodSolution, slopes: Array, unit: float) -> Duals:
        """These slopes, and the other duals of the last model times ``unit``."""
        u = np.zeros(self.problem.stacked.rows) if inner.u is None else inner.u
        multipliers = np.empty(0) if inner.multipliers is None else inner.multipliers
        return Duals(slopes, unit * u, unit * multipliers)

    def judged(
        self, gap: float, estimate: float, objective: float, goal: Goal
    ) -> tuple[float, bool]:
        """The gap to report, and whether it is the proven one."""
        gap, scale = min(gap, objective - self.problem.least), self.problem.scale(objective)
        # Near separation the estimate can be far too small, so it counts only beside a loose proof.
        if estimate <= goal.accept * scale < gap <= LOOSEST * scale:
            return estimate, False
        return gap, True

    def _search(
        self, here: _Point, there: _Point, slope: Array, lam: Array
    ) -> tuple[float, _Point]:
        """Halve the step until it realises a share of the gain that its slope promises."""
        problem, change = self.problem, there.eta - here.eta
        gain = problem.penalty(here.z, lam) - problem.penalty(there.z, lam)
        gain -= float(np.einsum("i,i,i", problem.weights, slope, change))
        length, found = 1.0, there
        while not found.value <= here.value - ARMIJO * length * max(gain, 0.0):
            length /= 2
            if length < SHORTEST:
                return 0.0, here
            found = self._point(
                here.eta + length * change, here.z + length * (there.z - here.z), lam
            )
        return length, found

    def first(self, lam: Array, goal: Goal) -> MethodSolution:
        """A feasible start: the best constant, or where that is not free, the proxy's fit."""
        problem = self.problem
        if problem.stacked.constant is not None and not problem.constrained:
            return MethodSolution(problem.level_fit(), z=np.zeros(problem.stacked.rows))
        half = goal._replace(max_iter=goal.max_iter // 2)
        if not half.max_iter:
            return MethodSolution(problem.level_fit(), z=np.zeros(problem.stacked.rows))
        return self.prepare(problem.proxy).solve(lam / problem.proxy.total_weight, half)

    def _point(self, eta: Array, z: Array, lam: Array) -> _Point:
        problem = self.problem
        misfit = np.einsum("i,i", problem.weights, problem.loss.value(problem.response, eta))
        return _Point(eta, z, float(misfit) + problem.penalty(z, lam))

    def _mismatch(self, point: _Point, slopes: Array) -> float:
        gap, beyond = mismatch_of(self.problem.loss, self.problem, point.eta, slopes)
        return gap + beyond * point.value


def damped(loss: Loss, y: Array, eta: Array, damping: float) -> tuple[Array, Array]:
    """The slopes and curvatures of a step's model."""
    slope, curvature = loss.derivatives(y, eta)
    if not is_exponential(loss):
        curvature = curvature + damping * (loss.majorant(y, eta) - curvature)
    return slope, np.maximum(curvature, LEAST_CURVATURE * curvature.mean())


def next_damping(damping: float, length: float) -> float:
    damping *= 0.1 if length == 1 else 3 / max(length, 1e-3)
    return min(max(damping, DAMPING[0]), DAMPING[2])


def mismatch_of(loss: Loss, rows: Any, eta: Array, slopes: Array) -> tuple[float, float]:
    """These rows' part of the duality gap, and the share by which all duals must then shrink.

    Under a link no shrinking brings a slope into range, and its distance is charged instead.
    """
    y, weights, (low, high) = rows.response, rows.weights, loss.slope_range(rows.response)
    feasible = np.clip(slopes, low, high)
    gap = float(np.einsum("i,i", weights, loss.fenchel_young(y, eta, feasible)))
    if loss.of_residual:
        return gap, float(np.max(np.abs(slopes - feasible) / high))
    return gap + float(np.einsum("i,i,i", weights, np.abs(slopes - feasible), 1 + np.abs(eta))), 0.0
