"""Where each term's coefficients lie in one vector, and rows of the design on that vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis
from mbs_model.basis.stencil import rows_to_sparse

LARGE = 256  # the largest penalised term is eliminated apart if it has more coefficients than this
MAX_BORDER = 2**13  # coefficients in all the other terms: their Gram matrix takes 512 MB
MAX_LARGE = 2**22
MAX_CROSS = 2**27  # entries of the dense matrix that ties a large Smooth to itself and to the rest


@dataclass(frozen=True, eq=False)
class Layout:
    """The coefficients are the intercept and then each term's, but a large term's come last."""

    bases: Sequence[TermBasis]

    @cached_property
    def large(self) -> int | None:
        sizes = [basis.size * basis.is_penalised for basis in self.bases]
        return int(np.argmax(sizes)) if max(sizes) > LARGE else None

    @cached_property
    def order(self) -> list[int]:
        """The terms, as their coefficients come."""
        return sorted(range(len(self.bases)), key=lambda number: number == self.large)

    @cached_property
    def parts(self) -> list[slice]:
        """The coefficients of each term."""
        parts, stop = {}, 1
        for number in self.order:
            parts[number] = slice(stop, stop := stop + self.bases[number].size)
        return [parts[number] for number in range(len(self.bases))]

    @property
    def places(self) -> Array:
        """Those of the intercept and of each term's coefficients, in the declared order."""
        return np.concatenate([[0], *(np.arange(part.start, part.stop) for part in self.parts)])

    @cached_property
    def size(self) -> int:
        return 1 + sum(basis.size for basis in self.bases)

    @property
    def border(self) -> int:
        """The number of coefficients before those of the large term."""
        return self.size if self.large is None else self.parts[self.large].start

    @cached_property
    def width(self) -> int:
        """The entries in a row of the design."""
        return 1 + sum(basis.width for basis in self.bases)

    @property
    def gain(self) -> float:
        return self.bases[0].gain or 1.0

    @cached_property
    def units(self) -> Sparse:
        """The map from the coefficients of standardised columns to those of the user's own."""
        diagonal, intercept = np.full(self.size, 1 / self.gain), np.zeros((1, self.size))
        for basis, part in zip(self.bases, self.parts, strict=True):
            diagonal[part] = 1 / basis.unit
            if isinstance(basis, LinearBasis):
                intercept[0, part] = -basis.centre / basis.unit
        first = sparse.csr_array(intercept)
        first.resize(self.size, self.size)
        return sparse.diags_array(diagonal, format="csr") + first

    def standardise(self, coefficients: Array) -> Array:
        """The inverse of `units`."""
        standard = coefficients.copy()
        for basis, part in zip(self.bases, self.parts, strict=True):
            standard[part] *= basis.scale
            standard[0] += basis.centre * coefficients[part.start]
        return standard * self.gain

    def matrix(self, columns: Sequence[Sequence[Array]]) -> Sparse:
        """The rows of the design, given each term's columns. They must lie inside the meshes."""
        count, stop = len(columns[0][0]), 1
        places, weights = np.zeros((self.width, count), np.int32), np.ones((self.width, count))
        for number in self.order:
            basis = self.bases[number]
            here = slice(stop, stop := stop + basis.width)
            places[here], weights[here] = basis.entries(columns[number])
            places[here] += self.parts[number].start
        starts = np.arange(count + 1, dtype=np.int32) * self.width
        return sparse.csr_array((weights.T.ravel(), places.T.ravel(), starts), (count, self.size))

    def term_rows(
        self, number: int, columns: Sequence[Array], derivative: MultiIndex | None = None
    ) -> Sparse:
        """The map from the coefficients to one term at these points, which must all be finite.

        A `Smooth` is constant outside its mesh. A level that was not seen gives zeros.
        """
        basis, columns, is_seen = self.bases[number], list(columns), np.ones(len(columns[0]), bool)
        if not len(is_seen):
            return sparse.csr_array((0, self.size))
        if basis.levels is not None:
            is_seen, columns[-1] = columns[-1] >= 0, np.maximum(columns[-1], 0)
        if isinstance(basis, SmoothBasis):
            for axis, knots in enumerate(basis.mesh.axes):
                if not basis.mesh.periods[axis]:
                    columns[axis] = columns[axis].clip(knots[0], knots[-1])
            if basis.cells is not None:
                columns[: basis.dimension] = basis.cells.holding(columns[: basis.dimension])[1]
            places, weights = basis.entries(columns, derivative)
        else:
            places, weights = basis.entries(columns)
        return rows_to_sparse((weights * is_seen).T, places.T + self.parts[number].start, self.size)

    def past_limits(self) -> str | None:
        """Why the terms are too large for a Gram matrix, if they are."""
        others = [basis for at, basis in enumerate(self.bases) if at != self.large]
        if self.border > MAX_BORDER:
            largest = max(others, key=lambda basis: basis.size)
            remedy = "Use fewer knots or levels"
            if isinstance(largest, FactorBasis) and not largest.is_penalised:
                remedy = "Give it random=True, or merge levels"
            return (
                f"Beside its largest penalised term the model has {self.border:,} coefficients; "
                f"the limit is {MAX_BORDER:,}. The term {largest.name!r} has {largest.size:,}. "
                f"{remedy}."
            )
        if self.large is None:
            return None
        large, entries = self.bases[self.large], 0
        if isinstance(large, SmoothBasis):
            reach = max(*large.declaration.penalty.reach, large.declaration.k)
            band = reach * large.nodes // max(large.mesh.shape)
            entries = large.size * (self.border + band + reach * large.curves)
        if large.size > MAX_LARGE or entries > MAX_CROSS:
            return (
                f"The term {large.name!r} has {large.size:,} coefficients, too many. The limit is "
                f"{MAX_LARGE:,}, and for a Smooth, a factor of 2**27 numbers. Use a coarser mesh."
            )
        return None
