"""Scores of a range of lam by held-out loss."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mbs_model._progress import progress
from mbs_model._types import Array
from mbs_model.assembly.design import Design, HeldOut
from mbs_model.assembly.problem import Quadratic
from mbs_model.errors import DataError
from mbs_model.fitting import Fitter, smoothest_first
from mbs_model.solvers.auto import is_cheap
from mbs_model.solvers.base import LOOSEST, MethodRequest
from mbs_model.solvers.method import Method
from mbs_model.tuning.criteria import Scores
from mbs_model.tuning.folds import Split

# Below these, a search of every lam takes about a second, and is worth it for the whole curve.
FEW_LAMS, FEW_NODES, FEW_ROWS = 20, 100, 2000
SMALL_CURVE = 2048  # nodes; all the fits of a fold are then held at once
# An excess e moves a score by at most about 2 sqrt(e * behind). With these, the scores of surfaces
# and curves moved by under a tenth of their distance from the best.
SLACK, ROUGHEST = 0.1, 1e-2


def cross_validate(
    design: Design,
    folds: list[Split],
    solver: Method,
    n_jobs: int | None,
    lams: Array,
    may_skip: bool = False,
) -> Scores:
    """``may_skip`` allows a score of NaN, for a row of lams that the search had no need to visit.

    The lams must then fall. The others' scores may come from fits that are less accurate.
    """
    is_adaptive = may_skip and bool(folds) and _is_costly(design, folds[0])
    score = partial(
        _score, partial(_hold_out, design, solver, is_adaptive, may_skip), folds, solver, n_jobs
    )
    return _coarse_to_fine(score, lams) if is_adaptive and len(lams) >= FEW_LAMS else score(lams)


def _is_costly(design: Design, fold: Split) -> bool:
    try:
        problem = design.pose(fold()[0]).problem
    except DataError:
        return False
    if not isinstance(problem, Quadratic):
        return problem.size >= FEW_NODES or problem.count >= FEW_ROWS
    return problem.size >= FEW_NODES and not is_cheap(problem)


def _coarse_to_fine(score: Callable[[Array], Scores], lams: Array) -> Scores:
    """Score lams a stride apart, from end to end; then fill in where a choice could change.

    That is on each side of the best, and just before the smoothest within a standard error of it.
    """
    values, errors = np.full((2, len(lams)), np.nan)
    stride, failures, unfitted = round(math.sqrt(len(lams) / 3)), 0, 0  # the fewest in all
    wanted = np.union1d(np.arange(0, len(lams), stride), [len(lams) - 1])
    while len(wanted):
        found = score(lams[wanted])
        values[wanted], errors[wanted] = found.values, found.errors
        failures, unfitted = failures + found.failures, max(unfitted, found.unfitted)
        seen = np.flatnonzero(~np.isnan(values))
        best = int(values[seen].argmin())
        near = int(
            (values[seen] <= values[seen[best]] + np.nan_to_num(errors[seen[best]])).argmax()
        )
        gaps = [(seen[at - 1], seen[at]) for at in {near, best, best + 1} if 0 < at < len(seen)]
        wanted = np.array([at for low, high in gaps for at in range(low + 1, high)], int)
    return Scores(values, errors, failures, unfitted)


def _score(
    hold_out: Callable[..., Any],
    folds: list[Split],
    solver: Method,
    n_jobs: int | None,
    lams: Array,
) -> Scores:
    from joblib import Parallel, delayed

    # Our kernels release the GIL; CVXPY neither does, nor is safe in threads.
    run = Parallel(
        n_jobs, prefer="threads" if solver.is_compiled else "processes", return_as="generator"
    )
    results = run(delayed(hold_out)(fold, lams) for fold in folds)
    return _pooled(list(progress(results, len(folds), "folds")))


def _pooled(results: list[tuple[Array, float, int] | None]) -> Scores:
    """From each fold's test losses, weight and failures; or None, for one that has no fit."""
    usable = [result for result in results if result is not None]
    if not usable:
        raise DataError(
            "No fold leaves enough rows to determine a fit, so lam cannot be cross-validated. "
            "Give lam, or use more data."
        )
    losses, weights, failures = map(np.array, zip(*usable, strict=True))
    weights = weights / weights.sum()
    values, errors = weights @ losses, np.zeros(losses.shape[1])
    if len(usable) > 1:
        with np.errstate(invalid="ignore"):
            scatter = np.sqrt(weights / (len(usable) - 1))[:, None] * (losses - values)
            errors = np.hypot.reduce(scatter, axis=0)  # squares of large losses would overflow
    return Scores(values, errors, int(failures.sum()), len(results) - len(usable))


def _hold_out(
    design: Design, solver: Method, is_adaptive: bool, is_our_grid: bool, fold: Split, lams: Array
) -> tuple[Array, float, int] | None:
    """A fold's test loss at each row of lams, its weight and its failures; None if it has no fit.

    ``is_adaptive`` lets each solve take the tolerance that its score can bear.
    """
    losses, failures = np.full(len(lams), np.inf), 0
    try:
        train, rest = fold()
        fitter, solution = Fitter(design.pose(train), solver), None
        test, is_squared = fitter.assembly.held_out(rest), isinstance(fitter.problem, Quadratic)
        is_small = is_squared and bool(fitter.problem.chain) and fitter.problem.size <= SMALL_CURVE
        if is_our_grid and not is_adaptive and is_small:
            return _hold_out_curve(fitter, test, lams)
        # Large lams are the slow ones. Coming to them last shows how little their accuracy matters.
        rises = is_adaptive and is_squared
        for at in smoothest_first(lams)[:: -1 if rises else 1]:
            tol = _enough(fitter, _behind(losses[at + 1 :], test) * rises) if is_adaptive else None
            solution = fitter.solve(lams[at], MethodRequest(solution, tol, needs_gap=False))
            (losses[at],), failures = test.losses([solution.x]), failures + (not solution.reached)
    except DataError:  # at lam = 0, which comes last, or at every lam
        if np.isinf(losses).all():
            return None
    return losses, test.weight, failures


def _hold_out_curve(fitter: Fitter, test: HeldOut, lams: Array) -> tuple[Array, float, int]:
    """The same for falling, positive lams, where the time would go on Python's own overhead."""
    fitter.require_solvable()
    with np.errstate(all="ignore"):
        points, failures = fitter.solver.quick_points(fitter.workspace, lams), 0
    for _, solution in fitter.sweep(lams[len(points) :], needs_gap=False):
        points.append(solution.x)
        failures += not solution.reached
    return test.losses(points), test.weight, failures


def _behind(losses: Array, test: HeldOut) -> float:
    """The share by which the first of these losses is above the least, beyond its noise."""
    if not len(losses) or not 0 < losses[0] < math.inf:
        return 0.0
    return max(1 - losses.min() / losses[0] - test.rows**-0.5, 0.0)


def _enough(fitter: Fitter, behind: float) -> float | None:
    """The excess that a score can bear; None for the solver's own.

    An excess of 1 / n moves the fit by at most one degree of freedom's worth of noise. A lam that
    is far behind the best can bear more. Another library's engine is left alone: at a loose
    tolerance it proves little, and is run again.
    """
    problem, solver = fitter.problem, fitter.solver
    if solver.tol is not None or not solver.is_compiled:
        return None
    tol = max(min(1 / problem.count, LOOSEST), min(SLACK * behind**2, ROUGHEST))
    return tol if tol > solver.goal(problem, MethodRequest()).aim else None
