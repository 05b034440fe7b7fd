"""The system of several blocks: the large one is eliminated, and the rest is a dense Cholesky.

Heavy weights would swamp the data in a block's normal equations. Such a *stiff* block takes other
unknowns: its null space, and then its differences themselves, or where those are not independent,
its other coefficients. The weights then scale whole rows and columns, which costs no digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.linalg.base import Factorisation, Pair, Step, System, Weights, batches, weigh
from mbs_model.linalg.bordered.corner import Corner, Diagonal
from mbs_model.linalg.bordered.gram import Gram, dense_gram
from mbs_model.linalg.bordered.hinges import Hinges
from mbs_model.linalg.bordered.lapack import DenseCholesky, independent_rows
from mbs_model.linalg.bordered.packed import Packed

STIFF = 1e8  # weights, as a multiple of the data's, of which normal equations keep eight digits
REFINEMENTS = 25
REFINED = 1e-20  # the share of the first step's energy at which refinement ends


class Penalised(Protocol):
    """What the system needs of a block."""

    size: int
    rows: int

    @property
    def differences(self) -> Sparse: ...
    @property
    def null_basis(self) -> Sparse: ...


class _Change(NamedTuple):
    """A block's x = basis @ w, with z = differences @ w."""

    basis: Array | Sparse
    differences: Sparse
    log_determinant: float


class _Frame(NamedTuple):
    """The unknowns of the whole border."""

    changes: list[tuple[slice, Array | Sparse]]
    basis: Sparse  # None if no block is changed
    differences: Sparse
    cone: Sparse
    log_determinant: float

    def transform(self, matrix: Array, back: bool = False) -> Array:
        """basis.T @ matrix @ basis; or, going ``back``, basis @ matrix @ basis.T."""
        matrix = matrix.copy() if self.changes else matrix
        for part, basis in self.changes:
            left = basis if back else basis.T
            matrix[part] = left @ matrix[part]
            matrix[:, part] = (left @ matrix[:, part].T).T
        return matrix


class Structure:
    """The blocks, and the work on them that systems with different data share."""

    def __init__(self, blocks: Sequence[Penalised], differences: Sparse, cone: Sparse) -> None:
        self.blocks, self.differences, self.cone = blocks, differences, cone
        self.columns, self.rows = (_runs([getattr(b, n) for b in blocks]) for n in ("size", "rows"))
        self.transpose, self.squared = differences.T, differences.power(2)
        self.squares = self.squared.sum(axis=1)
        self.penalised = [number for number, block in enumerate(blocks) if block.rows]
        self._changes: dict[int, _Change] = {}
        self._frames: dict[tuple[int, ...], _Frame] = {}
        self._corner: Corner | None = None
        self._hinges: dict[int | tuple[int, ...], Hinges] = {}

    def own_hinges(self, number: int) -> Hinges:
        """Of a block whose rows are independent, on its own coefficients."""
        if number not in self._hinges:
            block = self.blocks[number]
            self._hinges[number] = Hinges(block.differences, _unpinned(block))
        return self._hinges[number]

    def hinges(self, numbers: tuple[int, ...]) -> Hinges:
        """Of several such blocks, on all of x."""
        if numbers not in self._hinges:
            rest = [self.columns[at].start + _unpinned(self.blocks[at]) for at in numbers]
            rows = self.differences[np.r_[tuple(self.rows[at] for at in numbers)]]
            self._hinges[numbers] = Hinges(rows, np.concatenate(rest))
        return self._hinges[numbers]

    def corner(self, gram: Gram) -> Corner:
        if self._corner is None or not self._corner.keeps_apart(gram.corner):
            block, cone = self.blocks[-1], abs(self.cone[:, gram.border :])
            pattern = abs(gram.corner) + cone.T @ cone
            self._corner = Corner(block.differences, block.null_basis, pattern)
        return self._corner

    def frame(self, stiff: tuple[int, ...], count: int) -> _Frame:
        """For a border of the first ``count`` blocks."""
        if stiff not in self._frames:
            self._frames = {stiff: self._new_frame(stiff, count)}
        return self._frames[stiff]

    def _new_frame(self, stiff: tuple[int, ...], count: int) -> _Frame:
        border, rows = self.columns[count - 1].stop, self.rows[count - 1].stop
        cone = self.cone[:, :border]
        if not stiff:
            return _Frame([], None, self.differences[:rows, :border], cone, 0.0)
        for number in set(stiff) - set(self._changes):
            self._changes[number] = _change(self.blocks[number])
        changes = [
            self._changes[at]
            if at in stiff
            else _Change(sparse.eye_array(b.size), b.differences, 0)
            for at, b in enumerate(self.blocks[:count])
        ]
        bases, differences, determinants = zip(*changes, strict=True)
        basis = block_diagonal(bases)
        pairs = [(self.columns[number], bases[number]) for number in stiff]
        return _Frame(pairs, basis, block_diagonal(differences), cone @ basis, sum(determinants))


