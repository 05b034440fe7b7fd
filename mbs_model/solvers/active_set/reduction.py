"""A problem as a lasso in those of its differences that have ell = 1.

They are independent, so they can stand as coefficients. The others are minimised out: the null
space, and any blocks with ell = 2 or no penalty. What is left is, but for a constant,

    z' hessian z - pulls @ z + bounds @ |z|.
"""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.basis.chain import Chain
from mbs_model.errors import SolverError
from mbs_model.linalg.base import Pair
from mbs_model.linalg.bordered.lapack import DenseCholesky, independent_rows


class Reduction(ABC):
    """``rows`` are the lasso's among all of z, and ``weights`` those of the squares of all."""

    rows: Array | slice
    weights: Array
    hessian: Array
    pulls: Array
    origin: Pair  # the best x and z at which the lasso's rows are zero

    @abstractmethod
    def step(self, support: Array, change: Array) -> Pair:
        """How the best x and z move with this change in some of the lasso's rows."""

    @abstractmethod
    def duals(self, gradient: Array) -> tuple[Array, float]:
        """From a gradient in x: minus that in the lasso's rows, and what the others could gain."""


class CurveReduction(Reduction):
    """Of a curve with one entry in its penalty, for any design."""

    def __init__(self, problem: Quadratic) -> None:
        assert problem.chain is not None
        basis, count = _free_and_single(problem.chain), problem.stacked.rows
        gram, free = problem.gram_within(basis.T), len(basis) - count
        shares = DenseCholesky(gram[:free, :free]).solve(gram[:free, free:])
        self.null, self.singles = problem.null, basis[free:] - shares.T @ basis[:free]
        self.hessian = gram[free:, free:] - gram[free:, :free] @ shares
        self.rows, self.weights = slice(None), np.zeros(count)
        self.origin = problem.null_fit, np.zeros(count)
        is_flat = problem.is_explained_by(problem.null_fit)
        self.pulls = self.singles @ problem.gradient(problem.null_fit) * (0.0 if is_flat else -1.0)

    def step(self, support: Array, change: Array) -> Pair:
        z = np.zeros(len(self.pulls))
        z[support] = change
        return change @ self.singles[support], z

    def duals(self, gradient: Array) -> tuple[Array, float]:
        return -(self.singles @ gradient), float(abs(gradient @ self.null.minimise(gradient)))


@lru_cache(maxsize=2)
def _free_and_single(chain: Chain) -> Array:
    """As rows: the null basis, and then for each row of z an x with only that difference."""
    from scipy.sparse.linalg import splu

    null, picks = chain.null_basis().toarray(), chain.differences.indices
    rest = np.delete(
        np.arange(chain.unknowns), np.append(picks, independent_rows(null[: chain.size]))
    )
    singles, links = np.zeros((chain.rows, chain.unknowns)), chain.links.tocsc()
    singles[np.arange(chain.rows), picks] = 1
    try:
        singles[:, rest] = splu(links[:, rest]).solve(-links[:, picks].toarray("F")).T
    except (RuntimeError, ValueError):
        raise SolverError("The rows of the penalty are not independent.") from None
    return np.vstack([null.T, singles])
