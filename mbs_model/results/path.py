"""Fits over a range of lam."""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.results.animation import Animation, Frame
from mbs_model.results.base import estimate_of
from mbs_model.results.fit import Fit
from mbs_model.results.plots import functions as plots
from mbs_model.results.plots.curve import Curve
from mbs_model.results.plots.frames import pictures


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

    def animate(
        self,
        x: Any = None,
        y: Any = None,
        *,
        along: Any = None,
        at: dict[Any, Any] | None = None,
        link: bool = False,
        band: float | None = None,
        **style: Any,
    ) -> Animation:
        """The fits one at a time, with a slider over λ.

        The result shows itself in a notebook, and its ``save(path)`` writes one HTML file that
        needs no network. Each frame is what `Fit.plot` draws with these arguments, on the same
        axes or scale of colours.
        """
        if not self._fits:
            raise SpecError("This path has no fits to animate. Take a longer slice of it.")
        fits = sorted(self._fits, key=lambda fit: fit.lam)
        curves = [Curve(estimate_of(fit)) for fit in fits]
        drawn = pictures(curves, x, y, along, at, link, band, style)
        return Animation([*map(Frame, drawn, map(_caption, fits))])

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


def _caption(fit: Fit) -> str:
    facts = [f"λ = {fit.lam:.3g}"]
    if fit.df is not None:
        facts.append(f"df = {fit.df:.4g}")
    if (breakpoints := fit.breakpoints) is not None:
        facts.append(f"{len(breakpoints)} breakpoint{'s' * (len(breakpoints) != 1)}")
    return ", ".join(facts + ["not converged"] * (not fit.converged))
