"""Correlated noise against a rough signal, by the likelihood of a structural time series.

A fit's own likelihood favours autoregressive noise whenever its penalty or its mesh does not suit
the signal. So here both kinds of noise get a signal that suits nearly any: a smooth trend that may
jump and turn (Harrison and Stevens, 1976), plus any cycles that Fisher's (1929) test finds.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.diagnostics.neighbours import CLEAR

MOST_ROWS = 2048  # they show a rho of 0.1
LONGEST_GAP, NEARBY = 30.0, 25  # a gap counts in units of the mean of those so near it
MOST_CYCLES, CYCLE_LEVEL = 8, 0.01
BAND = 40  # frequencies on each side, whose median is the spectrum of the noise
DITHER = 0.1  # of the mean step: white noise that is added, as rows that tie would need none
# The parameters are arctanh(rho); the logs of the variances of the innovations and of the trend's
# bends; the log odds of a jump; and the logs of the variances of its size, over the first, and of
# its turn. Jumps are at most one row in four and at least three standard deviations: any smaller,
# and they would be correlated noise by another name.
BOUNDS = (0.0, 2.6), (-9.0, 6.0), (-25.0, 3.0), (-9.0, -1.1), (2.2, 20.0), (-20.0, 3.0)
CORRELATED_START = 0.7, 0.0, -14, -7, 4, -10
INDEPENDENT_STARTS = (0, -0.5, -12, -3, 3, -10), (0, -1, -4, -5, 4, -2)

Series = tuple[Array, Array, Array]  # the first arguments of the filter


def is_correlated(x: Array, y: Array, roots: Array, is_next: Array) -> bool:
    """Whether autoregressive noise is clearly likelier than independent noise.

    The rows are in series: ``is_next`` marks those that another follows. ``roots`` are those of
    their weights.
    """
    first = max(len(y) - MOST_ROWS, 0) // 2
    x, y, roots = (own[first : first + MOST_ROWS] for own in (x, y, roots))
    is_next, y = is_next[first : first + len(y) - 1], y - np.median(y)
    rest, cycles = _without_cycles(x, y, roots, is_next)
    if not (unit := np.abs(np.diff(rest) * roots[1:])[is_next].mean()):
        return False
    gaps, scales = np.append(-1.0, _gaps(x, is_next)), 1 / np.maximum(roots, 1e-4)
    dither = DITHER * scales * np.random.default_rng(0).standard_normal(len(y))
    series = rest / unit + dither, gaps, scales
    correlated, found = _fitted(series, CORRELATED_START)
    tries = [(series, start, 0.0) for start in ((0, *found[1:]), *INDEPENDENT_STARTS)]
    if cycles:  # which may have been jumps. Each costs three parameters, as in BIC.
        whole, spared = (y / unit + dither, gaps, scales), 3 * cycles * math.log(len(y))
        tries += [(whole, start, spared) for start in INDEPENDENT_STARTS]
    enough = correlated + CLEAR
    return all(_fitted(own, at, enough + less)[0] > enough + less for own, at, less in tries)


def _fitted(
    series: Series, start: Sequence[float], enough: float = -math.inf
) -> tuple[float, Array]:
    """The least deviance near ``start``, or one that is low ``enough``; and its parameters.

    A rho that starts at 0 stays there.
    """
    from scipy.optimize import minimize

    from mbs_model.diagnostics.structural_kernels import deviance

    def objective(free: Array) -> float:
        parameters = np.exp(free := np.append([0.0] * held, free))
        parameters[0], parameters[3] = math.tanh(free[0]), parameters[3] / (1 + parameters[3])
        value = deviance(*series, parameters)
        return value / size if math.isfinite(value) else 1e12

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun * size <= enough:
            raise StopIteration

    size, held = math.sqrt(len(series[0])), int(not start[0])
    if (first := objective(np.array(start[held:])) * size) <= enough:
        return first, np.array(start)
    options = {"bounds": BOUNDS[held:], "options": {"ftol": 1e-4, "eps": 1e-5}, "callback": stop}
    found = minimize(objective, start[held:], method="L-BFGS-B", **options)
    return found.fun * size, found.x


def _gaps(x: Array, is_next: Array) -> Array:
    """From each row to the next, in a unit that follows the spacing; -1 where a series ends."""
    from scipy.ndimage import uniform_filter1d

    gaps = np.full(len(is_next), -1.0)
    own = np.diff(x)[is_next]
    usual = np.exp(uniform_filter1d(np.log(np.maximum(own, 1e-9 * own.max() or 1)), 2 * NEARBY))
    gaps[is_next] = np.minimum(own / usual, LONGEST_GAP)
    return gaps


def _without_cycles(x: Array, y: Array, roots: Array, is_next: Array) -> tuple[Array, int]:
    """y less the sinusoids in x that stand out of the spectrum of its steps; and their number."""
    from scipy.ndimage import median_filter
    from scipy.optimize import minimize_scalar

    if not (step := np.diff(x)[is_next].mean()):
        return y, 0
    x = (x - x.min()) / step
    cells, size = np.round(x).astype(np.int64) % (4 * len(x)), 4 * min(int(x.max()) + 1, 4 * len(x))
    weights = is_next * roots[1:]

    def explained(frequency: float) -> tuple[float, Array]:
        waves = np.column_stack([np.cos(frequency * x), np.sin(frequency * x)])
        rises = np.diff(waves, axis=0) * weights[:, None]
        sizes = np.linalg.lstsq(rises, steps, rcond=1e-6)[0]
        return float(steps @ rises @ sizes), waves @ sizes

    for count in range(MOST_CYCLES):
        steps = np.diff(y) * weights
        powers = np.abs(np.fft.rfft(np.bincount(cells[1:], steps), size)) ** 2
        usual = median_filter(powers[::4], 2 * BAND + 1, mode="mirror").repeat(4)[: len(powers)]
        ratios = powers / np.maximum(usual, 1e-300) * math.log(2)
        if not ratios.max() > 1.3 * math.log(len(powers) / CYCLE_LEVEL):
            return y, count
        ends = 2 * np.pi / size * (ratios.argmax() + np.array([-1.5, 1.5]))
        best = minimize_scalar(
            lambda f: -explained(f)[0],
            bounds=ends,
            method="bounded",
            options={"xatol": 1e-2 / size},
        )
        y = y - explained(best.x)[1]
    return y, MOST_CYCLES
