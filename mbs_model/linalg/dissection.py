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

LEAF_NODES = 24  # smaller leaves save flops but make more fronts; the quickest of 12 to 72 at 128^2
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
    children: Array  # two for each front, or -1
    slots: Array  # where each front's update waits for its parent


@dataclass(frozen=True)
class Plan:
    ranks: Array  # the place of each node of the grid in the order of elimination
    layout: Layout
    diagonal: Array  # where each pivot lies in the factor
    update_entries: int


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
    seats: list[int] = []  # only one front of each depth and side has an update waiting at a time

    def visit(box: Box, depth: int, side: int) -> int:
        slab, sides = _cut(grid, box)
        below = [visit(part, depth + 1, number) for number, part in enumerate(sides)]
        children.append([*below, -1, -1][:2])
        seats.append(2 * depth + side)
        slabs.append(slab)
        boxes.append(box)
        return len(slabs) - 1

    visit(tuple(map(range, grid.shape)), 0, 0)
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
    return _pack(place.ravel(), own, borders, np.array(children), np.array(seats))


def _pack(ranks: Array, own: Array, borders: list[Array], children: Array, seats: Array) -> Plan:
    sizes, widths = np.diff(own), np.array([len(border) for border in borders])
    offsets = np.append(0, np.cumsum(sizes * (sizes + widths)))
    room = np.zeros(seats.max() + 1, np.int64)
    np.maximum.at(room, seats, widths**2)
    slots = (np.cumsum(room) - room)[seats]
    front = np.repeat(np.arange(len(sizes)), sizes)
    diagonal = offsets[front] + (np.arange(own[-1]) - own[front]) * (sizes[front] + 1)
    layout = Layout(
        own, np.append(0, np.cumsum(widths)), np.concatenate(borders), offsets, children, slots
    )
    return Plan(ranks, layout, diagonal, int(room.sum()))
