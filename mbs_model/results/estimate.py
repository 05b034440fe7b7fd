"""What an additive fit and its terms share."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.additive.bases import SmoothBasis
from mbs_model.assembly.additive.layout import Layout
from mbs_model.assembly.additive.overlap import Coordinates
from mbs_model.inference import scope
from mbs_model.inference.additive_df import Linearisation
from mbs_model.inference.additive_posterior import AdditiveInference
from mbs_model.inference.evidence import Evidence, require_band
from mbs_model.inference.posterior import Posterior
from mbs_model.results.intervals import Estimates


class Shares(NamedTuple):
    """What a file keeps of a `Linearisation`."""

    dfs: Array
    support: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """It holds statistics of the rows, and no rows."""

    layout: Layout
    coefficients: Array  # in the user's units, in the order of `Layout.parts`
    lams: Array  # of each term; NaN if it has no penalty
    given_up: list[int]  # the unpenalised directions that each term leaves to earlier ones
    coordinates: Coordinates
    x: Array
    local: Linearisation | Shares
    has_df: bool
    evidence: Evidence

    def __post_init__(self) -> None:
        self.coefficients.flags.writeable = False

    def block(self, number: int) -> int:
        """The block of a term."""
        return 1 + self.layout.order.index(number)

    def block_rows(self, number: int) -> Array:
        """The rows of z that are a term's."""
        rows = self.inference.model.shared.structure.rows[self.block(number)]
        return np.arange(rows.start, rows.stop)

    @property
    def df(self) -> float | None:
        return float(self.local.dfs.sum()) if self.has_df else None

    @cached_property
    def inference(self) -> AdditiveInference:
        loss = self.layout.declaration.loss
        return AdditiveInference(loss, self.evidence, self.coordinates, self.x)

    @cached_property
    def posterior(self) -> Posterior:
        require_band(self.evidence)
        return self.inference.posterior(self.df)

    @property
    def unstudied(self) -> str | None:
        bases = self.layout.bases
        smooths = [basis.declaration for basis in bases if isinstance(basis, SmoothBasis)]
        return scope.unstudied(scope.traits(self.layout.declaration.loss, smooths, len(bases)))

    def of(self, rows: Sparse, is_missing: Any = False, more: Array | float = 0.0) -> Estimates:
        """The estimates of rows @ coefficients, with ``more`` variance than those have."""
        require_band(self.evidence, self.unstudied)
        values = np.where(is_missing, np.nan, rows @ self.coefficients)
        return Estimates(values, rows, self.posterior, more=more)

    def __reduce__(self) -> Any:
        return Estimate, tuple(getattr(self, field.name) for field in fields(self))
