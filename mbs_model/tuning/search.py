"""The one search over lam, for any criterion and any number of terms.

REML first fills in whatever else is open. With several penalised terms it then sets the ratios of
their lams, and the criterion picks a common factor. A single smooth has a grid of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly, Design
from mbs_model.assembly.norms import power
from mbs_model.assembly.placing import with_lams_given
from mbs_model.assembly.streamed import Streamed
from mbs_model.data.dependence import Serial
from mbs_model.errors import ConvergenceWarning, SpecError, warn
from mbs_model.fitting import Fitter
from mbs_model.inference.families import family_of
from mbs_model.solvers.base import LOOSEST, MethodRequest
from mbs_model.solvers.method import Method
from mbs_model.spec.lams import open_lams
from mbs_model.spec.penalty import ATOM
from mbs_model.tuning import criteria
from mbs_model.tuning.completion import assemble_completed
from mbs_model.tuning.criteria import Scores
from mbs_model.tuning.cross_validation import Thrift, cross_validate
from mbs_model.tuning.folds import Split, Splits, split, splits_of_sums
from mbs_model.tuning.grid import as_rows, has_own_grid, lam_grid
from mbs_model.tuning.likelihood import Guesses, Likelihood
from mbs_model.tuning.rows import TuningData

OWN_LAMS, COMMON_FACTORS = 50, 21  # the sizes of the two kinds of grid, unless a count is given
REACH = 300.0  # of the common factor, each way; it changes a cubic's df about fourfold
WIDENINGS = 4  # each adds a quarter to the grid, at its rough end
# From so many rows in partitions, fits near the best differ so little that one quadratic model of
# the loss serves for them all. Fewer can afford passes for each fold and lam.
MANY_ROWS = 10**6
CLEAR_RISE = 1.2  # over the least score so far


class Settings(NamedTuple):
    """How to choose lam.

    Attributes
    ----------
    lams : int, ndarray or None
        The size of the grid, or its rows; None for the usual size.
    scores_all : bool
        False if only the choice is wanted. REML then needs no grid, and folds less of one.
    shrinks : bool
        Whether open scales have a prior, as in `Reml`.
    """

    solver: Method
    criterion: str = "reml"
    lams: int | Array | None = None
    n_jobs: int | None = None
    scores_all: bool = True
    shrinks: bool = False

    @property
    def listed(self) -> Array | None:
        return self.lams if isinstance(self.lams, np.ndarray) else None


@dataclass(frozen=True)
class Search:
    """The rows of lams that were scored, and the place of the ``best``.

    ``factors`` say how smooth each row is, and scores within ``tie`` of each other are equal.
    ``likelihood`` is the last REML that was run, if any was, and ``guesses`` can start another.
    """

    fitter: Fitter
    lams: Array
    factors: Array
    scores: Scores
    best: int = 0
    tie: float = 0.0
    likelihood: Likelihood | None = None
    guesses: Guesses | None = None
    splits: Splits | None = None

    def smoothest(self, limit: float) -> int:
        """The place of the smoothest row that scores no more than this."""
        return int(np.where(self.scores.values <= limit + self.tie, self.factors, -1).argmax())

    @property
    def one_se(self) -> int | None:
        values, errors = self.scores[:2]
        return (
            None
            if errors is None
            else self.smoothest(values[self.best] + np.nan_to_num(errors[self.best]))
        )

    def end_of(self, place: int) -> str | None:
        """The end of the range at which a row lies, if it has only one lam and lies at either."""
        low, high = self.factors.min(), self.factors.max()
        if len(self.fitter.assembly.design.penalised) != 1:
            return None
        if low == high:
            return self.likelihood.end() if self.likelihood else None
        return {high: "smooth", low: "rough"}.get(self.factors[place])

    def design_effect(self) -> float:
        """How many of the rows tell as much of the penalised terms as an independent one."""
        if (assembly := self.fitter.assembly).rows is None:
            return 1.0
        if (likelihood := self.likelihood) is None:
            likelihood = Likelihood(assembly)
            likelihood.maximise(open_lams(assembly.design.declaration), {})
        return likelihood.reml.effect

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


def search(
    design: Design,
    data: TuningData,
    given: Array,
    settings: Settings,
    guesses: Guesses | None = None,
) -> Search:
    """``given`` has each term's lam, or NaN where that is to be chosen."""
    criterion, listed = settings.criterion, settings.listed
    is_listed = np.zeros(len(given), bool) if listed is None else ~np.isnan(listed).all(axis=0)
    design = with_lams_given(design, (~np.isnan(given) | is_listed).tolist())
    splits = split(design, data) if criterion == "cv" else None
    assembly, of_scales = assemble_completed(
        design, data.rows, given, settings.shrinks, guesses, splits and splits.whole
    )
    if splits and type(assembly.design) is not type(design):
        splits = split(assembly.design, data)
    fitter, likelihood, chosen = Fitter(assembly, settings.solver), None, given
    if criterion in criteria.MOST_DF:
        criteria.require_df(fitter.problem, criterion)
    if criterion == "reml" and any(
        np.isnan(given[at]) and ATOM in basis.ells for at, basis in design.smooths.items()
    ):
        raise SpecError(
            "An atom is no prior, so REML cannot choose its lam. Give that lam, or use "
            "tune(criterion='cv')."
        )
    is_own = listed is None and has_own_grid(assembly.design)
    needs_reml = not is_own if listed is None else np.isnan(listed).any()
    needs_reml |= _scores_a_model(fitter, splits)
    if np.isnan(given).any() and (criterion == "reml" or needs_reml):
        will_score = criterion == "reml" and settings.scores_all
        likelihood, chosen = _likeliest(fitter, given, of_scales, guesses or {}, will_score)
    last = of_scales or likelihood
    found = Search(
        fitter,
        chosen[None],
        np.ones(1),
        Scores(np.zeros(1), None, 0),
        tie=criteria.NEGLIGIBLE * fitter.problem.floor * (criterion in ("cv", "gcv")),
        likelihood=likelihood,
        guesses=last.guesses() if last else None,
        splits=splits,
    )
    if criterion == "reml" and not settings.scores_all:
        return found
    score = _scorer(found, settings, is_own)
    if listed is not None:
        lams, penalised = np.where(np.isnan(listed), chosen, listed), assembly.design.penalised
        return _scored(
            found, lams, np.prod(lams[:, penalised] ** (1 / max(len(penalised), 1)), axis=1), score
        )
    if is_own:
        found = _on_own_grid(found, data, settings, score)
    else:
        found = _scored(
            found, *common_factors(assembly, chosen, int(settings.lams or COMMON_FACTORS)), score
        )
    if criterion == "reml":  # on a flat score, rounding must not decide
        return replace(found, best=int((found.lams == chosen).all(axis=1).argmax()))
    return found


