"""The families of generalised linear models, in which the variance of y follows its mean."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.assembly.streamed import Local, Part, Rule, Streamed
from mbs_model.errors import SpecError
from mbs_model.inference.family import Ends, Family, Working
from mbs_model.inference.gridded import Gridded
from mbs_model.inference.posterior import Dispersion
from mbs_model.solvers.newton import LEAST_CURVATURE
from mbs_model.solvers.streamed_newton import Damped
from mbs_model.spec.likelihoods import NegativeBinomial
from mbs_model.spec.loss import Loss

# The variance of a log mean is cut off here, where its interval already runs from 0 past 10^17.
WIDEST = 400.0
TINY = float(np.finfo(float).tiny)
THETAS = 1e-4, 1e7  # the range of an estimated theta; at the top, the counts are Poisson's


class Linked(Family):
    """Its quadratic models have the expected curvature, which is the loss's own at y = the mean."""

    is_likelihood = has_link = True

    def information(self, eta: Array) -> Array:
        """The expected curvature of the loss."""
        return self.loss.derivatives(np.maximum(self.loss.mean(eta), self.loss.y_range[0]), eta)[1]

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The slope of the loss, and its expected curvature."""
        return self.loss.derivatives(y, eta)[0], self.information(eta)

    def newton(self, y: Array, eta: Array) -> Working:
        slope, curvature = self.derivatives(y, eta)
        least = LEAST_CURVATURE * (curvature.mean() or 1.0)
        return Working(eta, slope, np.maximum(curvature, least))

    def scoring(self, y: Array, eta: Array, weights: Array, count: float) -> Working:
        return self.newton(y, eta)

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        return self.newton(problem.response, eta)

    def streamed_for_bands(self, problem: Streamed, x: Array) -> Local | str:
        return problem.local(x, self.newton_rule)

    def precision(self, problem: BlockProblem, unit: float) -> float:
        return 2 * problem.total_weight * unit

    def residuals(self, y: Array, eta: Array) -> Array:
        slope, curvature = self.derivatives(y, eta)
        return -slope / np.sqrt(np.maximum(curvature, TINY))

    def scores(self, y: Array, eta: Array) -> Array:
        return self.residuals(y, eta)

    def partial_residuals(self, y: Array, eta: Array) -> Array:
        slope, curvature = self.derivatives(y, eta)
        return -slope / np.maximum(curvature, np.finfo(float).eps)


class Quasi(Linked):
    """A user's loss that gives its variance: any multiple of a negative log quasi-likelihood."""

    def _multiple(self, y: Array, eta: Array) -> float:
        slope, curvature = self.derivatives(y, eta)
        squares = self.residuals(y, eta) ** 2
        is_clear = (squares > 1e-6 * squares.mean()) & (curvature > 0)
        ratios = slope[is_clear] ** 2 / curvature[is_clear] / squares[is_clear]
        if len(ratios) and not np.ptp(np.quantile(ratios, [0.05, 0.95])) < 1e-3 * ratios.max():
            return math.nan
        return float(np.median(ratios)) if len(ratios) else 1.0

    def _mean_multiple(self, problem: Rowwise, x: Array) -> float:
        def job(part: Part) -> tuple[float]:
            return (part.weights.sum() * self._multiple(part.response, part.eta(x)),)

        return float(problem.total(job)[0])

    @property
    def _mismatch(self) -> str:
        return f"{self.loss!r}, whose variance does not go with its derivatives"

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        is_off = math.isnan(self._multiple(problem.response, eta))
        return self._mismatch if is_off else super().for_bands(problem, eta)

    def streamed_for_bands(self, problem: Streamed, x: Array) -> Local | str:
        is_off = math.isnan(self._mean_multiple(problem, x))
        return self._mismatch if is_off else super().streamed_for_bands(problem, x)

    def precision(self, problem: BlockProblem, unit: float) -> float:
        assert isinstance(problem, Rowwise)
        multiple = self._mean_multiple(problem, problem.level_fit())
        if math.isnan(multiple):
            raise SpecError(
                f"The variance of {self.loss!r} does not go with its derivatives: the first must "
                "be a multiple of (mean - y) / variance times the mean's own. Correct the "
                "variance, or leave it out."
            )
        return super().precision(problem, unit) / multiple

    def residuals(self, y: Array, eta: Array) -> Array:
        mean = self.loss.mean(eta)
        return (y - mean) / np.sqrt(np.maximum(np.asarray(self.loss.variance(mean)), TINY))


