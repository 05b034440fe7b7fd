"""Where the interior-point method begins: at the null fit, or near the solution at another lam."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.linalg.base import Step, System
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.direct import quadratic_weights
from mbs_model.solvers.interior_point.barriers import Start
from mbs_model.solvers.interior_point.groups import Groups
from mbs_model.solvers.interior_point.intervals import Intervals, Terms, cone_sizes
from mbs_model.solvers.interior_point.iterate import Iterate

# The share of the last duals that a warm start keeps. These took the fewest steps, of 0.4 to 0.99,
# on paths of 20 values.
TRUST, KINKED_TRUST = 0.9, 0.4
STIFFEST = 1e-9  # a penalty that holds differences at this share of a smooth curve's leaves none
FAINTEST = 1e30  # and one that lets them be this many times y's spread changes no digit
STILL = 1e-9  # a constraint that moves by less, as a share of its size, is constant


class Warm(NamedTuple):
    """What a solution keeps for the next."""

    lams: Array  # of each term
    duals: Array  # of each row, in its own scale


class Starts:
    """Makes first iterates for one problem."""

    def __init__(self, problem: BlockProblem, system: System) -> None:
        self.problem, self.system = problem, system

    @cached_property
    def null_point(self) -> Array:
        problem = self.problem
        return problem.level_fit() if isinstance(problem, Rowwise) else problem.proxy.null_fit

    @cached_property
    def _cold_scale(self) -> float:
        """About how far the objective has to move from the null point."""
        problem = self.problem
        scale = problem.scale(problem.misfit(self.null_point) - problem.rss)
        if problem.constrained:
            cone, limits = problem.constraints
            excess = float(((limits - cone @ self.null_point) / cone_sizes(problem)).max())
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
    def terms(self) -> Terms:
        return Terms.of(self.problem)

    def at(self, lam: Array, lams: list[float], near: MethodSolution | None) -> Iterate:
        """The first iterate at ``lam``, of which ``lams`` gives each norm's."""
        problem, block, terms = self.problem, self.problem.stacked, self.terms
        is_warm = near is not None and isinstance(near.warm, Warm) and near.reached
        near = near if near is not None and is_warm else self._cold
        rows, grouped = Intervals(terms, lams), []
        for number, norm in enumerate(block.norms):
            if norm.ell == 2:
                rows.set_squares(number, norm.rows, quadratic_weights(block, lam)[norm.rows])
            elif norm.groups is not None and lams[number]:
                grouped.append((number, norm))
        pairs = max(rows.pairs + sum(len(norm.scales) for _, norm in grouped), 1)
        value, start = rows.place(near.x, near.z), Start(self._cold_scale / pairs, 0.0)
        if is_warm:
            if grouped or terms.of_loss.start == terms.of_loss.stop:
                value = problem.objective(near.x, lam, near.z) - problem.rss
            trust = TRUST if problem.loss.is_smooth else KINKED_TRUST
            start = Start(problem.scale(value) / pairs, trust)
        last_lams, last = near.warm
        # Another fold's rows are not these.
        rows.begin(
            last[: None if len(last) == terms.of_loss.stop else terms.of_loss.start],
            last_lams,
            start,
        )
        groups = []
        for number, norm in grouped:
            v = last[norm.rows] * (lams[number] / (last_lams[number] or lams[number]))
            groups.append(Groups(block, norm, lams[number], near.z[norm.rows], v, start))
        return Iterate(problem, self.system, Step(near.x, near.z), rows, groups)

    def held(self, weights: Array) -> Iterate:
        """With z held at zero by these weights. Constraints that this makes constant drop out."""
        problem, cold = self.problem, self._cold
        rows = Intervals(self.terms, [0.0] * len(problem.norms))
        rows.set_squares(0, self.terms.of_z, weights)
        if problem.constrained:
            cone, basis = problem.constraints[0], problem.stacked.null_basis
            moves, sizes = abs(cone @ basis).sum(axis=1), (abs(cone) @ abs(basis)).sum(axis=1)
            rows.release(moves <= STILL * sizes)
        rows.place(cold.x, cold.z)
        rows.begin(
            cold.warm.duals, cold.warm.lams, Start(self._cold_scale / max(rows.pairs, 1), 0.0)
        )
        return Iterate(problem, self.system, Step(cold.x, cold.z), rows, [])

    @cached_property
    def _cold(self) -> MethodSolution:
        warm = Warm(np.zeros(len(self.terms.table)), np.zeros(self.terms.of_loss.start))
        return MethodSolution(self.null_point, z=np.zeros(self.problem.stacked.rows), warm=warm)


def warm_from(iterate: Iterate) -> Warm:
    duals = iterate.rows.scaled_duals.copy()
    for barrier in iterate.groups:
        duals[barrier.rows] = barrier.duals / barrier.scales
    return Warm(iterate.rows.lams, duals)
