"""The part of a mesh that lies within a region: its cells, its nodes and its differences."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._types import Array, MultiIndex
from mbs_model.errors import SpecError
from mbs_model.spec.functions import as_points, at_points
from mbs_model.spec.knots import Sample
from mbs_model.spec.polygon import ON_LINE, Polygon

Region = Callable[[Array], Any] | Polygon

# A function is asked about a grid of points in each cell, from just inside one corner to just
# inside the opposite one: so many over the whole mesh, and at most so many in a cell.
SURVEY, MOST = 2**15, 300
SHORE = 9  # then about so many along each edge, of the cells that border kept ones
BATCH = 2**20  # points in one call
EVEN = 1e-12  # of an axis' length: sides that lie this near their places are even but for rounding


class Cells:
    """The cells of a grid that are ``kept``. Each is closed: it has its sides and its corners."""

    def __init__(self, axes: Sequence[Array], periods: Sequence[float | None], kept: Array) -> None:
        self.axes, self.periods, self.kept = axes, periods, kept
        self.sides = _sides(axes, periods)

    @classmethod
    def meeting(
        cls, axes: Sequence[Array], periods: Sequence[float | None], region: Region, rows: Sample
    ) -> Cells:
        sides = _sides(axes, periods)
        if isinstance(region, Polygon):
            return cls(axes, periods, region.meets(sides))
        count = math.prod(shape := [len(own) - 1 for own in sides])
        along = max(int(min(SURVEY / count, MOST) ** (1 / len(shape))) - 1, 0) | 1
        kept = _meet(region, sides, np.arange(count), _grid(along, len(shape))).reshape(shape)
        _follow_shores(region, sides, kept, is_tried := kept.copy())
        # A sliver may fall between those points, and still hold training rows.
        kept |= rows.total(partial(cls(axes, periods, kept)._missed, region), range(len(axes)))
        _follow_shores(region, sides, kept, is_tried)
        return cls(axes, periods, kept)

    def _missed(self, region: Callable[[Array], Any], columns: Sequence[Array]) -> Array:
        """Marks the cells that are not kept, but hold points of the region."""
        missed, is_left = np.zeros_like(self.kept), ~self.holding(columns)[0]
        if is_left.any():
            left = [x[is_left] for x in columns]
            is_inside = _contains(region, left)
            missed[self._cells_of([x[is_inside] for x in left], [0.0] * len(left))] = True
        return missed

    def holds_rows(self, orders: MultiIndex) -> Array:
        """Marks, in their grid, the differences of these orders that lie within kept cells."""
        inside = self.kept
        # A row that is flat along an axis lies on a side, and either cell there may hold it.
        for axis in np.flatnonzero(np.equal(orders, 0)).tolist():
            if not self.periods[axis]:
                inside = np.insert(inside, inside.shape[axis], False, axis)
            inside = inside | np.roll(inside, 1, axis)
        for axis, order in enumerate(orders):
            for _ in range(order - 1):
                inside = inside & np.roll(inside, -1, axis)
                inside = inside if self.periods[axis] else np.delete(inside, -1, axis)
        return inside

    @cached_property
    def nodes(self) -> Array:
        """The flat index of each node that a kept cell has."""
        return np.flatnonzero(self.holds_rows((0,) * len(self.axes)))

    @cached_property
    def numbers(self) -> Array:
        """For each node of the grid, its place among `nodes`, or -1."""
        numbers = np.full(math.prod(map(len, self.axes)), -1)
        numbers[self.nodes] = np.arange(len(self.nodes))
        return numbers

    def spread(self, live: Array, fill: float) -> Array:
        """From an entry for each of `nodes`, on the last axis, to one for each in the grid."""
        values = np.full((*live.shape[:-1], len(self.numbers)), fill)
        values[..., self.nodes] = live
        return values

    def renumbered(self, members: Array, weights: Array) -> tuple[Array, Array]:
        """Columns of nodes of the grid, and their weights, as places among `nodes`.

        A point on a shore may be put in the cell across it, and reads the nodes there with weight
        0.
        """
        places = self.numbers[members]
        return np.where(places < 0, places.max(axis=0).clip(0), places), weights * (places >= 0)

    def _cells_of(self, columns: Sequence[Array], nudges: Sequence[float]) -> tuple[Array, ...]:
        """The cell of each point, when it is moved by these shares of a cell along the axes."""
        cells = []
        for x, sides, period, nudge in zip(columns, self.sides, self.periods, nudges, strict=True):
            x = sides[0] + (x - sides[0]) % period if period else x
            places, count = _places(x, sides) + nudge, len(sides) - 1
            cell = (places + count if period else places.clip(0, count - 1)).astype(np.int64)
            cells.append(cell % count if period else cell)
        return tuple(cells)

    def holding(self, columns: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Marks the points in kept cells; and moves each on a shore to just inside such a cell."""
        is_inside, columns = self.kept[self._cells_of(columns, [0.0] * len(columns))], list(columns)
        rest = np.flatnonzero(~is_inside)
        for nudges in itertools.product((-ON_LINE, ON_LINE), repeat=len(columns)):
            if not len(rest):
                break
            cells = self._cells_of([x[rest] for x in columns], nudges)
            found = self.kept[cells]
            for axis, (sides, cell) in enumerate(zip(self.sides, cells, strict=True)):
                x, low, high = columns[axis].copy(), sides[cell[found]], sides[cell[found] + 1]
                own, period = x[rest[found]], self.periods[axis]
                own -= period * np.rint((own - (low + high) / 2) / period) if period else 0.0
                x[rest[found]] = own.clip(np.nextafter(low, np.inf), np.nextafter(high, -np.inf))
                columns[axis] = x
            is_inside[rest[found]], rest = True, rest[~found]
        return is_inside, columns


