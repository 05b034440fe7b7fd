"""Restricted maximum likelihood (REML) for one block with ell = 2.

With H the Hessian of the objective, r the rank of the penalty, and q = size - r, minus twice the
log likelihood is, up to a constant,

    (n - q) log(objective) + log det H - r log(lam)     where the dispersion is profiled out,
    penalised deviance / dispersion + log det H - r log(lam)     where it is known.

The second is Laplace's approximation. The determinants are counted from their limit for large lam,
so scores are comparable between models of the same rows that leave the same functions free.
"""

import math
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.errors import SpecError
from mbs_model.inference.df import smoothing_df
from mbs_model.inference.working import pearson_dispersion, working_model, working_unit
from mbs_model.linalg.base import System
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.solvers.direct import Direct, quadratic_weights
from mbs_model.solvers.method import Workspace

TIE = 0.01  # scores this close say nothing, and the smoother fit is taken
STRIDE = 2.5  # the factor in the width of smoothing from one lam of the first scan to the next
MARGIN = 30.0  # the scan's ends damp the slowest wave, or spare the fastest, by about this factor
WIDENINGS = 8  # further strides at an end that still scores best
PRECISION = 0.02  # of log(lam); the fit then moves by under 1% of its standard error
LIMIT = 1e5  # times the smooth end: there the determinants are within 1e-6 of their limit


def why_no_reml(problem: BlockProblem) -> str | None:
    if problem.constrained:
        return "a model with constraints"
    if not (isinstance(problem, Quadratic) or problem.loss.has_link):
        return f"the loss {problem.loss!r}"
    if problem.stacked.ells != {2}:
        return "a penalty whose ell is not 2 throughout"
    return None if problem.is_factorable else "a mesh too large to factor"


