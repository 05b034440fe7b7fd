"""The penalties as REML sees them: sums of squares, in *parts* that each have a lam.

A penalty with another ell is stood in for by the squares of the same differences. A block is one
part, unless it has open scales: then each of those is a part, and its fixed scales are one more.
Levels whose lams are open are a part each.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis, TermBasis
from mbs_model.assembly.design import Assembly
from mbs_model.inference.prior import Prior

STRIDE = 2.5  # the factor in the width of smoothing from one lam of a scan to the next
MARGIN = 30.0  # a range's ends damp the smoothest function, or spare the roughest, by this factor


class Range(NamedTuple):
    """Landmarks in log(lam), for a loss that is a mean square.

    At ``smooth`` little is left but the null space, and at ``rough`` the data are barely smoothed.
    At ``even`` the penalty pulls as hard as the data on the roughest functions.
    """

    rough: Array
    even: Array
    smooth: Array
    stride: Array


class Shared(NamedTuple):
    """The term of a block whose penalty has several ``parts``."""

    block: int
    parts: Array
    of_operators: Array  # the place in ``parts`` of each multi-index
    rows: Array  # of z, for each of its curves
    prior: Prior


class Penalties:
    """Part j belongs to block j, and any further parts follow the last block's.

    Attributes
    ----------
    weights, parts : ndarray
        For each row of z: the weight of its square at a lam of 1, and its part.
    blocks, ranges
        For each part: its block and its `Range`.
    free, ranks : ndarray
        For each block: the dimensions of its null space, and of the rest.
    own_ranks : ndarray
        For each part: its rank, or 0 if others penalise the same coefficients.
    levels : dict
        By the number of a term whose levels have open lams, their parts.
    """

    def __init__(self, assembly: Assembly) -> None:
        problem, count = assembly.problem, len(assembly.problem.blocks)
        self.free = np.array([block.null_basis.shape[1] for block in problem.blocks])
        self.ranks = np.array([block.size for block in problem.blocks]) - self.free
        lengths = np.diff(starts := problem.starts)
        self.weights, self.parts = np.empty(starts[-1]), np.repeat(np.arange(count), lengths)
        self.shared: dict[int, Shared] = {}  # by the number of the term
        self.levels: dict[int, Array] = {}
        blocks, ranges = list(range(count)), [np.zeros(4)] * count
        for number, (basis, block) in enumerate(
            zip(assembly.design.bases, assembly.blocks, strict=True)
        ):
            if not lengths[block]:
                continue
            if not isinstance(basis, SmoothBasis):
                self.weights[starts[block] : starts[block + 1]] = basis.unit**-2.0
                ranges[block] = _range_of_effects(basis)
                continue
            squared, rows = basis.quadratic(), starts[block] + basis.places
            squares = squared.curve.block.scales**2 / basis.scale**2
            self.weights[rows] = np.outer(squared.level_factors, squares)
            each, places = _ranges_of_operators(squared), _places(basis)
            parts = np.append(block, len(blocks) + np.arange(places.max()))
            ranges[block], *others = (_joined(each[places == at]) for at in range(len(parts)))
            if others:
                blocks, ranges = blocks + [block] * len(others), ranges + others
                counts = [own.rows.stop - own.rows.start for own in squared.curve.lattice.operators]
                self.parts[rows] = parts[groups := np.repeat(places, counts)]
                self.shared[number] = Shared(block, parts, places, rows, Prior(squared, groups))
            elif basis.has_open_levels:
                self.levels[number] = np.append(block, len(blocks) + np.arange(basis.curves - 1))
                self.parts[rows] = self.levels[number][:, None]
                blocks += [block] * (basis.curves - 1)
                ranges += [ranges[block]] * (basis.curves - 1)
        self.blocks, self.ranges = np.array(blocks), Range(*np.transpose(ranges))
        self.own_ranks = self.ranks[self.blocks] * ~self.is_shared
        for parts in self.levels.values():
            self.own_ranks[parts] = self.ranks[parts[0]] // len(parts)

    @cached_property
    def is_shared(self) -> Array:
        """For each part, whether its block has others."""
        return np.bincount(self.blocks)[self.blocks] > 1

    @cached_property
    def neutral(self) -> Array:
        """For each part, its log(lam) over its block's when no part is favoured.

        All then damp the smoothest function that they see by as much, whatever the units of x.
        """
        return self.ranges.smooth - self.ranges.smooth[self.blocks]

    def range_of(self, block: int) -> Array:
        """The `Range` of the block's own lam, when its parts are `neutral`."""
        own, ranges = self.blocks == block, np.transpose(self.ranges)
        return _joined(ranges[own] - np.outer(self.neutral[own], [1, 1, 1, 0]))


def _places(basis: SmoothBasis) -> Array:
    """The part of each multi-index, counted within its term. The fixed scales come first."""
    is_open = np.array(basis.open_scales or [False] * len(basis.curve.lattice.operators))
    return np.where(is_open, np.cumsum(is_open) - is_open.all(), 0)


def _joined(ranges: Array) -> Array:
    rough, even, smooth, stride = ranges.T
    return np.array([rough.min(), even.min(), smooth.max(), stride.min()])


def _range_of_effects(basis: TermBasis) -> Array:
    unit, margin = 2 * math.log(basis.unit), math.log(MARGIN)
    even = unit - math.log(basis.size)
    return np.array([even - margin, even, unit + margin, 2 * math.log(STRIDE)])


def _ranges_of_operators(basis: SmoothBasis) -> Array:
    """A row for each multi-index. A cosine of a radians to the cell is halved at a^(-2q) of par."""
    lattice, scales, ranges = basis.curve.lattice, basis.curve.block.scales / basis.scale, []
    shortest = np.log([np.median(axis.widths(1)) / 2 for axis in lattice.axes])
    for operator in lattice.operators:
        orders, rows = operator.orders, operator.rows
        par = -math.log(basis.size) - 2 * math.log(scales[rows].mean())
        # The smoothest function with a derivative of order q has about (q + 1) / 2 half periods.
        longest = np.log(np.maximum(2 * np.array(lattice.shape) / np.pi / np.add(orders, 1), 0.5))
        smooth = par + 2 * longest @ orders if any(orders) else par + math.log(basis.size)
        smooth -= 2 * math.log(operator.softness(0.5))
        pairs = zip(lattice.axes, orders, strict=True)
        typical = sum(q * np.log(axis.widths(q) / 2).mean() for axis, q in pairs if q)
        even = -math.log(basis.size) - 2 * np.log(scales[rows]).mean() + 2 * typical
        rough, margin = par + 2 * shortest @ orders, math.log(MARGIN)
        stride = 2 * max(sum(orders), 1) * math.log(STRIDE)
        ranges.append([rough - margin, even, smooth + margin, stride])
    return np.array(ranges)