def _contains(region: Callable[[Array], Any], columns: Sequence[Array]) -> Array:
    """What the user's function says of these points."""
    inside = at_points(region, as_points(columns), "region")
    if not np.isin(inside, (0, 1)).all():
        raise SpecError(
            "region must return booleans, as a comparison does, and it returned numbers."
        )
    return inside.astype(bool)


def _sides(axes: Sequence[Array], periods: Sequence[float | None]) -> list[Array]:
    pairs = zip(axes, periods, strict=True)
    return [np.append(knots, knots[0] + period) if period else knots for knots, period in pairs]


def _places(x: Array, sides: Array) -> Array:
    """Where the points lie along an axis, counted in cells."""
    if np.abs(sides - np.linspace(sides[0], sides[-1], len(sides))).max() < EVEN * np.ptp(sides):
        return (x - sides[0]) * ((len(sides) - 1) / np.ptp(sides))
    return np.interp(x, sides, np.arange(len(sides)))


def _grid(count: int, dimension: int) -> Array:
    """So many points along each axis of a cell, as shares of it: (dimension, points)."""
    shares = np.linspace(ON_LINE, 1 - ON_LINE, count) if count > 1 else [0.5]
    return np.array([*itertools.product(shares, repeat=dimension)]).T


def _meet(
    region: Callable[[Array], Any], sides: Sequence[Array], cells: Array, places: Array
) -> Array:
    """Whether the region holds any of these places in each of the cells."""
    found = []
    for some in np.array_split(cells, len(cells) * places.shape[1] // BATCH + 1):
        along = np.array(np.unravel_index(some, [len(own) - 1 for own in sides]))[..., None]
        triples = zip(sides, along, places, strict=True)
        columns = [(s[at] + t * (s[at + 1] - s[at])).ravel() for s, at, t in triples]
        found.append(_contains(region, columns).reshape(len(some), -1).any(axis=1))
    return np.concatenate(found)


def _follow_shores(
    region: Callable[[Array], Any], sides: Sequence[Array], kept: Array, is_tried: Array
) -> None:
    """Try the rims of the neighbours of kept cells, until no more are kept. It works in place."""
    rim = _grid(SHORE if kept.ndim <= 3 else 2, kept.ndim)
    rim = rim[:, (np.abs(rim - 0.5) > 0.49).sum(axis=0) >= max(kept.ndim - 1, 1)]
    while True:
        near = kept
        for axis in range(kept.ndim):
            near = near | np.roll(near, 1, axis) | np.roll(near, -1, axis)
        if not len(cells := np.flatnonzero(near & ~kept & ~is_tried)):
            return
        is_tried.flat[cells] = True
        kept.flat[cells] = _meet(region, sides, cells, rim)
