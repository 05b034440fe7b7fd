"""Choosing lam for each candidate, and then one candidate."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mbs_model.errors import DataError
from mbs_model.model import Model
from mbs_model.results.tuning import Tuning
from mbs_model.sklearn.axes import Warp
from mbs_model.sklearn.candidates import Candidate, Recipe
from mbs_model.sklearn.likelihood import likeliest_lam
from mbs_model.sklearn.rows import Rows

# A rival must lower the held-out loss by this many times its own loss on one row. On the
# development set of examples/benchmarks/accuracy.py, 10 let noise through and 20 missed real gains.
CLEAR_GAIN = 15
ROUNDING = 1e-12  # of the variance of y; a smaller gain is none
CURVE_LAMS, OTHER_LAMS = 30, 14  # each fit costs far more on a surface, or through CVXPY
# An ell = 1 surface is dear, and beats a smooth one only where lam is near the grid's rough end.
ROUGH_MULTIPLES = 3.0 ** np.arange(5)


class Choice(NamedTuple):
    model: Model
    lam: float
    rows: Rows
    warp: Warp | None = None
    likelihood: float | None = None  # minus twice its log
    held_out: float | None = None


@dataclass(frozen=True)
class Selection:
    criterion: str
    folds: Any
    solver: Any
    n_jobs: int | None

    def best(self, recipe: Recipe) -> Choice:
        best = self._favourite(recipe)
        if warped := recipe.warped():
            best = self._defend(best, [self._favourite(warped)])
            recipe = warped if best.warp else recipe
        return self._defend(best, self._tune_each(recipe, recipe.rivals(), is_rival=True))

    def _favourite(self, recipe: Recipe) -> Choice:
        choices = self._tune_each(recipe, recipe.favourites())
        if len(choices) > 1:
            return min(choices, key=self._merit)
        return choices[0] if choices else self._tune(recipe, recipe.last_resort())

    def _defend(self, holder: Choice, rivals: list[Choice]) -> Choice:
        """The best rival if it is clearly better, or else the holder."""
        if not rivals:
            return holder
        scores = [self._held_out(rival) for rival in rivals]
        rows = holder.rows
        bar = min(scores) * (1 + CLEAR_GAIN / len(rows.y)) + ROUNDING * np.var(rows.y)
        is_beaten = bar < self._held_out(holder) < math.inf
        return rivals[int(np.argmin(scores))] if is_beaten else holder

    def _tune_each(
        self, recipe: Recipe, candidates: list[Candidate], is_rival: bool = False
    ) -> list[Choice]:
        """Tune the candidates, leaving out any that the data do not determine."""
        choices = []
        for candidate in candidates:
            with suppress(DataError):
                with _warnings_fail() if is_rival else nullcontext():
                    choice = self._tune(recipe, candidate, is_rival)
                choices.append(choice)
        return choices

    def _tune(self, recipe: Recipe, candidate: Candidate, is_rival: bool = False) -> Choice:
        (model, free), rows, is_curve = candidate, recipe.rows, len(recipe.axes) == 1
        lams: Any = CURVE_LAMS if is_curve and not recipe.is_slow else OTHER_LAMS
        if self.criterion == "auto" and free is not None:
            lam, likelihood = likeliest_lam(model, rows, free, lams)
            return Choice(model, lam, rows, recipe.warp, likelihood)
        if is_rival and not is_curve and model.penalty.terms[0].ell == 1:
            lams = model.path(rows.x, rows.y, 2, weights=rows.weights).lams[-1] * ROUGH_MULTIPLES
        criterion = "cv" if self.criterion == "auto" else self.criterion
        tuning = self._score(model, rows, criterion, lams)
        held_out = float(tuning.scores.min()) if criterion == "cv" else None
        return Choice(model, tuning.best.lam, rows, recipe.warp, held_out=held_out)

    def _score(self, model: Model, rows: Rows, criterion: str, lams: Any) -> Tuning:
        options = {"n_jobs": self.n_jobs, "solver": self.solver, "weights": rows.weights}
        return model.tune(rows.x, rows.y, criterion, lams, self.folds, **options)

    def _merit(self, choice: Choice) -> float:
        return self._held_out(choice) if choice.likelihood is None else choice.likelihood

    def _held_out(self, choice: Choice) -> float:
        """The cross-validated loss, counted from a perfect fit's so that ratios mean something."""
        model, rows, loss = choice.model, choice.rows, choice.held_out
        if loss is None:
            try:
                with _warnings_fail():
                    loss = float(self._score(model, rows, "cv", [choice.lam]).scores[0])
            except DataError:
                return math.inf
        return loss - float(np.average(model.loss.saturated(rows.y), weights=rows.weights))


@contextmanager
def _warnings_fail() -> Iterator[None]:
    """A score that the library warns of, as when a fold has no fit, cannot be compared."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    if any(issubclass(warning.category, UserWarning) for warning in caught):
        raise DataError(str(caught[0].message))
