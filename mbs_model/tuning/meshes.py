"""What tuning does about a mesh that is too coarse: it refines its own, and warns of others."""

from typing import NamedTuple

import numpy as np

from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.design import Design
from mbs_model.assembly.layout import Layout
from mbs_model.assembly.placing import Placed, design_of, remeshed
from mbs_model.data.rows import Data, Source
from mbs_model.diagnostics import resolution
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.diagnostics.resolution import Shortfall
from mbs_model.errors import warn
from mbs_model.tuning.rows import TuningData

GROWTH, LEAST_GROWTH = 4, 1.3  # the factor in the number of nodes from one mesh to the next
# The most nodes of a curve, a surface, and any more axes: a few seconds' work. Past the last of
# these, a mesh also has no more nodes than rows.
MOST_NODES = 2**18, 2**15, 1600
MOST_BORDER = 2000  # coefficients, beside those of the largest term
# A mesh is reported if it misses more than these shares of the variances of signal and noise.
OF_SIGNAL, OF_NOISE = 0.1, 0.7
CROWDED = 1e-9  # of the range: a cell so narrow is rigid at any lam that suits the wide ones


def refined(placed: Placed, data: TuningData, shortfalls: dict[int, Shortfall]) -> Design | None:
    """The design with more knots on each axis that falls short; None if none can be afforded."""
    design, bases = placed.design, list(placed.design.bases)
    for number, shortfall in shortfalls.items():
        basis, rows = design.smooths[number], data.rows.summary.rows
        kind, sizes = min(basis.dimension, 3) - 1, np.array(basis.mesh.shape, float)
        most = min(MOST_NODES[kind], max(rows / basis.curves, MOST_NODES[-1] * bool(kind)))
        sizes[list(shortfall.axes)] *= min(GROWTH, most / basis.nodes) ** (1 / len(shortfall.axes))
        finer = remeshed(basis, placed.rules[number](sizes.round().astype(int).tolist()), data.rows)
        layout = Layout([finer if at == number else old for at, old in enumerate(bases)])
        is_affordable = len(bases) == 1 == basis.curves or (
            layout.border <= max(design.layout.border, MOST_BORDER) and not layout.past_limits()
        )
        if is_affordable and finer.nodes > LEAST_GROWTH * basis.nodes:
            bases[number] = finer
    if bases == list(design.bases):
        return None
    return design_of(design.declaration, design.schema, bases, data.rows)


class Wording(NamedTuple):
    """What a warning calls a term, and what it advises for a mesh that is too coarse."""

    subject: str
    remedy: str
    is_term: bool

    @classmethod
    def of(cls, design: Design, number: int, remedy: str | None) -> "Wording":
        name = design.bases[number].name
        if design.has_intercept:
            remedy = remedy or f"Give the mesh of {name!r} more knots, or use Mesh.quantile(size)"
            return cls(f"The term {name!r}", remedy, True)
        remedy = remedy or "Use more knots, or Mesh.quantile(size), whose knots follow the data"
        return cls("The fit", remedy, False)


def warn_of_placing(basis: SmoothBasis, rows: Source, wording: Wording, is_ours: bool) -> bool:
    """Warn if the knots lie where no lam can suit them. True if they cannot see the rows."""
    if (
        basis.declaration.rescale
        and not basis.is_local
        and (squeezed := resolution.squeezed_axis(basis.mesh))
    ):
        warn(
            f"rescale=True squeezes most knots of axis {squeezed[0]} into {squeezed[1]:.2g} of its "
            "range, so no one lam suits every axis. Transform that predictor, drop the rows that "
            "lie far out, or standardise x yourself and pass rescale=False."
        )
    if is_ours or not isinstance(rows, Data):
        return False
    if resolution.has_cheap_spikes(basis, rows.summary.rows):
        warn(
            "Under first derivatives alone, a spike at one row costs ever less as the cells of a "
            f"surface shrink. On {basis.nodes:,} nodes for {rows.summary.rows:,} rows, the fit may "
            "be spikes on a flat ground. Use fewer knots, or a penalty of order 2."
        )
    if where := resolution.blindness(basis.mesh, rows.points.floats(basis.axes[: basis.dimension])):
        warn(
            f"The mesh cannot see the data: {where}, so the fit is too smooth there at any lam. "
            f"{wording.remedy}; or transform x, or drop the rows that lie far out."
        )
    return bool(where)


def warn_of_residuals(
    basis: SmoothBasis, number: int, rows: Residuals, shortfall: Shortfall | None, wording: Wording
) -> None:
    """Warn if the fit has missed much that its residuals show."""
    mesh = basis.mesh
    is_rigid = not (basis.is_local or basis.declaration.constraints) and any(
        np.diff(knots).min() < CROWDED * np.ptp(knots) for knots in mesh.axes
    )
    if is_rigid and resolution.has_broad_pattern(mesh, rows.columns[number], rows.working):
        remedy = "Give it rescale='local', or transform x" if wording.is_term else "Transform x"
        warn(
            f"{wording.subject} leaves a pattern in the residuals, and its values crowd so "
            f"unevenly that no one lam suits them all. {remedy}."
        )
    elif shortfall:
        missed, noise, _ = shortfall
        signal = missed + rows.signal(number)
        if missed > max(OF_SIGNAL * signal, OF_NOISE * noise):
            warn(
                f"{wording.subject} misses most of what neighbouring rows have in common. If that "
                f"is signal, the mesh of {' x '.join(map(str, mesh.shape))} knots is too coarse "
                f"for it. {wording.remedy}. If it is correlated noise, declare it with "
                "noise=AR1(column)."
            )
