"""What the residuals say of each smooth: that the noise is dependent, or the mesh too coarse."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.additive.bases import SmoothBasis
from mbs_model.assembly.additive.layout import Layout
from mbs_model.assembly.additive.pose import Assembly
from mbs_model.data.dependence import Dependence, find_dependence
from mbs_model.data.neighbours import window
from mbs_model.data.rows import Chunk
from mbs_model.data.table import Table
from mbs_model.tuning.additive.lams import Chooser, working_derivatives
from mbs_model.tuning.resolution import MISSED, missed_variance, warn_of_blind_mesh

PROBE_ROWS = 2**13  # neighbours along a term's columns, whose residuals are examined
SPREAD_ROWS = 2**15  # the same, from all over the table
# A mesh is coarse if neighbours' residuals share more than these parts of the noise and of the
# term's own signal. A jump leaves less; many cycles leave more.
OF_NOISE, OF_SIGNAL = 0.25, 0.05
STARK = 2.0  # times the noise, which is too much beside any signal
CHEAP = 150  # coefficients: a term with no more is refined for a fainter pattern too
LEAST_ROWS = 250  # on fewer, one of many terms would show that by chance
CLEAR = 4.0  # standard deviations above chance, of the mean residuals in finer cells
CROWDED = 1e-9  # of the range: a cell so narrow is rigid at any lam that suits the wide ones
MOST_TIED = 0.5  # the share of y that repeat another
BROAD_CELLS = 30  # in which to look for what such cells miss
ROUGH = 12  # the df above which a term may be following the noise
# Rows that tie in a column are a group, as a dose or a batch makes, and not neighbours in time.
LEAST_DISTINCT = 0.5

Noise = tuple[list[Array], Dependence]  # columns, and the dependence along them


class Signs(NamedTuple):
    """The terms, by number, of which the residuals say something."""

    dependent: dict[int, Noise]
    coarse: list[int]  # meshes that are worth refining
    rigid: list[int]  # meshes with cells too narrow to bend
    missing: list[int]  # meshes that miss more than they fit


class Residuals(NamedTuple):
    y: Array
    raw: Array
    working: Array  # on the same scale, but of mean zero about a right fit under any loss
    terms: Array  # each one's part of eta


def examine(assembly: Assembly, chooser: Chooser, table: Table, is_open: Array) -> Signs:
    """Of the curves and surfaces whose lam was chosen."""
    signs, is_whole = Signs({}, [], [], []), len(table.data) <= SPREAD_ROWS
    layout, loss = assembly.layout, assembly.layout.declaration.loss
    smooths = {
        number: basis
        for number, basis in enumerate(layout.bases)
        if isinstance(basis, SmoothBasis) and is_open[number] and len(basis.mesh.shape) <= 2
    }
    if not smooths:
        return signs
    coefficients = assembly.standard(chooser.x)
    spread = table.take(slice(None, None, 1 if is_whole else len(table.data) // SPREAD_ROWS | 1))
    everywhere = _residuals(layout, coefficients, spread)
    is_tied = not loss.is_smooth and np.mean(np.diff(np.sort(everywhere.y)) == 0) > MOST_TIED
    for number, basis in smooths.items():
        columns = table.floats(basis.slots[: len(basis.mesh.shape)])
        near = slice(None) if is_whole else window(columns, PROBE_ROWS)
        probed = [column[near] for column in columns]
        local = everywhere if is_whole else _residuals(layout, coefficients, table.take(near))
        own = local.terms[:, number] * loss.of_residual
        df = chooser.dfs[assembly.numbers[number]]
        if noise := _dependence(probed, local.raw, own if df > ROUGH else None):
            signs.dependent[number] = columns, noise
            continue
        if is_tied or (basis.term.constraints and not chooser.is_square.all()):
            continue  # the residuals of a tied quantile or a wrong shape keep a pattern on any mesh
        working = local.working
        if basis.levels is None and basis.term.by is not None:  # only this part can be its fault
            by = table.floats(basis.slots[-1:])[0][near]
            working = working * by / (np.sqrt(np.mean(by**2)) or 1.0)
        rows = Chunk(probed, working, np.empty(0), np.empty(0))
        missed, rest = missed_variance(rows, lambda points: np.zeros(len(points)))
        missed *= len(local.y) >= LEAST_ROWS
        overall = min(missed, everywhere.working.var() - rest)  # a window may hold the one jump
        signal = overall + everywhere.terms[:, number].var()
        if any(overall > max(share * signal, times * rest) for share, times in MISSED):
            signs.missing.append(number)
        is_coarse = missed > max(OF_NOISE * rest, OF_SIGNAL * own.var()) or overall > STARK * rest
        pattern = partial(_varies_within_cells, basis, spread, everywhere.working, df)
        if is_coarse or (basis.size <= CHEAP and pattern(4 * basis.nodes)):
            signs.coarse.append(number)
        closest = min(np.diff(knots).min() / np.ptp(knots) for knots in basis.mesh.axes)
        if basis.stiffness is None and closest < CROWDED and pattern(BROAD_CELLS):
            signs.rigid.append(number)
    return signs


def doubts_of_meshes(layout: Layout, table: Table, signs: Signs) -> list[str]:
    """A warning for each mesh that is left too coarse. One that is blind is reported at once."""
    doubts = []
    for number, basis in enumerate(layout.bases):
        if not isinstance(basis, SmoothBasis):
            continue
        name, is_declared = basis.term.name, basis.term.mesh is not None
        remedy = f"Leave out the mesh of {name!r}, or use Mesh.quantile(size)"
        if is_declared and warn_of_blind_mesh(basis.mesh, table.floats(basis.slots), remedy):
            continue
        if number in signs.rigid:
            doubts.append(
                f"The term {name!r} leaves a pattern in the residuals, and its values crowd so "
                "unevenly that no one lam suits them all. Give it rescale='local', or transform x."
            )
        elif number in signs.missing:
            doubts.append(
                f"The term {name!r} misses most of what neighbouring rows have in common. If that "
                f"is signal, its mesh of {' x '.join(map(str, basis.mesh.shape))} knots is too "
                "coarse: declare a finer one."
            )
    return doubts


def _dependence(columns: list[Array], residuals: Array, own: Array | None) -> Dependence | None:
    noise = find_dependence(columns, residuals)
    if not noise and own is not None and own.any():
        # A fine mesh eats correlated noise, which then shows only with the term put back.
        noise = find_dependence(columns, residuals + own)
    if noise and len(np.unique(columns[0] + 1j * columns[-1])) >= LEAST_DISTINCT * len(residuals):
        return noise
    return None


def _varies_within_cells(
    basis: SmoothBasis, table: Table, residuals: Array, df: float, count: int
) -> bool:
    """Whether the mean residuals in about so many cells are clearly, and usefully, not 0.

    Each cell is measured against its own squares, so that unequal noise does not count.
    """
    columns, axes, data = table.floats(basis.slots), basis.mesh.axes, table.data
    scores = residuals if data.weights is None else residuals * data.counted(data.weights)
    scores, cells = scores - scores.mean(), np.zeros(len(scores), np.int64)
    if basis.levels is not None:
        cells += columns[-1].astype(np.int64)
    elif len(columns) > len(axes):
        scores *= columns[-1] / basis.scale
    for knots, column in zip(axes, columns, strict=False):
        last = math.ceil((len(knots) - 1) * (count / basis.nodes) ** (1 / len(axes)))
        places = np.interp(column, knots, np.linspace(0, last, len(knots))).astype(np.int64)
        cells = cells * (last + 1) + places
    sums, squares = np.bincount(cells, scores), np.bincount(cells, scores**2)
    # A cell with none of a rare event has tiny residuals, all of one sign.
    squares = np.maximum(squares, np.bincount(cells) * scores.var() / 2)
    ratios = sums[squares > 0] ** 2 / squares[squares > 0]
    free = max(len(ratios) - df, len(ratios) / 2)
    return bool(ratios.sum() - free > max(CLEAR * math.sqrt(2 * free), df))


def _residuals(layout: Layout, coefficients: Array, table: Table) -> Residuals:
    by_term = np.zeros((layout.size, len(layout.bases)))
    for number, part in enumerate(layout.parts):
        by_term[part, number] = coefficients[part]
    terms = np.vstack([design @ by_term for design, _ in layout.chunks(table)])
    eta = coefficients[0] + terms.sum(axis=1) + table.data.checked_offset()
    y, loss = table.data.counted(table.data.y), layout.declaration.loss
    if loss.has_link:
        return Residuals(y, y - loss.mean(eta), y - loss.mean(eta), terms)
    slope, curvature = working_derivatives(loss, y, eta, np.full(len(y), 1 / len(y)), len(y))
    return Residuals(y, y - eta, -slope / curvature, terms)