class Canonical(Linked):
    """The curvature does not depend on y."""

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.loss.derivatives(y, eta)

    @property
    def newton_rule(self) -> Rule:
        return Damped(0.0)  # the solver's own, so that they share their passes


class Binomial(Canonical):
    name, is_binary = "logistic loss", True

    def log_likelihood(self, problem: Rowwise, total: float) -> float | None:
        from scipy.special import gammaln

        if self.loss.has_dispersion:
            return None

        def perfect(y: Array, weights: Array) -> tuple[float]:
            trials, share = weights[is_mixed := (y > 0) & (y < 1)], y[is_mixed]
            ones, zeros = trials * share, trials * (1 - share)
            ways = gammaln(trials + 1) - gammaln(ones + 1) - gammaln(zeros + 1)
            return (ways.sum() - trials @ self.loss.saturated(share),)

        return float(over_rows(problem, perfect)[0]) - total

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        # The probit approximation to the mean of a logistic function of a normal variable.
        chance = self.loss.mean(eta / np.sqrt(1 + np.pi * errors**2 / 8))
        is_sure, likelier = np.minimum(chance, 1 - chance) <= tail, np.round(chance)
        return np.where(is_sure, likelier, 0 * chance), np.where(is_sure, likelier, 1 + 0 * chance)


class Counts(Canonical):
    name = "Poisson loss"

    def log_likelihood(self, problem: Rowwise, total: float) -> float | None:
        """A weight repeats a row if y holds counts, and is its exposure if y holds rates."""
        from scipy.special import gammaln

        if self.loss.has_dispersion:
            return None

        def perfect(counts: Array, repeats: Array | None) -> float:
            counts, repeats = _tallied(counts, repeats)
            return float(repeats @ (self.loss.saturated(counts) + gammaln(counts + 1)))

        def both(y: Array, weights: Array) -> tuple[int, float, float]:
            as_rates, are_rates = perfect(weights * y, None), bool((y != y.round()).any())
            return are_rates, as_rates, 0.0 if are_rates else perfect(y, weights)

        are_rates, as_rates, as_counts = over_rows(problem, both)
        return -float(as_rates if are_rates else as_counts) - total

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        return _count_interval(self.loss.mean(eta), dispersion.value - 1, errors**2, tail)


class MixedCounts(Linked):
    """Poisson counts whose rates have a gamma distribution."""

    name = "negative binomial loss"
    loss: Any

    @property
    def first_guess(self) -> Loss:
        return NegativeBinomial(1.0) if self.loss.theta is None else self.loss

    def estimated(self, problem: Rowwise, x: Array, df: float) -> Loss:
        """With Cox and Reid's (1987) adjustment for the df, as if all rows had equal leverage."""
        from scipy.optimize import brentq

        weight, per_row = problem.total_weight, df / problem.count

        def setup(part: Part) -> Callable[[float], float]:
            y, weights, mean = part.response, weight * part.weights, self.loss.mean(part.eta(x))
            counts, repeats = _tallied(y, weights)

            def slope(log_theta: float) -> float:
                theta = math.exp(log_theta)
                own = weights @ ((mean - y) / (theta + mean) - np.log1p(mean / theta))
                own += repeats @ _digamma_rise(theta, counts)
                return float(theta * own - per_row / 2 * np.sum(mean / (theta + mean)))

            return slope

        slope = cache(problem.summed(setup))
        low, high = np.log(THETAS)
        if slope(high) >= 0 or slope(low) <= 0:
            return NegativeBinomial(THETAS[slope(low) > 0])
        return NegativeBinomial(math.exp(brentq(slope, low, high, xtol=1e-6)))

    def log_likelihood(self, problem: Rowwise, total: float) -> float | None:
        from scipy.special import gammaln

        def perfect(y: Array, weights: Array) -> tuple[float]:
            theta, (counts, repeats) = self.loss.theta, _tallied(y, weights)
            each = gammaln(counts + theta) - gammaln(theta) - gammaln(counts + 1)
            return (repeats @ (each + theta * math.log(theta) - self.loss.saturated(counts)),)

        return float(over_rows(problem, perfect)[0]) - total

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        spread = errors**2 + (1 + errors**2) / self.loss.theta
        return _count_interval(self.loss.mean(eta), 0.0, spread, tail)


