"""The criterion "reml" for any loss and any ell.

A loss that is not squared is stood in for by a sequence of weighted least squares, on each of which
REML takes a few steps (performance iteration; Gu, 1992). A penalty P whose ell is not 2 then takes
the lam at which ell * lam * P = 2 * variance * df. At ell = 2 that is REML's own equation, and at
ell = 1 that of a Laplace prior. Constraints are left out of the choice.

A Laplace prior cannot be both nearly always zero and sometimes huge, as spikes are. So ell = 1 on
the values alone takes the threshold of Birgé and Massart (2001): sqrt(2 log(e m / df)) standard
errors, for m values.
"""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.design import Assembly
from mbs_model.assembly.norms import power
from mbs_model.assembly.problem import Quadratic, Rowwise
from mbs_model.assembly.streamed import Part, Streamed
from mbs_model.data.dependence import Serial
from mbs_model.errors import SpecError
from mbs_model.fitting import Fitter
from mbs_model.inference.backfitting import Backfitting
from mbs_model.inference.families import family_of, pearson_dispersion
from mbs_model.inference.family import Working
from mbs_model.inference.linearisation import Linearisation, working_model, working_unit
from mbs_model.inference.meat import WorkingRows
from mbs_model.inference.penalties import Penalties
from mbs_model.inference.reml import LIMIT, VANISHED, Point, Reml
from mbs_model.inference.sandwich import SandwichReml
from mbs_model.solvers.active_set.sums import is_reducible
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.tuning.criteria import Scores

MAX_MODELS, ROUGH_MODELS = 40, 3  # the second where REML is only a start
STEPS_PER_MODEL = 2  # of REML, before the quadratic model is made anew
STILL = 1e-3  # the change of eta, in standard deviations of y, at which the models have settled
NEAR = 0.1  # and at which they are near enough to estimate the loss's parameter from
STEADY = 0.01  # the change in the log weights at which that has settled
ROUNDS = 12  # of the fixed point, each a fit
AGREED = 0.15  # in the log of lam. The df of ell = 1 are whole numbers, so closer is noise.
ROUGH = 1e-8  # the excess of those fits: enough to tell which differences are zero
LARGE_SUM = 500  # coefficients, from which backfitting is quicker than a factor of them all
PROBE, PROBES = 0.3, 4  # the step in log(lam) of a parabola through Laplace's score; the most tried

# By the name of a term, the lam of each part of its penalty, from which to start.
Guesses = dict[str, Array]


