"""Losses L(y, eta), where eta is the interpolant at a row's x.

Values are counted from the saturated loss, that of a perfect fit, so that they are not negative
and lose no digits to a large constant.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.value import Formula, latex_number

DOUBLINGS = 200  # of a bracket, before a slope counts as one that the loss never has
BISECTIONS = 60  # each gains a bit
TIGHT = 1e-6  # the share of a numerical Fenchel-Young gap that may be only a bound


class Loss(Formula, ABC):
    """The base of the losses. Subclass it to fit with a loss of your own.

    It must be convex in η, with a continuous first derivative. Only `value` and `derivatives` are
    required; the other methods have numerical defaults. Each takes arrays with an entry per row.

    Attributes
    ----------
    of_residual : bool
        Set it to True if the loss depends on y - η alone. The library then centres y.
    y_range : (float, float)
        The values of y that the loss takes.
    is_smooth : bool
        False only for `Absolute` and `Quantile`.
    has_dispersion : bool
        Whether the variance of y has a factor to be estimated.

    Examples
    --------
    >>> from mbs_model import Mesh, Model, Sobolev
    >>> class LogCosh(Loss):
    ...     def value(self, y, eta):
    ...         return np.logaddexp(eta - y, y - eta) - np.log(2)
    ...     def derivatives(self, y, eta):
    ...         return np.tanh(eta - y), 1 - np.tanh(eta - y) ** 2
    >>> Model(Mesh.at_data(), Sobolev(1), loss=LogCosh()).fit([0, 1], [1, 3], 9).values.round(6)
    array([2., 2.])
    """

    is_smooth: ClassVar[bool] = True
    of_residual: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = True
    y_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    @abstractmethod
    def value(self, y: Array, eta: Array) -> Array:
        """The loss less its least value over η, so that a perfect fit has 0."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The first and the second derivative in η."""

    def mean(self, eta: Array) -> Array:
        """What ``predict`` gives for η. By default, η."""
        return eta

    def variance(self, mean: Array) -> Array | None:
        """The variance of a y with this mean, at a dispersion of 1. By default None: unknown.

        Give it if the loss is a multiple of a negative log (quasi-)likelihood. The fit then has a
        dispersion, bands and tests.
        """
        return None

    def atom(self, y: Array, eta: Any) -> Any:
        """Your loss as a CVXPY expression with an entry per row. Only ``compile`` needs it."""
        return None

    def prox(self, y: Array, point: Array, step: Any) -> Array:
        """The η that minimises ``step * value(y, η) + (η - point) ** 2 / 2``."""
        near, far = point, point - step * self.derivatives(y, point)[0]
        for _ in range(BISECTIONS):
            middle = (near + far) / 2
            is_short = (middle - point + step * self.derivatives(y, middle)[0]) * (point - far) > 0
            near, far = np.where(is_short, middle, near), np.where(is_short, far, middle)
        return far

    def conjugate(self, y: Array, slope: Array) -> Array:
        """The convex conjugate in η."""
        low, high = self.slope_range(y)
        eta, inside = np.zeros(len(y)), np.clip(slope, low, high)
        value = self.fenchel_young(y, eta, inside) - self.value(y, eta)
        return np.where(slope == inside, value, np.inf)

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        """The least and the greatest first derivative: the domain of the conjugate."""
        return -np.inf, np.inf

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        """The Fenchel-Young gap: the height of the loss at η over its tangent of this slope."""

        def miss(at: Array) -> Array:
            return self.derivatives(y, at)[0] - slope

        # Bracket the point of tangency. Convexity bounds what the rest of the bracket could add.
        first, near = miss(eta), eta
        step = -2 * first / self.majorant(y, eta)
        for _ in range(DOUBLINGS):
            if not (is_short := miss(eta + step) * first > 0).any():
                break
            step = np.where(is_short, 2 * step, step)
        far, height = eta + step, self.value(y, eta)
        for _ in range(BISECTIONS):
            known = height - self.value(y, near) - slope * (eta - near)
            open_part = np.abs(miss(near) * (far - near))
            if open_part.sum() <= TIGHT * known.sum() + np.finfo(float).eps * height.sum():
                break
            middle = (near + far) / 2
            is_near = miss(middle) * first > 0
            near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)
        return np.where(is_short, np.inf, known + open_part)

    def majorant(self, y: Array, eta: Array) -> Array:
        """A positive curvature for each row, whose quadratic model is safe to step on."""
        curvature = self.derivatives(y, eta)[1]
        return np.maximum(curvature, curvature.mean() or 1.0)

    def best_constant(self, y: Array, weights: Array) -> float:
        """The constant η of least weighted loss. The weights sum to 1."""
        from scipy.optimize import brentq

        def slope(centre: float) -> float:
            return float(weights @ self.derivatives(y, np.full(len(y), centre))[0])

        centre, reach = (float(y.mean()), float(np.ptp(y))) if self.of_residual else (0.0, 0.0)
        reach = reach or 1.0
        with np.errstate(over="ignore"):
            for _ in range(DOUBLINGS):
                if slope(centre - reach) <= 0 <= slope(centre + reach):
                    return float(brentq(slope, centre - reach, centre + reach, xtol=1e-12 * reach))
                reach *= 2
        raise SpecError(f"No constant minimises {self!r} on this y. Check its first derivative.")

    def saturated(self, y: Array) -> Array:
        """What `value` has left out. It is added to ``Fit.objective``; by default, 0."""
        return np.zeros_like(y)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


