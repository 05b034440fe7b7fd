"""A function on a mesh: the values at its nodes, and the interpolant through them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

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
        return self.basis.stencil.prepare(self.values)

    def predictor(
        self, derivative: Any = 0, extrapolate: str = "constant", link: bool = True
    ) -> Predictor:
        return Predictor(self.basis, self.labels, self._prepared, derivative, extrapolate, link)

    @property
    def breakpoints(self) -> Array | None:
        return None if self.support is None else Breaks.of(self.basis, self.support).places()

    @property
    def jumps(self) -> Array | None:
        return (
            None if self.support is None else Breaks.of(self.basis, self.support).jumps(self.values)
        )
