"""Knots that follow the data: at their quantiles, or even where that serves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import DataError, SpecError
from mbs_model.spec import checks
from mbs_model.spec.mesh_arguments import too_long

ROUNDING_STEPS = 4  # between neighbouring floats: what a few sums and products lose
SLIVER = 1e-9  # as a share of the next cell; the tolerance of ties in interpolation
FINER = 64  # quantiles for each knot, where the distinct values are too many to list
LANDMARKS = 201  # quantiles that describe a column; they resolve twenty clusters
BULK = 0.9
# The densest nine tenths of a Gaussian sample span about half of its range; of a lognormal one,
# a fifth.
CROWDED = 0.3
FOLLOWING = 0.75  # the share of uneven knots that follow the data; the rest keep the tails covered
DIGITS = 12  # values that agree to so many digits of the range attract knots as one
# Cells of very different widths defeat the solvers. These allow ratios near 40,000 and 40.
CURVE_DENSITY, SURFACE_DENSITY = 1e4, 10.0


class Sample(Protocol):
    """What a rule may ask of the data."""

    def extent(self, axis: int) -> tuple[float, float]: ...
    def distinct(self, axis: int) -> Array: ...
    def quantiles(self, axis: int, levels: Array) -> Array: ...

    def total(self, job: Callable[[list[Array]], Array], axes: Sequence[int]) -> Array:
        """The sum, over the partitions of the rows, of ``job`` on these predictors."""


@dataclass(frozen=True, eq=False)
class Spread:
    """How a column's values lie: about as many between each two ``landmarks``."""

    landmarks: Array

    @classmethod
    def of_distinct(cls, values: Array) -> "Spread":
        """From the sorted distinct values, with about five to each interval."""
        return cls(evenly_among(values, int(np.clip(len(values) // 5, 21, LANDMARKS))))

    @property
    def occupancy(self) -> float:
        """The share of the range that the densest nine tenths of the values take up."""
        widths = np.sort(np.diff(self.landmarks))
        totals = np.append(0, widths.cumsum())
        # Of fewer than ten intervals the widest is left out whole, or a far value would not show.
        kept = int(BULK * len(widths)) if len(widths) > 4 else len(widths)
        return float(totals[kept] / totals[-1]) if len(widths) else 1.0

    @property
    def is_crowded(self) -> bool:
        """Whether tails, gaps or piles would leave few even knots where most of the rows are."""
        return self.occupancy < CROWDED

    def knots(self, size: int, density: float, ends: tuple[float, float] | None = None) -> Array:
        """At most ``size`` knots, which lie at most ``density`` times as close as even ones."""
        start, stop = ends or self.landmarks[[0, -1]]
        if not self.is_crowded:
            return np.unique(np.linspace(start, stop, size))
        places = np.round((self.landmarks - start) / (stop - start), DIGITS)
        places = np.union1d(places.clip(0, 1), [0, 1])
        gaps = np.diff(places)
        steps = np.minimum(FOLLOWING / len(gaps), density * gaps) + (1 - FOLLOWING) * gaps
        shares = np.interp(
            np.linspace(0, 1, size), np.append(0, steps.cumsum()) / steps.sum(), places
        )
        # Far from zero, knots that are close may round to one.
        return np.unique(np.append(np.minimum(start + (stop - start) * shares[:-1], stop), stop))


def evenly_among(values: Array, most: int) -> Array:
    """At most so many of the values, at even steps from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def quantile_knots(sample: Sample, axis: int, size: int) -> Array:
    """``size`` evenly spaced quantiles. Those that tie are replaced by other values of x."""
    knots = merged(varying(np.unique(sample.quantiles(axis, np.linspace(0, 1, size))), axis))
    if len(knots) == size:
        return knots
    try:
        values = sample.distinct(axis)
    except SpecError:  # more than a mesh may have, in data that are not in memory
        values = sample.quantiles(axis, np.linspace(0, 1, min(FINER * size, checks.MAX_NODES)))
    values = merged(np.union1d(values, knots))
    ranks = np.unique(np.searchsorted(values, knots, side="right") - 1)
    free, wanted = np.diff(ranks) - 1, size - len(knots)
    if free.sum() <= wanted:
        return values
    # Each cell's share of the new knots follows its number of values, and they divide it evenly.
    shares = np.diff(np.append(0, free.cumsum()) * wanted // free.sum())
    added = [
        start + np.arange(1, share + 1) * (room + 1) // (share + 1)
        for start, room, share in zip(ranks[:-1], free, shares, strict=True)
    ]
    return np.union1d(knots, values[np.concatenate(added)])


def varying(knots: Array, axis: int) -> Array:
    if knots[0] == knots[-1]:
        raise DataError(
            f"x does not vary along axis {axis}: every value is {knots[0]:g}, so no mesh can be "
            "built on it. Drop that predictor."
        )
    if too_long(knots[0], knots[-1]):
        raise DataError(f"The range of x on axis {axis} is too long to compute. Change its units.")
    return knots


def merged(knots: Array) -> Array:
    """Knots less those that only rounding sets apart, as it does 0.1 + 0.2 from 0.3.

    Through such a pair an interpolant of degree 2 or more would take its slope from noise.
    """
    while (cells := np.diff(knots)).min() <= ROUNDING_STEPS * np.spacing(
        np.abs(knots[[0, -1]]).max()
    ):
        rounding = ROUNDING_STEPS * np.spacing(np.abs(knots[1:]))
        padded = np.pad(cells, 1)
        beside = np.maximum(padded[:-2], padded[2:])
        slivers = np.flatnonzero((cells <= rounding) & (cells < SLIVER * beside))
        if not len(slivers):
            break
        knots = np.delete(knots, np.minimum(slivers + 1, len(knots) - 2))  # the ends stay
    return knots
