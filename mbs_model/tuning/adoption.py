"""What ``noise="auto"`` adopts: the same models that a user can declare, on clear evidence."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mbs_model.assembly.design import Design
from mbs_model.data.dependence import Dependence, Grouped, Serial, identical_rows
from mbs_model.data.levels import combined
from mbs_model.data.rows import Data
from mbs_model.diagnostics.copies import has_copies
from mbs_model.diagnostics.neighbours import CLEAR
from mbs_model.diagnostics.series import Lines
from mbs_model.errors import DataError, SpecError, warn
from mbs_model.spec.noise import AR1, ROW, Clusters, Column
from mbs_model.tuning.autocorrelation import autocorrelation


def adopted_clusters(rows: Data) -> Grouped | None:
    return Grouped(Clusters(), identical_rows(rows), True) if has_copies(rows) else None


def adopted_series(design: Design, rows: Data, lines: Lines) -> Serial | None:
    """The likelier of distances and of the rows' order, if REML clearly prefers it to none."""
    along, by = (_columns(design, axes) for axes in lines)
    noise, columns = AR1(along, by), rows.floats(lines.axes)
    series, found = combined(rows.floats(lines.by), len(rows)), []
    for step in (None, ROW):
        with suppress(DataError, SpecError):  # rows tie, or the terms are too large
            serial = Serial.of(replace(noise, step=step), columns, series, rows.counted(rows.y))
            found.append(autocorrelation(design, rows, replace(serial, is_adopted=True)))
            if np.diff(serial.places[:, 0])[np.diff(serial.series) == 0].min() > 0.5:
                break  # the rows are evenly spaced, with gaps
    best = max(found, key=lambda each: each.gain, default=None)
    return best.serial if best and best.gain > CLEAR and best.serial.rho > 0 else None


def _columns(design: Design, axes: tuple[int, ...]) -> list[Column]:
    names, slots = design.schema.header.names, design.schema.slots
    positions = (at for axis in axes for at in slots[axis].positions)
    return [names[at] if names and names.count(names[at]) == 1 else at for at in positions]


def warn_of_adoption(dependence: Dependence | None) -> None:
    if dependence is None or not dependence.is_adopted:
        return
    finding = (
        "Some rows are copies" if isinstance(dependence, Grouped) else "The noise is correlated"
    )
    warn(
        f"{finding}, so the choice of lam and the standard errors use noise={dependence.noise!r}. "
        "Declare that to accept it, or noise='independent' to refuse it."
    )
