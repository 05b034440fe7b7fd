"""The linear system at the heart of the library's own solvers.

Given a weight for each row of z and a gradient, a factor minimises over the linked x

    |design @ x|^2 + sum(weights * z^2) + gradient @ x.

The normal equations have a condition near m^(2q), and lose the data altogether under large
weights. Each kind of system avoids that in its own way.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.basis.chain import Chain
from mbs_model.linalg.null import NullFit

BATCH_ENTRIES = 2**22  # 32 MB of right sides at a time
FEW_ROWS = 500  # their covariance takes 30 ms to diagonalise
CONE_STEP = 0.03  # the heavy weights of constraints leave a log determinant few digits

Pair = tuple[Array, Array]
# A weight for each row of z; or, where rows are grouped, a block-diagonal symmetric matrix.
Weights = Array | Sparse


class Squares(Protocol):
    """The sum of squares |design @ x|^2."""

    @property
    def design(self) -> Sparse: ...

    @property
    def roots(self) -> Array:
        """On a lattice, the same rows as a square matrix for each window."""

    @property
    def null(self) -> NullFit: ...


class Step(NamedTuple):
    """A minimiser, with its stationarity residual (None if that is only rounding)."""

    x: Array
    z: Array
    residual: Array | None = None


class Covariance(ABC):
    """A symmetric matrix that is known by its products."""

    @abstractmethod
    def solve_many(self, rights: Array) -> Array:
        """The matrix times each column."""

    def variances(self, rows: Sparse) -> Array:
        """The diagonal of rows @ the matrix @ rows.T."""
        count, unknowns = rows.shape
        read, variances = np.unique(rows.indices), np.zeros(count)
        if count <= len(read):
            for part in batches(count, unknowns):
                rights = rows[part].toarray().T
                variances[part] = np.einsum("ij,ij->j", rights, self.solve_many(rights))
            return variances
        by_column, identity = rows.tocsc(), sparse.eye_array(unknowns, format="csc")
        for part in batches(len(read), max(count, unknowns)):
            inverse = self.solve_many(identity[:, read[part]].toarray())
            variances += by_column[:, read[part]].multiply(rows @ inverse).sum(axis=1)
        return variances

    def draws(self, rows: Sparse, root: Sparse, count: int, rng: np.random.Generator) -> Array:
        """``count`` columns rows @ x, for normal x of this covariance. H is root.T @ root."""
        if rows.shape[0] <= min(count, FEW_ROWS):  # a solve for each row, not for each draw
            covariance = self.between(rows)
            sizes = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny ** 0.5))[:, None]
            squares, axes = np.linalg.eigh(covariance / sizes / sizes.T)
            noise = rng.standard_normal((len(sizes), count))
            return sizes * axes * np.sqrt(np.maximum(squares, 0)) @ noise
        parts = batches(count, max(root.shape))
        return np.hstack([rows @ self.drawn(root, part.stop - part.start, rng) for part in parts])

    def between(self, rows: Sparse) -> Array:
        """rows @ the matrix @ rows.T."""
        parts = batches(*rows.shape)
        return np.hstack([rows @ self.solve_many(rows[part].toarray().T) for part in parts])

    def drawn(self, root: Sparse, count: int, rng: np.random.Generator) -> Array:
        """`draws` of all of x."""
        return self.solve_many(root.T @ rng.standard_normal((root.shape[0], count)))


class Factorisation(Covariance):
    """A system with its weights fixed. As a covariance, it is the inverse of H.

    H is the matrix of its quadratic form, on the coefficients with which x begins. Its inverse is
    taken to all of x through the links. Only `solve` and `log_determinant` are required; the rest
    have defaults that are made of solves.
    """

    has_cheap_variances = False  # whether those of all the differences cost about one factorisation

    @abstractmethod
    def solve(self, gradient: Array, refine: bool = True) -> Step: ...

    @abstractmethod
    def log_determinant(self) -> float:
        """log det H."""

    def solve_many(self, rights: Array) -> Array:
        """The inverse of H times each column."""
        return np.column_stack([self.solve(-2 * right).x for right in rights.T])

    def inverse_entries(self, rows: Array, columns: Array, unknowns: int) -> Array:
        """These entries of the inverse of H. Those on a factor's own pattern cost no solves."""
        entries, (distinct, which) = np.empty(len(rows)), np.unique(columns, return_inverse=True)
        for part in batches(len(distinct), unknowns):
            units = np.zeros((unknowns, part.stop - part.start))
            units[distinct[part], np.arange(units.shape[1])] = 1
            here = (which >= part.start) & (which < part.stop)
            entries[here] = self.solve_many(units)[rows[here], which[here] - part.start]
        return entries


