"""The density of the noise at a fitted quantile, on which that quantile's variance depends."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem

LEAST_TAIL = 15  # rows expected beyond a quantile; with fewer, simulated bands were too narrow
TOUCHED = 1e-6  # of the mean residual: a row this near a quantile fit is one that it interpolates
MOST_TRENDS = 12  # of the functions that the penalty leaves free, along which the spread may vary
TREND_ROWS = 5000  # give the spread to about 3%


def row_densities(problem: BlockProblem, eta: Array, tau: float) -> Array | None:
    """The density at each row; None if too few rows lie beyond the fit, or too many on it."""
    sizes = np.abs(residuals := problem.response - eta)
    is_free = sizes > TOUCHED * sizes.mean()
    count = np.count_nonzero(is_free)
    if min(tau, 1 - tau) * count < LEAST_TAIL or 2 * count < len(eta):
        return None
    spreads = _spreads(problem, eta, sizes, is_free)
    density = _density((residuals / spreads)[is_free], tau)
    return density / spreads if 0 < density < math.inf else None


def _spreads(problem: BlockProblem, eta: Array, sizes: Array, is_free: Array) -> Array:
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
    logs = np.clip(trend @ columns, *np.quantile(trend @ columns[:, rows], [0.02, 0.98]))
    return np.exp(logs - logs.mean())


def _density(residuals: Array, tau: float) -> float:
    """The density of the noise at its quantile, with Hall and Sheather's (1988) bandwidth."""
    from scipy.special import ndtri

    room, z = min(tau, 1 - tau), ndtri(tau)
    shape = 1.5 * math.exp(-(z**2)) / (2 * math.pi) / (2 * z**2 + 1)
    width = min((ndtri(0.975) ** 2 * shape / len(residuals)) ** (1 / 3), 0.9 * room)
    low, high = np.quantile(residuals, [tau - width, tau + width])
    return 2 * width / (high - low) if high > low else math.inf
