"""Each kind of term, placed on the data: its coefficients, its penalty, and how rows read it.

A basis takes its columns as floats, with a level as its number in ``levels``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.blocks import Block, Chained, Cone
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.norms import make_norm, power
from mbs_model.basis.chain import Chain
from mbs_model.basis.differences import kronecker
from mbs_model.basis.stencil import Stencil, make_stencil
from mbs_model.linalg.bordered.system import block_diagonal
from mbs_model.spec.declaration import Declaration, interpolant
from mbs_model.spec.mesh import Mesh, cells_of
from mbs_model.spec.penalty import (
    Sobolev,
    ells,
    factors,
    is_grouped,
    is_uniform,
    spares_constants,
    sum_of,
    with_scales,
)
from mbs_model.spec.region import Cells
from mbs_model.spec.value import with_fields


@dataclass(frozen=True, eq=False)
class TermBasis(ABC):
    """``axes`` are the term's columns among those that were read; ``levels`` are the last one's.

    The problem sees a multiplying column as (x - ``centre``) / ``scale``; a fit sees x. With an
    operator, ``gain`` is about the size of its rows, and the problem sees them divided by that.
    """

    name: str
    axes: tuple[int, ...]
    levels: list[Any] | None = None
    centre: float = 0.0
    scale: float = 1.0
    is_penalised: bool = False
    gain: float | None = None

    @property
    def unit(self) -> float:
        """A coefficient of the problem, over that of the fit."""
        return self.scale * (self.gain or 1.0)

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

    def values_of(self, coefficients: Array) -> Array:
        """What a fit reports of the term's coefficients."""
        return coefficients

    def coefficients_of(self, values: Array) -> Array:
        """The inverse of `values_of`."""
        return values

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False)
class LinearBasis(TermBasis):
    """``extent`` has the column's least, central and greatest values, or the two that it takes."""

    extent: tuple[float, ...] | None = None

    @property
    def size(self) -> int:
        return 1

    def entries(self, columns: Sequence[Array]) -> tuple[Any, Any]:
        return np.zeros((1, len(columns[0])), np.int64), columns[0][None]

    def block(self) -> Block:
        return free_block(1)


