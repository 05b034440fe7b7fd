"""Scores of a range of lam by held-out loss."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mbs_model._cores import available_cores
from mbs_model._progress import progress
from mbs_model._types import Array
from mbs_model.assembly.design import Design, HeldOut
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.errors import DataError
from mbs_model.fitting import Fitter, smoothest_first
from mbs_model.linalg.dissection import factor_entries
from mbs_model.linalg.normal import grid_of
from mbs_model.solvers.auto import is_cheap
from mbs_model.solvers.base import LOOSEST, MethodRequest
from mbs_model.solvers.method import Method
from mbs_model.tuning.criteria import Scores
from mbs_model.tuning.folds import Split
from mbs_model.tuning.race import FoldScores, Race, is_ruled_out, pooled

# Below these, a search of every lam takes about a second, and is worth it for the whole curve.
FEW_LAMS, FEW_NODES, FEW_ROWS = 20, 100, 2000
THREADED = 2**17, 2**23  # entries of a factor, between which folds run in threads by default
SMALL_CURVE = 2048  # nodes; all the fits of a fold are then held at once
# An excess e moves a score by at most about 2 sqrt(e * behind). With these, the scores of surfaces
# and curves moved by under a tenth of their distance from the best.
SLACK, ROUGHEST = 0.1, 1e-2


class Thrift(NamedTuple):
    """What a search on a falling grid of our own may leave out. `Race.run` takes both."""

    may_rule_out: bool
    scores_all: bool


def cross_validate(
    design: Design,
    folds: list[Split],
    solver: Method,
    n_jobs: int | None,
    lams: Array,
    thrift: Thrift | None = None,
) -> Scores:
    """With ``thrift`` a row of lams may score NaN, and the others come from less accurate fits."""
    from joblib import Parallel, delayed

    costly = _if_costly(design, folds[0]) if thrift and folds else None
    if n_jobs is None and solver.is_compiled and costly and _suits_threads(costly):
        n_jobs = available_cores()
    hold_out = partial(_hold_out, design, solver, costly is not None, thrift is not None)
    # Our kernels release the GIL; CVXPY neither does, nor is safe in threads.
    kind = "threads" if solver.is_compiled else "processes"

    def score(numbers: Sequence[int], places: Array, may_stop: bool) -> list[FoldScores | None]:
        run = Parallel(n_jobs if len(numbers) > 1 else 1, prefer=kind, return_as="generator")
        results = run(delayed(hold_out)(folds[at], lams[places], may_stop) for at in numbers)
        return list(progress(results, len(numbers), "folds"))

    if thrift and costly and len(lams) >= FEW_LAMS:
        return Race(score, len(folds), len(lams)).run(*thrift)
    return pooled(score(range(len(folds)), np.arange(len(lams)), False))


def _if_costly(design: Design, fold: Split) -> BlockProblem | None:
    """The fold's problem, if that is costly to solve."""
    try:
        problem = design.pose(fold()[0]).problem
    except DataError:
        return None
    if not isinstance(problem, Quadratic):
        return problem if problem.size >= FEW_NODES or problem.count >= FEW_ROWS else None
    return problem if problem.size >= FEW_NODES and not is_cheap(problem) else None


def _suits_threads(problem: BlockProblem) -> bool:
    """Whether its time goes on kernels, and every fold's factor can be held at once."""
    if not isinstance(problem, Quadratic) or problem.lattice is None or problem.chain:
        return False
    return THREADED[0] <= factor_entries(grid_of(problem.lattice)) <= THREADED[1]


def _hold_out(
    design: Design,
    solver: Method,
    is_adaptive: bool,
    is_our_grid: bool,
    fold: Split,
    lams: Array,
    may_stop: bool,
) -> FoldScores | None:
    """None if the fold has no fit.

    ``is_adaptive`` lets each solve take the tolerance that its score can bear. ``may_stop`` leaves
    out the lams past one that is ruled out, and whose training loss, which only grows, is too.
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
            if may_stop and rises:
                both = np.append([fitter.problem.misfit(solution.x)], losses[at:])
                if is_ruled_out(both, test.rows)[:2].all():
                    losses[:at] = np.nan
                    break
    except DataError:  # at lam = 0, which comes last, or at every lam
        if np.isinf(losses).all():
            return None
    return FoldScores(losses, test.weight, test.rows, failures)


def _hold_out_curve(fitter: Fitter, test: HeldOut, lams: Array) -> FoldScores:
    """The same for falling, positive lams, where the time would go on Python's own overhead."""
    fitter.require_solvable()
    with np.errstate(all="ignore"):
        points, failures = fitter.solver.quick_points(fitter.workspace, lams), 0
    for _, solution in fitter.sweep(lams[len(points) :], needs_gap=False):
        points.append(solution.x)
        failures += not solution.reached
    return FoldScores(test.losses(points), test.weight, test.rows, failures)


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
