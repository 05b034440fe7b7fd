"""The penalised regression problem that every solver takes.

`Problem` is the exported interface. The library's code works with its subclass `BlockProblem`,
which is a `Quadratic` for squared loss and a `Rowwise` for any other.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.blocks import Block, LinkedBlock
from mbs_model.assembly.norms import Norm
from mbs_model.basis.chain import Chain
from mbs_model.basis.lattice import Lattice
from mbs_model.linalg.base import Squares, System
from mbs_model.linalg.choice import lattice_system
from mbs_model.linalg.general import General
from mbs_model.linalg.linked import Linked
from mbs_model.linalg.normal import can_factor
from mbs_model.linalg.null import NullFit
from mbs_model.spec.loss import Loss, Squared, require_consistent
from mbs_model.spec.penalty import ATOM

# A gap is measured relative to the objective or, if that is larger, to this share of the loss of
# the best constant fit. A nearly perfect fit could otherwise never count as converged.
FLOOR = 1e-4
# An operator does not see a function if it cancels to this share of its rows' size.
UNSEEN = 1e-9
MOST_TRENDS = 12


class Runs(NamedTuple):
    """A design whose rows are sorted by window. `run_kernels` gives the layout."""

    bounds: Array
    columns: Array
    features: Array


class Problem(ABC):
    """A convex problem in blocks of coefficients, as a `Solver` sees it.

    With ``eta = design @ x + offset`` and ``z = differences @ x``::

        minimise    sum(weights * loss.value(response, eta)) + rss
                    + sum(lam[norm.block] * norm.value(z[norm.rows]) for norm in norms)
        subject to  matrix @ x >= limits,  where (matrix, limits) = constraints

    The library builds it. A constant may have been taken out of y and of the fit. With squared
    loss, ``design`` is a square root of the Gram matrix, whose size does not grow with the data.

    Attributes
    ----------
    blocks : list
        The blocks of x, in order; a `Model` has one. Each has a ``size``, its own ``differences``
        and ``norms``, and a ``null_basis`` whose columns span the x that cost no penalty.
    size : int
        The number of coefficients.
    loss : Loss
    design : scipy.sparse.csr_array
    response, weights : ndarray
    offset : ndarray or float
    rss : float
        The residual sum of squares that no x can remove.
    constrained : bool
        Whether there is any constraint.
    """

    blocks: list[Block]
    size: int
    loss: Loss
    design: Sparse
    response: Array
    weights: Array
    offset: Array | float = 0.0
    rss = 0.0
    constrained: bool

    @property
    @abstractmethod
    def differences(self) -> Sparse:
        """The penalty's operators, stacked."""

    @property
    @abstractmethod
    def norms(self) -> list[Norm]:
        """The penalty's terms. Each has ``ell``, ``rows``, ``block``, ``groups``, ``value(z)``,
        ``prox(z, step)``, ``conjugate(u, lam)`` and the CVXPY ``atom(z)``."""

    @property
    @abstractmethod
    def constraints(self) -> tuple[Sparse, Array]:
        """The pair (matrix, limits) that says ``matrix @ x >= limits``."""

    @abstractmethod
    def misfit(self, x: Array) -> float:
        """The loss at x, less the loss of a perfect fit (the saturated loss)."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient of the loss at x."""

    def penalty(self, z: Array, lam: Array) -> float:
        """The penalty of the differences z, with each block's part multiplied by its ``lam``."""
        if not z.any() and all(norm.ell != ATOM for norm in self.norms):
            return 0.0
        terms = (lam[n.block] * n.value(z[n.rows]) for n in self.norms if lam[n.block])
        return float(sum(terms))

    def prox(self, z: Array, step: Array) -> Array:
        """The w that minimises ``penalty(w, step) + sum((w - z) ** 2) / 2``."""
        return np.concatenate([norm.prox(z[norm.rows], step[norm.block]) for norm in self.norms])

    @abstractmethod
    def objective(self, x: Array, lam: Array, z: Array | None = None) -> float:
        """The objective at x. Pass its differences ``z`` if you have them."""

    @abstractmethod
    def scale(self, objective: float) -> float:
        """The divisor that turns a duality gap at this objective into a relative one, an excess."""


