"""Choosing lam for each candidate, and then one candidate."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.pose import lay_out, pose
from mbs_model.data.rows import Chunk, Data
from mbs_model.errors import DataError
from mbs_model.fitting import Fitter
from mbs_model.inference.likelihood import Likelihood
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.solvers.method import Method
from mbs_model.spec.loss import Squared
from mbs_model.tuning import resolution
from mbs_model.tuning.choice.axes import Axis
from mbs_model.tuning.choice.candidates import KNOTS_PER_DF, Candidate, Recipe
from mbs_model.tuning.choice.pilot import Pilot, fit_pilot
from mbs_model.tuning.choice.screening import ranks
from mbs_model.tuning.choice.warp import Warp
from mbs_model.tuning.criteria import tempered_likelihood
from mbs_model.tuning.grid import resolve
from mbs_model.tuning.search import Search, end_of, search_lam, warn_of_mesh
from mbs_model.tuning.trial import Trial

# A challenger must lower the held-out loss by this many times its own loss on one row. On the
# development set of examples/benchmarks/accuracy.py, 10 let noise through and 20 missed real gains.
CLEAR_GAIN = 15
CLEAR_ERRORS = 2.0  # and by this many standard errors
ROUNDING = 1e-12  # of the variance of y; a smaller gain is none
CURVE_LAMS, OTHER_LAMS = 30, 14  # each fit costs far more on a surface, or by interior points
# An ell = 1 surface is dear, and beats a smooth one only where lam is near the grid's rough end.
ROUGH_MULTIPLES = 3.0 ** np.arange(5)
REFINEMENT = 4  # the factor in the number of nodes from one mesh to the next
FULL = 0.4  # the degrees of freedom for each node at which a mesh begins to limit the fit
MOST_DF = 0.5  # for each row; a curve with more has all but interpolated
NEAR = 7.0  # how far log(lam) is sought from where the pilot puts it
LONG_AXIS = 200  # the fewest values that can hold more cycles than a surface has knots for
MISSED = 0.1  # as a share of the noise's variance: the signal for which a mesh is refined
MISSED_CYCLE = 0.3  # and that for which the likelihood is doubted


def fit_as_given(candidate: Candidate, data: Data, solver: Method, lam: float) -> Fit:
    term = lay_out(candidate.declaration, data)
    context = Context(term.declaration, term.mesh, data.labels)
    return Fitter(pose(term, data), solver).fits(context, np.array([lam]))[0]


def fit_best(
    recipe: Recipe, data: Data, criterion: str, folds: Any, seed: int, n_jobs: int | None
) -> tuple[Fit, Warp | None]:
    """The chosen model's fit to all the rows, and the scale of x that it is a function of.

    The columns must be floats, and every weight positive.
    """
    best = Selection(criterion, n_jobs).best(recipe, Trial.of(data, folds, seed))
    if warp := best.setting.warp:
        data = warp.of_data(data)
    fit = fit_as_given(Candidate(best.term.declaration), data, recipe.solver, best.lam)
    warn_of_mesh(best.term, best.setting.trial, fit, "Raise mesh_size, or leave it to the data")
    return best.setting.trial.mark(fit, best.end), warp


@dataclass(frozen=True)
class Setting:
    """A recipe, with the rows on the scale that it is for."""

    recipe: Recipe
    trial: Trial
    warp: Warp | None = None

    @classmethod
    def of(cls, recipe: Recipe, trial: Trial, warp: Warp | None = None) -> "Setting":
        """The recipe's axes take the trial's rows, which may be fewer or on another scale."""
        assert isinstance(trial.data, Data)
        pairs = zip(recipe.axes, trial.data.columns, strict=True)
        axes = [a if a.values is column else replace(a, values=column) for a, column in pairs]
        return cls(replace(recipe, axes=axes), trial, warp)

    @property
    def data(self) -> Data:
        assert isinstance(self.trial.data, Data)
        return self.trial.data

    @property
    def weights(self) -> Array:
        return np.ones(len(self.data)) if self.data.weights is None else self.data.weights

    def warped(self) -> "Setting | None":
        if (warp := self.recipe.warp()) is None:
            return None
        return Setting.of(self.recipe, self.trial.on(warp.of_data(self.data)), warp)


@dataclass(frozen=True)
class Choice:
    """A model with its lam. ``score`` is the criterion's; REML's is -2 log likelihood."""

    setting: Setting
    term: MeshTerm
    fitter: Fitter
    lam: float
    criterion: str
    score: float
    end: str | None  # of the range of lam, if it lies at one
    search: Search | None = None

    @cached_property
    def fit(self) -> Fit:
        context = Context(self.term.declaration, self.term.mesh, self.setting.data.labels)
        return self.fitter.result(context, self.lam, self.fitter.solve(self.lam))

    @cached_property
    def eta(self) -> Array:
        return self.fit.predict(np.column_stack(self.setting.data.columns), link=True)

    @property
    def residuals(self) -> Array:
        return self.setting.data.y - self.setting.recipe.loss.mean(self.eta)


@dataclass(frozen=True)
class Selection:
    """``criterion`` may also be "auto": REML for least squares, and otherwise cross-validation."""

    criterion: str
    n_jobs: int | None = None

    def best(self, recipe: Recipe, trial: Trial) -> Choice:
        best = self._favourite(Setting.of(recipe, trial))
        if warped := best.setting.warped():
            # Far rows must not decide lam, but they do show which scale is safe far out.
            other, folds = self._favourite(warped), trial.deal(reserves_far=False)
            plain_loss, warped_loss = (self._held_out(choice, folds) for choice in (best, other))
            best = other if plain_loss - warped_loss > _clear_gain(warped, warped_loss) else best
        if retrial := best.setting.trial.in_light_of(lambda: best.residuals):
            best = self._favourite(replace(best.setting, trial=retrial))
        if long := self._with_long_axis(best):
            return long  # no challenger's mesh could see those cycles
        best = self._refined(best)
        setting = best.setting
        candidates = setting.recipe.challengers(setting.trial.dependence is not None)
        challengers = self._tune_each(setting, candidates, is_challenger=True)
        if self.criterion == "auto" and best.criterion == "reml" and setting.trial.rows is None:
            # The user's own folds may know of groups that the likelihood does not.
            same = Candidate(best.term.declaration)
            challengers += replace(self, criterion="cv")._tune_each(setting, [same])
        best = self._clearly_best(best, [c for c in challengers if _is_sound(c.search)])
        if best.search:
            best.search.warn_of_failures()
        return best

    def _favourite(self, setting: Setting) -> Choice:
        """The best of the smooth models."""
        recipe = setting.recipe
        candidates = [recipe.plain()]
        if len(recipe.axes) > 1 and recipe.has_open_scales:
            candidates.insert(0, recipe.piloted(self._pilot(setting, setting.data.y)))
        elif self._criterion_of(recipe, candidates[0]) == "reml":
            candidates += recipe.stiff_curves()
        choices = self._tune_each(setting, candidates)
        return (
            min(choices, key=self._merit) if choices else self._tune(setting, recipe.last_resort())
        )

    def _pilot(self, setting: Setting, y: Array) -> Pilot:
        recipe = setting.recipe
        y = y if recipe.loss == Squared() else ranks(y)
        return fit_pilot(recipe.axes, y, setting.weights, recipe.third, setting.trial.inflation)

    def _refined(self, best: Choice) -> Choice:
        """The choice on finer meshes, for as long as the mesh is what limits the fit.

        A mesh that is much too coarse shows nothing of a cycle, so one step may bring no gain.
        """
        last, trial = best, best.setting.trial
        rows = len(best.setting.data) / trial.inflation
        while (recipe := last.setting.recipe.finer(REFINEMENT, rows)) and _is_coarse(last):
            finer = replace(last.setting, recipe=recipe)
            last = self._favourite(finer)
            if self._merit(last) < self._merit(best):
                best = last
        return self._without_likelihood(best, last.setting)

    def _without_likelihood(self, best: Choice, finest: Setting) -> Choice:
        """The curve that GCV chooses, if the likelihood's is doubtful and this is clearly better.

        The likelihood takes a short cycle for noise, or else takes all waves as short for signal.
        """
        data = best.setting.data
        if self.criterion != "auto" or best.criterion != "reml" or len(data.columns) > 1:
            return best
        interpolates = (best.fit.df or 0) > MOST_DF * len(data) >= MOST_DF * resolution.LEAST_ROWS
        if best.setting.trial.dependence or not (
            interpolates or _misses_signal(data.columns, best.residuals, MISSED_CYCLE)
        ):
            return best
        others = replace(self, criterion="gcv")._tune_each(finest, [finest.recipe.plain()])
        return self._clearly_best(best, others)

    def _with_long_axis(self, best: Choice) -> Choice | None:
        """A surface with many knots on one axis, if its residuals have cycles along that one."""
        setting, recipe = best.setting, best.setting.recipe
        if len(recipe.axes) == 1 or not recipe.has_open_scales or best.criterion != "reml":
            return None
        for at, axis in enumerate(recipe.axes):
            is_long = axis.size is None and len(axis.distinct) >= LONG_AXIS
            if is_long and _misses_signal([axis.values], best.residuals):
                curve = self._curve(setting, axis, best.residuals)
                size = min(curve.term.mesh.shape[0], int(KNOTS_PER_DF * (curve.fit.df or 0)))
                if size <= 2 * best.term.mesh.shape[at]:
                    continue
                pilot = self._pilot(setting, setting.data.y - curve.fit.predict(axis.values))
                pilot.scales[at,] = min(curve.lam, pilot.scales[at,])
                longer = self._tune_each(setting, [recipe.piloted(pilot, (at, size))])
                if longer and self._merit(longer[0]) < self._merit(best):
                    return longer[0]
        return None

    def _curve(self, setting: Setting, axis: Axis, y: Array) -> Choice:
        data = setting.data
        labels = replace(data.labels, names=None, dates=(False,))
        trial = setting.trial.on(replace(data, columns=[axis.values], y=y, labels=labels))
        recipe = replace(setting.recipe, axes=[axis], order=2, interpolation="auto")
        return self._refined(self._favourite(Setting(recipe, trial)))

    def _clearly_best(self, favourite: Choice, challengers: list[Choice]) -> Choice:
        """The best challenger if it is clearly better on held-out rows, or else the favourite."""
        if not challengers:
            return favourite
        setting, score = favourite.setting, self._held_out(favourite)
        best, challenger = min(((self._held_out(c), c) for c in challengers), key=itemgetter(0))
        if not _clear_gain(setting, best) < score - best < math.inf:
            return favourite
        error = _standard_error(favourite, challenger) * math.sqrt(setting.trial.inflation)
        return challenger if score - best > CLEAR_ERRORS * error else favourite

    def _tune_each(
        self, setting: Setting, candidates: list[Candidate], is_challenger: bool = False
    ) -> list[Choice]:
        """Tune the candidates, leaving out any that the data do not determine."""
        choices = []
        for candidate in candidates:
            with suppress(DataError):
                choices.append(self._tune(setting, candidate, is_challenger))
        return choices

    def _criterion_of(self, recipe: Recipe, candidate: Candidate) -> str:
        if self.criterion != "auto":
            return self.criterion
        declaration = candidate.declaration
        is_ours = recipe.penalty is None and recipe.order != 0 and not recipe.is_slow
        is_linear = recipe.is_direct and declaration.loss == Squared() and declaration.ells == {2}
        return "reml" if is_ours and is_linear else "cv"

    def _tune(self, setting: Setting, candidate: Candidate, is_challenger: bool = False) -> Choice:
        recipe, trial, criterion = (
            setting.recipe,
            setting.trial,
            self._criterion_of(setting.recipe, candidate),
        )
        term, is_curve = lay_out(candidate.declaration, setting.data), len(recipe.axes) == 1
        if criterion == "reml":
            fitter = Fitter(pose(term, setting.data), recipe.solver)
            fitter.require_solvable(True)
            likelihood = tempered_likelihood(fitter.problem, trial.inflation)
            lam, score, end = _likeliest(likelihood, candidate.is_scaled)
            return Choice(setting, term, fitter, lam, criterion, score + candidate.handicap, end)
        lams: Any = (
            CURVE_LAMS if is_curve and recipe.is_direct and not recipe.is_slow else OTHER_LAMS
        )
        if is_challenger and not is_curve and candidate.declaration.ells == {1}:
            fitter = Fitter(pose(term, setting.data), recipe.solver)
            lams = resolve(fitter, 2)[-1] * ROUGH_MULTIPLES
        search = search_lam(term, trial, recipe.solver, criterion, lams, self.n_jobs)
        lam, score = float(search.lams[search.best]), float(search.scores.values.min())
        end = end_of(lam, search.lams)
        return Choice(setting, term, search.fitter, lam, criterion, score, end, search)

    def _merit(self, choice: Choice) -> float:
        return choice.score if choice.criterion == "reml" else self._held_out(choice)

    def _held_out(self, choice: Choice, folds: Any = None) -> float:
        """The cross-validated loss, counted from a perfect fit's so that ratios mean something."""
        setting, loss = choice.setting, choice.score
        if choice.criterion != "cv" or folds is not None:
            trial = setting.trial if folds is None else setting.trial.with_folds(folds)
            solver, lams = setting.recipe.solver, np.array([choice.lam])
            try:
                search = search_lam(choice.term, trial, solver, "cv", lams, self.n_jobs)
            except DataError:
                return math.inf
            loss = float(search.scores.values[0]) if _is_sound(search) else math.inf
        return loss - choice.fitter.problem.saturated


