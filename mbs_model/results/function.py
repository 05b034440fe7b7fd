"""A function on a mesh: the values at its nodes, and the interpolant through them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.data.inputs import Labels
from mbs_model.results.breaks import Breaks
from mbs_model.results.prediction import Predictor


@dataclass(frozen=True, eq=False)
class Function:
    """The fit of a `Model`, or one curve of a `Smooth`.

    ``support`` is for a curve with ell = 1: the rows of its differences that are not zero.
    """

    basis: SmoothBasis
    labels: Labels
    values: Array
    support: Array | None

    @cached_property
    def _prepared(self) -> Array:
        values = self.values if self.basis.cells is None else np.nan_to_num(self.values)
        return self.basis.stencil.prepare(values)

    def predictor(
        self, derivative: Any = 0, extrapolate: str = "constant", link: bool = True
    ) -> Predictor:
        return Predictor(self.basis, self.labels, self._prepared, derivative, extrapolate, link)

    @property
    def breaks(self) -> Breaks | None:
        return None if self.support is None else Breaks.of(self.basis, self.support, self.values)

    @property
    def breakpoints(self) -> Array | None:
        return None if (breaks := self.breaks) is None else breaks.places()

    @property
    def jumps(self) -> Array | None:
        return None if (breaks := self.breaks) is None else breaks.jumps(self.values)
