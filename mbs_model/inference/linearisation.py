"""A solution's linearisation: the quadratic problem that gives the same fit to nearby data.

The loss becomes weighted least squares, and the penalty a weight on the square of each difference:
its curvature, or a weight that holds it still where it is zero. Constraints that bind are held too.
The trace of that problem's hat matrix is the fit's degrees of freedom (df).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.atom_norm import AtomNorm
from mbs_model.assembly.gram_problems import GramQuadratic
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.assembly.streamed import Streamed
from mbs_model.basis.chain import Chain
from mbs_model.inference.families import family_of
from mbs_model.linalg.base import System
from mbs_model.solvers.active_set.sums import dfs_on
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import support_of
from mbs_model.solvers.direct import quadratic_weights

SEEN = 1e-6  # with no duals, a row of z counts if it adds this share to the objective
ACTIVE = 1e-6  # a constraint binds if its slack is this share of y's spread
HELD = 1e8  # the weight of a constraint that binds, as a multiple of the data's


def why_no_df(problem: BlockProblem) -> str | None:
    """The kind of model, if its linearisation is not exact. It then serves only to choose lam."""
    if not problem.loss.is_smooth:
        return f"the loss {problem.loss!r}"
    if problem.stacked.has_atom:
        return "a penalty with an atom"
    if math.inf in problem.stacked.ells:
        return "a penalty with ell=inf"
    return "an isotropic penalty" if any(n.groups is not None for n in problem.norms) else None


def working_model(problem: BlockProblem, x: Array) -> Quadratic:
    """The loss's quadratic model about x. Its lam is the problem's over `working_unit`."""
    if not isinstance(problem, Rowwise):
        return problem.proxy
    if isinstance(problem, Streamed):
        return problem.model(x, family_of(problem.loss).newton_rule)
    return problem.quadratic(*family_of(problem.loss).newton(problem.response, problem.eta(x)))


def working_unit(problem: BlockProblem, model: Quadratic) -> float:
    """The loss of a problem, over that of its quadratic model."""
    return 1.0 if model is problem else model.total_weight


@dataclass(eq=False)
class Linearisation:
    """It holds nothing of the data's size, and does its work when that is first asked for.

    Attributes
    ----------
    model, lam
        The loss's quadratic model, and each block's lam in its units.
    z : ndarray or None
        The differences, if the penalty's curvature depends on them.
    support : ndarray of int
        The rows of z with ell = 1 that are not zero.
    is_basic : bool
        Whether the functions that those rows add are known to be independent on the data.
    slacks, pulls : ndarray or None
        Of the constraints: how far each is from binding, and its multiplier over the objective.
        Both are in units of the spread of y.
    """

    model: Quadratic
    lam: Array
    z: Array | None
    support: Array
    is_basic: bool = False
    slacks: Array | None = None
    pulls: Array | None = None

    @classmethod
    def at(
        cls,
        problem: BlockProblem,
        lam: Array,
        solution: MethodSolution,
        model: Quadratic | None = None,
    ) -> Linearisation:
        """``model`` is the `working_model` if that is at hand, or one to stand in for it."""
        model, block = model or working_model(problem, solution.x), problem.stacked
        is_curved = not block.is_lasso and block.ells != {2}
        return cls(
            model,
            lam / working_unit(problem, model),
            solution.z if is_curved else None,
            nonzero_rows(problem, lam, solution),
            solution.is_basic,
            *_slacks_and_pulls(problem, solution) if problem.constrained else (),
        )

    @cached_property
    def dfs(self) -> Array:
        """Each block's part of the trace of the hat matrix."""
        model, lattice = self.model, self.model.lattice
        if self.is_basic and isinstance(model, GramQuadratic):
            return dfs_on(model, self.lam, self.support)
        held = self._cone_weights()
        is_count = lattice is not None and model.stacked.is_lasso
        if lattice is not None and held is None and (count := self._counted()) is not None:
            return np.array([float(count)])
        system = model.system()
        dfs = system.traces(self.weights(system), held)
        least = [0 if len(b.cone.limits) else b.null_basis.shape[1] for b in model.blocks]
        most = [min(block.size, model.count) for block in model.blocks]
        return np.clip(dfs.round() if is_count else dfs, least, most)

    def _cone_weights(self) -> Array | None:
        """Weights that hold the constraints whose slack is tiny, or less than their pull."""
        if self.slacks is None:
            return None
        model, span = self.model, _span(self.model)
        squares = model.stacked.cone.matrix.power(2).sum(axis=1)
        units = np.sqrt(squares) / span
        pulls = 0.0 if self.pulls is None else self.pulls * model.size * units
        binds = self.slacks / units <= np.maximum(ACTIVE, pulls)
        sizes = np.concatenate([np.full(len(b.cone.limits), b.size) for b in model.blocks])
        return HELD * binds * span**2 / (sizes * squares) if binds.any() else None

    def _counted(self) -> int | None:
        """On one lattice, the df where no factorisation is needed to count them."""
        model, chain, count = self.model, self.model.chain, len(self.support)
        if not self.lam[0]:
            return model.size
        if not model.stacked.is_lasso:
            return None
        if chain and len(chain.operators) == 1 and model.is_diagonal and model.roots.all():
            if not (chain.axis.period and chain.reach[0]):  # its rows are independent
                return count + chain.size - chain.rows
            if chain.is_plain:
                return max(count, 1)
        return None if count else model.null.dimension

    def weights(self, system: System) -> Array:
        """The weight of each row of z."""
        block = self.model.stacked
        weights = quadratic_weights(block, self.lam)
        if block.ells <= {2}:
            return weights
        (loose, rigid), is_free = system.extremes(), np.zeros(block.rows)
        is_free[self.support] = 1
        loose = loose * _evenness(self.model.chain) if self.model.chain else loose
        for norm in block.norms:
            rows, lam = norm.rows, min(self.lam[norm.block], 1e150)
            if norm.ell == 2:
                continue
            weights[rows] = loose[rows]
            if not lam or isinstance(norm, AtomNorm):
                continue
            if self.z is not None:
                lengths = norm.per_row(norm.lengths(norm.scales * self.z[rows]))
            if norm.ell == math.inf:  # the rows at the bound are held there
                is_held = lengths >= (1 - 1e-4) * lengths.max()
                weights[rows] = np.where(is_held, rigid[rows], loose[rows])
            elif norm.ell > 1 or norm.groups is not None:
                with np.errstate(all="ignore"):
                    curvature = lam * norm.ell / 2 * lengths ** (norm.ell - 2) * norm.scales**2
                    # A group of rows can turn, as well as grow.
                    curvature *= norm.ell - 1 if norm.groups is None else (norm.ell / 2) ** 0.5
                weights[rows] = np.clip(np.nan_to_num(curvature), loose[rows], rigid[rows])
            if norm.ell == 1:
                is_held = norm.per_row(norm.lengths(is_free[rows])) == 0
                weights[rows] = np.where(is_held, rigid[rows], weights[rows])
        return weights


