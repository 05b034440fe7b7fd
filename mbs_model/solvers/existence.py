"""Whether the data determine a finite fit."""

import numpy as np
from scipy import sparse

from mbs_model._types import Sparse
from mbs_model.discrete.nullspace import null_basis
from mbs_model.discrete.problem import Problem, Quadratic
from mbs_model.errors import DataError, SolverError
from mbs_model.solvers.systems import Sweep, make_system

RECOVERED = 1e-4  # how nearly least squares must return the coefficients that made its data
FIRST_ROWS = 400  # most data show on so few rows that they cannot be separated
MOVES = 1e-7  # a row of unit size moves along a direction if it changes by more


def require_solvable(problem: Problem, penalised: bool) -> None:
    """Refuse data that leave the unpenalised part of the fit undetermined or unbounded."""
    space = problem.space
    _require_consistent_bounds(problem)
    if not penalised:
        _require_full_rank(problem.proxy)
    elif not _is_plainly_determined(problem.proxy):
        _ = problem.proxy.null
    if not problem.loss._of_residual:
        free = null_basis(space) if penalised else sparse.eye_array(space.unknowns, format="csr")
        _require_finite(problem, free, space.links[: 0 if penalised else None])


def _require_consistent_bounds(problem: Problem) -> None:
    """A constant meets every constraint but a bound, so only bounds can conflict."""
    bounds = [c for c in problem.space.declaration.constraints if not c._order]
    sides = [side for bound in bounds for side in bound._sides()]
    if any(low > high for a, low in sides if a > 0 for b, high in sides if b < 0):
        raise SolverError(f"The constraints {bounds} cannot all hold. Drop or widen one.")


def _is_plainly_determined(problem: Quadratic) -> bool:
    """Whether the data reach so many windows that no free function can vanish at them all."""
    space, filled = problem.space, int(np.count_nonzero(problem.roots[:, 0].any(axis=1)))
    if not Sweep.suits(space):
        return False
    order, k = min(space.orders)[0], space.stencil.k
    return filled >= (order if k == 0 or k >= order - 1 else (k + 1) * order)


def _require_full_rank(problem: Quadratic) -> None:
    space = problem.space
    if problem.is_diagonal:
        is_full = bool(problem.roots.all())
    elif len(problem.response) < space.size:
        is_full = False
    else:
        x = space.lift(np.random.default_rng(0).normal(size=space.shape))
        try:
            factor = make_system(problem).factor(np.zeros(space.rows))
            error = (factor.solve(problem.gradient(x, about_zero=True)).x + x)[: space.size]
            is_full = bool(np.abs(error).max() < RECOVERED)
        except SolverError:
            is_full = False
    if not is_full:
        raise DataError(
            "With lam=0 the data alone must fix every node, but some nodes have too few rows "
            "near them, so the fit is undetermined. Use a positive lam, or a coarser mesh."
        )


def _require_finite(problem: Problem, free: Sparse, links: Sparse) -> None:
    """Look for a free direction along which the loss falls for ever, by linear programming.

    A row whose y is at an end of its range may move towards that end; any other must stay still.
    Rows join the programme only when a direction that it found moves them the wrong way.
    """
    y, (low, high) = problem.response, problem.loss._y_range
    signs = (y == high).astype(float) - (y == low)
    if not signs.any() or not free.shape[1]:
        return
    from scipy.optimize import linprog

    free = free @ sparse.diags_array(1 / abs(free).max(axis=0).toarray().ravel())
    cone, links = problem.cone[0] @ free, links @ free
    gain = (signs @ problem.design) @ free
    chosen = np.arange(0, len(y), len(y) // max(FIRST_ROWS, 4 * free.shape[1]) + 1)
    while True:
        rows, moving = problem.design[chosen] @ free, signs[chosen] != 0
        above = sparse.vstack([sparse.diags_array(signs[chosen]) @ rows, cone])
        still = sparse.vstack([rows[~moving], links])
        zeros = np.zeros(above.shape[0]), np.zeros(still.shape[0])
        found = linprog(-gain, -above, zeros[0], still, zeros[1], bounds=(-1, 1))
        if found.x is None or -found.fun <= MOVES:
            return
        moves = problem.design @ (free @ found.x)
        wrong = np.where(signs, -signs * moves, np.abs(moves))
        wrong[chosen] = 0
        if wrong.max() <= MOVES * np.abs(moves).max():
            raise DataError(
                f"No finite fit exists under {problem.loss!r}: a function that the penalty leaves "
                "free separates the classes, or runs off to minus infinity where y is zero. "
                "Penalise a lower order with a positive lam, or add a Bounded constraint."
            )
        worst = np.argsort(wrong)[-FIRST_ROWS:]
        chosen = np.union1d(chosen, worst[wrong[worst] > 0])
