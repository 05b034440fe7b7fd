"""Which knots interpolate at a point, on one axis.

An axis is cut into pieces. Each piece has a window of k + 1 neighbouring coefficients, and
window w begins at coefficient w - lead; ``lead`` is 0 unless the axis is periodic.
"""

from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.data.rows import frozen

TIE = 1e-9  # distances that differ by less than this share of a cell are equal


class Windows(NamedTuple):
    """The tables of one axis, in a form that kernels take."""

    edges: Array  # piece c is [edges[c], edges[c + 1])
    window: Array  # of each piece
    knots: Array  # window w reads knots[w : w + k + 1], or for B-splines knots[w : w + 2k + 2]
    table: Array  # the piece at the start of each even bucket; empty if the pieces are even
    origin: float  # of the buckets
    density: float  # buckets per unit of x
    period: float  # 0 on an ordinary axis
    lead: int
    total: int  # the number of windows


def lay_windows(knots: Array, period: float | None, kind: str, k: int) -> Windows:
    size = len(knots)
    lead, total = (k // 2 if kind == "spline" else max(k - 1, 0) // 2), size - k
    lead = 0 if kind == "rising" else lead

    def wrapped(start: int, stop: int) -> Array:
        turns, position = np.divmod(np.arange(start, stop), size)
        return knots[position] + turns * (period or 0.0)

    if period and kind == "spline":
        read = wrapped(-k, size + k + 1) if k % 2 else _middles(wrapped(-k - 1, size + k + 1))
        edges = read[k : k + size + 1]
    elif period:
        read = wrapped(-lead, size + k - lead)
        edges = wrapped(0, size + 1) if k else _nearest_edges(wrapped(-1, size + 1))
    elif kind == "spline":
        inner = knots[k // 2 + 1 : -(k // 2) - 1] if k % 2 else _middles(knots[k // 2 : -(k // 2)])
        edges = np.concatenate([knots[:1], inner, knots[-1:]])
        read = np.pad(edges, k, mode="edge")
    else:
        read = knots
        edges = knots if k else np.concatenate([knots[:1], _nearest_edges(knots), knots[-1:]])

    window = np.arange(len(edges) - 1)
    if kind == "rising":
        window -= window % k
    elif not period and kind != "spline" and k > 1:
        window = np.clip(window - lead, 0, total - 1)
    lead, total = (lead, size) if period else (0, total)
    return Windows(
        frozen(edges), window, frozen(read), *_buckets(edges), period or 0.0, lead, total
    )


def _middles(knots: Array) -> Array:
    return knots[:-1] + np.diff(knots) / 2


def _nearest_edges(knots: Array) -> Array:
    """The least x in each cell for which the upper knot is nearer, and not by a tie."""
    edges = np.diff(knots)
    edges *= 0.5 + TIE / 2
    edges += knots[:-1]
    edges += np.abs(edges) * 1.2e-16  # one step up, and far quicker than numpy.nextafter
    return np.minimum(edges, knots[1:], out=edges)


def _buckets(edges: Array) -> tuple[Array, float, float]:
    """Even buckets from which to guess a piece. The kernel corrects the guess."""
    pieces = len(edges) - 1
    if pieces > 3:
        step = (edges[-2] - edges[1]) / (pieces - 2)
        drift = np.linspace(edges[1], edges[-2], pieces - 1) - edges[1:-1]
        if max(drift.max(), -drift.min()) < step / 100:
            return np.empty(0, np.int64), float(edges[1] - step), float(1 / step)
    starts = np.linspace(edges[0], edges[-1], pieces + 1)
    table = np.minimum(np.searchsorted(edges, starts, side="right") - 1, pieces - 1)
    return table, float(edges[0]), float(pieces / (edges[-1] - edges[0]))
