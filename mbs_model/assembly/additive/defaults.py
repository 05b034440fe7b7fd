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
FOLLOWING = 0.75  # the share of the knots that follow the data; the rest keep the gaps covered
CLOSEST = 1e-7  # of two knots, as a share of the range
# A local penalty measures lengths in this power of the spacing of the knots. At 0 it is the integral
# in x, and at 1 about the integral in the ranks of x.
SKEW = 2 / 3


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
    span = values[-1] - values[0]
    apart = np.unique(np.round((values - values[0]) / (CLOSEST * span)), return_index=True)[1]
    values = np.append(values[apart[:-1]], values[-1])
    size = max(min(len(values), most), least)
    size += (1 - size) % step
    if size == len(values):
        return values
    gaps = np.diff(values)
    shares = np.append(0, np.cumsum(FOLLOWING / len(gaps) + (1 - FOLLOWING) * gaps / span))
    return np.interp(np.linspace(0, shares[-1], size), shares, values)


def local_stiffness(term: Smooth, declaration: Declaration, mesh: Mesh) -> Array | None:
    """For ``rescale="local"``, the factor of each row of the penalty. On even knots it is 1."""
    if term.rescale != "local" and not (term.rescale and term.mesh is None is term.penalty):
        return None
    axes = [AxisDifferences(*pair, True) for pair in zip(mesh.axes, mesh.periods, strict=True)]
    return np.concatenate(
        [
            outer(
                _spacing(a, q) ** (SKEW * (q - 1 / own.ell))
                for a, q in zip(axes, index, strict=True)
            )
            for own in declaration.penalty.terms
            for index in own.factors
        ]
    )


def _spacing(axis: AxisDifferences, order: int) -> Array:
    """The narrowest cell that each difference spans."""
    cells, rows = axis.widths(min(order, 1)), axis.rows(order)
    return np.min([np.roll(cells, -step)[:rows] for step in range(order or 1)], axis=0)
