"""A model of the noise, placed on the rows: which of them depend on which.

Only rows of positive weight are counted here.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.data.columns import Columns
from mbs_model.data.folds import deal
from mbs_model.data.levels import combined
from mbs_model.data.rows import Data
from mbs_model.errors import DataError, SpecError
from mbs_model.spec.noise import AR1, ROW, Clusters, Column, grouping, listed
from mbs_model.spec.numeric import as_floats

# On a plane each row is predicted from so many earlier ones (Vecchia, 1988), among its nearest.
PARENTS, NEAREST = 8, 20
# The side of a block that is held out, in correlation lengths: few of its rows then have a near
# neighbour outside it. For a line, and for more axes.
BLOCK = 12.0, 5.0
ROUNDED = 1e-3  # of the mean gap: values closer than this, and equal as float32, are one value


@dataclass(frozen=True, eq=False)
class Grouped:
    """Clusters, numbered from 0. ``is_adopted`` says that the user did not declare them."""

    noise: Clusters
    labels: Array
    is_adopted: bool = False

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    def folds(self, count: int, generator: np.random.Generator) -> Array:
        turns = np.argsort(np.argsort(np.unique(self.labels, return_index=True)[1]))
        return deal(self.count, min(count, self.count), generator)[turns[self.labels]]


class Parents(NamedTuple):
    """For each row, earlier ones of its series (or -1), and the distances among it and them."""

    rows: Array
    distances: Array


@dataclass(frozen=True, eq=False)
class Serial:
    """Series of rows. ``series`` and ``places`` (in steps) follow the rows in ``order``."""

    noise: AR1
    order: Array
    series: Array
    places: Array
    is_adopted: bool = False

    @classmethod
    def of(cls, noise: AR1, columns: Sequence[Array], series: Array, y: Array) -> Serial:
        """``y`` only settles the order of rows that tie."""
        if len(columns) > 1 and (noise.step == ROW or (noise.rho or 0) < 0):
            raise SpecError(f"{noise!r} has several columns, so it takes no 'row' or negative rho.")
        order = np.lexsort([*reversed(columns), series])
        places, is_next = np.column_stack(columns)[order], np.diff(series[order]) == 0
        if (is_tied := is_next & ~np.diff(places, axis=0).any(axis=1)).any():
            if noise.step != ROW:
                raise DataError(
                    f"Two rows of one series lie at the same place, {places[is_tied.argmax()]}, "
                    f"so under {noise!r} their noise would be equal. Name the series with by=, or "
                    "use Clusters."
                )
            ties = np.random.default_rng(0).permutation(len(y))[np.argsort(np.argsort(y))]
            order = np.lexsort([ties, *columns, series])
        if not is_next.any():
            raise DataError(f"No series of {noise!r} has two rows. Check its by.")
        if noise.step == ROW:
            return cls(noise, order, series[order], np.arange(len(y), dtype=float)[:, None])
        places -= places.min(axis=0)
        if noise.step is not None:
            return cls(noise, order, series[order], places / float(noise.step))
        return cls(noise, order, series[order], _in_steps(places, series[order]))

    @property
    def rho(self) -> float:
        assert self.noise.rho is not None
        return self.noise.rho

    def with_rho(self, rho: float | None) -> Serial:
        return replace(self, noise=replace(self.noise, rho=rho))

    @property
    def length(self) -> float:
        """The steps over which the correlation falls to about 1 / e, and at least a half."""
        return (1 + abs(self.rho)) / (1 - abs(self.rho)) / 2

    def parents(self) -> Parents:
        count, own = len(self.order), np.arange(len(self.order))[:, None]
        if self.places.shape[1] == 1:
            rows = own - 1
        else:
            near = _nearest(self.places, self.series, min(NEAREST + 1, count))[1]
            near = np.where(near < own, near, -1)
            rows = np.take_along_axis(near, np.argsort(near < 0, 1, "stable"), 1)[:, :PARENTS]
        rows = np.where((rows >= 0) & (self.series[rows] == self.series[own]), rows, -1)
        points = self.places[np.hstack([own, rows])]
        return Parents(rows, np.linalg.norm(points[:, :, None] - points[:, None], axis=3))

    def whitening(self, parents: Parents | None = None) -> Sparse:
        """The lower triangular L for which L @ noise is independent, on the rows in ``order``."""
        rows, distances = parents or self.parents()
        (count, width), is_parent = rows.shape, rows >= 0
        correlations = abs(self.rho) ** distances
        if self.rho < 0:
            correlations *= (-1.0) ** distances.round()
        shared = slopes = correlations[:, 0, 1:] * is_parent
        if width > 1:
            among = np.where(
                is_parent[:, :, None] & is_parent[:, None], correlations[:, 1:, 1:], np.eye(width)
            )
            among += 1e-10 * np.eye(width)
            slopes = np.linalg.solve(among, shared[..., None])[..., 0].astype(float)
        spreads = np.sqrt(np.maximum(1 - (slopes * shared).sum(axis=1), 1e-10))[:, None]
        own = np.arange(count)[:, None]
        entries, columns = np.hstack([-slopes, own**0]) / spreads, np.hstack([rows, own])
        starts = np.append(0, np.cumsum(is_parent.sum(axis=1) + 1))
        return sparse.csr_array(
            (entries[columns >= 0], columns[columns >= 0], starts), (count,) * 2
        )

    def folds(self, count: int, generator: np.random.Generator) -> Array:
        """Long blocks of a line, or patches of a plane, dealt out in turn."""
        rows, axes = self.places.shape
        size = round((BLOCK[axes > 1] * self.length) ** axes)
        size, order = max(min(size, rows // (2 * count)), 1), self.order
        if axes > 1:
            from scipy.spatial import KDTree

            order = order[KDTree(_apart(self.places, self.series), 2).indices]
        groups = np.empty(rows, np.int32)
        groups[order] = (np.arange(rows) + generator.integers(size)) // size % count
        return groups


Dependence = Grouped | Serial


def read_dependence(
    noise: AR1 | Clusters, table: Columns, rows: Data, smooths: Collection[tuple[int, ...]]
) -> Dependence:
    """``smooths`` has the axes, among the columns of the ``rows``, of each smooth."""
    y = rows.counted(rows.y)
    levels = combined([_read(table, rows, column, True) for column in grouping(noise)], len(y))
    if isinstance(noise, Clusters):
        grouped = Grouped(noise, identical_rows(rows) if noise.column is None else levels)
        if grouped.count < 2:
            raise DataError(f"{noise!r} finds only one cluster. It needs several, and best 30.")
        return grouped
    if noise.column is not None:
        columns = [_read(table, rows, column, False) for column in listed(noise.column)]
    elif len(smooths) == 1:
        columns = rows.floats(*smooths)
    else:
        raise SpecError(f"{noise!r} needs its column, unless the model has just one smooth.")
    return Serial.of(noise, columns, levels, y)


def identical_rows(rows: Data) -> Array:
    """A number for each set of rows that agree in everything."""
    return combined(cells_and_outcomes(rows), rows.summary.rows)


def cells_and_outcomes(rows: Data) -> tuple[Array, Array]:
    """A number for each distinct x, and one for each distinct y with its weight and offset.

    Successive numbers of x differ, if they can, only in the column with the most values.
    """
    columns = sorted(map(ranked, rows.floats(range(len(rows.columns)))), key=np.max)
    others = [rows.counted(own) for own in (rows.weights, rows.offset) if own is not None]
    y = rows.counted(rows.y)
    return combined(columns, len(y)), combined([*others, y], len(y))


def ranked(column: Array) -> Array:
    """Each value's place among the distinct ones. Rounding to float32 makes no new one."""
    values, places = np.unique(column, return_inverse=True)
    with np.errstate(over="ignore", invalid="ignore"):
        is_new = np.diff(values.astype(np.float32)) != 0
    is_new |= np.diff(values) > ROUNDED * np.ptp(values) / len(values)
    return np.append(0, np.cumsum(is_new))[places]


