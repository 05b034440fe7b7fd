"""The normal distribution from which bands are drawn.

With ell = 2 it is the fit's own posterior, whose covariance is the dispersion times the inverse
Hessian. Any other fit borrows that of a *reference*: the fit with ell = 2 and the same orders, at
the lam that REML chooses. The squared distance between the two fits is then added to the variance.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mbs_model._types import Array, Sparse
from mbs_model.assembly.problem import Quadratic
from mbs_model.errors import SpecError
from mbs_model.linalg.base import Factor

LEAST_RESIDUAL_DF = 0.5
RELIABLE = 0.5  # the share of the rows that a fit must leave free for its residuals to set a band
# Draws for a simultaneous band. 1000 give its width to 1.5%; small problems afford more.
DRAWS, DRAWN_ENTRIES = (1000, 10_000), 2**21
LEAST_BEYOND = 10  # draws past the quantile; with fewer, or more points than below, use a bound
MOST_POINTS = 20_000


class Noise(NamedTuple):
    """A dispersion, with the degrees of freedom of its estimate: infinite if it is known."""

    dispersion: float
    df: float = math.inf

    def quantile(self, tail: float) -> float:
        """The multiple of a standard error that is exceeded, on either side, with this chance."""
        return float(-special.stdtrit(self.df, tail / 2))


def residual_noise(squares: float, count: int, df: float) -> Noise | None:
    """The estimate from a weighted residual sum of squares, if the fit leaves any freedom."""
    left = count - df
    return Noise(max(squares, 0.0) / left, left) if left >= LEAST_RESIDUAL_DF else None


def require_noise(noise: Noise | None) -> Noise:
    if noise is None:
        raise SpecError(
            "The fit leaves no residual degrees of freedom, so the noise cannot be estimated and "
            "there is no band. Raise lam, or add rows."
        )
    return noise


class Posterior:
    """The x of covariance ``variance`` times the inverse of a factor of a model with ``weights``.

    ``reference`` is its mean, or None if that is the fit itself.
    """

    def __init__(
        self,
        model: Quadratic,
        weights: Array,
        factor: Factor,
        noise: Noise,
        variance: float,
        reference: Array | None = None,
    ) -> None:
        self.model, self.weights, self.factor = model, weights, factor
        self.noise, self.variance, self.reference = noise, variance, reference

    def errors(self, rows: Sparse, fitted: Array) -> Array:
        """The standard errors of rows @ x, which the fit estimates as ``fitted``."""
        variances = self.variance * np.maximum(self.factor.variances(rows), 0.0)
        if self.reference is not None:
            variances += (rows @ self.reference - fitted) ** 2
        return np.sqrt(variances)

    def simultaneous_quantile(self, rows: Sparse, tail: float) -> float:
        """The multiple of their standard errors that any of rows @ x exceeds with this chance."""
        # Equal rows have equal sums under any weights, and others all but never do.
        rng = np.random.default_rng(0)
        rows = rows[np.unique(rows @ rng.random(rows.shape[1]), return_index=True)[1]]
        points, single = rows.shape[0], self.noise.quantile(tail)
        sidak = self.noise.quantile(-math.expm1(math.log1p(-tail) / max(points, 1)))
        count = int(np.clip(DRAWN_ENTRIES // max(points, self.model.size), *DRAWS))
        if not 1 < points <= MOST_POINTS or count * tail < LEAST_BEYOND:
            return sidak
        drawn = np.abs(self.factor.draws(rows, self._root, count, rng))
        sizes = np.sqrt(np.maximum(self.factor.variances(rows), 0.0))
        drawn /= np.where(sizes > 0, sizes, np.inf)[:, None]
        largest = drawn.max(axis=0)
        if self.noise.df < math.inf:
            largest /= np.sqrt(rng.chisquare(self.noise.df, count) / self.noise.df)
        return float(np.clip(np.quantile(largest, 1 - tail), single, sidak))

    @cached_property
    def _root(self) -> Sparse:
        penalty = sparse.diags_array(np.sqrt(self.weights)) @ self.model.differences
        return sparse.vstack([self.model.design, penalty], format="csr")
