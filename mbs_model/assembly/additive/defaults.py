"""The mesh of a `Smooth` that declares none, and how its default penalty follows that mesh."""

from collections.abc import Sequence

import numpy as np

from mbs_model._types import Array
from mbs_model.basis.differences import AxisDifferences, outer
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.terms import Smooth

# Knots on each axis, for 1, 2, ... columns. A penalty that is not quadratic places jumps and kinks,
# and can only place them at knots.
KNOTS = 30, 12, 7, 5, 3, 3, 3, 3
SHARP_KNOTS = 200, 30, 10, 5, 3, 3, 3, 3
MANY_VALUES = 20_000  # past here the bias between knots shows above the noise: take half more
# Default meshes share about so many coefficients, as the work grows with their cube. Each keeps at
# least so many knots on an axis, and is refined later if the residuals ask for it.
BUDGET, FEWEST_KNOTS = 1200, (6, 4, 3, 3, 3, 3, 3, 3)
MOST_REFINED = 2000  # coefficients, beside those of the largest term
FEWEST_ROWS, PER_ROW = 100, 4  # a short table has no use for so many
FOLLOWING = 0.75  # the share of the knots that follow the data; the rest keep the gaps covered
CLOSEST = 1e-7  # of two knots, as a share of the usual gap between values
ROUNDING = 1e-14  # and as a share of their size
# A local penalty measures lengths in this power of the knots' spacing. At 0 it is the integral
# in x, and at 1 about the integral in the ranks of x.
SKEW = 2 / 3
CROWDED = 0.1  # of the usual spacing: closer knots count as if they were this far apart


def default_mesh(declaration: Declaration, distinct: Sequence[Array], wanted: int = 0) -> Mesh:
    """``distinct`` holds the sorted values of each column, at least two."""
    if not wanted and declaration.ells == {2}:
        wanted = KNOTS[len(distinct) - 1]
        wanted += wanted // 2 * (len(distinct) <= 2 and min(map(len, distinct)) > MANY_VALUES)
    wanted = wanted or SHARP_KNOTS[len(distinct) - 1]
    pairs = zip(distinct, declaration.penalty.reach, strict=True)
    step = declaration.k if declaration.kind == "rising" else 1
    return Mesh(*(_knots(values, wanted, max(q, declaration.k) + 1, step) for values, q in pairs))


def _knots(values: Array, most: int, least: int, step: int) -> Array:
    """The values themselves if they are few; else knots that are closer where the values are."""
    span, gaps = values[-1] - values[0], np.diff(values)
    usual = np.sort(gaps)[len(gaps) // 2]
    is_apart = gaps > np.maximum(CLOSEST * usual, ROUNDING * np.abs(values[1:]))
    values = np.concatenate([values[:1], values[1:][is_apart][:-1], values[-1:]])
    size = max(min(len(values), most), least)
    size += (1 - size) % step
    if size == len(values):
        return values
    gaps = np.diff(values)
    shares = np.append(0, np.cumsum(FOLLOWING / len(gaps) + (1 - FOLLOWING) * gaps / span))
    return np.interp(np.linspace(0, shares[-1], size), shares, values)


def budget(rows: int) -> int:
    return min(BUDGET, PER_ROW * max(rows, FEWEST_ROWS))


def shared_knots(mesh: Mesh, share: float) -> int:
    """The knots on each axis of a default mesh that is to keep this share of its nodes."""
    dimension = len(mesh.shape)
    return max(int(max(mesh.shape) * share ** (1 / dimension)), FEWEST_KNOTS[dimension - 1])


def local_stiffness(term: Smooth, declaration: Declaration, mesh: Mesh) -> Array | None:
    """For ``rescale="local"``, the factor of each row of the penalty. On even knots it is 1."""
    if term.rescale != "local" and not (term.rescale and term.mesh is None is term.penalty):
        return None
    axes = [AxisDifferences(*pair, True) for pair in zip(mesh.axes, mesh.periods, strict=True)]
    return np.concatenate(
        [
            outer(_unit(a, q) ** (q - 1 / own.ell) for a, q in zip(axes, index, strict=True))
            for own in declaration.penalty.terms
            for index in own.factors
        ]
    )


def _unit(axis: AxisDifferences, order: int) -> Array:
    """The unit of length of each difference, from the cells that it spans."""
    cells, rows = axis.widths(min(order, 1)), axis.rows(order)
    spanned = np.array([np.roll(cells, -step)[:rows] for step in range(order or 1)])
    crowding = np.minimum(spanned.mean(axis=0) / (CROWDED * np.median(cells)), 1)
    return spanned.min(axis=0) ** SKEW * crowding ** (1 - SKEW)
