"""Scores of a range of lam by held-out loss."""

from typing import Any

import numpy as np

from mbs_model._progress import progress
from mbs_model._types import Array
from mbs_model.errors import DataError
from mbs_model.fitting import Fitter
from mbs_model.solvers.method import Method
from mbs_model.tuning.criteria import Scores
from mbs_model.tuning.folds import Fold


def cross_validate(
    folds: list[Fold], solver: Method, jobs: dict[str, Any], lams: Array, may_skip: bool = False
) -> Scores:
    """``may_skip`` allows a score of NaN, for a lam that the search had no need to visit."""
    from joblib import Parallel, delayed

    run = Parallel(**jobs, return_as="generator")
    results = progress(run(delayed(_hold_out)(f, solver, lams) for f in folds), len(folds), "folds")
    usable = [result for result in results if result is not None]
    if not usable:
        raise DataError(
            "No fold leaves enough rows to determine a fit, so lam cannot be cross-validated. "
            "Give lam, or use more data."
        )
    losses, weights, failures = map(np.array, zip(*usable, strict=True))
    weights = weights / weights.sum()
    values, errors = weights @ losses, np.zeros(len(lams))
    if len(usable) > 1:
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(weights @ (losses - values) ** 2 / (len(usable) - 1))
    return Scores(values, errors, int(failures.sum()), len(folds) - len(usable))


def _hold_out(fold: Fold, solver: Method, lams: Array) -> tuple[Array, float, int] | None:
    """A fold's test loss at each lam, its weight and its failures; None if it has no fit."""
    losses, failures = np.full(len(lams), np.inf), 0
    try:
        train, test = fold()
        for at, solution in Fitter(train, solver).sweep(lams, needs_gap=False):
            losses[at] = test.misfit(solution.x) + test.saturated
            failures += not solution.reached
    except DataError:  # at lam = 0, which comes last, or at every lam
        if np.isinf(losses).all():
            return None
    return losses, test.total_weight, failures
