"""Losses L(y, eta), where eta is the interpolant at a row's x.

A loss gives the solvers its value, its derivatives in eta, and its convex conjugate. Values are
counted from the loss of a perfect fit, so that they are not negative and lose no digits to a
large constant; ``_perfect`` is that constant.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.value import Formula, latex_number


class Loss(Formula):
    """The base of the losses."""

    _smooth: ClassVar[bool] = True  # has a continuous derivative
    _piecewise_quadratic: ClassVar[bool] = True  # keeps the problem a QP
    _of_residual: ClassVar[bool] = True  # depends on y - eta alone
    _y_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    def _value(self, y: Array, eta: Array) -> Array:
        raise NotImplementedError

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The first and the second derivative."""
        raise NotImplementedError

    def _slopes(self, y: Array) -> tuple[Any, Any]:
        """The least and the greatest derivative: the domain of the conjugate."""
        raise NotImplementedError

    def _above_tangent(self, y: Array, eta: Array, slope: Array) -> Array:
        """The height at ``eta`` over the tangent of this slope: the Fenchel-Young gap."""
        raise NotImplementedError

    def _majorant(self, y: Array, eta: Array) -> Array:
        """A positive curvature for a quadratic model that is safe to step on."""
        return self._derivatives(y, eta)[1]

    def _constant(self, y: Array, weights: Array) -> float:
        """The best constant eta."""
        return float(np.clip(weights @ y, y.min(), y.max()))

    def _perfect(self, y: Array) -> Array:
        return np.zeros_like(y)

    def _mean(self, eta: Array) -> Array:
        return eta


@dataclass(frozen=True)
class Squared(Loss):
    """The squared residual. The fit estimates the mean."""

    def _value(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return 2 * (eta - y), np.full(len(y), 2.0)

    def _slopes(self, y: Array) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def _above_tangent(self, y: Array, eta: Array, slope: Array) -> Array:
        return (eta - y - slope / 2) ** 2

    def _latex(self) -> str:
        return r"(y - \eta)^2"


class _Kinked(Loss):
    """Linear on each side of eta = y, with the two slopes of ``_slopes``."""

    _smooth = False

    def _value(self, y: Array, eta: Array) -> Array:
        low, high = self._slopes(y)
        return np.maximum(low * (eta - y), high * (eta - y))

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        low, high = self._slopes(y)
        return np.where(eta < y, low, high) * (eta != y), np.zeros(len(y))

    def _above_tangent(self, y: Array, eta: Array, slope: Array) -> Array:
        return self._value(y, eta) - slope * (eta - y)

    def _majorant(self, y: Array, eta: Array) -> Array:
        return np.full(len(y), 1 / (np.abs(y - eta).mean() or 1.0))

    def _constant(self, y: Array, weights: Array) -> float:
        low, high = self._slopes(y)
        return float(np.quantile(y, low / (low - high), weights=weights, method="inverted_cdf"))


@dataclass(frozen=True)
class Absolute(_Kinked):
    """The absolute residual. The fit estimates the median."""

    def _slopes(self, y: Array) -> tuple[Any, Any]:
        return -1.0, 1.0

    def _latex(self) -> str:
        return r"\left| y - \eta \right|"


@dataclass(frozen=True)
class Quantile(_Kinked):
    """The check loss max(τr, (τ - 1)r) of the residual r. The fit estimates that quantile.

    Parameters
    ----------
    tau : float
        The level, strictly between 0 and 1.
    """

    tau: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", checks.real(self.tau, "tau"))
        if not 0 < self.tau < 1:
            raise SpecError(f"tau must lie strictly between 0 and 1; got {self.tau}.")

    def _slopes(self, y: Array) -> tuple[Any, Any]:
        return -self.tau, 1 - self.tau

    def _latex(self) -> str:
        return rf"\rho_{{{latex_number(self.tau)}}}(y - \eta)"


@dataclass(frozen=True)
class Huber(Loss):
    """r² for a residual r within δ, and 2δ|r| - δ² beyond.

    Parameters
    ----------
    delta : float
        Where the loss turns linear, in the units of y.
    """

    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checks.real(self.delta, "delta", 0, strict=True))

    def _value(self, y: Array, eta: Array) -> Array:
        residual = eta - y
        inner = np.clip(residual, -self.delta, self.delta)
        return inner * (2 * residual - inner)

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        residual = eta - y
        inner = np.clip(residual, -self.delta, self.delta)
        return 2 * inner, 2.0 * (inner == residual)

    def _slopes(self, y: Array) -> tuple[Any, Any]:
        return -2 * self.delta, 2 * self.delta

    def _above_tangent(self, y: Array, eta: Array, slope: Array) -> Array:
        return self._value(y, eta) - slope * (eta - y) + slope**2 / 4

    def _majorant(self, y: Array, eta: Array) -> Array:
        return 2 * self.delta / np.maximum(np.abs(y - eta), self.delta)

    def _constant(self, y: Array, weights: Array) -> float:
        from scipy.optimize import brentq

        def slope(centre: float) -> float:
            return float(weights @ np.clip(centre - y, -self.delta, self.delta))

        precision = 1e-9 * min(np.ptp(y), self.delta)
        return float(brentq(slope, y.min(), y.max(), xtol=precision) if precision else y[0])

    def _latex(self) -> str:
        return rf"\mathrm{{huber}}_{{{latex_number(self.delta)}}}(y - \eta)"


