"""Many values, reduced to the few that sum any smooth function as they do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array

FINENESS = 0.05  # of the grid; the values are logarithms


@dataclass(frozen=True)
class Gridded:
    """Points with weights, by cubic interpolation on a grid. Those of parts add up."""

    points: Array
    repeats: Array

    @classmethod
    def of(cls, values: Array, repeats: Array | float = 1.0) -> Gridded:
        if not len(values):
            return cls(values, values)
        first = np.floor(values.min() / FINENESS) - 1
        places = values / FINENESS - first
        if (size := int(places.max()) + 3) >= len(values):
            return cls(values, np.ones(len(values)) * repeats)
        cells, t = places.astype(np.int64), places % 1
        shares = (
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        )
        totals = (np.bincount(cells + j - 1, s * repeats, size) for j, s in enumerate(shares))
        return cls(FINENESS * (first + np.arange(size)), np.asarray(sum(totals)))

    def __add__(self, other: Gridded) -> Gridded:
        return self.of(np.append(self.points, other.points), np.append(self.repeats, other.repeats))
