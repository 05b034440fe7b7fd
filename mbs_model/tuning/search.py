"""The search over lam."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.pose import pose
from mbs_model.data.rows import Data, Source
from mbs_model.errors import ConvergenceWarning, warn
from mbs_model.fitting import Fitter
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.results.tuning import Tuning
from mbs_model.solvers.method import Method
from mbs_model.tuning import criteria, resolution
from mbs_model.tuning.criteria import Scores
from mbs_model.tuning.cross_validation import cross_validate
from mbs_model.tuning.folds import make_folds
from mbs_model.tuning.grid import resolve
from mbs_model.tuning.trial import Trial

CRITERIA = "cv", "gcv", "bic", "reml"
WIDENINGS = 4  # each adds a quarter to the grid, at its rough end
CLEAR_RISE = 1.2  # over the least score so far


class Search(NamedTuple):
    """Each lam that was scored. Scores within ``tie`` of each other are equal."""

    fitter: Fitter
    lams: Array
    scores: Scores
    tie: float

    def smoothest(self, limit: float) -> int:
        return int(np.where(self.scores.values <= limit + self.tie, self.lams, -1).argmax())

    @property
    def best(self) -> int:
        return self.smoothest(np.nanmin(self.scores.values))

    def warn_of_failures(self) -> None:
        if self.scores.failures:
            warn(
                f"{self.scores.failures} of the fits that scored lam did not converge, so the "
                f"choice may be off. {self.fitter.solver.advice}",
                ConvergenceWarning,
            )
        if self.scores.unfitted:
            warn(
                f"{self.scores.unfitted} of the folds could not be scored, as the other rows "
                "determine no finite fit, so the choice of lam may be off. Give lam, or use more "
                "data."
            )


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
    context = Context(term.declaration, term.mesh, data.labels)

    def run(trial: Trial) -> Tuning:
        search = search_lam(term, trial, solver, criterion, lams, n_jobs)
        search.warn_of_failures()
        _, grid, scores, _ = search
        picks = [search.best]
        if scores.errors is not None:
            limit = scores.values[picks[0]] + np.nan_to_num(scores.errors[picks[0]])
            picks.append(search.smoothest(limit))
        fitter = search.fitter if trial.copies == 1 else Fitter(pose(term, data), solver)
        fits = fitter.fits(context, grid[picks])
        best, *one_se = (trial.mark(fit, end_of(fit.lam, grid)) for fit in fits)
        return Tuning(best, next(iter(one_se), None), grid, scores.values, scores.errors, criterion)

    trial = Trial.of(data, folds, seed)
    tuning = run(trial)
    if retrial := trial.in_light_of(partial(trial.residuals, tuning.best)):
        trial, tuning = retrial, run(retrial)
    if term.declaration.rescale:
        resolution.warn_of_squeezed_axis(term.mesh)
    warn_of_mesh(term, trial, tuning.best if isinstance(lams, int) else None)
    return tuning


def end_of(lam: float, tried: Sequence[float] | Array) -> str | None:
    """The end of the range at which a lam lies, if any."""
    low, high = min(tried), max(tried)
    return None if low == high else {high: "smooth", low: "rough"}.get(lam)


def warn_of_mesh(
    term: MeshTerm, trial: Trial, fit: Fit | None, remedy: str = resolution.REMEDY
) -> None:
    """Warn if the mesh forbids a good fit. Give the ``fit`` if every lam was open to it."""
    if not isinstance(trial.data, Data):
        return
    columns = (trial.rows or trial.data.whole()).columns
    if resolution.warn_of_blind_mesh(term.mesh, columns, remedy) or trial.rows is None:
        return
    # A constraint, an offset or correlated noise would explain the residuals.
    has_offset = trial.data.offset is not None
    if fit and not (term.declaration.constraints or trial.dependence or has_offset):
        resolution.warn_of_missed_signal(term.mesh, trial.rows, fit.predict, remedy)


def search_lam(
    term: MeshTerm,
    trial: Trial,
    solver: Method,
    criterion: str,
    lams: int | Array,
    n_jobs: int | None = None,
) -> Search:
    score: Callable[[Array], Scores]
    is_open = isinstance(lams, int)
    if criterion == "cv":
        problem, parts = make_folds(term, trial.data, trial.dealt, trial.seed)
        fitter = Fitter(problem, solver)
        # Our kernels release the GIL; CVXPY neither does, nor is safe in threads.
        jobs = {"n_jobs": n_jobs, "prefer": "threads" if solver.is_compiled else "processes"}
        score = partial(cross_validate, parts, solver, jobs, may_skip=is_open)
    else:
        fitter = Fitter(pose(term, trial.data), solver)
        if criterion == "reml":
            return _search_likelihood(fitter, trial.inflation, lams)
        criteria.require_df(fitter.problem, criterion)
        score = partial(criteria.penalised_loss, fitter, criterion, trial.inflation)
    grid = resolve(fitter, lams)
    fitter.require_solvable(bool(grid.all()))
    tie = criteria.NEGLIGIBLE * fitter.problem.floor * (criterion != "bic")
    search, count = Search(fitter, grid, score(grid), tie), len(grid)
    for _ in range(WIDENINGS if is_open and count > 1 else 0):
        more = grid[-1] * (grid[1] / grid[0]) ** np.arange(1, count // 4 + 2)
        if search.best < len(grid) - 1 or not more.all():
            break
        grid = np.append(grid, more)
        # BIC may estimate a dispersion from the whole grid.
        scores = score(grid) if criterion == "bic" else _joined(search.scores, score(more))
        search = Search(fitter, grid, scores, tie)
    scores = search.scores
    visited = ~np.isnan(scores.values)
    if is_open and criterion == "cv" and trial.dependence:
        # A rough fit crosses a held-out block by chance, so scores past a clear rise are erratic.
        excess = scores.values - fitter.problem.saturated
        visited &= np.cumsum(excess > CLEAR_RISE * np.fmin.accumulate(excess)) <= 1
    errors = None if scores.errors is None else scores.errors[visited]
    scores = scores._replace(values=scores.values[visited], errors=errors)
    return Search(fitter, grid[visited], scores, tie)


def _search_likelihood(fitter: Fitter, inflation: float, lams: int | Array) -> Search:
    """Given a count, the grid also gets the lam at which the likelihood is greatest."""
    fitter.require_solvable(True)
    likelihood = criteria.tempered_likelihood(fitter.problem, inflation)
    grid = resolve(fitter, lams)
    if isinstance(lams, int):
        grid = np.unique(np.append(grid, likelihood.likeliest()[0]))[::-1]
    return Search(fitter, grid, criteria.restricted_likelihood(fitter, likelihood, grid), 0.0)


def _joined(first: Scores, second: Scores) -> Scores:
    values, errors = np.append(first.values, second.values), None
    if first.errors is not None and second.errors is not None:
        errors = np.append(first.errors, second.errors)
    return Scores(values, errors, first.failures + second.failures, first.unfitted)