class Amounts(Linked):
    name = "gamma loss"

    def information(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def log_likelihood(self, problem: Rowwise, total: float) -> float | None:
        from scipy.optimize import minimize_scalar
        from scipy.special import gammaln

        if not total:
            return math.inf
        grid, log_y = over_rows(problem, lambda y, w: (Gridded.of(np.log(w)), np.log(y).sum()))
        distinct, repeats = np.exp(grid.points), grid.repeats

        def negative(log_shape: float) -> float:
            shapes = distinct * (shape := math.exp(log_shape))
            return float(
                shape * total - repeats @ (shapes * (np.log(shapes) - 1) - gammaln(shapes))
            )

        start = math.log(problem.count / (2 * total))  # the best is from 1 to 2 times this
        best = minimize_scalar(negative, bounds=(start - 0.1, start + 0.8), method="bounded")
        return -float(best.fun + log_y)

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        """With a gamma variable for the error in the mean too, y over the fit is Fisher's F."""
        from scipy.special import fdtri

        degrees = 2 / max(dispersion.value, 1e-12), 2 / np.clip(errors**2, 1e-9, WIDEST)
        lower, upper = (
            self.loss.mean(eta) * fdtri(*degrees, at) for at in (tail / 2, 1 - tail / 2)
        )
        return lower, upper


def over_rows(problem: Rowwise, job: Callable[[Array, Array], tuple[Any, ...]]) -> tuple[Any, ...]:
    """`Rowwise.total`, of a job that takes y and the user's own weights."""
    weight = problem.total_weight
    return problem.total(lambda part: job(part.response, weight * part.weights))


def _digamma_rise(start: float, steps: Array) -> Array:
    """digamma(start + steps) - digamma(start), by Stirling's series where that would cancel."""
    from scipy.special import digamma

    if start < 1e3:
        return np.asarray(digamma(start + steps) - digamma(start))
    ends = start + steps
    return np.log1p(steps / start) + steps / (2 * start * ends) + (start**-2 - ends**-2.0) / 12


def _tallied(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Values and their total weights, with small whole numbers given once each."""
    if values.max() < len(values) and ((whole := values.astype(np.int64)) == values).all():
        seen = np.flatnonzero(totals := np.bincount(whole, weights))
        return seen.astype(float), totals[seen]
    return values, np.ones(len(values)) if weights is None else weights


def _count_interval(mean: Array, linear: float, square: Array, tail: float) -> Ends:
    """For the negative binomial whose variance is (1 + linear) mean + square mean^2."""
    from scipy import stats

    mean = mean.clip(TINY**0.25, TINY**-0.25)
    excess = np.maximum(linear + mean * np.minimum(square, WIDEST), 1e-9)
    law = stats.nbinom(mean / excess, 1 / (1 + excess))
    lower = law.ppf(tail / 2)
    # A count cannot spend its share of the tail exactly. Pass what one end leaves to the other.
    upper = law.isf(tail - law.cdf(lower - 1))
    return np.maximum(lower, law.ppf(tail - law.sf(upper))), upper
