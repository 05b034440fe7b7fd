"""Inference for an unweighted fit to dependent rows: its covariance, and its choice of lam.

With G the Gram matrix, S the penalty's and H = G + S, the covariance is v H^-1 (M + c S) H^-1, for
the `Meat` M. Its second part stands for the bias of smoothing, as in the usual v H^-1. Each block
has its own *design effect* c: the ratio of M to G on the functions that its penalty half damps.
To that block the noise looks independent with the variance c v, and REML chooses its lam so.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.problem import Quadratic
from mbs_model.inference.meat import DENSE, Meat
from mbs_model.inference.penalties import Penalties
from mbs_model.inference.reml import MAX_STEPS, VANISHED, Point, Reml
from mbs_model.linalg.base import BATCH_ENTRIES, Covariance, Factorisation

PROBES = 32  # random vectors that estimate a ratio of traces; it errs by a few percent
ROUNDS = 6  # of the design effects and the lams, in turn
SETTLED = 0.1  # the change in the log of every variance at which they end
ALIKE = 1.5  # blocks whose design effects differ by less share one REML
LEAST_FREE = 0.05  # the share of the rows that is taken to be left for the variance, at least


class Sandwich(Covariance):
    """H^-1 (M + c S) H^-1, where ``factor`` is that of H and ``effects`` has each block's c."""

    def __init__(self, model: Quadratic, factor: Factorisation, meat: Meat, effects: Array) -> None:
        self.model, self.factor, self.meat, self.effects = model, factor, meat, effects
        sizes = [block.size for block in model.blocks]
        # Each unknown's c. On a lattice, x has more of them than coefficients.
        self.spread = np.repeat(effects, sizes)[:, None] if len(sizes) > 1 else effects[:, None]

    def middle(self, x: Array, rights: Array) -> Array:
        """(M + c S) x, where H x = rights. Large weights would magnify the rounding in S x."""
        return self.meat.times(x) + self.spread * (rights - self.model.gram_times(x))

    def solve_many(self, rights: Array) -> Array:
        return self.factor.solve_many(self.middle(self.factor.solve_many(rights), rights))

    def drawn(self, root: Sparse, count: int, rng: np.random.Generator) -> Array:
        """The last rows of ``root`` are the penalty's."""
        sizes = np.sqrt(np.repeat(self.effects, np.diff(self.model.starts)))[:, None]
        penalty = root[root.shape[0] - len(sizes) :]
        rights = self.meat.scores(rng.standard_normal((self.meat.root.shape[0], count)))
        rights += penalty.T @ (sizes * rng.standard_normal((len(sizes), count)))
        return self.factor.solve_many(rights)


def _probes(rows: int, most: int) -> Array:
    """Columns P for which P P' is the identity; past ``most`` rows, only on average."""
    if rows <= most:
        return np.eye(rows)
    return np.random.default_rng(0).choice([-1.0, 1.0], (rows, PROBES)) / PROBES**0.5