def nonzero_rows(problem: BlockProblem, lam: Array, solution: MethodSolution) -> Array:
    """The rows of z with ell = 1 that are not zero at the optimum."""
    block, chain = problem.stacked, problem.chain
    if 1 not in block.ells:
        return np.empty(0, np.int64)
    if chain and block.is_lasso and not lam[0] and solution.support is None:
        rounding = 1e-11 * 2 ** chain.reach[0] * problem.proxy.spread
        return np.flatnonzero(np.abs(solution.z) > rounding)
    if solution.support is not None and (solution.is_basic or problem.lattice and block.is_lasso):
        return solution.support
    support, scale = np.zeros(block.rows, bool), problem.scale(solution.objective)
    with np.errstate(all="ignore"):
        if solution.support is not None:
            support[solution.support] = True
        elif solution.u is not None:
            support[support_of(problem, lam, solution.z, solution.u, scale)] = True
        else:
            support = block.row_lams(lam) * block.scales * np.abs(solution.z) > SEEN * scale
        if solution.u is not None and not problem.lattice:
            support &= ~_is_slack(problem, lam, solution.z, solution.u, scale)
    for norm in block.norms:
        if norm.groups is not None:
            lengths = norm.lengths(norm.scales * solution.z[norm.rows])
            support[norm.rows] = norm.per_row(
                lam[norm.block] * lengths > SEEN * scale / len(lengths)
            )
        support[norm.rows] &= norm.ell == 1
    return np.flatnonzero(support)


def _is_slack(problem: BlockProblem, lam: Array, z: Array, u: Array, scale: float) -> Array:
    """The rows whose dual is further from its bound than they are from zero, in the units of y.

    Narrow cells magnify a difference, so that what a solver leaves of a zero looks large.
    """
    block = problem.stacked
    bounds, squares = block.row_lams(lam) * block.scales, block.differences.power(2).sum(axis=1)
    sizes = np.abs(z) * np.maximum(bounds / scale, 1 / (problem.size * bounds * squares))
    return np.asarray(sizes < 1 - np.abs(u) / bounds)


def _evenness(chain: Chain) -> Array:
    """For each row of z, up to 1: how much less a unit of it may move the curve than on even knots.

    A kink beside a narrow cell moves little, so its weight must be that much less to leave it free.
    """
    shares = [
        math.comb(2 * q, q)
        / chain.on_values(own).power(2).sum(axis=1)
        / own.paid(chain.axis.widths(*own.reach)) ** (2 * q)
        for own, (q,) in zip(chain.operators, chain.orders, strict=True)
    ]
    return np.minimum(np.concatenate(shares), 1.0)


def _slacks_and_pulls(
    problem: BlockProblem, solution: MethodSolution
) -> tuple[Array, Array | None]:
    (cone, limits), multipliers = problem.constraints, solution.multipliers
    spread, scale = problem.proxy.spread or 1.0, problem.scale(solution.objective)
    pulls = None if multipliers is None else multipliers * spread / scale
    return (cone @ solution.x - limits) / spread, pulls


def _span(problem: BlockProblem) -> Array | float:
    """On a chain, how far a unit change in each constraint's row moves the ends of the curve."""
    if not (chain := problem.chain):
        return 1.0
    orders = np.concatenate([np.full(part.stop - part.start, q) for q, part in chain.parts])
    return float(chain.size) ** np.maximum(orders[problem.stacked.cone.matrix.indices] - 1, 0)
