"""A fit's residuals, and what they say of the mesh of one smooth term."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.diagnostics.resolution import SURE, Shortfall, find_shortfall
from mbs_model.inference.family import Family, Working

ROUNDING = 1e-9  # of y: residuals below it are no noise
MOST_TIED = 0.5  # the share of y that may repeat another under a loss with a kink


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
        self._distinct: dict[int, int] = {}

    @cached_property
    def is_exact(self) -> bool:
        return bool(np.abs(self.y - self.fitted).max() <= ROUNDING * np.abs(self.y).max())

    @cached_property
    def _model(self) -> Working:
        return self.family.scoring(self.y, self.eta, self.weights / self.weights.sum(), len(self.y))

    @cached_property
    def on_eta(self) -> Array:
        """The residuals of the working least squares."""
        return -self._model.slope / self._model.curvature

    @cached_property
    def roots(self) -> Array:
        """Those of its weights, which have a mean of 1."""
        weights = self.weights * self._model.curvature
        return np.sqrt(weights / weights.mean())

    def distinct(self, axis: int, column: Array) -> int:
        """The number of values in the column of this axis."""
        if axis not in self._distinct:
            self._distinct[axis] = len(np.unique(column))
        return self._distinct[axis]

    @cached_property
    def working(self) -> Array:
        """On the scale of y, but of mean zero about a right fit under any loss."""
        shares, count = self.weights / self.weights.sum(), len(self.y)
        residuals = self.y - self.fitted if self.family.is_likelihood else self.on_eta
        return residuals * np.sqrt(shares * count)

    def signal(self, number: int) -> float:
        """The variance that a term gives to the fitted values."""
        return float(np.var(self.fitted - self.family.loss.mean(self.eta - self.parts[number])))

    def shortfall(self, number: int, basis: SmoothBasis, sure: float = SURE) -> Shortfall | None:
        """A pattern that a finer mesh of the term would remove. Correlated noise makes one too."""
        if self.is_exact or (
            not self.family.loss.is_smooth and np.mean(np.diff(np.sort(self.y)) == 0) > MOST_TIED
        ):
            return None  # the residuals of a tied quantile keep a pattern on any mesh
        columns, residuals = self.columns[number], self.working
        if basis.has_by and basis.levels is None:  # only this part of them can be the term's fault
            residuals = residuals * columns[-1] / (np.sqrt(np.mean(columns[-1] ** 2)) or 1.0)
        levels = None if basis.levels is None else columns[-1] + 1
        return find_shortfall(basis.mesh, basis.declaration.k, columns, residuals, levels, sure)