class Likelihood:
    """REML on one problem. ``shrinks`` is `Reml`'s; ``estimates`` leaves the loss's parameter open.

    Every ``lams`` has one for each term, and NaN where that is to be chosen.
    """

    def __init__(self, assembly: Assembly, shrinks: bool = False, estimates: bool = False) -> None:
        problem = self.problem = assembly.problem
        if not problem.is_factorable:
            raise SpecError(
                "REML needs a matrix factor, and this mesh is too large for one. Use fewer knots; "
                "or criterion='cv', with scales that are given."
            )
        self.assembly, self.penalties, self.family = (
            assembly,
            Penalties(assembly),
            family_of(problem.loss),
        )
        self.count, self.shrinks, self.estimates = problem.count, shrinks, estimates
        self.is_square = np.array([block.ells <= {2} for block in problem.blocks])
        self.is_spikes = np.zeros(len(problem.blocks), bool)
        for number, basis in assembly.design.smooths.items():
            is_spikes = basis.ells == {1} and not any(basis.declaration.penalty.reach)
            self.is_spikes[assembly.blocks[number]] = (
                is_spikes and not self.is_square[assembly.blocks[number]]
            )
        self._fitter, self._is_rough = Fitter(assembly, Auto()), False
        self._fitter.require_solvable()

    def guesses(self) -> Guesses:
        """Where the last choice ended, with every penalty squared."""
        lam, pairs = (
            self.point.lam * self.unit,
            zip(self.assembly.design.bases, self.assembly.blocks, strict=True),
        )
        return {basis.name: lam[self.penalties.blocks == block] for basis, block in pairs}

    def scales(self) -> dict[int, Array]:
        """For each open term: each multi-index's or level's lam over the term's, when squared."""
        lam, shared, levels = self.point.lam, self.penalties.shared, self.penalties.levels
        return {
            at: (lam[own.parts] / lam[own.block])[own.of_operators] for at, own in shared.items()
        } | {at: lam[parts] / lam[parts[0]] for at, parts in levels.items()}

    def choose(self, lams: Array, guesses: Guesses, fitter: Fitter, will_score: bool) -> Array:
        """The lams, with every NaN filled in. No scale may be open.

        Unless it ``will_score`` other lams, REML on the squares of an ell = 1 sum is only a start.
        """
        given, design = self.assembly.of_blocks(lams), self.assembly.design
        self._fitter = fitter if isinstance(fitter.solver, Auto) else self._fitter
        self._is_rough = is_reducible(self.problem) and design.layout.border > LARGE_SUM
        self._is_rough &= not will_score
        lam, is_open = self.maximise(lams, guesses), np.isnan(given)
        with np.errstate(all="ignore"):
            if not self.is_square.all():
                variance = self.point.variance / self.reml.effect * self.unit
                balanced = self._balanced(self.point.z, self.reml.dfs(self.point), variance)
                lam = np.where(is_open, np.where(self.is_square, lam, balanced), given)
                # An atom has no df. Its balance is only where a search by folds begins.
                lam = lam if self.problem.stacked.has_atom else self._fixed_point(lam, is_open)
            elif self._is_laplace and is_open.sum() == 1:
                lam = self._polished(lam, is_open)
        return np.where(np.isnan(lams), lam[self.assembly.blocks], lams)

    def chosen(self, lams: Array) -> Array:
        """The same from the last `maximise`, if every ell is 2."""
        return np.where(np.isnan(lams), self.point.lam[self.assembly.blocks] * self.unit, lams)

    def maximise(self, lams: Array, guesses: Guesses) -> Array:
        """Each part's lam with every penalty squared. It sets ``reml``, ``point`` and ``unit``."""
        problem, blocks = self.problem, self.penalties.blocks
        given = np.where(self.is_square, self.assembly.of_blocks(lams), np.nan)[blocks]
        # The squares of spikes would be one more white noise, so they are held at zero.
        given = np.where(
            self.is_spikes[blocks], LIMIT * np.exp(self.penalties.ranges.smooth), given
        )
        start = np.full(len(blocks), np.nan)
        for basis, block in zip(self.assembly.design.bases, self.assembly.blocks, strict=True):
            start[blocks == block] = guesses.get(basis.name, np.nan)
        with np.errstate(all="ignore"):
            if isinstance(problem, Rowwise):
                self._iterate(problem, given, start)
            else:
                self.reml, self.unit = self._reml(problem.proxy, None, None), 1.0
                self.point = self.reml.maximise(given, start)
        return np.where(np.isnan(given), self.point.lam * self.unit, given)

    def scores(self, fitter: Fitter, lams: Array, chosen: Array) -> Scores:
        """At each row of lams. Another ell is scored by its squares, about the ``chosen`` lams."""
        values, failures, of_blocks = np.full(len(lams), np.inf), 0, self.assembly.of_blocks
        is_positive, limit = lams.all(axis=1), self.reml.limit() + self._free_term(self.unit)
        if self._is_laplace:
            for at, solution in fitter.sweep(lams[is_positive], "lam", needs_gap=False):
                place = np.flatnonzero(is_positive)[at]
                values[place] = self._laplace(of_blocks(lams[place]), solution) - limit
                failures += not solution.reached
            return Scores(values, None, failures)
        powers = np.array([2 / power(max(block.ells, default=2)) for block in self.problem.blocks])
        blocks = self.penalties.blocks
        for at in np.flatnonzero(is_positive).tolist():
            lam = self.point.lam * ((of_blocks(lams[at]) / of_blocks(chosen)) ** powers)[blocks]
            values[at] = self.reml.at(lam).score + self._free_term(self.unit) - limit
        return Scores(values, None, 0)

    @property
    def is_proper(self) -> bool:
        """Whether it is the model's own likelihood, and not a stand-in's."""
        is_quasi = self.family.has_link and self.problem.loss.has_dispersion
        is_quasi |= self.assembly.rows is not None
        is_normal = self.is_square.all() and not self.problem.constrained
        return bool(is_normal and self.family.is_likelihood and not is_quasi)

    def log_marginal(self) -> float:
        """At the last choice, for a model that `is_proper`.

        It lacks a constant that depends only on the data and on the functions that are free.
        """
        point = self.point
        objective = self.problem.misfit(point.x) / self.unit + float(point.weights @ point.z**2)
        if self._is_laplace:
            misfit = objective / point.variance
        else:
            rows = self.count - self.penalties.free.sum()
            misfit = rows * math.log(max(objective, self.reml.model.rounding, 1e-300))
        return float(self.reml.limit() - point.determinants - misfit) / 2

    def end(self) -> str | None:
        """The end of its range at which the one lam with ell = 2 lies, if at either."""
        (penalised,), (rough, _, smooth, _) = (
            np.nonzero(self.penalties.ranks),
            self.penalties.ranges,
        )
        if len(penalised) != 1 or not self.is_square.all():
            return None
        log, at = math.log(self.point.lam[penalised[0]]), penalised[0]
        return "smooth" if log > smooth[at] - 1e-9 else "rough" if log < rough[at] else None

    def term_df(self, number: int) -> float:
        """A term's df at the last choice, with every penalty squared and no constraints."""
        block, dfs = self.assembly.blocks[number], self.reml.dfs(self.point)
        own = dfs[self.penalties.blocks == block].sum() + self.penalties.free[block]
        return float(own - self.assembly.holds_intercept)

    @property
    def _is_laplace(self) -> bool:
        return self.family.has_link and bool(self.is_square.all()) and not self.problem.constrained

    @cached_property
    def _rows_on_x(self) -> Sparse:
        assert self.assembly.rows is not None
        return self.assembly.rows_on_x(self.assembly.rows)

    def _reml(self, model: Quadratic, variance: float | None, working: Working | None) -> Reml:
        arguments = model, self.penalties, variance, self.count, self.shrinks
        if self.assembly.rows is None:
            return (Backfitting if self._is_rough else Reml)(*arguments)
        rows = WorkingRows(self.assembly, self._rows_on_x, working)
        return SandwichReml(lambda point: rows.meat(point.x, lambda: point.factor), *arguments)

    def _model(self, x: Array, df: float) -> tuple[Quadratic, float | None, Working | None]:
        """The quadratic model about x, the variance of its response if known, and its rows."""
        problem = self.problem
        if not isinstance(problem, Rowwise):
            return problem.proxy, None, None
        if isinstance(problem, Streamed):
            model, working = problem.model(x, self.family.scoring_rule(problem, x)), None
        else:
            rows = problem.response, problem.eta(x), problem.weights
            model = problem.quadratic(*(working := self.family.scoring(*rows, self.count)))
        if not self.family.has_link:
            return model, None, working
        dispersion = 1.0
        if problem.loss.has_dispersion:
            least = 1e-12 * problem.total_weight * min(model.total_weight, 1.0)
            dispersion = max(pearson_dispersion(problem, x, self._left(df)), least)
        return model, dispersion / self.family.precision(problem, model.total_weight), working

    def _left(self, df: float) -> float:
        """The residual df of a fit. Each of its own takes more from autoregressive noise."""
        rows = self.assembly.rows
        if df <= 1 or rows is None or not isinstance(rows.dependence, Serial):
            return max(self.count - df, 1.0)
        return max(self.count - df * self.reml.effect, (self.count - df) / 2, 1.0)

    def _iterate(self, problem: Rowwise, given: Array, lam: Array) -> None:
        x, z, df = problem.level_fit(), np.zeros(problem.stacked.rows), 1.0
        is_warm = not np.isnan(lam[np.isnan(given)]).any()
        for number in range(ROUGH_MODELS if self._is_rough else MAX_MODELS):
            model, variance, working = self._model(x, df)
            self.reml, unit = self._reml(model, variance, working), model.total_weight
            # The first model is about a constant, and would only lead a good guess astray.
            steps = 0 if is_warm and not number else STEPS_PER_MODEL
            point = self.point = self.reml.maximise(given / unit, lam / unit, steps)
            dfs, self.unit = self.reml.dfs(point), unit
            moved = np.abs(np.log(point.lam * unit / lam))[(dfs > VANISHED) & np.isnan(given)].max(
                initial=0
            )
            lam, df = point.lam * unit, dfs.sum() + self.penalties.free.sum()
            length = self._length(x, z, point) if problem.loss.is_smooth else 1 / (1 + (number > 2))
            step = length * (point.x - x)
            x, z = x + step, z + length * (point.z - z)
            change = (
                step @ model.gradient(step, about_zero=True) / (2 * point.variance * self.count)
            )
            if self.estimates and (change < NEAR**2 or number % 4 == 3):
                moved = max(moved, AGREED * self._estimate_parameter(x, df) / STEADY)
            if change < STILL**2 and moved < AGREED and steps:
                break

    def _estimate_parameter(self, x: Array, df: float) -> float:
        """Update the loss. The result is the mean change in the logs of the weights."""
        problem = self.problem = copy.copy(self.problem)
        assert isinstance(problem, Rowwise)
        before, problem.loss = self.family, self.family.estimated(problem, x, df)
        after = self.family = family_of(problem.loss)

        def change(part: Part) -> tuple[float]:
            rows = part.response, part.eta(x)
            ratios = after.newton(*rows).curvature / before.newton(*rows).curvature
            return (np.abs(np.log(ratios)).sum(),)

        return float(problem.total(change)[0] / problem.count)

    def _length(self, x: Array, z: Array, point: Point) -> float:
        """The share of the way to ``point`` that lowers the objective."""

        def objective(length: float) -> float:
            penalty = self.unit * float(point.weights @ (z + length * (point.z - z)) ** 2)
            return self.problem.misfit(x + length * (point.x - x)) + penalty

        before = objective(0.0) * (1 + 1e-9)
        return next((0.5**halves for halves in range(30) if objective(0.5**halves) <= before), 0.0)

    def _free_term(self, unit: float) -> float:
        """What the log determinants of a model lack of those in the problem's own units."""
        return float(self.penalties.free.sum()) * math.log(unit)

    def _laplace(self, lam: Array, solution: MethodSolution) -> float:
        """Laplace's approximation to the score, about the fit at these lams of the blocks."""
        model, variance = working_model(self.problem, solution.x), self.point.variance * self.unit
        blocks = self.penalties.blocks  # the parts of a block keep their ratios
        lam = lam[blocks] * self.point.lam / self.point.lam[blocks]
        reml = Reml(model, self.penalties, variance, self.count, self.shrinks)
        determinants = reml.at(lam / model.total_weight).determinants
        return solution.objective / variance + determinants + self._free_term(model.total_weight)

    def _polished(self, lam: Array, is_open: Array) -> Array:
        """The lam with the least Laplace score, which allows for how lam moves the weights."""
        solution: MethodSolution | None = None
        for _ in range(PROBES * (self.end() != "smooth")):
            scores = []
            for step in (PROBE, 0.0, -PROBE):
                trial = lam * np.exp(step * is_open)
                solution = self._fitter.solve(
                    trial[self.assembly.blocks], MethodRequest(solution, needs_gap=False)
                )
                scores.append(self._laplace(trial, solution))
            if not (curvature := scores[0] - 2 * scores[1] + scores[2]) > 1e-4:
                break
            step = np.clip((scores[2] - scores[0]) / (2 * curvature), -3, 3) * PROBE
            lam = lam * np.exp(step * is_open)
            if abs(step) < PROBE:
                break
        return lam

    def _balanced(self, z: Array, dfs: Array, variance: float) -> Array:
        """For each block, the lam at which its penalty of z is in balance with its df."""
        sizes = np.zeros(len(dfs))
        for norm in self.problem.norms:
            sizes[norm.block] += norm.growth(z[norm.rows])
        variances = variance * self.reml.effects * np.ones(len(dfs))
        lam = 2 * variances * dfs / sizes
        for block in np.flatnonzero(self.is_spikes):
            own = self.problem.blocks[block]
            count = min(own.size, self.count)
            squared = 2 * math.log(math.e * count / np.clip(dfs[block], 1, count))
            lam[block] = 2 * math.sqrt(squared * variances[block] * self.unit / count)
            lam[block] /= np.median(own.scales)
        return np.asarray(lam.clip(1e-300, 1e300))

    def _fixed_point(self, lam: Array, is_open: Array) -> Array:
        problem, free = self.problem, self.penalties.free
        solution: MethodSolution | None = None
        damping, last, df = np.ones(len(lam)), np.zeros(len(lam)), float(free.sum())
        for _ in range(ROUNDS):
            request = MethodRequest(solution, ROUGH, needs_gap=False)
            solution = self._fitter.solve(lam[self.assembly.blocks], request)
            model, variance, _ = self._model(solution.x, df)
            dfs = replace(Linearisation.at(problem, lam, solution, model), slacks=None).dfs
            dfs, df = dfs - free, float(dfs.sum())
            if variance is None:
                variance = max(model.misfit(solution.x), model.rounding) / self._left(df)
            balanced = self._balanced(solution.z, dfs, variance * working_unit(problem, model))
            steps = np.where(
                is_open & ((dfs > VANISHED) | self.is_spikes),
                np.log(balanced / lam).clip(-3, 3),
                0.0,
            )
            damping[steps * last < 0] /= 2
            lam, last = lam * np.exp(damping * steps), steps
            if np.abs(damping * steps).max() < AGREED:
                break
        return lam
