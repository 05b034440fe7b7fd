"""The normal distribution from which standard errors and bands are drawn."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.problem import Quadratic
from mbs_model.errors import SpecError
from mbs_model.linalg.base import Covariance

LEAST_RESIDUAL_DF = 0.5
# Draws for a simultaneous band. 1000 give its width to 1.5%; small problems afford more.
DRAWS, DRAWN_ENTRIES = (1000, 4000), 2**21
LEAST_BEYOND = 10  # draws past the quantile; with fewer, or more points than below, use a bound
MOST_POINTS = 20_000


class Dispersion(NamedTuple):
    """A dispersion, with the degrees of freedom of its estimate: infinite if it is known."""

    value: float
    df: float = math.inf

    def quantile(self, tail: float) -> float:
        """The multiple of a standard error that is exceeded, on either side, with this chance."""
        from scipy.special import stdtrit

        return float(-stdtrit(self.df, tail / 2))

    def tail(self, multiples: Array) -> Array:
        """The inverse of `quantile`: a two-sided p-value."""
        from scipy.special import stdtr

        return 2 * stdtr(self.df, -np.abs(multiples))


def residual_dispersion(squares: float, count: float, df: float) -> Dispersion | None:
    """The estimate from a weighted residual sum of squares, if the fit leaves any freedom."""
    left = count - df
    return Dispersion(max(squares, 0.0) / left, left) if left >= LEAST_RESIDUAL_DF else None


def require_dispersion(dispersion: Dispersion | None) -> Dispersion:
    if dispersion is None:
        raise SpecError(
            "The fit leaves no residual degrees of freedom, so the noise cannot be estimated and "
            "there is no band. Raise lam, or add rows."
        )
    return dispersion


class Smoother(NamedTuple):
    """A fit with these weights on the squares of z. ``mean`` is None if it is the fit itself."""

    weights: Array
    factor: Covariance
    mean: Array | None = None


class Posterior:
    """A smoother's coefficients, whose covariance is ``variance`` times its factor's inverse."""

    def __init__(
        self, model: Quadratic, smoother: Smoother, dispersion: Dispersion, variance: float
    ) -> None:
        self.model, (self.weights, self.factor, self.reference) = model, smoother
        self.dispersion, self.variance = dispersion, variance

    def errors(self, rows: Sparse, fitted: Array) -> Array:
        """The standard errors of rows @ x, which the fit estimates as ``fitted``."""
        variances = self.variance * np.maximum(self.factor.variances(rows), 0.0)
        if self.reference is not None:
            variances += (rows @ self.reference - fitted) ** 2
        return np.sqrt(variances)

    def covariance(self, rows: Sparse, fitted: Array) -> Array:
        """The whole matrix, whose diagonal `errors` gives."""
        apart = np.zeros(len(fitted)) if self.reference is None else rows @ self.reference - fitted
        return self.variance * self.factor.between(rows) + np.outer(apart, apart)

    def simultaneous_quantile(self, rows: Sparse, tail: float, bound: bool = False) -> float:
        """The multiple of their standard errors that any of rows @ x exceeds with this chance.

        ``bound`` asks for Šidák's bound, which holds however they are correlated.
        """
        # Equal rows have equal sums under any weights, and others all but never do.
        rng = np.random.default_rng(0)
        if not bound:
            rows = rows[np.unique(rows @ rng.random(rows.shape[1]), return_index=True)[1]]
        points, single = rows.shape[0], self.dispersion.quantile(tail)
        sidak = self.dispersion.quantile(-math.expm1(math.log1p(-tail) / max(points, 1)))
        count = int(np.clip(DRAWN_ENTRIES // max(points, self.model.size), *DRAWS))
        if bound or not 1 < points <= MOST_POINTS or count * tail < LEAST_BEYOND:
            return sidak
        drawn = np.abs(self.factor.draws(rows, self._root, count, rng))
        sizes = np.sqrt(np.maximum(self.factor.variances(rows), 0.0))
        drawn /= np.where(sizes > 0, sizes, np.inf)[:, None]
        largest = drawn.max(axis=0)
        if self.dispersion.df < math.inf:
            largest /= np.sqrt(rng.chisquare(self.dispersion.df, count) / self.dispersion.df)
        return float(np.clip(np.quantile(largest, 1 - tail), single, sidak))

    @cached_property
    def _root(self) -> Sparse:
        penalty = sparse.diags_array(np.sqrt(self.weights)) @ self.model.differences
        return sparse.vstack([self.model.design, penalty], format="csr")
