"""From terms and their rows, through sufficient statistics, to a problem; and back to the terms.

There are three ways to sum the rows, and `placing.design_of` picks one by the structure of the
terms: by the windows of a single mesh (`window_design`), as the rows of an operator on one mesh
(`operator_design`), or as a Gram matrix (`gram_design`).
"""

from __future__ import annotations

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.bases import SmoothBasis, TermBasis
from mbs_model.assembly.coordinates import Coordinates
from mbs_model.assembly.inert import InertConstraints
from mbs_model.assembly.layout import Layout
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.assembly.statistics import require_response, require_totals
from mbs_model.assembly.streamed import Part, Stream
from mbs_model.data.rows import Chunk, Data, Source
from mbs_model.data.schema import Schema
from mbs_model.errors import DataError
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.noise import AUTO, INDEPENDENT
from mbs_model.spec.terms import Sum
from mbs_model.spec.value import with_fields

CHUNK_ENTRIES = 2**17  # of the design, held at a time: about a core's L2 cache
# What a design keeps of the rows: sums under squared loss, and otherwise the rows, or a `Stream`.
Gathered = Any
# Weighted least squares in the form that a fit keeps: each design has its own.
Squares = Any


class Grouped(Protocol):
    """Sums of the rows in each of several groups."""

    @property
    def counts(self) -> Array: ...

    def select(self, groups: list[int]) -> Gathered: ...


class GroupedSums(NamedTuple):
    """`Grouped`, from sums that add up."""

    parts: Sequence[Gathered]

    @property
    def counts(self) -> Array:
        return np.array([part.count for part in self.parts])

    def select(self, groups: list[int]) -> Gathered:
        return functools.reduce(operator.add, (self.parts[group] for group in groups))


class Values(NamedTuple):
    """The intercept, and each term's coefficients; for a `Smooth`, its values at the nodes."""

    intercept: float
    terms: list[Array]


class Rows(NamedTuple):
    """The rows of positive weight, on the coefficients of a `Layout`."""

    matrix: Sparse
    y: Array
    weights: Array
    offset: Array | float


class HeldOut(NamedTuple):
    """Test rows. ``losses`` gives their mean loss under each of a list of a problem's x."""

    losses: Callable[[list[Array]], Array]
    weight: float
    rows: int

    @classmethod
    def of_stream(
        cls, test: Stream, loss: Loss, shift: float, read: Callable[[Array], Array] = np.asarray
    ) -> HeldOut:
        """``read`` gives the coefficients of an x, on the columns of the stream's parts."""

        def losses(points: list[Array]) -> Array:
            def job(part: Part) -> tuple[Array]:
                y, etas = part.response, (part.eta(own) + shift for own in coefficients)
                totals = np.array([part.weights @ loss.value(y, eta) for eta in etas])
                return (totals + part.weights @ loss.saturated(y),)

            coefficients = [*map(read, points)]
            return np.asarray(test.total(job)[0] / test.summary.weight)

        return cls(losses, test.summary.weight, test.summary.rows)