class BlockProblem(Problem):
    """A `Problem` with the structure that the library's own methods exploit.

    Its form is wider than the documented one in two ways. After the ``size`` coefficients, x may
    hold a curve's differences as further unknowns, tied to them by linear equations (links). And
    the rows of z may have scales, which the norms apply. `plain` removes both.
    """

    shift: float  # the constant that was subtracted from y and from the fit
    total_weight: float  # what the weights were divided by
    saturated = 0.0  # the loss of a perfect fit, which the user's objective includes
    floor: float  # the least value of `scale`
    fixed_scale = 0.0  # if not zero, the value of `scale`: a Newton step keeps its parent problem's
    count: int  # of the data's rows of positive weight
    runs: Runs | None = None  # the design in a form that is quicker to multiply, if it has one

    def __init__(self, blocks: Sequence[Block], stacked: Block | None = None) -> None:
        self.blocks, self.stacked = list(blocks), stacked or Block.stack(blocks)
        self.size, self.constrained = self.stacked.size, bool(len(self.stacked.cone.limits))
        self.lattice: Lattice | None = self.stacked.lattice
        self.chain = self.lattice if isinstance(self.lattice, Chain) else None

    @property
    def differences(self) -> Sparse:
        return self.stacked.differences

    @property
    def norms(self) -> list[Norm]:
        return self.stacked.norms

    @property
    def starts(self) -> Array:
        """The first row of z of each block, and then the number of rows."""
        return np.cumsum([0, *(block.rows for block in self.blocks)])

    @cached_property
    def constraints(self) -> tuple[Sparse, Array]:
        matrix, limits, levels = self.stacked.cone
        return matrix, limits - self.shift * levels

    def eta(self, x: Array) -> Array:
        """The linear predictor, with the offset."""
        eta = self.design @ x
        return eta + self.offset if isinstance(self.offset, np.ndarray) else eta

    def misfit(self, x: Array) -> float:
        losses = self.loss.value(self.response, self.eta(x))
        return float(np.einsum("i,i", self.weights, losses)) + self.rss

    def gradient(self, x: Array) -> Array:
        return self.back_project(self.loss.derivatives(self.response, self.eta(x))[0])

    def back_project(self, slopes: Array) -> Array:
        """The gradient in x of a loss whose derivatives in eta are ``slopes``."""
        return self.design_transpose @ (self.weights * slopes)

    @cached_property
    def design_transpose(self) -> Sparse:
        return self.design.T

    @cached_property
    def trends(self) -> Array | None:
        """As rows, eta under each function that the penalty leaves free; None if they are many."""
        free = self.stacked.null_basis
        return (self.design @ free.toarray()).T.copy() if free.shape[1] <= MOST_TRENDS else None

    @cached_property
    def cone_transpose(self) -> Sparse:
        """The transpose of the constraints' matrix."""
        return self.constraints[0].T

    def objective(self, x: Array, lam: Array, z: Array | None = None) -> float:
        return self.misfit(x) + self.penalty(self.stacked.differentiate(x) if z is None else z, lam)

    def scale(self, objective: float) -> float:
        return self.fixed_scale or max(abs(objective), self.floor)

    @property
    def least(self) -> float:
        """A lower bound on any objective."""
        return -math.inf if self.stacked.has_atom else 0.0

    @property
    def is_factorable(self) -> bool:
        """Whether the mesh is small enough to factor the normal equations."""
        return self.lattice is None or can_factor(self.lattice)

    def is_explained_by(self, x: Array) -> bool:
        """Whether x minimises the loss, to within the rounding of y."""
        return self.misfit(x) - self.rss <= self.proxy.rounding

    @property
    @abstractmethod
    def proxy(self) -> Quadratic:
        """The quadratic approximation at the best constant fit; for squared loss, this problem."""

    @abstractmethod
    def on(self, blocks: Sequence[Block], basis: Sparse) -> BlockProblem:
        """The problem after the change of variables x = basis @ w, where w has these blocks."""

    def plain(self) -> BlockProblem:
        """The same problem in the form that `Problem` documents: no links, and scales of one."""
        return self.on([block.plain() for block in self.blocks], self.stacked.expansion)

    def adopt(self, other: BlockProblem) -> Self:
        """Copy the constants of another problem with the same loss and data, and return self."""
        for name in ("rss", "shift", "total_weight", "saturated", "floor", "fixed_scale", "count"):
            setattr(self, name, getattr(other, name))
        return self


