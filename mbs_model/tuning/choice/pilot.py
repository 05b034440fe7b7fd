"""A quick model of a surface, which says how smooth it is along each axis and which axes interact.

Each axis has a few waves, the eigenvectors of its second differences. On their products the
surface's penalty is nearly diagonal, with a scale for each axis and for each pair. Keeping the
products of at most two waves leaves a small ridge regression, whose scales REML can choose at once.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mbs_model._types import Array
from mbs_model.basis.differences import AxisDifferences
from mbs_model.spec.knots import SURFACE_DENSITY
from mbs_model.tuning.choice.axes import Axis

KNOTS, WAVES = 80, 30  # of each axis
PAIR_WAVES = {2: 12, 3: 7, 4: 5}  # those that interact, by the number of axes; 2 for more
MOST_ROWS = 20_000
# On the unit cube, a scale of 1 leaves only a line along an axis, or no interaction of a pair.
LOG_SCALES = -28.0, 0.0
LOG_START = -10.0
# An interaction must lower minus twice the log likelihood by PAIR_GAIN + FEW_ROWS / n. From 1 to 8
# did about as well on large samples; small real ones wanted the top of that.
PAIR_GAIN, FEW_ROWS = 4.0, 200
# The standard deviation of the logs of the scales, before the data are seen. On few rows the
# likelihood alone sends them to extremes. On large samples this cost at most 5% in error.
SPREAD = 3.0


class Pilot(NamedTuple):
    """The scale of the penalty on each axis and each pair of axes, and what each axis spends."""

    scales: dict[tuple[int, ...], float]
    dfs: Array  # along each axis, beyond a constant


class _Waves(NamedTuple):
    values: Array  # at the rows; the constant is left out
    slopes: Array  # the mean square of each one's derivative
    bends: Array  # its penalty along the axis


def fit_pilot(
    axes: Sequence[Axis], y: Array, weights: Array, third: float, inflation: float = 1.0
) -> Pilot:
    rows: Array | slice = slice(None)
    if len(y) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(len(y), MOST_ROWS, replace=False)
        inflation = 1 + (inflation - 1) * MOST_ROWS / len(y)
    waves, y = [_waves(axis, rows, third) for axis in axes], y[rows]
    pairs = list(itertools.combinations(range(len(axes)), 2))
    design, penalties, numbers = _products(waves, pairs)
    weights = weights[rows] / weights[rows].sum()
    design, y = design - weights @ design, y - weights @ y
    ridge = _Ridge(design, y, weights, penalties, len(y) / inflation)
    logs, is_open = np.full(len(penalties), LOG_START), np.ones(len(penalties), bool)
    logs, score = ridge.likeliest(logs, is_open)
    gain = PAIR_GAIN + FEW_ROWS / len(y)
    for at in range(len(axes), len(logs)):
        without = np.where(np.arange(len(logs)) == at, LOG_SCALES[1], logs)
        if ridge.score(without)[0] < score + 4 * gain:  # else no refit could make up for it
            without, worse = ridge.likeliest(without, is_open & (np.arange(len(logs)) != at))
            if worse < score + gain:
                logs, score, is_open[at] = without, worse, False
    inverse = ridge.inverse(logs)[0]
    shares = np.einsum("ij,ij->i", inverse, ridge.gram)
    # An axis needs knots for its own curve, or for the finest of its interactions.
    dfs = [max(shares[own > 0].sum() for own in _slices(numbers, a)) for a in range(len(axes))]
    scales = dict(zip([*((a,) for a in range(len(axes))), *pairs], np.exp(logs), strict=True))
    return Pilot(scales, np.array(dfs))


def _slices(numbers: Array, axis: int) -> list[Array]:
    """The products that have a wave along this axis, grouped by their waves along the others."""
    others = np.unique(np.delete(numbers, axis, 0), axis=1, return_inverse=True)[1].ravel()
    return [(others == group) & (numbers[axis] > 0) for group in np.unique(others)]


def _waves(axis: Axis, rows: Array | slice, third: float) -> _Waves:
    knots = axis.knots(KNOTS, SURFACE_DENSITY)
    differences = AxisDifferences(knots, axis.period, True)

    def energy(order: int) -> Array:
        operator = differences.operator(order).toarray() / differences.unit**order
        return operator.T @ (differences.unit * differences.widths(order)[:, None] * operator)

    mass, slope = energy(0), energy(1)
    bend = energy(2) if len(knots) > 3 else 0 * mass
    # A little of the slope tells the line from the constant.
    vectors = linalg.eigh(bend + 1e-2 * slope, mass)[1][:, 1 : WAVES + 1]
    bend += third * energy(3) if third and len(knots) > 3 else 0
    slopes, bends = (np.einsum("ij,ij->j", vectors, matrix @ vectors) for matrix in (slope, bend))
    bends[0] *= axis.periodic
    values = [np.interp(axis.values[rows], knots, v, period=axis.period) for v in vectors.T]
    return _Waves(np.column_stack(values), slopes, bends)


def _products(waves: list[_Waves], pairs: list[tuple[int, int]]) -> tuple[Array, Array, Array]:
    """The design, each scale's penalty on each column, and each column's wave along each axis."""
    count, most = len(waves), PAIR_WAVES.get(len(waves), 2)
    products = [{a: i} for a, own in enumerate(waves) for i in range(len(own.bends))]
    for a, b in pairs:
        sizes = (min(most, len(waves[axis].bends)) for axis in (a, b))
        products += [{a: i, b: j} for i, j in np.ndindex(*sizes)]
    design = np.ones((len(waves[0].values), len(products)), order="F")
    penalties, numbers = (
        np.zeros((count + len(pairs), len(products))),
        np.zeros((count, len(products))),
    )
    for column, product in enumerate(products):
        for axis, wave in product.items():
            design[:, column] *= waves[axis].values[:, wave]
            penalties[axis, column], numbers[axis, column] = waves[axis].bends[wave], wave + 1
        if len(product) == 2:
            (a, i), (b, j) = product.items()
            penalties[count + pairs.index((a, b)), column] = waves[a].slopes[i] * waves[b].slopes[j]
    return design, penalties, numbers


class _Ridge:
    """Least squares with the diagonal penalty exp(logs) @ penalties, and its likelihood."""

    def __init__(
        self, design: Array, y: Array, weights: Array, penalties: Array, count: float
    ) -> None:
        scaled = design * np.sqrt(weights)[:, None]
        self.gram, self.moments = scaled.T @ scaled, design.T @ (weights * y)
        self.total, self.penalties = float(weights @ y**2) or 1.0, penalties
        self.is_free = ~penalties.any(axis=0)
        self.residual_df = max(count - 1 - self.is_free.sum(), 1.0)

    def _diagonal(self, logs: Array) -> Array:
        return np.exp(logs) @ self.penalties + 1e-10  # collinear columns leave lines undetermined

    def inverse(self, logs: Array) -> tuple[Array, float]:
        """The inverse of the normal matrix, and its log determinant less the penalty's."""
        diagonal = self._diagonal(logs)
        root = linalg.cholesky(self.gram + np.diag(diagonal), lower=True, check_finite=False)
        lower = linalg.lapack.dpotri(root, lower=True)[0]
        return lower + np.tril(lower, -1).T, np.log(root.diagonal() ** 2 / diagonal).sum()

    def score(self, logs: Array) -> tuple[float, Array]:
        """Minus twice the log likelihood, and its gradient."""
        inverse, determinants = self.inverse(logs)
        coefficients = inverse @ self.moments
        objective = max(self.total - coefficients @ self.moments, 0.0) + 1e-10 * self.total
        slopes = self.residual_df * coefficients**2 / objective + inverse.diagonal()
        gradient = np.exp(logs) * (self.penalties @ (slopes - 1 / self._diagonal(logs)))
        return self.residual_df * np.log(objective / self.total) + determinants, gradient

    def likeliest(self, start: Array, is_open: Array) -> tuple[Array, float]:
        from scipy.optimize import minimize

        bounds = [LOG_SCALES if free else (at, at) for at, free in zip(start, is_open, strict=True)]
        options = {"gtol": 0.02, "ftol": 1e-7, "maxfun": 60}

        def with_prior(logs: Array) -> tuple[float, Array]:
            score, gradient = self.score(logs)
            apart = np.where(is_open, logs - logs[is_open].mean(), 0) / SPREAD
            return score + float(apart @ apart), gradient + 2 * apart / SPREAD

        found = minimize(with_prior, start, jac=True, bounds=bounds, options=options)
        return found.x, float(found.fun)
