"""The normal distribution from which bands are drawn.

With ell = 2 it is the fit's own posterior, whose covariance is the dispersion times the inverse
Hessian. Any other fit borrows that of a *reference*: the fit with ell = 2 and the same orders, at
the lam that REML chooses. The squared distance between the two fits is then added to the variance.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.problem import Quadratic
from mbs_model.errors import SpecError
from mbs_model.inference.evidence import Evidence
from mbs_model.spec.loss import Loss, Squared

LEAST_RESIDUAL_DF = 0.5
RELIABLE = 0.5  # the share of the rows that a fit must leave free for its residuals to set a band
# Draws for a simultaneous band. 1000 give its width to 1.5%; small problems afford more.
DRAWS, DRAWN_ENTRIES = (1000, 4000), 2**21
LEAST_BEYOND = 10  # draws past the quantile; with fewer, or more points than below, use a bound
MOST_POINTS = 20_000


class Noise(NamedTuple):
    """A dispersion, with the degrees of freedom of its estimate: infinite if it is known."""

    dispersion: float
    df: float = math.inf

    def quantile(self, tail: float) -> float:
        """The multiple of a standard error that is exceeded, on either side, with this chance."""
        from scipy.special import stdtrit

        return float(-stdtrit(self.df, tail / 2))

    def tail(self, multiples: Array) -> Array:
        """The inverse of `quantile`: a two-sided p-value."""
        from scipy.special import stdtr

        return 2 * stdtr(self.df, -np.abs(multiples))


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


class Covariance(Protocol):
    """What is read of a `Factor`."""

    def variances(self, rows: Sparse) -> Array: ...
    def draws(self, rows: Sparse, root: Sparse, count: int, rng: np.random.Generator) -> Array: ...


class Smoother(NamedTuple):
    """A fit with these weights on the squares of z. ``mean`` is None if it is the fit itself."""

    weights: Array
    factor: Covariance
    mean: Array | None = None


class Posterior:
    """A smoother's coefficients, whose covariance is ``variance`` times its factor's inverse."""

    def __init__(self, model: Quadratic, smoother: Smoother, noise: Noise, variance: float) -> None:
        self.model, (self.weights, self.factor, self.reference) = model, smoother
        self.noise, self.variance = noise, variance

    def errors(self, rows: Sparse, fitted: Array) -> Array:
        """The standard errors of rows @ x, which the fit estimates as ``fitted``."""
        variances = self.variance * np.maximum(self.factor.variances(rows), 0.0)
        if self.reference is not None:
            variances += (rows @ self.reference - fitted) ** 2
        return np.sqrt(variances)

    def simultaneous_quantile(self, rows: Sparse, tail: float, bound: bool = False) -> float:
        """The multiple of their standard errors that any of rows @ x exceeds with this chance.

        ``bound`` asks for Šidák's bound, which holds however they are correlated.
        """
        # Equal rows have equal sums under any weights, and others all but never do.
        rng = np.random.default_rng(0)
        if not bound:
            rows = rows[np.unique(rows @ rng.random(rows.shape[1]), return_index=True)[1]]
        points, single = rows.shape[0], self.noise.quantile(tail)
        sidak = self.noise.quantile(-math.expm1(math.log1p(-tail) / max(points, 1)))
        count = int(np.clip(DRAWN_ENTRIES // max(points, self.model.size), *DRAWS))
        if bound or not 1 < points <= MOST_POINTS or count * tail < LEAST_BEYOND:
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


class Inference(ABC):
    """What follows from the evidence of one fit. ``model`` holds its least squares."""

    loss: Loss
    evidence: Evidence
    model: Quadratic

    @property
    @abstractmethod
    def misfit(self) -> float:
        """The mean square of the fit's working residuals."""

    @abstractmethod
    def own(self) -> Smoother:
        """The fit itself, if its penalty is quadratic."""

    @abstractmethod
    def reference(self, variance: float | None) -> tuple[Smoother, float, float]:
        """The reference, its misfit and its df, given the variance of the response if known."""

    def own_noise(self, df: float | None) -> Noise | None:
        """The dispersion that the loss fixes, or that the fit's own residuals give."""
        if not self.loss.has_dispersion:
            return Noise(1.0)
        if df is None or not (self.loss.has_link or self.loss == Squared()):
            return None
        return residual_noise(self.evidence.precision * self.misfit, self.evidence.count, df)

    def posterior(self, df: float | None) -> Posterior:
        """``df`` is the fit's."""
        evidence, noise = self.evidence, self.own_noise(df)
        share = evidence.inflation / evidence.precision
        if evidence.unit is not None:
            smoother = self.own()
        else:
            if noise and (noise.df < RELIABLE * evidence.count or not noise.dispersion):
                noise = None
            smoother, misfit, used = self.reference(share * noise.dispersion if noise else None)
            noise = noise or residual_noise(evidence.precision * misfit, evidence.count, used)
        noise = require_noise(noise)
        if self.loss.has_link:  # the theory is asymptotic, whether or not the dispersion is known
            noise = Noise(noise.dispersion)
        return Posterior(self.model, smoother, noise, share * noise.dispersion)


def dispersion_of(
    loss: Loss,
    df: float | None,
    inference: Callable[[], Inference],
    posterior: Callable[[], Posterior],
) -> float | None:
    """What a fit reports: from its own residuals if it has a df, and else from its reference's."""
    if not loss.has_dispersion:
        return 1.0
    if not (loss.has_link or loss == Squared()):
        return None
    try:
        noise = posterior().noise if df is None else inference().own_noise(df)
    except SpecError:  # there is no band
        return None
    return noise.dispersion if noise else None
