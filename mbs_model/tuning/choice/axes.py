"""The columns of a model that is to be chosen, and meshes on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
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


def share_nodes(wanted: Array, least: int, nodes: float) -> list[int]:
    """Knots for each axis: those wanted, cut in proportion until there are at most ``nodes``."""
    wanted = np.maximum(wanted, least)
    while np.floor(wanted).prod() > nodes and wanted.max() > least:
        wanted = np.maximum(0.99 * wanted, least)
    return [int(size) for size in wanted]


def level_nodes(most: Any, nodes: int) -> Array:
    """Equal sizes whose product is ``nodes``, but none above its own ``most``."""
    sizes, left = np.array(most, float), float(nodes)
    for done, axis in enumerate(np.argsort(most)):
        sizes[axis] = min(sizes[axis], np.floor(left ** (1 / (len(sizes) - done)) + 1e-9))
        left /= sizes[axis]
    return sizes
