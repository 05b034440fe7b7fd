"""The mesh of a `Smooth` that declares none."""

from collections.abc import Sequence

import numpy as np

from mbs_model._types import Array
from mbs_model.spec.declaration import Declaration, interpolant
from mbs_model.spec.mesh import Mesh, placed_mesh
from mbs_model.spec.penalty import ells

# Knots on each axis, for 1, 2, ... columns. A penalty that is not quadratic places jumps and kinks,
# and can only place them at knots.
KNOTS = 30, 12, 7, 5, 3, 3, 3, 3
SHARP_KNOTS = 200, 30, 10, 5, 3, 3, 3, 3
MANY_VALUES = 20_000  # past here the bias between knots shows above the noise: take half more
# Default meshes share about so many coefficients, as the work grows with their cube. Each keeps at
# least so many knots on an axis, and is refined later if the residuals ask for it.
BUDGET, FEWEST_KNOTS = 1200, (6, 4, 3, 3, 3, 3, 3, 3)
FEWEST_ROWS, PER_ROW = 100, 4  # a short table has no use for so many
FOLLOWING = 0.75  # the share of the knots that follow the data; the rest keep the gaps covered
CLOSEST = 1e-7  # of two knots, as a share of the usual gap between values
ROUNDING = 1e-14  # and as a share of their size


def default_sizes(declaration: Declaration, distinct: Sequence[Array]) -> list[int]:
    """The most knots of each axis. ``distinct`` holds the sorted values of each column."""
    count = len(distinct)
    if ells(declaration.penalty) != {2}:
        return [SHARP_KNOTS[count - 1]] * count
    is_long = count <= 2 and min(map(len, distinct)) > MANY_VALUES
    return [KNOTS[count - 1] + KNOTS[count - 1] // 2 * is_long] * count


def default_mesh(declaration: Declaration, distinct: Sequence[Array], sizes: Sequence[int]) -> Mesh:
    """A mesh of at most these sizes. Every column must have two distinct values or more."""
    step = declaration.k if interpolant(declaration) == "rising" else 1
    return placed_mesh(
        [
            _knots(values, size, max(order, declaration.k) + 1, step)
            for values, size, order in zip(distinct, sizes, declaration.penalty.reach, strict=True)
        ]
    )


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