def fitted_rows(factor: Factorisation, meat: Meat) -> float:
    """The trace of H^-1 M: how many rows' worth of noise the fit takes from the residuals."""
    rows, size = meat.root.shape
    scores = meat.scores(_probes(rows, min(DENSE, BATCH_ENTRIES // size)))
    return float(np.einsum("ij,ij", scores, factor.solve_many(scores)))


def design_effects(model: Quadratic, penalties: Penalties, meat: Meat, lam: Array) -> Array:
    """Each block's, at these lams of the parts; 1 if it has no penalty.

    Residuals understate what a rough fit has followed, so an estimate from clusters is at least 1.
    """
    rough, _, smooth, _ = penalties.ranges
    weights = penalties.weights * lam.clip(np.exp(rough), np.exp(smooth))[penalties.parts]
    factor, effects, starts = (
        model.system().factor(weights),
        np.ones(len(model.blocks)),
        model.starts,
    )
    for block in np.flatnonzero(np.diff(starts)):
        rows = slice(starts[block], starts[block + 1])
        probes = np.sqrt(weights[rows, None]) * _probes(rows.stop - rows.start, 2 * PROBES)
        x = factor.solve_many(model.differences[rows].T @ probes)
        if (plain := np.einsum("ij,ij", x, model.gram_times(x))) > 0:
            effects[block] = np.einsum("ij,ij", x, meat.times(x)) / plain
    return np.maximum(effects, 1.0 if meat.clusters else 1e-6)


class SandwichReml(Reml):
    """REML in which each block has the variance v c. ``meat_at`` gives the meat of a fit.

    Attributes
    ----------
    effects : ndarray
        Each block's c, at the last maximum.
    effect : float
        Their mean, weighted by df. The scores are those for the variance v times this.
    """

    def __init__(self, meat_at: Callable[[Point], Meat], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.meat_at, self.known = meat_at, self.variance

    @cached_property
    def _smoothest(self) -> Array:
        return np.exp(self.penalties.ranges.smooth)

    def maximise(self, given: Array, start: Array | None = None, steps: int = MAX_STEPS) -> Point:
        """With no ``start``, the design effects are first those of the smoothest fit."""
        is_open, blocks = np.isnan(given), self.penalties.blocks
        lam = given if start is None else np.where(is_open, start, given)
        is_cold, lam = np.isnan(lam), np.where(np.isnan(lam), self._smoothest, lam)
        point = self.at(lam)
        # A model of the noise gives v even from a fit that has followed the noise.
        if is_cold.any() and not self.meat_at(point).clusters:
            point = super().maximise(given, start, steps)
            point = self.at(np.maximum(point.lam, np.exp(self.penalties.ranges.even)))
        variance, self.effects = self._variances(point, lam)
        lam = np.where(is_cold, point.lam, lam)
        for number in range(ROUNDS if steps == MAX_STEPS else 1):
            before = variance * self.effects
            for group in _alike(self.effects, np.unique(blocks[is_open])):
                self.variance, is_own = float(before[group].mean()), np.isin(blocks, group)
                guess = np.where(is_cold & is_own & (number < 2), np.nan, lam)
                point = super().maximise(np.where(is_open & is_own, np.nan, lam), guess, steps)
                lam = point.lam
            variance, self.effects = self._variances(point, lam)
            if np.abs(np.log(variance * self.effects / before)).max() < SETTLED:
                break
        shares = self.dfs(point) + VANISHED * (self.penalties.ranks[blocks] > 0) + 1e-12
        self.effect = float(np.average(self.effects[blocks], weights=shares))
        self.variance = variance * self.effect
        return self.at(lam)

    def _variances(self, point: Point, lam: Array) -> tuple[float, Array]:
        """v from the residuals of this point, and the design effects at these lams."""
        model, meat = self.model, self.meat_at(point)
        df = float(self.dfs(point).sum() + self.penalties.free.sum())
        squares = max(model.misfit(point.x), 1e-13 * model.spread**2, model.rounding)
        spent = df if meat.clusters else fitted_rows(point.factor, meat)
        variance = self.known or squares / max(model.count - spent, LEAST_FREE * model.count)
        meat = relative(meat, variance, model.count, df)
        return variance, design_effects(model, self.penalties, meat, lam)


def relative(meat: Meat, variance: float, count: int, df: float) -> Meat:
    """The meat as a multiple of this v. One from clusters gets the usual correction, CR1."""
    if not meat.clusters:
        return meat
    correction = meat.clusters / (meat.clusters - 1) * (count - 1) / max(count - df, 1.0)
    return meat.scaled(correction / variance if variance else 0.0)


def _alike(effects: Array, blocks: Array) -> list[list[int]]:
    """The blocks in groups, from the largest design effect down."""
    groups: list[list[int]] = []
    for block in blocks[np.argsort(-effects[blocks], kind="stable")].tolist():
        if not groups or effects[groups[-1][0]] > ALIKE * effects[block]:
            groups.append([])
        groups[-1].append(block)
    return groups
