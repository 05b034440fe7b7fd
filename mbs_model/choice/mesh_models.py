"""The models that `MeshRegressor` may declare, within what the user has fixed.

The constants come from the development set of ``examples/benchmarks/accuracy.py``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbs_model.assembly.placing import Placed, place_model
from mbs_model.choice.axes import Axis, level_nodes, make_mesh, share_nodes
from mbs_model.choice.warp import Warp, even_out
from mbs_model.data.rows import Data, Source
from mbs_model.model import Model
from mbs_model.solvers.method import Method
from mbs_model.spec.constraints import Concave, Constraint, Convex
from mbs_model.spec.derivative import reach_of
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.noise import Noise
from mbs_model.spec.penalty import Penalty, Sobolev, ells, thin_plate

# Nodes for each row, and the least and the most in all, before any refinement.
CURVE_NODES = {"smooth": (1, 50, 400), "sharp": (2, 50, 1000), "slow": (1, 30, 100)}
SURFACE_NODES = {"smooth": (1, 150, 400), "sharp": (2, 300, 1200), "slow": (2, 150, 400)}
STEP_NODES = 2, 100, 4096  # a surface of steps, which has a fast solver of its own
FULL_NODES = 3, 300, 1600  # a smooth surface whose lam is given, or whose knots follow its df
FEWEST_ROWS = 20  # with fewer, cross-validation cannot tell models apart
FREE_ROWS = 5  # for each polynomial that a candidate leaves free; with fewer it wins by luck
SHARP_SURFACE_ROWS = 300  # with fewer, an edge cannot be located
REMEDY = "Raise mesh_size, or leave it to the data"


@dataclass(frozen=True)
class MeshModels:
    """``rows`` has a column for each axis. A parameter that is None is left to the data."""

    rows: Data
    axes: Sequence[Axis]
    order: int | None
    ell: float | None
    k: int | None
    penalty: Penalty | None
    loss: Loss
    constraints: tuple[Constraint, ...]
    interpolation: Any
    rescale: bool
    solver: Method
    lam: float | None
    noise: Noise

    @property
    def varies(self) -> bool:
        is_declared = self.penalty is not None or isinstance(self.interpolation, Basis)
        return is_declared or len(self.axes[0].distinct) > 1

    def constant(self) -> Placed:
        """For a column that does not vary: a mesh round it, on which any lam gives a constant."""
        value, ell = self.axes[0].values[0], 2 if self.solver.name == "direct" else 1
        mesh, penalty = Mesh([value, value + max(abs(value), 1.0)]), Sobolev(1, ell)
        model = Model(mesh, penalty, rescale=True, loss=self.loss, constraints=self.constraints)
        return place_model(model, self.rows)

    def on(self, rows: Source) -> "MeshModels":
        """The same for these rows, which may be on another scale."""
        if rows is self.rows:
            return self
        assert isinstance(rows, Data)
        axes = [replace(a, values=x) for a, x in zip(self.axes, rows.columns, strict=True)]
        return replace(self, rows=rows, axes=axes)

    def warp(self) -> Warp | None:
        """A scale for each crowded column, where knots alone may not follow it."""
        bent = {shape.axis for shape in self.constraints if isinstance(shape, Convex | Concave)}
        scales: dict[int, Any] = {
            at: even_out(axis.distinct)
            for at, axis in enumerate(self.axes)
            if axis.is_crowded and axis.bounds is None and at not in bent
        }
        return Warp(scales) if scales and self.penalty is None and self.rescale else None

    @property
    def _ells(self) -> list[float]:
        """The values of ell that are open, the default first."""
        if self.ell is not None:
            return [self.ell]
        only = {"admm": [1.0], "active_set": [1.0], "direct": [2.0]}
        return only.get(self.solver.name, [2.0, 1.0])

    @property
    def is_quick(self) -> bool:
        """Whether the default needs neither CVXPY nor interior points."""
        powers = ells(self.penalty) if self.penalty else {self._ells[0]}
        is_plain = not self.constraints and self.loss.is_smooth and powers in ({1}, {2})
        return is_plain and self.solver.is_compiled

    @property
    def _is_slow(self) -> bool:
        """Whether every fit is costly: by CVXPY, or on a surface by interior points."""
        return not self.solver.is_compiled or (len(self.axes) > 1 and not self.is_quick)

    @property
    def _has_own_mesh(self) -> bool:
        return all(axis.size is None for axis in self.axes)

    def default_penalty(self) -> Penalty:
        """Order 2 and ell = 2, unless told otherwise. Each derivative has a lam of its own."""
        if self.penalty is not None:
            return self.penalty
        count = len(self.axes)
        plain = self.isotropic(2 if self.order is None else self.order, self._ells[0])
        is_open = self.lam is None and self.order in (None, 2) and self._ells[0] == 2
        if not is_open or not self.rescale or self._is_slow:
            return plain
        orders = list(plain.orders)
        # Higher derivatives damp fine wiggles, and leave the same functions free.
        is_ours = self.order is None and self.k is None and self._has_own_mesh and self.is_quick
        if is_ours and self.interpolation in ("auto", "tensor"):
            higher = [(3,), (4,)] if count == 1 else Sobolev.total(3, count).orders
            orders += [index for index in higher if max(reach_of(index)) > 1 and count <= 4]
        return Sobolev(orders, 2, "auto") if len(orders) > 1 else plain

    def isotropic(self, order: int, ell: float) -> Sobolev:
        count = len(self.axes)
        return thin_plate(order, count) if ell == 2 else Sobolev.total(order, count, ell)

    def other_kinds(self, is_correlated: bool) -> list[tuple[int, float]]:
        """The orders and ell to try."""
        count, rows = len(self.axes), len(self.rows)
        if self.penalty is not None or self._is_slow or rows < FEWEST_ROWS:
            return []
        kinds = [(3, 2), (1, 2), (1, 1), (2, 1), (3, 1)] if self.is_quick else [(1, 1), (2, 1)]
        if count > 1:
            is_sharp = count == 2 and rows >= SHARP_SURFACE_ROWS and self.loss == Squared()
            is_sharp &= not is_correlated  # patches would follow the noise into held-out blocks
            kinds = [(3, 2)] * (count < 4) + [(1, 1), (2, 1)] * is_sharp
        default = 2 if self.order is None else self.order, self._ells[0]
        return [
            (order, ell)
            for order, ell in kinds
            if self.order in (None, order) and ell in self._ells and (order, ell) != default
            # With ell = 1, a higher k than the penalty supports may overshoot.
            if ell == 2 or self._degree(order, is_smooth=False) < order + (count > 1)
            if all(order < (axis.size or math.inf) for axis in self.axes)
            if rows >= FREE_ROWS * math.comb(order - 1 + count, count)
            if order > 1 or self.interpolation != "rising"
        ]

    def placed(self, penalty: Penalty, may_refine: bool) -> Placed:
        """The model with this penalty, on a mesh and with a k that suit it."""
        order, is_smooth = max(penalty.reach), ells(penalty) == {2}
        k = self._degree(order, is_smooth)

        def mesh_of(wanted: Sequence[int]) -> Mesh:
            sizes = np.maximum(wanted, np.maximum(penalty.reach, max(k, 1)) + 1).tolist()
            if self.interpolation == "rising" and k:
                pairs = zip(sizes, self.axes, strict=True)
                sizes = [size + (1 - axis.periodic - size) % k for size, axis in pairs]
            return make_mesh(
                self.axes, [a.size or n for a, n in zip(self.axes, sizes, strict=True)]
            )

        nodes = self._nodes(order, is_smooth)
        mesh = mesh_of(share_nodes(level_nodes(self.axes, nodes), max(order, k, 1) + 1, nodes))
        options = {
            name: getattr(self, name) for name in ("interpolation", "rescale", "loss", "noise")
        }
        model = Model(mesh, penalty, k, constraints=self.constraints, **options)
        may_refine &= self._has_own_mesh and not self._is_slow
        return place_model(model, self.rows)._replace(
            rules={0: mesh_of} if may_refine else {}, remedy=REMEDY
        )

    def _degree(self, order: int, is_smooth: bool) -> int:
        """Model's own default, but higher where that lets a mesh of our choice be coarser."""
        if self.k is not None:
            return self.k
        if is_smooth and self._has_own_mesh and order <= 2:
            return max(order, 1) if len(self.axes) <= 4 and self.is_quick else 1
        needs_slope = any(isinstance(shape, Convex | Concave) for shape in self.constraints)
        return max(order - 1, int(needs_slope or self.interpolation == "rising"))

    def _nodes(self, order: int, is_smooth: bool) -> int:
        kind = "slow" if not self.is_quick else "smooth" if is_smooth else "sharp"
        rule = (CURVE_NODES if len(self.axes) == 1 else SURFACE_NODES)[kind]
        if kind == "sharp" and order == 1 and len(self.axes) == 2:
            rule = STEP_NODES
        if kind == "smooth" and self.lam is not None and len(self.axes) > 1:
            rule = FULL_NODES
        return self.nodes_by(rule)

    def nodes_by(self, rule: tuple[int, int, int]) -> int:
        return int(np.clip(rule[0] * len(self.rows), *rule[1:]))
