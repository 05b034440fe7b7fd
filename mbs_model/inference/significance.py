"""The test that a penalised term is zero.

A fit's own lam was chosen on the same rows, and under ell = 1 so were its breakpoints. So neither
is used. The score of the term, with the other terms refitted, is smoothed by each of a ladder of
lams that is fixed by the design, as in the variance-component tests of Zhang and Lin (2003). Each
of those quadratic forms is a weighted sum of chi-squared variables. Their p-values are combined by
the Cauchy rule (Liu and Xie, 2020), which holds however they are correlated.
"""

import math
from collections.abc import Iterator

import numpy as np

from mbs_model._types import Array
from mbs_model.inference.covariance import Inference
from mbs_model.inference.posterior import Posterior
from mbs_model.inference.sandwich import Sandwich
from mbs_model.linalg.base import Factorisation

FUNCTIONS = 128  # the most of a term's smoothest functions that the ladder reads
SWEEPS = 3  # of the subspace iteration that finds them
RUNG = 2.5  # the factor in df from one lam to the next
SEEN = 1e-9  # of a function's sum of squares: with less left by the other terms, it is theirs
BEYOND = 0.05  # the share of the level that goes to the rest of a term with more functions
KNOWN = 1e8  # the df that stand for a dispersion that is known
SMALLEST, HIGHEST = 1e-300, 0.99  # p-values; one nearer to 1 would outweigh the others


def wald_p_value(
    estimates: Array, covariance: Array, df: float, is_clustered: bool
) -> float | None:
    """For coefficients that are all zero. A covariance from clusters gets Hotelling's F."""
    from scipy.stats import f

    is_free = covariance.diagonal() > 0
    sizes, count = np.sqrt(covariance.diagonal()[is_free]), int(is_free.sum())
    left = min(df, KNOWN) - (count - 1) * is_clustered
    if not count or left < 1:
        return None
    ratios, correlation = estimates[is_free] / sizes, covariance[np.ix_(is_free, is_free)]
    square = ratios @ np.linalg.solve(correlation / sizes / sizes[:, None], ratios)
    return float(f.sf(square / count * left / min(df, KNOWN), count, left))


