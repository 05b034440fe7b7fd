"""Choosing the lams of a model on a table, with an eye on what would mislead the likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbs_model._types import Array
from mbs_model.additive_fitting import fit_at
from mbs_model.assembly.additive.bases import SmoothBasis
from mbs_model.assembly.additive.layout import Layout, refined
from mbs_model.assembly.additive.pose import Assembly, gather, pose
from mbs_model.data.dependence import Dependence, find_dependence
from mbs_model.data.neighbours import window
from mbs_model.data.repeats import merge_repeats
from mbs_model.data.rows import Chunk
from mbs_model.data.table import Rows, Table
from mbs_model.fitting import Fitter
from mbs_model.results.additive import AdditiveFit
from mbs_model.solvers.existence import require_solvable
from mbs_model.tuning.additive.lams import Chooser
from mbs_model.tuning.resolution import missed_variance, warn_of_blind_mesh

PROBE_ROWS = 2**13  # neighbours along a term's columns, whose residuals are examined
# A default mesh is refined, so many times at most, while the residuals share more than these parts
# of the noise and of the term's own signal. A jump leaves less; many cycles leave more.
REFINEMENTS, OF_NOISE, OF_SIGNAL = 5, 0.25, 0.05
ROUGH = 12  # the df above which a term may be following the noise
# Rows that tie in a column are a group, as a dose or a batch makes, and not neighbours in time.
LEAST_DISTINCT = 0.5

Noise = tuple[list[Array], Dependence]  # columns, and the dependence along them


@dataclass(frozen=True, eq=False)
class Study:
    """The lams of a model, with the problem of all its rows and the rows that chose them."""

    assembly: Assembly
    lams: Array
    rows: Rows
    chooser: Chooser
    dependent: Noise | None = None

    def fit(self, fitter: Fitter, lams: Array | None = None) -> AdditiveFit:
        """At these lams or its own. Its bands allow for copies and for dependent noise."""
        fit = fit_at(self.assembly, fitter, self.lams if lams is None else lams)
        inflation = self.assembly.problem.count / self.chooser.problem.count
        return fit.as_tuned(inflation * (self.dependent[1].inflation if self.dependent else 1.0))


def assemble(layout: Layout, rows: Rows, lams: Array) -> Assembly:
    assembly = pose(layout, gather(layout, rows), np.flatnonzero(lams == 0).tolist())
    require_solvable(assembly.problem, True)
    return assembly


def study(layout: Layout, rows: Rows, given: Array, examines: bool = True) -> Study:
    """``given`` has each term's lam, or NaN. Only rows in memory can be examined."""
    if not (examines and isinstance(rows, Table) and np.isnan(given).any()):
        return _chosen(assemble(layout, rows, given), rows, given)
    if rows.data.weights is not None:
        rows = rows.take(np.flatnonzero(rows.data.weights.astype(float)))
    distinct = _without_copies(rows)
    for left in range(REFINEMENTS, -1, -1):
        found = _chosen(assemble(layout, distinct, given), distinct, given)
        dependent, coarse = _examine(found, distinct, np.isnan(given))
        if dependent:
            found = _tempered(found, distinct, given, dependent)
        if dependent or not left or (finer := refined(layout, rows, coarse)) is None:
            break
        layout = finer
    for basis in layout.bases:
        if isinstance(basis, SmoothBasis) and basis.term.mesh is not None:
            warn_of_blind_mesh(basis.mesh, distinct.floats(basis.slots))
    return found if distinct is rows else replace(found, assembly=assemble(layout, rows, given))


def _chosen(assembly: Assembly, rows: Rows, given: Array, inflation: float = 1.0) -> Study:
    chooser = Chooser(assembly.problem, inflation)
    lams = chooser.choose(assembly.of_blocks(given))[assembly.numbers]
    return Study(assembly, np.where(np.isnan(given), lams, given), rows, chooser)


def _tempered(found: Study, table: Table, given: Array, dependent: dict[int, Noise]) -> Study:
    """Only the terms along which the noise is dependent have fewer rows to go on."""
    noise = max(dependent.values(), key=lambda pair: pair[1].inflation)
    found, held = _chosen(found.assembly, table, given, noise[1].inflation), given.copy()
    held[list(dependent)] = found.lams[list(dependent)]
    found = _chosen(found.assembly, table, held) if np.isnan(held).any() else found
    return replace(found, dependent=noise)


def _without_copies(table: Table) -> Table:
    """The table itself, unless rows were given more than once."""
    data, sample = table.data, table.take(slice(256))
    variety = [len(np.unique(column)) for column in sample.floats(table.slots)]
    slots = [table.slots[axis] for axis in np.argsort(variety)[::-1]]
    first = table.floats(slots[:1])[0]
    if np.diff(np.sort(first[window([first])])).all():
        return table
    columns = table.floats(slots) + ([] if data.offset is None else [data.counted(data.offset)])
    weights = None if data.weights is None else data.counted(data.weights)
    merged = merge_repeats(columns, data.counted(data.y), weights)
    if merged is None:
        return table
    return replace(table, data=replace(data.take(merged[0]), weights=merged[1]))


def _examine(found: Study, table: Table, is_open: Array) -> tuple[dict[int, Noise], list[int]]:
    """The terms along which the noise is dependent, and those whose mesh is too coarse."""
    layout, dependent, coarse = found.assembly.layout, {}, []
    loss, whole = layout.declaration.loss, None
    if len(table.data) <= 4 * PROBE_ROWS:
        whole = _residuals(found, table)
    for number, basis in enumerate(layout.bases):
        if not (isinstance(basis, SmoothBasis) and is_open[number] and len(basis.mesh.shape) <= 2):
            continue
        columns = table.floats(basis.slots[: len(basis.mesh.shape)])
        near = slice(None) if whole else window(columns, PROBE_ROWS)
        residuals, terms = whole or _residuals(found, table.take(near))
        probed, own = [column[near] for column in columns], terms[:, number] * loss.of_residual
        noise = find_dependence(probed, residuals)
        if not noise and own.any() and found.chooser.dfs[found.assembly.numbers[number]] > ROUGH:
            # A fine mesh eats correlated noise, which then shows only with the term put back.
            noise = find_dependence(probed, residuals + own)
        places = probed[0] + 1j * probed[-1]
        if noise and len(np.unique(places)) >= LEAST_DISTINCT * len(places):
            dependent[number] = columns, noise
        elif basis.term.mesh is None and len(columns) == 1:
            rows = Chunk(probed, residuals, np.empty(0), np.empty(0))
            missed, rest = missed_variance(rows, lambda points: np.zeros(len(points)))
            if missed > max(OF_NOISE * rest, OF_SIGNAL * own.var()):
                coarse.append(number)
    return dependent, coarse


def _residuals(found: Study, table: Table) -> tuple[Array, Array]:
    """On the scale of y; and each term's part of eta."""
    assembly, layout = found.assembly, found.assembly.layout
    coefficients = assembly.standard(found.chooser.x)
    by_term = np.zeros((layout.size, len(layout.bases)))
    for number, part in enumerate(layout.parts):
        by_term[part, number] = coefficients[part]
    terms = np.vstack([design @ by_term for design, _ in layout.chunks(table)])
    eta = coefficients[0] + terms.sum(axis=1) + table.data.checked_offset()
    return table.data.counted(table.data.y) - layout.declaration.loss.mean(eta), terms
