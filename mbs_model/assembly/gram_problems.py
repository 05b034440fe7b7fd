"""Problems of several blocks, whose squared loss is a bordered Gram matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise, level_of
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.linalg.bordered.lapack import DenseCholesky
from mbs_model.linalg.bordered.root import square_root
from mbs_model.linalg.bordered.system import Bordered, Structure
from mbs_model.linalg.null import NullFit
from mbs_model.spec.loss import Loss


@dataclass(frozen=True)
class Moments:
    """Weighted sums of the products of the design's columns and y - centre. Those of parts add up.

    The first column is the intercept's. Under an operator it holds the rows' gains in place of
    ones, and the centre is multiplied by them.
    """

    gram: Gram
    with_y: Array
    of_y: float
    centre: float
    count: int
    weight: float = 1.0

    @classmethod
    def of(
        cls,
        rows: Sparse,
        y: Array,
        weights: Array,
        centre: float,
        border: int,
        gains: Array | float = 1.0,
    ) -> Moments:
        weighted = weights * (y := y - centre * gains)
        sums = weighted @ rows, float(np.einsum("i,i", weighted, y))
        return cls(Gram.of(rows, weights, border), *sums, centre, len(y), float(weights.sum()))

    @property
    def of_intercept(self) -> float:
        return float(self.gram.dense[0, 0])

    def about(self, centre: float) -> Moments:
        if centre == self.centre:
            return self
        shift, ones = self.centre - centre, np.eye(1, len(self.with_y))[0]
        of_y = self.of_y + shift * (2 * self.with_y[0] + shift * self.of_intercept)
        with_y = self.with_y + shift * (self.gram @ ones)
        return replace(self, with_y=with_y, of_y=of_y, centre=centre)

    def __add__(self, other: Moments) -> Moments:
        # The heavier side's centre is the nearer to the mean of both.
        if other.weight > self.weight and other.centre != self.centre:
            return other + self
        other = other.about(self.centre)
        sums = self.gram + other.gram, self.with_y + other.with_y, self.of_y + other.of_y
        return Moments(*sums, self.centre, self.count + other.count, self.weight + other.weight)

    def per_weight(self, total: float, kept: Array | None = None) -> Moments:
        """With the weights divided by ``total``; and on the ``kept`` columns, if they are given."""
        share, with_y = 1 / total, self.with_y if kept is None else self.with_y[kept]
        gram = self.gram * share if kept is None else self.gram.select(kept, share)
        sums = gram, with_y * share, self.of_y * share
        return Moments(*sums, self.centre, self.count, self.weight * share)

    def squares(self, x: Array) -> float:
        """The weighted sum of the squares of y - centre - design @ x."""
        return max(float(x @ (self.gram @ x - 2 * self.with_y)) + self.of_y, 0.0)


class Blocks:
    """The blocks of a problem, with what its quadratic models share."""

    def __init__(self, listed: Sequence[Block]) -> None:
        self.listed, self.stacked = list(listed), Block.stack(listed)
        self._subsets: dict[tuple[int, ...], Blocks] = {}

    def among(self, numbers: tuple[int, ...]) -> Blocks:
        if numbers not in self._subsets:
            self._subsets[numbers] = Blocks([self.listed[number] for number in numbers])
        return self._subsets[numbers]

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.listed, self.stacked.differences, self.stacked.cone.matrix)

    def __reduce__(self) -> Any:
        return Blocks, (self.listed,)


class GramQuadratic(Quadratic):
    """Squared loss, from moments whose weights were divided by ``total_weight``.

    Their square root is taken only if a solver asks for it.
    """

    names: Sequence[str] = ()  # of the blocks, for errors

    def __init__(self, blocks: Blocks, moments: Moments, shift: float, total_weight: float) -> None:
        BlockProblem.__init__(self, blocks.listed, blocks.stacked)
        self.shared, self.shift, self.count = blocks, shift, moments.count
        self.total_weight = total_weight
        offset, self._centre = moments.with_y[0] / moments.of_intercept, moments.centre - shift
        variance = (moments.of_y - offset * moments.with_y[0]) / moments.weight
        self.set_moments(moments.centre + offset, max(variance, 0))
        self.moments, self.gram = moments, moments.gram

    def _centred(self, x: Array) -> Array:
        x = x.copy()
        x[0] -= self._centre
        return x

    def misfit(self, x: Array) -> float:
        return self.moments.squares(self._centred(x))

    def gradient(self, x: Array, about_zero: bool = False) -> Array:
        if about_zero:
            return 2 * (self.gram @ x)
        return 2 * (self.gram @ self._centred(x) - self.moments.with_y)

    def misfit_and_gradient(self, x: Array) -> tuple[float, Array]:
        moments, gradient = self.moments, self.gradient(x)
        misfit = float(self._centred(x) @ (gradient / 2 - moments.with_y)) + moments.of_y
        return max(misfit, 0.0), gradient

    def gram_times(self, x: Array) -> Array:
        return self.gram @ x

    def sparse_gram(self, basis: Sparse) -> Sparse:
        return basis.T @ self.gram.to_sparse() @ basis

    @cached_property
    def _root(self) -> tuple[Sparse, Array]:
        return square_root(self.gram, self.moments.with_y)

    @cached_property
    def design(self) -> Sparse:
        return self._root[0]

    @cached_property
    def response(self) -> Array:  # type: ignore[override]
        return self._root[1] - self.design @ self._centred(np.zeros(self.size))

    @cached_property
    def rss(self) -> float:  # type: ignore[override]
        return max(self.moments.of_y - float(self._root[1] @ self._root[1]), 0.0)

    @cached_property
    def null(self) -> NullFit:
        return _GramNullFit(self.stacked.null_basis, self.gram)

    def system(self) -> Bordered:
        return Bordered(self.shared.structure, self.gram)

    def __getstate__(self) -> dict[str, Any]:
        remade = "_root", "design", "response", "_transpose"
        return {name: value for name, value in super().__getstate__().items() if name not in remade}


class _GramNullFit(NullFit):
    """The data determine the null space: the directions that they do not are held at zero."""

    def __init__(self, basis: Sparse, gram: Gram) -> None:
        self.basis, self._transpose, self.dimension = basis, basis.T, basis.shape[1]
        self._solve = DenseCholesky(gram.within(basis)).solve


class GramRowwise(Rowwise):
    """Any other loss. The design has ``border`` columns before those of a large block."""

    names: Sequence[str] = ()  # of the blocks, for errors

    def __init__(
        self,
        blocks: Blocks,
        border: int,
        loss: Loss,
        design: Sparse,
        y: Array,
        weights: Array,
        offset: Array | float,
        gains: Array | float,
    ) -> None:
        rows = design, y, weights, offset
        super().__init__(blocks.listed, loss, *rows, None, blocks.stacked, gains)
        self.shared, self.border = blocks, border

    def least_squares(self, weights: Array, y: Array, total_weight: float) -> GramQuadratic:
        centre = level_of(y, weights, self.gains)
        moments = Moments.of(
            self.design, y, weights / total_weight, centre, self.border, self.gains
        )
        return GramQuadratic(self.shared, moments, 0.0, total_weight)
