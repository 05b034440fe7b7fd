"""The density of the noise at a fitted quantile, on which that quantile's variance depends."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem

LEAST_TAIL = 15  # rows expected beyond a quantile; with fewer, simulated bands were too narrow
TOUCHED = 1e-6  # of the mean residual: a row this near a quantile fit is one that it interpolates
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
    rows = np.flatnonzero(is_free)
    rows = rows[:: len(rows) // TREND_ROWS + 1]
    columns = eta[None] if problem.trends is None else np.vstack([eta, problem.trends])
    some, logs = columns.take(rows, axis=1), np.log(sizes[rows])
    largest, logs = np.abs(some).max(axis=1), logs - logs.mean()
    some -= some.mean(axis=1)[:, None]
    spreads = np.sqrt(np.einsum("ij,ij->i", some, some) / len(rows))
    units = 1 / np.where(spreads > TOUCHED * largest, spreads, np.inf)
    products = units * (some @ logs)
    slopes, _, rank, _ = np.linalg.lstsq(units * (some @ some.T) * units[:, None], products, 1e-8)
    explained = float(slopes @ products)
    left = float(np.einsum("i,i", logs, logs)) - explained
    chance = (rank + 1) * left / max(len(rows) - rank - 1, 1)
    if not explained > chance:
        return np.ones(len(eta))
    logs = ((1 - chance / explained) * slopes * units) @ columns
    logs = np.clip(logs, *_quantiles(logs[rows], [0.02, 0.98]))
    return np.exp(logs - logs.mean())


def _density(residuals: Array, tau: float) -> float:
    """The density of the noise at its quantile, with Hall and Sheather's (1988) bandwidth."""
    from scipy.special import ndtri

    room, z = min(tau, 1 - tau), ndtri(tau)
    shape = 1.5 * math.exp(-(z**2)) / (2 * math.pi) / (2 * z**2 + 1)
    width = min((ndtri(0.975) ** 2 * shape / len(residuals)) ** (1 / 3), 0.9 * room)
    low, high = _quantiles(residuals, [tau - width, tau + width])
    return 2 * width / (high - low) if high > low else math.inf


def _quantiles(values: Array, levels: list[float]) -> Array:
    """As `numpy.quantile`, whose selection is slower than a sort."""
    places = np.multiply(levels, len(values) - 1)
    return np.interp(places, np.arange(len(values)), np.sort(values))
