"""Forward selection among sets of random effects, by what each would add to the marginal likelihood.

A set's gain follows from the fit that is already there, with no new one (Tipping and Faul, 2003).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.gram_design import GramAssembly
from mbs_model.assembly.problem import Rowwise
from mbs_model.data.rows import Data
from mbs_model.linalg.base import Factorisation
from mbs_model.tuning.likelihood import Likelihood

RATIOS = np.geomspace(1e-2, 1e10, 61)  # of signal to noise in the best-known effect, to be tried


class Squares(NamedTuple):
    """Weighted least squares at a fit. Every row is multiplied by the root of its weight.

    ``factor`` is of design.T @ design + S, and ``variance`` is that of a residual.
    """

    design: Sparse
    roots: Array
    residuals: Array
    factor: Factorisation
    variance: float

    @classmethod
    def at(cls, likelihood: Likelihood, rows: Data) -> Squares:
        assembly, point = likelihood.assembly, likelihood.point
        assert isinstance(assembly, GramAssembly)
        design = assembly.design.matrix(rows)
        weights, eta = rows.counted_weights(), design @ assembly.standard(point.x)
        eta += rows.checked_offset()
        weights = weights / weights.sum()
        _, slope, bend = likelihood.family.scoring(rows.counted(rows.y), eta, weights, len(eta))
        factor, total = point.factor, float(weights @ bend)
        if isinstance(problem := likelihood.problem, Rowwise):  # its weights are one step behind
            model = problem.least_squares(weights * bend, eta, total)
            factor = model.system().factor(point.weights * likelihood.unit / total)
        roots = np.sqrt(weights * bend / total)
        design = sparse.diags_array(roots) @ design[:, assembly.coordinates.kept]
        return cls(design, roots, -roots * slope / bend, factor, point.variance)


class Proposal(NamedTuple):
    """``effects`` has a column for each random effect, and ``odds`` are twice the log odds against.

    ``what`` says what the effects stand for.
    """

    what: Any
    effects: Array | Sparse
    odds: float


def selected(squares: Squares, proposals: Iterable[Proposal]) -> Iterator[tuple[Any, float]]:
    """Each ``what`` that beats its odds, the strongest first, with its ratio of signal to noise.

    A gain seldom rises when another set is added, so only the leader's is brought up to date.
    """
    waiting, chosen = [_Effects(squares, own) for own in proposals], list[_Effects]()
    while waiting and (best := max(waiting, key=lambda own: own.surplus)).surplus > 0:
        if len(best.shared) < len(chosen):
            best.allow_for(chosen)
        else:
            waiting.remove(best)
            chosen.append(best)
            yield best.what, best.ratio


class _Effects:
    """``left`` and ``slopes`` are their sums of products, less what the model so far explains."""

    def __init__(self, squares: Squares, proposal: Proposal) -> None:
        (self.what, effects, self.odds), residuals = proposal, squares.residuals
        self.effects = effects = effects * squares.roots[:, None]
        self.seen = _dense(squares.design.T @ effects)
        self.taken = squares.factor.solve_many(self.seen)
        self.left = _dense(effects.T @ effects) - self.seen.T @ self.taken
        self.slopes, self.shared = residuals @ effects, list[tuple[Array, Array]]()
        # Where the noise is larger on the rows that the effects rest on, their gain is worth less.
        squared = effects * effects
        sizes = squared @ (1 / np.maximum(squared.sum(axis=0), 1e-300))
        excess = sizes @ residuals**2 / max(sizes.sum() * np.mean(residuals**2), 1e-300)
        self.variance = squares.variance * max(excess, 1.0)
        self._weigh()

    def allow_for(self, chosen: list[_Effects]) -> None:
        for other in chosen[len(self.shared) :]:
            shared = _dense(other.effects.T @ self.effects) - other.seen.T @ self.taken
            for (theirs, _), (_, solved) in zip(other.shared, self.shared, strict=True):
                shared -= theirs.T @ solved
            solved = other.vectors @ (other.vectors.T @ shared / other.precisions[:, None])
            self.left -= shared.T @ solved
            self.slopes -= other.slopes @ solved
            self.shared.append((shared, solved))
        self._weigh()

    def _weigh(self) -> None:
        """Twice the most that the log likelihood can gain, less the odds."""
        values, self.vectors = np.linalg.eigh(self.left)
        if not values[-1] > 1e-12:
            self.surplus = -np.inf
            return
        values, priors = np.maximum(values, 0), RATIOS[:, None] / values[-1]
        explained = (self.slopes @ self.vectors) ** 2 / (values + 1 / priors) / self.variance
        best = (gains := (explained - np.log1p(priors * values)).sum(axis=1)).argmax()
        self.surplus, self.ratio = float(gains[best]) - self.odds, float(RATIOS[best])
        self.precisions = values + 1 / priors[best]


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
