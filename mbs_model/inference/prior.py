"""The determinant of a penalty that is a sum of parts, S = sum of lam[j] S[j].

With one part, log det S is its rank times log(lam). With several it must be factored. A few rows
that fix the null space make S regular, and multiply its determinant by a constant.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.window_design import squares_of_points
from mbs_model.linalg.bordered.lapack import independent_rows

DENSE_NODES = 64  # up to here a dense QR factorisation costs less than setting up a lattice's


class Prior:
    """Of one curve of a term with ell = 2. ``groups`` gives the part of each of its differences."""

    def __init__(self, basis: SmoothBasis, groups: Array) -> None:
        self.basis, self.groups, self.block = basis, groups, basis.curve.block
        self.rank = self.block.size - self.block.null_basis.shape[1]
        self._last: PriorFactor | None = None

    def factor(self, lam: Array) -> PriorFactor:
        """At each part's lam, divided by the first. The last one is kept, for a scan."""
        ratios = lam / lam[0]
        if self._last is None or np.abs(self._last.ratios / ratios - 1).max() > 1e-12:
            kind = _Dense if self.block.size <= DENSE_NODES else _OnLattice
            self._last = kind(self, ratios)
        return self._last

    def log_determinant(self, lam: Array) -> float:
        return self.factor(lam).log_determinant + self.rank * float(np.log(lam[0]))

    @cached_property
    def pins(self) -> Array:
        """Nodes whose values fix the null space."""
        lattice, null = self.block.lattice, self.block.null_basis.toarray()
        values = [lattice.live(lattice.values(column)) for column in null.T]
        return independent_rows(np.reshape(values, (-1, lattice.size)).T)

    @cached_property
    def matrix(self) -> Array:
        """The differences, on the values that are not pinned."""
        lattice = self.block.lattice
        rows = np.vstack([lattice.on_values(own).toarray() for own in lattice.operators])
        return np.delete(rows, self.pins, axis=1)

    @cached_property
    def system(self) -> Any:
        pins = self.pins if self.basis.cells is None else self.basis.cells.nodes[self.pins]
        weights = np.full(len(pins), 1 / max(len(pins), 1))
        return squares_of_points(self.basis.curve, pins, np.zeros(len(pins)), weights).system()


class PriorFactor(ABC):
    """S at fixed ratios of the lams."""

    log_determinant: float

    def __init__(self, prior: Prior, ratios: Array) -> None:
        self.prior, self.ratios = prior, ratios
        self.weights = prior.block.scales**2 * ratios[prior.groups]

    @abstractmethod
    def traces(self) -> Array:
        """For each part, the trace of inverse(S) @ S[j]. They add up to the rank."""

    @abstractmethod
    def inner_products(self, duals: Array) -> Array:
        """G' inverse(S) G, where G is the transposed differences times the columns of ``duals``."""


class _Dense(PriorFactor):
    def __init__(self, prior: Prior, ratios: Array) -> None:
        super().__init__(prior, ratios)
        self.roots = np.sqrt(self.weights)[:, None]
        self.basis, upper = np.linalg.qr(self.roots * prior.matrix)
        self.log_determinant = 2 * float(np.log(np.abs(upper.diagonal())).sum())

    def traces(self) -> Array:
        return np.bincount(self.prior.groups, np.einsum("ij,ij->i", self.basis, self.basis))

    def inner_products(self, duals: Array) -> Array:
        projected = self.basis.T @ (duals / self.roots)
        return projected.T @ projected


class _OnLattice(PriorFactor):
    def __init__(self, prior: Prior, ratios: Array) -> None:
        super().__init__(prior, ratios)
        # The system is most accurate when the penalty is about as strong as the pins.
        self.unit = 1 / np.median(self.weights)
        self.factor = prior.system.factor(self.weights * self.unit)
        self.log_determinant = self.factor.log_determinant() - prior.rank * float(np.log(self.unit))

    def traces(self) -> Array:
        prior, weights = self.prior, self.weights * self.unit
        return prior.system.penalty_traces(
            self.factor, weights, prior.block.differences, prior.groups
        )

    def inner_products(self, duals: Array) -> Array:
        sides = np.column_stack([*map(self.prior.block.adjoint, duals.T)])
        return self.unit * sides.T @ self.factor.solve_many(sides)
