"""Restricted maximum likelihood (REML) for the lams of a least-squares problem.

With S the penalty's matrix, H the Hessian of the objective and q the dimension of the null space,
the *score* is minus twice the log likelihood. Up to a constant it is

    (n - q) log(objective) + log det H - log det S     where the variance is estimated,
    objective / variance + log det H - log det S       where it is known.

Its slope in the log of a part's lam is that part's penalty over the variance, less its df. Several
lams are found by Newton's steps on the average information (Gilmour, Thompson and Cullis, 1995),
and a single one by a line search that can tell the highest of several modes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.inference.penalties import MARGIN, Penalties
from mbs_model.inference.scale_prior import scale_prior
from mbs_model.linalg.base import Factorisation

MAX_STEPS = 60
LONGEST = 3.0  # step in the log of a lam
SETTLED = 0.02  # the slope, as a share of df, at which lam is within about 3% of the best
# If a block has several parts, the fall in the score that a step must promise: with no prior on
# their ratios, and with one.
LEAST_GAIN = 0.002, 0.15
# Parts of one block can stand in for each other, and along such a ridge the information understates
# the curvature. So this share of the slope is added to it.
DAMPING = 0.5
VANISHED = 2e-3  # the df below which a block has shrunk to its null space
# Multiples of the even lam: where Newton's steps start, and the least that they try. From the rough
# side they meet a signal of high frequency before they meet the plateau beyond.
FIRST, LEAST = 8.0, 3e-7
BACKOFFS, CROWDED = 6, 0.5  # the start is made smoother while it spends this share of the rows
LEAST_LEFT = 0.7  # of the rows, once the lams have been paid for
NOISE = 1e-5  # of a score, from rounding
TIE = 0.01  # scores this close say nothing, and the smoother fit is taken
WIDENINGS = 8  # further strides of a line search, at an end that still scores best
PRECISION = 0.02  # of log(lam) in a line search; the fit then moves by under 1% of its error
BEYOND = 80.0, 35.0  # in log(lam), past the rough and the smooth end: the fit changes no more
LIMIT = 1e5  # times the smooth end: there the determinants are within 1e-6 of their limit


class Point(NamedTuple):
    """The fit at one lam for each part."""

    lam: Array
    weights: Array
    x: Array
    z: Array
    factor: Factorisation
    variance: float  # of the response: the dispersion over the total weight
    determinants: float
    score: float


class Reml:
    """The likelihood of a quadratic model, which has the blocks that ``penalties`` describe.

    Parameters
    ----------
    variance : float, optional
        That of the response, if it is known. Otherwise it is estimated from ``count`` rows.
    shrinks : bool
        Whether the ratios of one block's lams have the `scale_prior`.
    """

    # The design effect of each block, and their mean. These are for independent rows.
    effects: Array | float = 1.0
    effect = 1.0

    def __init__(
        self,
        model: Quadratic,
        penalties: Penalties,
        variance: float | None = None,
        count: float | None = None,
        shrinks: bool = False,
    ) -> None:
        self.model, self.penalties, self.variance = model, penalties, variance
        self.system, ranks, blocks = model.system(), penalties.ranks, penalties.blocks
        self.residual_df = max((count or model.count) - penalties.free.sum(), 1.0)
        if ranks.sum() >= self.residual_df:
            # Many lams can together pass a fit through every row, where the likelihood often has
            # its peak. Each block after the first costs a row, which makes that peak a pit.
            others = np.count_nonzero(ranks) - 1
            self.residual_df = max(self.residual_df - others, LEAST_LEFT * self.residual_df)
        self.gradient = model.gradient(np.zeros(model.stacked.unknowns))
        self._ranks = penalties.own_ranks
        self._limits = np.exp(
            [penalties.ranges.rough - BEYOND[0], penalties.ranges.smooth + BEYOND[1]]
        )
        self._last_dfs: tuple[Point, Array] | None = None
        self._least_gain = LEAST_GAIN[shrinks]
        self._centre, self._prior = penalties.neutral, np.zeros((len(blocks),) * 2)
        if shrinks:
            self._centre, self._prior = scale_prior(penalties, count or model.count)

    def at(self, lam: Array) -> Point:
        penalties, model, held = self.penalties, self.model, np.clip(lam, *self._limits)
        weights = penalties.weights * held[penalties.parts]
        factor = self.system.factor(weights)
        x, z, _ = factor.solve(self.gradient, refine=False)
        objective = model.misfit(x) + float(np.einsum("i,i,i", weights, z, z))
        objective = max(objective, 1e-13 * model.spread**2, model.rounding)  # or it is rounding
        determinants = factor.log_determinant() - float(self._ranks @ np.log(held))
        for shared in penalties.shared.values():
            determinants -= len(shared.rows) * shared.prior.log_determinant(held[shared.parts])
        apart = np.log(held) - self._centre
        variance = self.variance or objective / self.residual_df
        misfit = objective / variance if self.variance else self.residual_df * math.log(objective)
        score = misfit + determinants + float(apart @ self._prior @ apart)
        return Point(lam, weights, x, z, factor, variance, determinants, score)

    def limit(self) -> float:
        """The determinants as every lam grows. Less this, a score has no arbitrary constant."""
        return self.at(LIMIT * np.exp(self.penalties.ranges.smooth)).determinants

    def dfs(self, point: Point) -> Array:
        """Each part's degrees of freedom, beyond those of the null space."""
        if self._last_dfs is None or self._last_dfs[0] is not point:
            self._last_dfs = point, self._dfs(point)
        return self._last_dfs[1]

    def _dfs(self, point: Point) -> Array:
        penalties, dfs = self.penalties, np.zeros(len(point.lam))
        if (self._ranks[~penalties.is_shared] > 0).any():
            traces = self.system.traces(point.weights, factor=point.factor)
            dfs[: len(traces)] = traces - penalties.free
        if penalties.is_shared.any():
            groups = np.where(penalties.is_shared, np.cumsum(penalties.is_shared) - 1, -1)
            arguments = point.factor, point.weights, self.model.differences, groups[penalties.parts]
            traces = self.system.penalty_traces(*arguments)
            dfs[penalties.is_shared] = self._ranks[penalties.is_shared] - traces
        for shared in penalties.shared.values():
            dfs[shared.parts] += (
                len(shared.rows) * shared.prior.factor(point.lam[shared.parts]).traces()
            )
        return np.maximum(dfs, 1e-12)

    def maximise(self, given: Array, start: Array | None = None, steps: int = MAX_STEPS) -> Point:
        """The best point. ``given`` has each part's lam, or NaN where that is to be chosen.

        ``start`` has guesses, or NaN where there is none. ``steps`` limits those of Newton.
        """
        penalties, is_open = self.penalties, np.isnan(given)
        lam = given if start is None else np.where(is_open, start, given)
        unknown = np.unique(penalties.blocks[np.isnan(lam)]).tolist()
        if len(unknown) == 1 and (np.isnan(lam) == is_open).all():
            is_single = is_open.sum() == 1
            lam = self._line_search(lam, unknown[0], is_single)
            if is_single:
                return self.at(lam)
        elif unknown:
            lam = self._first_guess(lam, unknown)
        return self._climb(self.at(lam), is_open & (penalties.ranks[penalties.blocks] > 0), steps)

    def _first_guess(self, given: Array, blocks: list[int]) -> Array:
        penalties, is_open, logs = self.penalties, np.isnan(given), np.zeros(len(given))
        logs[blocks] = [penalties.range_of(block)[1] for block in blocks]
        lam = np.where(
            is_open, FIRST * np.exp(logs[penalties.blocks] + self.penalties.neutral), given
        )
        for _ in range(BACKOFFS * (penalties.ranks.sum() > self.residual_df)):
            if self.dfs(self.at(lam))[is_open].sum() <= CROWDED * self.residual_df:
                break
            lam[is_open] *= math.exp(LONGEST)
        return lam

    def _line_search(self, given: Array, block: int, is_precise: bool) -> Array:
        """The best common factor of one block's lams."""
        scores: dict[float, float] = {}

        def lam_at(log: float) -> Array:
            return np.where(np.isnan(given), np.exp(log + self.penalties.neutral), given)

        def at(log: float) -> float:
            if log not in scores:
                score = self.at(lam_at(log)).score
                scores[log] = score if math.isfinite(score) else math.inf
            return scores[log]

        # The likelihood can have a mode for each scale of the signal, so look at all scales first.
        rough, _, smooth, stride = self.penalties.range_of(block)
        scan = np.arange(smooth, min(rough, smooth - stride) - stride, -stride).tolist()
        values = [*map(at, scan)]
        for _ in range(WIDENINGS):
            if values[-1] < min(values[:-1]) - TIE:
                scan.append(scan[-1] - stride)
            elif values[0] < min(values[1:]) - 10 * TIE:
                scan.insert(0, scan[0] + stride)
            values = [*map(at, scan)]
        for place in range(1, len(scan) * is_precise):
            near, value = values[place - 1 : place + 2], values[place]
            # A parabola dips below the least of three points by at most an eighth of their range.
            hope = value - (max(near) - value) / 4
            if value == min(near) and hope <= min(values) and hope < values[0] - TIE:
                from scipy.optimize import minimize_scalar

                bounds = scan[min(place + 1, len(scan) - 1)], scan[place - 1]
                minimize_scalar(at, bounds=bounds, method="bounded", options={"xatol": PRECISION})
        best = min(scores, key=scores.__getitem__)
        return lam_at(scan[0] if values[0] <= scores[best] + TIE else best)

    def _climb(self, point: Point, is_open: Array, steps: int) -> Point:
        """Newton's steps from this point."""
        penalties, (_, even, smooth, _) = self.penalties, self.penalties.ranges
        highest = np.where(penalties.is_shared, smooth + math.log(MARGIN), math.inf)
        for _ in range(steps * bool(is_open.any())):
            dfs, logs, pulls = self.dfs(point), np.log(point.lam), point.weights * point.z
            sizes = np.bincount(penalties.parts, pulls * point.z, len(dfs)) / point.variance
            slopes = sizes - dfs + 2 * self._prior @ (logs - self._centre)
            room = (even + math.log(LEAST) - logs).clip(max=0), (highest - logs).clip(min=0)
            is_top = np.where(penalties.is_shared, room[1] < 1e-9, dfs < VANISHED)
            moving = np.flatnonzero(is_open & ~np.where(slopes < 0, is_top, room[0] > -1e-9))
            if (np.abs(slopes) <= SETTLED * np.minimum(dfs, 2.0))[moving].all():
                break
            newton = self._newton(point, pulls, sizes, slopes, moving)
            if penalties.shared and -slopes[moving] @ newton < 2 * self._least_gain:
                break
            # Fellner and Schall's step, which never needs a curvature.
            ratios = np.maximum(sizes - slopes, 1e-300)[moving] / np.maximum(sizes[moving], 1e-300)
            fixed_point = np.log(ratios).clip(-LONGEST, LONGEST)
            for step in (newton, newton / 3, fixed_point, fixed_point / 4):
                lam = point.lam.copy()
                lam[moving] *= np.exp(step.clip(room[0][moving], room[1][moving]))
                if (trial := self.at(lam)).score < point.score + NOISE:
                    break
            else:
                break
            point = trial
        return point

    def _newton(
        self, point: Point, pulls: Array, sizes: Array, slopes: Array, moving: Array
    ) -> Array:
        penalties, count = self.penalties, len(pulls)
        duals = sparse.csr_array(
            (pulls, penalties.parts, np.arange(count + 1)), (count, len(sizes))
        )
        sides = sparse.csr_array(duals.T @ self.model.differences)[moving]
        information = np.diag(sizes * (self._ranks > 0))
        for shared in penalties.shared.values():
            factor = shared.prior.factor(point.lam[shared.parts])
            is_own = shared.prior.groups[:, None] == np.arange(len(shared.parts))
            products = sum(
                factor.inner_products(pulls[rows, None] * is_own) for rows in shared.rows
            )
            unit = point.lam[shared.parts[0]] / shared.prior.basis.scale**2 * point.variance
            information[np.ix_(shared.parts, shared.parts)] = products / unit
        information += np.diag((self._ranks == 0) * DAMPING * np.abs(slopes))
        information = (information + 2 * self._prior)[np.ix_(moving, moving)]
        information -= point.factor.between(sides) / point.variance
        own, slopes = sizes[moving], slopes[moving]
        if self.variance is None:
            information -= np.outer(own, own) / self.residual_df
        # Where the score is all but flat, the least curvature makes the step the longest allowed.
        least = np.maximum(np.abs(slopes) / LONGEST, 1e-12)
        np.fill_diagonal(information, np.maximum(information.diagonal(), least))
        units = np.sqrt(information.diagonal())
        values, vectors = np.linalg.eigh(information / units / units[:, None])
        step = vectors @ ((slopes / units) @ vectors / np.maximum(values, 0.05)) / -units
        return np.asarray(step.clip(-LONGEST, LONGEST))
