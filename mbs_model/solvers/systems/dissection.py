"""Nested dissection of a grid: an order of elimination that keeps a Cholesky factor sparse.

A slab as thick as the matrix's reach cuts a box in two; each half is eliminated before the slab.
A *front* is the nodes that one step eliminates, with the *border* of later nodes that they touch.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array

LEAF_NODES = 72  # smaller leaves save flops but cost more calls; quickest of 32 to 256 at 128^2
MAX_ENTRIES = 2**29  # 4 GB

Box = tuple[range, ...]


class Grid(NamedTuple):
    """A matrix couples nodes that are at most ``reach`` apart along every axis."""

    shape: tuple[int, ...]
    reach: tuple[int, ...]
    wraps: tuple[bool, ...]


class Layout(NamedTuple):
    """Where each front lies, for kernels. Nodes are numbered in the order of elimination."""

    own: Array  # front t eliminates the nodes own[t]:own[t + 1]
    border_starts: Array
    borders: Array
    offsets: Array  # of each front's columns in the factor


@dataclass(frozen=True)
class Plan:
    order: Array  # the mesh's index of each node, in the order of elimination
    layout: Layout
    children: list[list[int]]


def _cut(grid: Grid, box: Box) -> tuple[Box, list[Box]]:
    """The slab to eliminate last, and the boxes that are left."""
    axis = max(range(len(box)), key=lambda a: len(box[a]) / max(grid.reach[a], 0.5))
    span, reach = box[axis], grid.reach[axis]
    if math.prod(map(len, box)) <= LEAF_NODES or len(span) < reach + 2:
        return box, []
    is_ring = grid.wraps[axis] and len(span) == grid.shape[axis]
    start = 0 if is_ring else (len(span) - reach) // 2
    slab, *sides = (
        (*box[:axis], part, *box[axis + 1 :])
        for part in (span[start : start + reach], span[:start], span[start + reach :])
    )
    return slab, [side for side in sides if len(side[axis])]


@functools.lru_cache(maxsize=32)
def factor_entries(grid: Grid) -> int:
    """An upper estimate of the size of the factor, found without building anything."""
    box, copies, total = tuple(map(range, grid.shape)), 1, 0
    while True:
        slab, sides = _cut(grid, box)
        around = (min(len(s) + 2 * r, m) for s, r, m in zip(box, *grid[1::-1], strict=True))
        own, border = math.prod(map(len, slab)), math.prod(around) - math.prod(map(len, box))
        total += copies * own * (own + border // (2 if copies <= 2 ** len(box) else 1))
        if not sides:
            return total
        box, copies = sides[-1], copies * len(sides)


@functools.lru_cache(maxsize=4)
def plan(grid: Grid) -> Plan:
    slabs: list[Box] = []
    boxes: list[Box] = []
    children: list[list[int]] = []

    def visit(box: Box) -> int:
        slab, sides = _cut(grid, box)
        children.append([visit(side) for side in sides])
        slabs.append(slab)
        boxes.append(box)
        return len(slabs) - 1

    visit(tuple(map(range, grid.shape)))
    own = np.cumsum([0] + [math.prod(map(len, slab)) for slab in slabs])
    place = np.empty(grid.shape, np.int64)
    for slab, start, stop in zip(slabs, own[:-1], own[1:], strict=True):
        view = place[tuple(slice(span.start, span.stop) for span in slab)]
        view[...] = np.arange(start, stop).reshape(view.shape)
    pads = [(r * wraps,) * 2 for r, wraps in zip(grid.reach, grid.wraps, strict=True)]
    padded, borders = np.pad(place, pads, mode="wrap"), []
    for box, stop in zip(boxes, own[1:], strict=True):
        spans = zip(box, grid.reach, pads, strict=True)
        near = padded[
            tuple(slice(max(s.start + p - r, 0), s.stop + p + r) for s, r, (p, _) in spans)
        ]
        borders.append(np.unique(near[near >= stop]))
    sizes = np.array([len(border) for border in borders])
    offsets = np.append(0, np.cumsum(np.diff(own) * (np.diff(own) + sizes)))
    layout = Layout(own, np.append(0, np.cumsum(sizes)), np.concatenate(borders), offsets)
    return Plan(np.argsort(place, axis=None), layout, children)
