"""Any loss as weighted least squares, about a fit: the *working* response and weights."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.solvers.newton import LEAST_CURVATURE
from mbs_model.spec.loss import BuiltInLoss

# Past these limits the coverage study found bands too narrow.
LEAST_INLIERS = 1 / 3  # the share of residuals within Huber's delta
LEAST_TAIL = 15  # the rows expected beyond a quantile
TOUCHED = 1e-6  # of the mean residual: a row this near a quantile fit is one that it interpolates
MOST_TRENDS = 12  # of the functions that the penalty leaves free, along which the spread may vary
TREND_ROWS = 5000  # give the spread to about 3%

Working = tuple[Quadratic, float] | str  # see `equivalent_squares`


def working_model(problem: BlockProblem, x: Array) -> Quadratic:
    """The loss's quadratic model about x. Its lam is the problem's over `working_unit`."""
    if not isinstance(problem, Rowwise):
        return problem.proxy
    eta = problem.eta(x)
    slope, curvature = problem.loss.derivatives(problem.response, eta)
    least = LEAST_CURVATURE * (curvature.mean() or 1.0)
    return problem.quadratic(eta, slope, np.maximum(curvature, least))


def working_unit(problem: BlockProblem, model: Quadratic) -> float:
    """The loss of a problem, over that of its quadratic model."""
    return 1.0 if model is problem else model.total_weight


def pearson_dispersion(problem: BlockProblem, x: Array, df: float) -> float:
    """Pearson's statistic over the residual degrees of freedom, for a loss with a link."""
    slope, curvature = problem.loss.derivatives(problem.response, problem.eta(x))
    squares = problem.weights @ (slope**2 / np.maximum(curvature, np.finfo(float).tiny))
    return float(problem.total_weight * squares / max(problem.count - df, 1.0))


def equivalent_squares(problem: BlockProblem, x: Array) -> Working:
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
        means = np.full(len(eta), curvature.mean())
        if np.count_nonzero(curvature) < LEAST_INLIERS * len(eta):
            return f"{loss!r} when most residuals exceed delta, as here (Absolute() has one)"
    else:
        low, high = loss.slope_range(problem.response)
        sizes = np.abs(residuals := problem.response - eta)
        is_free, tau = sizes > TOUCHED * sizes.mean(), low / (low - high)
        density, count = math.nan, np.count_nonzero(is_free)
        if min(tau, 1 - tau) * count >= LEAST_TAIL and 2 * count >= len(eta):
            spreads = _spreads(problem, eta, sizes, is_free)
            density = _density((residuals / spreads)[is_free], tau)
        if not 0 < density < math.inf:
            return f"{loss!r} with under {LEAST_TAIL} rows beyond the fit, or with tied residuals"
        means = (high - low) * density / spreads
    # A row's precision goes as the square of its mean curvature.
    shares = means / means.mean()
    return problem.quadratic(eta, slope * shares, means * shares), problem.total_weight


def _spreads(problem: Rowwise, eta: Array, sizes: Array, is_free: Array) -> Array:
    """Each row's spread, up to a factor: log-linear in the fit and in the unpenalised functions.

    The slopes are shrunk by their F statistic, so even noise usually gets none.
    """
    free = problem.stacked.null_basis
    trends = free.toarray().T if free.shape[1] <= MOST_TRENDS else ()
    columns = np.array([eta, *(problem.eta(x) - problem.offset for x in trends)])
    columns = columns[columns.std(axis=1) > TOUCHED * np.abs(columns).max(axis=1)]
    columns = (columns - columns.mean(axis=1)[:, None]) / columns.std(axis=1)[:, None]
    rows = np.flatnonzero(is_free)
    rows = rows[:: len(rows) // TREND_ROWS + 1]
    some, logs = columns[:, rows].T, np.log(sizes[rows])
    some, logs = some - some.mean(axis=0), logs - logs.mean()
    slopes, _, rank, _ = np.linalg.lstsq(some, logs, rcond=1e-4)
    explained, left = np.sum((some @ slopes) ** 2), np.sum((logs - some @ slopes) ** 2)
    chance = (rank + 1) * left / max(len(rows) - rank - 1, 1)
    if not explained > chance:
        return np.ones(len(eta))
    trend = (1 - chance / explained) * slopes
    return np.exp(np.clip(trend @ columns, *np.quantile(trend @ columns[:, rows], [0.02, 0.98])))


def _density(residuals: Array, tau: float) -> float:
    """The density of the noise at its quantile, with Hall and Sheather's (1988) bandwidth."""
    from scipy.special import ndtri

    room, z = min(tau, 1 - tau), ndtri(tau)
    shape = 1.5 * math.exp(-(z**2)) / (2 * math.pi) / (2 * z**2 + 1)
    width = min((ndtri(0.975) ** 2 * shape / len(residuals)) ** (1 / 3), 0.9 * room)
    low, high = np.quantile(residuals, [tau - width, tau + width])
    return 2 * width / (high - low) if high > low else math.inf
