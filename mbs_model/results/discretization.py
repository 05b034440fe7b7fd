"""The matrices of a model, in the user's units, for teaching."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.basis.differences import kronecker, outer
from mbs_model.errors import DataError
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.numeric import as_array, as_floats


class Discretization:
    """The result of ``Model.discretize``. Matrices act on the values, flattened in C order."""

    def __init__(self, term: MeshTerm, columns: Sequence[Array]) -> None:
        self._term, self._columns = term, [np.array(column) for column in columns]

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self._term.mesh

    @cached_property
    def interpolation(self) -> Sparse:
        """O, from the values at the nodes to the fit at each x. Dense for splines."""
        stencil = self._term.interpolant
        inverses = (
            sparse.csr_array(stencil.solve_along(axis, np.eye(size)))
            for axis, size in enumerate(self.mesh.shape)
        )
        matrix = stencil.matrix(self._columns)
        return matrix if stencil.nodal else matrix @ kronecker(inverses)

    @cached_property
    def differences(self) -> dict[MultiIndex, tuple[Sparse, Array]]:
        """For each multi-index, the divided differences D and their Riemann weights v."""
        axes = self._term.lattice.axes

        def pair(orders: MultiIndex) -> tuple[Sparse, Array]:
            size = math.prod(r.unit**q for r, q in zip(axes, orders, strict=True))
            weights = outer(r.widths(q) * r.unit for r, q in zip(axes, orders, strict=True))
            return self._term.lattice.on_values(orders) / size, weights

        return {orders: pair(orders) for orders in self._term.lattice.orders}

    def penalty(self, values: Any) -> float:
        """P(f) for values at the nodes, flat or in the mesh's shape."""
        lattice, f = self._term.lattice, as_floats(as_array(values, "values"))
        if f.shape not in (lattice.shape, (lattice.size,)):
            raise DataError(
                f"values needs the mesh's shape {lattice.shape}, or flat; got {f.shape}."
            )
        z = np.concatenate([lattice.on_values(orders) @ f.ravel() for orders in lattice.orders])
        return sum(norm.value(z[norm.rows]) for norm in self._term.norms)

    def __repr__(self) -> str:
        return (
            f"<Discretization of {len(self._columns[0])} points on "
            f"{' x '.join(map(str, self.mesh.shape))} knots, "
            f"differences {self._term.lattice.orders}>"
        )
