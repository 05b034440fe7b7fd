"""Knots that the library chooses: even where that serves, and otherwise following the data."""

from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array
from mbs_model.spec.mesh import Sample, quantile_knots

LANDMARKS = 201  # quantiles that describe a column; they resolve twenty clusters
BULK = 0.9
# The densest nine tenths of a Gaussian sample span about half of its range; of a lognormal one,
# a fifth.
CROWDED = 0.3
FOLLOWING = 0.75  # the share of uneven knots that follow the data; the rest keep the tails covered
DIGITS = 12  # values that agree to so many digits of the range attract knots as one
# Cells of very different widths defeat the solvers. These allow ratios near 40,000 and 40.
CURVE_DENSITY, SURFACE_DENSITY = 1e4, 10.0


@dataclass(frozen=True, eq=False)
class Spread:
    """How a column's values lie: about as many between each two ``landmarks``."""

    landmarks: Array

    @classmethod
    def of_sample(cls, sample: Sample, axis: int) -> "Spread":
        return cls(quantile_knots(sample, axis, LANDMARKS))

    @classmethod
    def of_distinct(cls, values: Array) -> "Spread":
        """From the sorted distinct values, with about five to each interval."""
        count = min(len(values), int(np.clip(len(values) // 5, 21, LANDMARKS)))
        return cls(values[np.linspace(0, len(values) - 1, count).round().astype(int)])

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
