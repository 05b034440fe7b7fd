"""A polygon with holes, and the cells of a grid that it meets."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.mesh_arguments import read_floats
from mbs_model.spec.value import Value, set_fields

ON_LINE = 1e-9  # of a cell: an edge that enters it by less only runs along its side
PAIRS = 2**18  # of edges, tested at a time


class Polygon(Value):
    """Vertices, or a list of rings of them. A point is inside if an odd number of rings hold it."""

    rings: tuple[Array, ...]

    def __init__(self, vertices: Any) -> None:
        first = vertices[0] if isinstance(vertices, list | tuple) and vertices else ()
        is_nested = np.ndim(vertices) == 3 if hasattr(vertices, "ndim") else _has_rows(first)
        set_fields(self, rings=tuple(map(_read_ring, vertices if is_nested else [vertices])))
        self._require_simple()

    def _edges(self) -> tuple[Array, Array]:
        ends = [np.roll(ring, -1, axis=0) for ring in self.rings]
        return np.concatenate(self.rings), np.concatenate(ends)

    def _require_simple(self) -> None:
        """No two edges may cross, and those of one ring may touch only if they are neighbours."""
        (starts, ends), lengths = self._edges(), np.array([*map(len, self.rings)])
        ring = np.repeat(np.arange(len(lengths)), lengths)
        for a, b in _overlapping(np.minimum(starts, ends), np.maximum(starts, ends)):
            sides = [
                _side(starts[own], ends[own], starts[other])
                * _side(starts[own], ends[own], ends[other])
                for own, other in ((a, b), (b, a))
            ]
            apart = np.abs(a - b)
            must_clear = (ring[a] == ring[b]) & (apart > 1) & (apart < lengths[ring[a]] - 1)
            is_bad = np.maximum(*sides) < np.where(must_clear, 0.5, 0)
            if is_bad.any():
                first, second = (starts[own[is_bad.argmax()]].tolist() for own in (a, b))
                raise SpecError(
                    f"The polygon crosses itself: the edges from {first} and from {second} meet. "
                    "List the vertices in order along the boundary, and each hole as its own ring."
                )

    def meets(self, sides: Sequence[Array]) -> Array:
        """Marks the cells, between these grid lines, whose insides it shares."""
        return self._holds_centres(sides) | self._enters(sides)

    def _holds_centres(self, sides: Sequence[Array]) -> Array:
        """By the parity of the edges that lie below each centre."""
        (starts, ends), (across, up) = self._edges(), [(own[1:] + own[:-1]) / 2 for own in sides]
        edge, column, share = _crossings(starts[:, 0], ends[:, 0], across)
        heights = starts[edge, 1] + share * (ends - starts)[edge, 1]
        counts = np.zeros((len(across), len(up) + 1), np.int64)
        np.add.at(counts, (column, np.searchsorted(up, heights)), 1)
        return counts.cumsum(axis=1)[:, :-1] % 2 == 1

    def _enters(self, sides: Sequence[Array]) -> Array:
        """Cut each edge at the grid lines. The middle of each part shows its cell."""
        starts, ends = self._edges()
        cuts = [_crossings(starts[:, a], ends[:, a], sides[a])[::2] for a in range(2)]
        cuts += [(np.arange(len(starts)), np.full(len(starts), end)) for end in (0.0, 1.0)]
        edge, share = map(np.concatenate, zip(*cuts, strict=True))
        order = np.lexsort((share, edge))
        edge, share = edge[order], share[order]
        same = np.flatnonzero(edge[1:] == edge[:-1])
        shares = (share[same] + share[same + 1])[:, None] / 2
        middles = starts[edge[same]] + shares * (ends - starts)[edge[same]]
        places = np.array(
            [np.interp(middles[:, a], sides[a], range(len(sides[a]))) for a in (0, 1)]
        )
        is_within = (np.abs(places - np.rint(places)) > ON_LINE).all(axis=0)
        entered = np.zeros([len(own) - 1 for own in sides], bool)
        entered[tuple(places[:, is_within].astype(int))] = True
        return entered

    def _key(self) -> Hashable:
        return tuple(ring.tobytes() for ring in self.rings)

    def __repr__(self) -> str:
        rings = [ring.tolist() for ring in self.rings]
        return repr(rings if len(rings) > 1 else rings[0])


def _has_rows(value: Any) -> bool:
    if hasattr(value, "shape"):
        return len(value.shape) > 1
    return checks.is_sequence(value) and len(value) > 0 and checks.is_sequence(value[0])


def _read_ring(vertices: Any) -> Array:
    ring = read_floats(vertices, "A polygon") + 0.0 if checks.is_sequence(vertices) else np.empty(0)
    if ring.ndim != 2 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise SpecError(
            "A region is a function from points to booleans, or a polygon: finite vertices of "
            f"shape (n, 2), or a list of such rings. Got {vertices!r:.60}."
        )
    ring = ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)]
    if len(ring) < 3 or not _side(ring[:1], ring[1:2], ring).any():
        raise SpecError("A ring of the polygon is empty. Give 3 or more vertices, not on one line.")
    ring.flags.writeable = False
    return ring


def _side(starts: Array, ends: Array, points: Array) -> Array:
    """1 for a point to the left of its edge, -1 to the right, and 0 on its line."""
    along, to = ends - starts, points - starts
    return np.sign(along[:, 0] * to[:, 1] - along[:, 1] * to[:, 0])


def _ranges(firsts: Array, stops: Array) -> tuple[Array, Array]:
    """Each i, beside each number from firsts[i] up to stops[i]."""
    counts = stops - firsts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (firsts - np.cumsum(counts) + counts)[owners]


def _crossings(starts: Array, ends: Array, lines: Array) -> tuple[Array, Array, Array]:
    """Along one axis: each edge with each line that it crosses, and the share of it before that."""
    edge, line = _ranges(*np.searchsorted(lines, np.sort([starts, ends], axis=0)))
    return edge, line, (lines[line] - starts[edge]) / (ends - starts)[edge]


def _overlapping(low: Array, high: Array) -> Iterator[tuple[Array, Array]]:
    """The pairs of boxes that overlap, a batch at a time, by a sweep along the first axis."""
    order = np.argsort(low[:, 0])
    firsts, stops = np.arange(1, len(low) + 1), low[order, 0].searchsorted(high[order, 0], "right")
    batches = np.cumsum(stops - firsts) // PAIRS
    for batch in np.split(np.arange(len(low)), np.flatnonzero(np.diff(batches)) + 1):
        own, other = _ranges(firsts[batch], stops[batch])
        a, b = order[batch[own]], order[other]
        overlap = (low[a, 1] <= high[b, 1]) & (low[b, 1] <= high[a, 1])
        yield a[overlap], b[overlap]
