"""Running the interior-point method to a certified end."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.errors import DataError, SolverError
from mbs_model.linalg.band import Band
from mbs_model.linalg.base import Step
from mbs_model.linalg.sweep import Sweep
from mbs_model.solvers.base import EXACT, MethodSolution
from mbs_model.solvers.certificate import (
    Duals,
    gap_by_factor,
    gap_by_repair,
    shortfall,
    support_of,
)
from mbs_model.solvers.interior_point.crossover import cross_over
from mbs_model.solvers.interior_point.iterate import Iterate
from mbs_model.solvers.interior_point.start import Starts, warm_from
from mbs_model.solvers.method import Goal, Workspace
from mbs_model.solvers.null import has_null_fit, holding_weights

MAX_STEPS, SOFT_STEPS = 200, 40
STALLS = 4  # certificates that gain nothing before the method gives up
SHORT = 1e-3  # a step this short is a sign of trouble, and calls for a certificate
SHARP = 1e-13
ZERO, EASE = 1e-13, 1e-5  # a difference that is rounding, as a share of y; see `_eased`
HELD = 1e-12  # the excess to which a fit in the null space is found
FEASIBLE = 1e-9  # the share of y's spread by which the constraints may be broken at the end


class Interior(Workspace):
    """For squared loss, and for a loss with a kink."""

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.problem, self.system)

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, block = self.problem, self.problem.stacked
        lams, flat = self.starts.within_range(lam, has_null_fit(problem))
        solved_at = lam.copy()
        if all(flat) and flat:  # a bound at a lower lam holds here too, and z is nothing
            solved_at[[norm.block for norm in block.norms]] = lams
        # On a plain curve with ell = 1, two more steps make the zeros unmistakable.
        is_sharp = block.is_lasso and bool(problem.chain) and goal.needs_gap and goal.aim < EXACT
        is_sharp &= isinstance(problem, Quadratic) and not problem.constrained and bool(lam.all())
        best, stiffest = self._run(
            solved_at, lams, goal, min(goal.aim, SHARP) if is_sharp else goal.aim
        )
        if all(flat) and flat:
            best.z, before, best.objective = 0 * best.z, best.objective, problem.misfit(best.x)
            best.gap += abs(before - best.objective)
        elif not best.gap <= goal.accept * problem.scale(best.objective):
            best = self._eased(best, lam, lams, goal)
        scale = problem.scale(best.objective)
        if block.is_lasso and lam.all() and best.u is not None:
            best.support = support_of(problem, solved_at, best.z, best.u, scale)
            if is_sharp and best.gap <= goal.accept * scale:
                cross_over(problem.proxy, self.system, solved_at, best, stiffest)
        return best

    def _run(
        self, lam: Array, lams: list[float], goal: Goal, aim: float
    ) -> tuple[MethodSolution, Array | float]:
        """The solution, and the weights below which it was found.

        On a band they are first held to what its factor bears. That makes each step a proximal one
        (Saunders and Tomlin, 1996), with the same optimum. It is slow only where a piece of the
        curve is very long.
        """
        problem, system, spent = self.problem, self.system, 0
        if isinstance(system, Band) and problem.stacked.is_lasso and not problem.constrained:
            iterate, soft = self.starts.at(lam, lams, goal.start), min(goal.max_iter, SOFT_STEPS)
            stiffest = system.chain.differentiate(system.stiffest) / len(system.chain.operators)
            iterate.rows.soften(stiffest)
            found = self._converge(iterate, lam, goal._replace(max_iter=soft), aim)
            spent = found.iterations
            if found.gap <= goal.aim * problem.scale(found.objective) or goal.is_spent(spent):
                return found, stiffest / 2
        rest = goal._replace(max_iter=goal.max_iter - spent, recorder=None) if spent else goal
        found = self._converge(self.starts.at(lam, lams, goal.start), lam, rest, aim)
        found.iterations += spent
        return found, math.inf

    def _eased(
        self, best: MethodSolution, lam: Array, lams: list[float], goal: Goal
    ) -> MethodSolution:
        """Solve again with less weight on the terms of a sum whose rows were all zero.

        Such a weight can swamp the other terms. If the rows stay zero the optimum is the same, and
        a lower bound at the lesser weight holds at the greater.
        """
        problem, spent = self.problem, best.iterations
        norms, zero = problem.norms, ZERO * problem.proxy.spread
        flat = [np.abs(best.z[norm.rows]).max() <= zero and norm.ell < 2 for norm in norms]
        if problem.chain or all(flat) or not any(flat) or goal.is_spent(spent):
            return best
        lams = [weight * EASE**is_flat for weight, is_flat in zip(lams, flat, strict=True)]
        held, iterate = (
            np.repeat(flat, [len(n.scales) for n in norms]),
            self.starts.at(lam, lams, None),
        )
        rest = goal._replace(max_iter=goal.max_iter - spent, recorder=None)
        found = self._converge(iterate, lam, rest, goal.aim, held)
        best = found if found.gap < best.gap else best
        best.iterations = spent + found.iterations
        return best

    def _converge(
        self, iterate: Iterate, lam: Array, goal: Goal, aim: float, held: Array | None = None
    ) -> MethodSolution:
        """Step until the estimate of the excess is below ``aim``, and the gap below the goal's.

        The ``held`` rows of z count as zero once they are nearly so.
        """
        problem, limit = self.problem, min(goal.max_iter, MAX_STEPS)
        best, lower, stalls, done = None, problem.rss, 0, 0
        is_watched = goal.recorder is not None or goal.time_left is not None
        if goal.is_series and self._line and not is_watched and len(iterate.lengths) < 2:
            done, best = self._run_compiled(iterate, aim, goal.aim, limit - 1)
            if best is not None:
                return best
        iterate.linearise()
        scale = problem.scale(problem.objective(iterate.x, lam, iterate.z))
        for iteration in range(done + 1, limit + 1):
            try:
                length = iterate.step(scale)
            except (DataError, SolverError):  # the weights have outgrown double precision
                if iteration == done + 1:
                    raise
                length = 0.0
            goal.record(iteration, iterate.x)
            estimate = iterate.estimate
            is_stuck = not (length > 0 and math.isfinite(estimate))
            is_last = iteration == limit or goal.is_spent(iteration) or is_stuck
            if not (estimate <= aim * scale or is_last or length < SHORT or stalls):
                continue
            point = Step(iterate.x, iterate.z)
            if held is not None and np.abs(point.z[held]).max() <= ZERO * problem.proxy.spread:
                point = Step(point.x, np.where(held, 0.0, point.z))
            objective = problem.objective(point.x, lam, point.z)
            scale = problem.scale(objective)
            if not (estimate <= aim * scale or is_last or length < SHORT or stalls):
                continue
            found = self._certified(iterate, point, lam, objective, goal)
            before = None if best is None else best.gap
            lower = max(lower, found.objective - found.gap)
            if (
                best is None
                or (found.gap < math.inf) >= (best.gap < math.inf)
                and (found.objective <= best.objective or found.gap < best.gap)
            ):
                best = found
            if best.gap < math.inf:
                best.gap = min(best.gap, abs(best.objective - lower))
            stalls = 0 if before is None or best.gap < 0.8 * before else stalls + 1
            if best.gap <= goal.aim * scale or is_last or stalls > STALLS:
                break
        assert best is not None
        best.iterations = iteration
        return best

    @cached_property
    def _line(self) -> tuple[Any, Any, Array] | None:
        """The system as `line_kernels` takes it, if it can."""
        system, problem = self.system, self.problem
        if not problem.loss.is_smooth:
            return None
        if isinstance(system, Sweep):
            arguments = system.state_size, system.roots, system.steps, system.starts
            return arguments, None, np.full(system.chain.unknowns, np.finfo(float).max)
        return (None, system.arguments, system.stiffest) if isinstance(system, Band) else None

    def _run_compiled(
        self, iterate: Iterate, aim: float, enough: float, most: int
    ) -> tuple[int, MethodSolution | None]:
        """Take steps in one kernel. Returns their number, and the solution if they reached it."""
        from mbs_model.solvers.interior_point.line_kernels import run

        problem, rows, x = self.problem, iterate.rows, iterate.x.copy()
        assert self._line is not None
        of_z, of_cone, _ = iterate.layout
        facts = aim, problem.rss, problem.floor, problem.fixed_scale, rows.pairs, of_cone.stop, most
        steps, objective, gap = run(
            rows.state, rows.table, rows.terms.rows, *self._line, x, tuple(map(float, facts))
        )
        iterate.x, iterate.z = x, problem.stacked.differentiate(x)
        if not (gap <= enough * problem.scale(objective) and self._is_feasible(x, enough)):
            return steps, None
        duals = rows.duals
        solution = MethodSolution(x, z=iterate.z, u=duals[of_z], objective=objective, gap=gap)
        solution.multipliers, solution.warm = -duals[of_cone], warm_from(iterate)
        solution.iterations = steps
        return steps, solution

    def _is_feasible(self, x: Array, aim: float) -> bool:
        """Whether every constraint holds, but for this share of its row's usual size."""
        problem, terms = self.problem, self.starts.terms
        if not problem.constrained:
            return True
        sizes = np.maximum(terms.fixed[2, terms.of_cone], problem.proxy.spread)
        return bool((shortfall(problem, x) <= max(FEASIBLE, aim) * sizes).all())

    def _certified(
        self, iterate: Iterate, point: Step, lam: Array, objective: float, goal: Goal
    ) -> MethodSolution:
        problem, duals = self.problem, iterate.duals()
        gap, _ = gap_by_factor(problem, lam, point, duals, iterate.factor, iterate.metric)
        if not gap <= goal.accept * problem.scale(objective):
            gap = min(gap_by_repair(problem, self.system, lam, point, objective, duals), gap)
        gap = min(gap, objective - problem.rss)
        if problem.constrained:
            gap += 2 * float(duals.multipliers @ shortfall(problem, point.x))
        gap = gap if self._is_feasible(point.x, goal.aim) else math.inf
        solution = MethodSolution(
            point.x, z=point.z, u=duals.u, objective=objective, gap=max(gap, 0.0)
        )
        solution.warm = warm_from(iterate)
        solution.multipliers = duals.multipliers
        return solution

    def held(self, is_series: bool = False) -> tuple[Array, Duals]:
        """The best x whose penalty is zero, and its duals."""
        problem = self.problem
        iterate = self.starts.held(holding_weights(problem.stacked, self.system))
        if (
            is_series
            and self._line
            and (found := self._run_compiled(iterate, HELD, FEASIBLE, MAX_STEPS)[1])
        ):
            return found.x, iterate.duals()
        scale = problem.scale(problem.misfit(iterate.x))
        iterate.linearise()
        for _ in range(MAX_STEPS):
            if not iterate.step(scale) > 0:
                break
            if not iterate.estimate > HELD * (scale := problem.scale(problem.misfit(iterate.x))):
                break
        return iterate.x, iterate.duals()
