"""What a fit's residuals say of one smooth term: that the noise is correlated, or the mesh coarse.

Tuning acts on these findings, and ``check`` reports them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.diagnostics.dependence import Dependence, find_dependence
from mbs_model.diagnostics.resolution import Shortfall, find_shortfall
from mbs_model.inference.families import Family

ROUNDING = 1e-9  # of y: residuals below it are no noise
MOST_TIED = 0.5  # the share of y that may repeat another under a loss with a kink
ROUGH = 12  # the df above which a term may be following the noise
# Rows that tie in a column are a group, as a dose or a batch makes, and not neighbours in time.
LEAST_DISTINCT = 0.5


class Residuals:
    """Some rows with a fit to them. ``columns`` and ``parts`` of eta are those of each term."""

    def __init__(
        self,
        family: Family,
        columns: Sequence[Sequence[Array]],
        parts: Sequence[Array],
        eta: Array,
        y: Array,
        weights: Array,
    ) -> None:
        self.family, self.columns, self.parts, self.eta = family, columns, parts, eta
        self.y, self.weights, self.fitted = y, weights, family.loss.mean(eta)

    @cached_property
    def is_exact(self) -> bool:
        return bool(np.abs(self.y - self.fitted).max() <= ROUNDING * np.abs(self.y).max())

    @cached_property
    def working(self) -> Array:
        """On the scale of y, but of mean zero about a right fit under any loss."""
        shares, count = self.weights / self.weights.sum(), len(self.y)
        residuals = self.y - self.fitted
        if not self.family.is_likelihood:
            _, slope, curvature = self.family.scoring(self.y, self.eta, shares, count)
            residuals = -slope / curvature
        return residuals * np.sqrt(shares * count)

    def signal(self, number: int) -> float:
        """The variance that a term gives to the fitted values."""
        return float(np.var(self.fitted - self.family.loss.mean(self.eta - self.parts[number])))

    def dependence(
        self, number: int, basis: SmoothBasis, df: Callable[[], float | None]
    ) -> Dependence | None:
        """Correlated noise along the term's columns."""
        columns, residuals = self.columns[number][: basis.dimension], self.y - self.fitted
        found = None if self.is_exact else find_dependence(columns, residuals)
        if (
            not found
            and len(self.parts) > 1
            and self.family.loss.of_residual
            and (df() or 0) > ROUGH
        ):
            # A fine mesh eats correlated noise, which then shows only with the term put back.
            found = find_dependence(columns, residuals + self.parts[number])
        if found and len(np.unique(columns[0] + 1j * columns[-1])) >= LEAST_DISTINCT * len(self.y):
            return found
        return None

    def shortfall(self, number: int, basis: SmoothBasis) -> Shortfall | None:
        """A pattern that a finer mesh of the term would remove. Correlated noise makes one too."""
        if self.is_exact or (
            not self.family.loss.is_smooth and np.mean(np.diff(np.sort(self.y)) == 0) > MOST_TIED
        ):
            return None  # the residuals of a tied quantile keep a pattern on any mesh
        columns, residuals = self.columns[number], self.working
        if basis.has_by and basis.levels is None:  # only this part of them can be the term's fault
            residuals = residuals * columns[-1] / (np.sqrt(np.mean(columns[-1] ** 2)) or 1.0)
        levels = None if basis.levels is None else columns[-1] + 1
        return find_shortfall(basis.mesh, basis.declaration.k, columns, residuals, levels)
