"""The models worth trying, given the data and what the user has fixed.

The constants come from the development set of ``examples/benchmarks/accuracy.py``.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.solvers.method import Method
from mbs_model.spec.constraints import Concave, Constraint, Convex
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.penalty import Penalty, Sobolev
from mbs_model.tuning.choice.axes import Axis, level_nodes, make_mesh, share_nodes
from mbs_model.tuning.choice.pilot import Pilot
from mbs_model.tuning.choice.warp import Warp, even_out

# Nodes for each row, and the least and the most in all.
CURVE_NODES = {"smooth": (1, 50, 400), "sharp": (2, 50, 1000), "slow": (1, 30, 100)}
SURFACE_NODES = {"smooth": (3, 300, 1600), "sharp": (2, 300, 1200), "slow": (2, 150, 400)}
STEP_NODES = 2, 100, 4096  # a surface of steps, which has a fast solver of its own
MOST_NODES = {1: 2**18, 2: 2**15}  # of a refined mesh: a few seconds' work
KNOTS_PER_DF = 3
STRAIGHT = 1.1  # degrees of freedom along an axis, below which the fit is a line there
# The weights of third and fourth derivatives beside second ones, on the unit cube. They stiffen the
# fit against fine waves, and leave the same functions free, so that likelihoods compare.
THIRD, THIRD_ROWS = 0.1, 400  # on a surface; less on fewer rows, where it extrapolates boldly
# On a curve, with the handicap of each pair. The likelihood underrates them: with these handicaps
# they cut the error on smooth truths by a fifth.
STIFFNESSES = {(0.03, 1e-3): -10.0, (0.01, 1e-4): -8.0}
STIFF_ROWS = 120  # on fewer they gain less, and may extrapolate boldly
LONG_MIXED = 1e-4  # beside a long axis, a stiffer mixed derivative is ill-conditioned
PILOTED = -4.0  # its handicap beside a thin plate, whose worst errors on few rows are larger
CHALLENGE_ROWS = 20  # with fewer, cross-validation cannot tell models apart
FREE_ROWS = 5  # for each polynomial that a challenger leaves free; with fewer it wins by luck
SHARP_SURFACE_ROWS = 300  # with fewer, an edge cannot be located


class Candidate(NamedTuple):
    declaration: Declaration
    handicap: float = 0.0  # added to minus twice its log likelihood
    is_scaled: bool = False  # whether its scales already put the likeliest lam near 1


@dataclass(frozen=True)
class Recipe:
    """What the user has fixed, for the columns in use. None leaves a choice open."""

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
    fineness: float = 1.0  # a factor on the number of nodes

    @property
    def rows(self) -> int:
        return len(self.axes[0].values)

    @property
    def folds(self) -> int:
        """How many folds can be afforded."""
        is_cheap = len(self.axes) == 1 and self.loss == Squared() and self.is_direct
        return 10 if is_cheap and not self.is_slow else 5

    @property
    def is_slow(self) -> bool:
        """Whether every fit is dear: by CVXPY, or on a surface by interior points."""
        return not self.solver.is_compiled or (len(self.axes) > 1 and not self.is_direct)

    @property
    def is_direct(self) -> bool:
        """Whether the loss is smooth, ell is 1 or 2, and there are no constraints."""
        ells = {term.ell for term in self.penalty.terms} if self.penalty else {self.ells[0]}
        return not self.constraints and self.loss.is_smooth and ells in ({1}, {2})

    @property
    def ells(self) -> list[float]:
        """The values of ell that are open, the preferred one first."""
        if self.ell is not None:
            return [self.ell]
        only = {"admm": [1.0], "active_set": [1.0], "direct": [2.0]}
        return only.get(self.solver.name, [2.0, 1.0])

    @property
    def has_open_scales(self) -> bool:
        """Whether the penalty may be any of order 2 with ell = 2."""
        is_open = self.penalty is None and self.order in (None, 2) and self.ells[0] == 2
        return is_open and self.rescale and not self.is_slow

    def warp(self) -> Warp | None:
        """A scale for each crowded column, where knots alone may not follow it."""
        bent = {shape.axis for shape in self.constraints if isinstance(shape, Convex | Concave)}
        scales: dict[int, Any] = {
            at: even_out(axis.distinct)
            for at, axis in enumerate(self.axes)
            if axis.is_crowded and axis.bounds is None and at not in bent
        }
        return Warp(scales) if scales and self.penalty is None and self.rescale else None

    def finer(self, factor: float, rows: float) -> "Recipe | None":
        """The same with more nodes, if the mesh is open and so many ``rows`` could fill them."""
        most = min(MOST_NODES.get(len(self.axes), 0), rows) * (not self.is_slow)
        room = most / self._nodes(2, self.ells[0] == 2)
        if room < 1.5 or any(axis.size for axis in self.axes):
            return None
        return replace(self, fineness=self.fineness * min(factor, room))

    def plain(self) -> Candidate:
        """The model that treats every axis alike: order 2 and ell = 2, unless told otherwise."""
        if self.penalty is not None:
            return Candidate(self._declare(self.penalty))
        return self._isotropic(2 if self.order is None else self.order, self.ells[0])

    def constant(self) -> Candidate:
        """For a column that does not vary: a mesh round it, on which any lam gives a constant."""
        value = self.axes[0].values[0]
        mesh, penalty = (
            Mesh([value, value + max(abs(value), 1.0)]),
            Sobolev(1, 1 + (self.solver.name == "direct")),
        )
        return Candidate(
            Declaration(mesh, penalty, None, "auto", True, self.loss, self.constraints)
        )

    def stiff_curves(self) -> list[Candidate]:
        """Curves with higher derivatives in their penalty too, if that is open."""
        if not (self.has_open_scales and self._may_stiffen) or self.axes[0].is_crowded:
            return []
        kinds = list(STIFFNESSES.items())[: 1 if self.fineness > 1 else None]
        return [
            Candidate(self._declare(Sobolev([(2,), (3,), (4,)], 2, [1, *scales])), handicap)
            for scales, handicap in kinds
            if self.rows >= STIFF_ROWS
        ]

    @property
    def _may_stiffen(self) -> bool:
        is_ours = self.order is None and all(axis.size is None for axis in self.axes)
        return is_ours and self.k is None and self.interpolation in ("auto", "tensor")

    @property
    def third(self) -> float:
        """The weight of third derivatives along the axes of a surface."""
        weight = THIRD * math.pow(min(self.rows / THIRD_ROWS, 1), 1.5)
        return weight * (self._may_stiffen and len(self.axes) <= 4)

    def piloted(self, pilot: Pilot, long_axis: tuple[int, int] | None = None) -> Candidate:
        """The surface with the pilot's scales. ``long_axis`` gives one axis so many knots."""
        count, orders, scales = len(self.axes), [], []
        wanted = 3 + KNOTS_PER_DF * pilot.dfs * (pilot.dfs > STRAIGHT)
        for axes, scale in pilot.scales.items():
            orders.append(tuple(2 // len(axes) * (at in axes) for at in range(count)))
            scales.append(min(scale, LONG_MIXED) if long_axis and len(axes) > 1 else scale)
        sizes = share_nodes(wanted, 3, self._nodes(2, True))
        if long_axis:
            at, size = long_axis
            sizes = share_nodes(3 + np.delete(pilot.dfs, at), 3, 2 * MOST_NODES[2] / size)
            sizes.insert(at, size)
        third = 0.0 if long_axis else self.third  # its wider band would cost too much
        for at, size in enumerate(sizes):
            if third and size > 4:
                orders.append(tuple(3 * (axis == at) for axis in range(count)))
                scales.append(third * pilot.scales[at,])
        for a, b in itertools.permutations(range(count), 2) if third else ():
            if (scale := pilot.scales[min(a, b), max(a, b)]) < 1:  # else they do not interact
                orders.append(tuple(2 * (at == a) + (at == b) for at in range(count)))
                scales.append(1.5 * third * scale)  # 3 to 2, as in an isotropic penalty
        return Candidate(self._declare(Sobolev(orders, 2, scales), np.array(sizes)), PILOTED, True)

    def challengers(self, is_dependent: bool) -> list[Candidate]:
        """Other orders and ell, which must clearly beat the favourite."""
        dimension = len(self.axes)
        if self.penalty is not None or self.is_slow or self.rows < CHALLENGE_ROWS:
            return []
        kinds = [(3, 2), (1, 2), (1, 1), (2, 1), (3, 1)] if self.is_direct else [(1, 1), (2, 1)]
        if dimension > 1:
            is_sharp = dimension == 2 and self.rows >= SHARP_SURFACE_ROWS and self.loss == Squared()
            is_sharp &= not is_dependent  # patches would follow the noise into held-out blocks
            kinds = [(3, 2)] * (dimension < 4) + [(1, 1), (2, 1)] * is_sharp
        plain, coarse = (2 if self.order is None else self.order, self.ells[0]), self._coarse
        return [
            (self if ell == 2 and dimension == 1 else coarse)._isotropic(order, ell)
            for order, ell in kinds
            if self.order in (None, order) and ell in self.ells and (order, ell) != plain
            if ell == 2 or self._needs_no_high_k(order)
            if all(order < (axis.size or math.inf) for axis in self.axes)
            if self.rows >= FREE_ROWS * math.comb(order - 1 + dimension, dimension)
            if order > 1 or self.interpolation != "rising"
        ]

    @property
    def _coarse(self) -> "Recipe":
        return replace(self, fineness=1.0) if self.ells[0] == 2 else self

    def _needs_no_high_k(self, order: int) -> bool:
        """Whether an ell = 1 penalty of this order supports k; if not, the fit may overshoot."""
        k = self._degree(order, False) if self.k is None else self.k
        return k < order + (len(self.axes) > 1)

    def last_resort(self) -> Candidate:
        """Order 1, if that is open. It takes collinear columns, two rows, separable classes."""
        return replace(self, order=1 if self.order is None else self.order).plain()

    def _isotropic(self, order: int, ell: float) -> Candidate:
        penalty = Sobolev.total(order, len(self.axes), ell)
        if ell != 2:
            return Candidate(self._declare(penalty))
        # With multinomial scales, turning the axes leaves the penalty as it is.
        scales = [
            math.factorial(order) / math.prod(map(math.factorial, index))
            for index in penalty.orders
        ]
        return Candidate(self._declare(Sobolev(penalty.orders, 2, scales)))

    def _declare(self, penalty: Penalty, wanted: Array | None = None) -> Declaration:
        order, is_smooth = max(penalty.reach), all(term.ell == 2 for term in penalty.terms)
        k = self._degree(order, is_smooth) if self.k is None else self.k
        least = np.maximum(penalty.reach, max(k, 1)) + 1
        if wanted is None:  # a column with few values needs few knots, unless it is the only one
            nodes, most = (
                self._nodes(order, is_smooth),
                [2 * len(a.distinct) - 1 for a in self.axes],
            )
            wanted = level_nodes(np.minimum(most, nodes) if len(most) > 1 else [nodes], nodes)
            wanted = np.array(share_nodes(wanted, least.max(), nodes))
        sizes = np.maximum(wanted, least).tolist()
        if self.interpolation == "rising" and k:
            pairs = zip(sizes, self.axes, strict=True)
            sizes = [size + (1 - axis.periodic - size) % k for size, axis in pairs]
        sizes = [axis.size or size for axis, size in zip(self.axes, sizes, strict=True)]
        mesh, rest = make_mesh(self.axes, sizes), (self.rescale, self.loss, self.constraints)
        return Declaration(mesh, penalty, k, self.interpolation, *rest)

    def _degree(self, order: int, is_smooth: bool) -> int:
        """Model's own default, but higher where that lets a mesh of our choice be coarser."""
        is_ours = all(axis.size is None for axis in self.axes)
        if is_smooth and is_ours and order <= 2:
            is_cheap = len(self.axes) <= 4 and self.is_direct and not self.is_slow
            return max(order, 1) if is_cheap else 1
        needs_slope = any(isinstance(shape, Convex | Concave) for shape in self.constraints)
        return max(order - 1, int(needs_slope or self.interpolation == "rising"))

    def _nodes(self, order: int, is_smooth: bool) -> int:
        is_quick = self.is_direct and not self.is_slow
        kind = "slow" if not is_quick else "smooth" if is_smooth else "sharp"
        rule = (CURVE_NODES if len(self.axes) == 1 else SURFACE_NODES)[kind]
        if kind == "sharp" and order == 1 and len(self.axes) == 2:
            rule = STEP_NODES
        return int(self.fineness * np.clip(rule[0] * self.rows, *rule[1:]))
