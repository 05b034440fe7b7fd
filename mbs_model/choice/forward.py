"""Forward selection of sets of random effects, by what each adds to the marginal likelihood.

A set's gain follows from the fit that is already there, with no new one (Tipping and Faul, 2003).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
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
    has_dispersion: bool

    @classmethod
    def at(cls, likelihood: Likelihood, rows: Data) -> Squares:
        problem, point = likelihood.problem, likelihood.point
        design, weights = likelihood.assembly.rows_on_x(rows), rows.counted_weights()
        eta = design @ point.x + problem.shift + rows.checked_offset()
        weights = weights / weights.sum()
        _, slope, bend = likelihood.family.scoring(rows.counted(rows.y), eta, weights, len(eta))
        factor, total = point.factor, float(weights @ bend)
        if isinstance(problem, Rowwise):  # its weights are one step behind
            model = problem.least_squares(weights * bend, eta, total)
            factor = model.system().factor(point.weights * likelihood.unit / total)
        roots = np.sqrt(weights * bend / total)
        design = sparse.diags_array(roots) @ design
        has_dispersion = not likelihood.family.has_link or problem.loss.has_dispersion
        return cls(design, roots, -roots * slope / bend, factor, point.variance, has_dispersion)


class Proposal(NamedTuple):
    """``effects`` has a column for each random effect, and ``odds`` are twice the log odds against.

    ``what`` says what the effects stand for.
    """

    what: Any
    effects: Array | Sparse
    odds: float


def selected(squares: Squares, proposals: Iterable[Proposal]) -> Iterator[tuple[Any, float]]:
    """Each ``what`` that beats its odds, the strongest first, with its ratio of signal to noise.

    What a set explains seldom grows when another is added, so only the leader allows for that.
    """
    waiting, chosen = [_Effects(squares, own) for own in proposals], list[_Effects]()
    if not waiting:
        return
    noise = squares.residuals**2, squares.variance
    taken = squares.factor.solve_many(np.hstack([own.seen for own in waiting]))
    stops = np.cumsum([own.seen.shape[1] for own in waiting])
    for own, part in zip(waiting, np.hsplit(taken, stops), strict=False):
        own.allow_for_fit(part)
        own.weigh(*noise)
    while waiting and (best := max(waiting, key=lambda own: own.surplus)).surplus > 0:
        if len(best.shared) < len(chosen):
            best.allow_for(chosen)
            best.weigh(*noise)
            continue
        yield best.what, best.ratio
        waiting.remove(best)
        chosen.append(best)
        noise = _noise_after(squares, chosen)
        for own in waiting:
            own.weigh(*noise)


class _Effects:
    """``left`` and ``slopes`` are their sums of products, less what the model so far explains.

    ``shared`` has their products with each set that was chosen, and those `solved` by that set.
    """

    def __init__(self, squares: Squares, proposal: Proposal) -> None:
        self.what, effects, self.odds = proposal
        self.effects = effects = effects * squares.roots[:, None]
        self.seen = _dense(squares.design.T @ effects)
        self.left = _dense(effects.T @ effects)
        self.slopes, self.shared = squares.residuals @ effects, list[tuple[Array, Array]]()
        squared = effects * effects
        self.shares = squared @ (1 / np.maximum(squared.sum(axis=0), 1e-300)) / effects.shape[1]

    def allow_for_fit(self, taken: Array) -> None:
        """``taken`` has the coefficients with which the fit would follow each effect."""
        self.taken = np.ascontiguousarray(taken)
        self.left -= self.seen.T @ self.taken
        self._diagonalise()

    def allow_for(self, chosen: list[_Effects]) -> None:
        for other in chosen[len(self.shared) :]:
            shared = _dense(other.effects.T @ self.effects) - other.seen.T @ self.taken
            for (theirs, _), (_, solved) in zip(other.shared, self.shared, strict=True):
                shared -= theirs.T @ solved
            self.shared.append((shared, solved := other.solved(shared)))
            self.left -= shared.T @ solved
            self.slopes -= other.slopes @ solved
        self._diagonalise()

    def _diagonalise(self) -> None:
        values, self.vectors = np.linalg.eigh(self.left)
        self.is_spanned = not values[-1] > 1e-12
        self.values, self.unit = np.maximum(values, 0), max(values[-1], 1e-12)
        priors = RATIOS[:, None] / self.unit
        self.explained = (1 / (self.values + 1 / priors)) @ (self.slopes @ self.vectors) ** 2
        self.costs = np.log1p(priors * self.values).sum(axis=1)

    def weigh(self, squared_residuals: Array, variance: float) -> None:
        """The ``surplus`` is twice the most that the log likelihood can gain, less the odds."""
        # Where the noise is larger on the rows that the effects rest on, their gain is worth less.
        excess = self.shares @ squared_residuals / (squared_residuals.mean() or 1.0)
        gains = self.explained / (variance * max(excess, 1.0)) - self.costs
        self.surplus = -np.inf if self.is_spanned else float(gains.max()) - self.odds
        self.ratio = float(RATIOS[gains.argmax()])
        self.precisions = self.values + self.unit / self.ratio

    def solved(self, rights: Array) -> Array:
        """Each column, times the covariance of the effects over the variance of the noise."""
        return np.asarray((self.vectors / self.precisions) @ (self.vectors.T @ rights))


def _noise_after(squares: Squares, chosen: list[_Effects]) -> tuple[Array, float]:
    """The squared residuals and their variance, with these sets in the model."""
    coefficients = [own.solved(own.slopes) for own in chosen]
    residuals, taken = squares.residuals.copy(), np.zeros(squares.design.shape[1])
    for own, b in zip(chosen[::-1], coefficients[::-1], strict=True):
        for earlier, (_, solved) in zip(coefficients, own.shared, strict=False):
            earlier -= solved @ b
        residuals -= own.effects @ b
        taken += own.taken @ b
    squared, variance = (residuals + squares.design @ taken) ** 2, squares.variance
    spent = sum((own.values / own.precisions).sum() for own in chosen) / len(residuals)
    if squares.has_dispersion and spent < 1:
        share = squared.sum() / (squares.residuals @ squares.residuals) / (1 - spent)
        variance *= float(np.clip(share, 1 / RATIOS[-1], 1))
    return squared, variance


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
