"""Families: what each loss says of how y is distributed about the fit.

A `Loss` is all that a solver needs. Choosing lam, bands and checks also need the link, the variance
and a way to stand weighted least squares in for the loss, and they ask its `Family` for those.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SpecError
from mbs_model.inference.density import LEAST_TAIL, row_densities
from mbs_model.inference.posterior import Dispersion
from mbs_model.solvers.newton import LEAST_CURVATURE
from mbs_model.spec.loss import Absolute, Huber, Logistic, Loss, Poisson, Quantile, Squared

LEAST_INLIERS = 1 / 3  # of residuals within Huber's delta; with fewer, simulated bands were narrow
# The variance of a log mean is cut off here, where its interval already runs from 0 past 10^17.
WIDEST = 400.0
TINY = float(np.finfo(float).tiny)

Ends = tuple[Array, Array]


class Working(NamedTuple):
    """A quadratic model of each row's loss about eta: the arguments of `Rowwise.quadratic`."""

    eta: Array
    slope: Array
    curvature: Array


class Family:
    """The base of the families, and that of a user's own loss, of which little is known.

    Attributes
    ----------
    name : str
        What messages call the loss.
    is_likelihood : bool
        Whether the loss is a negative log likelihood, up to its dispersion.
    has_link : bool
        Whether the mean differs from eta, and the variance follows the mean.
    is_binary : bool
        Whether a row may tell no more than a yes or a no.
    """

    name: ClassVar[str] = "a loss of your own"
    is_likelihood: ClassVar[bool] = False
    has_link: ClassVar[bool] = False
    is_binary: ClassVar[bool] = False

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def newton(self, y: Array, eta: Array) -> Working:
        """The loss's own second-order model, kept strictly convex."""
        slope, curvature = self.loss.derivatives(y, eta)
        least = LEAST_CURVATURE * (curvature.mean() or 1.0)
        return Working(eta, slope, np.maximum(curvature, least))

    def scoring(self, y: Array, eta: Array, weights: Array, count: float) -> Working:
        """The model of Fisher's scoring, with the expected curvature. It is safe to iterate on.

        The weights sum to 1, and ``count`` is the number of independent rows.
        """
        slope, curvature = self.loss.derivatives(y, eta)
        # With less curvature than this, the steps of the models would overshoot.
        mean = max(weights @ curvature, weights @ self.loss.majorant(y, eta) / 2)
        return Working(eta, slope, np.full(len(y), mean))

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        """A model whose fit varies from sample to sample as the fit does; or why none is known."""
        return f"a loss of your own, {self.loss!r}"

    def precision(self, problem: BlockProblem, unit: float) -> float:
        """The dispersion times the sum of the inverse variances of a model's responses."""
        return problem.total_weight

    def residuals(self, y: Array, eta: Array) -> Array:
        """Pearson's: y less its mean, over the root of its variance at a dispersion of 1."""
        return y - self.loss.mean(eta)

    def scores(self, y: Array, eta: Array) -> Array:
        """Residuals that have mean zero about a right fit, and that are bounded if the loss is."""
        return -self.loss.derivatives(y, eta)[0]

    def partial_residuals(self, y: Array, eta: Array) -> Array:
        """The residuals on the scale of eta."""
        return y - eta

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        """For a new y of weight 1, given eta and its standard errors."""
        raise SpecError(
            f"{self.loss!r} says nothing of how y is spread about the fit, so there is no "
            "prediction interval. Fit Quantile(0.025) and Quantile(0.975) for its two ends."
        )


class Gaussian(Family):
    name, is_likelihood = "squared loss", True

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        half = dispersion.quantile(tail) * np.sqrt(errors**2 + dispersion.value)
        return eta - half, eta + half


class Linked(Family):
    """A generalised linear model. Its defaults are those of a canonical link."""

    is_likelihood = has_link = True

    def variance(self, y: Array, eta: Array) -> Array:
        """That of y, at a dispersion of 1."""
        return np.maximum(self.loss.derivatives(y, eta)[1], TINY)

    def scoring(self, y: Array, eta: Array, weights: Array, count: float) -> Working:
        return self.newton(y, eta)

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        return self.newton(problem.response, eta)

    def precision(self, problem: BlockProblem, unit: float) -> float:
        return 2 * problem.total_weight * unit

    def residuals(self, y: Array, eta: Array) -> Array:
        return -self.loss.derivatives(y, eta)[0] / np.sqrt(self.variance(y, eta))

    def scores(self, y: Array, eta: Array) -> Array:
        return self.residuals(y, eta)

    def partial_residuals(self, y: Array, eta: Array) -> Array:
        slope, curvature = self.loss.derivatives(y, eta)
        return -slope / np.maximum(curvature, np.finfo(float).eps)