class _Likelihood(Loss):
    """A negative log-likelihood in its natural parameter."""

    _piecewise_quadratic = False
    _of_residual = False
    # Where y is at an end of its range the best constant is infinite; this stands in for it.
    _FAR = 40.0

    def _slopes(self, y: Array) -> tuple[Any, Any]:
        return self._y_range[0] - y, self._y_range[1] - y

    def _above_tangent(self, y: Array, eta: Array, slope: Array) -> Array:
        return self._value(np.clip(y + slope, *self._y_range), eta)


def _x_log_x(x: Array) -> Array:
    return x * np.log(np.where(x > 0, x, 1.0))


@dataclass(frozen=True)
class Logistic(_Likelihood):
    """log(1 + exp(η)) - yη, for classes or proportions in [0, 1]. η is the log odds."""

    _y_range = (0.0, 1.0)

    def _value(self, y: Array, eta: Array) -> Array:
        value = np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta
        return value - self._perfect(y) if (y * (1 - y)).any() else value

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        odds = np.exp(-np.abs(eta))
        rarer = odds / (1 + odds)
        return (eta > 0) - y + np.where(eta > 0, -rarer, rarer), rarer * (1 - rarer)

    def _constant(self, y: Array, weights: Array) -> float:
        ones, zeros = np.maximum([weights @ y, weights @ (1 - y)], np.exp(-self._FAR))
        return float(np.log(ones / zeros))

    def _perfect(self, y: Array) -> Array:
        return -_x_log_x(y) - _x_log_x(1 - y)

    def _mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))

    def _latex(self) -> str:
        return r"\log(1 + e^\eta) - y \eta"


@dataclass(frozen=True)
class Poisson(_Likelihood):
    """exp(η) - yη, for counts, or for rates with the exposure as weight. η is the log mean."""

    _y_range = (0.0, np.inf)

    def _value(self, y: Array, eta: Array) -> Array:
        positive = np.where(y > 0, y, 1.0)
        miss = eta - np.log(positive)
        with np.errstate(over="ignore"):
            return np.where(y > 0, positive * (np.expm1(miss) - miss), np.exp(eta))

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        return mean - y, mean

    def _constant(self, y: Array, weights: Array) -> float:
        return float(np.log(weights @ y)) if y.any() else -self._FAR

    def _perfect(self, y: Array) -> Array:
        return y - _x_log_x(y)

    def _mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def _latex(self) -> str:
        return r"e^\eta - y \eta"
