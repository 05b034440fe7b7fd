"""Families: what each loss says of how y is distributed about the fit.

A `Loss` is all that a solver needs. Choosing lam, bands and checks also need the link, the variance
and a way to stand weighted least squares in for the loss, and they ask its `Family` for those.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.assembly.streamed import Local, Part, Rule, Streamed
from mbs_model.errors import SpecError
from mbs_model.inference.posterior import Dispersion
from mbs_model.solvers.newton import LEAST_CURVATURE
from mbs_model.spec.loss import Loss

Ends = tuple[Array, Array]


class Working(NamedTuple):
    """A quadratic model of each row's loss about eta: the arguments of `Rowwise.quadratic`."""

    eta: Array
    slope: Array
    curvature: Array


class Family:
    """The base of the families, and that of a user's own loss that gives no variance.

    Attributes
    ----------
    name : str
        What messages call the loss.
    is_likelihood : bool
        Whether the loss is a negative log likelihood, up to its dispersion.
    has_link : bool
        Whether the mean differs from eta, and the variance follows the mean.
    is_binary : bool
        Whether a row may tell no more than a yes or a no.
    """

    name: ClassVar[str] = "a loss of your own"
    is_likelihood: ClassVar[bool] = False
    has_link: ClassVar[bool] = False
    is_binary: ClassVar[bool] = False

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    @property
    def first_guess(self) -> Loss:
        """The loss, with a value for a parameter that is left to be estimated."""
        return self.loss

    def estimated(self, problem: Rowwise, x: Array, df: float) -> Loss:
        """The loss with the likeliest parameter, about a fit with this df."""
        return self.loss

    def log_likelihood(self, problem: Rowwise, total: float) -> float | None:
        """At the likeliest dispersion, of a fit whose weighted losses add up to ``total``."""
        return None

    def newton(self, y: Array, eta: Array) -> Working:
        """The loss's own second-order model, kept strictly convex."""
        slope, curvature = self.loss.derivatives(y, eta)
        least = LEAST_CURVATURE * (curvature.mean() or 1.0)
        return Working(eta, slope, np.maximum(curvature, least))

    @property
    def newton_rule(self) -> Rule:
        """`newton`, for rows that are not in memory."""
        return Expected(type(self))

    def scoring(self, y: Array, eta: Array, weights: Array, count: float) -> Working:
        """The model of Fisher's scoring, with the expected curvature. It is safe to iterate on.

        The weights sum to 1, and ``count`` is the number of independent rows.
        """
        slope, curvature = self.loss.derivatives(y, eta)
        # With less curvature than this, the steps of the models would overshoot.
        mean = max(weights @ curvature, weights @ self.loss.majorant(y, eta) / 2)
        return Working(eta, slope, np.full(len(y), mean))

    def scoring_rule(self, problem: Streamed, x: Array) -> Rule:
        """`scoring` about x, for rows that are not in memory."""
        if self.has_link:
            return self.newton_rule

        def curvature(part: Part) -> tuple[float]:
            share = part.weights.sum()
            return (
                share * self.scoring(part.response, part.eta(x), part.weights / share, 1)[2][0],
            )

        return Expected(type(self), *problem.total(curvature))

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        """A model whose fit varies from sample to sample as the fit does; or why none is known."""
        return f"a loss of your own that gives no variance, {self.loss!r}"

    def streamed_for_bands(self, problem: Streamed, x: Array) -> Local | str:
        """The same, of rows that are not in memory."""
        return self.for_bands(problem, x)  # type: ignore[return-value]

    def precision(self, problem: BlockProblem, unit: float) -> float:
        """The dispersion times the sum of the inverse variances of a model's responses."""
        return problem.total_weight

    def residuals(self, y: Array, eta: Array) -> Array:
        """Pearson's: y less its mean, over the root of its variance at a dispersion of 1."""
        return y - self.loss.mean(eta)

    def scores(self, y: Array, eta: Array) -> Array:
        """Residuals that have mean zero about a right fit, and that are bounded if the loss is."""
        return -self.loss.derivatives(y, eta)[0]

    def partial_residuals(self, y: Array, eta: Array) -> Array:
        """The residuals on the scale of eta."""
        return y - eta

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        """For a new y of weight 1, given eta and its standard errors."""
        raise SpecError(
            f"{self.loss!r} says nothing of how y is spread about the fit, so there is no "
            "prediction interval. Fit Quantile(0.025) and Quantile(0.975) for its two ends."
        )


@dataclass(frozen=True)
class Expected:
    """`Family.newton` as a `Rule`; or its slopes, with one ``curvature``."""

    family: type[Family]
    curvature: float | None = None

    def __call__(self, loss: Loss, y: Array, eta: Array, weights: Array) -> tuple[Array, Array]:
        _, slope, curvature = self.family(loss).newton(y, eta)
        return slope, curvature if self.curvature is None else np.full(len(y), self.curvature)


class Gaussian(Family):
    name, is_likelihood = "squared loss", True

    def prediction_interval(
        self, eta: Array, errors: Array, dispersion: Dispersion, tail: float
    ) -> Ends:
        half = dispersion.quantile(tail) * np.sqrt(errors**2 + dispersion.value)
        return eta - half, eta + half
