"""Where the interior-point method begins: at the null fit, or near the solution at another lam."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem, Rowwise
from mbs_model.linalg.base import Step, System
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import Duals
from mbs_model.solvers.direct import quadratic_weights
from mbs_model.solvers.interior_point.barriers import Start
from mbs_model.solvers.interior_point.groups import Groups
from mbs_model.solvers.interior_point.intervals import Intervals, Rows
from mbs_model.solvers.interior_point.iterate import Iterate, layout

# The share of the last duals that a warm start keeps. These took the fewest steps, of 0.5 to 0.99,
# on paths of 20 values.
TRUST, KINKED_TRUST = 0.9, 0.7
STIFFEST = 1e-9  # a penalty that holds differences at this share of a smooth wave's leaves none
FAINTEST = 1e30  # and one that lets them be this many times y's spread changes no digit
STILL = 1e-9  # a constraint that moves by less, as a share of its size, is constant


class Warm(NamedTuple):
    """What a solution keeps for the next."""

    lam: Array
    duals: Duals  # with slopes only for a kinked loss


class Starts:
    """Makes first iterates for one problem."""

    def __init__(self, problem: Problem, system: System) -> None:
        self.problem, self.system = problem, system

    @cached_property
    def null_point(self) -> Array:
        problem = self.problem
        return problem.level_fit() if isinstance(problem, Rowwise) else problem.proxy.null_fit

    @cached_property
    def _cone_sizes(self) -> Array:
        """About how large each constraint's row is on a smooth fit."""
        problem, cone = self.problem, self.problem.constraints[0]
        orders, length = np.diff(cone.indptr) - 1.0, math.sqrt(problem.size)
        if problem.chain:
            length = problem.size
            for order, part in problem.chain.parts:
                orders[(part.start <= cone.indices) & (cone.indices < part.stop)] = order
        return problem.proxy.spread * length**-orders

    @cached_property
    def _cold_scale(self) -> float:
        """About how far the objective has to move from the null point."""
        problem = self.problem
        scale = problem.scale(problem.misfit(self.null_point) - problem.rss)
        if problem.constrained:
            cone, limits = problem.constraints
            excess = float(((limits - cone @ self.null_point) / self._cone_sizes).max())
            scale *= max(excess, 1.0) ** (2 if problem.loss.is_smooth else 1)
        return scale

    @cached_property
    def _log_ranges(self) -> list[tuple[float, float]]:
        """For each norm, the log of the lam below and above which the fit changes no more."""
        problem, lattice, ranges = self.problem, self.problem.lattice, []
        length = float(problem.size) ** (3 if lattice is None else sum(lattice.reach))
        spread, each = problem.proxy.spread, problem.floor / max(problem.stacked.rows, 1)
        for norm in problem.norms:
            power = 1.0 if norm.ell == math.inf else norm.ell
            largest = math.log(FAINTEST * spread * problem.stacked.magnification)
            least = math.log(STIFFEST * spread / length) + math.log(norm.scales.min())
            low = math.log(each) - power * (largest + math.log(norm.scales.max()))
            ranges.append((low, math.log(1e4 * problem.floor) - power * least))
        return ranges

    def within_range(self, lam: Array, may_flatten: bool) -> tuple[list[float], list[bool]]:
        """Each norm's lam, clipped to where it can be computed with; and if it was clipped down."""
        lams, flat = [], []
        for norm, (low, high) in zip(self.problem.norms, self._log_ranges, strict=True):
            weight = float(lam[norm.block])
            flat.append(bool(may_flatten and weight and math.log(weight) > high))
            if weight and math.log(weight) < low:
                weight = math.exp(low)
            lams.append(math.exp(high) if flat[-1] else weight)
        return lams, flat

    @cached_property
    def _rows(self) -> Rows:
        problem, of_loss = self.problem, layout(self.problem)[2]
        design = [problem.design] if of_loss.stop > of_loss.start else []
        return Rows.of([problem.differences, problem.constraints[0], *design])

    def at(self, lam: Array, lams: list[float], near: Solution | None) -> Iterate:
        """The first iterate at ``lam``, of which ``lams`` gives each norm's."""
        problem, block = self.problem, self.problem.stacked
        if near is None or not isinstance(near.warm, Warm) or not near.reached:
            near = self._cold
        weighed = [pair for pair in zip(block.norms, lams, strict=True) if pair[1]]
        start = self._start(near, lam, sum(len(n.scales) for n, _ in weighed if n.ell != 2))
        rows, groups = self._loss_and_constraints(near, start, 1.0), []
        for norm, weight in weighed:
            z = near.z[norm.rows]
            if norm.ell == 2:
                roots = np.sqrt(quadratic_weights(block, lam)[norm.rows])
                rows.add_squares(norm.rows, roots, roots * z)
                continue
            v = near.warm.duals.u[norm.rows] / norm.scales
            v *= weight / (near.warm.lam[norm.block] or weight)
            if norm.groups is None:
                rows.add_norm(norm, weight, z, v, start)
            else:
                groups.append(Groups(block, norm, weight, z, v, start))
        return Iterate(problem, self.system, Step(near.x, near.z), rows, groups)

    def held(self, weights: Array) -> Iterate:
        """With z held at zero by these weights. Constraints that this makes constant drop out."""
        problem, cold, live = self.problem, self._cold, np.empty(0)
        if problem.constrained:
            cone, basis = problem.constraints[0], problem.stacked.null_basis
            moves, sizes = abs(cone @ basis).sum(axis=1), (abs(cone) @ abs(basis)).sum(axis=1)
            live = 1.0 * (moves > STILL * sizes)
        rows = self._loss_and_constraints(cold, self._start(cold, cold.warm.lam, 0), live)
        rows.add_squares(layout(problem)[0], np.sqrt(weights), cold.z)
        return Iterate(problem, self.system, Step(cold.x, cold.z), rows, [])

    @cached_property
    def _cold(self) -> Solution:
        problem, z = self.problem, np.zeros(self.problem.stacked.rows)
        duals = Duals(np.empty(0), z, np.zeros(len(problem.constraints[1])))
        return Solution(self.null_point, z=z, warm=Warm(np.zeros(len(problem.blocks)), duals))

    def _start(self, near: Solution, lam: Array, penalised: int) -> Start:
        problem = self.problem
        kinked = 0 if problem.loss.is_smooth else problem.count
        pairs = max(len(problem.constraints[1]) + 2 * (kinked + penalised), 1)
        if near is self._cold:
            return Start(self._cold_scale / pairs, 0.0)
        scale = problem.scale(problem.objective(near.x, lam, near.z) - problem.rss)
        return Start(scale / pairs, KINKED_TRUST if kinked else TRUST)

    def _loss_and_constraints(self, near: Solution, start: Start, live: Array | float) -> Intervals:
        problem, (_, of_cone, of_loss), x = self.problem, layout(self.problem), near.x
        rows, (slopes, _, multipliers) = (
            Intervals(self._rows, len(problem.norms) + 2),
            near.warm.duals,
        )
        if problem.constrained:
            (cone, limits), sizes = problem.constraints, self._cone_sizes
            slack = np.where(live, cone @ x - limits, sizes)
            sizes = sizes * max(-float((slack / sizes).min()), 1.0)
            rows.add_constraints(of_cone, live, slack, multipliers, sizes, start)
        if not problem.loss.is_smooth:
            w = problem.weights * (problem.eta(x) - problem.response)
            low, high = ends = problem.loss.slope_range(problem.response)
            if len(slopes) != len(w):  # there are none, or they are those of another fold
                slopes = np.where(w > 0, high, low)
            rows.add_kink(of_loss, problem.weights, w, slopes, ends, start)
        elif of_loss.stop > of_loss.start:
            rows.add_squares(of_loss, 1.0, problem.design @ x - problem.response)
        return rows
