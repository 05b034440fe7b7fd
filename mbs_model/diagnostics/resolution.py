"""Whether a mesh is too coarse for the data. If it is, no lam gives a good fit.

The test is Zheng's (1996) for lack of fit. Cut each cell of the mesh into parts, and take the
cell's mean out of the residuals. If the mesh is fine enough, the residuals of two rows in one part
are then unrelated. The sum of such products has a variance that allows for unequal noise.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.diagnostics.neighbours import PROBE_ROWS
from mbs_model.spec.derivative import highest
from mbs_model.spec.knots import BULK, Spread
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.numeric import as_floats
from mbs_model.spec.penalty import factors

# Standard deviations: a chance of 5e-4 for each of the few ways in which the cells are cut.
SURE = 3.3
LIKELY = 1.65  # enough, for a mesh that is nearly full
# The first cut is into so many parts along an axis, enough to show a slope or a bend. Each later
# one is so many times finer, for cycles much shorter than a cell.
PARTS, FINER = 3, 4
MOST_PARTS = 2**19
BROAD_CELLS = 30  # in which to look for what a mesh of very narrow cells misses
# A mesh is blind if the bulk of the values lie in so few cells, of so many, with so many to a cell.
FEW_CELLS, MANY_CELLS, MANY_VALUES = 3, 6, 10
SPARSE = 5  # nodes for each row, past which a row seldom has another in the cells about it
SQUEEZED = 0.01  # second derivatives along that axis then weigh 1e8 times too much


class Shortfall(NamedTuple):
    """The variance of the residuals that finer cells along ``axes`` would remove, and the rest."""

    missed: float
    noise: float
    axes: tuple[int, ...]


def find_shortfall(
    mesh: Mesh,
    k: int,
    columns: Sequence[Array],
    residuals: Array,
    levels: Array | None = None,
    sure: float = SURE,
) -> Shortfall | None:
    """The clearest pattern within the cells, and every axis with one. Each level has its cells."""
    places, count = _in_cells(mesh, k, columns), len(mesh.shape)
    singles = [(axis,) for axis in range(count)]
    found = {}
    for axes in singles + [tuple(range(count))] * (count > 1):
        own = [places[axis] for axis in axes]
        centred = _Centred(residuals, _numbered(own, 1, levels))
        for parts in _cuts(own, levels, centred.counts):
            sureness, missed = centred.lack_of_fit(parts)
            if sureness > sure:
                found[sureness] = Shortfall(missed, max(float(residuals.var()) - missed, 0.0), axes)
    if not found:
        return None
    alone = {each.axes[0] for each in found.values() if len(each.axes) == 1}
    clearest = found[max(found)]
    return clearest._replace(axes=tuple(sorted(alone.union(clearest.axes))))


def has_broad_pattern(mesh: Mesh, columns: Sequence[Array], residuals: Array) -> bool:
    """Whether the residuals vary between a few large groups of cells."""
    places = [p / size for p, size in zip(_in_cells(mesh, 1, columns), mesh.shape, strict=True)]
    parts = _numbered(places, BROAD_CELLS ** (1 / len(places)), None)
    return _Centred(residuals, 0 * parts).lack_of_fit(parts)[0] > SURE


def _in_cells(mesh: Mesh, k: int, columns: Sequence[Array]) -> list[Array]:
    """Each row's place along each axis, counted in cells. A step function's are about its knots."""
    places = []
    for x, knots, period in zip(columns, mesh.axes, mesh.periods, strict=False):
        if period:
            x, knots = knots[0] + (x - knots[0]) % period, np.append(knots, knots[0] + period)
        places.append(np.interp(x, knots, np.arange(len(knots))) + 0.5 * (not k) + 1e-7)
    return places


def _numbered(places: Sequence[Array], fineness: float, levels: Array | None) -> Array:
    """A number for each row's box, when each cell is cut into so many along every axis."""
    numbers = 0 if levels is None else levels.astype(np.int64)
    for place in places:
        own = (fineness * place).astype(np.int64)
        own -= own.min()
        numbers = numbers * (own.max() + 1) + own
    return np.asarray(numbers)