class FactorBasis(TermBasis):
    """With two columns, the first multiplies the effect of the level in the second."""

    @property
    def has_slopes(self) -> bool:
        return len(self.axes) > 1

    def standardised(self, columns: Sequence[Array]) -> Sequence[Array]:
        return [columns[0] / self.scale, columns[1]] if self.has_slopes else columns

    @property
    def size(self) -> int:
        return len(self.levels or ())

    @property
    def is_random(self) -> bool:
        return self.is_penalised

    def entries(self, columns: Sequence[Array]) -> tuple[Any, Any]:
        weights = columns[0] if self.has_slopes else np.ones(len(columns[0]))
        return columns[-1].astype(np.int64)[None], weights[None]

    def block(self) -> Block:
        if not self.is_penalised:
            return free_block(self.size)
        norm = make_norm(2.0, slice(0, self.size), np.full(self.size, 1 / self.unit))
        identity = sparse.eye_array(self.size, format="csr")
        return Block(identity, [norm], sparse.csr_array((self.size, 0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothBasis(TermBasis):
    """The coefficients are the stencil's, for one level of ``by`` after another.

    Attributes
    ----------
    is_local, on_nodes, span
        As in `MeshTerm`.
    open_scales : tuple of bool
        For each of the penalty's `active_orders`, whether its scale is yet to be chosen. Empty if
        none is.
    level_lams : ndarray or None
        If the levels do not share a lam, what multiplies the term's for each. It is NaN while they
        are yet to be chosen.
    """

    declaration: Declaration
    mesh: Mesh
    is_penalised: bool = True
    is_local: bool = False
    on_nodes: bool = False
    open_scales: tuple[bool, ...] = ()
    level_lams: Array | None = None
    span: tuple[int, ...] | None = None

    @property
    def has_open_levels(self) -> bool:
        return self.level_lams is not None and bool(np.isnan(self.level_lams).any())

    @property
    def is_open(self) -> bool:
        """Whether REML has ratios to choose within the term."""
        return bool(self.open_scales) or self.has_open_levels

    @property
    def level_factors(self) -> Array:
        """What multiplies the penalty of each curve."""
        is_even = self.level_lams is None or self.has_open_levels
        return np.ones(self.curves) if is_even else np.asarray(self.level_lams)

    @cached_property
    def stencil(self) -> Stencil:
        return make_stencil(self.mesh, interpolant(self.declaration), self.declaration.k)

    @cached_property
    def curve(self) -> MeshTerm:
        """The lattice and the penalty of any one level."""
        options = self.on_nodes, self.is_local, self.gain or 1.0, self.span
        return MeshTerm(self.declaration, self.mesh, self.stencil, *options)

    @property
    def cells(self) -> Cells | None:
        return cells_of(self.mesh)

    @property
    def is_uniform(self) -> bool:
        """Whether its penalty is of plain derivatives, the same all over a full box."""
        return self.cells is None and is_uniform(self.declaration.penalty)

    @property
    def keeps_constants(self) -> bool:
        """Whether adding a constant to the values adds it to the fit, at no penalty."""
        return self.stencil.is_local and spares_constants(self.declaration.penalty)

    def quadratic(self) -> SmoothBasis:
        """The term with the same orders and interpolation, but ell = 2 and no constraints."""
        declaration = self.declaration
        if self.ells == {2} and not (declaration.constraints or self.on_nodes):
            return self
        # A scale multiplies the ell-th power of a derivative, and now its square.
        penalty = sum_of(
            Sobolev(
                list(scaled),
                2,
                np.power(list(scaled.values()), 2 / power(term.ell)),
                weight=term.weight,
            )
            for term in declaration.penalty.terms
            if (scaled := factors(term))
        )
        changes = {"penalty": penalty, "interpolation": interpolant(declaration), "constraints": ()}
        levels = None if self.level_lams is None else self.level_lams ** (2 / self._power)
        squared = with_fields(declaration, **changes)
        return replace(self, declaration=squared, on_nodes=False, level_lams=levels)

    @property
    def _power(self) -> float:
        return power(max(self.ells))

    def with_scales(self, squares: Iterable[float]) -> SmoothBasis:
        """The term whose `quadratic` form has its open scales or levels multiplied by these."""
        if self.has_open_levels:
            return replace(self, level_lams=np.array([*squares]) ** (self._power / 2))
        ratios, terms = iter(squares), []
        for term in self.declaration.penalty.terms:
            scaled = {
                q: c * next(ratios) ** (power(term.ell) / 2) for q, c in factors(term).items()
            }
            terms.append(with_scales(term, [scaled.get(index, 0.0) for index in term.orders]))
        declaration = with_fields(self.declaration, penalty=sum_of(terms))
        return replace(self, declaration=declaration, open_scales=())

    @cached_property
    def ells(self) -> set[float]:
        return ells(self.declaration.penalty)

    @property
    def has_breakpoints(self) -> bool:
        """Whether this is a curve whose penalty sets single differences to zero."""
        terms = self.declaration.penalty.terms
        return self.dimension == 1 and self.ells == {1} and not any(map(is_grouped, terms))

    @property
    def has_dual(self) -> bool:
        """Whether the penalty is one `Sobolev` with a finite ell, and there are no constraints."""
        first, *others = (term for term in self.declaration.penalty.terms if factors(term))
        is_power = first.atom is None and first.ell < math.inf
        return is_power and not others and not self.declaration.constraints

    @property
    def dimension(self) -> int:
        return len(self.mesh.axes)

    @property
    def has_by(self) -> bool:
        return len(self.axes) > self.dimension

    @cached_property
    def places(self) -> Array:
        """For each curve, the rows of the block's z that hold its differences."""
        rows = np.arange(self.curves * self.curve.lattice.rows)
        runs = (
            slice(self.curves * n.rows.start, self.curves * n.rows.stop) for n in self.curve.norms
        )
        return np.hstack([rows[run].reshape(self.curves, -1) for run in runs])

    @cached_property
    def to_values(self) -> Sparse:
        """The map from one curve's coefficients to its values at the nodes."""
        matrix = kronecker(map(self.stencil.collocation, range(len(self.mesh.shape))))
        return matrix if self.cells is None else matrix[:, self.cells.nodes]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the term's values: the mesh's, after an axis for the levels if there are any."""
        return (self.curves,) * (self.levels is not None) + self.mesh.shape

    def values_of(self, coefficients: Array) -> Array:
        if self.cells is not None:
            coefficients = self.cells.spread(coefficients.reshape(self.curves, -1), np.nan)
        elif not self.stencil.nodal:
            coefficients = (self.to_values @ coefficients.reshape(self.curves, -1).T).T
        return coefficients.reshape(self.shape)

    def coefficients_of(self, values: Array) -> Array:
        if self.cells is not None:
            return values.reshape(-1, math.prod(self.mesh.shape))[:, self.cells.nodes].ravel()
        curves = values.reshape(-1, *self.mesh.shape)
        return np.ravel([*map(self.stencil.to_coefficients, curves)])

    @property
    def is_random(self) -> bool:
        if not self.is_uniform:
            return not self.curve.lattice.null_basis().shape[1]
        return not spares_constants(self.declaration.penalty)

    @property
    def curves(self) -> int:
        return len(self.levels or [None])

    @property
    def nodes(self) -> int:
        """Those that have coefficients."""
        return math.prod(self.mesh.shape) if self.cells is None else len(self.cells.nodes)

    @property
    def size(self) -> int:
        return self.curves * self.nodes

    @property
    def width(self) -> int:
        return math.prod(self.stencil.widths)

    def entries(
        self, columns: Sequence[Array], derivative: MultiIndex | None = None
    ) -> tuple[Any, Any]:
        """The points must lie in the mesh."""
        dimension = self.dimension
        windows, weights = self.stencil.weigh(columns[:dimension], derivative or (0,) * dimension)
        members = self.stencil.members(windows)
        if self.cells is not None:
            members, weights = self.cells.renumbered(members, weights)
        if self.levels is not None:
            members += self.nodes * columns[-1].astype(np.int64)
        elif len(columns) > dimension:
            weights *= columns[-1]
        return members, weights

    def block(self) -> Block:
        term = self.curve
        lattice, count = term.lattice, self.curves
        repeat = (lambda m: block_diagonal([m] * count)) if count > 1 else (lambda m: m)
        parts, norms = [], []
        for norm in term.norms:  # the rows of a norm, for every curve, come together
            within = (
                o for o in lattice.operators if norm.rows.start <= o.rows.start < norm.rows.stop
            )
            rows = [lattice.on_values(operator) for operator in within]
            own = sparse.vstack(rows, format="csr") if len(rows) > 1 else rows[0]
            parts.append(repeat(own if lattice.nodal else own @ lattice.collocation))
            norms.append(norm.repeated(self.level_factors, self.scale))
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
        term = self.curve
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


def is_centred(basis: TermBasis) -> TypeGuard[SmoothBasis]:
    """Whether the term has mean zero, if there is an intercept beside it."""
    return isinstance(basis, SmoothBasis) and not basis.has_by
