"""Bounds on how far a point is from the optimum, which owe nothing to the method that found it.

The duals are a slope for each row of the loss, u for z, and a multiplier for each constraint. If
they are stationary in x, the sum of the terms' Fenchel-Young gaps bounds objective - optimum. A
solver's duals are only nearly so; one linear solve moves them, each as far as it cheaply can.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import FLOOR, BlockProblem, Rowwise
from mbs_model.errors import MbsError
from mbs_model.linalg.base import Factorisation, Step, System, Weights, weigh
from mbs_model.spec.likelihoods import is_exponential

# The share of the objective that sets how far the duals may move. A small share makes stiff
# systems; a large one costs only the square of a residual that is already tiny.
BUDGET = 1e-4
LEAST_WEIGHT = 1e-9  # of a row of the loss, or a constraint, as a share of the largest
ROUNDS = 4
NEGLIGIBLE = 1e-10  # the share of the objective below which a term of a gap does not matter
ROUNDING = 1e-9  # as a share of the floor, which is 1e-13 of the best constant's loss
VISIBLE = 1e-7  # the share of the spread of y above which a difference is not an engine's noise


# The loss's part of a gap where the problem is only its quadratic model. The slopes are the model's
# at the point plus the first argument, times each share in the second.
RowsGap = Callable[[Array, list[float]], Array]


class Duals(NamedTuple):
    slopes: Array
    u: Array
    multipliers: Array


class Metric(NamedTuple):
    """The weights of a factor. Each dual moves by twice its weight times the change in its row."""

    penalty: Weights
    cone: Array | None = None
    rows: Array | None = None  # as multiples of the rows' own weights; None for squared loss

    def factor(self, problem: BlockProblem, system: System) -> Factorisation:
        squares = None
        if isinstance(problem, Rowwise):
            squares = problem.squares(problem.weights * self.rows)
        return system.factor(self.penalty, self.cone, squares)


def stationarity_residual(problem: BlockProblem, duals: Duals) -> Array:
    residual = problem.back_project(duals.slopes) + problem.stacked.adjoint(duals.u)
    if problem.constrained:
        residual -= problem.cone_transpose @ duals.multipliers
    return residual


def duality_gap(
    problem: BlockProblem,
    lam: Array,
    z: Array,
    eta: Array,
    slack: Array,
    duals: Duals,
    rows_gap: Callable[[list[float]], Array] | None = None,
) -> float:
    """The gap for stationary duals. They are shrunk together until all are feasible.

    ``rows_gap`` gives the loss's part for each of some shares, in place of the problem's own.
    """
    norms, loss, (slopes, u, multipliers) = problem.norms, problem.loss, duals
    most = 1.0
    if loss.of_residual and isinstance(problem, Rowwise):
        low, high = loss.slope_range(problem.response)
        most = 1 / max(1.0, float(np.max(slopes / high)), float(np.max(slopes / low)))
    shares = {most}
    for norm in norms:
        weight = lam[norm.block]
        shares.add(min(most, weight / (norm.threshold(u[norm.rows]) or weight or 1) or most))
    if problem.stacked.ells <= {1, math.inf}:  # the others are not feasible
        shares = {min(shares)}
    pairing = (multipliers.dot(np.maximum(slack, 0)) if len(slack) else 0.0) - _dot(u, z)
    gaps, others = [], rows_gap and dict(zip(shares, rows_gap(list(shares)), strict=True))
    for share in shares:
        conjugate = sum(n.conjugate_near(share * u[n.rows], lam[n.block], z[n.rows]) for n in norms)
        if conjugate < math.inf:
            rows = loss.fenchel_young(problem.response, eta, share * slopes)
            own = others[share] if others else _dot(problem.weights, rows)
            gaps.append(own + conjugate + share * pairing)
    gap = problem.penalty(z, lam) + float(min(gaps, default=math.inf))
    return math.inf if math.isnan(gap) else max(gap, 0.0)


def _dot(a: Array, b: Array) -> float:
    """BLAS is the quicker on short vectors; on long ones it would wake its threads."""
    return float(a.dot(b) if len(a) < 4096 else np.einsum("i,i", a, b))


def residual_cost(
    problem: BlockProblem, x: Array, residual: Array | None, is_rounding: bool = False
) -> float:
    """What a stationarity residual could gain, if the optimum is not far larger than x or than y.

    The second matters for a flat x, whose differences say nothing of the optimum's. The rounding
    of a solve is spared it there: that is large only on differences that great weights hold at 0.
    """
    if residual is None:
        return 0.0
    sizes, spread = np.abs(x), problem.proxy.spread
    cost = 0.0
    for order, part in problem.stacked.parts:
        least = 0.0 if order and is_rounding else spread
        cost += float(np.abs(residual[part]).sum() * (3 * sizes[part].max() + least))
    return cost


def gap_by_factor(
    problem: BlockProblem,
    lam: Array,
    point: Step,
    duals: Duals,
    factor: Factorisation,
    metric: Metric,
    outside: Array | float = 0.0,
    rows_gap: RowsGap | None = None,
) -> tuple[float, Duals]:
    """The gap of a point, and the duals made stationary, by a factor with the weights ``metric``.

    ``outside`` is the gradient of constraints that the problem lacks, times their multipliers.
    """
    x, loss, (slopes, u, multipliers) = point.x, problem.loss, duals
    step = factor.solve(stationarity_residual(problem, duals) + outside)
    slopes = slopes + (2 if metric.rows is None else 2 * metric.rows) * (problem.design @ step.x)
    moved = kept = Duals(slopes, u + 2 * weigh(metric.penalty, step.z), multipliers)
    if metric.cone is not None:
        multipliers = multipliers - 2 * metric.cone * (problem.constraints[0] @ step.x)
        moved = moved._replace(multipliers=multipliers)
        kept = moved._replace(multipliers=np.maximum(multipliers, 0))
    if not loss.of_residual:
        kept = kept._replace(slopes=np.clip(slopes, *loss.slope_range(problem.response)))
    eta, (cone, limits) = problem.design @ x, problem.constraints
    bound = cone @ x if problem.constrained else limits
    other = rows_gap and partial(rows_gap, step.x)
    gap = duality_gap(problem, lam, point.z, eta + problem.offset, bound - limits, kept, other)
    if (
        not other
        and gap > NEGLIGIBLE * problem.floor
        and lam.max() * problem.stacked.scales.max(initial=0) < problem.floor
    ):
        # Under a vanishing lam, u is all rounding and far from feasible. Leave it as a residual.
        cost = residual_cost(problem, x, problem.stacked.adjoint(kept.u))
        if cost <= ROUNDING * problem.floor:
            bare = kept._replace(u=np.zeros(len(u)))
            gap = min(
                gap,
                cost
                + duality_gap(problem, lam, point.z, eta + problem.offset, bound - limits, bare),
            )
    # Stationary duals make nothing of a point, unless it breaks the links or z is not its own.
    pairing = (
        _dot(problem.weights * slopes, eta) + _dot(moved.u, point.z) - _dot(multipliers, bound)
    )
    gap += abs(pairing + (_dot(outside, x) if isinstance(outside, np.ndarray) else 0.0))
    gap += residual_cost(problem, x, step.residual, is_rounding=True)
    # Shrinking cannot mend a multiplier below zero or a mean out of range: these leave a residual.
    if multipliers.min(initial=0) < 0 or (
        kept.slopes is not slopes and (kept.slopes != slopes).any()
    ):
        lost = Duals(*(a - b for a, b in zip(moved, kept, strict=True)))
        gap += residual_cost(problem, x, stationarity_residual(problem, lost))
    return gap, moved


def gap_as_given(
    problem: BlockProblem, lam: Array, point: Step, duals: Duals, outside: Array | float
) -> float:
    """The gap without any solve: what the duals miss of being stationary is paid for in full."""
    block, (cone, limits) = problem.stacked, problem.constraints
    residual = np.zeros(block.unknowns)
    residual[: block.size] = (stationarity_residual(problem, duals) + outside) @ block.expansion
    gap = duality_gap(problem, lam, point.z, problem.eta(point.x), cone @ point.x - limits, duals)
    return gap + residual_cost(problem, point.x, residual)


def gap_by_repair(
    problem: BlockProblem,
    system: System,
    lam: Array,
    point: Step,
    objective: float,
    duals: Duals,
    outside: Array | float = 0.0,
    rounds: int = ROUNDS,
    rows_gap: RowsGap | None = None,
) -> float:
    """The gap of any point, from rough duals. Each round is a factorisation."""
    scale, best = problem.scale(objective), math.inf
    budget = BUDGET * scale / max(problem.stacked.rows + len(duals.multipliers), 1)
    typical = scale / (problem.proxy.spread * problem.size)  # of a multiplier
    for _ in range(rounds):
        slopes = np.clip(duals.slopes, *problem.loss.slope_range(problem.response))
        duals = Duals(slopes, duals.u, multipliers := np.maximum(duals.multipliers, 0))
        of_norms = [
            norm.repair_weights(point.z[norm.rows], duals.u[norm.rows], lam[norm.block], budget)
            for norm in problem.norms
        ]
        of_cone = np.maximum(multipliers, LEAST_WEIGHT * typical * (multipliers > 0)) ** 2 / budget
        metric = Metric(
            np.concatenate([np.empty(0), *of_norms]),
            of_cone if problem.constrained else None,
            _row_weights(problem, point.x, slopes, scale) if isinstance(problem, Rowwise) else None,
        )
        try:
            factor = metric.factor(problem, system)
            gap, duals = gap_by_factor(
                problem, lam, point, duals, factor, metric, outside, rows_gap
            )
        except MbsError:
            break
        best = min(best, gap)
        if best <= 100 * NEGLIGIBLE * scale:
            break
    return best


def _row_weights(problem: BlockProblem, x: Array, slopes: Array, scale: float) -> Array:
    loss, y = problem.loss, problem.response
    if loss.is_smooth:
        eta = problem.eta(x)
        weights = loss.derivatives(y, eta)[1] / 2
        if not is_exponential(loss):  # the curvature may vanish
            weights += LEAST_WEIGHT * loss.majorant(y, eta)
    else:
        low, high = loss.slope_range(y)
        weights = np.minimum(slopes - low, high - slopes) ** 2 / (BUDGET * scale)
    return np.maximum(weights, LEAST_WEIGHT**2 * weights.max() or 1 / scale)


def support_of(problem: BlockProblem, lam: Array, z: Array, u: Array, scale: float) -> Array:
    """For ell = 1, the rows of a nearly optimal z that are not zero at the optimum.

    There either a row or its dual's slack is zero, so take the smaller for zero. A row is measured
    by its share in the objective; or, where lam is too small for that, by its pull on the data.
    """
    block, spread = problem.stacked, problem.proxy.spread
    bounds = block.row_lams(lam) * block.scales
    slack, sizes = 1 - np.abs(u) / bounds, np.abs(z)
    if problem.lattice is not None:
        lengths = problem.lattice.row_lengths
        sizes, bounds = sizes * lengths, bounds / lengths
    share = bounds * sizes / scale
    pull = sizes / spread**2 * (problem.floor / FLOOR) / (problem.size * bounds)
    counts = (share > slack) & (share > NEGLIGIBLE * min(share.sum() + 1e-2, 1))
    return np.flatnonzero(counts | ((pull > slack) & (sizes > VISIBLE * spread)))


def slopes_at(problem: BlockProblem, x: Array) -> Array:
    return problem.loss.derivatives(problem.response, problem.eta(x))[0]


def is_feasible(problem: BlockProblem, x: Array, share: float) -> bool:
    """Whether x breaks no constraint by more than this share of the spread of y."""
    return bool(shortfall(problem, x).max(initial=0) <= share * problem.proxy.spread)


def shortfall(problem: BlockProblem, x: Array) -> Array:
    """How far x breaks each constraint."""
    cone, limits = problem.constraints
    return np.maximum(limits - cone @ x, 0)
