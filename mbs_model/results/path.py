"""Fits over a range of lam."""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from mbs_model._types import Array
from mbs_model.results.base import estimate_of
from mbs_model.results.fit import Fit
from mbs_model.results.plots import functions as plots
from mbs_model.results.plots.curve import Curve


class Path(Sequence[Fit]):
    """A sequence of fits of one model to one set of data."""

    def __init__(self, fits: Iterable[Fit]) -> None:
        self._fits = tuple(fits)

    @property
    def lams(self) -> Array:
        """The ``lam`` of each fit."""
        return np.array([fit.lam for fit in self._fits])

    def plot(
        self,
        x: Any = None,
        y: Any = None,
        *,
        ax: Any = None,
        along: Any = None,
        at: dict[Any, Any] | None = None,
        link: bool = False,
        **style: Any,
    ) -> Any:
        """Draw every fit as a curve coloured by λ (grey for 0), and return the axes.

        The arguments are those of `Fit.plot`. With several predictors, the curves are one slice.
        """
        return plots.plot_path(
            [Curve(estimate_of(fit)) for fit in self._fits], x, y, ax, along, at, link, style
        )

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> "Path": ...
    def __getitem__(self, index: Any) -> Any:
        return Path(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    def __repr__(self) -> str:
        if not self._fits:
            return "<Path of 0 fits>"
        converged = sum(fit.converged for fit in self._fits)
        return (
            f"<Path of {len(self)} fits, lam from {self[0].lam:.4g} to {self[-1].lam:.4g}, "
            f"{converged} converged>"
        )
