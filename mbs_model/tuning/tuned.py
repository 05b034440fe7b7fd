"""Choosing lam, and choosing it again if the residuals show correlated noise or a coarse mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.design import Design
from mbs_model.assembly.placing import Placed
from mbs_model.assembly.points import training_columns
from mbs_model.data.rows import Data, Source
from mbs_model.diagnostics.neighbours import PROBE_ROWS, window
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.diagnostics.resolution import Shortfall
from mbs_model.fitting import Fitter, assemble
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import residuals_of
from mbs_model.tuning import meshes
from mbs_model.tuning.likelihood import Guesses
from mbs_model.tuning.rows import Correlation, TuningData
from mbs_model.tuning.search import Search, Settings, search

REFINEMENTS = 5  # of a mesh, at most
UNSEEN = 0.2  # the share of the noise above which what a mesh missed may be a whole cycle
FULL = 0.95  # the df for each coefficient of a term that is hardly smoothed
SPREAD_ROWS = 2**15  # from all over a long table, in which to test a mesh that can be refined


def tune(
    placed: Placed,
    data: TuningData,
    given: Array,
    settings: Settings,
    guesses: Guesses | None = None,
    finds_correlation: bool = True,
) -> Tuned:
    """``given`` has each term's lam, or NaN where that is to be chosen.

    Correlated noise looks like a coarse mesh. So it is always sought if a mesh can be refined, and
    otherwise if ``finds_correlation``.
    """
    design, rules = placed.design, placed.rules
    for left in range(REFINEMENTS, -1, -1):
        found = search(design, data, given, settings, guesses)
        tuned = Tuned(placed._replace(design=design), data, given, settings, found)
        if (finds_correlation or rules) and (correlation := tuned.correlation()):
            data = replace(data, correlation=correlation)
            tuned = replace(tuned, data=data, search=search(design, data, given, settings))
        short = {
            at: lack for at in tuned.open if at in rules and (lack := tuned.reason_to_refine(at))
        }
        if not left or (finer := meshes.refined(tuned.placed, data, short)) is None:
            break
        # A pattern that the last mesh could not see may need a lam far from the last.
        design, guesses = finer, dict(tuned.search.guesses or {})
        for number, (missed, noise, _) in short.items():
            if missed > UNSEEN * noise:
                guesses.pop(design.bases[number].name, None)
    return tuned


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
        fitter = self.search.fitter
        return fitter.estimate(self.lams, fitter.solve(self.lams))

    @cached_property
    def open(self) -> dict[int, SmoothBasis]:
        """The smooths whose lam was left wholly to the search, if their rows are in memory."""
        is_open, listed = np.isnan(self.given), self.settings.listed
        is_open &= True if listed is None else np.isnan(listed).all(axis=0)
        smooths = self.design.smooths.items() if isinstance(self.data.rows, Data) else ()
        return {number: basis for number, basis in smooths if is_open[number]}

    def term_df(self, number: int) -> float:
        """About how many df a term spends; 0 if that is not known. REML has often found it."""
        likelihood = self.search.likelihood
        if likelihood and likelihood.is_proper and self.settings.criterion == "reml":
            return likelihood.term_df(number)
        return self.estimate.term_df(number) or 0.0

    def fitter(self) -> Fitter:
        """That of the user's own rows."""
        if self.data.copies == 1:
            return self.search.fitter
        return Fitter(assemble(self.design, self.placed.rows, self.given), self.settings.solver)

    def fit(self) -> Estimate:
        """The first of `fits`, at the lams that were chosen."""
        return self.fits([self.search.best])[0]

    def fits(self, places: list[int]) -> list[Estimate]:
        """The fits to the user's rows at these rows of lams. It issues every warning."""
        found, fitter = self.search, self.fitter()
        is_known = {at: at == found.best and fitter is found.fitter for at in places}
        fits = {
            at: self.estimate
            if known
            else fitter.estimate(found.lams[at], fitter.solve(found.lams[at]))
            for at, known in is_known.items()
        }
        found.warn_of_failures()
        fitter.warn_of(list(fits.values()))
        self.warn_of_meshes()
        inflation = self.data.inflation * self.data.copies
        return [fits[at].as_tuned(found.end_of(at), inflation) for at in places]

    def correlation(self) -> Correlation | None:
        """Correlated noise that the other predictors hid until now."""
        if self.data.correlation or not self.data.is_examined or len(self.design.schema.slots) == 1:
            return None
        found = {
            number: dependence
            for number, basis in self.design.smooths.items()
            if np.isnan(self.given[number])
            if (
                dependence := self._near(number).dependence(
                    number, basis, partial(self.term_df, number)
                )
            )
        }
        if not found:
            return None
        basis = self.design.smooths[most := max(found, key=lambda at: found[at].inflation)]
        return Correlation(found[most], basis.axes[: basis.dimension], tuple(found))

    def shortfall(self, number: int) -> Shortfall | None:
        """What a finer mesh of this term would gain, unless something else explains the pattern."""
        if number not in self._shortfalls:
            basis, found, correlation = self.design.smooths[number], None, self.data.correlation
            if not (basis.declaration.constraints or (correlation and number in correlation.terms)):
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
        is_full = self.term_df(number) > FULL * basis.size
        return Shortfall(0.0, 0.0, tuple(range(basis.dimension))) if is_full else None

    def warn_of_meshes(self) -> None:
        """Warn of each mesh that forbids a good fit."""
        rows = self.data.rows
        for number, basis in self.design.smooths.items():
            wording = meshes.Wording.of(self.design, number, self.placed.remedy)
            if not np.isnan(self.given[number]) or meshes.warn_of_placing(
                basis, rows, wording, number in self.placed.rules
            ):
                continue
            if self.data.is_examined and number in self.open:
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
        """On rows from all over the table."""
        rows, most = self._rows, SPREAD_ROWS if self.placed.rules else 2 * PROBE_ROWS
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
        return residuals_of(self.estimate, training_columns(self.design, rows), *numbers)
