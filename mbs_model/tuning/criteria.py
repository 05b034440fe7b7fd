"""Scores of a range of lam: by training loss and degrees of freedom."""

import math
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SpecError
from mbs_model.fitting import Fitter
from mbs_model.inference.df import deferred_df, why_no_df
from mbs_model.inference.likelihood import Likelihood, pearson_dispersion

# Near interpolation both formulas fall for no good reason; past these shares of n they score inf.
MOST_DF = {"gcv": 0.9, "bic": 0.5}
NEGLIGIBLE = 1e-8  # as a share of the problem's floor: a loss below it is rounding


class Scores(NamedTuple):
    values: Array
    errors: Array | None
    failures: int  # solves that did not converge
    unfitted: int = 0  # folds that were left out, since their training rows determine no fit


def require_df(problem: BlockProblem, criterion: str) -> None:
    if reason := why_no_df(problem):
        raise SpecError(
            f"criterion={criterion!r} needs degrees of freedom, and there are none for {reason}. "
            "Use criterion='cv'."
        )


def penalised_loss(fitter: Fitter, criterion: str, inflation: float, lams: Array) -> Scores:
    """GCV or BIC. Under dependent noise, ``inflation`` rows count as one."""
    problem, failures = fitter.problem, 0
    losses, dfs, pearson = np.ones((3, len(lams)))
    is_overdispersed = criterion == "bic" and problem.loss.has_link and problem.loss.has_dispersion
    for at, solution in fitter.sweep(lams, "lam", needs_gap=False):
        df = deferred_df(problem, lams[at : at + 1], solution)
        df = df() if callable(df) else df
        if df is None:
            raise SpecError(f"This mesh is too large for {criterion!r}. Use criterion='cv'.")
        losses[at], dfs[at] = problem.misfit(solution.x), df
        failures += not solution.reached
        if is_overdispersed:
            pearson[at] = pearson_dispersion(problem, solution.x, df)
    values = penalised(problem, criterion, inflation, losses, dfs, pearson, int(lams.argmax()))
    return Scores(values, None, failures)


def penalised(
    problem: BlockProblem,
    criterion: str,
    inflation: float,
    losses: Array,
    dfs: Array,
    pearson: Array,
    smoothest: int,
) -> Array:
    """The formulas of GCV and BIC. ``pearson`` is each fit's dispersion, or 1 if that is known."""
    count = problem.count / inflation
    is_trusted = (dfs <= MOST_DF[criterion] * count) | (np.arange(len(dfs)) == smoothest)
    with np.errstate(divide="ignore", invalid="ignore"):
        gcv = np.where(is_trusted & (dfs < count), losses / (1 - dfs / count) ** 2, np.inf)
    if criterion == "gcv":
        return gcv
    if problem.loss.has_link:
        # One dispersion for every lam, or a poor fit would excuse itself; GCV needs none.
        dispersion = max(pearson[gcv.argmin()], NEGLIGIBLE)
        misfits = 2 * problem.total_weight * losses / (inflation * dispersion)
    else:
        misfits = count * np.log(np.maximum(losses, NEGLIGIBLE * problem.floor))
    return np.where(is_trusted, misfits + dfs * math.log(count), np.inf)


def tempered_likelihood(problem: BlockProblem, inflation: float, spent: float = 0.0) -> Likelihood:
    """The restricted likelihood, if ``inflation`` rows tell as much as one independent row."""
    likelihood = Likelihood(problem, spent)
    likelihood.residual_df = max(likelihood.residual_df - problem.count * (1 - 1 / inflation), 1.0)
    if likelihood.variance is not None:
        likelihood.variance *= inflation
    return likelihood


def restricted_likelihood(fitter: Fitter, likelihood: Likelihood, lams: Array) -> Scores:
    values, failures = np.empty(len(lams)), 0
    for at, solution in fitter.sweep(lams, "lam", needs_gap=False):
        values[at] = likelihood.score(float(lams[at]), solution)
        failures += not solution.reached
    return Scores(values, None, failures)
