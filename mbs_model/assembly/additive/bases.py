"""Each kind of term, placed on the data: its coefficients, its penalty, and how rows read it.

A basis takes its columns as floats, with a level as its number in ``levels``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.blocks import Block, Chained, Cone
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.norms import make_norm
from mbs_model.basis.chain import Chain
from mbs_model.basis.differences import kronecker
from mbs_model.basis.stencil import Stencil, make_stencil
from mbs_model.data.table import Slot
from mbs_model.linalg.bordered.system import block_diagonal
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.terms import Factor, Linear, Smooth, Term


@dataclass(frozen=True, eq=False)
class TermBasis(ABC):
    """The problem sees a multiplying column as (x - ``centre``) / ``scale``; a fit sees x."""

    term: Term
    slots: tuple[Slot, ...]
    levels: list[Any] | None = None  # of the last slot
    centre: float = 0.0
    scale: float = 1.0

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def entries(self, columns: Sequence[Array]) -> tuple[Any, Any]:
        """The coefficients that each row reads, and its weights on them: (`width`, rows) each."""

    @abstractmethod
    def block(self) -> Block: ...

    @property
    def width(self) -> int:
        return 1

    @property
    def is_random(self) -> bool:
        """Whether the penalty pulls all of the term to 0, which then serves for a new level."""
        return False

    @cached_property
    def numbers(self) -> dict[Any, int]:
        return {level: number for number, level in enumerate(self.levels or ())}

    def standardised(self, columns: Sequence[Array]) -> Sequence[Array]:
        if (self.centre, self.scale) == (0, 1):
            return columns
        return [*columns[:-1], (columns[-1] - self.centre) / self.scale]


class LinearBasis(TermBasis):
    term: Linear

    @property
    def size(self) -> int:
        return 1

    def entries(self, columns: Sequence[Array]) -> tuple[Any, Any]:
        return np.zeros((1, len(columns[0])), np.int64), columns[0][None]

    def block(self) -> Block:
        return free_block(1)


class FactorBasis(TermBasis):
    term: Factor

    @property
    def size(self) -> int:
        return len(self.levels or ())

    @property
    def is_random(self) -> bool:
        return self.term.random

    def entries(self, columns: Sequence[Array]) -> tuple[Any, Any]:
        return columns[0].astype(np.int64)[None], np.ones((1, len(columns[0])))

    def block(self) -> Block:
        if not self.term.random:
            return free_block(self.size)
        norm = make_norm(2.0, slice(0, self.size), np.ones(self.size))
        identity = sparse.eye_array(self.size, format="csr")
        return Block(identity, [norm], sparse.csr_array((self.size, 0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothBasis(TermBasis):
    """The coefficients are the stencil's, for one level of ``by`` after another.

    ``stiffness``, if given, multiplies the scale of each row of a curve's penalty.
    """

    term: Smooth
    declaration: Declaration
    mesh: Mesh
    stiffness: Array | None = None

    @cached_property
    def stencil(self) -> Stencil:
        return make_stencil(self.mesh, self.declaration.kind, self.declaration.k)

    @cached_property
    def to_values(self) -> Sparse:
        """The map from one curve's coefficients to its values at the nodes."""
        return kronecker(map(self.stencil.collocation, range(len(self.mesh.shape))))

    @property
    def is_random(self) -> bool:
        return any(
            not any(index) for own in self.declaration.penalty.terms for index in own.factors
        )

    @property
    def curves(self) -> int:
        return len(self.levels or [None])

    @property
    def nodes(self) -> int:
        return int(np.prod(self.mesh.shape))

    @property
    def size(self) -> int:
        return self.curves * self.nodes

    @property
    def width(self) -> int:
        return int(np.prod(self.stencil.widths))

    def entries(
        self, columns: Sequence[Array], derivative: MultiIndex | None = None
    ) -> tuple[Any, Any]:
        """The points must lie in the mesh."""
        dimension = len(self.mesh.shape)
        windows, weights = self.stencil.weigh(columns[:dimension], derivative or (0,) * dimension)
        members = self.stencil.members(windows)
        if self.levels is not None:
            members += self.nodes * columns[-1].astype(np.int64)
        elif len(columns) > dimension:
            weights *= columns[-1]
        return members, weights

    def block(self) -> Block:
        term = MeshTerm(self.declaration, self.mesh)
        lattice, count = term.lattice, self.curves
        repeat = (lambda m: block_diagonal([m] * count)) if count > 1 else (lambda m: m)
        parts, norms = [], []
        for norm in term.norms:  # the rows of a norm, for every curve, come together
            within = (
                o for o in lattice.operators if norm.rows.start <= o.rows.start < norm.rows.stop
            )
            rows = [lattice.on_values(operator.orders) for operator in within]
            own = sparse.vstack(rows, format="csr") if len(rows) > 1 else rows[0]
            parts.append(repeat(own if lattice.nodal else own @ lattice.collocation))
            scales, groups = norm.scales / self.scale, norm.groups
            if self.stiffness is not None:
                scales = scales * self.stiffness[norm.rows]
            if groups is not None:
                groups = (groups + (groups.max() + 1) * np.arange(count)[:, None]).ravel()
            place = slice(count * norm.rows.start, count * norm.rows.stop)
            norms.append(replace(norm, rows=place, scales=np.tile(scales, count), groups=groups))
        cone = None
        if self.declaration.constraints:
            matrix = repeat(sparse.csr_array(term.block.cone.matrix @ lattice.expansion))
            cone = Cone(matrix, np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0]))
        differences = sparse.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
        block = Block(differences, norms, repeat(lattice.null_basis()[: self.nodes]), cone)
        block.chain = self.chained if isinstance(lattice, Chain) else None
        return block

    def chained(self, pinned: Array | None = None, has_own_cone: bool = True) -> Chained:
        """The block on the chain of each curve, less any ``pinned`` coefficients."""
        term = MeshTerm(self.declaration, self.mesh)
        free = np.delete(np.arange(self.size), [] if pinned is None else pinned)

        def repeat(rows: Sparse) -> Sparse:
            halves = rows[:, : self.nodes], rows[:, self.nodes :]
            first, rest = (block_diagonal([half] * self.curves) for half in halves)
            return sparse.hstack([first[:, free], rest], format="csr")

        parts = [repeat(term.lattice.differences[norm.rows]) for norm in term.norms]
        levels = [part.stop - part.start for _, part in term.lattice.parts[1:]] * self.curves
        cone = repeat(term.block.cone.matrix) if has_own_cone else None
        return Chained(repeat(term.lattice.links), sparse.vstack(parts, "csr"), cone, levels)


def free_block(size: int, cone: Cone | None = None, constant: Array | None = None) -> Block:
    """Coefficients with no penalty."""
    identity = sparse.eye_array(size, format="csr")
    return Block(sparse.csr_array((0, size)), [], identity, cone, constant)