class Quadratic(BlockProblem):
    """Squared loss: |design @ x - response|^2 + rss. ``mean`` and ``variance`` are those of y."""

    loss = Squared()
    # On a lattice, window w adds |roots[w] @ its coefficients - targets[w]|^2 to the loss.
    roots: Array
    targets: Array
    is_diagonal = False  # whether each row of the design reads one coefficient of its own

    def __init__(
        self,
        blocks: Sequence[Block],
        design: Sparse,
        response: Array,
        mean: float,
        variance: float,
        stacked: Block | None = None,
    ) -> None:
        super().__init__(blocks, stacked)
        self.design, self.response = design, response
        self.shift, self.total_weight, self.count = 0.0, 1.0, len(response)
        self.set_moments(mean, variance)

    def set_moments(self, mean: float, variance: float) -> None:
        """Record the mean and variance of y, and the tolerances that follow from them."""
        self.variance = variance
        self.mean, self.floor = mean, FLOOR * (variance or mean**2 or 1.0)
        self.spread = math.sqrt(self.floor / FLOOR)
        # The loss that the rounding of y explains, capped where it would be a visible excess.
        self.rounding = min(2e-15 * (abs(mean) + 5 * self.spread), 1e-7 * self.spread) ** 2

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.ones(len(self.response))

    def misfit(self, x: Array) -> float:
        residual = self.design @ x - self.response
        return float(np.einsum("i,i", residual, residual)) + self.rss

    def gradient(self, x: Array, about_zero: bool = False) -> Array:
        """The gradient of the loss at x. With ``about_zero``, the response is taken as zero."""
        return self.design_transpose @ (
            2 * (self.design @ x - (0.0 if about_zero else self.response))
        )

    def misfit_and_gradient(self, x: Array) -> tuple[float, Array]:
        return self.misfit(x), self.gradient(x)

    def gram_times(self, x: Array) -> Array:
        """The Gram matrix times x, or times each of its columns."""
        return self.design_transpose @ (self.design @ x)

    def gram_within(self, basis: Array) -> Array:
        """basis.T @ the Gram matrix @ basis."""
        rows = self.design @ basis
        return rows.T @ rows

    def sparse_gram(self, basis: Sparse) -> Sparse:
        """The same for a sparse basis."""
        rows = self.design @ basis
        return rows.T @ rows

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "null"}  # holds an LU

    @property
    def proxy(self) -> Quadratic:
        return self

    def on(self, blocks: Sequence[Block], basis: Sparse) -> BlockProblem:
        design = sparse.csr_array(self.design @ basis)
        return Quadratic(blocks, design, self.response, self.mean, self.spread**2).adopt(self)

    def system(self) -> System:
        """The penalised least-squares system, in the fastest form that this structure allows.

        It holds no reference to the problem.
        """
        cone = self.stacked.cone.matrix
        if isinstance(self.stacked, LinkedBlock):
            return Linked(self.differences, self.stacked.links, cone, self.design)
        if self.lattice is None:
            return General(self.differences, cone, self.design, self.null)
        return lattice_system(self.lattice, cone, self)

    @cached_property
    def null(self) -> NullFit:
        """Least squares in the null space. Raises if the data do not determine it."""
        return NullFit(self.stacked.null_basis, self.design)

    @cached_property
    def null_fit(self) -> Array:
        """The best x whose penalty is zero."""
        x = np.zeros(self.stacked.unknowns)
        for _ in range(2):  # the second pass recovers what the first lost to conditioning
            x = x + self.null.minimise(self.gradient(x))
        return x