def batches(count: int, length: int) -> list[slice]:
    """Runs of ``count`` vectors of this length that are small enough to hold."""
    step = max(BATCH_ENTRIES // max(length, 1), 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def pairs_in_rows(rows: Sparse) -> tuple[Array, Array, Array]:
    """For each ordered pair of entries in one CSR row: the row, and the places of the two."""
    lengths = np.diff(rows.indptr)
    row = np.repeat(np.arange(len(lengths)), lengths**2)
    place = np.arange(len(row)) - (np.cumsum(lengths**2) - lengths**2)[row]
    first, second = np.divmod(place, lengths[row]) + rows.indptr[row]
    return row, first, second


def variances_from_entries(factor: Factorisation, rows: Sparse) -> Array:
    """`Factorisation.variances` of short rows, whose pairs of entries lie on its pattern."""
    variances, longest = np.empty(rows.shape[0]), int(np.diff(rows.indptr).max(initial=0))
    for part in batches(rows.shape[0], 4 * longest**2):
        some = rows[part]
        row, first, second = pairs_in_rows(some)
        entries = factor.inverse_entries(some.indices[first], some.indices[second], rows.shape[1])
        products = some.data[first] * some.data[second] * entries
        variances[part] = np.bincount(row, products, some.shape[0])
    return variances


class System(ABC):
    """A system before its weights are known."""

    size: int  # of x, less the entries that the links fix
    density: float  # the mean of the Gram matrix's diagonal

    @abstractmethod
    def factor(
        self, weights: Weights, cone_weights: Array | None = None, squares: Squares | None = None
    ) -> Factorisation:
        """``cone_weights`` add the squares of the constraints' rows; ``squares`` replace ours."""

    @abstractmethod
    def extremes(self) -> Pair:
        """Weights that leave a row of z free, and that hold it at zero, as nearly as is safe."""

    def noise(self, weights: Array) -> float:
        """The rounding error of a log determinant."""
        return 1e-13

    def trace(self, weights: Array, cone_weights: Array | None = None) -> float:
        """The trace of the hat matrix, from the slope of the log determinant in the weights."""
        return self.size - self._slope(weights, np.ones(len(weights)), cone_weights)

    def traces(
        self, weights: Array, cone_weights: Array | None = None, factor: Factorisation | None = None
    ) -> Array:
        """Each block's part of `trace`. The ``factor`` at these weights may spare some work."""
        return np.array([self.trace(weights, cone_weights)])

    def penalty_traces(
        self, factor: Factorisation, weights: Array, differences: Sparse, groups: Array
    ) -> Array:
        """The trace of inverse(H) @ S for each group of rows of z, whose penalty's matrix is S.

        ``factor`` is the system's at these weights. A row whose group is -1 is left out.
        """
        if not factor.has_cheap_variances:
            return np.array([self._slope(weights, groups == at) for at in range(groups.max() + 1)])
        rows = np.flatnonzero(groups >= 0)
        differences = differences if len(rows) == len(groups) else differences[rows]
        return np.bincount(groups[rows], weights[rows] * factor.variances(differences))

    def _slope(self, weights: Array, moving: Array, cone_weights: Array | None = None) -> float:
        """Of the log determinant, as the logs of the moving rows' and the cone's weights grow."""
        step = min(self.noise(weights) ** (1 / 3), 0.3)  # balances rounding against truncation
        step = step if cone_weights is None else max(step, CONE_STEP)

        def at(change: float) -> float:
            held = None if cone_weights is None else cone_weights * math.exp(change)
            return self.factor(weights * np.exp(change * moving), held).log_determinant()

        return (at(step) - at(-step)) / (2 * step)


def chain_extremes(chain: Chain, density: float) -> Pair:
    """`System.extremes` for the systems that keep a curve's differences among their unknowns."""
    local = np.concatenate(
        [own.paid(chain.axis.widths(*own.reach)) ** (2 * own.orders[0]) for own in chain.operators]
    )
    zero = 1e14 * float(chain.size) ** (2 * chain.reach[0])
    return 1e-10 * density * local, np.full(len(local), zero * density)


def weigh(weights: Weights, z: Array) -> Array:
    return weights * z if weights.ndim == 1 else weights @ z


class SparseSystem(System):
    """A system that reads the loss as a sparse matrix.

    Large weights make the system ill-conditioned, but only the data fix the part of x that the
    penalty leaves free. That part is solved apart, exactly, and the factorisation sees the rest.
    """

    def __init__(self, size: int, cone: Sparse, design: Sparse, null: NullFit) -> None:
        self.size, self.cone, self.design, self.null = size, cone, design, null
        self.gram = (design.T @ design).tocsr()
        self.density = float(self.gram.diagonal()[:size].mean())

    @abstractmethod
    def with_design(self, design: Sparse, null: NullFit) -> SparseSystem: ...

    @abstractmethod
    def factor_with(self, weights: Weights) -> Factorisation: ...

    def factor(
        self, weights: Weights, cone_weights: Array | None = None, squares: Squares | None = None
    ) -> Factorisation:
        if cone_weights is None and squares is None:
            return self.factor_with(weights)
        design = self.design if squares is None else squares.design
        if cone_weights is not None:
            rows = sparse.diags_array(np.sqrt(cone_weights)) @ self.cone
            design = sparse.vstack([design, rows], format="csr")
        return self.with_design(design, NullFit(self.null.basis, design)).factor_with(weights)

    def deflated(self, gradient: Array, solve_rest: Callable[[Array], Pair]) -> Pair:
        """x and z, from a way to find them that may err within the null space."""
        free = self.null.minimise(gradient)
        rest, z = solve_rest(gradient + 2 * (self.gram @ free))
        free += self.null.minimise(2 * (self.gram @ rest))
        return free + rest, z