class Restored(NamedTuple):
    """A fit's least squares as a problem again, and the mean square of that fit's residuals."""

    assembly: Assembly
    coordinates: Coordinates
    shift: float  # what the problem leaves out of the intercept
    misfit: float


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """The terms of the user's ``declaration``, placed on a table."""

    declaration: Declaration | Sum
    schema: Schema
    bases: Sequence[TermBasis]

    @property
    def loss(self) -> Loss:
        return self.declaration.loss

    @property
    def has_intercept(self) -> bool:
        return isinstance(self.declaration, Sum)

    @property
    def adds_up(self) -> bool:
        """Whether sums over the rows are all that a fit needs of them."""
        return isinstance(self.loss, Squared)

    @property
    def has_operator(self) -> bool:
        return self.bases[0].gain is not None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.bases)

    @property
    def smooths(self) -> dict[int, SmoothBasis]:
        return {at: basis for at, basis in enumerate(self.bases) if isinstance(basis, SmoothBasis)}

    @property
    def penalised(self) -> list[int]:
        return [at for at, basis in enumerate(self.bases) if basis.is_penalised]

    def level_numbers(self, data: Data) -> dict[int, Array]:
        """For each column of levels: the term's number for each of its codes, or -1."""
        return {
            b.axes[-1]: np.array([b.numbers.get(x, -1) for x in data.levels[b.axes[-1]].levels])
            for b in self.bases
            if b.levels is not None
        }

    def chunks(self, data: Data) -> Iterator[tuple[Sparse, Chunk]]:
        """The design on standardised columns, for the rows of positive weight, a few at a time."""
        if data.operator is not None:
            if data.summary.rows:
                counted = data.without_zero_weights()
                assert counted.operator is not None
                matrix = counted.operator.matrix @ self.matrix(data.points) / self.layout.gain
                yield matrix.sorted_indices(), counted.whole()
            return
        layout, numbers = self.layout, self.level_numbers(data)
        for chunk in data.chunks(max(CHUNK_ENTRIES // layout.width, layout.border, 256)):
            columns = list(chunk.columns)
            for axis, number in numbers.items():
                columns[axis] = number[columns[axis].astype(np.int64)]
                if columns[axis].min() < 0:
                    raise DataError("x differs each time that Dask computes it. Call .persist().")
            own = [b.standardised([columns[axis] for axis in b.axes]) for b in self.bases]
            yield layout.matrix(own), chunk

    def matrix(self, data: Data) -> Sparse:
        """All the `chunks` at once."""
        matrix = sparse.vstack([matrix for matrix, _ in self.chunks(data)], format="csr")
        matrix.eliminate_zeros()
        return matrix

    def whole(self, rows: Data) -> Rows:
        """Check the rows, and gather them all."""
        require_totals(rows.summary)
        self.require_suitable(rows)
        numbers = rows.counted(rows.y), rows.counted_weights(), rows.checked_offset()
        return Rows(self.matrix(rows), *numbers)

    def stream(self, rows: Source) -> Stream:
        """Check rows that lie in partitions, and leave them there."""
        stream = Stream.of(rows, self.parts, partial(self.require_suitable, least=0.0))
        require_totals(stream.summary)
        return stream

    def parts(self, data: Data) -> Iterator[Part]:
        """The rows of one partition, a few at a time."""
        offset, start = data.checked_offset(), 0
        for chunk, design, sums in self.summable(data):
            rows = slice(start, start := start + len(chunk.y))
            weights = chunk.weights if len(chunk.weights) else np.ones(len(chunk.y))
            own = offset[rows] if isinstance(offset, np.ndarray) else offset
            yield Part(design, chunk.y, weights, own, sums)

    def summable(self, data: Data) -> Iterator[tuple[Chunk, Sparse, Callable[..., Any]]]:
        """For `parts`: some rows, their design, and the way to their sums."""
        raise NotImplementedError

    def require_suitable(self, data: Data, **limits: float) -> None:
        require_response(data, self.loss, **limits)
        for basis in self.smooths.values():
            data.require_inside(basis.mesh, basis.axes)

    def gains(self, matrix: Sparse) -> Array | float:
        """What each row of a `matrix` reads of the function 1."""
        return matrix[:, [0]].toarray().ravel() if self.has_operator else 1.0

    def declaring(self, **fields: Any) -> Self:
        """The design with another loss or noise."""
        return replace(self, declaration=with_fields(self.declaration, **fields))

    def with_bases(self, changed: dict[int, Any]) -> Self:
        """The design with some terms replaced by others of the same structure."""
        return replace(self, bases=[changed.get(at, old) for at, old in enumerate(self.bases)])

    def completed(self) -> Any:
        """The declaration, with the knots, scales and defaults of the terms as they now are."""
        noise = INDEPENDENT if self.declaration.noise == AUTO else self.declaration.noise
        if not isinstance(self.declaration, Sum):
            mesh, penalty = self.smooths[0].mesh, self.smooths[0].declaration.penalty
            return with_fields(self.declaration, mesh=mesh, penalty=penalty, noise=noise)
        terms = list(self.declaration.terms)
        for number, basis in self.smooths.items():
            own = basis.declaration
            filled = {"mesh": basis.mesh, "penalty": own.penalty, "k": own.k}
            rescale = "local" if basis.is_local else own.rescale
            terms[number] = with_fields(terms[number], rescale=rescale, **filled)
        return with_fields(self.declaration, terms=tuple(terms), noise=noise)

    @abstractmethod
    def gather(self, rows: Source) -> Gathered:
        """Check the rows, and reduce them to all that a fit needs, in one pass."""

    @abstractmethod
    def gather_groups(self, rows: Source, count: int) -> Grouped | None:
        """The same for each group, if the loss `adds_up`. None if so many sums are too large."""

    @abstractmethod
    def pose(self, gathered: Gathered, unpenalised: Collection[int] = ()) -> Assembly:
        """The problem. ``unpenalised`` lists the terms whose lam is 0."""

    @abstractmethod
    def restore(
        self,
        squares: Squares,
        count: int,
        values: Values,
        constraints: Sequence[Sparse],
        unpenalised: Collection[int],
    ) -> Restored:
        """The problem of a fit's least squares on ``count`` rows, with every term `quadratic`."""

    @abstractmethod
    def band_rows(
        self, number: int, columns: Sequence[Array], derivative: MultiIndex | None = None
    ) -> Sparse:
        """`Layout.term_rows`, on what the coordinates of a restored problem give."""

    @abstractmethod
    def standardised(self, rows: Sparse) -> Sparse:
        """Rows on the coefficients of the user's columns, as rows on the problem's."""

    @abstractmethod
    def gram_of(self, squares: Squares, number: int, curve: int) -> Sparse:
        """The Gram matrix of the training points, on one curve of a `Smooth`."""

    def __reduce__(self) -> Any:
        declaration = self.declaration
        if not all(
            basis.is_uniform for basis in self.smooths.values()
        ):  # a function may not pickle
            declaration = with_fields(self.completed(), noise=declaration.noise)
        return type(self), (declaration, self.schema, self.bases)


class Assembly(ABC):
    """A design's problem, and the way back from its x to the terms.

    Attributes
    ----------
    blocks : ndarray of int
        The problem's block of each term.
    constraints : list of sparse arrays
        Each term's identifiability constraints, as in `Aliasing`.
    holds_intercept : bool
        Whether the intercept lies in the block of a term, and not in one of its own.
    rows : Data or None
        The rows that were posed, if they are dependent.
    log_weight : float or None
        The sum of the logs of their weights.
    """

    design: Design
    problem: BlockProblem
    blocks: Array
    constraints: list[Sparse]
    coordinates: Coordinates
    holds_intercept = False
    inert: InertConstraints | None = None
    rows: Data | None = None
    log_weight: float | None = None

    @cached_property
    def solvable(self) -> set[bytes]:
        """The sets of penalised blocks with which a fit is known to exist."""
        return set()

    def of_blocks(self, lams: Array) -> Array:
        """From each term's lam to each block's, on the last axis. With no penalty it is 1."""
        blocks = self.problem.blocks
        if len(blocks) == 1:
            return lams
        spread = np.ones((*lams.shape[:-1], len(blocks)))
        spread[..., self.blocks] = lams
        return np.where([bool(block.norms) for block in blocks], spread, 1.0)

    @abstractmethod
    def rows_on_x(self, rows: Data) -> Sparse:
        """The map from the problem's x to eta at the rows of positive weight, less any offset."""

    @abstractmethod
    def values(self, x: Array) -> Values: ...

    @abstractmethod
    def squares(self, working: Sequence[Any] | None) -> tuple[Quadratic, Squares]:
        """Least squares as a problem, and in the form that a fit keeps.

        ``working`` holds the arguments of `Rowwise.quadratic`, unless the loss is squared already.
        For rows that are not in memory, it is their `Local` model.
        """

    @abstractmethod
    def squares_at_nodes(self, number: int, curve: int, x: Array) -> tuple[Array, Array]:
        """Under squared loss: the squared residuals of x along one curve, and their counts."""

    @abstractmethod
    def held_out(self, gathered: Gathered) -> HeldOut: ...
