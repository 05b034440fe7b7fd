"""The families of losses that are no likelihood: Huber's, and those of quantiles."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.assembly.streamed import Local, Part, Streamed
from mbs_model.inference.density import LEAST_TAIL, row_densities
from mbs_model.inference.family import Expected, Family, Working
from mbs_model.linalg.bordered.lapack import DenseCholesky

LEAST_INLIERS = 1 / 3  # of residuals within Huber's delta; with fewer, simulated bands were narrow


class Robust(Family, ABC):
    """Bands rest on *pseudo-data*: the fit, plus each slope over its mean curvature (Cox, 1983)."""

    @abstractmethod
    def mean_curvatures(self, problem: BlockProblem, eta: Array) -> Array | str: ...

    def for_bands(self, problem: BlockProblem, eta: Array) -> Working | str:
        if np.ptp(problem.weights):
            return f"{self.loss!r} with unequal weights"
        if isinstance(means := self.mean_curvatures(problem, eta), str):
            return means
        # A row's precision goes as the square of its mean curvature.
        slope, shares = self.loss.derivatives(problem.response, eta)[0], means / means.mean()
        slope, curvature = slope * shares, means * shares
        if np.ptp(shares):
            # The fit was not so weighted. Its free functions must still be their own reference.
            slope += curvature * _free_step(problem, Working(eta, slope, curvature))
        return Working(eta, slope, curvature)


def _free_step(problem: BlockProblem, working: Working) -> Array:
    """The change in eta by a Newton step among the functions that the penalty leaves free."""
    assert isinstance(problem, Rowwise)
    if (trends := problem.trends) is None:
        model = problem.quadratic(*working)
        gradient = problem.back_project(working.slope) / model.total_weight
        return problem.design @ model.null.minimise(gradient)
    gram = (trends * (problem.weights * working.curvature)) @ trends.T
    return -DenseCholesky(gram).solve(trends @ (problem.weights * working.slope)) @ trends


class Clipped(Robust):
    name = "Huber loss"

    def mean_curvatures(self, problem: BlockProblem, eta: Array) -> Array | str:
        curvature = self.loss.derivatives(problem.response, eta)[1]
        is_few = np.count_nonzero(curvature) < LEAST_INLIERS * len(eta)
        return self._few_inliers if is_few else np.full(len(eta), curvature.mean())

    @property
    def _few_inliers(self) -> str:
        return f"{self.loss!r} when most residuals exceed delta, as here (Absolute() has one)"

    def streamed_for_bands(self, problem: Streamed, x: Array) -> Local | str:
        def job(part: Part) -> tuple[Any, ...]:
            curvature = self.loss.derivatives(part.response, part.eta(x))[1]
            ends = [part.weights.min(), part.weights.max()]
            return np.count_nonzero(curvature), curvature.sum(), ends

        inliers, curvatures, weights = problem.total(job)
        if np.ptp(weights):
            return f"{self.loss!r} with unequal weights"
        if inliers < LEAST_INLIERS * problem.count:
            return self._few_inliers
        return problem.local(x, Expected(type(self), curvatures / problem.count))


class Quantiles(Robust):
    name = "quantile loss"

    def scoring(self, y: Array, eta: Array, weights: Array, count: float) -> Working:
        """The kink is first blurred by a normal kernel."""
        from scipy.special import ndtr

        low, high = self.loss.slope_range(y)
        spread = np.ptp(np.quantile(eta - y, (0.25, 0.75))) / 1.34 or np.abs(eta - y).mean() or 1.0
        width = 0.9 * spread * max(count, 1.0) ** -0.2  # Silverman's rule
        distance = (eta - y) / width
        density = weights @ np.exp(-(distance**2) / 2) / (width * math.sqrt(2 * math.pi))
        mean = (high - low) * max(density, 0.02 / spread)
        return Working(eta, low + (high - low) * ndtr(distance), np.full(len(y), mean))

    def mean_curvatures(self, problem: BlockProblem, eta: Array) -> Array | str:
        low, high = self.loss.slope_range(problem.response)
        densities = row_densities(problem, eta, low / (low - high))
        if densities is None:
            return (
                f"{self.loss!r} with under {LEAST_TAIL} rows beyond the fit, or with tied residuals"
            )
        return (high - low) * densities
