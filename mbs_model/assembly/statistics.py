"""Sufficient statistics of the squared loss on one mesh: a small Gram matrix for each window."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.data.rows import CHUNK_ROWS, Data, Source, frozen
from mbs_model.data.summary import RowSummary
from mbs_model.data.threads import PART_ROWS
from mbs_model.errors import DataError, SpecError
from mbs_model.spec.loss import Loss, Squared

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
    def empty(cls, term: MeshTerm, centre: float, groups: int = 1) -> Statistics:
        entries(term, groups)
        size = math.prod(term.stencil.widths)
        constant = np.ones(size)
        if term.newton_chain:
            constant[1:] = 0
        elif (
            not term.stencil.is_local
        ):  # its span may lack the constants, so they are one more feature
            constant = np.append(np.zeros(size), 1.0)
        shape = groups, math.prod(term.stencil.counts), len(constant) + 1, len(constant) + 1
        return cls(np.zeros(shape), centre, constant)

    @classmethod
    def of(
        cls, term: MeshTerm, window: Array, features: Array, weights: Array, y: Array
    ) -> Statistics:
        """Of rows whose windows and features are known, about their own mean."""
        statistics = cls.empty(term, float(np.einsum("i,i", weights, y)) / (weights.sum() or 1.0))
        statistics.add(window, features, y, weights, np.empty(0, np.int32))
        return statistics

    def add(self, window: Array, features: Array, y: Array, weights: Array, groups: Array) -> None:
        """Add rows whose windows and features are known."""
        from mbs_model.assembly import statistics_kernels as kernels

        if len(features) < len(self.constant):
            features = np.vstack([features, np.ones(len(y))])
        y, weights, groups = map(frozen, (y - self.centre, weights, groups))
        if self.constant.tolist() == [1, 0] and len(weights) and not len(groups):  # Newton's lines
            kernels.add_line_rows(self.table, window, features[1], y, weights)
        else:
            kernels.add_rows(self.table, window, features, y, weights, groups)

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

    @property
    def counts(self) -> Array:
        """The number of rows in each group."""
        return np.asarray(self.table[:, :, 0, -1].sum(axis=1))

    def totals(self) -> tuple[float, float, float, int]:
        """The sum of the weights, the mean and variance of y, and the number of rows."""
        whole = np.einsum("ij->j", self.table.reshape(-1, self.table[0, 0].size))
        whole = whole.reshape(self.table.shape[2:])
        gram = whole[:-1, :-1]
        weight = float(self.constant @ (gram + np.tril(gram, -1)) @ self.constant)
        offset = float(whole[-1, :-1] @ self.constant) / (weight or 1.0)
        variance = max(float(whole[-1, -1]) / (weight or 1.0) - offset * offset, 0.0)
        return weight, self.centre + offset, variance, int(whole[0, -1])


def entries(term: MeshTerm, groups: int) -> int:
    """The size of the table. Raises if it is past the limit."""
    size = groups * math.prod(term.stencil.counts) * (math.prod(term.stencil.widths) + 1) ** 2
    if size > MAX_ENTRIES:
        raise SpecError(
            f"The statistics of this mesh and k would hold {size:,} numbers; the limit is 2**28. "
            f"Use fewer knots{', fewer folds' if groups > 1 else ''} or a lower k."
        )
    return size


def require_response(data: Data, loss: Loss, least: float = Y_SIZE[0]) -> None:
    """Refuse a y that the loss cannot take."""
    low, high = loss.y_range
    what = f"outside the range [{low:g}, {high:g}] of {loss!r}"
    remedy = "Recode y (classes as 0 and 1, counts or rates from 0 up), or choose another loss."
    if low == np.finfo(float).tiny:
        what, remedy = f"and {loss!r} needs it positive", "Tweedie() takes zeros too."
    data.require_between(-1, low, high, what, remedy)
    _require_squarable(data.summary, least)


def _require_squarable(summary: RowSummary, least: float) -> None:
    largest = max(-summary.low[-1], summary.high[-1])
    if largest > 0 and not (least < largest < Y_SIZE[1] and summary.weight * largest**2 < 1e300):
        raise DataError(f"y is of size {largest:g}, too extreme to square. Change its units.")


def _is_even_line(term: MeshTerm) -> bool:
    """Whether this is a curve of straight pieces, on knots that arithmetic can place."""
    axis = term.lattice.axes[0]
    if not term.newton_chain or term.stencil.k != 1 or axis.period or axis.size > CHUNK_ROWS // 8:
        return False
    places = (axis.knots - axis.knots[0]) / axis.cell
    return bool(np.abs(places - np.arange(axis.size)).max() < EVEN)


def summarise(data: Source, term: MeshTerm, groups: int = 1) -> Statistics:
    """Check the rows, wherever they lie, and reduce them to their statistics."""
    entries(term, groups)
    statistics, summary = data.add_up(partial(_of_partition, term, groups))
    require_totals(summary)
    return statistics


def require_totals(summary: RowSummary) -> None:
    """The checks that only all the rows together can pass."""
    summary.require_rows()
    if not np.isfinite(summary.weight):
        raise DataError("The sum of the weights overflows. Divide them by a constant.")
    _require_squarable(summary, least=Y_SIZE[0])


def _of_partition(term: MeshTerm, groups: int, data: Data) -> tuple[Statistics, RowSummary]:
    from mbs_model.assembly import statistics_kernels as kernels

    # Whether y is too small to square is a question for all the rows: one partition may be a tail.
    data.require_inside(term.mesh)
    require_response(data, Squared(), least=0.0)
    centre = float(data.summary.mean)

    is_plain = (
        data.weights is None and groups == 1 and len(data) >= PART_ROWS and _is_even_line(term)
    )

    def of_part(part: Data) -> Statistics:
        statistics = Statistics.empty(term, centre, groups)
        if is_plain:
            axis = term.lattice.axes[0]
            for (x,), y, *_ in part.chunks():
                kernels.add_even_rows(statistics.table, axis.knots[0], 1 / axis.cell, x, y, centre)
        elif term.newton_chain:
            fixed = statistics.table, term.stencil.axes[0], term.newton_scales
            for columns, y, weights, folds in part.chunks():
                kernels.add_curve_rows(*fixed, columns[0], y, centre, weights, folds)
        else:
            for columns, y, weights, folds in part.chunks(term.stencil.chunk_rows):
                statistics.add(*term.features(columns), y, weights, folds)
        return statistics

    threads = entries(term, groups) <= THREADED_ENTRIES and term.stencil.is_local
    return data.reduce(of_part, threads), data.summary
