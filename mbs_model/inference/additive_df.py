"""The quadratic problem that a fit of several blocks behaves like, and each block's df."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.additive.problems import GramQuadratic
from mbs_model.assembly.problem import BlockProblem
from mbs_model.inference.likelihood import working_model, working_unit
from mbs_model.linalg.bordered.system import BorderedFactor
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import support_of

SEEN = 1e-6  # with no duals, a row of z counts if it adds this share to the objective
ACTIVE = 1e-6  # a constraint binds if its slack is below this share of the spread of y
HELD = 1e8  # the weight of a constraint that binds, as a multiple of the data's


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Near its data, the fit is that of ``model`` with these weights on z and on the constraints.

    The problem's loss is ``unit`` times the model's. ``support`` marks the rows of z that are not
    zero, in the norms with ell = 1.
    """

    model: GramQuadratic
    unit: float
    weights: Array
    cone_weights: Array | None
    support: Array

    @classmethod
    def at(
        cls, problem: BlockProblem, lam: Array, solution: MethodSolution, working: Any = None
    ) -> Linearisation:
        """``working`` stands in for the loss's own quadratic model."""
        model = working or (
            working_model(problem, solution.x) if problem.loss.is_smooth else problem.proxy
        )
        assert isinstance(model, GramQuadratic)
        unit, support = working_unit(problem, model), _support(problem, lam, solution)
        weights = np.empty(problem.stacked.rows)
        extremes = model.system().extremes() if problem.stacked.ells - {2} else ()
        for norm in problem.norms:
            weight, rows = min(lam[norm.block] / unit, 1e150), norm.rows
            if norm.ell == 2:
                weights[rows] = weight * norm.scales**2
                continue
            loose, rigid = (extreme[rows] for extreme in extremes)
            lengths = norm.per_row(norm.lengths(norm.scales * solution.z[rows]))
            if norm.ell == math.inf:  # the rows at the bound are held there
                weights[rows] = np.where(lengths >= (1 - 1e-4) * lengths.max(), rigid, loose)
                continue
            with np.errstate(all="ignore"):
                curvature = weight * norm.ell / 2 * lengths ** (norm.ell - 2) * norm.scales**2
                # A group of rows can turn, as well as grow.
                curvature *= norm.ell - 1 if norm.groups is None else (norm.ell / 2) ** 0.5
            weights[rows] = np.clip(np.nan_to_num(curvature), loose, rigid)
            if norm.ell == 1:
                is_free = norm.per_row(norm.lengths(1.0 * support[rows])) > 0
                weights[rows] = np.where(is_free, weights[rows], rigid)
        return cls(model, unit, weights, _cone_weights(problem, model, solution.x), support)

    @cached_property
    def factor(self) -> BorderedFactor:
        return self.model.system().factor(self.weights, self.cone_weights)

    @cached_property
    def dfs(self) -> Array:
        """Each block's part of the trace of the hat matrix."""
        dfs = self.factor.traces()
        for number, block in enumerate(self.model.blocks):
            least = 0 if len(block.cone.limits) else block.null_basis.shape[1]
            dfs[number] = min(max(dfs[number], least), block.size)
        return dfs

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "factor"}


def has_df(problem: BlockProblem) -> bool:
    """Whether the linearisation is exact. Otherwise it serves only to choose lam."""
    is_plain = all(norm.ell < math.inf and norm.groups is None for norm in problem.norms)
    return is_plain and problem.loss.is_smooth


def _support(problem: BlockProblem, lam: Array, solution: MethodSolution) -> Array:
    block, scale = problem.stacked, problem.scale(solution.objective)
    support = np.zeros(block.rows, bool)
    if 1 not in block.ells:
        return support
    with np.errstate(all="ignore"):
        if solution.support is not None:
            support[solution.support] = True
        elif solution.u is not None:
            support[support_of(problem, lam, solution.z, solution.u, scale)] = True
        else:
            support = block.row_lams(lam) * block.scales * np.abs(solution.z) > SEEN * scale
        if solution.u is not None:
            support &= ~_is_slack(problem, lam, solution.z, solution.u, scale)
    for norm in block.norms:
        if norm.groups is not None:
            lengths = norm.lengths(norm.scales * solution.z[norm.rows])
            support[norm.rows] = norm.per_row(
                lam[norm.block] * lengths > SEEN * scale / len(lengths)
            )
        support[norm.rows] &= norm.ell == 1
    return support


def _is_slack(problem: BlockProblem, lam: Array, z: Array, u: Array, scale: float) -> Array:
    """The rows whose dual is further from its bound than they are from zero, in the units of y.

    Narrow cells magnify a difference, so that what a solver leaves of a zero looks large.
    """
    block = problem.stacked
    bounds, squares = block.row_lams(lam) * block.scales, block.differences.power(2).sum(axis=1)
    sizes = np.abs(z) * np.maximum(bounds / scale, 1 / (problem.size * bounds * squares))
    return np.asarray(sizes < 1 - np.abs(u) / bounds)


def _cone_weights(problem: BlockProblem, model: GramQuadratic, x: Array) -> Array | None:
    if not problem.constrained:
        return None
    cone, limits = problem.constraints
    squares = cone.power(2).sum(axis=1)
    is_active = cone @ x - limits <= ACTIVE * problem.proxy.spread * np.sqrt(squares)
    density = abs(cone) @ model.gram.diagonal() / abs(cone).sum(axis=1)
    return HELD * is_active * np.maximum(density, 1e-6 * density.mean()) / squares
