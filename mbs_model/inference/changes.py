"""Change points: the breakpoints of an ell = 1 curve that a least-squares refit cannot do without.

The penalty spreads one change over several breakpoints, shrinks them all, and adds some for noise.
So the curve is refitted, free of penalty, with differences only at its breakpoints. Those whose t
statistics fall short of Bonferroni's bound are dropped, the weakest of each neighbourhood first.
Their variances allow for dependent rows, and for noise whose size changes along the curve.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.inference.meat import Meat
from mbs_model.inference.posterior import Dispersion
from mbs_model.inference.sandwich import Sandwich
from mbs_model.linalg.base import Covariance

# Bonferroni's level. Changes also come in pairs, which it does not count; with them, noise alone
# gave a change in about 3% of simulated samples.
FALSE_ALARM = 0.01
FEW = 0.1  # a refit with breakpoints at a smaller share of the rows estimates the noise fairly
FEWEST, BLUR = 10, 3  # the residuals in a piece of even noise; the nodes by which it may be missed
LEAST_SHARE = 0.02  # of the mean variance, that a piece is given however well it is fitted
WEAK = 10  # times the bound: a weaker kink may only make up for a misplaced neighbour
MOST_WEAK = 3  # the weak kinks that are tried, as each costs a relocation
RELOCATIONS = 20  # steps of Muggeo's (2003) iteration, which takes about five


class _Refit(NamedTuple):
    support: Array
    x: Array
    z: Array
    misfit: float
    statistics: Callable[..., Array]  # the squares of the differences, over their variances


class Noise(NamedTuple):
    """What the tests need to know of the noise.

    Attributes
    ----------
    variance : callable
        Gives that of the model's response, by some other way than a refit.
    at_nodes : callable
        For a fit x, the squared residuals at each node of the curve, and how many they are.
    meat, df
        The relative `Meat` of dependent rows, and the df of the variance.
    factor : float
        What multiplies every variance.
    """

    variance: Callable[[], float]
    at_nodes: Callable[[Array], tuple[Array, Array]]
    meat: Meat | None
    df: float
    factor: float


class Segmentation:
    """Least squares in which one curve may have differences only on a support.

    Parameters
    ----------
    places : ndarray
        The rows of z that are the curve's. Supports count within them.
    weights : ndarray
        Of the squares of all the other rows.
    spent : float
        The degrees of freedom that the fit uses, besides those of the support.
    noise : Noise
    """

    def __init__(
        self,
        model: Quadratic,
        places: Array,
        weights: Array,
        spent: float,
        noise: Noise,
    ) -> None:
        self.model, self.places, self.system = model, places, model.system()
        self.spent, self.noise = spent, noise
        self.profile: Array | None = None  # the variance at each node, over its mean
        self.loose, self.rigid = (extreme[places] for extreme in self.system.extremes())
        self.others = weights.copy()
        self.others[places] = 0
        self.gradient = model.gradient(np.zeros(model.stacked.unknowns))
        tests = min(len(places), model.count)
        self.tail = FALSE_ALARM / tests
        self.bound = Dispersion(1.0, noise.df).quantile(self.tail) ** 2

    def changes(self, support: Array, are_kinks: bool) -> tuple[Array, Array]:
        """The rows that noise does not explain, and their sizes."""
        refit = self._pruned(self._refit(support))
        while len(refit.support) and self.noise.meat is None:
            self.profile = variance_profile(*self.noise.at_nodes(refit.x), self.tail)
            refit, before = self._pruned(refit), refit
            if refit is before:
                break
        # A step is found where it lies, but a kink is often missed by a little, or straddled.
        while are_kinks and len(refit.support):
            refit, before = self._pruned(self._merged(self._relocated(refit))), refit
            if len(refit.support) == len(before.support):
                refit = self._thinned(refit)
            if len(refit.support) == len(before.support):
                break
        return refit.support, refit.z[refit.support]

    def _refit(self, support: Array) -> _Refit:
        weights, rows = self.others.copy(), self.places[support]
        weights[self.places], weights[rows] = self.rigid, self.loose[support]
        factor = self.system.factor(weights)
        x, z, _ = factor.solve(self.gradient)

        def statistics(is_plain: bool = False) -> Array:
            covariance, times = (
                cast(Covariance, factor),
                1.0 if is_plain else self._unevenness(support),
            )
            if self.noise.meat is not None and not is_plain:
                covariance = Sandwich(
                    self.model, factor, self.noise.meat, np.ones(len(self.model.blocks))
                )
            variances = covariance.variances(self.model.differences[rows]) * times
            return z[rows] ** 2 / np.maximum(variances, 1e-300)

        misfit = self.model.misfit(x) + float(self.others @ z**2)
        return _Refit(support, x, z[self.places], misfit, statistics)

    def _unevenness(self, support: Array) -> Array | float:
        """The `profile` of the pieces on each side of each difference. The shorter weighs more."""
        if self.profile is None:
            return 1.0
        size = len(self.profile)
        cuts = (support + 1) * size // (len(self.places) + 1)
        ends, sums = np.concatenate([[0], cuts, [size]]), np.append(0, np.cumsum(self.profile))
        lengths = np.maximum(np.diff(ends), 1)
        firsts = np.minimum(ends[:-1], size - 1)
        parts = (sums[firsts + lengths] - sums[firsts]) / lengths**2
        return np.asarray((parts[:-1] + parts[1:]) / (1 / lengths[:-1] + 1 / lengths[1:]))

    def _threshold(self, refit: _Refit) -> float:
        """The gain in misfit that a change must bring."""
        count = self.model.count
        own = self.noise.factor * refit.misfit / max(count - len(refit.support) - self.spent, 1)
        variance = own if len(refit.support) < FEW * count else self.noise.variance()
        return self.bound * max(variance, 1e-13 * self.model.spread**2, self.model.rounding)

    def _excess(self, refit: _Refit, at: int) -> float:
        """The variance of one difference, over what it would be under even, independent noise."""
        if self.noise.meat is None and self.profile is None:
            return 1.0
        return float(refit.statistics(True)[at] / (refit.statistics()[at] or 1.0))

    def _pruned(self, refit: _Refit) -> _Refit:
        while len(refit.support):
            gains = refit.statistics()
            around = np.pad(gains, 2, constant_values=np.inf)
            is_weakest = gains < np.minimum(around[:-4], around[1:-3])
            is_weakest &= gains <= np.minimum(around[3:-1], around[4:])
            if not (dropped := is_weakest & (gains < self._threshold(refit))).any():
                break
            refit = self._refit(refit.support[~dropped])
        return refit

    def _relocated(self, refit: _Refit) -> _Refit:
        """Free each row's neighbour too. Their shares of the kink say where it really lies."""
        last = len(self.places) - 1
        for _ in range(RELOCATIONS):
            here = refit.support
            beside = np.where(here < last, here + 1, here - 1)
            z = self._refit(np.union1d(here, beside)).z
            with np.errstate(all="ignore"):
                step = np.nan_to_num((beside - here) * z[beside] / (z[here] + z[beside]))
            step = np.clip(step, -last, last)
            while np.round(step).any():
                moved = self._refit(np.unique(np.clip(here + np.round(step), 0, last).astype(int)))
                if moved.misfit < refit.misfit:
                    break
                step /= 2
            else:
                break
            refit = moved
        return refit

    def _thinned(self, refit: _Refit) -> _Refit:
        """Drop one kink, if the others fit as well once they have moved."""
        gains, threshold = refit.statistics(), self._threshold(refit)
        for at in np.argsort(gains)[: min(len(gains) - 1, MOST_WEAK)]:
            if gains[at] < WEAK * threshold:
                fewer = self._relocated(self._refit(np.delete(refit.support, at)))
                if fewer.misfit - refit.misfit < threshold * self._excess(refit, at):
                    return fewer
        return refit

    def _merged(self, refit: _Refit) -> _Refit:
        """Put one kink at the centre of two of the same sign, wherever that fits as well."""
        at = 0
        while at + 1 < len(refit.support):
            pair = refit.support[at : at + 2]
            if refit.z[pair].prod() > 0 and pair[1] > pair[0] + 1:
                # A kink between two knots takes both of them.
                below = min(int(np.average(pair, weights=refit.z[pair])), pair[1] - 1)
                merged = self._refit(
                    np.union1d(np.setdiff1d(refit.support, pair), [below, below + 1])
                )
                if merged.misfit - refit.misfit < self._threshold(refit) * self._excess(refit, at):
                    refit = merged
            at += 1
        return refit


