"""The search over lam."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.pose import pose
from mbs_model.data.rows import Source
from mbs_model.errors import ConvergenceWarning, warn
from mbs_model.fitting import Fitter
from mbs_model.results.prediction import Context
from mbs_model.results.tuning import Tuning
from mbs_model.solvers.method import Method
from mbs_model.tuning import criteria
from mbs_model.tuning.criteria import Scores
from mbs_model.tuning.cross_validation import cross_validate
from mbs_model.tuning.folds import make_folds
from mbs_model.tuning.grid import resolve

CRITERIA = "cv", "gcv", "bic"
WIDENINGS = 4  # each adds a quarter to the grid, at its rough end


def tune(
    term: MeshTerm,
    data: Source,
    solver: Method,
    criterion: str,
    lams: int | Array,
    folds: Any,
    seed: int,
    n_jobs: int | None,
) -> Tuning:
    score: Callable[[Array], Scores]
    if criterion == "cv":
        problem, parts = make_folds(term, data, folds, seed)
        fitter = Fitter(problem, solver)
        # Our kernels release the GIL; CVXPY neither does, nor is safe in threads.
        prefer = "threads" if solver.is_compiled else "processes"
        score = partial(
            cross_validate,
            parts,
            solver,
            {"n_jobs": n_jobs, "prefer": prefer},
            may_skip=isinstance(lams, int),
        )
    else:
        fitter = Fitter(pose(term, data), solver)
        criteria.require_df(fitter.problem, criterion)
        score = partial(criteria.penalised_loss, fitter, criterion)
    grid = resolve(fitter, lams)
    fitter.require_solvable(bool(grid.all()))
    scores, tie = score(grid), criteria.NEGLIGIBLE * fitter.problem.floor * (criterion != "bic")

    def smoothest(limit: float) -> int:
        return int(np.where(scores.values <= limit + tie, grid, -1).argmax())

    for _ in range(WIDENINGS if isinstance(lams, int) and lams > 1 else 0):
        more = grid[-1] * (grid[1] / grid[0]) ** np.arange(1, int(lams) // 4 + 2)
        if smoothest(np.nanmin(scores.values)) < len(grid) - 1 or not more.all():
            break
        grid, scores = np.append(grid, more), _joined(scores, score(more))
    _warn_of(scores, solver)
    visited = ~np.isnan(scores.values)
    errors = None if scores.errors is None else scores.errors[visited]
    grid, scores = grid[visited], scores._replace(values=scores.values[visited], errors=errors)
    picks = [smoothest(scores.values.min())]
    if scores.errors is not None:
        picks.append(smoothest(scores.values[picks[0]] + np.nan_to_num(scores.errors[picks[0]])))
    best, *one_se = fitter.fits(Context(term.declaration, term.mesh, data.labels), grid[picks])
    return Tuning(best, next(iter(one_se), None), grid, scores.values, scores.errors, criterion)


def _joined(first: Scores, second: Scores) -> Scores:
    values, errors = np.append(first.values, second.values), None
    if first.errors is not None and second.errors is not None:
        errors = np.append(first.errors, second.errors)
    return Scores(values, errors, first.failures + second.failures, first.unfitted)


def _warn_of(scores: Scores, solver: Method) -> None:
    if scores.failures:
        warn(
            f"{scores.failures} of the fits that scored lam did not converge, so the choice may "
            f"be off. {solver.advice}",
            ConvergenceWarning,
        )
    if scores.unfitted:
        warn(
            f"{scores.unfitted} of the folds could not be scored, as the other rows determine no "
            "finite fit, so the choice of lam may be off. Give lam, or use more data."
        )
