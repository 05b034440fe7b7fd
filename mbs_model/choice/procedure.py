"""The one choice among models.

The default is tuned first. Then come rounds of candidates, which vary the best model so far. One
replaces it if its gain in log likelihood is above the prior log odds against it; of several, the
one with the most to spare.

The gain is that in the marginal likelihood, if the two models' can be compared. Otherwise it is
measured on held-out rows. All share the default's noise and the parameter of its loss. A winner
may show noise that the other predictors hid, so its own residuals are then examined.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from mbs_model._progress import stage
from mbs_model._types import Array
from mbs_model.assembly.placing import Placed
from mbs_model.choice.warp import Warp
from mbs_model.choice.weights import design_effect, has_open_scale, null_design_effect
from mbs_model.data.rows import Data
from mbs_model.errors import DataError
from mbs_model.spec.loss import Loss
from mbs_model.tuning.cross_validation import cross_validate
from mbs_model.tuning.folds import split
from mbs_model.tuning.likelihood import Guesses
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import Settings
from mbs_model.tuning.tuned import Tuned, is_open_to_noise, tune

ROUNDING = 1e-12  # of the variance of y; a smaller gain is none
REWEIGHTINGS, SAME_SCALE = 5, 0.2  # the most, and the change in the log of a scale that ends them


class Candidate(NamedTuple):
    """The arguments of `tune`, the prior log odds against the model, and the scale of its x."""

    placed: Placed
    data: TuningData
    given: Array
    settings: Settings
    guesses: Guesses | None = None
    odds: float = 0.0
    warp: Warp | None = None

    def tuned(self, like: Tuned | None = None) -> Tuned:
        """``like`` is the model whose noise and loss it is to have."""
        placed, data = self.placed, self.data
        if like is not None:
            placed = placed._replace(design=placed.design.declaring(loss=like.design.loss))
        if like is not None and isinstance(data.rows, Data):
            data = replace(data, rows=replace(data.rows, dependence=like.data.rows.dependence))
        return tune(placed, data, self.given, self.settings, self.guesses, like is None)


class SearchSpace(Protocol):
    def default(self) -> Candidate: ...

    def fallback(self) -> Candidate:
        """A default that leaves only the constant free, if the data do not determine the other."""

    def response(self) -> tuple[Loss, Array, Array | None]:
        """The loss, y, and any weights."""

    def with_weights(self, factor: float) -> "SearchSpace":
        """The same, with the weights multiplied."""

    def rounds(self) -> Sequence[Callable[[Tuned], Iterable[Candidate]]]:
        """Each makes candidates of the best model so far."""


def choose(space: SearchSpace) -> tuple[Tuned, Warp | None]:
    """The chosen model with its lams, and the scale of x that it is a function of."""
    with stage("the default model"):
        space, best = _with_scaled_weights(space)
    warp = None
    for number, candidates in enumerate(rounds := space.rounds(), 1):
        with stage("other models" + f" (round {number} of {len(rounds)})" * (len(rounds) > 1)):
            winner = _winner(best, candidates(best))
        if winner:
            best, candidate = winner
            warp = candidate.warp or warp
            is_open = len(best.design.schema.slots) > 1 and is_open_to_noise(
                best.design, best.data, best.given
            )
            if is_open and (rows := best.correlated_rows()):
                like = replace(best, data=replace(best.data, rows=rows))
                with stage("again under correlated noise"):
                    best = candidate._replace(guesses=None).tuned(like)
    return best, warp


def _with_scaled_weights(space: SearchSpace) -> tuple[SearchSpace, Tuned]:
    """The space whose weights have a design effect of 1, and its default."""
    if is_scaled := has_open_scale(*(start := space.response())):
        space = space.with_weights(1 / null_design_effect(*start))
    best = _default(space)
    for _ in range(REWEIGHTINGS * is_scaled):
        if abs(math.log(effect := design_effect(best))) < SAME_SCALE:
            break
        best = _default(space := space.with_weights(1 / effect))
    return space, best


def _default(space: SearchSpace) -> Tuned:
    try:
        return space.default().tuned()
    except DataError:
        return space.fallback().tuned()


def _winner(default: Tuned, candidates: Iterable[Candidate]) -> tuple[Tuned, Candidate] | None:
    winner, most, default_loss = None, 0.0, cache(partial(_held_out_loss, default))
    for candidate in candidates:
        terms = len(candidate.placed.design.bases)
        # The data may not determine it.
        with suppress(DataError), stage(f"one of {terms} terms" * (terms > 1)):
            tuned, is_warped = candidate.tuned(default), candidate.warp is not None
            if not is_warped and _are_comparable(tuned, default):
                gain = _log_likelihood(tuned) - _log_likelihood(default)
            else:
                # Far rows must not choose a penalty, but they show which scale is safe.
                losses = _held_out_loss(tuned, is_warped), default_loss(is_warped)
                gain = _held_out_gain(tuned, default, *losses, candidate.odds)
            if gain - candidate.odds > most:
                winner, most = (tuned, candidate), gain - candidate.odds
    return winner


def _are_comparable(first: Tuned, second: Tuned) -> bool:
    """Whether both have a marginal likelihood of as many independent rows, and leave as much free.

    The likelihood knows nothing of the groups that a user's own folds may stand for.
    """
    sizes = [
        (found.count, found.penalties.free.sum())
        for tuned in (first, second)
        if (found := tuned.search.likelihood) and found.is_proper and tuned.data.is_examined
    ]
    return len(sizes) == 2 and sizes[0] == sizes[1]


def _log_likelihood(tuned: Tuned) -> float:
    assert tuned.search.likelihood is not None
    return tuned.search.likelihood.log_marginal()


def _held_out_loss(tuned: Tuned, with_far_rows: bool) -> float:
    """The cross-validated loss beyond a perfect fit's; infinite if any fold failed."""
    found, settings = tuned.search, tuned.settings
    scores, place = found.scores, found.best
    if found.splits is None or (found.splits.has_reserve and with_far_rows):
        folds, place = split(tuned.design, tuned.data, reserves_far=not with_far_rows).folds, 0
        try:
            scores = cross_validate(
                tuned.design, folds, settings.solver, settings.n_jobs, tuned.lams[None]
            )
        except DataError:
            return math.inf
    if scores.failures or scores.unfitted:
        return math.inf
    return float(scores.values[place]) - found.fitter.problem.saturated


def _held_out_gain(
    tuned: Tuned, default: Tuned, loss: float, default_loss: float, odds: float
) -> float:
    """The fall in held-out loss, as a log likelihood; 0 if it may be noise at these ``odds``.

    For normal noise of one variance that is both rows * fall / (2 * loss), and 2 * (fall / its
    standard error)^2. The second is less if the two models differ where the noise is large.
    """
    problem = tuned.search.fitter.problem
    rounding, rows = ROUNDING * problem.proxy.spread**2, problem.count / default.design_effect
    if not rounding < (fall := default_loss - loss) < math.inf:
        return 0.0
    if (gain := rows * fall / (2 * max(loss, rounding))) <= odds:
        return gain
    own = tuned.spread_residuals()
    change = own.eta - default.spread_residuals().eta
    slopes = problem.loss.derivatives(own.y, own.eta)[0]
    variance = np.mean((own.weights * slopes * change) ** 2) / own.weights.mean() ** 2 / rows
    return gain if 2 * fall**2 > odds * variance else 0.0
