"""GCV and BIC: scores from the training loss and the degrees of freedom."""

import math
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SpecError
from mbs_model.fitting import Fitter, deferred_dfs, smoothest_first
from mbs_model.inference.families import family_of, pearson_dispersion
from mbs_model.inference.linearisation import why_no_df

CRITERIA = "cv", "gcv", "bic", "reml"
# Near interpolation both formulas fall for no good reason; past these shares of n they score inf.
MOST_DF = {"gcv": 0.9, "bic": 0.5}
NEGLIGIBLE = 1e-8  # as a share of the problem's floor: a loss below it is rounding


class Scores(NamedTuple):
    """A score for each row of lams. Lower is better."""

    values: Array
    errors: Array | None
    failures: int  # solves that did not converge
    unfitted: int = 0  # folds that were left out, since their training rows determine no fit


def require_df(problem: BlockProblem, criterion: str) -> None:
    if reason := why_no_df(problem):
        raise SpecError(
            f"criterion={criterion!r} needs degrees of freedom, and there are none for {reason}. "
            "Use criterion='cv' or 'reml'."
        )


def penalised_loss(fitter: Fitter, criterion: str, effect: float, lams: Array) -> Scores:
    """GCV or BIC. ``effect`` is the design effect: so many dependent rows count as one."""
    assembly, problem, failures = fitter.assembly, fitter.problem, 0
    losses, dfs, dispersions = np.ones((3, len(lams)))
    has_link = family_of(problem.loss).has_link
    for at, solution in fitter.sweep(lams, "lam", needs_gap=False):
        if (found := deferred_dfs(assembly, assembly.of_blocks(lams[at]), solution)) is None:
            raise SpecError(f"This mesh is too large for {criterion!r}. Use criterion='cv'.")
        dfs[at] = (found() if callable(found) else found).sum() + assembly.design.has_intercept
        losses[at], failures = problem.misfit(solution.x), failures + (not solution.reached)
        if criterion == "bic" and has_link and problem.loss.has_dispersion:
            dispersions[at] = pearson_dispersion(problem, solution.x, problem.count - dfs[at])
    count = problem.count / effect
    is_trusted = dfs <= MOST_DF[criterion] * count
    is_trusted[smoothest_first(lams)[0]] = True
    with np.errstate(divide="ignore", invalid="ignore"):
        gcv = np.where(is_trusted & (dfs < count), losses / (1 - dfs / count) ** 2, np.inf)
    if criterion == "gcv":
        return Scores(gcv, None, failures)
    if has_link:
        # One dispersion for every lam, or a poor fit would excuse itself; GCV needs none.
        dispersion = max(dispersions[gcv.argmin()], NEGLIGIBLE)
        misfits = 2 * problem.total_weight * losses / (effect * dispersion)
    else:
        misfits = count * np.log(np.maximum(losses, NEGLIGIBLE * problem.floor))
    return Scores(np.where(is_trusted, misfits + dfs * math.log(count), np.inf), None, failures)
