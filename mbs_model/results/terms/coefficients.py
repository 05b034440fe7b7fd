"""A fitted `Linear` or `Factor`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.results.intervals import Estimates
from mbs_model.results.terms.base import TermFit


class _Coefficients(TermFit):
    def estimates(self) -> Estimates:
        size, start = len(self.estimate.coefficients), self.part.start
        return self.estimate.of(sparse.eye_array(len(self.own), size, k=start, format="csr"))

    @property
    def standard_errors(self) -> Array:
        """Those of `coefficients`; 0 for one that is held at 0."""
        return self.estimates().errors()


class LinearFit(_Coefficients):
    """A fitted `Linear`."""

    @property
    def coefficients(self) -> Array:
        """The one coefficient, per unit of the column."""
        return self.own

    def evaluate(self, columns: Sequence[Array], extrapolate: str = "constant") -> Array:
        return self.own[0] * columns[0]


class FactorFit(_Coefficients):
    """A fitted `Factor`."""

    @property
    def levels(self) -> list[Any]:
        """The levels that were seen in training, in order."""
        return list(self.basis.levels or ())

    @property
    def coefficients(self) -> Array:
        """The effect of each of `levels`."""
        return self.own

    def evaluate(self, columns: Sequence[Array], extrapolate: str = "constant") -> Array:
        numbers = np.where(np.isnan(columns[0]), -2, columns[0]).astype(np.int64)
        return np.append(self.own, [np.nan, 0.0])[numbers]
