"""A fit's sufficient statistics: all that it remembers of its rows, however many they were."""

from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly, Squares
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.inference.families import family_of

OWN_CONSTRAINTS = "a fit under constraints of your own"
FAR = 80.0  # a constant this far from the first guess gives no mean that a float can tell from 0


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """What bands, tests and summaries need, besides the fit.

    Attributes
    ----------
    count : int
        The number of rows of positive weight.
    null_loss, loss : float
        The mean loss of the best constant, and of the fit. The second may be None for squared
        loss, where ``squares`` give it.
    squares : WindowSquares, GramSquares or None
        Least squares that stand in for the loss, unless ``refusal`` says why none can.
    precision : float
        The sum of their weights. That of a row is the dispersion over its variance.
    unit : float
        The loss over their mean square. A lam is divided by it to be theirs.
    inflation : float
        How many rows tell as much as an independent one.
    """

    count: int
    null_loss: float
    loss: float | None
    squares: Squares | None = None
    precision: float = 0.0
    unit: float = 1.0
    refusal: str | None = None
    inflation: float = 1.0


def summarise(
    assembly: Assembly, x: Array, loss: float, null_loss: float
) -> tuple[SufficientStatistics, Quadratic | None]:
    """The statistics of the fit x, and their least squares as a problem if there are any."""
    problem, family = assembly.problem, family_of(assembly.problem.loss)
    if not isinstance(problem, Rowwise):
        model, squares = assembly.squares(None)
        return SufficientStatistics(
            problem.count, null_loss, None, squares, problem.total_weight
        ), model
    if isinstance(working := family.for_bands(problem, problem.eta(x)), str):
        return SufficientStatistics(problem.count, null_loss, loss, refusal=working), None
    model, squares = assembly.squares(working)
    weights = family.precision(problem, model.total_weight), model.total_weight
    return SufficientStatistics(problem.count, null_loss, loss, squares, *weights), model


def constant_loss(problem: BlockProblem) -> float:
    """The mean loss of the best constant, beside the offset."""
    if not isinstance(problem, Rowwise):
        return problem.proxy.variance
    y, weights, loss = problem.response, problem.weights, problem.loss
    eta = np.full(len(y), problem.level - problem.shift) + problem.offset
    if np.ndim(problem.offset) and loss.of_residual:
        eta += loss.best_constant(y - eta, weights)
    elif np.ndim(problem.offset):
        from scipy.optimize import brentq

        def slope(step: float) -> float:
            return float(weights @ loss.derivatives(y, eta + step)[0])

        if slope(-FAR) < 0 < slope(FAR):
            eta += brentq(slope, -FAR, FAR, xtol=1e-8)
    return float(weights @ loss.value(y, eta))