def _likeliest(
    fitter: Fitter, given: Array, of_scales: Likelihood | None, guesses: Guesses, will_score: bool
) -> tuple[Likelihood, Array]:
    assembly = fitter.assembly
    if of_scales and of_scales.is_square.all() and len(assembly.design.penalised) > 1:
        return of_scales, of_scales.chosen(given)
    likelihood, guesses = Likelihood(assembly), of_scales.guesses() if of_scales else guesses
    guesses = {name: own[:1] for name, own in guesses.items()}
    return likelihood, likelihood.choose(given, guesses, fitter, will_score)


def _scorer(found: Search, settings: Settings, is_own: bool) -> Callable[[Array], Scores]:
    fitter, likelihood, solver = found.fitter, found.likelihood, settings.solver
    if found.splits is not None:
        thrift = Thrift(fitter.assembly.rows is None, settings.scores_all) if is_own else None

        def by_folds(folds: list[Split], lams: Array) -> Scores:
            return cross_validate(
                fitter.assembly.design, folds, solver, settings.n_jobs, lams, thrift
            )

        if _scores_a_model(fitter, found.splits):
            return _on_model(fitter, found.splits, found.lams[0], by_folds)
        return partial(by_folds, found.splits.folds)
    if settings.criterion != "reml":
        return partial(criteria.penalised_loss, fitter, settings.criterion, found.design_effect())
    if likelihood is None:  # no term has a penalty
        return lambda lams: Scores(np.zeros(len(lams)), None, 0)
    if settings.listed is not None and not likelihood.is_square.all():
        raise SpecError(
            "REML can score given lams only if ell is 2 throughout. Use criterion='cv', or a count."
        )
    return partial(likelihood.scores, fitter, chosen=found.lams[0])


