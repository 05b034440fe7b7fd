"""A point of the interior-point method, and Mehrotra's predictor-corrector step from it.

Each step is one factorisation. The count of steps hardly depends on the order, on lam or on empty
cells, which are what slow ADMM down.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.problem import Problem
from mbs_model.linalg.base import Factor, Step, System, Weights
from mbs_model.solvers.certificate import Duals, Metric, slopes_at
from mbs_model.solvers.interior_point.barriers import Barrier

TO_BOUNDARY = 0.99, 0.9995  # the least and the most share of the way to a bound that a step goes
LAG = 0.1  # the products are not aimed below this share of the error that residuals leave
REFINE_BELOW = 1e-3  # the excess below which steps are refined


class Terms(NamedTuple):
    """The problem at one lam, as barriers and as plain squares."""

    norms: list[tuple[slice, Barrier]]
    squares: Array  # the weight of each row of z that no barrier reads
    cone: Barrier | None
    cone_rows: Sparse  # the constraints that ``cone`` reads
    live: Any  # their places among all the constraints
    loss: Barrier | None


class Iterate:
    def __init__(self, problem: Problem, system: System, terms: Terms, x: Array, z: Array) -> None:
        self.problem, self.system, self.terms, self.x, self.z = problem, system, terms, x, z
        self.barriers = [barrier for _, barrier in terms.norms]
        self.barriers += [barrier for barrier in (terms.cone, terms.loss) if barrier is not None]
        self.pairs = sum(barrier.pairs for barrier in self.barriers)
        self.levelled = [pair for pair in terms.norms if pair[1].has_common_length]
        self.has_squares = bool(terms.squares.any())
        self.u = 2 * terms.squares * z
        self.back = terms.cone_rows.T
        # A linear programme's primal and dual variables may take steps of different lengths.
        is_linear = terms.loss is not None and not self.has_squares
        self.is_linear = is_linear and problem.stacked.ells <= {1, math.inf}
        self.products = self.error = math.inf
        self.factor: Factor
        self.metric: Metric

    def measure(self) -> float:
        """Linearise. Returns about the duality gap, if the duals were stationary."""
        self.products = self.error = 0.0
        for barrier in self.barriers:
            products, error = barrier.aim(0.0)
            self.products, self.error = self.products + products, self.error + error
        return self.products + self.error

    def duals(self) -> Duals:
        problem, terms, u = self.problem, self.terms, self.u.copy()
        for rows, barrier in terms.norms:
            u[rows] = barrier.duals
        multipliers = np.zeros(len(problem.constraints[1]))
        if terms.cone is not None:
            multipliers[terms.live] = -terms.cone.duals
        if terms.loss is None:
            return Duals(slopes_at(problem, self.x), u, multipliers)
        return Duals(terms.loss.duals / problem.weights, u, multipliers)

    def step(self, scale: float) -> float:
        """Move on, after `measure`. Returns the length of the step."""
        self._factor()
        smooth = None if self.terms.loss else self.problem.gradient(self.x)
        refine = self.products < REFINE_BELOW * scale
        borders = self._borders(refine)
        step, (primal, dual, by_primal, by_dual, by_both) = self._direction(smooth, borders, False)
        primal, dual = self._lengths(primal, dual, 1.0)
        left = self.products + primal * by_primal + dual * (by_dual + primal * by_both)
        centring = min(max(left / self.products, 1e-3), 1.0) ** 3 if self.pairs else 0.0
        target = max(centring * self.products, min(LAG * self.error, self.products) * (1 - primal))
        for barrier in self.barriers:
            barrier.aim(target / self.pairs)
        step, (primal, dual, *_) = self._direction(smooth, borders, refine)
        share = min(max(1 - centring, TO_BOUNDARY[0]), TO_BOUNDARY[1])
        primal, dual = self._lengths(primal, dual, share)
        if not (primal > 0 and dual > 0 and math.isfinite(step.x[0])):
            return 0.0
        self.x, self.z = self.x + primal * step.x, self.z + primal * step.z
        if self.has_squares:
            self.u += 2 * primal * self.terms.squares * step.z
        for barrier in self.barriers:
            barrier.advance(primal, dual)
        return min(primal, dual)

    def _lengths(self, primal: float, dual: float, share: float) -> tuple[float, float]:
        if not self.is_linear:
            primal = dual = max(primal, dual)
        return share / max(primal, share), share / max(dual, share)

    def _factor(self) -> None:
        problem, terms, of_cone = self.problem, self.terms, None
        if terms.cone is not None:
            of_cone = np.zeros(len(problem.constraints[1]))
            of_cone[terms.live] = terms.cone.weights
        of_rows = None if terms.loss is None else terms.loss.weights / problem.weights
        self.metric = Metric(self._penalty_weights(), of_cone, of_rows)
        self.factor = self.metric.factor(problem, self.system)

    def _penalty_weights(self) -> Weights:
        weights, grouped = self.terms.squares.copy(), []
        for rows, barrier in self.terms.norms:
            if barrier.weights.ndim == 1:
                weights[rows] = barrier.weights
            else:
                place = sparse.eye_array(rows.stop - rows.start, len(weights), k=rows.start)
                grouped.append(place.T @ barrier.weights @ place)
        return sparse.csr_array(sum(grouped, sparse.diags_array(weights))) if grouped else weights

    def _borders(self, refine: bool) -> tuple[list[Step], Array]:
        """For each norm with ell = inf, the step that a unit rise of its length brings about."""
        steps, count = [], len(self.levelled)
        for rows, barrier in self.levelled:
            u = np.zeros(len(self.z))
            u[rows] = barrier.border
            steps.append(self.factor.solve(self.problem.stacked.adjoint(u), refine))
        schur = np.empty((count, count))
        for at, (rows, barrier) in enumerate(self.levelled):
            schur[at] = [barrier.border @ step.z[rows] for step in steps]
            schur[at, at] = max(schur[at, at] + barrier.corner, 1e-15 * barrier.corner)
        return steps, schur

    def _direction(
        self, smooth: Array | None, borders: tuple[list[Step], Array], refine: bool
    ) -> tuple[Step, list[float]]:
        problem, terms, u = self.problem, self.terms, self.u
        for rows, barrier in terms.norms:
            u[rows] = barrier.aimed
        gradient = problem.stacked.adjoint(u)
        gradient += smooth if terms.loss is None else problem.design_transpose @ terms.loss.aimed
        if terms.cone is not None:
            gradient += self.back @ terms.cone.aimed
        x, z, _ = self.factor.solve(gradient, refine)
        rises = {}
        if self.levelled:
            right = [barrier.offset - barrier.border @ z[rows] for rows, barrier in self.levelled]
            steps, schur = borders
            found = [right[0] / schur[0, 0]] if len(right) == 1 else np.linalg.solve(schur, right)
            for (_, barrier), step, rise in zip(self.levelled, steps, found, strict=True):
                x, z, rises[barrier] = x + rise * step.x, z + rise * step.z, rise
        parts = [
            barrier.direction(z[rows], rises.get(barrier, 0.0)) for rows, barrier in terms.norms
        ]
        if terms.cone is not None:
            parts.append(terms.cone.direction(terms.cone_rows @ x, 0.0))
        if terms.loss is not None:
            parts.append(terms.loss.direction(problem.design @ x, 0.0))
        totals = [0.0] * 5
        for primal, dual, by_primal, by_dual, by_both in parts:
            totals[:2] = max(totals[0], primal), max(totals[1], dual)
            totals[2:] = totals[2] + by_primal, totals[3] + by_dual, totals[4] + by_both
        return Step(x, z), totals
