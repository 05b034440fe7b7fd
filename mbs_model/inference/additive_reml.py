"""Restricted maximum likelihood (REML) for several blocks, by average-information Newton steps.

`likelihood` gives the score. Its slope in the log of a block's lam is penalty / variance - df,
where df counts the block's penalised degrees of freedom. A penalty with another ell is replaced by
the squares of the same differences.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.additive.problems import GramQuadratic
from mbs_model.assembly.blocks import Block
from mbs_model.linalg.bordered.system import BorderedFactor

MAX_STEPS = 60
LONGEST = 3.0  # step in the log of a lam
SETTLED = 0.02  # the slope, as a share of df, at which lam is within about 3% of the best
VANISHED = 2e-3  # the df below which a block has shrunk to its null space
# Weights as multiples of the data's: where the search starts, and the least that it tries. From the
# rough side it meets a signal of high frequency before it meets the plateau beyond.
FIRST, LEAST = 3.0, 1e-7
BACKOFFS, CROWDED = 6, 0.5  # the start is made smoother while it spends this share of the rows
LEAST_LEFT = 0.7  # of the rows, once the lams have been paid for
NOISE = 1e-5  # of a score, from rounding


def square_weights(block: Block) -> Array:
    """The weight of each row of z at a lam of 1."""
    parts = [norm.scales ** (norm.ell if norm.ell < math.inf else 0) for norm in block.norms]
    return np.concatenate([np.empty(0), *parts])


class Point(NamedTuple):
    """The fit of a quadratic model at one lam for each block."""

    lam: Array
    x: Array
    z: Array
    factor: BorderedFactor
    variance: float  # of the response: the dispersion over the total weight
    score: float


class Reml:
    """``variance`` is None if it is to be estimated, from ``count`` independent rows."""

    def __init__(
        self, model: GramQuadratic, variance: float | None = None, count: float | None = None
    ) -> None:
        self.model, self.variance, self.system = model, variance, model.system()
        self.weights, self.rows = square_weights(model.stacked), model.shared.structure.rows
        self.free = np.array([block.null_basis.shape[1] for block in model.blocks])
        self.ranks = np.array([block.size for block in model.blocks]) - self.free
        self.residual_df = max((count or model.count) - self.free.sum(), 1.0)
        if self.ranks.sum() >= self.residual_df:
            # Many lams can together pass a fit through every row, where the likelihood often has
            # its peak. Each lam after the first costs a row, which makes that peak a pit.
            others = np.count_nonzero(self.ranks) - 1
            self.residual_df = max(self.residual_df - others, LEAST_LEFT * self.residual_df)
        self._owner = np.repeat(np.arange(len(self.rows)), [block.rows for block in model.blocks])
        self._gradient = model.gradient(np.zeros(model.size))

    def even_lam(self) -> Array:
        """For each block, the lam at which its penalty pulls as hard as the data."""
        structure, even = self.model.shared.structure, np.ones(len(self.rows))
        data, pulls = self.model.gram.diagonal(), self.weights @ structure.squared
        for number in structure.penalised:
            part = structure.columns[number]
            logs = np.log(pulls[part][pulls[part] > 0])
            even[number] = (data[part].mean() or data.mean()) / np.exp(logs.mean())
        return even

    def start(self, given: Array) -> Array:
        """``given``, with a first guess in the place of each NaN."""
        is_open = np.isnan(given)
        lam = np.where(is_open, FIRST * self.even_lam(), given)
        for _ in range(BACKOFFS * (self.ranks.sum() > self.residual_df)):
            dfs = self.at(lam).factor.traces() - self.free
            if dfs[is_open].sum() <= CROWDED * self.residual_df:
                break
            lam[is_open] *= math.exp(LONGEST)
        return lam

    def at(self, lam: Array) -> Point:
        weights = self.weights * lam[self._owner]
        factor = self.system.factor(weights)
        x, z, _ = factor.solve(self._gradient, refine=False)
        objective = self.model.misfit(x) + float(weights @ z**2)
        objective = max(objective, 1e-13 * self.model.spread**2)  # below that it is rounding
        score = factor.log_determinant() - float(self.ranks @ np.log(lam))
        if self.variance is None:
            score += self.residual_df * math.log(objective)
            return Point(lam, x, z, factor, objective / self.residual_df, score)
        return Point(lam, x, z, factor, self.variance, score + objective / self.variance)

    def likeliest(self, lam: Array, is_open: Array, steps: int = MAX_STEPS) -> tuple[Point, Array]:
        """The best point, and its blocks' penalised df. Only the lams that are open change."""
        even, point = self.even_lam(), self.at(lam)
        for left in range(steps, -1, -1):
            dfs = np.maximum(point.factor.traces() - self.free, 1e-12)
            pulls = self.weights * point.lam[self._owner] * point.z
            penalties = np.bincount(self._owner, pulls * point.z, len(dfs)) / point.variance
            slopes, room = penalties - dfs, np.log(LEAST * even / point.lam).clip(max=0)
            is_held = np.where(slopes < 0, dfs < VANISHED, room > -1e-9)
            moving = np.flatnonzero(is_open & ~is_held & (self.ranks > 0))
            if not left or (np.abs(slopes) <= SETTLED * np.minimum(dfs, 2.0))[moving].all():
                break
            newton = self._newton(point, pulls, penalties, slopes, moving)
            fixed_point = np.log(dfs[moving] / np.maximum(penalties[moving], 1e-300))
            fixed_point = fixed_point.clip(-LONGEST, LONGEST)  # Fellner and Schall's step
            for step in (newton, newton / 3, fixed_point, fixed_point / 4):
                lam = point.lam.copy()
                lam[moving] *= np.exp(np.maximum(step, room[moving]))
                if (trial := self.at(lam)).score < point.score + NOISE:
                    break
            else:
                break
            point = trial
        return point, dfs

    def _newton(
        self, point: Point, pulls: Array, penalties: Array, slopes: Array, moving: Array
    ) -> Array:
        structure = self.model.shared.structure
        gradient, sides = structure.transpose @ pulls, np.zeros((self.model.size, len(moving)))
        for place, number in enumerate(moving):
            sides[structure.columns[number], place] = gradient[structure.columns[number]]
        own, slopes = penalties[moving], slopes[moving]
        information = np.diag(own) - sides.T @ point.factor.solve_many(sides) / point.variance
        if self.variance is None:
            information -= np.outer(own, own) / self.residual_df
        # Where the score is all but flat, the least curvature makes the step the longest allowed.
        least = np.maximum(np.abs(slopes) / LONGEST, 1e-12)
        np.fill_diagonal(information, np.maximum(information.diagonal(), least))
        units = np.sqrt(information.diagonal())
        values, vectors = np.linalg.eigh(information / units / units[:, None])
        step = vectors @ ((slopes / units) @ vectors / np.maximum(values, 0.05)) / -units
        return np.asarray(step.clip(-LONGEST, LONGEST))
