"""Counts, extremes and quantiles of rows, whether they are in memory or in partitions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError


@dataclass(frozen=True)
class RowSummary:
    """Counts and extremes of the rows of positive weight. Summaries of parts add up."""

    rows: int
    weight: float
    y_sum: float
    low: Array  # of each predictor, and last of y
    high: Array
    log_weight: float = 0.0  # the sum of the logs of the weights

    def __add__(self, other: RowSummary) -> RowSummary:
        return RowSummary(
            self.rows + other.rows,
            self.weight + other.weight,
            self.y_sum + other.y_sum,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.log_weight + other.log_weight,
        )

    @property
    def mean(self) -> float:
        """The mean of y; exact if y is constant."""
        return min(max(self.y_sum / self.weight, self.low[-1]), self.high[-1]) if self.rows else 0.0

    def require_rows(self) -> None:
        if not self.rows:
            raise DataError("There is no row of positive weight. Pass at least one.")


def weighted_quantiles(
    summary: RowSummary, axis: int, levels: Array, whole: bool, at_weights: Callable[[Array], Array]
) -> Array:
    """NumPy's linear quantiles of the rows, each repeated as often as its weight says.

    Weights that are not ``whole`` numbers are first scaled to a mean of 1. ``at_weights`` gives
    the least x with more than a given weight at or below it.
    """
    one_row = 1.0 if whole else summary.weight / summary.rows
    ranks = levels * (summary.weight / one_row - 1)
    below = np.floor(ranks)
    lower, upper = np.split(at_weights((np.concatenate([below, below + 1]) + 0.5) * one_row), 2)
    # A rank that is whole but for rounding must not leave a knot a hair away from a tie.
    share = np.round(ranks - below, 9)
    knots = np.where(share == 1, upper, lower + share * (upper - lower))
    knots[[0, -1]] = summary.low[axis], summary.high[axis]
    return knots