def _cuts(places: Sequence[Array], levels: Array | None, in_cell: Array) -> Iterator[Array]:
    """Each row's part of its cell, ever finer while some parts hold several rows."""
    fineness, rows, filled = PARTS, len(places[0]), np.count_nonzero(in_cell)
    while 2 * filled < rows and len(in_cell) * fineness ** len(places) < MOST_PARTS:
        parts = _numbered(places, fineness, levels)
        filled, before = np.count_nonzero(np.bincount(parts)), filled
        if filled > before:
            yield parts
        elif fineness > PARTS:  # the rows that are left together are tied
            return
        fineness *= FINER


class _Centred:
    """Residuals less the mean of their cell, and their powers, in units of the largest."""

    def __init__(self, residuals: Array, cells: Array) -> None:
        self.counts = np.bincount(cells)
        errors = residuals - (np.bincount(cells, residuals) / np.maximum(self.counts, 1))[cells]
        self.unit = float(np.abs(errors).max()) or 1.0
        errors /= self.unit
        squares = errors * errors
        # Taking out a cell's mean gives each product the mean -variance / rows, which is put back.
        biases = squares / np.maximum(self.counts - 1, 1)[cells]
        self.powers = errors, squares, squares * squares, biases

    def lack_of_fit(self, parts: Array) -> tuple[float, float]:
        """The statistic as a normal deviate, and the variance that the parts explain."""
        counts = np.bincount(parts)
        filled, shared = np.count_nonzero(counts), np.flatnonzero(counts > 1)
        sums, squares, fourths, biases = (np.bincount(parts, p)[shared] for p in self.powers)
        counts, free = counts[shared], int(filled - np.count_nonzero(self.counts))
        total = ((sums**2 - squares + biases * (counts - 1)) / counts).sum()
        variance = 2 * ((squares**2 - fourths) / counts**2).sum() * free / filled
        if not (variance > 0 and total > 0):
            return 0.0, 0.0
        # It is skewed as chi-squared is, so take Wilson and Hilferty's cube root.
        free = min(free, len(shared))
        ratio, spread = 1 + total * math.sqrt(2 / free / variance), 2 / (9 * free)
        missed = total * self.unit**2 / max(len(parts) - filled, 1)
        return (ratio ** (1 / 3) - 1 + spread) / math.sqrt(spread), float(missed)


def blindness(mesh: Mesh, columns: Sequence[Array]) -> str | None:
    """Where the rows lie, if they crowd into a few of the cells."""
    for axis, (knots, period) in enumerate(zip(mesh.axes, mesh.periods, strict=True)):
        values = np.unique(as_floats(columns[axis][:: len(columns[axis]) // PROBE_ROWS | 1]))
        if period:
            values = np.unique(knots[0] + (values - knots[0]) % period)
        counts = np.sort(
            np.diff(np.searchsorted(values, knots[1:-1]), prepend=0, append=len(values))
        )
        cells = int(np.searchsorted(counts[::-1].cumsum(), BULK * len(values))) + 1
        if cells <= min(FEW_CELLS, len(counts) / MANY_CELLS, len(values) / MANY_VALUES):
            share, where = (
                counts[-cells:].sum() / len(values),
                f" on axis {axis}" * (len(columns) > 1),
            )
            return (
                f"{share:.1%} of the values of x{where} lie in {cells} of its {len(counts)} cells"
            )
    return None


def squeezed_axis(mesh: Mesh) -> tuple[int, float] | None:
    """An axis whose knots lie in a sliver of its range while another's do not, and that share."""
    if len(mesh.axes) == 1:
        return None
    shares = np.array([Spread(knots).occupancy for knots in mesh.axes])
    is_squeezed = shares.min() < SQUEEZED * shares.max()
    return (int(shares.argmin()), float(shares.min())) if is_squeezed else None


def has_cheap_spikes(basis: SmoothBasis, rows: int) -> bool:
    """Whether the penalty does not bound a value at one point, and most nodes have no row.

    By Sobolev's embedding it bounds one only if ell times its order exceeds the dimension.
    """
    terms, dimension = basis.declaration.penalty.terms, basis.dimension
    is_weak = all(sum(highest(q)) <= 1 and t.ell <= dimension for t in terms for q in factors(t))
    return dimension > 1 and is_weak and basis.nodes > SPARSE * rows