def _unpinned(block: Penalised) -> Array:
    """The coefficients that complete its null space."""
    return np.delete(np.arange(block.size), independent_rows(block.null_basis))


def _change(block: Penalised) -> _Change:
    null, rest = block.null_basis.toarray(), _unpinned(block)
    jacobian = float(np.linalg.slogdet(np.delete(null, rest, axis=0))[1])
    zeros = sparse.csr_array((block.rows, null.shape[1]))
    if block.rows > len(rest):
        basis = sparse.hstack(
            [block.null_basis, sparse.eye_array(block.size, format="csc")[:, rest]]
        )
        return _Change(basis.tocsr(), sparse.hstack([zeros, block.differences[:, rest]]), jacobian)
    hinges = Hinges(block.differences, rest)
    sums = hinges.times(np.eye(block.rows))
    sums -= null @ np.linalg.lstsq(null, sums)[0]
    differences = sparse.hstack([zeros, sparse.eye_array(block.rows)])
    return _Change(np.hstack([null, sums]), differences, jacobian - hinges.log_determinant())


class Bordered(System):
    """If the Gram matrix has a corner, that is the last block's."""

    def __init__(self, structure: Structure, gram: Gram) -> None:
        self.structure, self.gram, diagonal = structure, gram, gram.diagonal()
        self.size, self.density = len(diagonal), float(diagonal.mean())
        self.count = len(structure.blocks) - (gram.corner is not None)  # of blocks in the border
        # The weight at which a row of z pulls as hard as the data of its own block.
        self.par = np.empty(len(structure.squares))
        for number in structure.penalised:
            self.par[structure.rows[number]] = (
                diagonal[structure.columns[number]].mean() or self.density
            )
        self.par /= np.where(structure.squares > 0, structure.squares, 1.0)
        self._transformed: tuple[_Frame, Array] | None = None

    def factor(
        self, weights: Weights, cone_weights: Array | None = None, squares: Any = None
    ) -> BorderedFactor:
        system = self if squares is None else Bordered(self.structure, squares.gram)
        return BorderedFactor(system, weights, cone_weights)

    def transformed(self, frame: _Frame) -> Array:
        if self._transformed is None or self._transformed[0] is not frame:
            self._transformed = frame, frame.transform(self.gram.dense)
        return self._transformed[1]

    def extremes(self) -> Pair:
        rigid = 1e10 * self.par
        for number in self.structure.penalised:
            block = self.structure.blocks[number]
            # No weight is too heavy for independent rows.
            if block.rows <= block.size - block.null_basis.shape[1]:
                rigid[self.structure.rows[number]] *= 1e14
        return 1e-9 * self.par * self.structure.squares / self._typical, rigid

    @cached_property
    def _typical(self) -> Array:
        """For each row, the square length of the longest in its block."""
        longest = np.ones(len(self.par))
        for rows in (self.structure.rows[number] for number in self.structure.penalised):
            longest[rows] = self.structure.squares[rows].max() or 1.0
        return longest

    def noise(self, weights: Array) -> float:
        return 1e-16 * STIFF

    def trace(self, weights: Array, cone_weights: Array | None = None) -> float:
        return float(self.traces(weights, cone_weights).sum())

    def traces(
        self, weights: Array, cone_weights: Array | None = None, factor: Any = None
    ) -> Array:
        return (factor or self.factor(weights, cone_weights)).traces()

    def penalty_traces(
        self, factor: Factorisation, weights: Array, differences: Sparse, groups: Array
    ) -> Array:
        assert isinstance(factor, BorderedFactor)
        if factor.corner is None or factor.has_cheap_variances:
            return super().penalty_traces(factor, weights, differences, groups)
        first, count = factor.frame.differences.shape[0], groups.max() + 2
        rows, traces = np.flatnonzero(groups[:first] >= 0), np.zeros(count)
        traces += np.bincount(
            groups[rows] + 1, weights[rows] * factor.variances(differences[rows]), count
        )
        if groups[first:].max() >= 0:
            own = factor.corner.penalty_traces(groups[first:] + 1, factor.covariance)
            traces[: len(own)] += own
        return traces[1:]


