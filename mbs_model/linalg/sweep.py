"""The system of a curve on an ordinary axis, in O(m), and accurate under any weights."""

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.basis.chain import Chain
from mbs_model.linalg.base import (
    Factorisation,
    Pair,
    Squares,
    Step,
    System,
    chain_extremes,
    variances_from_entries,
)


def state_steps(chain: Chain, size: int) -> Array:
    """h[1], ..., h[size] as rows, padded so that the last polynomial piece runs to the end."""
    steps = np.zeros((size, chain.size))
    for order in range(1, min(size, chain.size - 1) + 1):
        steps[order - 1, : chain.size - order] = chain.axis.widths(order)
    return steps


def spread_weights(chain: Chain, cone: Sparse, weights: Array, cone_weights: Array | None) -> Array:
    """The weights, laid out like x. Each row of a chain's cone is plus or minus an entry of x."""
    spread = chain.adjoint(weights)
    if cone_weights is not None:
        spread += np.bincount(cone.indices, cone_weights, len(spread))
    return spread


class Sweep(System):
    def __init__(self, chain: Chain, cone: Sparse, roots: Array) -> None:
        self.chain, self.cone, self.roots = chain, cone, roots
        self.size, self.density = chain.size, 1 / chain.size
        self.state_size = (0,) * max(chain.depth, chain.degree + 1)
        self.steps = state_steps(chain, len(self.state_size))
        self.starts = np.array(chain.level_starts)

    def factor(
        self, weights: Array, cone_weights: Array | None = None, squares: Squares | None = None
    ) -> Factorisation:
        spread = spread_weights(self.chain, self.cone, weights, cone_weights)
        return _SweepFactor(self, self.roots if squares is None else squares.roots, spread)

    def extremes(self) -> Pair:
        return chain_extremes(self.chain, self.density)


class _SweepFactor(Factorisation):
    has_cheap_variances = True

    def __init__(self, system: Sweep, roots: Array, weights: Array) -> None:
        from mbs_model.linalg import sweep_kernels

        self.system, self.kernels = system, sweep_kernels
        self.rows, self.root = sweep_kernels.factor(
            system.state_size, roots, system.steps, system.starts, weights
        )

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        system = self.system
        x = self.kernels.solve(
            system.state_size, self.rows, self.root, system.steps, system.starts, gradient
        )
        return Step(x, system.chain.differentiate(x))

    def log_determinant(self) -> float:
        pivots = np.concatenate(
            [self.rows[:, -2] ** 2 + self.rows[:, -1], self.root.diagonal() ** 2]
        )
        # The pivots are those of the first state and the jumps, a triangular map of the values.
        steps = self.system.steps[:-1]
        return float(np.log(pivots).sum() - 2 * np.log(steps[steps > 0]).sum())

    def _locate(self, entries: Array) -> Pair:
        """The level and the node of these entries of x."""
        levels = np.searchsorted(self.system.starts, entries, side="right") - 1
        return levels, entries - self.system.starts[levels]

    def _moves(self, nodes: Array) -> Pair:
        from mbs_model.linalg import markov_kernels

        first = np.ascontiguousarray(np.linalg.inv(self.root).T)
        return markov_kernels.moves(self.rows, first, self.system.steps, nodes)

    def _state_roots(self, nodes: Array) -> Array:
        """For each of these nodes, a root of the covariance of its state."""
        from mbs_model.linalg import markov_kernels

        distinct, which = np.unique(nodes, return_inverse=True)
        return markov_kernels.spread(*self._moves(distinct))[which]

    def inverse_entries(self, rows: Array, columns: Array, unknowns: int) -> Array:
        """The pattern is the pairs of entries of one node's state."""
        (first, nodes), (second, others) = self._locate(rows), self._locate(columns)
        inside = (nodes == others) & (np.maximum(first, second) < len(self.root))
        roots, entries = self._state_roots(nodes[inside]), np.empty(len(rows))
        each = np.arange(len(roots))
        entries[inside] = (roots[each, :, first[inside]] * roots[each, :, second[inside]]).sum(1)
        entries[~inside] = super().inverse_entries(rows[~inside], columns[~inside], unknowns)
        return entries

    def variances(self, rows: Sparse) -> Array:
        """A row that reads one node's state and jump is a sum of squares, so nothing cancels."""
        (levels, nodes), size, count = self._locate(rows.indices), len(self.root), rows.shape[0]
        owners, own = np.repeat(np.arange(count), np.diff(rows.indptr)), np.zeros(count, np.int64)
        own[owners] = nodes
        if (own[owners] != nodes).any():
            return variances_from_entries(self, rows)
        reads = sparse.csr_array((rows.data, levels, rows.indptr), (count, size + 1)).toarray()
        variances, jumps = np.zeros(count), np.flatnonzero(reads[:, -1])
        steps, pulls = self.system.steps[:, own[jumps]].T, self.rows[own[jumps]]
        share, lead = reads[jumps, -1] / steps[:, -1], pulls[:, -2].copy()
        pivots = lead**2 + pulls[:, -1]
        pulls[:, 1:-1] += pulls[:, :-2] * steps[:, :-1]  # a jump reads the state after its step
        reads[jumps, :-1] -= (share * lead / pivots)[:, None] * pulls[:, :-1]
        variances[jumps] = share**2 / pivots
        scores = np.einsum("iab,ib->ia", self._state_roots(own), reads[:, :-1])
        return variances + np.einsum("ia,ia->i", scores, scores)

    def draws(self, rows: Sparse, root: Sparse, count: int, rng: np.random.Generator) -> Array:
        from mbs_model.linalg import markov_kernels

        (levels, nodes), size = self._locate(rows.indices), len(self.root)
        if levels.max(initial=0) >= size:
            return super().draws(rows, root, count, rng)
        distinct, which = np.unique(nodes, return_inverse=True)
        states = rng.standard_normal((len(distinct), size, count))
        markov_kernels.walk(*self._moves(distinct), states)
        shape = rows.shape[0], len(distinct) * size
        reader = sparse.csr_array((rows.data, which * size + levels, rows.indptr), shape)
        return reader @ states.reshape(-1, count)
