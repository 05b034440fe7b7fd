"""Blocks of coefficients: the part of a problem that holds no data."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.norms import Norm
from mbs_model.basis.lattice import Lattice
from mbs_model.linalg.bordered.system import block_diagonal
from mbs_model.spec.penalty import ATOM


class Cone(NamedTuple):
    """The constraints ``matrix @ x >= limits - shift * levels``, where x is the fit less shift."""

    matrix: Sparse
    limits: Array
    levels: Array

    @classmethod
    @lru_cache(maxsize=8)  # making a sparse matrix takes a thirtieth of a quick fit
    def empty(cls, unknowns: int) -> Cone:
        return cls(sparse.csr_array((0, unknowns)), np.empty(0), np.empty(0))


class Chained(NamedTuple):
    """A block's operators again, on its coefficients followed by their differences."""

    links: Sparse
    differences: Sparse
    cone: Sparse
    levels: Sequence[int]  # the lengths of the runs of differences

    @classmethod
    def of(cls, block: Block) -> Chained:
        """Any block but a curve has one run of differences: z."""
        identity, nothing = sparse.eye_array(block.rows), sparse.csr_array(block.differences.shape)
        levels: Sequence[int]
        if block.chain is None:
            links = sparse.hstack([block.differences, -identity], format="csr")
            z, cone = sparse.hstack([nothing, identity], format="csr"), None
            levels = [block.rows] if block.rows else []
        else:
            links, z, cone, levels = block.chain()
        if cone is None:
            cone = block.cone.matrix @ sparse.eye_array(block.size, links.shape[1], format="csr")
        return cls(links, z, cone, levels)


class Block:
    """Coefficients, with their penalty, constraints and null space.

    Attributes
    ----------
    size, unknowns : int
        The number of coefficients, and the length of x, which begins with them.
    differences : sparse array
        The penalty's operators, stacked: z = ``differences @ x``.
    norms : list of Norm
        The terms of the penalty, each on some rows of z.
    null_basis : sparse array
        Columns that span the x with z = 0.
    constant : ndarray or None
        The x of the function 1, if the block has it at no penalty.
    lattice : Lattice or None
        Present if the block is one curve or surface, with its grid.
    chain : callable or None
        For a curve that has no lattice, makes its `Chained` form; the cone there may be None.
    """

    lattice: Lattice | None = None
    chain: Callable[..., Chained] | None = None

    def __init__(
        self,
        differences: Sparse,
        norms: Sequence[Norm],
        null_basis: Sparse,
        cone: Cone | None = None,
        constant: Array | None = None,
    ) -> None:
        self.differences, self.norms, self.null_basis = differences, list(norms), null_basis
        self.rows, self.size = differences.shape
        self.unknowns, self.constant = self.size, constant
        self.cone = Cone.empty(self.size) if cone is None else cone

    @staticmethod
    def stack(blocks: Sequence[Block]) -> Block:
        """Several blocks as one, whose norms know the block that they came from."""
        if len(blocks) == 1:
            return blocks[0]
        assert all(block.size == block.unknowns for block in blocks), "stack blocks that are plain"
        norms, constant, row, column = [], None, 0, 0
        for number, block in enumerate(blocks):
            for norm in block.norms:
                rows = slice(row + norm.rows.start, row + norm.rows.stop)
                norms.append(replace(norm, rows=rows, block=number))
            if constant is None and block.constant is not None:
                constant = np.zeros(sum(block.size for block in blocks))
                constant[column : column + block.size] = block.constant
            row, column = row + block.rows, column + block.size
        matrices, limits, levels = zip(*(block.cone for block in blocks), strict=True)
        return Block(
            block_diagonal([block.differences for block in blocks]),
            norms,
            block_diagonal([block.null_basis for block in blocks]),
            Cone(block_diagonal(matrices), np.concatenate(limits), np.concatenate(levels)),
            constant,
        )

    def plain(self) -> Block:
        """The same on the coefficients alone, with the scales moved into the operators."""
        return Block(
            sparse.csr_array(sparse.diags_array(self.scales) @ self.differences @ self.expansion),
            [replace(norm, scales=np.ones(len(norm.scales))) for norm in self.norms],
            self.null_basis[: self.size],
            self.cone._replace(matrix=self.cone.matrix @ self.expansion),
            None if self.constant is None else self.constant[: self.size],
        )

    @cached_property
    def scales(self) -> Array:
        """The scale of every row of z."""
        return np.concatenate([np.empty(0), *(norm.scales for norm in self.norms)])

    def row_lams(self, lam: Array) -> Array:
        """The lam of every row of z."""
        counts = [len(norm.scales) for norm in self.norms]
        return np.repeat(lam[[norm.block for norm in self.norms]], counts)

    @cached_property
    def ells(self) -> set[float]:
        return {norm.ell for norm in self.norms}

    @property
    def has_atom(self) -> bool:
        return ATOM in self.ells

    @cached_property
    def is_lasso(self) -> bool:
        """Whether the penalty is a weighted sum of the absolute values of z."""
        return self.ells <= {1} and all(norm.groups is None for norm in self.norms)

    @property
    def magnification(self) -> float:
        """About the most by which a row of z magnifies x."""
        return float(np.abs(self.differences.data).max(initial=1.0))

    @property
    def parts(self) -> list[tuple[int, slice]]:
        """The runs of x that hold one kind of entry, each with its order of derivative."""
        return [(0, slice(0, self.size))]

    @property
    def expansion(self) -> Sparse:
        """The map from the coefficients to all of x."""
        return sparse.eye_array(self.size, format="csr")

    @property
    def links(self) -> Sparse:
        """The equations that fix the rest of x, given the coefficients."""
        return sparse.csr_array((0, self.size))

    def differentiate(self, x: Array) -> Array:
        """``differences @ x``."""
        return self.differences @ x

    def adjoint(self, u: Array) -> Array:
        """``differences.T @ u``."""
        return self._transpose @ u

    @cached_property
    def _transpose(self) -> Sparse:
        return self.differences.T


