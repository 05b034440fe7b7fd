"""Choosing the lams of a model on a table, with an eye on what would mislead the likelihood."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mbs_model._types import Array
from mbs_model.additive_fitting import fit_at
from mbs_model.assembly.additive.layout import Layout, has_default_mesh, refined
from mbs_model.assembly.additive.pose import Assembly, gather, pose
from mbs_model.data.repeats import merge_repeats
from mbs_model.data.table import Rows, Table
from mbs_model.errors import warn
from mbs_model.fitting import Fitter
from mbs_model.results.additive import AdditiveFit
from mbs_model.solvers.existence import require_solvable
from mbs_model.tuning.additive.lams import Chooser
from mbs_model.tuning.additive.residuals import Noise, doubts_of_meshes, examine

REFINEMENTS = 5  # of a default mesh, at most
TELLING_COLUMNS, FEW_VALUES = 3, 5


@dataclass(frozen=True, eq=False)
class Study:
    """The lams of a model, with the problem of all its rows and the rows that chose them."""

    assembly: Assembly
    lams: Array
    rows: Rows
    chooser: Chooser
    dependent: Noise | None = None
    doubts: Sequence[str] = ()

    def warned(self) -> Study:
        """Itself, once the user has heard what is amiss with it."""
        tilt = self.assembly.tilt
        for doubt in self.doubts:
            warn(doubt)
        if tilt:
            warn(
                f"A constraint of {tilt.names[0]!r} binds nothing: another term spans its slope, "
                "and can undo it, or the data do not fix that slope. Drop the other term, or give "
                "it a penalty on first derivatives too."
            )
        return self

    def fit(self, fitter: Fitter, lams: Array | None = None) -> AdditiveFit:
        """At these lams or its own. Its bands allow for copies and for dependent noise."""
        fit = fit_at(self.assembly, fitter, self.lams if lams is None else lams)
        inflation = self.assembly.problem.count / self.chooser.problem.count
        return fit.as_tuned(inflation * (self.dependent[1].inflation if self.dependent else 1.0))


def assemble(layout: Layout, rows: Rows, lams: Array) -> Assembly:
    assembly = pose(layout, gather(layout, rows), np.flatnonzero(lams == 0).tolist())
    require_solvable(assembly.problem, True)
    return assembly


def study(
    layout: Layout, rows: Rows, given: Array, examines: bool = True, growing: Collection[int] = ()
) -> Study:
    """``given`` has each term's lam, or NaN. Only rows in memory can be examined.

    Default meshes may be refined, and so may those of the terms in ``growing``.
    """
    if examines and isinstance(rows, Table) and np.isnan(given).any():
        return _examined(layout, rows, given, growing)
    return _chosen(assemble(layout, rows, given), rows, given)


def _examined(layout: Layout, rows: Table, given: Array, growing: Collection[int]) -> Study:
    if rows.data.weights is not None:
        rows = rows.take(np.flatnonzero(rows.data.weights.astype(float)))
    distinct = _without_copies(rows)
    for left in range(REFINEMENTS, -1, -1):
        found = _chosen(assemble(layout, distinct, given), distinct, given)
        signs = examine(found.assembly, found.chooser, distinct, np.isnan(given))
        coarse = [at for at in signs.coarse if at in growing or has_default_mesh(layout.bases[at])]
        if not left or (finer := refined(layout, distinct, coarse)) is None:
            break
        layout = finer
    if signs.dependent:
        found = _tempered(found, distinct, given, signs.dependent)
    found = replace(found, doubts=doubts_of_meshes(layout, distinct, signs))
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
    columns = table.floats(slots) + ([] if data.offset is None else [data.counted(data.offset)])
    weights = None if data.weights is None else data.counted(data.weights)
    y = data.counted(data.y)
    if variety.count(max(variety)) >= TELLING_COLUMNS and max(variety) < len(sample.data):
        # Rows that tie in several columns that vary freely, and always in y, are no accident.
        pairs, numbers = np.unique(columns[0] + 1j * y, return_inverse=True)
        y = 1.0 * numbers if len(pairs) == len(np.unique(columns[0])) > FEW_VALUES else y
    merged = merge_repeats(columns, y, weights)
    if merged is None:
        return table
    return replace(table, data=replace(data.take(merged[0]), weights=merged[1]))
