"""The `Reduction` of a sum whose terms have ell = 1, ell = 2 or no penalty."""

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import free_block
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.gram_problems import Blocks, GramQuadratic
from mbs_model.assembly.problem import BlockProblem
from mbs_model.linalg.base import Pair
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.linalg.bordered.system import Bordered, block_diagonal
from mbs_model.solvers.active_set.reduction import Reduction
from mbs_model.solvers.direct import quadratic_weights

MOST_ROWS = 5000  # of the lasso: its matrix takes 200 MB
# Sparse factors are the quicker for a large term: one with ell = 1 that has more coefficients than
# this and than all the others, or one with ell = 2 that has this many ties to the lasso's rows.
LARGE_LASSO, LARGE_TIES = 500, 2**22


def is_hinged(block: Block) -> bool:
    """Whether it has ell = 1, and rows of z that are independent."""
    return block.is_lasso and 0 < block.rows == block.size - block.null_basis.shape[1]


def is_reducible(problem: BlockProblem) -> bool:
    if (shared := getattr(problem, "shared", None)) is None:
        return False
    rows, last = sum(b.rows for b in shared.listed if is_hinged(b)), shared.listed[-1]
    if not 0 < rows <= MOST_ROWS or not all(is_hinged(b) or b.ells <= {2} for b in shared.listed):
        return False
    if is_hinged(last):
        return bool(last.size <= max(LARGE_LASSO, problem.size - last.size))
    return bool(not last.rows or last.size * rows <= LARGE_TIES)


class SumReduction(Reduction):
    """`weigh` completes it, for the lams of the blocks with ell = 2."""

    rows: Array

    def __init__(self, problem: GramQuadratic) -> None:
        self.problem, structure, hinged = problem, problem.shared.structure, _hinged(problem)
        self.hinges = structure.hinges(hinged)
        self.rows = np.r_[tuple(structure.rows[number] for number in hinged)]
        self.squared = np.delete(np.arange(problem.stacked.rows), self.rows)
        gram = _without_hinged_corner(problem)
        self.others, self.system = _within(problem, gram, np.empty(0, np.int64))
        border = gram.border
        ties = self.others[:border].T @ gram.dense
        if gram.corner is not None:
            ties[-gram.cross.shape[0] :] = gram.cross.toarray()
        self._own, self._ties = self.hinges.around(gram.dense), self.hinges.adjoint(ties)
        self.weights = np.empty(0)

    def weigh(self, weights: Array) -> None:
        from scipy.linalg.blas import dgemm

        if np.array_equal(weights, self.weights):
            return
        self.weights, self.factor = weights, self.system.factor(weights[self.squared])
        self._shares = self.factor.inverse_times(self._ties)
        own = self._own.copy() if len(self.squared) else self._own
        self.hessian = dgemm(-1.0, self._ties.T, self._shares[0], 1.0, own.T, overwrite_c=True).T
        gradient = self.problem.gradient(np.zeros(self.problem.size))
        found, z = self.factor.solve(gradient @ self.others), np.zeros(len(weights))
        z[self.squared] = found.z
        self.origin = self.others @ found.x, z
        self.pulls = -self.hinges.adjoint(gradient) - 2 * found.x @ self._ties

    def step(self, support: Array, change: Array) -> Pair:
        z, own = np.zeros(len(self.weights)), np.zeros(len(self.rows))
        own[support] = change
        z[self.rows], z[self.squared] = own, -(self._shares[1] @ own)
        return self.hinges.times(own) - self.others @ (self._shares[0] @ own), z

    def duals(self, gradient: Array) -> tuple[Array, float]:
        found = self.factor.solve(left := gradient @ self.others, refine=False).x
        return -self.hinges.adjoint(gradient) - 2 * found @ self._ties, abs(found @ left)


def dfs_on(problem: GramQuadratic, lam: Array, support: Array) -> Array:
    """Each block's df, if the hinges of these rows of z have independent columns in the design."""
    if 2 not in problem.stacked.ells:
        counts = np.diff(support.searchsorted(problem.starts))
        return counts + np.array([float(block.null_basis.shape[1]) for block in problem.blocks])
    is_squared = np.repeat([2 in block.ells for block in problem.blocks], np.diff(problem.starts))
    weights = quadratic_weights(problem.stacked, lam)[is_squared]
    return _within(problem, _without_hinged_corner(problem), support)[1].traces(weights)


def _hinged(problem: GramQuadratic) -> tuple[int, ...]:
    return tuple(number for number, block in enumerate(problem.blocks) if is_hinged(block))


def _without_hinged_corner(problem: GramQuadratic) -> Gram:
    return problem.gram.filled() if is_hinged(problem.blocks[-1]) else problem.gram


def _within(problem: GramQuadratic, gram: Gram, support: Array) -> tuple[Sparse, Bordered]:
    """The basis of the x whose hinged rows are zero off the support, and the system on it."""
    structure, bases = problem.shared.structure, {}
    for number in _hinged(problem):
        rows, bases[number] = structure.rows[number], problem.blocks[number].null_basis.toarray()
        if len(own := support[(rows.start <= support) & (support < rows.stop)] - rows.start):
            units = np.arange(rows.stop - rows.start)[:, None] == own
            bases[number] = np.hstack([bases[number], structure.own_hinges(number).times(units)])
    pairs = [(bases.get(number), block) for number, block in enumerate(problem.blocks)]
    blocks = Blocks([block if own is None else free_block(own.shape[1]) for own, block in pairs])
    basis = block_diagonal([sparse.eye_array(b.size) if own is None else own for own, b in pairs])
    changes = [(part, own) for part, (own, _) in zip(structure.columns, pairs, strict=True)]
    return basis, Bordered(blocks.structure, gram.changed(changes))
