"""A lattice's rows as a table, with a line for each operator and a column for each node.

A row is filed under the node at which it starts. It takes plain differences, so its operator reads
the same neighbours with the same weights everywhere, and no matrix is needed.
"""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.basis.differences import outer
from mbs_model.basis.lattice import Lattice
from mbs_model.basis.operators import Operator

EVEN = 1e-10  # cells whose widths differ by less than this share count as equal


class RowTable:
    """``stencils`` are as `spectral_kernels` reads them. z is the plain rows over ``widths``."""

    @staticmethod
    def suits(lattice: Lattice) -> bool:
        # A first difference on uneven knots is a multiple of the plain one; a higher one is not.
        pairs = zip(lattice.axes, lattice.reach, strict=True)
        is_plain = all(most < 2 or np.ptp(axis.widths(1)) < EVEN for axis, most in pairs)
        is_plain &= lattice.cells is None and all(own.parts is None for own in lattice.operators)
        return is_plain and lattice.nodal and lattice.is_local and not any(lattice.periodic)

    def __init__(self, problem: BlockProblem) -> None:
        assert problem.lattice is not None
        self.lattice = lattice = problem.lattice
        self.widths = np.concatenate([*map(self._widths, lattice.operators)])
        most = max(math.prod(q + 1 for q in orders) for orders in lattice.orders)
        offsets = np.zeros((len(lattice.orders), most), np.int64)
        taps = np.zeros(offsets.shape)
        for s, orders in enumerate(lattice.orders):
            row = outer(np.diff(np.eye(q + 1), q, axis=0)[0] for q in orders)
            nodes = np.indices([q + 1 for q in orders]).reshape(len(orders), -1)
            offsets[s, : len(row)] = np.ravel_multi_index(tuple(nodes), lattice.shape)
            taps[s, : len(row)] = row
        tied = [norm.rows for norm in problem.norms if norm.groups is not None]
        firsts = [
            s
            for s, operator in enumerate(lattice.operators)
            if not any(group.start < operator.rows.start < group.stop for group in tied)
        ]
        self.stencils = offsets, taps, np.array([*firsts, len(taps)])

    def _widths(self, operator: Operator) -> Array:
        pairs = zip(self.lattice.axes, operator.orders, strict=True)
        return operator.product(
            axis.widths(1) if q == 1 else np.ones(axis.rows(q)) for axis, q in pairs
        )

    def _views(self, table: Array) -> list[Array]:
        """For each operator, the entries of its line whose rows lie within the mesh."""
        lattice = self.lattice
        return [
            line.reshape(lattice.shape)[tuple(map(slice, lattice.rows_along(orders)))]
            for line, orders in zip(table, lattice.orders, strict=True)
        ]

    def lay_out(self, rows: Array) -> Array:
        """The table of a vector like z, with zeros where there is no row."""
        table = np.zeros((len(self.lattice.operators), self.lattice.size))
        for view, operator in zip(self._views(table), self.lattice.operators, strict=True):
            view[...] = self.lattice.on_grid(operator, rows)
        return table

    def collect(self, table: Array) -> Array:
        """The inverse of `lay_out`."""
        pairs = zip(self._views(table), self.lattice.operators, strict=True)
        return np.concatenate([operator.paid(view.ravel()) for view, operator in pairs])