def _likeliest(likelihood: Likelihood, is_near_one: bool) -> tuple[float, float, str | None]:
    """The best lam, its score, and the end of the range at which it lies."""
    from scipy.optimize import minimize_scalar

    if is_near_one:  # far from it the systems are ill-conditioned, and slow
        found = minimize_scalar(
            lambda log_lam: likelihood.score(math.exp(log_lam)),
            bounds=(-NEAR, NEAR),
            options={"xatol": NEAR / 100},
        )
        if abs(found.x) < 0.9 * NEAR and math.isfinite(found.fun):
            return math.exp(found.x), float(found.fun), None
    lam, tried = likelihood.likeliest()
    return lam, likelihood.score(lam), end_of(lam, [*tried])


def _is_sound(search: Search | None) -> bool:
    """Whether every fold had a fit, and every fit converged. Other scores cannot be compared."""
    return search is None or not (search.scores.failures or search.scores.unfitted)


def _clear_gain(setting: Setting, loss: float) -> float:
    rows = len(setting.data) / setting.trial.inflation
    return loss * CLEAR_GAIN / rows + ROUNDING * float(np.var(setting.data.y))


def _standard_error(favourite: Choice, challenger: Choice) -> float:
    """Of the difference in their mean losses. It is large if they differ where noise is large."""
    setting, difference = challenger.setting, challenger.eta - favourite.eta
    slopes = setting.recipe.loss.derivatives(setting.data.y, challenger.eta)[0]
    return float(np.linalg.norm(setting.weights * slopes * difference) / setting.weights.sum())


def _misses_signal(columns: list[Array], residuals: Array, share: float = MISSED) -> bool:
    rows = Chunk(columns, residuals, np.empty(0), np.empty(0))
    missed, noise = resolution.missed_variance(rows, lambda points: np.zeros(len(points)))
    return missed > share * noise


def _is_coarse(choice: Choice) -> bool:
    """Whether the fit uses most of what its mesh allows, or leaves signal in the residuals."""
    setting = choice.setting
    if (choice.fit.df or 0) > FULL * choice.fit.values.size:
        return True
    if setting.recipe.constraints or (setting.trial.dependence and len(setting.recipe.axes) > 1):
        return False
    return _misses_signal(setting.data.columns, choice.residuals)
