"""Whether the data determine a finite fit."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.errors import DataError, SolverError
from mbs_model.linalg.bordered.system import block_diagonal
from mbs_model.linalg.null import NullFit
from mbs_model.spec.likelihoods import is_exponential

RECOVERED = 1e-4  # how nearly least squares must return the coefficients that made its data
FIRST_ROWS = 400  # most data show on so few rows that they cannot be separated
MOVES = 1e-7  # a row of unit size moves along a direction if it changes by more


def require_solvable(problem: BlockProblem, penalised: bool | Array) -> None:
    """Refuse data that leave the unpenalised part of the fit undetermined or unbounded.

    ``penalised`` says whether lam is positive: for all the blocks, or for each.
    """
    block = problem.stacked
    if np.any(penalised) and not np.all(penalised):
        pairs = zip(problem.blocks, np.asarray(penalised), strict=True)
        free = block_diagonal([b.null_basis if on else sparse.eye_array(b.size) for b, on in pairs])
        try:
            NullFit(free, problem.proxy.design)
        except DataError:
            raise DataError(
                "With lam=0 the data alone must fix a term, apart from the others, and they do "
                "not. Use a positive lam, or a coarser mesh."
            ) from None
        if is_exponential(problem.loss):
            _require_finite(problem, free, block.links)
        return
    penalised = bool(np.all(penalised))
    if not penalised:
        _require_full_rank(problem.proxy)
    elif not _is_plainly_determined(problem.proxy):
        _ = problem.proxy.null
    if is_exponential(problem.loss):
        free = block.null_basis if penalised else sparse.eye_array(block.unknowns, format="csr")
        _require_finite(problem, free, block.links[: 0 if penalised else None])


def _is_plainly_determined(problem: Quadratic) -> bool:
    """Whether the data reach so many windows that no free function can vanish at them all."""
    chain = problem.chain
    if chain is None or not chain.has_state:
        return False
    if not chain.is_plain:  # then they must fix every function
        return bool(problem.roots.diagonal(axis1=1, axis2=2).all())
    filled = int(np.count_nonzero(problem.roots[:, 0].any(axis=1)))
    order, k = min(chain.orders)[0], chain.degree
    return filled >= (order if k == 0 or k >= order - 1 else (k + 1) * order)


def _require_full_rank(problem: Quadratic) -> None:
    block, lattice = problem.stacked, problem.lattice
    if problem.is_diagonal:
        is_full = bool(problem.roots.all())
    elif len(problem.response) < block.size:
        is_full = False
    else:
        x = np.random.default_rng(0).normal(size=lattice.shape if lattice else block.size)
        x = x if lattice is None else lattice.lift(x)
        try:
            factor = problem.system().factor(np.zeros(block.rows))
            error = (factor.solve(problem.gradient(x, about_zero=True)).x + x)[: block.size]
            is_full = bool(np.abs(error).max() < RECOVERED)
        except SolverError:
            is_full = False
    if not is_full:
        raise DataError(
            "With lam=0 the data alone must fix every node, but some nodes have too few rows "
            "near them, so the fit is undetermined. Use a positive lam, or a coarser mesh."
        )


def _require_finite(problem: BlockProblem, free: Sparse, links: Sparse) -> None:
    """Look for a free direction along which the loss falls for ever, by linear programming.

    A row whose y is at an end of its range may move towards that end; any other must stay still.
    Rows join the programme only when a direction that it found moves them the wrong way.
    """
    assert isinstance(problem, Rowwise)
    if not free.shape[1]:
        return
    free = free @ sparse.diags_array(1 / abs(free).max(axis=0).toarray().ravel())
    (low, high), count = problem.loss.y_range, problem.count
    stride = count // max(FIRST_ROWS, 4 * free.shape[1]) + 1

    def signs_of(part: Any) -> Array:
        return (part.response == high).astype(float) - (part.response == low)

    def first(part: Any) -> tuple[Any, ...]:
        if not (signs := signs_of(part)).any() and len(signs) == count:
            return 0, 0.0, []
        chosen = signs[::stride], part.design[::stride] @ free
        return np.count_nonzero(signs), (signs @ part.design) @ free, [chosen]

    def worst(direction: Array, least: float, part: Any) -> tuple[Any, ...]:
        signs, moves = signs_of(part), part.design @ direction
        wrong = np.where(signs, -signs * moves, np.abs(moves))
        rows = np.flatnonzero(wrong > least)
        rows = rows[np.argsort(wrong[rows])[-1 - FIRST_ROWS * len(signs) // count :]]
        sizes = np.abs(moves).max(), wrong[rows].max(initial=0)
        return [sizes], [(signs[rows], part.design[rows] @ free)] * bool(len(rows))

    ends, gain, chosen = problem.total(first)
    if not ends:
        return
    from scipy.optimize import linprog

    cone, links = problem.constraints[0] @ free, links @ free
    while True:
        signs, rows = np.concatenate([s for s, _ in chosen]), sparse.vstack([r for _, r in chosen])
        above = sparse.vstack([sparse.diags_array(signs) @ rows, cone])
        still = sparse.vstack([rows.tocsr()[signs == 0], links])
        zeros = np.zeros(above.shape[0]), np.zeros(still.shape[0])
        found = linprog(-gain, -above, zeros[0], still, zeros[1], bounds=(-1, 1))
        if found.x is None or -found.fun <= MOVES:
            return
        # No row that has joined is further wrong than this.
        least = 2 * np.max(np.where(signs, -signs * (rows @ found.x), np.abs(rows @ found.x)))
        sizes, more = problem.total(partial(worst, free @ found.x, max(least, 1e-3 * MOVES)))
        most, wrong = np.max(sizes, axis=0)
        if wrong <= MOVES * most:
            raise _unbounded(problem, free @ found.x)
        chosen += more


def _unbounded(problem: Rowwise, direction: Array) -> DataError:
    what = "a function that the penalty leaves free"
    remedy = "Penalise a lower order with a positive lam, or add a Bounded constraint."
    if names := getattr(problem, "names", ()):
        owners = np.repeat(np.arange(len(names)), [block.size for block in problem.blocks])

        def extremes(part: Any) -> tuple[list[Array]]:
            moves = (part.design @ (direction * (owners == at)) for at in range(len(names)))
            return ([*np.transpose([(own.min(), own.max()) for own in (*moves, part.response)])],)

        *moves, spread = np.ptp(problem.total(extremes)[0], axis=0)
        moving = [repr(names[at]) for at in np.argsort(moves)[::-1] if moves[at] > MOVES][:5]
        what = f"the unpenalised part of {', '.join(moving)}" if moving else "the intercept"
        remedy = (
            "Drop the term, merge such levels, or penalise all of it: Factor(..., random=True), or "
            "Smooth(..., penalty=Sobolev([(1,), (2,)], ell=2))."
            if moving and spread
            else "y must vary."
        )
    return DataError(
        f"No finite fit exists under {problem.loss!r}: {what} separates the classes, or runs off "
        f"to minus infinity where y is zero. {remedy}"
    )
