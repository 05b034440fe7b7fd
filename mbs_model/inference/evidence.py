"""What a fit remembers of its rows: sums, whose size does not grow with their number."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.additive.problems import GramQuadratic
from mbs_model.assembly.problem import BlockProblem, Rowwise
from mbs_model.errors import SpecError
from mbs_model.inference.working import Working, working_unit
from mbs_model.solvers.base import MethodSolution

OWN_CONSTRAINTS = "a fit under constraints of your own"
LAM_RANGE = 1e-150, 1e150  # whose weights are floats
FAR = 80.0  # a constant this far from the first guess gives no mean that a float can tell from 0


class WindowSquares(NamedTuple):
    """Least squares on one mesh, for the fit less ``shift``. See `WindowQuadratic`."""

    roots: Array
    targets: Array
    rss: float
    shift: float


class GramSquares(NamedTuple):
    """Least squares in several blocks, for the fit less ``shift``.

    ``lams`` are the fit's, in the model's units; NaN for a block whose reference must choose one.
    """

    model: GramQuadratic
    lams: Array
    shift: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that bands and summaries need, besides the fit.

    Attributes
    ----------
    count : int
        The number of rows of positive weight.
    null_loss, loss : float
        The mean loss of the best constant, and of the fit. The second is None for squared loss,
        where ``squares`` give it.
    squares : WindowSquares, GramSquares or None
        The least squares that are equivalent to the loss, unless ``refusal`` says why none are.
    precision : float
        The sum of their weights. That of a row is the dispersion over its variance.
    unit : float or None
        What the fit's lam is divided by in the squares, if the fit solves them with ell = 2.
    inflation : float
        How many rows tell as much as an independent one.
    """

    count: int
    null_loss: float
    loss: float | None
    squares: WindowSquares | GramSquares | None = None
    precision: float = 0.0
    unit: float | None = None
    refusal: str | None = None
    inflation: float = 1.0


def why_no_band(evidence: Evidence | None, unstudied: str | None = None) -> str | None:
    """``unstudied`` is the kind of the model, if the coverage study leaves it out."""
    if evidence is None:
        return (
            "This fit was saved in format 1, which kept nothing of the data, so it has no band "
            "and no test of its changes. Fit the model again, and save that."
        )
    kind = evidence.refusal or unstudied
    return kind and (
        f"No honest band is known for {kind}. Refit to resamples of the rows, and look at how the "
        "fits vary."
    )


def require_band(evidence: Evidence | None, unstudied: str | None = None) -> None:
    if reason := why_no_band(evidence, unstudied):
        raise SpecError(reason)


def notes_on(evidence: Evidence | None, unstudied: str | None = None) -> list[str]:
    """What a summary should say of a fit's bands."""
    if reason := why_no_band(evidence, unstudied):
        return [reason]
    assert evidence is not None
    if evidence.inflation > 1:
        return [
            f"The rows are not independent: {evidence.inflation:.2g} of them tell as much as one. "
            "Standard errors allow for that."
        ]
    return []


def gather(
    problem: BlockProblem, lam: Array, solution: MethodSolution, null_loss: float, working: Working
) -> Evidence:
    """The evidence of a problem on one mesh, given its `equivalent_squares`."""
    loss = None
    if isinstance(problem, Rowwise):
        loss = max(solution.objective - problem.penalty(solution.z, lam), 0.0)
    if isinstance(working, str):
        return Evidence(problem.count, null_loss, loss, refusal=working)
    model, precision = working
    squares = WindowSquares(model.roots, model.targets, model.rss, problem.shift)
    unit = working_unit(problem, model) if is_gaussian(problem, lam) else None
    return Evidence(problem.count, null_loss, loss, squares, precision, unit)


def gather_blocks(
    problem: BlockProblem, lam: Array, x: Array, working: Working, stand_in: GramQuadratic
) -> Evidence:
    """The same for several blocks. If there is no band, ``stand_in`` gives their shapes."""
    known = problem.count, constant_loss(problem), problem.misfit(x)
    if isinstance(working, str):
        return Evidence(*known, GramSquares(stand_in, lam, problem.shift), 1.0, refusal=working)
    model, precision = working
    assert isinstance(model, GramQuadratic)
    unit, has_likelihood = working_unit(problem, model), _has_likelihood(problem)
    is_own = [
        not block.rows or (has_likelihood and block.ells == {2} and not len(block.cone.limits))
        for block in problem.blocks
    ]
    lams = np.where(is_own, np.clip(lam / unit, *LAM_RANGE), np.nan)
    squares = GramSquares(model, lams, problem.shift)
    return Evidence(*known, squares, precision, unit if is_gaussian(problem, lam) else None)


def _has_likelihood(problem: BlockProblem) -> bool:
    return problem.loss.has_link or not isinstance(problem, Rowwise)


def is_gaussian(problem: BlockProblem, lam: Array) -> bool:
    """Whether the fit is the mode of a posterior that is normal, or that Laplace makes so."""
    is_quadratic = all(norm.ell == 2 or not lam[norm.block] for norm in problem.norms)
    return _has_likelihood(problem) and is_quadratic and not problem.constrained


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
