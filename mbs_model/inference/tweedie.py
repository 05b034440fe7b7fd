"""Tweedie's family: a Poisson number of gamma amounts, added up.

With mean m, dispersion d and power p, the number has the mean m^(2 - p) / (d (2 - p)), and each
amount has the shape (2 - p) / (p - 1). The density is a series over that number (Dunn and Smyth,
2005).
"""

import math
from functools import partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Rowwise
from mbs_model.assembly.streamed import Part
from mbs_model.inference.family import Ends
from mbs_model.inference.gridded import Gridded
from mbs_model.inference.linked import TINY, WIDEST, Linked, over_rows
from mbs_model.inference.posterior import Dispersion
from mbs_model.spec.likelihoods import Tweedie
from mbs_model.spec.loss import Loss

POWERS = 1.01, 1.99  # the range of an estimated power
TERMS = 40  # of a series; at most a standard deviation apart, they give it to rounding
BISECTIONS = 50


class CompoundPoisson(Linked):
    name = "Tweedie loss"
    loss: Any

    @property
    def first_guess(self) -> Loss:
        return Tweedie(1.5) if self.loss.power is None else self.loss

    def information(self, eta: Array) -> Array:
        return np.asarray(self.loss.mean((2 - self.loss.power) * eta))

    def estimated(self, problem: Rowwise, x: Array, df: float) -> Loss:
        """The power of the restricted profile likelihood."""
        from scipy.optimize import minimize_scalar

        weight = problem.total_weight

        def job(power: float, part: Part) -> tuple[Any, ...]:
            y, eta, weights = part.response, part.eta(x), weight * part.weights
            total = float(np.einsum("i,i", weights, Tweedie(power).value(y, eta)))
            return eta.sum(), total, *_amounts(power, y, weights)

        def negative(power: float) -> float:
            etas, *sums = problem.total(partial(job, power))
            return df / 2 * (2 - power) * etas / problem.count - _profile(power, df, *sums)

        best = minimize_scalar(negative, bounds=POWERS, method="bounded", options={"xatol": 1e-3})
        return Tweedie(float(best.x))

    def log_likelihood(self, problem: Rowwise, total: float) -> float | None:
        power = self.loss.power
        return _profile(power, 0.0, total, *over_rows(problem, partial(_amounts, power)))

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        """Quantiles of the Tweedie variable with the variance of y, and that of its mean too."""
        from scipy.special import gammainc, gammaln, softmax

        a, b = 2 - self.loss.power, self.loss.power - 1
        spread = dispersion.value / np.maximum(self.information(eta), TINY**0.25)
        spread = np.nan_to_num(spread + (1 + spread) * np.minimum(errors**2, WIDEST), nan=1.0)
        spread = np.maximum(spread, 1e-12)  # the variance over the squared mean
        numbers, _ = _near(rate := 1 / (a * spread), np.sqrt(rate))
        none = np.exp(-rate)
        chances = softmax(numbers * np.log(rate) - gammaln(numbers + 1), axis=0) * (1 - none)

        def quantile(level: Any) -> Array:
            """As a multiple of the mean. Markov's inequality bounds it."""
            low, high = np.full(len(eta), -100.0), np.zeros(len(eta)) - np.log1p(-level)
            for _ in range(BISECTIONS):
                sums = gammainc(numbers * a / b, np.exp(middle := (low + high) / 2) / (b * spread))
                is_low = none + (chances * sums).sum(axis=0) < level
                low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
            return np.where(none >= level, 0.0, np.exp(high))

        # If the interval starts at 0, the whole tail lies above it.
        mean, above = self.loss.mean(eta) + 0 * errors, np.where(none >= tail / 2, tail, tail / 2)
        return mean * quantile(tail / 2), mean * quantile(1 - above)


def _near(centres: Array, spreads: Array) -> tuple[Array, Array]:
    """Positive whole numbers about each centre, in a column; and their strides."""
    strides = np.maximum(np.floor(spreads / 2) + (spreads > 2), 1.0)
    firsts = np.maximum(np.round(centres) - TERMS // 2 * strides, 1.0)
    return firsts + strides * np.arange(TERMS)[:, None], strides


def _log_series(logs: Array, power: float) -> Array:
    """The log of y times its density where the mean is y.

    It depends only on the mean number of amounts there, whose ``logs`` are given.
    """
    from scipy.special import gammaln

    shape, rates = (2 - power) / (power - 1), np.exp(logs)
    numbers, strides = _near(rates, np.sqrt(rates * (power - 1)))
    terms = numbers * (logs + shape * (logs + math.log(shape)))
    terms -= gammaln(numbers + 1) + gammaln(numbers * shape)
    largest = terms.max(axis=0)
    return largest + np.log(strides * np.exp(terms - largest).sum(axis=0)) - rates * (1 + shape)


def _amounts(power: float, y: Array, weights: Array) -> tuple[Gridded, float, int]:
    """Of the positive y: the logs of the numbers of amounts, the sum of log y, and their count."""
    log_y = np.log(y[is_positive := y > 0])
    logs = (2 - power) * log_y + np.log(weights[is_positive] / (2 - power))
    return Gridded.of(logs), float(log_y.sum()), len(log_y)


def _profile(
    power: float, df: float, total: float, logs: Gridded, log_y: float, count: int
) -> float:
    """The log likelihood at its best dispersion, with REML's allowance for ``df``."""
    from scipy.optimize import minimize_scalar

    if not (total and count):
        return math.inf

    def negative(log_dispersion: float) -> float:
        series = logs.repeats @ _log_series(logs.points - log_dispersion, power)
        return float(total * math.exp(-log_dispersion) - series - df / 2 * log_dispersion)

    start = math.log(2 * total / count)  # the saddle-point approximation's; the best is below
    found = minimize_scalar(
        negative, bounds=(start - 5, start + 1), method="bounded", options={"xatol": 1e-3}
    )
    return -float(found.fun + log_y)
