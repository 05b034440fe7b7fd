"""The columns of a model that is to be chosen, and meshes on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.spec.knots import CURVE_DENSITY, SURFACE_DENSITY, Spread
from mbs_model.spec.mesh import Mesh, placed_mesh


@dataclass(frozen=True, eq=False)
class Axis:
    """One column, with what the user asked of its knots."""

    values: Array
    size: int | None
    bounds: tuple[float, float] | None
    periodic: bool

    @cached_property
    def ends(self) -> tuple[float, float]:
        return self.bounds or (float(self.values.min()), float(self.values.max()))

    @property
    def period(self) -> float | None:
        return self.ends[1] - self.ends[0] if self.periodic else None

    @cached_property
    def distinct(self) -> Array:
        return np.unique(self.values)

    @cached_property
    def spread(self) -> Spread:
        return Spread.of_distinct(self.distinct)

    @property
    def is_crowded(self) -> bool:
        return not self.periodic and self.size is None and self.spread.is_crowded

    def knots(self, size: int, density: float) -> Array:
        if self.is_crowded:
            return self.spread.knots(size, density, self.ends)
        return np.unique(np.linspace(*self.ends, size, endpoint=not self.periodic))


def make_mesh(axes: Sequence[Axis], sizes: Sequence[int]) -> Mesh:
    if not any(axis.is_crowded for axis in axes):
        bounds, periodic = [axis.bounds for axis in axes], [axis.periodic for axis in axes]
        return Mesh.regular(sizes, bounds if any(bounds) else None, any(periodic) and periodic)
    density = SURFACE_DENSITY if len(axes) > 1 else CURVE_DENSITY
    knots = [axis.knots(size, density) for axis, size in zip(axes, sizes, strict=True)]
    return placed_mesh(knots, [axis.period for axis in axes])


def level_nodes(axes: Sequence[Axis], nodes: int) -> Array:
    """Equal sizes whose product is ``nodes``. On a surface, few values need few knots."""
    most = [2 * len(axis.distinct) - 1 if len(axes) > 1 else nodes for axis in axes]
    sizes, left = np.minimum(most, float(nodes)), float(nodes)
    for done, at in enumerate(np.argsort(sizes)):
        sizes[at] = min(sizes[at], np.floor(left ** (1 / (len(sizes) - done)) + 1e-9))
        left /= sizes[at]
    return sizes


def share_nodes(wanted: Array, least: int, nodes: float) -> list[int]:
    """Knots for each axis: those wanted, cut in proportion until there are at most ``nodes``."""
    wanted = np.maximum(wanted, least)
    while np.floor(wanted).prod() > nodes and wanted.max() > least:
        wanted = np.maximum(0.99 * wanted, least)
    return [int(size) for size in wanted]


def axis_dfs(basis: SmoothBasis, lam: float) -> Array:
    """About how many degrees of freedom a term with ell = 2 spends along each of its axes.

    Of the cosines along one axis, it counts those that the penalty at this lam lets through.
    """
    lattice, scales = basis.curve.lattice, basis.curve.block.scales / basis.scale
    dfs = []
    for axis, size in enumerate(lattice.shape):
        frequencies, damping = 2 * np.sin(np.pi / 2 * np.arange(size) / size), np.ones(size)
        for operator in lattice.operators:
            if (order := operator.orders[axis]) == sum(operator.orders):
                widths = lattice.axes[axis].widths(operator.reach[axis])
                pull = np.moveaxis(lattice.on_grid(operator, scales) ** 2, axis, -1)
                pull = (pull / widths ** (2 * order))[pull > 0]
                damping += lam * basis.size * np.median(pull) * frequencies ** (2 * order)
        dfs.append((1 / damping).sum())
    return np.array(dfs)