class TermTest:
    """Of the term with this number. If it holds the intercept, the test is that it is constant."""

    def __init__(self, inference: Inference, posterior: Posterior, number: int) -> None:
        model, block = inference.model, inference.assembly.blocks[number]
        self.model, self.posterior, self.penalties = model, posterior, inference.penalties
        self.block, self.rows, self.size = (
            block,
            inference.rows_of(number),
            model.blocks[block].size,
        )
        self.is_clustered = inference.is_clustered
        owners = np.repeat(np.arange(len(model.blocks)), [own.size for own in model.blocks])
        self.is_own = np.resize(owners == block, model.stacked.unknowns)[:, None]
        self.first = int(self.is_own.argmax())
        self.with_y = model.gradient(np.zeros(model.stacked.unknowns)) / -2

    def p_value(self) -> float | None:
        """None if the other terms span all of it, or if there is no noise to measure it by."""
        functions, rights, roughness = self._smoothest()
        if not len(roughness) or not self.posterior.variance:
            return None
        scores, covariance = self._scores(functions, rights)
        tails = []
        for shares in _ladder(roughness):
            roots = np.sqrt(shares)
            weights = np.linalg.eigvalsh(roots * covariance * roots[:, None]).clip(min=SMALLEST)
            weights, df = weights[weights >= SEEN * weights[-1]], self.posterior.dispersion.df
            if self.is_clustered:  # each direction has its own estimate of the variance
                df *= 1 / np.sum((weights / weights.sum()) ** 2)
            tails.append(_tail(float(shares @ scores**2), weights, df))
        angles = np.pi * np.clip(tails, SMALLEST, HIGHEST)
        p_value = math.atan2(1, np.mean(1 / np.tan(angles))) / math.pi
        if self.size <= FUNCTIONS or self.is_clustered:
            return p_value
        return min(p_value / (1 - BEYOND), self._scheffe() / BEYOND, 1.0)

    def _factor(self, log_lam: float) -> Factorisation:
        """With the other terms as they were fitted."""
        weights = self.posterior.weights.copy()
        weights[self.rows] = self.penalties.weights[self.rows] * math.exp(log_lam)
        return self.model.system().factor(weights)

    def _solved(self, factor: Factorisation, rights: Array) -> tuple[Array, Array]:
        """Functions of the term less their fit by all else, from rights on its own unknowns."""
        functions, constant = factor.solve_many(rights), self.model.stacked.constant
        if len(self.model.blocks) > 1 or constant is None:
            return functions, rights
        means = self.model.gram_times(constant)
        own = means @ functions / (means @ constant)
        return functions - np.outer(constant, own), rights - np.outer(means, own)

    def _smoothest(self) -> tuple[Array, Array, Array]:
        """Such functions, orthonormal and with a diagonal penalty; their rights; that diagonal."""
        (_, even, smooth, _), count = self.penalties.range_of(self.block), min(self.size, FUNCTIONS)
        rights = np.zeros((len(self.is_own), count))
        if not count:
            return rights, rights, np.empty(0)
        # A lam that leaves about a third of them, so that neither end is lost to rounding.
        share = math.log(3 * self.size / count) / math.log(3 * self.size)
        factor, rng = self._factor(even + share * (smooth - even) / 2), np.random.default_rng(0)
        own = np.eye(count) if count == self.size else rng.standard_normal((self.size, count))
        rights[self.first : self.first + self.size] = own
        for _ in range(1 if count == self.size else SWEEPS):
            functions, solved = self._solved(factor, rights)
            pulls = self.model.gram_times(functions) * self.is_own
            values, vectors = np.linalg.eigh(functions.T @ solved)
            basis = (vectors / np.sqrt(np.abs(values) + SMALLEST))[:, values > 1e-13 * values[-1]]
            kept, vectors = np.linalg.eigh(basis.T @ (functions.T @ pulls) @ basis)
            basis, kept = (
                (basis @ vectors)[:, kept > SEEN] / np.sqrt(kept[kept > SEEN]),
                kept[kept > SEEN],
            )
            if not len(kept):
                break
            rights = pulls @ basis
        return functions @ basis, solved @ basis, np.where(kept < 1 - SEEN, 1 / kept - 1, 0.0)

    def _scores(self, functions: Array, rights: Array) -> tuple[Array, Array]:
        """Their products with y, and the covariance of those if the term is zero."""
        middle = self.model.gram_times(functions) * self.is_own
        if isinstance(sandwich := self.posterior.factor, Sandwich):
            own_penalty = sandwich.spread * (rights * self.is_own - middle)
            middle = sandwich.middle(functions, rights) - own_penalty
        return self.with_y @ functions / math.sqrt(self.posterior.variance), functions.T @ middle

    def _scheffe(self) -> float:
        """For a signal too rough for the ladder: the score of a rough fit, by Scheffé's bound."""
        from scipy.stats import f

        _, even, smooth, _ = self.penalties.range_of(self.block)
        without = self._factor(smooth).solve_many(self.with_y[:, None])
        rights = (self.with_y[:, None] - self.model.gram_times(without)) * self.is_own
        (score,), ((variance,),) = self._scores(*self._solved(self._factor(even), rights))
        count, df = min(self.size, self.model.count), min(self.posterior.dispersion.df, KNOWN)
        return float(f.sf(score**2 / variance / count, count, df)) if variance > 0 else 1.0


def _ladder(roughness: Array) -> Iterator[Array]:
    """What each lam keeps of each function, from only those that are free to all."""
    if (free := int(np.count_nonzero(roughness == 0))) and free < len(roughness):
        yield 1.0 * (roughness == 0)
    logs = np.linspace(30, -30, 241)
    dfs, df = (1 / (1 + np.exp(logs)[:, None] * roughness)).sum(axis=1), RUNG * max(free, 0.5)
    while RUNG**0.5 * df < len(roughness):
        yield 1 / (1 + math.exp(np.interp(df, dfs, logs)) * roughness)
        df *= RUNG
    yield np.ones(len(roughness))


def _tail(statistic: float, weights: Array, df: float) -> float:
    """The chance that a weighted sum of chi-squares, over an estimate of 1 on df, is larger.

    It is exact for equal weights, and otherwise Kuonen's (1999) saddle-point approximation.
    """
    from scipy.optimize import brentq
    from scipy.special import fdtrc, ndtr

    df, ratio = min(df, KNOWN), statistic / weights.sum()
    weights = weights / weights.sum()
    if np.ptp(weights) <= 1e-6 * weights[-1] or not 0.01 < abs(ratio - 1) < 1e12 or ratio < 1e-9:
        return float(fdtrc(1 / (weights @ weights), df, ratio))
    sizes, counts = np.append(weights, -ratio / df), np.append(np.ones(len(weights)), df)

    def slope(t: float) -> float:
        return float(counts @ (sizes / (1 - 2 * t * sizes)))

    t = brentq(slope, *(1 - 1e-15) / (2 * np.array([sizes[-1], weights[-1]])), maxiter=500)
    w = math.copysign(math.sqrt(counts @ np.log1p(-2 * t * sizes)), t)
    v = t * math.sqrt(2 * counts @ (sizes / (1 - 2 * t * sizes)) ** 2)
    return float(ndtr(-w - math.log(v / w) / w))
