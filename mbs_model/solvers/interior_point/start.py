"""Where the interior-point method begins: at the null fit, or near the solution at another lam."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.norms import Norm
from mbs_model.assembly.problem import Problem, Rowwise
from mbs_model.linalg.base import System
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import Duals
from mbs_model.solvers.direct import quadratic_weights
from mbs_model.solvers.interior_point.barriers import Barrier, Interval, Start
from mbs_model.solvers.interior_point.groups import Groups
from mbs_model.solvers.interior_point.iterate import Iterate, Terms

TRUST = 0.9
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

    def at(self, lam: Array, lams: list[float], start: Solution | None) -> Iterate:
        block = self.problem.stacked
        squares = np.zeros(block.rows)
        if 2 in block.ells:
            weights = quadratic_weights(block, lam)
            for norm in block.norms:
                squares[norm.rows] = weights[norm.rows] * (norm.ell == 2)
        paired = [(n, weight) for n, weight in zip(block.norms, lams, strict=True) if weight]
        paired = [(norm, weight) for norm, weight in paired if norm.ell != 2]
        if start is None or not isinstance(start.warm, Warm) or not start.reached:
            return self._assemble(paired, squares, slice(None), None, lam)
        return self._assemble(paired, squares, slice(None), start, lam)

    def held(self, weights: Array) -> Iterate:
        """With z held at zero by these weights. Constraints that this makes constant drop out."""
        live: Any = slice(None)
        if self.problem.constrained:
            cone, basis = self.problem.constraints[0], self.problem.stacked.null_basis
            moves, sizes = abs(cone @ basis).sum(axis=1), (abs(cone) @ abs(basis)).sum(axis=1)
            live = np.flatnonzero(moves > STILL * sizes)
        return self._assemble([], weights, live, None, np.empty(0))

    def _assemble(
        self,
        paired: list[tuple[Norm, float]],
        squares: Array,
        live: Any,
        near: Solution | None,
        lam: Array,
    ) -> Iterate:
        problem, (cone, limits) = self.problem, self.problem.constraints
        if not isinstance(live, slice):
            cone, limits = cone[live], limits[live]
        is_kinked = not problem.loss.is_smooth
        pairs = len(limits) + 2 * (
            is_kinked * problem.count + sum(len(n.scales) for n, _ in paired)
        )
        if near is None:
            x, z = self.null_point, np.zeros(len(squares))
            u, multipliers, slopes = z, np.zeros(len(limits)), np.empty(0)
            start = Start(self._cold_scale / max(pairs, 1), 0.0)
        else:
            x, z, (slopes, u, multipliers) = near.x, near.z, near.warm.duals
            scale = problem.scale(problem.objective(x, lam, z) - problem.rss)
            start = Start(scale / max(pairs, 1), TRUST)
        norms: list[tuple[slice, Barrier]] = []
        for norm, weight in paired:
            ratio = weight / (near.warm.lam[norm.block] or weight) if near else 0.0
            make = Interval.of_norm if norm.groups is None else Groups
            v = ratio * u[norm.rows] / norm.scales
            norms.append((norm.rows, make(norm, weight, z[norm.rows], v, start)))
        of_cone = of_loss = None
        if len(limits):
            slack, sizes = cone @ x - limits, self._cone_sizes[live]
            sizes = sizes * max(float((-slack / sizes).max()), 1.0)
            of_cone = Interval.constraints(slack, multipliers, sizes, start)
        if is_kinked:
            w = problem.weights * (problem.eta(x) - problem.response)
            low, high = problem.loss.slope_range(problem.response)
            if len(slopes) != len(w):  # there are none, or they are those of another fold
                slopes = np.where(w > 0, high, low)
            of_loss = Interval.between(problem.weights, w, slopes, low, high, start)
        terms = Terms(norms, squares, of_cone, cone, live, of_loss)
        return Iterate(problem, self.system, terms, x, z)
