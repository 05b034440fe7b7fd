"""The range of lam that is worth trying, in the units of the data."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly, Design
from mbs_model.assembly.norms import Norm, power
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.assembly.window_problems import WindowQuadratic
from mbs_model.basis.lattice import Lattice
from mbs_model.inference.linearisation import working_unit
from mbs_model.solvers.null import has_null_fit, null_duals
from mbs_model.solvers.threshold import lam_max

SMOOTH = 0.01  # the smoothest fit keeps this share of the smoothest penalised eigenfunction
ROUGH = 0.2  # the roughest loses this share of the roughest one in the noise
NOISE = 1e-3, 0.1  # as shares of y's spread: the least believed, and the guess if rows are few
LEAST_SPAN = 100.0


def has_own_grid(design: Design) -> bool:
    """Whether the only penalised term is one curve or surface."""
    smooths = list(design.smooths.values())
    return len(design.penalised) == len(smooths) == 1 and smooths[0].levels is None


def lam_grid(assembly: Assembly, count: int) -> Array:
    """Log-spaced values, falling from the smoothest fit to the roughest useful one."""
    problem, (basis,) = assembly.problem, assembly.design.smooths.values()
    model, lattice = problem.proxy, basis.curve.lattice
    unit = working_unit(problem, model)
    top = 0.0
    if problem.stacked.ells <= {1, math.inf} and has_null_fit(problem):
        top = lam_max(problem)
    top = top or unit * _smooth_end(model, lattice)
    return np.geomspace(top, min(unit * _rough_end(model, lattice), top / LEAST_SPAN), count)


def as_rows(design: Design, grid: Array) -> Array:
    """A lam for each term at each value of a grid, where only one term is penalised."""
    rows = np.ones((len(grid), len(design.bases)))
    rows[:, design.penalised] = grid[:, None]
    return rows


def _smooth_end(problem: Quadratic, lattice: Lattice) -> float:
    is_flat = problem.is_explained_by(problem.null_fit)
    u = null_duals(problem.stacked, problem.system(), problem.gradient(problem.null_fit))
    ends = []
    for operator in lattice.operators:
        orders, rows = operator.orders, operator.rows
        # The smoothest function with a derivative of order q has about (q + 1) / 2 half periods.
        pairs = zip(lattice.shape, orders, strict=True)
        length = math.prod(max(m / (math.pi * (q + 1) / 2), 0.5) ** q for m, q in pairs)
        dual = 0.0 if is_flat else float(np.abs(u[rows]).max())
        dual = dual or 2 * problem.spread * length / lattice.size
        norm, z = _norm_of(problem, rows), SMOOTH * dual * lattice.size / (2 * length**2)
        count = rows.stop - rows.start if norm.ell == math.inf else 1
        scale = float(problem.stacked.scales[rows].mean()) * operator.softness(1 / power(norm.ell))
        ends.append(count * norm.lam_for(z, dual, scale))
    return max(ends)


def _rough_end(problem: Quadratic, lattice: Lattice) -> float:
    has_windows = isinstance(problem, WindowQuadratic)
    filled = int(np.count_nonzero(problem.roots.any(axis=2))) if has_windows else problem.count
    filled = min(filled, lattice.size)
    noise = (
        math.sqrt(abs(problem.rss)) if problem.count >= 2 * filled else NOISE[1] * problem.spread
    )
    noise = max(noise, NOISE[0] * problem.spread) * math.sqrt(filled / problem.count)  # at a node
    spacing = (lattice.size / filled) ** (1 / len(lattice.shape))  # between nodes that have data
    ends = []
    for operator in lattice.operators:
        orders, rows = operator.orders, operator.rows
        cells = [_typical(axis.widths(q)) for axis, q in zip(lattice.axes, orders, strict=True)]
        length = math.prod((spacing * h / 2) ** q for h, q in zip(cells, orders, strict=True))
        z, dual = noise / length, ROUGH * 2 * noise * length / lattice.size
        ends.append(
            _norm_of(problem, rows).lam_for(z, dual, _typical(problem.stacked.scales[rows]))
        )
    return min(ends)


def _norm_of(problem: BlockProblem, rows: slice) -> Norm:
    return next(norm for norm in problem.norms if rows.start < norm.rows.stop)


def _typical(values: Array) -> float:
    """The median of about a thousand of the values."""
    sample = np.sort(values[:: len(values) // 1000 | 1])
    return float(sample[len(sample) // 2])
