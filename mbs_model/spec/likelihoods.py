"""The losses of generalised linear models: negative log likelihoods, with η behind a link."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.loss import BuiltInLoss, Loss
from mbs_model.spec.value import latex_number

FAR = 40.0  # stands in for the best constant, which is infinite where y is at an end of its range
TANGENT_STEPS = 60  # of Newton's method for a point of tangency; near an optimum it takes one


class _Likelihood(BuiltInLoss):
    of_residual = False


def is_exponential(loss: Loss) -> bool:
    """Whether the curvature is always positive, but dies away as the mean nears a limit."""
    return isinstance(loss, _Likelihood)


@dataclass(frozen=True, repr=False)
class _Canonical(_Likelihood):
    """η is the natural parameter, and the slope is the mean less y."""

    overdispersed: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "overdispersed", checks.flag(self.overdispersed, "overdispersed"))

    @property
    def has_dispersion(self) -> bool:  # type: ignore[override]
        return self.overdispersed

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        return self.y_range[0] - y, self.y_range[1] - y

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        return self.value(np.clip(y + slope, *self.y_range), eta)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'overdispersed=True' * self.overdispersed})"


class _LogLink(_Likelihood):
    y_range: ClassVar[tuple[float, float]] = 0.0, np.inf

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def best_constant(self, y: Array, weights: Array) -> float:
        return float(np.log(weights @ y)) if y.any() else -FAR


def _x_log_x(x: Array) -> Array:
    return x * np.log(x + (x == 0))


def _over_tangent(height: Array, eta: Array) -> Array:
    """The height of exp at eta over its tangent at the point where it is ``height``."""
    positive = height + (height == 0)
    miss = eta - np.log(positive)
    with np.errstate(over="ignore"):
        return np.where(height > 0, positive * (np.expm1(miss) - miss), np.exp(eta))


@dataclass(frozen=True, repr=False)
class Logistic(_Canonical):
    """log(1 + exp(η)) - yη, for classes, or proportions with the trials as weight.

    η is the log odds.

    Parameters
    ----------
    overdispersed : bool
        As in `Poisson`, for proportions that vary more than their trials explain.
    """

    overdispersed: bool = False
    y_range = (0.0, 1.0)

    def value(self, y: Array, eta: Array) -> Array:
        value = np.log1p(np.exp(-np.abs(eta)))
        value += ((eta > 0) - y) * eta
        return value - self.saturated(y) if np.any((y > 0) & (y < 1)) else value

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        rarer = np.exp(-np.abs(eta))
        rarer /= 1 + rarer
        slope = np.subtract(~np.signbit(eta), y, dtype=float)
        slope -= np.copysign(rarer, eta)
        return slope, rarer * (1 - rarer)

    def best_constant(self, y: Array, weights: Array) -> float:
        ones, zeros = np.maximum([weights @ y, weights @ (1 - y)], np.exp(-FAR))
        return float(np.log(ones / zeros))

    def saturated(self, y: Array) -> Array:
        return -_x_log_x(y) - _x_log_x(1 - y)

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def _latex(self) -> str:
        return r"\log(1 + e^\eta) - y \eta"


@dataclass(frozen=True, repr=False)
class Poisson(_Canonical, _LogLink):
    """exp(η) - yη, for counts, or for rates with the exposure as weight. η is the log mean.

    Parameters
    ----------
    overdispersed : bool
        Take the variance to be a multiple of the mean, estimated by Pearson's statistic. The fit
        at a given λ is the same; bands, p-values and the choice of λ allow for the multiple.
    """

    overdispersed: bool = False

    def value(self, y: Array, eta: Array) -> Array:
        return _over_tangent(y, eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return mean - y, mean

    def saturated(self, y: Array) -> Array:
        return y - _x_log_x(y)

    def variance(self, mean: Array) -> Array:
        return mean

    def _latex(self) -> str:
        return r"e^\eta - y \eta"


@dataclass(frozen=True)
class Gamma(_LogLink):
    """y/μ + η, for positive amounts whose spread follows their mean μ = exp(η).

    The variance is φμ², for a dispersion φ that is estimated.
    """

    y_range = (float(np.finfo(float).tiny), np.inf)

    def value(self, y: Array, eta: Array) -> Array:
        miss = np.log(y) - eta
        with np.errstate(over="ignore"):
            return np.expm1(miss) - miss

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        ratio = y * self.mean(-eta)
        return 1 - ratio, ratio

    def majorant(self, y: Array, eta: Array) -> Array:
        return np.maximum(self.derivatives(y, eta)[1], 1.0)

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        return -np.inf, 1.0

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        return _over_tangent(np.maximum(1 - slope, 0.0), np.log(y) - eta)

    def saturated(self, y: Array) -> Array:
        return 1 + np.log(y)

    def variance(self, mean: Array) -> Array:
        return mean**2

    def _latex(self) -> str:
        return r"y e^{-\eta} + \eta"


@dataclass(frozen=True)
class NegativeBinomial(_LogLink):
    """(y + θ) log(θ + μ) - yη, for counts whose variance is μ + μ²/θ, with μ = exp(η).

    Parameters
    ----------
    theta : float, optional
        Positive; the larger, the nearer to `Poisson`. By default it is estimated, and
        ``fit.model.loss`` has it.
    """

    theta: float | None = None
    has_dispersion = False

    def __post_init__(self) -> None:
        if self.theta is not None:
            object.__setattr__(self, "theta", checks.real(self.theta, "theta", 0, strict=True))

    @property
    def _theta(self) -> float:
        return _given(self, "theta")

    def value(self, y: Array, eta: Array) -> Array:
        return self.fenchel_young(y, eta, np.zeros(len(y)))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        theta, trials = self._theta, y + self._theta
        odds = np.exp(np.clip(eta - np.log(theta), -700, 700))
        failure = 1 / (1 + odds)
        return (theta * odds - y) * failure, trials * (odds * failure) * failure

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        return -y, self._theta

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        """The loss is that of y successes and θ failures, at log odds of η - log θ."""
        log_odds, logs = eta - np.log(self._theta), np.log(y + self._theta)
        logs -= np.log1p(np.exp(-np.abs(log_odds)))
        successes, failures = np.maximum(y + slope, 0.0), np.maximum(self._theta - slope, 0.0)
        gap = _over_tangent(successes, logs + np.minimum(log_odds, 0))
        return gap + _over_tangent(failures, logs - np.maximum(log_odds, 0))

    def saturated(self, y: Array) -> Array:
        return _x_log_x(y + self._theta) - _x_log_x(y)

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self._theta

    def _latex(self) -> str:
        theta = r"\theta" if self.theta is None else latex_number(self.theta)
        return rf"(y + {theta}) \log({theta} + e^\eta) - y \eta"


@dataclass(frozen=True)
class Tweedie(_LogLink):
    """μ^(2-p)/(2-p) - y μ^(1-p)/(1-p), for amounts that may be exactly 0, with μ = exp(η).

    Such a y is a sum of a Poisson number of gamma amounts. Its variance is φμ^p, for a dispersion φ
    that is estimated.

    Parameters
    ----------
    power : float, optional
        p, strictly between 1 and 2. By default it is estimated, and ``fit.model.loss`` has it.
    """

    power: float | None = None

    def __post_init__(self) -> None:
        if self.power is not None:
            object.__setattr__(self, "power", checks.real(self.power, "power"))
            if not 1 < self.power < 2:
                raise SpecError(
                    f"power must lie strictly between 1 and 2; got {self.power}. At those ends, "
                    "use Poisson(overdispersed=True) or Gamma()."
                )

    @property
    def _rates(self) -> tuple[float, float]:
        """The a and b for which the slope is exp(aη) - y exp(-bη). They add up to 1."""
        power = _given(self, "power")
        return 2 - power, power - 1

    def value(self, y: Array, eta: Array) -> Array:
        (a, b), logs = self._rates, np.log(y + (y == 0))
        with np.errstate(over="ignore"):
            near = np.expm1(a * (eta - logs)) / a + np.expm1(b * (logs - eta)) / b
            return np.where(y > 0, np.exp(a * logs) * np.maximum(near, 0), np.exp(a * eta) / a)

    def _parts(self, y: Array, eta: Array) -> tuple[Array, Array]:
        a, b = self._rates
        return self.mean(a * eta), y * np.exp(np.minimum(-b * eta, 600))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        (a, b), (rising, falling) = self._rates, self._parts(y, eta)
        return rising - falling, a * rising + b * falling

    def majorant(self, y: Array, eta: Array) -> Array:
        return np.maximum(self.derivatives(y, eta)[1], self._parts(y, eta)[0])

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        return np.where(y > 0, -np.inf, 0.0), np.inf

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        """Any split of the slope between the two exponentials bounds the gap. The best gives it."""
        (a, b), at = self._rates, eta
        for _ in range(TANGENT_STEPS):
            rising, falling = self._parts(y, at)
            sides = rising + np.maximum(-slope, 0), falling + np.maximum(slope, 0)
            with np.errstate(all="ignore"):  # the log of their ratio is nearly linear
                step = np.log(sides[1] / sides[0]) / (
                    a * rising / sides[0] + b * falling / sides[1]
                )
            if not np.abs(step := np.where(y > 0, step, 0.0).clip(-FAR, FAR)).max() > 1e-9:
                break
            at = at + step
        rising, falling = np.where(
            slope > 0, [falling + slope, falling], [rising * (y > 0), rising * (y > 0) - slope]
        )
        with np.errstate(divide="ignore"):
            other = _over_tangent(falling, np.log(y) - b * eta)
        return _over_tangent(rising, a * eta) / a + other / b

    def saturated(self, y: Array) -> Array:
        a, b = self._rates
        return y**a / (a * b)

    def variance(self, mean: Array) -> Array:
        return mean ** (1 + self._rates[1])

    def _latex(self) -> str:
        p = "p" if self.power is None else latex_number(self.power)
        first, second = (rf"\frac{{e^{{({a} - {p}) \eta}}}}{{{a} - {p}}}" for a in (2, 1))
        return f"{first} - y {second}"


def _given(loss: Loss, name: str) -> float:
    if (value := getattr(loss, name)) is None:
        raise SpecError(f"{loss!r} has no {name} yet. Give one, or use fit.model.loss.")
    return float(value)
