"""A point of the interior-point method, and Mehrotra's predictor-corrector step from it.

Each step is one factorisation. The count of steps hardly depends on the order, on lam or on empty
cells, which are what slow ADMM down.
"""

import math

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem
from mbs_model.linalg.base import Factor, Step, System, Weights
from mbs_model.solvers.certificate import Duals, Metric, slopes_at
from mbs_model.solvers.interior_point.barriers import Barrier, Direction
from mbs_model.solvers.interior_point.groups import Groups
from mbs_model.solvers.interior_point.intervals import Intervals

TO_BOUNDARY = 0.99, 0.9995  # the least and the most share of the way to a bound that a step goes
LAG = 0.1  # the products are not aimed below this share of the error that residuals leave
REFINE_BELOW = 1e-3  # the excess below which steps are refined


def layout(problem: Problem) -> tuple[slice, slice, slice]:
    """Where the rows of z, of the constraints and of the loss lie among those of `Intervals`.

    Squared loss needs no barrier. Its rows are there only on a curve, where that is the quickest
    way to its gradient.
    """
    rows = problem.stacked.rows
    stop = rows + len(problem.constraints[1])
    has_loss = problem.chain or not problem.loss.is_smooth
    return (
        slice(0, rows),
        slice(rows, stop),
        slice(stop, stop + (len(problem.response) if has_loss else 0)),
    )


class Iterate:
    def __init__(
        self, problem: Problem, system: System, point: Step, rows: Intervals, groups: list[Groups]
    ) -> None:
        self.problem, self.system, (self.x, self.z, _) = problem, system, point
        self.rows, self.groups, self.layout = rows, groups, layout(problem)
        self.barriers: list[Barrier] = [rows, *groups]
        self.pairs = sum(barrier.pairs for barrier in self.barriers)
        self.lengths = [length for barrier in self.barriers for length in barrier.lengths]
        self.is_kinked = not problem.loss.is_smooth
        # A linear programme's primal and dual variables may take steps of different lengths.
        is_linear = self.is_kinked and not rows.has_squares
        self.is_linear = is_linear and problem.stacked.ells <= {1, math.inf}
        self.factor: Factor
        self.metric: Metric
        self._linearise()

    @property
    def estimate(self) -> float:
        """About the duality gap, if the duals were stationary."""
        return self.products + self.error

    def _linearise(self) -> None:
        has_loss = self.layout[2].stop > self.layout[2].start
        self.smooth = np.zeros(len(self.x)) if has_loss else self.problem.gradient(self.x)
        self.gradient, self.products, self.error = self.smooth.copy(), 0.0, 0.0
        for barrier in self.barriers:
            products, error = barrier.aim(0.0, self.gradient)
            self.products, self.error = self.products + products, self.error + error

    def duals(self) -> Duals:
        problem, (of_z, of_cone, of_loss), duals = self.problem, self.layout, self.rows.duals
        for barrier in self.groups:
            duals[barrier.rows] = barrier.duals
        slopes = duals[of_loss] / problem.weights if self.is_kinked else slopes_at(problem, self.x)
        return Duals(slopes, duals[of_z], -duals[of_cone])

    def step(self, scale: float) -> float:
        """Move on. Returns the length of the step."""
        self._factor()
        refine = self.products < REFINE_BELOW * scale and not self.problem.chain
        borders = self._borders(refine) if self.lengths else None
        _, _, (primal, dual, by_primal, by_dual, by_both) = self._direction(borders, False)
        primal, dual = self._step_lengths(primal, dual, 1.0)
        left = self.products + primal * by_primal + dual * (by_dual + primal * by_both)
        centring = min(max(left / self.products, 1e-3), 1.0) ** 3 if self.pairs else 0.0
        target = max(centring * self.products, min(LAG * self.error, self.products) * (1 - primal))
        self.gradient = self.smooth
        for barrier in self.barriers:
            barrier.aim(target / max(self.pairs, 1), self.gradient)
        x, z, (primal, dual, *_) = self._direction(borders, refine)
        share = min(max(1 - centring, TO_BOUNDARY[0]), TO_BOUNDARY[1])
        primal, dual = self._step_lengths(primal, dual, share)
        if not (primal > 0 and dual > 0 and math.isfinite(x[0])):
            return 0.0
        self.x, self.z = self.x + primal * x, self.z + primal * z
        for barrier in self.barriers:
            barrier.advance(primal, dual)
        self._linearise()
        return min(primal, dual)

    def _step_lengths(self, primal: float, dual: float, share: float) -> tuple[float, float]:
        """From the fastest falls, the lengths that go this share of the way to a bound."""
        if not self.is_linear:
            primal = dual = max(primal, dual)
        return share / max(primal, share), share / max(dual, share)

    def _factor(self) -> None:
        # The certificate reads this metric after the next linearisation, so it gets a copy.
        problem, (of_z, of_cone, of_loss), weights = (
            self.problem,
            self.layout,
            self.rows.weights.copy(),
        )
        penalty: Weights = weights[of_z]
        if self.groups:
            penalty = sparse.csr_array(
                sum((g.weights for g in self.groups), sparse.diags_array(penalty))
            )
        self.metric = Metric(
            penalty,
            weights[of_cone] if problem.constrained else None,
            weights[of_loss] / problem.weights if self.is_kinked else None,
        )
        self.factor = self.metric.factor(problem, self.system)

    def _borders(self, refine: bool) -> tuple[list[Step], Array]:
        """The step that a unit rise of each common length brings, and the rises' Schur complement."""
        steps, schur = [], np.empty((len(self.lengths),) * 2)
        for rows, border, _ in self.lengths:
            u = np.zeros(len(self.z))
            u[rows] = border
            steps.append(self.factor.solve(self.problem.stacked.adjoint(u), refine))
        for at, (rows, border, (_, corner, _)) in enumerate(self.lengths):
            for other, step in enumerate(steps):
                schur[at, other] = border.dot(step.z[rows])
            schur[at, at] = max(schur[at, at] + corner, 1e-15 * corner)
        return steps, schur

    def _direction(
        self, borders: tuple[list[Step], Array] | None, refine: bool
    ) -> tuple[Array, Array, Direction]:
        x, z, _ = self.factor.solve(self.gradient, refine)
        if borders is not None:
            (steps, schur), lengths = borders, self.lengths
            right = [equation[0] - border.dot(z[rows]) for rows, border, equation in lengths]
            rises = [right[0] / schur[0, 0]] if len(right) == 1 else np.linalg.solve(schur, right)
            for length, step, rise in zip(lengths, steps, rises, strict=True):
                x, z, length.equation[2] = x + rise * step.x, z + rise * step.z, rise
        total = self.rows.direction(x, z)
        for barrier in self.groups:
            part = barrier.direction(x, z)
            total = *np.maximum(total[:2], part[:2]), *np.add(total[2:], part[2:])  # type: ignore[assignment]
        return x, z, total
