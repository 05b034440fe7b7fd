"""A lam for each block, with no grid.

Every loss is stood in for by a sequence of quadratic models, on which REML chooses the lams of the
quadratic penalties. Any other penalty P of power ell takes the same balance, at which
ell * lam * P = 2 * variance * df; for ell = 1 that is a Laplace prior's.
"""

import math
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.additive_fitting import pearson
from mbs_model.assembly.additive.problems import GramQuadratic, GramRowwise
from mbs_model.fitting import Fitter
from mbs_model.inference.additive_df import Linearisation
from mbs_model.inference.additive_reml import VANISHED, Point, Reml, square_weights
from mbs_model.inference.working import working_model
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.spec.loss import Loss

MAX_MODELS = 40
STEPS_PER_MODEL = 2  # of REML, before the quadratic model is made anew
STILL = 1e-3  # the change of eta, in standard deviations of y, at which the models have settled
ROUNDS = 12  # of the fixed point, each a fit
AGREED = 0.15  # in the log of lam. The df of ell = 1 are whole numbers, so closer is noise.
ROUGH = 1e-8  # the excess of those fits: enough to tell which differences are zero


class Chooser:
    """``inflation`` rows count as one."""

    def __init__(self, problem: GramQuadratic | GramRowwise, inflation: float = 1.0) -> None:
        self.problem, self.inflation, self.count = problem, inflation, problem.count / inflation
        self.is_square = np.array([block.ells <= {2} for block in problem.blocks])
        # What the last choice ended with: about the fit, its penalised df, and its likelihood.
        self.x, self.dfs = np.zeros(problem.size), np.zeros(len(problem.blocks))
        self.reml: tuple[Reml, Array, float] | None = None  # with its lams and unit of loss

    def choose(self, given: Array) -> Array:
        """``given`` has a lam for each block, or NaN where one is wanted."""
        is_open = np.isnan(given)
        if not is_open.any():
            return given
        with np.errstate(all="ignore"):
            lam, point, dfs, unit = self.by_reml(np.where(self.is_square, given, np.nan))
            self.x, self.dfs = point.x, dfs
            if self.is_square.all():
                return lam
            sharp = is_open & ~self.is_square
            lam = np.where(sharp, self._balanced(point.z, dfs, point.variance * unit), lam)
            return self._fixed_point(np.where(is_open, lam, given), is_open)

    def by_reml(self, given: Array) -> tuple[Array, Point, Array, float]:
        """With every penalty squared: the lams, the fit, its df, and its model's unit of loss."""
        problem, is_open = self.problem, np.isnan(given)
        if isinstance(problem, GramQuadratic):
            reml = Reml(problem, None, self.count)
            point, dfs = reml.likeliest(reml.start(given), is_open)
            self.reml = reml, point.lam, 1.0
            return point.lam, point, dfs, 1.0
        x, z, lam, df = problem.level_fit(), np.zeros(problem.stacked.rows), given, 1.0
        for number in range(MAX_MODELS):
            model, variance = self._model(x, df)
            reml, unit = Reml(model, variance, self.count), model.total_weight
            lam = lam if number else reml.start(given / unit) * unit
            point, dfs = reml.likeliest(lam / unit, is_open, STEPS_PER_MODEL)
            moved = np.abs(np.log(point.lam * unit / lam))[dfs > VANISHED].max(initial=0)
            lam, df = np.where(is_open, point.lam * unit, given), dfs.sum() + reml.free.sum()
            length = (
                self._length(x, z, point, lam) if problem.loss.is_smooth else 1 / (1 + (number > 2))
            )
            step = length * (point.x - x)
            x, z = x + step, z + length * (point.z - z)
            change = step @ (model.gram @ step) / (point.variance * self.count)
            if change < STILL**2 and moved < AGREED:
                break
        self.reml = reml, point.lam, unit
        return lam, point, dfs, unit

    def _model(self, x: Array, df: float) -> tuple[Any, float | None]:
        """The quadratic model about x, and the variance of its response if that is known."""
        problem = self.problem
        if isinstance(problem, GramQuadratic):
            return problem, None
        if problem.loss.has_link:
            model, dispersion = working_model(problem, x), self.inflation / problem.total_weight
            if problem.loss.has_dispersion:
                dispersion = max(pearson(problem, x), 1e-12) / max(self.count - df, 1.0)
            return model, dispersion / (2 * model.total_weight)
        eta = problem.eta(x)
        rows = problem.response, eta, problem.weights
        return problem.quadratic(eta, *working_derivatives(problem.loss, *rows, self.count)), None

    def _length(self, x: Array, z: Array, point: Point, lam: Array) -> float:
        """The share of the way to ``point`` that lowers the objective."""
        problem = self.problem
        weights = square_weights(problem.stacked) * problem.stacked.row_lams(lam)

        def objective(length: float) -> float:
            there = z + length * (point.z - z)
            return problem.misfit(x + length * (point.x - x)) + float(weights @ there**2)

        before = objective(0.0) * (1 + 1e-9)
        return next((0.5**halves for halves in range(30) if objective(0.5**halves) <= before), 0.0)

    def _balanced(self, z: Array, dfs: Array, variance: float) -> Array:
        """For each block, the lam at which its penalty of z is in balance with its df."""
        sizes = np.zeros(len(dfs))
        for norm in self.problem.norms:
            sizes[norm.block] += (norm.ell if norm.ell < math.inf else 1) * norm.value(z[norm.rows])
        return np.asarray(np.clip(2 * variance * dfs / sizes, 1e-300, 1e300))

    def _fixed_point(self, lam: Array, is_open: Array) -> Array:
        problem, fitter = self.problem, Fitter(self.problem, Auto())
        free = np.array([block.null_basis.shape[1] for block in problem.blocks])
        solution: MethodSolution | None = None
        damping, last, df = np.ones(len(lam)), np.zeros(len(lam)), float(free.sum())
        for _ in range(ROUNDS):
            solution = fitter.solve(lam, MethodRequest(solution, ROUGH, needs_gap=False))
            model, variance = self._model(solution.x, df)
            local = Linearisation.at(problem, lam, solution, model)
            local = Linearisation(model, local.unit, local.weights, None, local.support)
            dfs, df = local.dfs - free, float(local.dfs.sum())
            self.x, self.dfs = solution.x, dfs
            if variance is None:
                variance = max(model.misfit(solution.x), model.rounding) / max(self.count - df, 1.0)
            steps = np.log(self._balanced(solution.z, dfs, variance * local.unit) / lam).clip(-3, 3)
            steps = np.where(is_open & (dfs > VANISHED), steps, 0.0)
            damping[steps * last < 0] /= 2
            lam, last = lam * np.exp(damping * steps), steps
            if np.abs(damping * steps).max() < AGREED:
                break
        return lam


def working_derivatives(
    loss: Loss, y: Array, eta: Array, weights: Array, count: float
) -> tuple[Array, Array]:
    """The slopes and curvatures of least squares that vary from sample to sample as the fit does.

    Without a likelihood, every row takes the mean curvature; a kink is first blurred by a kernel.
    """
    from scipy.special import ndtr

    if loss.is_smooth:
        slope, curvature = loss.derivatives(y, eta)
        if loss.has_link:
            return slope, curvature
        # With less curvature than this, the steps of the models would overshoot.
        mean = max(weights @ curvature, weights @ loss.majorant(y, eta) / 2)
        return slope, np.full(len(y), mean)
    low, high = loss.slope_range(y)
    spread = np.ptp(np.quantile(eta - y, (0.25, 0.75))) / 1.34 or np.abs(eta - y).mean() or 1.0
    width = 0.9 * spread * max(count, 1.0) ** -0.2  # Silverman's rule
    distance = (eta - y) / width
    density = weights @ np.exp(-(distance**2) / 2) / (width * math.sqrt(2 * math.pi))
    mean = (high - low) * max(density, 0.02 / spread)
    return low + (high - low) * ndtr(distance), np.full(len(y), mean)