class LinkedBlock(Block):
    """Several blocks as one, with their differences as unknowns after all the coefficients."""

    links: Sparse = None

    def __init__(self, blocks: Sequence[Block], stacked: Block) -> None:
        chains = [*map(Chained.of, blocks)]
        self.links, differences, constraints = (
            sparse.hstack(
                [
                    block_diagonal([m[:, : b.size] for m, b in zip(matrices, blocks, strict=True)]),
                    block_diagonal([m[:, b.size :] for m, b in zip(matrices, blocks, strict=True)]),
                ],
                format="csr",
            )
            for matrices in zip(*(chain[:3] for chain in chains), strict=True)
        )
        self.stops = np.cumsum([0, stacked.size, *(n for c in chains for n in c.levels)]).tolist()
        self.coefficients = sparse.eye_array(stacked.size, differences.shape[1], format="csr")
        cone = stacked.cone._replace(matrix=constraints)
        # The intercept alone stands for the null space, which only gives a method its start.
        constant = None if stacked.constant is None else stacked.constant @ self.coefficients
        null = np.empty((differences.shape[1], 0)) if constant is None else constant[:, None]
        super().__init__(differences, stacked.norms, sparse.csr_array(null), cone, constant)

    @property
    def parts(self) -> list[tuple[int, slice]]:
        return [(0, slice(*ends)) for ends in itertools.pairwise(self.stops)]


class LatticeBlock(Block):
    """A block on a lattice. Its matrices are built only if a solver asks for them."""

    lattice: Lattice

    def __init__(
        self, lattice: Lattice, norms: Sequence[Norm], cone: Cone | None, keeps_constants: bool
    ) -> None:
        self.lattice, self.norms, self._keeps_constants = lattice, list(norms), keeps_constants
        self.size, self.unknowns, self.rows = lattice.size, lattice.unknowns, lattice.rows
        self.cone = Cone.empty(self.unknowns) if cone is None else cone

    @cached_property
    def differences(self) -> Sparse:
        return self.lattice.differences

    @cached_property
    def null_basis(self) -> Sparse:
        return self.lattice.null_basis()

    @cached_property
    def constant(self) -> Array | None:  # type: ignore[override]
        if not self._keeps_constants:
            return None
        x = np.zeros(self.unknowns)
        for order, part in self.parts:
            x[part] = not order
        return x

    @property
    def magnification(self) -> float:
        return self.lattice.magnification

    @property
    def parts(self) -> list[tuple[int, slice]]:
        return self.lattice.parts

    @property
    def expansion(self) -> Sparse:
        return self.lattice.expansion

    @property
    def links(self) -> Sparse:
        return self.lattice.links

    def differentiate(self, x: Array) -> Array:
        return self.lattice.differentiate(x)

    def adjoint(self, u: Array) -> Array:
        return self.lattice.adjoint(u)
