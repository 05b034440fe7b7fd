"""Scores of a range of lam: by training loss and degrees of freedom."""

import math
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem
from mbs_model.errors import SpecError
from mbs_model.fitting import Fitter
from mbs_model.inference.df import deferred_df, why_no_df

# Near interpolation both formulas fall for no good reason; past these shares of n they score inf.
MOST_DF = {"gcv": 0.9, "bic": 0.5}
NEGLIGIBLE = 1e-8  # as a share of the problem's floor: a loss below it is rounding


class Scores(NamedTuple):
    values: Array
    errors: Array | None
    failures: int  # solves that did not converge
    unfitted: int = 0  # folds that were left out, since their training rows determine no fit


def require_df(problem: Problem, criterion: str) -> None:
    if reason := why_no_df(problem):
        raise SpecError(
            f"criterion={criterion!r} needs degrees of freedom, and there are none for {reason}. "
            "Use criterion='cv'."
        )


def penalised_loss(fitter: Fitter, criterion: str, lams: Array) -> Scores:
    problem, values, failures = fitter.problem, np.full(len(lams), np.inf), 0
    count = problem.count
    for at, solution in fitter.sweep(lams, "lam", needs_gap=False):
        df = deferred_df(problem, lams[at : at + 1], solution)
        df = df() if callable(df) else df
        if df is None:
            raise SpecError(f"This mesh is too large for {criterion!r}. Use criterion='cv'.")
        loss, failures = problem.misfit(solution.x), failures + (not solution.reached)
        if df > MOST_DF[criterion] * count and at != lams.argmax():
            continue
        if criterion == "gcv":
            values[at] = loss / (1 - df / count) ** 2 if df < count else np.inf
        elif not problem.loss.has_link:
            loss = max(loss, NEGLIGIBLE * problem.floor)
            values[at] = count * math.log(loss) + df * math.log(count)
        else:
            values[at] = 2 * problem.total_weight * loss + df * math.log(count)
    return Scores(values, None, failures)
