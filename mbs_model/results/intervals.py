"""From estimates and their posterior to standard errors and intervals."""

from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.errors import SpecError
from mbs_model.inference.posterior import Noise, Posterior
from mbs_model.results.prediction import read_offset
from mbs_model.spec import checks
from mbs_model.spec.loss import Logistic, Loss, Poisson, Squared

KINDS = "confidence", "simultaneous", "prediction"
# The variance of a log mean is cut off here, where its interval already runs from 0 past 10^17.
WIDEST = 400.0


class Interval(NamedTuple):
    """The ends of an interval at each point."""

    lower: Any
    upper: Any


class Estimates(NamedTuple):
    """Values of η or of a derivative, each of which is a row times the coefficients.

    The offset is not part of them. ``values`` is NaN where there is no estimate.
    """

    values: Array
    rows: Sparse
    posterior: Posterior
    limits: tuple[float, float] = (-np.inf, np.inf)  # that constraints put on the values
    more: Array | float = 0.0  # variance, that is not the coefficients'

    def errors(self) -> Array:
        errors = np.hypot(self.posterior.errors(self.rows, self.values), np.sqrt(self.more))
        return np.where(np.isnan(self.values), np.nan, errors)


def check_level(level: Any, name: str = "level") -> float:
    if not 0 < checks.real(level, name) < 1:
        raise SpecError(f"{name} must lie strictly between 0 and 1, as 0.95 does; got {level!r}.")
    return float(level)


class Band(NamedTuple):
    """A request for an interval. ``link`` says to stay on the scale of η."""

    loss: Loss
    tail: float
    kind: str
    link: bool
    is_derivative: bool

    @classmethod
    def checked(cls, loss: Loss, level: Any, kind: Any, link: bool, is_derivative: bool) -> "Band":
        tail, kind = 1 - check_level(level), checks.choice(kind, "kind", KINDS)
        if kind == "prediction":
            _require_distribution(loss, is_derivative or (link and loss.has_link))
        return cls(loss, tail, kind, link, is_derivative)

    def interval(self, estimates: Estimates, offset: Any = None) -> Interval:
        values, errors, posterior = estimates.values, estimates.errors(), estimates.posterior
        offset = 0.0 if self.is_derivative else read_offset(offset, len(values))
        if self.kind == "prediction":
            return _prediction(self.loss, values + offset, errors, posterior.noise, self.tail)
        multiple = posterior.noise.quantile(self.tail)
        if self.kind == "simultaneous":
            rows = estimates.rows[errors > 0]
            multiple = posterior.simultaneous_quantile(
                rows, self.tail, bool(np.any(estimates.more))
            )
        # A solver may leave the fit a rounding error past a limit.
        limits = np.minimum(estimates.limits[0], values), np.maximum(estimates.limits[1], values)
        ends = [np.clip(values + side * multiple * errors, *limits) + offset for side in (-1, 1)]
        return Interval(*(ends if self.link else map(self.loss.mean, ends)))


def _require_distribution(loss: Loss, is_of_eta: bool) -> None:
    if is_of_eta:
        raise SpecError(
            "A prediction interval is for a new y, which has no derivative and no link. "
            "Leave those out, or use kind='confidence'."
        )
    if not isinstance(loss, Squared | Logistic | Poisson):
        raise SpecError(
            f"{loss!r} says nothing of how y is spread about the fit, so there is no prediction "
            "interval. Fit Quantile(0.025) and Quantile(0.975) for its two ends."
        )


def _prediction(loss: Loss, eta: Array, errors: Array, noise: Noise, tail: float) -> Interval:
    if isinstance(loss, Squared):
        half = noise.quantile(tail) * np.sqrt(errors**2 + noise.dispersion)
        return Interval(eta - half, eta + half)
    if isinstance(loss, Poisson):
        return _counts(loss.mean(eta), np.minimum(errors**2, WIDEST), noise.dispersion, tail)
    # The probit approximation to the mean of a logistic function of a normal variable.
    chance = loss.mean(eta / np.sqrt(1 + np.pi * errors**2 / 8))
    is_sure, likelier = np.minimum(chance, 1 - chance) <= tail, np.round(chance)
    return Interval(*(np.where(is_sure, likelier, end + 0 * chance) for end in (0.0, 1.0)))


def _counts(mean: Array, log_variance: Array, dispersion: float, tail: float) -> Interval:
    """Quantiles of the negative binomial with the variance of y, and that of its mean besides."""
    from scipy import stats

    mean = np.maximum(mean, np.finfo(float).tiny ** 0.25)
    excess = np.maximum(dispersion - 1 + mean * log_variance, 1e-9)  # variance over mean, less 1
    law = stats.nbinom(mean / excess, 1 / (1 + excess))
    lower = law.ppf(tail / 2)
    # A count cannot spend its share of the tail exactly. Pass what one end leaves to the other.
    upper = law.isf(tail - law.cdf(lower - 1))
    return Interval(np.maximum(lower, law.ppf(tail - law.sf(upper))), upper)
