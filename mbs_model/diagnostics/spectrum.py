"""Correlated noise that a variogram is too coarse to show: in few rows, or under white noise.

The cosine coefficients of a stationary series are nearly independent, with its spectrum for their
variance, which gives Whittle's likelihood. Autoregressive noise is level up to a *corner*, and then
falls as the square of the frequency. A smooth signal falls faster, a cycle is a spike, and jumps,
which fall alike, are confined to a few rows.
"""

import math

import numpy as np

from mbs_model._types import Array

FIRST, BAND = 4, 1.25  # the lowest frequency that is used, and the ratio of the ends of a band
# Shapes 1 + height / (1 + (frequency / corner)^power). Only the first power is that of noise.
POWERS = 2, 4, 8
CORNERS, HEIGHTS = 16, np.geomspace(0.5, 3e4, 17)
# The rest come from simulations of autoregressive noise, and of rough and cyclic signals.
LEAST_RATIO = 18.0  # twice the log of the likelihood ratio of correlated noise to white
LEVEL_WAVES = 12  # the fewest between the signal and the corner
MISFIT = 3.0  # standard deviations of the deviance
SPIKE = 7.0  # over the log of the number of frequencies: half a squared standardised coefficient
KURTOSIS = 3.0  # standard errors
PARTS, UNEVEN = 4, 14.0  # Bartlett's statistic of the variances of so many parts of the rows


def spectral_inflation(lines: Array) -> float | None:
    """The noise's spectrum at zero over its variance, if it is correlated. A row is a series."""
    from scipy.fft import dct

    cosines, length = dct(lines, norm="ortho"), lines.shape[1]
    cosines /= np.abs(cosines[:, 1:]).max() or 1.0
    count = int(math.log(length / FIRST, BAND))
    edges = np.unique(np.geomspace(FIRST, length, count + 1).round().astype(int))
    sums = np.add.reduceat((cosines**2).sum(axis=0), edges[:-1])
    if not sums.all():
        return None
    sizes, centres = len(lines) * np.diff(edges), (edges[1:] + edges[:-1] - 1) / 2
    corners = np.geomspace(1, 2 * length, CORNERS)
    powers, corners, heights = (a.ravel() for a in np.meshgrid(POWERS, corners, HEIGHTS))
    shapes = _shape(centres, length, powers[:, None], corners[:, None], heights[:, None])
    # The signal may fill any number of the first bands, so each band in turn is taken as the first.
    counts = _tails(sizes)
    deviances = counts * np.log(_tails(sums / shapes) / counts) + _tails(sizes * np.log(shapes))
    deviances -= _tails(sizes * np.log(sums / sizes))
    noises = np.where((powers == POWERS[0])[:, None], deviances, np.inf)
    white = counts * np.log(_tails(sums) / counts) - _tails(sizes * np.log(sums / sizes))
    alternatives = np.minimum(deviances[powers != POWERS[0]].min(axis=0), white - LEAST_RATIO)
    for band, at in enumerate(noises.argmin(axis=0)):
        first, free = edges[band], len(sizes) - band
        if first > length / 8:
            break
        if noises[at, band] > min(alternatives[band], free + MISFIT * math.sqrt(2 * free)):
            continue
        if corners[at] < first or (corners[at] - first) * len(lines) < LEVEL_WAVES:
            continue
        shape = _shape(np.arange(length), length, POWERS[0], corners[at], heights[at])
        if _is_stationary(cosines, shape, first, corners[at]):
            return float(shape[0] / shape.mean())
    return None


def _shape(numbers: Array, length: int, power: Array | int, corner: Array, height: Array) -> Array:
    frequencies = 2 * length / np.pi * np.sin(np.pi / 2 * numbers / length)
    return 1 + height / (1 + (frequencies / corner) ** power)


def _tails(values: Array) -> Array:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def _is_stationary(cosines: Array, shape: Array, first: int, corner: float) -> bool:
    """Whether, once whitened, the cosines gather neither at one frequency nor in a few rows."""
    from scipy.fft import idct

    white = cosines / np.sqrt(shape)
    white[:, :first] = 0
    used = white[:, first:]
    if (used**2).max() / 2 > (math.log(used.size) + SPIKE) * np.mean(used**2):
        return False
    # Jumps and bumps stand out most among the frequencies that are above the white noise.
    for last in {len(shape), max(np.count_nonzero(shape > 2), 2 * first), int(2 * corner)}:
        rows = idct(white[:, :last], n=len(shape), norm="ortho")
        squares, count = rows**2 / np.mean(rows**2), white[:, first:last].size
        parts = [part.mean() for part in np.array_split(squares, PARTS, axis=1)]
        if np.mean(squares**2) > 3 + KURTOSIS * math.sqrt(24 / count):
            return False
        if -count * np.log(parts).mean() > UNEVEN:
            return False
    return True