def variance_profile(squares: Array, counts: Array, tail: float) -> Array | None:
    """A variance that is constant in pieces, over its mean; None if one piece serves.

    The pieces come from binary segmentation by Schwarz's criterion (Chen and Gupta, 1997). That of
    a short piece is uncertain, and is raised as Student's quantile at this ``tail`` is.
    """
    from scipy.ndimage import maximum_filter1d

    if not squares.any():
        return None
    squares = squares / squares.sum() * counts.sum() + LEAST_SHARE * counts
    sums, totals = np.append(0, np.cumsum(squares)), np.append(0, np.cumsum(counts))

    def deviance(start: Array | int, stop: Array | int) -> Array:
        count = totals[stop] - totals[start]
        with np.errstate(all="ignore"):
            return np.where(
                count >= FEWEST, count * np.log((sums[stop] - sums[start]) / count), np.inf
            )

    profile, pieces = np.ones(len(counts)), [(0, len(counts))]
    while pieces:
        start, stop = pieces.pop()
        cuts = np.arange(start, stop)
        split = deviance(start, cuts) + deviance(cuts, stop)
        if split.min() + 3 * np.log(totals[-1]) < deviance(start, stop):
            pieces += [(start, cuts[split.argmin()]), (cuts[split.argmin()], stop)]
        else:
            count = totals[stop] - totals[start]
            own, whole = (Dispersion(1.0, df).quantile(tail) for df in (count, totals[-1]))
            profile[start:stop] = (sums[stop] - sums[start]) / count * (own / whole) ** 2
    return maximum_filter1d(profile, 2 * BLUR + 1) if np.ptp(profile) else None