def _scores_a_model(fitter: Fitter, splits: Splits | None) -> bool:
    is_streamed = splits is not None and splits.partitions is not None
    return is_streamed and fitter.problem.count >= MANY_ROWS and fitter.problem.is_factorable


def _on_model(
    fitter: Fitter, splits: Splits, lams: Array, by_folds: Callable[[list[Split], Array], Scores]
) -> Callable[[Array], Scores]:
    """Cross-validation of the loss's quadratic model about the fit at these lams, in one pass."""
    problem, x = fitter.problem, fitter.solve(lams, MethodRequest(tol=LOOSEST, needs_gap=False)).x
    assert isinstance(problem, Streamed)
    rule = family_of(problem.loss).scoring_rule(problem, x)
    sums = problem.sums_by_group(splits.partitions, len(splits.folds), x, rule)
    unit, folds = (model := problem.model(x, rule)).total_weight, splits_of_sums(sums)
    level = problem.misfit(x) + problem.saturated - unit * model.misfit(x)

    def score(lams: Array) -> Scores:
        values, errors, *counts = by_folds(folds, lams / unit)
        return Scores(unit * values + level, errors if errors is None else unit * errors, *counts)

    return score


def _scored(found: Search, lams: Array, factors: Array, score: Callable[[Array], Scores]) -> Search:
    for row in lams[[0, *np.flatnonzero(~lams.all(axis=1))]]:
        found.fitter.require_solvable(row)
    return _with_scores(found, lams, factors, score(lams))


def _with_scores(found: Search, lams: Array, factors: Array, scores: Scores) -> Search:
    found = replace(found, lams=lams, factors=factors, scores=scores)
    return replace(found, best=found.smoothest(np.nanmin(scores.values)))


def common_factors(assembly: Assembly, chosen: Array, count: int) -> tuple[Array, Array]:
    """Rows of lams on either side of those ``chosen``, and the factor of each."""
    factors = REACH ** ((count // 2 - np.arange(count)) / max(count // 2, 1))
    # A factor moves the penalties of every power alike if it multiplies their roots.
    ells = [max(assembly.problem.blocks[at].ells, default=0) for at in assembly.blocks]
    return chosen * factors[:, None] ** (np.array([*map(power, ells)]) / 2), factors


def _on_own_grid(
    found: Search, data: TuningData, settings: Settings, score: Callable[[Array], Scores]
) -> Search:
    """The grid grows while its roughest value scores best. Under REML it gains REML's lam."""
    fitter, count, criterion = found.fitter, int(settings.lams or OWN_LAMS), settings.criterion
    fitter.require_solvable()
    grid, (number,) = lam_grid(fitter.assembly, count), fitter.assembly.design.penalised
    rows = partial(as_rows, fitter.assembly.design)
    if criterion == "reml":
        grid = np.unique(np.append(grid, found.lams[0, number]))[::-1]
    result = _scored(found, rows(grid), grid, score)
    for _ in range(WIDENINGS * (count > 1 and criterion != "reml")):
        more = grid[-1] * (grid[1] / grid[0]) ** np.arange(1, count // 4 + 2)
        if result.best < len(grid) - 1 or not more.all():
            break
        grid = np.append(grid, more)
        # BIC may estimate a dispersion from the whole grid.
        scores = (
            score(rows(grid)) if criterion == "bic" else _joined(result.scores, score(rows(more)))
        )
        result = _with_scores(found, rows(grid), grid, scores)
    values, errors, *counts = result.scores
    visited = ~np.isnan(values)
    if criterion == "cv" and isinstance(data.rows.dependence, Serial):
        # A rough fit crosses a held-out block by chance, so scores past a clear rise are erratic.
        excess = values - fitter.problem.saturated
        visited &= np.cumsum(excess > CLEAR_RISE * np.fmin.accumulate(excess)) <= 1
    scores = Scores(values[visited], None if errors is None else errors[visited], *counts)
    return _with_scores(found, rows(grid[visited]), grid[visited], scores)


def _joined(first: Scores, second: Scores) -> Scores:
    values, errors = np.append(first.values, second.values), None
    if first.errors is not None and second.errors is not None:
        errors = np.append(first.errors, second.errors)
    return Scores(values, errors, first.failures + second.failures, first.unfitted)