class Likelihood:
    """The REML scores of one problem, with what they share.

    ``variance`` is that of a `Quadratic`'s response, if known: the dispersion over the total
    weight. ``spent`` counts degrees of freedom that were already taken out of y.
    """

    def __init__(
        self, problem: BlockProblem, spent: float = 0.0, variance: float | None = None
    ) -> None:
        if reason := why_no_reml(problem):
            raise SpecError(f"REML has no likelihood for {reason}. Use criterion='cv'.")
        self.problem, self.variance, self.free = problem, variance, problem.proxy.null.dimension
        self.residual_df = max(problem.count - self.free - spent, 1.0)
        self._last: MethodSolution | None = None
        if problem.loss.has_link:
            self.variance = None if problem.loss.has_dispersion else 0.5 / problem.total_weight
            if self.variance is None:  # a pilot with the deviance's dispersion gives Pearson's
                self.variance = 0.5 * self._pilot_dispersion() / problem.total_weight

    def score(self, lam: float, solution: MethodSolution | None = None) -> float:
        """Minus twice the log likelihood. Without the ``solution`` at lam, it finds it."""
        return self._uncounted(lam, solution) - self._limit if lam > 0 else math.inf

    def likeliest(self) -> tuple[float, dict[float, float]]:
        """The best lam, and the score, less a constant, of each lam that was tried."""
        from scipy.optimize import minimize_scalar

        scores: dict[float, float] = {}

        def at(log_lam: float) -> float:
            if log_lam not in scores:
                score = self._uncounted(math.exp(log_lam))
                scores[log_lam] = score if math.isfinite(score) else math.inf
            return scores[log_lam]

        # The likelihood can have a mode for each scale of the signal, so look at all scales first.
        smooth, rough, stride = self._range
        scan = np.arange(smooth, min(rough, smooth - stride) - stride, -stride).tolist()
        values = [*map(at, scan)]
        for _ in range(WIDENINGS):
            if values[-1] < min(values[:-1]) - TIE:
                scan.append(scan[-1] - stride)
            elif values[0] < min(values[1:]) - 10 * TIE:
                scan.insert(0, scan[0] + stride)
            values = [*map(at, scan)]
        for place in range(1, len(scan)):
            near, value = values[place - 1 : place + 2], values[place]
            # A parabola dips below the least of three points by at most an eighth of their range.
            hope = value - (max(near) - value) / 4
            if value == min(near) and hope <= min(values) and hope < values[0] - TIE:
                bounds = scan[min(place + 1, len(scan) - 1)], scan[place - 1]
                minimize_scalar(at, bounds=bounds, method="bounded", options={"xatol": PRECISION})
        log_lam = min(scores, key=scores.__getitem__)
        if values[0] <= scores[log_lam] + TIE:
            log_lam = scan[0]
        return math.exp(log_lam), {math.exp(key): scores[key] for key in sorted(scores)[::-1]}

    def _pilot_dispersion(self) -> float:
        problem, lam = self.problem, self.likeliest()[0]
        x = self._solve(lam).x
        model = working_model(problem, x)
        df = smoothing_df(model, np.array([lam / model.total_weight]))
        return max(pearson_dispersion(problem, x, df), np.finfo(float).eps)

    @cached_property
    def _system(self) -> System:
        return self.problem.proxy.system()

    @cached_property
    def _workspace(self) -> Workspace:
        return Direct().prepare(self.problem)

    @cached_property
    def _gradient(self) -> Array:
        return self.problem.gradient(np.zeros(self.problem.stacked.unknowns))

    def _solve(self, lam: float) -> MethodSolution:
        request = MethodRequest(self._last, needs_gap=False)
        with np.errstate(all="ignore"):
            self._last = Direct().solve(self._workspace, np.array([lam]), request)
        return self._last

    def _uncounted(self, lam: float, solution: MethodSolution | None = None) -> float:
        problem, lams = self.problem, np.array([lam])
        if isinstance(problem, Rowwise):
            solution = solution or self._solve(lam)
        model = problem.proxy if solution is None else working_model(problem, solution.x)
        unit = working_unit(problem, model)
        weights = quadratic_weights(problem.stacked, lams / unit)
        factor = self._system.factor(weights, squares=None if model is problem else model)
        if solution is None:
            x, z, _ = factor.solve(self._gradient)
            objective = problem.misfit(x) + float(np.einsum("i,i,i", weights, z, z))
        else:
            objective = solution.objective
        determinants = self._determinants(factor.log_determinant(), weights, unit)
        if self.variance is not None:
            return objective / self.variance + determinants
        return self.residual_df * math.log(max(objective, model.rounding)) + determinants

    def _determinants(self, log_determinant: float, weights: Array, unit: float) -> float:
        # Read lam off the weights, which are held within the range where they change the fit.
        rank = self.problem.size - self.free
        return log_determinant - rank * float(np.log(weights).mean()) + self.free * math.log(unit)

    @cached_property
    def _limit(self) -> float:
        unit = working_unit(self.problem, self.problem.proxy)
        lam = LIMIT * math.exp(self._range[0]) / unit
        weights = quadratic_weights(self.problem.stacked, np.array([lam]))
        return self._determinants(self._system.factor(weights).log_determinant(), weights, unit)

    @cached_property
    def _range(self) -> tuple[float, float, float]:
        """In log(lam): where the fit is all but free of penalty, or untouched; and a stride."""
        problem, lattice = self.problem, self.problem.lattice
        assert lattice is not None
        unit, smooth, rough = working_unit(problem, problem.proxy), [], []
        for orders, rows in lattice.operators:
            scales = problem.stacked.scales[rows]
            even = math.log(unit / lattice.size) - 2 * math.log(scales.mean())
            # A wave of a radians to the cell is halved at a lam of even * a^(-2q).
            slowest = [
                max(2 * m / (math.pi * (q + 1)), 0.5)
                for m, q in zip(lattice.shape, orders, strict=True)
            ]
            fastest = [np.median(axis.widths(1)) / 2 for axis in lattice.axes]
            smooth.append(even + 2 * float(np.log(slowest) @ orders) + math.log(MARGIN))
            rough.append(even + 2 * float(np.log(fastest) @ orders) - math.log(MARGIN))
        order = max(min(map(sum, lattice.orders)), 1)
        return max(smooth), min(rough), 2 * order * math.log(STRIDE)


def likeliest_lam(problem: BlockProblem, spent: float = 0.0) -> tuple[float, float]:
    """The lam of greatest likelihood, and its score."""
    likelihood = Likelihood(problem, spent)
    lam = likelihood.likeliest()[0]
    return lam, likelihood.score(lam)