def _read(table: Columns, rows: Data, column: Column, is_levels: bool) -> Array:
    position = table.header.position(column)
    if is_levels:
        codes = table.coded(position).codes
        values = np.where(codes < 0, np.nan, codes)
    else:
        values = as_floats(table.numbers(position))
    if len(values) != len(rows):
        raise DataError(
            f"y has {len(rows)} rows but {column!r} has {len(values)}. Give equal lengths."
        )
    if (row := rows.first(values, lambda some: ~np.isfinite(some))) < len(rows):
        raise DataError(
            f"Column {column!r} of x, which the noise needs, is missing or infinite at row {row}. "
            "Drop such rows, or give them weight 0."
        )
    return rows.counted(values)


def _in_steps(places: Array, series: Array) -> Array:
    """Sorted places, in units of the median distance between neighbours."""
    if places.shape[1] == 1:
        return places / np.median(np.diff(places[:, 0])[np.diff(series) == 0])
    # Each axis of a grid has its own step. Scattered rows are taken to fill a square.
    values = [np.unique(column) for column in places.T]
    is_grid = max(map(len, values)) <= len(places) / 2
    units = [np.median(np.diff(own)) if is_grid and len(own) > 1 else own.std() for own in values]
    places = places / [unit or 1.0 for unit in units]
    return places / np.median(_nearest(places, series, 2)[0][:, 1])


def _apart(places: Array, series: Array) -> Array:
    """The places on one more axis, along which no two series are near."""
    return np.column_stack([places, series * 2 * math.hypot(*np.ptp(places, axis=0))])


def _nearest(places: Array, series: Array, count: int) -> tuple[Array, Array]:
    from scipy.spatial import KDTree

    points = _apart(places, series)
    distances, rows = KDTree(points).query(points, count)
    return distances, rows
