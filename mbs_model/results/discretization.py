"""The matrices of a model, in the user's units, for teaching."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.lowering import lower
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.basis.differences import kronecker
from mbs_model.errors import DataError, SpecError
from mbs_model.spec.derivative import Entry
from mbs_model.spec.functions import as_points, function_key
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.numeric import as_array, as_floats
from mbs_model.spec.penalty import Sobolev, factors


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
        if (cells := self._term.lattice.cells) is not None:  # the values elsewhere are NaN
            return matrix @ sparse.diags_array(1.0 * (cells.numbers >= 0))
        return matrix if stencil.nodal else matrix @ kronecker(inverses)

    @cached_property
    def differences(self) -> dict[Any, tuple[Sparse, Array]]:
        """For each multi-index or combination, the divided differences D and their weights v.

        Those are the Riemann weights times the penalty's own; for ℓ = ∞, its own multiply D. Within
        a region, D has only the rows that lie in it.
        """
        found, weights = {}, dict[Entry, Any]()
        for term in self._term.declaration.penalty.terms:
            for entry in factors(term):
                weight = term.weight and (function_key(term.weight), term.ell == math.inf)
                if weights.setdefault(entry, weight) != weight:
                    raise SpecError(
                        f"The penalty has {entry} twice, with different weights. Discretize a "
                        "model for each of its terms."
                    )
                found[entry] = self._pair(entry, term)
        return found

    def _pair(self, entry: Entry, term: Sobolev) -> tuple[Sparse, Array]:
        axes = self._term.lattice.axes
        _, operator, log_size, sign = lower(entry, None, axes, self.mesh)
        matrix = operator.matrix(axes) * (sign * math.exp(log_size))
        pairs = zip(axes, operator.reach, strict=True)
        weights = operator.product(axis.widths(order) * axis.unit for axis, order in pairs)
        if term.weight is None:
            return matrix, weights
        own = term.weight(as_points(operator.positions(axes)))
        if term.ell == math.inf:
            return sparse.csr_array(matrix * own[:, None]), weights
        return matrix, weights * own

    def penalty(self, values: Any) -> float:
        """P(f) for values at the nodes, flat or in the mesh's shape."""
        lattice, f = self._term.lattice, as_floats(as_array(values, "values"))
        if f.shape not in (lattice.shape, (math.prod(lattice.shape),)):
            raise DataError(
                f"values needs the mesh's shape {lattice.shape}, or flat; got {f.shape}."
            )
        z = np.concatenate([lattice.on_values(own) @ lattice.live(f) for own in lattice.operators])
        return sum(norm.value(z[norm.rows]) for norm in self._term.norms)

    def __repr__(self) -> str:
        return (
            f"<Discretization of {len(self._columns[0])} points on "
            f"{' x '.join(map(str, self.mesh.shape))} knots, "
            f"differences {[own.entry for own in self._term.lowered]}>"
        )
