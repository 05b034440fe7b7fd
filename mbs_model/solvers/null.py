"""The best fit in the null space of the penalty, and the duals that hold it there."""

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.problem import BlockProblem
from mbs_model.linalg.base import System
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import Duals, stationarity_residual

OVERWHELMING = 1e10  # times the weight that holds a row at zero: the data then bend nothing
LIGHTEST = 1e-3  # the least share of the mean by which a weighted row is held


def unpenalised(problem: BlockProblem, x: Array) -> MethodSolution:
    """The solution at an x in the null space that is known to be optimal."""
    z, support = np.zeros(problem.stacked.rows), np.empty(0, np.int64)
    return MethodSolution(x, z=z, objective=problem.misfit(x), gap=0.0, support=support)


def has_null_fit(problem: BlockProblem) -> bool:
    """Whether the constraints leave any x whose penalty is zero."""
    keeps_constants = problem.stacked.constant is not None
    return not problem.constrained or keeps_constants or problem.constraints[1].max() <= 0


def holding_weights(block: Block, system: System) -> Array:
    """Weights that hold z at zero, and give the least duals in the scales of the rows."""
    weights = np.full(block.rows, OVERWHELMING * system.extremes()[1].max())
    parts = [part.rows for part in (block.lattice.operators if block.lattice else block.norms)]
    sizes = [block.scales[rows].mean() for rows in parts]
    for rows, size in zip(parts, sizes, strict=True):
        weights[rows] *= (size / min(sizes)) ** 2
    # A curve's duals do not depend on the weights, or hardly.
    for own in block.lattice.operators if block.lattice and len(block.lattice.shape) > 1 else ():
        if own.weights is not None:
            scales = block.scales[own.rows]
            weights[own.rows] *= np.maximum(scales / scales.mean(), LIGHTEST) ** 2
    return weights


def null_duals(block: Block, system: System, gradient: Array) -> Array:
    """The least u that cancels a gradient at the null fit."""
    weights = holding_weights(block, system)
    return 2 * weights * system.factor(weights).solve(gradient).z


def holding_duals(
    problem: BlockProblem, system: System, slopes: Array, multipliers: Array
) -> Duals:
    """The duals of a null fit, completed by the u that makes them stationary."""
    duals = Duals(slopes, np.zeros(problem.stacked.rows), multipliers)
    return duals._replace(
        u=null_duals(problem.stacked, system, stationarity_residual(problem, duals))
    )


def threshold(block: Block, u: Array) -> float:
    """For ell = 1 or inf, the least lam at which u is feasible."""
    return max(norm.threshold(u[norm.rows]) for norm in block.norms)
