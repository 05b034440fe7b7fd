"""The range of lam that is worth trying, in the units of the data."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem, Quadratic
from mbs_model.errors import SpecError
from mbs_model.solvers.admm.settings import Settings
from mbs_model.solvers.admm.solver import FastSession
from mbs_model.solvers.base import EXACT
from mbs_model.solvers.null import null_duals, smooth_null_fit, threshold
from mbs_model.solvers.systems import make_system

SMOOTH = 0.01  # the smoothest fit keeps this share of the slowest wave that the penalty sees
ROUGH = 0.2  # the roughest loses this share of the fastest wave in the noise
NOISE = 1e-3, 0.1  # as shares of y's spread: the least believed, and the guess if rows are few
LEAST_SPAN = 100.0
PAST_TIES = 1.001  # at the very threshold of a linear programme, other fits tie with the null fit


def lam_max(problem: Problem) -> float:
    """The least lam at which the penalty of the fit is zero, or an upper bound on it."""
    ells = problem.space.declaration._ells
    if not ells <= {1, math.inf}:
        raise SpecError(
            f"With ell={max(ells - {1, math.inf}):g} the penalty of the fit nears zero but never "
            "reaches it, so there is no lam_max. Use model.path(x, y).lams for a range of lam."
        )
    if isinstance(problem, Quadratic) and ells == {1} and not problem.constrained:
        return FastSession(problem, Settings(EXACT, EXACT, 1, None)).lam_max
    if problem.constrained or not problem.loss._smooth:
        from mbs_model.solvers.cvxpy.session import CvxpySession
        from mbs_model.solvers.cvxpy.solver import CVXPY

        if not _has_null_fit(problem):
            raise SpecError(
                "The penalty pulls the fit to 0, which the bounds forbid, so there is no lam_max. "
                "Use model.path(x, y).lams for a range of lam."
            )
        u = CvxpySession(problem, CVXPY("clarabel")).null_fit()[1].u
        return threshold(problem.space, u) * (1.0 if problem.loss._smooth else PAST_TIES)
    x, slopes = smooth_null_fit(problem)
    if problem.is_explained_by(x):
        return 0.0
    force = (problem.weights * slopes) @ problem.design
    return threshold(problem.space, null_duals(make_system(problem.proxy), force))


def _has_null_fit(problem: Problem) -> bool:
    return not problem.constrained or problem.space.keeps_constants or problem.cone[1].max() <= 0


def lam_grid(problem: Problem, count: int) -> Array:
    """Log-spaced values, falling from the smoothest fit to the roughest useful one."""
    space, model = problem.space, problem.proxy
    unit = 1.0 if model is problem else model.total_weight
    top = 0.0
    if space.declaration._ells <= {1, math.inf} and _has_null_fit(problem):
        top = lam_max(problem)
    top = top or unit * _smooth_end(model)
    return np.geomspace(top, min(unit * _rough_end(model), top / LEAST_SPAN), count)


def _smooth_end(problem: Quadratic) -> float:
    space = problem.space
    is_flat = problem.is_explained_by(problem.null_fit)
    u = null_duals(make_system(problem), problem.gradient(problem.null_fit))
    ends = []
    for orders, rows, term in space.blocks:
        # The slowest wave with a derivative of order q has about (q + 1) / 2 half periods.
        pairs = zip(space.shape, orders, strict=True)
        length = math.prod(max(m / (math.pi * (q + 1) / 2), 0.5) ** q for m, q in pairs)
        dual = 0.0 if is_flat else float(np.abs(u[rows]).max())
        dual = dual or 2 * problem.spread * length / space.size
        norm, z = space.norms[term], SMOOTH * dual * space.size / (2 * length**2)
        count = rows.stop - rows.start if norm.ell == math.inf else 1
        ends.append(count * norm.lam_for(z, dual, float(space.scales[rows].mean())))
    return max(ends)


def _rough_end(problem: Quadratic) -> float:
    space = problem.space
    filled = min(int(np.count_nonzero(problem.roots.any(axis=2))), space.size)
    noise = (
        math.sqrt(abs(problem.rest)) if problem.count >= 2 * filled else NOISE[1] * problem.spread
    )
    noise = max(noise, NOISE[0] * problem.spread) * math.sqrt(filled / problem.count)  # at a node
    spacing = (space.size / filled) ** (1 / len(space.shape))  # between nodes that have data
    ends = []
    for orders, rows, term in space.blocks:
        cells = [_typical(ruler.widths(q)) for ruler, q in zip(space.rulers, orders, strict=True)]
        length = math.prod((spacing * h / 2) ** q for h, q in zip(cells, orders, strict=True))
        z, dual = noise / length, ROUGH * 2 * noise * length / space.size
        ends.append(space.norms[term].lam_for(z, dual, _typical(space.scales[rows])))
    return min(ends)


def _typical(values: Array) -> float:
    """The median of about a thousand of the values."""
    sample = np.sort(values[:: len(values) // 1000 | 1])
    return float(sample[len(sample) // 2])
