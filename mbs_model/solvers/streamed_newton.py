"""Proximal Newton on rows that are not in memory. A step is one pass over them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.streamed import Part, Streamed
from mbs_model.linalg.base import Step
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import gap_by_repair, slopes_at
from mbs_model.solvers.method import Goal, Workspace
from mbs_model.solvers.newton import (
    AIM,
    ARMIJO,
    DAMPING,
    LOOSE,
    MAX_STEPS,
    SHORTEST,
    Newton,
    damped,
    mismatch_of,
    next_damping,
)
from mbs_model.spec.likelihoods import is_exponential
from mbs_model.spec.loss import Loss


@dataclass(frozen=True)
class Damped:
    """The `Rule` of a step."""

    damping: float

    def __call__(self, loss: Loss, y: Array, eta: Array, weights: Array) -> tuple[Array, Array]:
        return damped(loss, y, eta, self.damping)


class StreamedNewton(Newton):
    """The pass that tests a step also makes the next model, whose gain says when to stop."""

    problem: Streamed

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, inner_goal = self.problem, self.inner_goal(goal)
        inner = goal.start or self._last(lam) or self.first(lam, inner_goal)
        x, z, iterations = inner.x, inner.z, 0 if goal.start else inner.iterations
        aim, damping = goal.aim / 10 if goal.aim >= LOOSE else AIM, DAMPING[1]
        rule, used_rho = self._rule(damping), False
        value = problem.local(x, rule).misfit + problem.penalty(z, lam)
        for _ in range(MAX_STEPS):
            model, scale = problem.model(x, rule), problem.scale(value)
            inner, workspace = self.step(model, lam, scale, inner_goal, inner, iterations)
            iterations, used_rho = iterations + inner.iterations, used_rho or inner.used_rho
            unit, about = model.total_weight, (x, rule)
            before = unit * model.misfit(x) + problem.penalty(z, lam)
            gain = before - unit * model.misfit(inner.x) - problem.penalty(inner.z, lam)
            goal.record(iterations, objective := value - gain)
            is_done = gain <= max(aim * scale, unit * inner.gap)
            if is_done or goal.is_spent(iterations) or not inner.reached:
                break
            length, rule = 1.0, self._rule(next_damping(damping, 1.0))
            while length >= SHORTEST:
                trial = x + length * (inner.x - x), z + length * (inner.z - z)
                found = problem.local(trial[0], rule).misfit + problem.penalty(trial[1], lam)
                if found <= value - ARMIJO * length * gain:
                    break
                length /= 2 if math.isfinite(found) else 16
            else:
                break
            (x, z), value, damping = trial, found, next_damping(damping, length)
            rule = self._rule(damping)
        gap, proven = unit * inner.gap + abs(gain), False
        if goal.needs_gap or not is_done:
            inner = self.with_duals(lam, inner, workspace)
            objective, gap, proven = self._certified(lam, inner, workspace, *about, gap, goal)
        changed: dict[str, Any] = {
            "objective": objective,
            "gap": gap,
            "proven": proven,
            "used_rho": used_rho,
        }
        return replace(self.in_our_units(inner, unit), iterations=iterations, **changed)

    def _last(self, lam: Array) -> MethodSolution | None:
        """The point of the last pass, unless it may be infeasible."""
        problem = self.problem
        if (x := problem.last_x) is None or problem.constrained or not lam.all():
            return None
        return MethodSolution(x, z=problem.stacked.differentiate(x))

    def _rule(self, damping: float) -> Damped:
        return Damped(damping * (not is_exponential(self.problem.loss)))

    def _certified(
        self,
        lam: Array,
        inner: MethodSolution,
        workspace: Workspace,
        about: Array,
        rule: Damped,
        estimate: float,
        goal: Goal,
    ) -> tuple[float, float, bool]:
        """The objective, the gap, and whether that is proven.

        The duals that certify the last model are the loss's too. One pass puts the loss's own part
        of the gap in place of the model's.
        """
        problem, loss, x, misfits = self.problem, self.problem.loss, inner.x, []
        model, penalty = workspace.problem, self.problem.penalty(inner.z, lam)
        unit = model.total_weight

        def rows_gap(change: Array, shares: list[float]) -> Array:
            def job(part: Part) -> tuple[Any, ...]:
                y, eta, start = part.response, part.eta(x), part.eta(about)
                slope, curvature = rule(loss, y, start, part.weights)
                slopes = slope + curvature * (eta + part.design @ change - start)
                gaps, beyond = np.transpose(
                    [mismatch_of(loss, part, eta, s * slopes) for s in shares]
                )
                return part.weights @ loss.value(y, eta), gaps, [beyond]

            misfit, gaps, beyond = problem.total(job)
            misfits.append(misfit)
            return (gaps + np.max(beyond, axis=0) * (misfit + penalty)) / unit

        if not problem.is_factorable:
            return problem.misfit(x) + penalty, estimate, False
        duals = self.model_duals(inner, slopes_at(model, x), 1.0)
        arguments = model, workspace.system, lam / unit, Step(x, inner.z), inner.objective, duals
        gap = unit * gap_by_repair(*arguments, rounds=1, rows_gap=rows_gap)
        objective = float(misfits[0] if misfits else problem.misfit(x)) + penalty
        return objective, *self.judged(gap, estimate, objective, goal)
