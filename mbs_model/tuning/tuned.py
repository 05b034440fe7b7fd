"""Choosing lam, and choosing it again if the residuals show correlated noise or a coarse mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.design import Design
from mbs_model.assembly.placing import Placed
from mbs_model.assembly.points import training_columns
from mbs_model.assembly.streamed import Streamed
from mbs_model.data.dependence import Grouped, Serial
from mbs_model.data.levels import combined
from mbs_model.data.rows import Data, Source
from mbs_model.diagnostics.dispersion import is_fixed, overdispersion, pearson_sums
from mbs_model.diagnostics.neighbours import PROBE_ROWS, window
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.diagnostics.resolution import LIKELY, Shortfall
from mbs_model.diagnostics.series import find_correlation
from mbs_model.errors import warn
from mbs_model.fitting import Fitter, assemble
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import residuals_of
from mbs_model.solvers.base import MethodSolution
from mbs_model.spec.noise import AUTO, Clusters
from mbs_model.tuning import meshes
from mbs_model.tuning.adoption import adopted_clusters, adopted_series, warn_of_adoption
from mbs_model.tuning.autocorrelation import autocorrelation, with_rho
from mbs_model.tuning.likelihood import Guesses
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import Search, Settings, search

REFINEMENTS = 5  # of a mesh, at most
FINER = 4.0  # the fall in the REML score for which a mesh is refined under correlated noise
UNSEEN = 0.2  # the share of the noise above which what a mesh missed may be a whole cycle
# The df for each coefficient of a term that is little smoothed; of a curve, and a surface, hardly.
NEARLY_FULL, FULL = 0.8, (0.9, 0.95)
SPREAD_ROWS = 2**15  # from all over a long table, in which to test a mesh that can be refined


def tune(
    placed: Placed,
    data: TuningData,
    given: Array,
    settings: Settings,
    guesses: Guesses | None = None,
    may_adopt: bool = True,
) -> Tuned:
    """``given`` has each term's lam, or NaN where that is to be chosen.

    ``may_adopt`` lets the noise be examined, if it is "auto" and no model of it is at hand.
    """
    design, rules, rows = placed.design, placed.rules, data.rows
    may_adopt &= is_open_to_noise(design, data, given)
    if may_adopt and isinstance(rows, Data) and (clusters := adopted_clusters(rows)):
        rows, may_adopt = replace(rows, dependence=clusters), False

    def searched(guesses: Guesses | None) -> Tuned:
        own = replace(data, rows=rows)
        found = search(design, own, given, settings, guesses)
        return Tuned(placed._replace(design=design), own, given, settings, found)

    rows = with_rho(design, rows)
    tuned = searched(guesses)
    if may_adopt and (correlated := tuned.correlated_rows()):
        rows = correlated
        tuned = searched(None)
    for _ in range(REFINEMENTS):
        short = {
            at: lack for at in tuned.open if at in rules and (lack := tuned.reason_to_refine(at))
        }
        if (finer := meshes.refined(tuned.placed, data, short)) is None:
            break
        if isinstance(serial := rows.dependence, Serial):
            # Correlated noise always leaves a pattern in the cells, so the likelihood decides.
            assert isinstance(rows, Data)
            is_open = serial.is_adopted or design.declaration.noise.rho is None  # type: ignore[union-attr]
            own = serial.with_rho(None) if is_open else serial
            before, after = autocorrelation(design, rows, serial), autocorrelation(finer, rows, own)
            if before.score - after.score < FINER:
                break
            rows = replace(rows, dependence=after.serial)
        # A pattern that the last mesh could not see may need a lam far from the last.
        design, guesses = finer, dict(tuned.search.guesses or {})
        for number, (missed, noise, _) in short.items():
            if missed > UNSEEN * noise or isinstance(serial, Serial):
                guesses.pop(design.bases[number].name, None)
        tuned = searched(guesses)
    return tuned


def is_open_to_noise(design: Design, data: TuningData, given: Array) -> bool:
    """Whether a model of the noise may yet be adopted."""
    is_auto = design.declaration.noise == AUTO and data.rows.dependence is None
    is_auto &= not design.has_operator  # its rows have no neighbours, and no copies in x
    return is_auto and data.is_examined and bool(np.isnan(given).any())


@dataclass(frozen=True)
class Tuned:
    """A search for lam, with what the residuals of its best fit show."""

    placed: Placed
    data: TuningData
    given: Array
    settings: Settings
    search: Search

    @property
    def design(self) -> Design:
        """The design that was fitted, with its scales filled in."""
        return self.search.fitter.assembly.design

    @property
    def lams(self) -> Array:
        return self.search.lams[self.search.best]

    @cached_property
    def estimate(self) -> Estimate:
        """The best fit to the tuning data."""
        return self.search.fitter.estimate(self.lams, self._solution)

    @cached_property
    def _solution(self) -> MethodSolution:
        return self.search.fitter.solve(self.lams)

    @cached_property
    def _pearson_sums(self) -> Array:
        family, problem, x = self.estimate.family, self.search.fitter.problem, self._solution.x
        if not isinstance(problem, Streamed):
            rows = self.residuals
            return pearson_sums(family, rows.y, rows.eta, rows.weights)[0]
        weight = problem.total_weight
        return problem.total(
            lambda p: pearson_sums(family, p.response, p.eta(x), weight * p.weights)
        )[0]

    @cached_property
    def open(self) -> dict[int, SmoothBasis]:
        """The smooths whose lam was left wholly to the search, if their rows are in memory."""
        is_open, listed = np.isnan(self.given), self.settings.listed
        is_open &= True if listed is None else np.isnan(listed).all(axis=0)
        smooths = self.design.smooths.items() if isinstance(self.data.rows, Data) else ()
        return {number: basis for number, basis in smooths if is_open[number]}

    @cached_property
    def design_effect(self) -> float:
        return self.search.design_effect()

    @property
    def spent(self) -> float:
        """The df of the terms, for each row."""
        return sum(map(self.term_df, range(len(self.given)))) / self.data.rows.summary.rows

    def term_df(self, number: int) -> float:
        """About how many df a term spends; 0 if that is not known. REML has often found it."""
        likelihood = self.search.likelihood
        if likelihood and likelihood.is_proper and self.settings.criterion == "reml":
            return likelihood.term_df(number)
        return self.estimate.term_df(number) or 0.0

    def of_merged_copies(self) -> Tuned:
        """The same choice, for rows that each stand for a cluster of copies."""
        if self._rows.dependence is not None:
            return self
        rows = replace(self._rows, dependence=Grouped(Clusters(), np.arange(len(self._rows)), True))
        fitter = Fitter(assemble(self.design, rows, self.given), self.settings.solver)
        found = replace(self.search, fitter=fitter)
        return replace(self, data=replace(self.data, rows=rows), search=found)

    def fit(self) -> Estimate:
        """The first of `fits`, at the lams that were chosen."""
        return self.fits([self.search.best])[0]

    def fits(self, places: list[int]) -> list[Estimate]:
        """The fits at these rows of lams. It issues every warning."""
        found, fitter = self.search, self.search.fitter
        fits = {
            at: self.estimate
            if at == found.best
            else fitter.estimate(found.lams[at], fitter.solve(found.lams[at]))
            for at in places
        }
        found.warn_of_failures()
        fitter.warn_of(list(fits.values()))
        self.warn_of_data()
        return [replace(fits[at], lam_at_end=found.end_of(at)) for at in places]

    def correlated_rows(self) -> Data | None:
        """The rows with autoregressive noise, if the evidence for that is clear."""
        numbers = [at for at in self.design.smooths if np.isnan(self.given[at])]
        lines = find_correlation(self.design, numbers, self._near)
        serial = lines and adopted_series(self.placed.design, self._rows, lines)
        return replace(self._rows, dependence=serial) if serial else None

    def shortfall(self, number: int) -> Shortfall | None:
        """What a finer mesh of this term would gain, unless something else explains the pattern."""
        if number not in self._shortfalls:
            basis, found, grouped = self.design.smooths[number], None, self._rows.dependence
            if basis.declaration.constraints:
                pass
            elif isinstance(grouped, Grouped):  # rows of one cluster at one x count once
                places = combined([grouped.labels, *self._rows.floats(basis.axes)], len(self._rows))
                firsts = np.unique(places, return_index=True)[1]
                found = self._residuals(self._rows.take(firsts)).shortfall(number, basis)
            else:
                found = self.residuals.shortfall(number, basis)
                near = self._near(number)
                if near is not self.residuals and (local := near.shortfall(number, basis)):
                    # A window may hold the only jump, so the rows at large must bear it out.
                    missed = min(local.missed, float(self.residuals.working.var()) - local.noise)
                    if missed > max(found.missed if found else 0.0, local.missed / 2):
                        found = local._replace(missed=missed)
            self._shortfalls[number] = found
        return self._shortfalls[number]

    def reason_to_refine(self, number: int) -> Shortfall | None:
        """A `shortfall`; or a term that is not smoothed at all, so that only its mesh limits it."""
        basis = self.design.smooths[number]
        if (found := self.shortfall(number)) or self.residuals.is_exact:
            return found
        if (share := self.term_df(number) / basis.size) > FULL[basis.dimension > 1]:
            return Shortfall(0.0, 0.0, tuple(range(basis.dimension)))
        return self.residuals.shortfall(number, basis, LIKELY) if share > NEARLY_FULL else None

    def warn_of_data(self) -> None:
        """Warn of a noise that was adopted, of overdispersion, and of meshes that forbid a fit."""
        rows = self.data.rows
        warn_of_adoption(rows.dependence)
        is_plain = is_fixed(self.design.loss) and rows.dependence is None
        family = self.estimate.family
        if is_plain and np.isnan(self.given).any() and overdispersion(family, self._pearson_sums):
            warn(str(overdispersion(family, self._pearson_sums, self.spent)))
        for number, basis in self.design.smooths.items():
            wording = meshes.Wording.of(self.design, number, self.placed.remedy)
            if not np.isnan(self.given[number]) or meshes.warn_of_placing(
                basis, rows, wording, number in self.placed.rules
            ):
                continue
            is_serial = isinstance(rows.dependence, Serial)
            if self.data.is_examined and number in self.open and not is_serial:
                meshes.warn_of_residuals(
                    basis, number, self.residuals, self.shortfall(number), wording
                )

    @cached_property
    def _shortfalls(self) -> dict[int, Shortfall | None]:
        return {}

    @cached_property
    def _windows(self) -> dict[int, Residuals]:
        return {}

    @cached_property
    def residuals(self) -> Residuals:
        return self.spread_residuals(SPREAD_ROWS if self.placed.rules else 2 * PROBE_ROWS)

    def spread_residuals(self, most: int = SPREAD_ROWS) -> Residuals:
        """On rows from all over the table."""
        rows = self._rows
        return self._residuals(
            rows if len(rows) <= most else rows.take(slice(None, None, len(rows) // most + 1 | 1))
        )

    def _near(self, number: int) -> Residuals:
        """On rows that are neighbours along a term's columns."""
        rows, basis = self._rows, self.design.smooths[number]
        if len(self.residuals.y) == len(rows):
            return self.residuals
        if number not in self._windows:
            near = window(rows.floats(basis.axes[: basis.dimension]), 2 * PROBE_ROWS)
            self._windows[number] = self._residuals(rows.take(near))
        return self._windows[number]

    @cached_property
    def _rows(self) -> Data:
        rows: Source = self.data.rows
        assert isinstance(rows, Data)
        return rows.without_zero_weights()

    def _residuals(self, rows: Data) -> Residuals:
        numbers = rows.counted(rows.y), rows.counted_weights(), rows.checked_offset()
        columns, operator = training_columns(self.design, rows.points), rows.operator
        return residuals_of(self.estimate, columns, *numbers, operator and operator.matrix)