class Binomial(Linked):
    name, is_binary = "logistic loss", True

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        # The probit approximation to the mean of a logistic function of a normal variable.
        chance = self.loss.mean(eta / np.sqrt(1 + np.pi * errors**2 / 8))
        is_sure, likelier = np.minimum(chance, 1 - chance) <= tail, np.round(chance)
        return np.where(is_sure, likelier, 0 * chance), np.where(is_sure, likelier, 1 + 0 * chance)


class Counts(Linked):
    name = "Poisson loss"

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        """Quantiles of the negative binomial with the variance of y, and that of its mean too."""
        from scipy import stats

        mean, log_variance = np.maximum(self.loss.mean(eta), TINY**0.25), errors**2
        excess = np.maximum(dispersion.value - 1 + mean * np.minimum(log_variance, WIDEST), 1e-9)
        law = stats.nbinom(mean / excess, 1 / (1 + excess))
        lower = law.ppf(tail / 2)
        # A count cannot spend its share of the tail exactly. Pass what one end leaves to the other.
        upper = law.isf(tail - law.cdf(lower - 1))
        return np.maximum(lower, law.ppf(tail - law.sf(upper))), upper


class Robust(Family, ABC):
    """Bands rest on *pseudo-data*: the fit, plus each slope over its mean curvature (Cox, 1983)."""

    @abstractmethod
    def mean_curvatures(self, problem: BlockProblem, eta: Array) -> Array | str: ...

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        if np.ptp(problem.weights):
            return f"{self.loss!r} with unequal weights"
        if isinstance(means := self.mean_curvatures(problem, eta), str):
            return means
        # A row's precision goes as the square of its mean curvature.
        slope, shares = self.loss.derivatives(problem.response, eta)[0], means / means.mean()
        return Working(eta, slope * shares, means * shares)


class Clipped(Robust):
    name = "Huber loss"

    def mean_curvatures(self, problem: BlockProblem, eta: Array) -> Array | str:
        curvature = self.loss.derivatives(problem.response, eta)[1]
        if np.count_nonzero(curvature) < LEAST_INLIERS * len(eta):
            return f"{self.loss!r} when most residuals exceed delta, as here (Absolute() has one)"
        return np.full(len(eta), curvature.mean())


class Quantiles(Robust):
    name = "quantile loss"

    def scoring(self, y: Array, eta: Array, weights: Array, count: float) -> Working:
        """The kink is first blurred by a normal kernel."""
        from scipy.special import ndtr

        low, high = self.loss.slope_range(y)
        spread = np.ptp(np.quantile(eta - y, (0.25, 0.75))) / 1.34 or np.abs(eta - y).mean() or 1.0
        width = 0.9 * spread * max(count, 1.0) ** -0.2  # Silverman's rule
        distance = (eta - y) / width
        density = weights @ np.exp(-(distance**2) / 2) / (width * math.sqrt(2 * math.pi))
        mean = (high - low) * max(density, 0.02 / spread)
        return Working(eta, low + (high - low) * ndtr(distance), np.full(len(y), mean))

    def mean_curvatures(self, problem: BlockProblem, eta: Array) -> Array | str:
        low, high = self.loss.slope_range(problem.response)
        densities = row_densities(problem, eta, low / (low - high))
        if densities is None:
            return (
                f"{self.loss!r} with under {LEAST_TAIL} rows beyond the fit, or with tied residuals"
            )
        return (high - low) * densities


FAMILIES: dict[type, type[Family]] = {
    Squared: Gaussian,
    Logistic: Binomial,
    Poisson: Counts,
    Huber: Clipped,
    Absolute: Quantiles,
    Quantile: Quantiles,
}


def family_of(loss: Loss) -> Family:
    kind = next((FAMILIES[base] for base in type(loss).__mro__ if base in FAMILIES), Family)
    return kind(loss)


def pearson_dispersion(problem: BlockProblem, x: Array, residual_df: float) -> float:
    """Pearson's statistic over the residual degrees of freedom."""
    residuals = family_of(problem.loss).residuals(problem.response, problem.eta(x))
    return float(problem.total_weight * (problem.weights @ residuals**2) / max(residual_df, 1.0))