class BuiltInLoss(Loss):
    """A loss of the library's own, which is trusted and has a closed form for everything."""

    of_residual = True

    def majorant(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta)[1]

    def best_constant(self, y: Array, weights: Array) -> float:
        return float(np.clip(weights @ y, y.min(), y.max()))


def require_consistent(loss: Loss, y: Array, eta: Array) -> None:
    """Refuse a loss whose value is negative, or disagrees with its derivatives, about eta.

    The certificate trusts all three, so a slip in one would pass a wrong fit as converged.
    """
    if isinstance(loss, BuiltInLoss):
        return
    found = [loss.value(y, eta), *loss.derivatives(y, eta)]
    if any(np.shape(part) != y.shape or not np.isfinite(part).all() for part in found):
        raise SpecError(f"value and derivatives of {loss!r} must give a finite number per row.")
    if min(found[0].min() + 1e-12 * np.abs(found[0]).max(), found[2].min()) < 0:
        raise SpecError(
            f"{loss!r} has a negative value or second derivative. A loss must be convex, and its "
            "value counted from that of a perfect fit."
        )
    step = 1e-3 * ((np.abs(y - eta).mean() or 1.0) if loss.of_residual else 1.0)
    (below, low), (above, high) = (
        (loss.value(y, at), loss.derivatives(y, at)[0]) for at in (eta - step, eta + step)
    )
    # The secant of a convex function lies between the slopes at its ends.
    secant = (above - below) / (2 * step)
    slack = 1e-6 * np.abs(secant).max() + 1e-14 * above.max() / step
    if (secant < low - slack).any() or (secant > high + slack).any():
        raise SpecError(f"The first derivative of {loss!r} is not that of its value. Check both.")


@dataclass(frozen=True)
class Squared(BuiltInLoss):
    """The squared residual. The fit estimates the mean."""

    def value(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return 2 * (eta - y), np.full(len(y), 2.0)

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        return (eta - y - slope / 2) ** 2

    def _latex(self) -> str:
        return r"(y - \eta)^2"


class _Kinked(BuiltInLoss):
    """Linear on each side of eta = y, with the two slopes of ``slope_range``."""

    is_smooth = False

    def value(self, y: Array, eta: Array) -> Array:
        low, high = self.slope_range(y)
        return np.maximum(low * (eta - y), high * (eta - y))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        low, high = self.slope_range(y)
        return np.where(eta < y, low, high) * (eta != y), np.zeros(len(y))

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        return self.value(y, eta) - slope * (eta - y)

    def majorant(self, y: Array, eta: Array) -> Array:
        return np.full(len(y), 1 / (np.abs(y - eta).mean() or 1.0))

    def best_constant(self, y: Array, weights: Array) -> float:
        low, high = self.slope_range(y)
        return float(np.quantile(y, low / (low - high), weights=weights, method="inverted_cdf"))


@dataclass(frozen=True)
class Absolute(_Kinked):
    """The absolute residual. The fit estimates the median."""

    def slope_range(self, y: Array) -> tuple[Any, Any]:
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

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        return -self.tau, 1 - self.tau

    def _latex(self) -> str:
        return rf"\rho_{{{latex_number(self.tau)}}}(y - \eta)"


@dataclass(frozen=True)
class Huber(BuiltInLoss):
    """r² for a residual r within δ, and 2δ|r| - δ² beyond.

    Parameters
    ----------
    delta : float
        Where the loss turns linear, in the units of y.
    """

    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checks.real(self.delta, "delta", 0, strict=True))

    def value(self, y: Array, eta: Array) -> Array:
        value = np.subtract(eta, y, dtype=float)  # in place: a new array costs more than its sums
        inner = np.clip(value, -self.delta, self.delta)
        value *= 2
        value -= inner
        value *= inner
        return value

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        residual = eta - y
        inner = np.clip(residual, -self.delta, self.delta)
        curvature = 2.0 * (inner == residual)
        inner *= 2
        return inner, curvature

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        return -2 * self.delta, 2 * self.delta

    def fenchel_young(self, y: Array, eta: Array, slope: Array) -> Array:
        gap = np.subtract(y, eta, dtype=float)
        gap += slope / 4
        gap *= slope
        gap += self.value(y, eta)
        return gap

    def majorant(self, y: Array, eta: Array) -> Array:
        return 2 * self.delta / np.maximum(np.abs(y - eta), self.delta)

    def best_constant(self, y: Array, weights: Array) -> float:
        from scipy.optimize import brentq

        def slope(centre: float) -> float:
            return float(weights @ np.clip(centre - y, -self.delta, self.delta))

        precision = 1e-9 * min(np.ptp(y), self.delta)
        return float(brentq(slope, y.min(), y.max(), xtol=precision) if precision else y[0])

    def _latex(self) -> str:
        return rf"\mathrm{{huber}}_{{{latex_number(self.delta)}}}(y - \eta)"


def is_piecewise_quadratic(loss: Loss) -> bool:
    """Whether the loss keeps the problem a quadratic programme."""
    return isinstance(loss, BuiltInLoss) and loss.of_residual
