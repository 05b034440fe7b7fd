"""A point of the interior-point method, and Mehrotra's predictor-corrector step from it.

Each step is one factorisation. The count of steps hardly depends on the order, on lam or on empty
cells, which are what slow ADMM down.
"""

import math

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.linalg.base import Factorisation, Step, System, Weights
from mbs_model.solvers.certificate import Duals, Metric, slopes_at
from mbs_model.solvers.interior_point.barriers import Barrier
from mbs_model.solvers.interior_point.groups import Groups
from mbs_model.solvers.interior_point.intervals import Intervals
from mbs_model.solvers.interior_point.mehrotra import Direction, centre, step_lengths

REFINE_BELOW = 1e-3  # the excess below which steps are refined
DAMPING = 0.35  # of 0 to 0.5, this took the fewest steps on paths of quantiles


class Iterate:
    def __init__(
        self,
        problem: BlockProblem,
        system: System,
        point: Step,
        rows: Intervals,
        groups: list[Groups],
    ) -> None:
        self.problem, self.system, (self.x, self.z, _) = problem, system, point
        self.rows, self.groups, self.layout = rows, groups, rows.terms[:3]
        self.barriers: list[Barrier] = [rows, *groups]
        self.pairs = sum(barrier.pairs for barrier in self.barriers)
        self.lengths = [length for barrier in self.barriers for length in barrier.lengths]
        self.is_kinked = not problem.loss.is_smooth
        # A linear programme's primal and dual variables may take steps of different lengths.
        is_linear = self.is_kinked and not rows.has_squares
        self.is_linear = is_linear and problem.stacked.ells <= {1, math.inf}
        self.factor: Factorisation
        self.metric: Metric
        self.products = self.error = math.inf

    @property
    def estimate(self) -> float:
        """About the duality gap, if the duals were stationary."""
        return self.products + self.error

    def linearise(self) -> None:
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
        """Move on, after `linearise`. Returns the length of the step."""
        self._factor()
        refine = self.products < REFINE_BELOW * scale and not self.problem.chain
        borders = self._borders(refine) if self.lengths else None
        _, _, found = self._direction(borders, False)
        target, share = centre(found, self.products, self.error, self.is_linear)
        if self.is_kinked:  # among so many rows, the correction of a short predictor misleads
            self.rows.damp(math.prod(step_lengths(found, 1.0, self.is_linear)) ** DAMPING)
        self.gradient = self.smooth
        for barrier in self.barriers:
            barrier.aim(target / max(self.pairs, 1), self.gradient)
        x, z, found = self._direction(borders, refine)
        primal, dual = step_lengths(found, share, self.is_linear)
        if not (primal > 0 and dual > 0 and math.isfinite(x[0])):
            return 0.0
        self.x, self.z = self.x + primal * x, self.z + primal * z
        for barrier in self.barriers:
            barrier.advance(primal, dual)
        self.linearise()
        return min(primal, dual)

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
        """The step for a unit rise of each common length, and the rises' Schur complement."""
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
            total = *np.maximum(total[:2], part[:2]), *np.add(total[2:], part[2:])
        return x, z, total
