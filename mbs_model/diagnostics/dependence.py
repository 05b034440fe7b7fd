"""Noise that is correlated between neighbouring rows, which every criterion would take for signal.

The test uses a variogram: the spread of pseudo-residuals as the neighbours move away. Under
independent noise it is flat until the signal enters, and then rises ever faster. Under correlated
noise it rises from the start, ever more slowly, to a *sill*. A cycle makes it fall again, and
jumps or spikes give it heavy tails. The constants come from simulations of each of these.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.diagnostics.neighbours import (
    PROBE_ROWS,
    QUERIES,
    along_line,
    closest_pairs,
    in_space,
    order_by,
    scatter,
    standardised,
    window,
)
from mbs_model.diagnostics.spectrum import spectral_inflation

LEAST_ROWS, LEAST_PLANE_ROWS = 60, 640
LONG_PROBE_ROWS = 2**16  # to find the sill in, once a short window has shown a rise
KEPT = 0.8  # the share of the smallest pseudo-residuals that measures their spread
# All that follow are differences of the log variogram. Under independent noise of any tails, one
# has a standard deviation of about NOISE / sqrt(n).
NOISE = 3.0
LEAST_FIRST, LEAST_RISE = 0.18, 0.3  # autoregressive noise with a coefficient of 0.2 gives these
LEAST_SLOW_RISE = 0.1  # one of 0.9 gives this under white noise of twice its variance
# It rises by at most log 2 as the distance doubles, and a smooth signal by log 16.
STEEPEST, STEEPEST_IN_SPACE = math.log(4), math.log(2.4)
LEVEL, NEARLY_LEVEL = 0.4, 0.7  # as shares of the first rise
DIP = 0.45  # a fall that shows a cycle
NO_NUGGET = 0.1
SINUSOID = 0.13  # the share of the variance that one sinusoid explains, if it is a signal
TAILS = 4.6  # the 95th percentile of the absolute values over their median; 2.9 if Gaussian
LEAST_SPANS = 12  # how often the lag of the sill must fit in the rows
LEAST_THINNED = 24  # the rows that must be left to be neighbours
NEIGHBOURS = 5  # of a scattered row, within the distance that the first pseudo-residuals span
LINE_ROWS = 20  # on average, if rows that share the other columns are to count as lines


class Dependence(NamedTuple):
    """``inflation`` neighbouring rows tell as much of a smooth signal as one independent row.

    They are neighbours along the columns ``axes``.
    """

    inflation: float
    axes: tuple[int, ...]

    def order(self, columns: Sequence[Array]) -> Array:
        """The rows, in an order whose runs are neighbours."""
        if len(self.axes) == 1:
            return order_by(_line_keys(columns, self.axes[0]))
        from scipy.spatial import KDTree

        return KDTree(standardised([columns[axis] for axis in self.axes]), 2).indices


def find_dependence(columns: Sequence[Array], y: Array) -> Dependence | None:
    """Dependence along any of the columns, or in the plane of two. ``y`` may be residuals."""
    found = {axis: _along(columns, axis, y) for axis in range(len(columns))}
    inflations = {axis: inflation for axis, inflation in found.items() if inflation}
    if inflations:
        on_grid = all(len(_line_keys(columns, axis)) > 1 for axis in inflations)
        if on_grid:
            return Dependence(math.prod(inflations.values()), tuple(inflations))
        axis = max(inflations, key=inflations.__getitem__)  # the others may merely follow it
        return Dependence(inflations[axis], (axis,))
    if len(columns) == 2 and (inflation := _in_plane(columns, y)):
        return Dependence(inflation, (0, 1))
    return None


def _line_keys(columns: Sequence[Array], axis: int) -> list[Array]:
    """What to sort by: on a grid or a panel, the other columns come first."""
    others = [column for at, column in enumerate(columns) if at != axis]
    if not others or len(np.unique(others[0])) * LINE_ROWS > len(others[0]):
        return [columns[axis]]
    lines = np.unique(np.column_stack(others), axis=0) if len(others) > 1 else ()
    return [*others * (len(lines) * LINE_ROWS <= len(others[0])), columns[axis]]


def _along(columns: Sequence[Array], axis: int, y: Array) -> float | None:
    keys = _line_keys(columns, axis)

    def series(most: int) -> tuple[Array, Array]:
        rows = window(keys[:1], most)
        order = order_by([key[rows] for key in keys])
        return keys[-1][rows][order], y[rows][order]

    x, values = series(PROBE_ROWS)
    residuals = cache(partial(along_line, x, values))
    if len(x) < LEAST_ROWS or not _may_rise(residuals):
        return None
    rises = _rises(residuals, 2, (3, 4, 5), STEEPEST)
    if len(x) < len(y):
        x, values = series(LONG_PROBE_ROWS)
    return (rises and _by_variogram(x, values)) or _by_spectrum(x, values)


def _may_rise(residuals: Callable[[int], Array]) -> bool:
    """A quick test that most clean data fail, and that no slope on uneven x can pass."""
    rise = max(_log_spread(residuals(lag)) for lag in (3, 6)) - _log_spread(residuals(1))
    return rise > max(NOISE / math.sqrt(len(residuals(1)) or 1), LEAST_SLOW_RISE)


def _by_spectrum(x: Array, y: Array) -> float | None:
    """Of lines of several lengths, the first rows of the longer half are taken."""
    starts = np.flatnonzero(np.append(True, x[1:] < x[:-1]))
    lengths = np.diff(starts, append=len(x))
    length = int(np.median(lengths))
    if length < LINE_ROWS:
        return None
    return spectral_inflation(y[starts[lengths >= length, None] + np.arange(length)])


def _by_variogram(x: Array, values: Array) -> float | None:
    residuals = cache(partial(along_line, x, values))
    count, lags = len(residuals(1)), [1]
    while lags[-1] * LEAST_SPANS <= count and len(residuals(2 * lags[-1])) > count / 2:
        lags.append(2 * lags[-1])
    variogram = _to_sill(residuals, lags)
    if variogram is None or _is_cyclic(x, values, lags[len(variogram) - 1]):
        return None
    return _inflation(variogram, 2 * np.array(lags))


def _is_cyclic(x: Array, y: Array, sill: int) -> bool:
    """Whether the variogram falls again. Only on even steps of x does a cycle keep its phase."""
    steps, count = np.diff(x), len(x)
    places = np.append(0, np.minimum(np.abs(steps), 3 * np.quantile(np.abs(steps), 0.9)).cumsum())
    even = np.linspace(0, places[-1], count)
    x, y = np.interp(even, places, x), np.interp(even, places, y)
    lags = np.unique(np.linspace(sill / 4, 3 * sill, 16).round().clip(1, count // 4).astype(int))
    spreads = np.array([_log_spread(e) for h in lags if len(e := along_line(x, y, h)) > count / 4])
    dip = max(DIP, 5 * NOISE * math.sqrt(max(sill / 16, 1) / count))
    return bool((np.maximum.accumulate(spreads) - spreads).max(initial=0) > dip)


def _in_plane(columns: Sequence[Array], y: Array) -> float | None:
    rows, thinnings = window(columns, LONG_PROBE_ROWS // 4), [1]
    points, y = scatter([column[rows] for column in columns], y[rows])
    while 4 * thinnings[-1] * LEAST_THINNED <= len(y):
        thinnings.append(4 * thinnings[-1])
    residuals = cache(partial(in_space, points, y))
    if len(y) < LEAST_PLANE_ROWS or not _rises(residuals, 4, (16,), STEEPEST_IN_SPACE):
        return None
    # Independent noise keeps the closest rows as far apart in y as any.
    if not _log_spread(closest_pairs(points, y)) < _log_spread(residuals(1)) - NO_NUGGET:
        return None
    if (variogram := _to_sill(residuals, thinnings)) is None:
        return None
    inflation = _inflation(variogram, NEIGHBOURS * np.array(thinnings))
    # A plane has too few rows at each distance to show a dip, so look for the cycle itself.
    rest = residuals(thinnings[len(variogram) - 1])
    cells = np.histogramdd(points[: len(rest)], 4 * math.isqrt(len(rest)), weights=rest)[0]
    peak = 2 * np.abs(np.fft.rfft2(cells, 2 * np.array(cells.shape), (0, 1))).max() ** 2
    return None if peak > SINUSOID * len(rest) * (rest @ rest) else inflation


def _log_spread(residuals: Array) -> float:
    """The log of a variance that jumps and outliers do not move; NaN if most residuals are 0."""
    kept = int(KEPT * len(residuals))
    smallest = np.partition(np.abs(residuals), kept)[:kept] if kept else residuals
    return 2 * math.log(smallest.mean()) if np.count_nonzero(smallest) > kept / 2 else math.nan


def _rises(
    residuals: Callable[[int], Array], second: int, later: Sequence[int], steepest: float
) -> bool:
    """Whether the variogram starts as that of correlated noise does."""
    noise, start = NOISE / math.sqrt(len(residuals(1)) or 1), _log_spread(residuals(1))
    if not max(LEAST_FIRST, noise) < _log_spread(residuals(second)) - start < steepest:
        return False
    rise = np.mean([_log_spread(residuals(step)) for step in later]) - start
    if not rise > max(LEAST_RISE, 3 * noise):
        return False
    quantiles = [
        np.quantile(np.abs(residuals(step)), (0.5, 0.95)) for step in (1, second, later[0])
    ]
    return all(tail < TAILS * middle for middle, tail in quantiles)


def _to_sill(residuals: Callable[[int], Array], steps: Sequence[int]) -> Array | None:
    """The log variogram as far as its sill, if it has one. Each step doubles the distance."""
    variogram = np.array([_log_spread(residuals(step)) for step in steps])
    rises, noise = np.diff(variogram), NOISE / math.sqrt(min(len(residuals(1)), QUERIES))
    if len(rises) < 2 or not np.isfinite(rises).all():
        return None
    # Past a rise that is steeper than the first, the signal has taken over.
    is_steeper = rises > max(rises[0] + 3 * noise, 1.7 * rises[0])
    shares = rises[: is_steeper.argmax() if is_steeper.any() else None] / rises[0]
    at = int((shares < LEVEL).argmax() if (shares < LEVEL).any() else shares.argmin())
    # A sill at the second step is within the noise of a slow start, so the third must bear it out.
    if shares[at] > NEARLY_LEVEL or (at == 1 and rises[1:3].mean() > NEARLY_LEVEL * rises[0]):
        return None
    return variogram[: at + 2]


def _inflation(variogram: Array, counts: Array) -> float:
    """One plus the sum of a row's correlations. ``counts`` are the rows within each distance."""
    correlations = 1 - np.exp(variogram - variogram.max())
    every = np.arange(1, counts[len(variogram) - 1] + 1)
    return 1 + float(np.interp(every, counts[: len(variogram)], correlations).sum())
