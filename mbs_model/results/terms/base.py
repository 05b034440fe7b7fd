"""What every fitted term has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.additive.points import term_rows
from mbs_model.linalg.base import batches
from mbs_model.results.estimate import Estimate
from mbs_model.results.terms.orders import Orders


class TermFit(ABC):
    """One term of an `AdditiveFit`.

    Attributes
    ----------
    name : str
    """

    def __init__(self, estimate: Estimate, number: int) -> None:
        self.estimate, self.number, self.basis = estimate, number, estimate.layout.bases[number]
        self.name, self.part = self.basis.term.name, estimate.layout.parts[number]
        self.own = estimate.coefficients[self.part]

    @property
    def df(self) -> float | None:
        """The term's share of the fit's degrees of freedom. The intercept has one more."""
        estimate, block = self.estimate, self.estimate.block(self.number)
        if not self.basis.term.is_penalised:
            return float(estimate.inference.model.blocks[block].size)
        return float(estimate.local.dfs[block]) if estimate.has_df else None

    @property
    def lam(self) -> float | None:
        """The weight of its penalty; None if it has none."""
        return float(self.estimate.lams[self.number]) if self.basis.term.is_penalised else None

    @abstractmethod
    def evaluate(self, columns: Sequence[Array], extrapolate: str = "constant") -> Array:
        # The term at columns from `read_terms`.
        ...

    def rows(self, columns: Sequence[Array], orders: Orders, extrapolate: str) -> Sparse:
        # The map from the fit's coefficients to a derivative of the term. NaN counts as 0.
        column, own = np.nan_to_num(columns[0], posinf=0, neginf=0), self.basis.slots[0]
        if not orders:
            return term_rows(self.estimate.layout, self.number, [column])
        is_slope = orders == {own.position: 1} and not own.is_levels
        slope = term_rows(self.estimate.layout, self.number, [np.full(len(column), 1.0 * is_slope)])
        return slope * float(is_slope)

    def unseen_variance(
        self, columns: Sequence[Array], orders: Orders, extrapolate: str
    ) -> Array | float:
        # At a new level, a random effect or a random curve is a draw from its prior.
        from scipy.sparse.linalg import splu

        if self.basis.levels is None or not (is_new := columns[-1] < 0).any():
            return 0.0
        estimate, size = self.estimate, self.basis.size // len(self.basis.levels)
        block = estimate.inference.model.blocks[estimate.block(self.number)]
        if not block.rows:  # with lam = 0 it could be anything
            return np.where(is_new, np.inf, 0.0)
        at_first = [*(column[is_new] for column in columns[:-1]), np.zeros(is_new.sum())]
        rows = self.rows(at_first, orders, extrapolate)[:, self.part][:, :size]
        weights = sparse.diags_array(estimate.posterior.weights[estimate.block_rows(self.number)])
        prior = splu(
            sparse.csc_array(block.differences[:, :size].T @ weights @ block.differences[:, :size])
        )
        dense = (rows[part].toarray().T for part in batches(*rows.shape))
        variances = np.zeros(len(is_new))
        variances[is_new] = np.concatenate([(some * prior.solve(some)).sum(0) for some in dense])
        return estimate.posterior.variance * variances

    def __repr__(self) -> str:
        return f"<Fit of {self.basis.term!r}>"
