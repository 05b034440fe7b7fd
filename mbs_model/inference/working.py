"""Any loss as weighted least squares, about a fit: the *working* response and weights."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem, Quadratic, Rowwise
from mbs_model.solvers.newton import LEAST_CURVATURE
from mbs_model.spec.loss import BuiltInLoss

# Past these limits the coverage study found bands too narrow.
LEAST_INLIERS = 1 / 3  # the share of residuals within Huber's delta
LEAST_TAIL = 15  # the rows expected beyond a quantile
TOUCHED = 1e-6  # of the mean residual: a row this near a quantile fit is one that it interpolates

Working = tuple[Quadratic, float] | str  # see `equivalent_squares`


def working_model(problem: Problem, x: Array) -> Quadratic:
    """The loss's quadratic model about x. Its lam is the problem's over `working_unit`."""
    if not isinstance(problem, Rowwise):
        return problem.proxy
    eta = problem.eta(x)
    slope, curvature = problem.loss.derivatives(problem.response, eta)
    least = LEAST_CURVATURE * (curvature.mean() or 1.0)
    return problem.quadratic(eta, slope, np.maximum(curvature, least))


def working_unit(problem: Problem, model: Quadratic) -> float:
    """The loss of a problem, over that of its quadratic model."""
    return 1.0 if model is problem else model.total_weight


def pearson_dispersion(problem: Problem, x: Array, df: float) -> float:
    """Pearson's statistic over the residual degrees of freedom, for a loss with a link."""
    slope, curvature = problem.loss.derivatives(problem.response, problem.eta(x))
    squares = problem.weights @ (slope**2 / np.maximum(curvature, np.finfo(float).tiny))
    return float(problem.total_weight * squares / max(problem.count - df, 1.0))


def equivalent_squares(problem: Problem, x: Array) -> Working:
    """Least squares that vary from sample to sample as the fit does, with their total precision.

    Or the kind of model, if there are none to be trusted. A robust loss gives *pseudo-data*: the
    fit, plus each row's slope over the mean curvature (Cox, 1983).
    """
    loss = problem.loss
    if not isinstance(problem, Rowwise):
        return problem.proxy, problem.total_weight
    if not isinstance(loss, BuiltInLoss):
        return f"a loss of your own, {loss!r}"
    if loss.has_link:
        model = working_model(problem, x)
        return model, 2 * problem.total_weight * model.total_weight
    if np.ptp(problem.weights):
        return f"{loss!r} with unequal weights"
    eta = problem.eta(x)
    slope, curvature = loss.derivatives(problem.response, eta)
    if loss.is_smooth:
        mean = float(curvature.mean())
        if np.count_nonzero(curvature) < LEAST_INLIERS * len(eta):
            return f"{loss!r} when most residuals exceed delta, as here (Absolute() has one)"
    else:
        low, high = loss.slope_range(problem.response)
        mean = (high - low) * _density(problem.response - eta, low / (low - high))
        if not 0 < mean < math.inf:
            return f"{loss!r} with under {LEAST_TAIL} rows beyond the fit, or with tied residuals"
    return problem.quadratic(eta, slope, np.full(len(eta), mean)), problem.total_weight


def _density(residuals: Array, tau: float) -> float:
    """The density of the noise at its quantile, with Hall and Sheather's (1988) bandwidth."""
    from scipy.special import ndtri

    sizes = np.abs(residuals)
    free, room, z = residuals[sizes > TOUCHED * sizes.mean()], min(tau, 1 - tau), ndtri(tau)
    if room * len(free) < LEAST_TAIL or 2 * len(free) < len(residuals):
        return math.nan
    shape = 1.5 * math.exp(-(z**2)) / (2 * math.pi) / (2 * z**2 + 1)
    width = min((ndtri(0.975) ** 2 * shape / len(free)) ** (1 / 3), 0.9 * room)
    low, high = np.quantile(free, [tau - width, tau + width])
    return 2 * width / (high - low) if high > low else math.inf
