"""Knots for the columns of X, and a change of scale for those with heavy tails."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.mesh import Mesh

# Nine tenths of a Gaussian sample span about half of its range, and of a lognormal one a fifth.
BULK, CROWDED = (0.05, 0.95), 0.3
FOLLOWING = 0.75  # the share of uneven knots that follow the data; the rest keep the tails covered
# Cells of very different widths defeat the solvers. These allow ratios near 4,000 and 40.
CURVE_DENSITY, SURFACE_DENSITY = 1e3, 10.0
DIGITS = 12  # values that agree to so many digits of the range attract knots as one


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

    @cached_property
    def distinct(self) -> Array:
        """The distinct values, as shares of the way from one end to the other."""
        start, stop = self.ends
        return np.unique(np.round((self.values - start) / (stop - start or 1.0), DIGITS))

    @cached_property
    def bulk(self) -> float:
        """The share of the range that the middle nine tenths of the values span."""
        return float(np.ptp(np.quantile(self.distinct, BULK)) / np.ptp(self.distinct))

    @property
    def is_crowded(self) -> bool:
        """Whether heavy tails would leave few even knots where most of the rows are."""
        is_open = not self.periodic and self.size is None and len(self.distinct) > 1
        return is_open and self.bulk < CROWDED

    def knots(self, size: int, density: float) -> Array:
        """Those that follow the data lie at most ``density`` times as close as even ones."""
        start, stop = self.ends
        shares = np.linspace(0, 1, size, endpoint=not self.periodic)
        if self.is_crowded:
            places = np.union1d(np.clip(self.distinct, 0, 1), [0, 1])
            gaps = np.diff(places)
            steps = np.minimum(FOLLOWING / len(gaps), density * gaps) + (1 - FOLLOWING) * gaps
            shares = np.interp(shares, np.append(0, steps.cumsum()) / steps.sum(), places)
            shares[-1] = 1
        return np.where(shares < 1, start + (stop - start) * shares, stop)


@dataclass(frozen=True, eq=False)
class Warp:
    """asinh((x - centre) / scale) on some columns: linear in the bulk, logarithmic in the tails."""

    columns: list[int]
    centres: Array
    scales: Array

    @classmethod
    def of(cls, x: Array, columns: list[int]) -> "Warp":
        quartiles = [np.quantile(np.unique(x[:, at]), (0.25, 0.5, 0.75)) for at in columns]
        low, centres, high = np.transpose(quartiles)
        return cls(columns, centres, np.minimum(centres - low, high - centres))

    def __call__(self, x: Any) -> Array:
        x = np.array(x, dtype=float)
        x[:, self.columns] = np.arcsinh((x[:, self.columns] - self.centres) / self.scales)
        return x


def read_axes(x: Array, mesh_size: Any, bounds: Any, periodic: Any) -> list[Axis]:
    """An axis for each column, from arguments that hold one entry for all or one for each."""
    is_nested = checks.is_sequence(bounds) and any(
        entry is None or checks.is_sequence(entry) for entry in bounds
    )
    arguments = zip(
        x.T,
        _per_column(mesh_size, "mesh_size", checks.is_sequence(mesh_size), x.shape[1]),
        _per_column(bounds, "bounds", is_nested, x.shape[1]),
        _per_column(periodic, "periodic", checks.is_sequence(periodic), x.shape[1]),
        strict=True,
    )
    return [_axis(*entries) for entries in arguments]


def _per_column(value: Any, name: str, is_many: bool, count: int) -> list[Any]:
    if is_many and len(value) != count:
        raise SpecError(
            f"{name} has {len(value)} entries but X has {count} column(s). "
            "Give one entry for all the columns, or one for each."
        )
    return list(value) if is_many else [value] * count


def _axis(values: Array, size: Any, bounds: Any, periodic: Any) -> Axis:
    size = None if size is None else checks.integer(size, "mesh_size", 2)
    rule = Mesh.regular(2, [bounds], periodic)  # checks both
    ends = None if bounds is None else Mesh.regular(2, [bounds]).axes[0]
    pair = None if ends is None else (float(ends[0]), float(ends[1]))
    return Axis(values, size, pair, pair is not None and rule.periods[0] is not None)


def make_mesh(axes: Sequence[Axis], sizes: Sequence[int]) -> Mesh:
    if not any(axis.is_crowded for axis in axes):
        bounds, periodic = [axis.bounds for axis in axes], [axis.periodic for axis in axes]
        return Mesh.regular(sizes, bounds if any(bounds) else None, any(periodic) and periodic)
    periods = [axis.ends[1] - axis.ends[0] if axis.periodic else None for axis in axes]
    density = SURFACE_DENSITY if len(axes) > 1 else CURVE_DENSITY
    # Far from zero, knots that are close may round to one.
    knots = [np.unique(axis.knots(size, density)) for axis, size in zip(axes, sizes, strict=True)]
    return Mesh(*knots, periods=periods)


def share_nodes(wanted: Array, least: int, nodes: float) -> list[int]:
    """Knots for each axis: those wanted, cut in proportion until there are at most ``nodes``."""
    wanted = np.maximum(wanted, least)
    while np.floor(wanted).prod() > nodes and wanted.max() > least:
        wanted = np.maximum(0.99 * wanted, least)
    return [int(size) for size in wanted]
