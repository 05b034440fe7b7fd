"""The models worth trying, given the data and what the user has fixed.

The constants come from the development set of ``examples/benchmarks/accuracy.py``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mbs_model.model import Model
from mbs_model.sklearn.additive import backfit, ranks
from mbs_model.sklearn.axes import CURVE_DENSITY, Axis, Warp, make_mesh, share_nodes
from mbs_model.sklearn.rows import Rows
from mbs_model.spec.constraints import Concave, Constraint, Convex
from mbs_model.spec.loss import Absolute, Loss, Quantile, Squared
from mbs_model.spec.penalty import Penalty, Sobolev

# Nodes for each row, and the least and the most in all.
CURVE_NODES = {"smooth": (1, 50, 400), "sharp": (2, 50, 1000), "slow": (1, 30, 100)}
SURFACE_NODES = {"smooth": (3, 300, 1600), "sharp": (2, 300, 1200), "slow": (2, 150, 400)}
STEP_NODES = 2, 100, 4096  # a surface of steps, which has a fast solver of its own
KNOTS_PER_DF = 3
# Scales of the mixed derivatives. On the unit square 1/144 halves the product x1 * x2, so the
# first leaves a sum of curves, and the second lets the slowest interactions through.
MIXED_SCALES = 1.0, 1e-3
RIVAL_ROWS = 20  # with fewer, cross-validation cannot tell models apart
SHARP_SURFACE_ROWS = 300  # with fewer, an edge cannot be located


class Candidate(NamedTuple):
    model: Model
    free: int | None = None  # how many functions its penalty leaves free, if REML applies


@dataclass(frozen=True)
class Recipe:
    """The estimator's parameters, for the columns in use. None leaves a choice open."""

    axes: Sequence[Axis]
    rows: Rows
    order: int | None
    ell: float | None
    k: int | None
    penalty: Penalty | None
    loss: Loss
    constraints: tuple[Constraint, ...]
    interpolation: Any
    rescale: bool
    solver: Any
    warp: Warp | None = None  # what was done to the columns

    @property
    def engine(self) -> str:
        return str(getattr(self.solver, "name", self.solver)).lower()

    @property
    def is_slow(self) -> bool:
        """Whether every fit goes through CVXPY."""
        ells = {term.ell for term in self.penalty.terms} if self.penalty else {self.ells[0]}
        return (
            bool(self.constraints)
            or isinstance(self.loss, Absolute | Quantile)
            or ells not in ({1}, {2})
            or self.engine not in ("auto", "admm", "direct")
        )

    @property
    def ells(self) -> list[float]:
        """The values of ell that are open, the preferred one first."""
        if self.ell is not None:
            return [self.ell]
        return {"admm": [1.0], "direct": [2.0]}.get(self.engine, [2.0, 1.0])

    def warped(self) -> "Recipe | None":
        """The same with heavy tails drawn in, where knots alone cannot follow them."""
        bent = {shape.axis for shape in self.constraints if isinstance(shape, Convex | Concave)}
        columns = [
            at
            for at, axis in enumerate(self.axes)
            if axis.is_crowded and axis.bounds is None and at not in bent
            if len(self.axes) > 1 or axis.bulk < 1 / CURVE_DENSITY
        ]
        if not columns or self.penalty is not None or not self.rescale:
            return None
        warp = Warp.of(self.rows.x, columns)
        x = warp(self.rows.x)
        axes = [replace(axis, values=column) for axis, column in zip(self.axes, x.T, strict=True)]
        return replace(self, axes=axes, rows=self.rows._replace(x=x), warp=warp)

    def plain(self) -> Candidate:
        """The model that treats every axis alike: order 2 and ell = 2, unless told otherwise."""
        if self.penalty is not None:
            return Candidate(self._model(self.penalty))
        return self._isotropic(2 if self.order is None else self.order, self.ells[0])

    def favourites(self) -> list[Candidate]:
        """The plain model, and on a surface those with a smoothness of its own for each axis."""
        is_open = self.penalty is None and self.order in (None, 2) and self.ells[0] == 2
        if len(self.axes) == 1 or not (is_open and self.rescale) or self.is_slow:
            return [self.plain()]
        y = self.rows.y if self.loss == Squared() else ranks(self.rows.y)
        lams, dfs = backfit(self.axes, self.rows._replace(y=y))
        orders = Sobolev.total(2, len(self.axes)).orders
        wanted = 3 + KNOTS_PER_DF * dfs * (dfs > 1.1)  # a line needs no more than the least
        penalties = [
            Sobolev(orders, 2, [lams[index.index(2)] if 2 in index else mixed for index in orders])
            for mixed in MIXED_SCALES
        ]
        plain = self.plain()
        return [*(plain._replace(model=self._model(p, wanted)) for p in penalties), plain]

    def rivals(self) -> list[Candidate]:
        """Other orders and ell, which must clearly beat the favourite."""
        count, dimension = self.rows.x.shape
        if self.penalty is not None or self.is_slow or count < RIVAL_ROWS:
            return []
        kinds = [(3, 2), (1, 2), (1, 1), (2, 1), (3, 1)]
        if dimension > 1:
            is_sharp = dimension == 2 and count >= SHARP_SURFACE_ROWS and self.loss == Squared()
            kinds = [(3, 2)] * (dimension < 4) + [(1, 1), (2, 1)] * is_sharp
        plain = 2 if self.order is None else self.order, self.ells[0]
        return [
            self._isotropic(order, ell)
            for order, ell in kinds
            if self.order in (None, order) and ell in self.ells and (order, ell) != plain
            if ell == 2 or (self.k or 0) < order + (dimension > 1)  # else Model warns of overshoot
            if all(order < (axis.size or math.inf) for axis in self.axes)
            if order > 1 or self.interpolation != "rising"
        ]

    def last_resort(self) -> Candidate:
        """Order 1, if that is open. It takes collinear columns, two rows, separable classes."""
        return replace(self, order=1 if self.order is None else self.order).plain()

    def _isotropic(self, order: int, ell: float) -> Candidate:
        penalty = Sobolev.total(order, len(self.axes), ell)
        if ell != 2:
            return Candidate(self._model(penalty))
        # With multinomial scales, turning the axes leaves the penalty as it is.
        scales = [
            math.factorial(order) / math.prod(map(math.factorial, index))
            for index in penalty.orders
        ]
        model = self._model(Sobolev(penalty.orders, 2, scales))
        if self.loss != Squared() or self.is_slow or not order:
            return Candidate(model)
        ordinary = sum(not axis.periodic for axis in self.axes)
        return Candidate(model, math.comb(order - 1 + ordinary, ordinary))

    def _model(self, penalty: Penalty, wanted: Any = None) -> Model:
        order = max(max(index) for term in penalty.terms for index in term.orders)
        is_smooth = all(term.ell == 2 for term in penalty.terms)
        k = self._degree(order, is_smooth) if self.k is None else self.k
        nodes = self._nodes(order, is_smooth)
        if wanted is None:  # a column with few values needs few knots, unless it is the only one
            most = [2 * len(axis.distinct) - 1 for axis in self.axes]
            wanted = np.minimum(most, nodes) if len(most) > 1 else [nodes]
            wanted = _levelled(wanted, nodes)
        sizes = share_nodes(wanted, max(order, k, 1) + 1, nodes)
        if self.interpolation == "rising" and k:
            pairs = zip(sizes, self.axes, strict=True)
            sizes = [size + (1 - axis.periodic - size) % k for size, axis in pairs]
        sizes = [axis.size or size for axis, size in zip(self.axes, sizes, strict=True)]
        return Model(
            make_mesh(self.axes, sizes),
            penalty,
            k,
            interpolation=self.interpolation,
            rescale=self.rescale,
            loss=self.loss,
            constraints=self.constraints,
        )

    def _degree(self, order: int, is_smooth: bool) -> int:
        """Model's own default, but higher where that lets a mesh of our choice be coarser."""
        is_ours = all(axis.size is None for axis in self.axes)
        if is_smooth and is_ours and order <= 2:
            return max(order, 1) if len(self.axes) <= 4 and not self.is_slow else 1
        needs_slope = any(isinstance(shape, Convex | Concave) for shape in self.constraints)
        return max(order - 1, int(needs_slope or self.interpolation == "rising"))

    def _nodes(self, order: int, is_smooth: bool) -> int:
        kind = "slow" if self.is_slow else "smooth" if is_smooth else "sharp"
        rule = (CURVE_NODES if len(self.axes) == 1 else SURFACE_NODES)[kind]
        if kind == "sharp" and order == 1 and len(self.axes) == 2:
            rule = STEP_NODES
        return int(np.clip(rule[0] * len(self.rows.y), *rule[1:]))


def _levelled(most: Any, nodes: int) -> Any:
    """Equal sizes whose product is ``nodes``, but none above its own ``most``."""
    sizes, left = np.array(most, float), float(nodes)
    for done, axis in enumerate(np.argsort(most)):
        sizes[axis] = min(sizes[axis], math.floor(left ** (1 / (len(sizes) - done)) + 1e-9))
        left /= sizes[axis]
    return sizes
