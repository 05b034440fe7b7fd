"""Scoring an additive model's lams: REML's choice, times each of a range of common factors."""

import math
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.additive_fitting import read_lams
from mbs_model.assembly.additive.layout import Layout
from mbs_model.data.table import Rows
from mbs_model.errors import SpecError
from mbs_model.fitting import Fitter, check_lams
from mbs_model.inference.additive_df import Linearisation, has_df
from mbs_model.inference.working import pearson_dispersion
from mbs_model.results.additive_tuning import AdditiveTuning
from mbs_model.solvers.base import MethodRequest
from mbs_model.solvers.existence import require_solvable
from mbs_model.solvers.method import Method
from mbs_model.spec import checks
from mbs_model.tuning import criteria
from mbs_model.tuning.additive.folds import cross_validate, make_folds
from mbs_model.tuning.additive.study import Study, study
from mbs_model.tuning.criteria import Scores
from mbs_model.tuning.search import Search

REACH = 300.0  # of the common factor, each way; it changes a cubic's df about fourfold


def tune(
    layout: Layout,
    rows: Rows,
    solver: Method,
    criterion: str,
    lams: Any,
    folds: Any,
    seed: int,
    n_jobs: int | None,
) -> AdditiveTuning:
    declaration, is_count = layout.declaration, checks.is_integer(lams)
    if not (is_count or (checks.is_sequence(lams) and len(lams))):
        check_lams(lams)  # refuses it
    listed = [] if is_count else [read_lams(declaration, lam) for lam in lams]
    count = int(check_lams(lams)) if is_count else len(listed)
    found = study(layout, rows, read_lams(declaration, None), checks.is_integer(folds)).warned()
    assembly, is_penalised = found.assembly, [term.is_penalised for term in declaration.terms]
    if is_count:
        factors = REACH ** ((count // 2 - np.arange(count)) / max(count // 2, 1))
        # A factor moves the penalties of every power alike if it multiplies their roots.
        ells = [max(assembly.problem.blocks[at].ells, default=0) for at in assembly.numbers]
        powers = np.array([ell if ell < math.inf else 1 for ell in ells]) / 2
        grid = found.lams * factors[:, None] ** powers
    else:
        grid = np.where(np.isnan(listed), found.lams, listed)
        factors = np.prod(grid[:, is_penalised] ** (1 / max(sum(is_penalised), 1)), axis=1)
        for row in grid[~grid.all(axis=1)]:
            require_solvable(assembly.problem, assembly.of_blocks(row) > 0)
    if criterion == "cv":
        parts = make_folds(found, folds, seed)
        scores = cross_validate(assembly.layout, parts, solver, n_jobs, grid)
    elif criterion == "reml":
        scores = _likelihoods(found, grid, factors if is_count else None)
    else:
        scores = _penalised_losses(found, solver, criterion, grid)
    fitter = Fitter(assembly.problem, solver)
    tie = criteria.NEGLIGIBLE * assembly.problem.floor * (criterion in ("cv", "gcv"))
    search = Search(fitter, factors, scores, tie)
    search.warn_of_failures()

    is_chosen = criterion == "reml" and is_count  # on a flat score, rounding must not decide
    picks = [count // 2 if is_chosen else search.best]
    if scores.errors is not None:
        picks.append(
            search.smoothest(scores.values[picks[0]] + np.nan_to_num(scores.errors[picks[0]]))
        )
    best, *one_se = (found.fit(fitter, grid[at]) for at in picks)
    curve = grid[:, is_penalised], factors, scores.values, scores.errors
    return AdditiveTuning(best, next(iter(one_se), None), *curve, criterion)


def _likelihoods(found: Study, grid: Array, factors: Array | None) -> Scores:
    """Of the quadratic model on which the choice ended."""
    if found.chooser.reml is None:  # no term has a penalty
        return Scores(np.zeros(len(grid)), None, 0)
    reml, lam, unit = found.chooser.reml
    if factors is not None:
        lams = [lam * factor for factor in factors]
    elif found.chooser.is_square.all():
        lams = [found.assembly.of_blocks(row) / unit for row in grid]
    else:
        raise SpecError(
            "REML can score given lams only if ell is 2 throughout. Use criterion='cv', or a count."
        )
    return Scores(np.array([reml.at(lam).score if lam.all() else np.inf for lam in lams]), None, 0)


def _penalised_losses(found: Study, solver: Method, criterion: str, grid: Array) -> Scores:
    problem, failures, solution = found.chooser.problem, 0, None
    if not has_df(problem):
        raise SpecError(
            f"criterion={criterion!r} needs degrees of freedom, and there are none under Absolute "
            "or Quantile, or for a penalty that is isotropic or has ell=inf. Use 'reml' or 'cv'."
        )
    fitter, (losses, dfs, dispersions) = Fitter(problem, solver), np.ones((3, len(grid)))
    for at, row in enumerate(grid):
        lam = found.assembly.of_blocks(row)
        solution = fitter.solve(lam, MethodRequest(solution, needs_gap=False))
        failures += not solution.reached
        losses[at], dfs[at] = (
            problem.misfit(solution.x),
            Linearisation.at(problem, lam, solution).dfs.sum(),
        )
        if problem.loss.has_link and problem.loss.has_dispersion:
            dispersions[at] = pearson_dispersion(problem, solution.x, dfs[at])
    count = found.chooser.count
    is_trusted = (dfs <= criteria.MOST_DF[criterion] * count) | (dfs == dfs.min())
    values = losses / np.maximum(1 - dfs / count, 1e-9) ** 2
    if criterion == "bic":
        misfits = count * np.log(np.maximum(losses, criteria.NEGLIGIBLE * problem.floor))
        if problem.loss.has_link:
            dispersion = found.chooser.inflation * dispersions[values.argmin()]
            misfits = 2 * problem.total_weight * losses / dispersion
        values = misfits + dfs * math.log(count)
    return Scores(np.where(is_trusted, values, np.inf), None, failures)