class Rowwise(BlockProblem):
    """A loss other than squared. The design has a row for each observation of positive weight.

    ``gains`` are what the rows read of the function 1, which under an operator need not be 1.
    """

    order: Array | None = None  # the data's row for each of ours, if they were sorted

    def __init__(
        self,
        blocks: Sequence[Block],
        loss: Loss,
        design: Sparse,
        y: Array,
        weights: Array,
        offset: Array | float = 0.0,
        shift: float | None = None,
        stacked: Block | None = None,
        gains: Array | float = 1.0,
    ) -> None:
        super().__init__(blocks, stacked)
        self.loss, self.design, self.offset, self.count = loss, design, offset, len(y)
        self.gains = gains
        self.total_weight = float(weights.sum())
        self.weights = weights / self.total_weight
        self.level = loss.best_constant(y, self.weights)
        if np.ndim(offset):  # only a start and a scale, so it need not be the best
            self.level -= float(self.weights @ offset)
        if np.ndim(gains):
            target = y - offset if loss.of_residual else np.full(len(y), self.level)
            self.level = level_of(target, self.weights, gains)
        if shift is None:
            shift = self.level if loss.of_residual and self.stacked.constant is not None else 0.0
        eta = self.flat_eta(self.level)
        require_consistent(loss, y, eta)
        self.shift, self.response = shift, y - shift * gains
        self.saturated = float(self.weights @ loss.saturated(y))
        flat = float(self.weights @ loss.value(y, eta))
        self.floor = FLOOR * (flat if flat and np.ptp(y) + np.ptp(eta) else abs(y[0]) or 1.0)

    def total(self, job: Callable[[Any], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The sums of what ``job`` returns for each part of the rows. In memory there is one.

        A part has a ``design``, ``response``, ``weights``, ``offset`` and ``eta``.
        """
        return job(self)

    def summed(self, setup: Callable[[Any], Callable[[float], Any]]) -> Callable[[float], Any]:
        """The sum of the functions that ``setup`` makes of each part."""
        return setup(self)

    def flat_eta(self, level: float) -> Array:
        """The linear predictor of a constant function, with the offset."""
        return np.full(self.count, level * self.gains) + self.offset

    def least_squares(self, weights: Array, y: Array, total_weight: float) -> Quadratic:
        """The problem with the loss sum(weights * (y - design @ x)^2) / total_weight."""
        roots, mean = np.sqrt(weights / total_weight), level_of(y, weights, self.gains)
        design = sparse.csr_array(sparse.diags_array(roots) @ self.design)
        variance = float(np.average((y - mean * self.gains) ** 2, weights=weights))
        model = Quadratic(self.blocks, design, roots * y, mean, variance, self.stacked)
        model.total_weight = total_weight
        return model

    def squares(self, weights: Array) -> Squares:
        """The quadratic form sum(weights * (design @ x)^2), as `System.factor` takes it."""
        return self.least_squares(weights, np.zeros(self.count), 1.0)

    def working_rows(self, eta: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """The weights and the response of the least squares with these derivatives at eta."""
        weights, y = self.weights * curvature, slope / curvature
        weights /= 2
        np.subtract(eta, y, out=y)
        if np.ndim(self.offset):
            y -= self.offset
        return weights, y

    def quadratic(self, eta: Array, slope: Array, curvature: Array) -> Quadratic:
        """The problem with the loss replaced by a quadratic model about eta.

        Its loss is the model's divided by its ``total_weight``, plus a constant.
        """
        weights, y = self.working_rows(eta, slope, curvature)
        model = self.least_squares(weights, y, float(weights.sum()))
        model.constraints = self.constraints
        return model

    def level_fit(self) -> Array:
        """The x of the best constant fit, or zeros if constants are penalised."""
        constant = self.stacked.constant
        if constant is None:
            return np.zeros(self.stacked.unknowns)
        return (self.level - self.shift) * constant

    @cached_property
    def proxy(self) -> Quadratic:
        eta = self.flat_eta(self.level - self.shift)
        slope, _ = self.loss.derivatives(self.response, eta)
        return self.quadratic(eta, slope, self.loss.majorant(self.response, eta))

    def on(self, blocks: Sequence[Block], basis: Sparse) -> BlockProblem:
        design, rows = sparse.csr_array(self.design @ basis), (self.response, self.weights)
        other = Rowwise(blocks, self.loss, design, *rows, self.offset, 0.0, None, self.gains)
        other.adopt(self)
        other.level = self.level
        return other


def level_of(y: Array, weights: Array, gains: Array | float) -> float:
    """The constant function that fits y by least squares, if the rows read ``gains`` times it."""
    if not np.ndim(gains):
        return float(np.einsum("i,i", weights, y) / weights.sum())
    seen = float(np.einsum("i,i,i", weights, gains, gains))
    is_seen = seen > UNSEEN**2 * weights.sum()
    return float(np.einsum("i,i,i", weights, gains, y)) / seen if is_seen else 0.0
