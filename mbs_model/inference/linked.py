"""The families of generalised linear models, in which the variance of y follows its mean."""

import math
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.errors import SpecError
from mbs_model.inference.family import Ends, Family, Working
from mbs_model.inference.posterior import Dispersion
from mbs_model.solvers.newton import LEAST_CURVATURE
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

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        if math.isnan(self._multiple(problem.response, eta)):
            return f"{self.loss!r}, whose variance does not go with its derivatives"
        return super().for_bands(problem, eta)

    def precision(self, problem: BlockProblem, unit: float) -> float:
        assert isinstance(problem, Rowwise)
        multiple = self._multiple(problem.response, problem.eta(problem.level_fit()))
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


class Binomial(Canonical):
    name, is_binary = "logistic loss", True

    def log_likelihood(self, y: Array, weights: Array, total: float) -> float | None:
        from scipy.special import gammaln

        if self.loss.has_dispersion:
            return None
        trials, share = weights[is_mixed := (y > 0) & (y < 1)], y[is_mixed]
        ways = gammaln(trials + 1) - gammaln(trials * share + 1) - gammaln(trials * (1 - share) + 1)
        return float(ways.sum() - trials @ self.loss.saturated(share)) - total

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        # The probit approximation to the mean of a logistic function of a normal variable.
        chance = self.loss.mean(eta / np.sqrt(1 + np.pi * errors**2 / 8))
        is_sure, likelier = np.minimum(chance, 1 - chance) <= tail, np.round(chance)
        return np.where(is_sure, likelier, 0 * chance), np.where(is_sure, likelier, 1 + 0 * chance)


class Counts(Canonical):
    name = "Poisson loss"

    def log_likelihood(self, y: Array, weights: Array, total: float) -> float | None:
        """A weight repeats a row if y holds counts, and is its exposure if y holds rates."""
        from scipy.special import gammaln

        if self.loss.has_dispersion:
            return None
        counts, repeats = (y, weights) if (y == y.round()).all() else (weights * y, None)
        counts, repeats = _tallied(counts, repeats)
        perfect = repeats @ (self.loss.saturated(counts) + gammaln(counts + 1))
        return -float(perfect) - total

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

    def estimated(self, y: Array, eta: Array, weights: Array, df: float) -> Loss:
        """With Cox and Reid's (1987) adjustment for the df, as if all rows had equal leverage."""
        from scipy.optimize import brentq

        mean, (counts, repeats) = self.loss.mean(eta), _tallied(y, weights)

        def slope(log_theta: float) -> float:
            theta = math.exp(log_theta)
            own = weights @ ((mean - y) / (theta + mean) - np.log1p(mean / theta))
            own += repeats @ _digamma_rise(theta, counts)
            return float(theta * own - df / 2 * np.mean(mean / (theta + mean)))

        low, high = np.log(THETAS)
        if slope(high) >= 0 or slope(low) <= 0:
            return NegativeBinomial(THETAS[slope(low) > 0])
        return NegativeBinomial(math.exp(brentq(slope, low, high, xtol=1e-6)))

    def log_likelihood(self, y: Array, weights: Array, total: float) -> float | None:
        from scipy.special import gammaln

        theta, (counts, repeats) = self.loss.theta, _tallied(y, weights)
        perfect = gammaln(counts + theta) - gammaln(theta) - gammaln(counts + 1)
        perfect += theta * math.log(theta) - self.loss.saturated(counts)
        return float(repeats @ perfect) - total

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        spread = errors**2 + (1 + errors**2) / self.loss.theta
        return _count_interval(self.loss.mean(eta), 0.0, spread, tail)


class Amounts(Linked):
    name = "gamma loss"

    def information(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def log_likelihood(self, y: Array, weights: Array, total: float) -> float | None:
        from scipy.optimize import minimize_scalar
        from scipy.special import gammaln

        if not total:
            return math.inf
        distinct, repeats = np.unique(weights, return_counts=True)

        def negative(log_shape: float) -> float:
            shapes = distinct * (shape := math.exp(log_shape))
            return float(
                shape * total - repeats @ (shapes * (np.log(shapes) - 1) - gammaln(shapes))
            )

        start = math.log(len(y) / (2 * total))  # the best is from 1 to 2 times this
        best = minimize_scalar(negative, bounds=(start - 0.1, start + 0.8), method="bounded")
        return -float(best.fun + np.log(y).sum())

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
