"""Exact order statistics of a column that is never in one place.

Each pass weighs the rows in a fixed number of bins, and notes the least and greatest value in
each. That brackets every wanted rank; the next pass divides the brackets, until each is one value.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError

BINS = 2**16  # of one pass, over all brackets: a tally is then at most 1.5 MB
LEAST_CUTS = 8  # of one bracket, on each of two scales, however many brackets there are
MAX_PASSES = 32  # eight cuts a pass exhaust the 64 bits of a float in 22


@dataclass(frozen=True)
class Tally:
    """The weight, least value and greatest value in each bin. Tallies of parts add up."""

    weight: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, column: Array, weights: Array, edges: Array) -> Tally:
        """Bin i runs from ``edges[i]`` to just below the next. ``weights`` may be empty."""
        if len(weights):
            order = np.argsort(column)
            column, weights = column[order], weights[order]
        else:
            column = np.sort(column)
        cuts = np.append(np.searchsorted(column, edges), len(column))
        filled = np.flatnonzero(np.diff(cuts))
        starts, stops = cuts[filled], cuts[filled + 1]
        tally = cls(np.zeros(len(edges)), np.full(len(edges), np.inf), np.full(len(edges), -np.inf))
        tally.weight[filled] = np.add.reduceat(weights, starts) if len(weights) else stops - starts
        tally.low[filled], tally.high[filled] = column[starts], column[stops - 1]
        return tally

    def __add__(self, other: Tally) -> Tally:
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Tally(self.weight + other.weight, low, high)


def at_weights(
    tally_of: Callable[[Array], Tally], extent: tuple[float, float], targets: Array
) -> Array:
    """For each target, the least value with more than that weight at or below it."""
    low, high = (np.full(len(targets), end) for end in extent)
    for _ in range(MAX_PASSES):
        if not (wide := low < high).any():
            return low
        tally = tally_of(_edges(low[wide], high[wide]))
        filled = tally.low <= tally.high
        lows, highs = tally.low[filled], tally.high[filled]
        found = np.searchsorted(np.cumsum(tally.weight[filled]), targets[wide], side="right")
        # Each pass rounds its sums differently, which must not carry a rank out of its bracket.
        first, last = np.searchsorted(lows, low[wide]), np.searchsorted(highs, high[wide])
        found = found.clip(first, last).clip(max=len(lows) - 1)
        low[wide], high[wide] = lows[found], highs[found]
    raise DataError("x differs each time that Dask computes it. Seed it, or call .persist() on it.")


def _edges(low: Array, high: Array) -> Array:
    """Cuts of each bracket, even in value and even in bits; the latter suit any heavy tail."""
    low, first = np.unique(low, return_index=True)
    high = high[first]
    shares = np.linspace(0, 1, max(BINS // (2 * len(low)), LEAST_CUTS), endpoint=False)[1:, None]
    start, stop = (_rank_bits((end + 0.0).view(np.int64)) for end in (low, high))
    half_way = ((stop // 2 - start // 2) * shares).astype(np.int64)  # the whole way may overflow
    by_bits = _rank_bits(start + half_way + half_way).view(np.float64)
    by_value = low * (1 - shares) + high * shares
    inner = np.vstack([by_bits, by_value]).clip(low, high).ravel()
    return np.unique(np.concatenate([[-np.inf], low, inner, high, np.nextafter(high, np.inf)]))


def _rank_bits(bits: Array) -> Array:
    """Turns a float's bits into an integer of the same order, and back."""
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
