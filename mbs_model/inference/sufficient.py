"""A fit's sufficient statistics: all that it remembers of its rows, however many they were."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly, Squares
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.assembly.streamed import Part, Streamed
from mbs_model.data.rows import Data
from mbs_model.inference.families import family_of
from mbs_model.inference.linearisation import Linearisation, working_unit
from mbs_model.inference.meat import Meat, WorkingRows
from mbs_model.linalg.base import Factorisation
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.newton import MAX_STEPS, damped

OWN_CONSTRAINTS = "a fit under constraints of your own, or a term of your own"
SETTLED = 1e-10  # the share of a loss that one more step may still gain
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
    meat : Meat or None
        For dependent rows, on the standardised coefficients.
    log_likelihood, log_weight : float or None
        Under squared loss the first follows from the second, the sum of the logs of the weights.
    format_2_factor : float
        What multiplies every variance of a fit to dependent rows that was saved in format 2.
    """

    count: int
    null_loss: float
    loss: float | None
    squares: Squares | None = None
    precision: float = 0.0
    unit: float = 1.0
    refusal: str | None = None
    meat: Meat | None = None
    log_likelihood: float | None = None
    log_weight: float | None = None
    format_2_factor: float = 1.0


def summarise(
    assembly: Assembly, lam: Array, solution: MethodSolution, null_loss: float
) -> tuple[SufficientStatistics, Quadratic | None]:
    """The statistics of a solution, and their least squares as a problem if there are any."""
    problem, family = assembly.problem, family_of(assembly.problem.loss)
    x, loss = solution.x, max(solution.objective - problem.penalty(solution.z, lam), 0.0)
    statistics = SufficientStatistics(problem.count, null_loss, None)
    working: Any = None
    if isinstance(problem, Rowwise):
        log_likelihood = family.log_likelihood(problem, loss * problem.total_weight)
        statistics = replace(statistics, loss=loss, log_likelihood=log_likelihood)
        found = (
            family.streamed_for_bands(problem, x)
            if isinstance(problem, Streamed)
            else family.for_bands(problem, problem.eta(x))
        )
        if isinstance(found, str):
            return replace(statistics, refusal=found), None
        working = found
    model, squares = assembly.squares(working)
    unit, meat = working_unit(problem, model), None
    if isinstance(rows := assembly.rows, Data):

        def factor() -> Factorisation:
            system = model.system()
            return system.factor(Linearisation.at(problem, lam, solution, model).weights(system))

        meat = (
            WorkingRows(assembly, assembly.rows_on_x(rows), working, True).meat(x, factor).compact()
        )
    found_too = {"squares": squares, "meat": meat, "log_weight": assembly.log_weight}
    return replace(
        statistics, precision=family.precision(problem, unit), unit=unit, **found_too
    ), model


def constant_loss(problem: BlockProblem) -> float:
    """The mean loss of the best constant, beside the offset."""
    if not isinstance(problem, Rowwise):
        return problem.proxy.variance
    if isinstance(problem, Streamed):
        return _streamed_constant_loss(problem)
    y, weights, loss = problem.response, problem.weights, problem.loss
    eta = problem.flat_eta(problem.level - problem.shift)
    if np.ndim(problem.gains):
        from scipy.optimize import minimize_scalar

        def mean_loss(step: float) -> float:
            return float(weights @ loss.value(y, eta + step * problem.gains))

        with np.errstate(all="ignore"):
            return float(minimize_scalar(mean_loss, (0, problem.proxy.spread / FAR)).fun)
    if np.ndim(problem.offset) and loss.of_residual:
        eta += loss.best_constant(y - eta, weights)
    elif np.ndim(problem.offset):
        from scipy.optimize import brentq

        def slope(step: float) -> float:
            return float(weights @ loss.derivatives(y, eta + step)[0])

        if slope(-FAR) < 0 < slope(FAR):
            eta += brentq(slope, -FAR, FAR, xtol=1e-8)
    return float(weights @ loss.value(y, eta))


def _streamed_constant_loss(problem: Streamed) -> float:
    """By Newton's steps, which are each a pass. With no offset a likelihood needs only one."""
    loss, level = problem.loss, problem.level - problem.shift

    def job(level: float, part: Part) -> tuple[Array]:
        y, eta = part.response, np.full(len(part.response), level) + part.offset
        return (np.array([loss.value(y, eta), *damped(loss, y, eta, 0.1)]) @ part.weights,)

    for _ in range(MAX_STEPS):
        value, slope, curvature = problem.total(partial(job, level))[0]
        if not slope**2 > SETTLED * value * curvature:
            break
        level -= slope / curvature if loss.of_residual else np.clip(slope / curvature, -2, 2)
    return float(value)
