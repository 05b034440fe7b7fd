"""Which lams of a grid to score, and on which folds, when each fit is costly.

One fold scores lams a stride apart. The other folds take up only those that it cannot rule out, as
in a race (Maron and Moore, 1994). The grid is then filled in where a choice could change.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError
from mbs_model.tuning.criteria import Scores

# Two fits whose losses on r rows differ by the share b are about sqrt(b r / 8) standard errors
# apart. So a lam is ruled out at 3.5 of them.
RULED_OUT = 100.0


class FoldScores(NamedTuple):
    """A fold's test loss at each lam, or NaN where it has none; and what its test rows count."""

    losses: Array
    weight: float
    rows: int
    failures: int = 0


# From some folds, places in the grid, and whether to stop at lams that cannot win: their scores.
# A fold has None if the other rows determine no fit.
Scorer = Callable[[Sequence[int], Array, bool], list[FoldScores | None]]


def is_ruled_out(losses: Array, rows: int) -> Array:
    least = np.nanmin(losses)
    return ~(losses <= least + abs(least) * RULED_OUT / rows)


def pooled(folds: Sequence[FoldScores | None]) -> Scores:
    """The mean over the folds, with its standard error."""
    if not (usable := [fold for fold in folds if fold is not None]):
        raise DataError(
            "No fold leaves enough rows to determine a fit, so lam cannot be cross-validated. "
            "Give lam, or use more data."
        )
    losses, weights, _, failures = map(np.array, zip(*usable, strict=True))
    weights = weights / weights.sum()
    values, errors = weights @ losses, np.zeros(losses.shape[1])
    if len(usable) > 1:
        with np.errstate(invalid="ignore"):
            scatter = np.sqrt(weights / (len(usable) - 1))[:, None] * (losses - values)
            errors = np.hypot.reduce(scatter, axis=0)  # squares of large losses would overflow
    return Scores(values, errors, int(failures.sum()), len(folds) - len(usable))


class Race:
    """The scores of so many folds at so many falling lams. Those not visited are NaN."""

    def __init__(self, scorer: Scorer, folds: int, count: int) -> None:
        self.scorer, self.count = scorer, count
        self.folds: list[FoldScores | None] = [FoldScores(np.full(count, np.nan), 0, 0)] * folds
        stride = round(math.sqrt(count / 3))  # the fewest in all
        self.coarse = np.union1d(np.arange(0, count, stride), [count - 1])

    def run(self, may_rule_out: bool, scores_all: bool) -> Scores:
        """``scores_all`` adds the whole range, and the smoothest within an error of the best."""
        places = self.coarse
        if may_rule_out:
            self._score([0], places, True)
            if (first := self.folds[0]) is not None:
                places = places[~is_ruled_out(first.losses[places], first.rows)]
        while len(places):
            places = self._beside_the_best(self._complete(places).values)
        places = self.coarse if scores_all else places
        while len(places):
            values, errors, *_ = self._complete(places)
            places = np.union1d(self._beside_the_best(values), _before_one_se(values, errors))
        return pooled(self.folds)

    def _complete(self, places: Array) -> Scores:
        """Score these places on every fold that has not."""
        lacking: dict[tuple[int, ...], list[int]] = {}
        for number, fold in enumerate(self.folds):
            if fold is not None and len(own := places[np.isnan(fold.losses[places])]):
                lacking.setdefault(tuple(own), []).append(number)
        for wanted, numbers in lacking.items():
            self._score(numbers, np.array(wanted), False)
        return pooled(self.folds)

    def _score(self, numbers: list[int], places: Array, may_stop: bool) -> None:
        for number, found in zip(numbers, self.scorer(numbers, places, may_stop), strict=True):
            if found is not None and (before := self.folds[number]) is not None:
                losses, failures = before.losses.copy(), before.failures + found.failures
                losses[places] = found.losses
                found = found._replace(losses=losses, failures=failures)
            self.folds[number] = found

    def _beside_the_best(self, values: Array) -> Array:
        """The next places to score. There are none once the best has both its neighbours."""
        best, seen = int(np.nanargmin(values)), np.flatnonzero(~np.isnan(values))
        marks = np.union1d(seen, self.coarse)
        near = marks[max((at := int(marks.searchsorted(best))) - 1, 0) : at + 2]
        if len(unseen := near[np.isnan(values[near])]):
            return unseen
        places = best + np.array([-1, 1])
        if len(near) == 3 and np.isfinite(values[near]).all():
            curvature, slope, _ = np.polyfit(near - best, values[near] - values[best], 2)
            if curvature > 0 and (step := round(-slope / (2 * curvature))):
                places = best + step + np.array([-1, 0, 1])
        for own in (places, best + np.array([-1, 1])):
            own = own[(near[0] <= own) & (own <= near[-1])]
            if len(own := own[np.isnan(values[own])]):
                break
        return own


def _before_one_se(values: Array, errors: Any) -> Array:
    """The gap just before the smoothest place within a standard error of the best."""
    seen, best = np.flatnonzero(~np.isnan(values)), np.nanargmin(values)
    near = int((values[seen] <= values[best] + np.nan_to_num(errors[best])).argmax())
    return np.arange(seen[near - 1] + 1, seen[near]) if near else seen[:0]