class BorderedFactor(Factorisation):
    def __init__(self, system: Bordered, weights: Weights, cone_weights: Array | None) -> None:
        self.system, self.weights, self.cone_weights = system, weights, cone_weights
        structure, gram, count = system.structure, system.gram, system.count
        stiffness = (weights if weights.ndim == 1 else weights.diagonal()) / system.par
        starts = [structure.rows[number].start for number in structure.penalised]
        greatest = np.maximum.reduceat(stiffness, starts) if starts else np.empty(0)
        stiff = [at for at, most in zip(structure.penalised, greatest, strict=True) if most > STIFF]
        self.frame = frame = structure.frame(tuple(at for at in stiff if at < count), count)
        first, last = slice(frame.differences.shape[0]), slice(frame.differences.shape[0], None)
        if weights.ndim == 1:
            self.penalty = dense_gram(frame.differences, weights[first], gram.border)
        else:
            weights = sparse.csr_array(weights)
            self.penalty = (
                frame.differences.T @ weights[first, first] @ frame.differences
            ).toarray()
        matrix = system.transformed(frame) + self.penalty
        if cone_weights is not None:
            matrix += dense_gram(frame.cone, cone_weights, gram.border)
        sizes, self.corner = matrix.diagonal().copy(), None
        if gram.corner is not None:
            own = gram.corner
            if cone_weights is not None:
                cone = structure.cone[:, gram.border :]
                own = sparse.csr_array(own + cone.T @ sparse.diags_array(cone_weights) @ cone)
            part = weights[last] if weights.ndim == 1 else weights[last, last]
            self.corner = structure.corner(gram).factor(own, part, count in stiff)
            matrix -= frame.transform(self.corner.eliminated(gram.cross))
        self.cholesky = DenseCholesky(matrix, sizes)
        self.has_cheap_variances = self.corner is None or isinstance(self.corner, Diagonal)

    def inverse_times(self, rights: Array) -> Pair:
        """The inverse times each column, and the differences of that."""
        frame, gram = self.frame, self.system.gram
        first, last = rights[: gram.border], rights[gram.border :]
        if self.corner is not None:
            first = first - gram.cross.T @ self.corner.solve(last)[0]
        w = self.cholesky.solve(first if frame.basis is None else frame.basis.T @ first)
        x, z = w if frame.basis is None else frame.basis @ w, frame.differences @ w
        if self.corner is None:
            return x, z
        more = self.corner.solve(last - gram.cross @ x)
        return np.vstack([x, more[0]]), np.vstack([z, more[1]])

    def _approximate(self, gradient: Array) -> Pair:
        x, z = self.inverse_times(gradient[:, None] / -2)
        return x[:, 0], z[:, 0]

    def solve_many(self, rights: Array) -> Array:
        return self.inverse_times(rights)[0]

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        """Refined by conjugate gradients."""
        structure, (along, along_z) = self.system.structure, self._approximate(gradient)
        if not refine:
            return Step(along, along_z, gradient)
        x, z, residual = np.zeros(len(along)), np.zeros(len(along_z)), gradient
        first = energy = -gradient @ along
        for _ in range(REFINEMENTS):
            if not energy > REFINED * first:
                break
            data, penalty = self.system.gram @ along, weigh(self.weights, along_z)
            if self.cone_weights is not None:
                data += (self.cone_weights * (structure.cone @ along)) @ structure.cone
            if not (curvature := 2 * (data @ along + penalty @ along_z)) > 0:
                break
            length = energy / curvature
            x, z = x + length * along, z + length * along_z
            residual = residual + 2 * length * (data + structure.transpose @ penalty)
            change, change_z = self._approximate(residual)
            energy, before = -residual @ change, energy
            along, along_z = change + energy / before * along, change_z + energy / before * along_z
        return Step(x, z, residual)

    @cached_property
    def _inverse(self) -> Array:
        return self.cholesky.inverse()

    @cached_property
    def covariance(self) -> Array:
        """The border's part of the inverse."""
        return self.frame.transform(self._inverse, back=True)

    def between(self, rows: Sparse) -> Array:
        if self.corner is None or self.has_cheap_variances or not self.corner.corner.labels.any():
            return super().between(rows)
        border = self.system.gram.border
        last = Packed.of(rows[:, border:].T, self.corner.corner.labels)
        first = rows[:, :border].toarray() - last.inner(self.corner.solved)
        own = last.inner(last.image(self.corner.solve(last.values)[0]))
        return own + first @ self.covariance @ first.T

    def variances(self, rows: Sparse) -> Array:
        gram, variances = self.system.gram, np.zeros(rows.shape[0])
        if isinstance(self.corner, Diagonal):
            last = rows[:, gram.border :]
            solved = last @ sparse.diags_array(1 / self.corner.pivots)
            variances += solved.multiply(last).sum(axis=1)
            rows = sparse.csr_array(rows[:, : gram.border] - solved @ gram.cross)
        elif self.corner is not None:
            if rows[:, gram.border :].nnz:
                return super().variances(rows)
            rows = rows[:, : gram.border]
        for part in batches(rows.shape[0], gram.border):
            variances[part] += rows[part].multiply(rows[part] @ self.covariance).sum(axis=1)
        return variances

    def log_determinant(self) -> float:
        corner = 0.0 if self.corner is None else float(self.corner.log_determinants().sum())
        return self.cholesky.log_determinant() + corner - 2 * self.frame.log_determinant

    def traces(self) -> Array:
        """Each block's part of the trace of the hat matrix: its degrees of freedom."""
        structure, gram, inverse = self.system.structure, self.system.gram, self._inverse
        held = self.penalty
        if self.cone_weights is not None:
            held = held + dense_gram(self.frame.cone, self.cone_weights, gram.border)
        kept = 1 - np.einsum("ij,ij->i", inverse, held)
        traces = [kept[part].sum() for part in structure.columns[: self.system.count]]
        if self.corner is not None:
            traces.append(self.corner.trace(gram.corner, gram.cross, self.covariance))
        return np.array(traces)


def block_diagonal(matrices: Sequence[Array | Sparse]) -> Sparse:
    """As ``scipy.sparse.block_diag``, in a tenth of its time."""
    parts = [sparse.csr_array(matrix) for matrix in matrices]
    columns = _runs([part.shape[1] for part in parts])
    indices = [part.indices + run.start for part, run in zip(parts, columns, strict=True)]
    starts = np.append(0, np.concatenate([np.diff(part.indptr) for part in parts]).cumsum())
    arrays = np.concatenate([part.data for part in parts]), np.concatenate(indices), starts
    return sparse.csr_array(arrays, (len(starts) - 1, columns[-1].stop))


def _runs(lengths: Sequence[int]) -> list[slice]:
    stops = np.cumsum(lengths).tolist()
    return [slice(stop - length, stop) for stop, length in zip(stops, lengths, strict=True)]
