"""Sufficient statistics of the squared loss: all that a fit needs to know of the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.curve import CurveSpace
from mbs_model.discrete.data import CHUNK_ROWS, PART_ROWS, Data, frozen
from mbs_model.discrete.space import Space
from mbs_model.errors import DataError, SpecError

MAX_ENTRIES = 2**28  # 2 GB
EVEN = 1e-11  # of a cell; knots that lie this near their places are even but for rounding
Y_SIZE = 1e-140, 1e140  # the square of a residual must be a float
THREADED_ENTRIES = 2**18  # each thread fills a table of its own; larger ones are not worth copying


@dataclass(frozen=True)
class Statistics:
    """For each group and window, the weighted Gram matrix of (features, y - centre).

    ``constant`` combines the features into the function 1. `statistics_kernels` gives the layout.
    """

    table: Array
    centre: float
    constant: Array

    @classmethod
    def empty(cls, space: Space, centre: float, groups: int = 1) -> Statistics:
        entries(space, groups)
        size = math.prod(space.stencil.widths)
        constant = np.ones(size)
        if space.is_newton:
            constant[1:] = 0
        elif space.is_basis:  # its span may lack the constants, so they are one more feature
            constant = np.append(np.zeros(size), 1.0)
        shape = groups, math.prod(space.stencil.counts), len(constant) + 1, len(constant) + 1
        return cls(np.zeros(shape), centre, constant)

    def add(self, window: Array, features: Array, y: Array, weights: Array, groups: Array) -> None:
        """Add rows whose windows and features are known."""
        from mbs_model.discrete import statistics_kernels as kernels

        if len(features) < len(self.constant):
            features = np.vstack([features, np.ones(len(y))])
        rows = map(frozen, (y - self.centre, weights, groups))
        kernels.add_rows(self.table, window, features, *rows)

    def __add__(self, other: Statistics) -> Statistics:
        if other.centre != self.centre:
            # The heavier side's centre is the nearer to the mean of both.
            if other.totals()[0] > self.totals()[0]:
                return other + self
            other = other._recentred(self.centre)
        return Statistics(self.table + other.table, self.centre, self.constant)

    def _recentred(self, centre: float) -> Statistics:
        shift, table = self.centre - centre, self.table.copy()
        gram, moments = table[..., :-1, :-1], table[..., -1, :-1]
        sums = gram @ self.constant + self.constant @ np.tril(gram, -1)
        table[..., -1, -1] += shift * ((2 * moments + shift * sums) @ self.constant)
        moments += shift * sums
        return Statistics(table, centre, self.constant)

    def select(self, groups: list[int]) -> Statistics:
        """These groups, as one."""
        return Statistics(self.table[groups].sum(0, keepdims=True), self.centre, self.constant)

    def totals(self) -> tuple[float, float, float, int]:
        """The sum of the weights, the mean and variance of y, and the number of rows."""
        whole = np.einsum("ij->j", self.table.reshape(-1, self.table[0, 0].size))
        whole = whole.reshape(self.table.shape[2:])
        gram = whole[:-1, :-1]
        weight = float(self.constant @ (gram + np.tril(gram, -1)) @ self.constant)
        offset = float(whole[-1, :-1] @ self.constant) / (weight or 1.0)
        variance = max(float(whole[-1, -1]) / (weight or 1.0) - offset * offset, 0.0)
        return weight, self.centre + offset, variance, int(whole[0, -1])


def entries(space: Space, groups: int) -> int:
    """The size of the table. Raises if it is past the limit."""
    size = groups * math.prod(space.stencil.counts) * (math.prod(space.stencil.widths) + 1) ** 2
    if size > MAX_ENTRIES:
        raise SpecError(
            f"The statistics of this mesh and k would hold {size:,} numbers; the limit is 2**28. "
            f"Use fewer knots{', fewer folds' if groups > 1 else ''} or a lower k."
        )
    return size


def require_suitable(data: Data, space: Space) -> None:
    """Refuse an x outside the mesh, and a y that the loss cannot take."""
    loss, survey = space.declaration.loss, data.survey
    data.require_inside(space.mesh)
    low, high = loss._y_range
    what = f"outside the range [{low:g}, {high:g}] of {loss!r}"
    remedy = "Recode y (classes as 0 and 1, counts or rates from 0 up), or choose another loss."
    data.require_between(-1, low, high, what, remedy)
    largest = max(-survey.low[-1], survey.high[-1])
    if largest > 0 and not (Y_SIZE[0] < largest < Y_SIZE[1] and survey.weight * largest**2 < 1e300):
        raise DataError(f"y is of size {largest:g}, too extreme to square. Change its units.")


def _is_even_line(space: Space) -> bool:
    """Whether this is a curve of straight pieces, on knots that arithmetic can place."""
    ruler = space.rulers[0]
    if not space.is_newton or space.stencil.k != 1 or ruler.period or ruler.size > CHUNK_ROWS // 8:
        return False
    places = (ruler.knots - ruler.knots[0]) / ruler.cell
    return bool(np.abs(places - np.arange(ruler.size)).max() < EVEN)


def summarise(data: Data, space: Space, groups: int = 1) -> Statistics:
    """Check rows, and reduce them to their statistics a chunk at a time."""
    from mbs_model.discrete import statistics_kernels as kernels

    require_suitable(data, space)
    centre = float(data.survey.mean)

    is_plain = (
        data.weights is None and groups == 1 and len(data) >= PART_ROWS and _is_even_line(space)
    )

    def of_part(part: Data) -> Statistics:
        statistics = Statistics.empty(space, centre, groups)
        if is_plain:
            ruler = space.rulers[0]
            for (x,), y, *_ in part.chunks():
                kernels.add_even_rows(
                    statistics.table, ruler.knots[0], 1 / ruler.cell, x, y, centre
                )
        elif isinstance(space, CurveSpace) and space.is_newton:
            fixed = statistics.table, space.stencil.axes[0], space.newton_scales
            for columns, y, weights, folds in part.chunks():
                kernels.add_curve_rows(*fixed, columns[0], y, centre, weights, folds)
        else:
            for columns, y, weights, folds in part.chunks(space.stencil.chunk_rows):
                statistics.add(*space.features(columns), y, weights, folds)
        return statistics

    return data.reduce(of_part, entries(space, groups) <= THREADED_ENTRIES and not space.is_basis)
