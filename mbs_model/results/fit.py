"""One fitted curve or surface."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.basis.differences import AxisDifferences
from mbs_model.data import inputs
from mbs_model.results.plots import functions as plots
from mbs_model.results.prediction import Context, Predictor
from mbs_model.spec.mesh import Mesh


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted function, with what is known of its accuracy. It holds no training rows.

    Attributes
    ----------
    values : ndarray
        The fit at the nodes, in the mesh's shape; read-only. Under `Logistic` or `Poisson`, η.
    lam : float
        The weight of the penalty.
    objective : float
        The mean loss plus ``lam`` times the penalty, in the user's units.
    solver : str
        The name of the solver that found it.
    method : str or None
        The algorithm that the solver ran; None for a fit that was saved in format 1.
    converged : bool
        Whether the objective was shown to be within the solver's accuracy of the optimum.
    iterations : int
        The solver's own count.
    gap : float or None
        A bound on ``objective`` less the optimum, if one was proven.
    """

    values: Array
    lam: float
    objective: float
    solver: str
    converged: bool
    iterations: int
    gap: float | None
    _context: Context
    _support: Array | None  # of a curve with ell = 1: the non-zero rows of its differences
    _df: Callable[[], float] | float | None
    method: str | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self._context.mesh

    @property
    def df(self) -> float | None:
        """The degrees of freedom, the trace of the fitted values' derivative in y.

        Computed on first use, for ℓ = 1 or 2 with a smooth loss and no constraints; else None.
        """
        df = self._df() if callable(self._df) else self._df
        object.__setattr__(self, "_df", df)
        return df

    @property
    def breakpoints(self) -> Array | None:
        """For a curve with ℓ = 1, the x at the centre of each non-zero difference; else None."""
        if self._support is None:
            return None
        ruler, start, centres = (
            AxisDifferences(self.mesh.axes[0], self.mesh.periods[0], False),
            0,
            [],
        )
        for term in self._context.declaration.penalty.terms:
            for (order,) in (q for q, scale in zip(term.orders, term.scales, strict=True) if scale):
                rows, start = self._support - start, start + ruler.rows(order)
                centres.append(ruler.centres(order, rows[(rows >= 0) & (rows < ruler.rows(order))]))
        return np.unique(np.concatenate(centres))

    @cached_property
    def _prepared(self) -> Array:
        return self._context.stencil.prepare(self.values)

    def predict(
        self, x: Any, derivative: Any = 0, extrapolate: str = "constant", link: bool = False
    ) -> Any:
        """Evaluate the fit.

        Parameters
        ----------
        x : array_like
            Points, as in ``Model.fit``. A frame's columns are matched by name. NaN gives NaN.
        derivative : int or tuple of int
            The order of the derivative, or with several predictors a multi-index.
        extrapolate : {"constant", "linear", "nan", "raise"}
            Outside the mesh: hold the nearest value, follow its slope, give NaN, or raise.
        link : bool
            Under `Logistic` or `Poisson`, give η and its derivatives in place of the mean.

        Returns
        -------
        ndarray
            One value per point; a float for a single number, and a Dask array for Dask input.
        """
        predictor = Predictor(self._context, self._prepared, derivative, extrapolate, link)
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            return map_points(predictor, x)
        values = predictor(x)
        return values if hasattr(x, "__len__") and getattr(x, "ndim", 1) > 0 else values[0]

    def plot(
        self,
        x: Any = None,
        y: Any = None,
        *,
        ax: Any = None,
        kind: str = "auto",
        along: Any = None,
        at: dict[Any, Any] | None = None,
        link: bool = False,
        **style: Any,
    ) -> Any:
        """Draw the fit: a curve with its breakpoints, a map, a surface, or slices.

        Parameters
        ----------
        x, y : array_like, optional
            Data to show with it. Of more than 50,000 rows, a random 50,000 are drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure. Several maps share its room.
        kind : {"auto", "curve", "map", "surface"}
            ``"auto"`` is a curve if one predictor varies, and a map if two do.
        along : int or str, or a pair of them, optional
            The predictors that vary, by position or name. By default, the first two.
        at : dict, optional
            The values of the other predictors; one of them may have several, for a slice each.
            By default the first has three, and any other is held at its median knot.
        link : bool
            Under `Logistic` or `Poisson`, draw η in place of the mean.
        **style
            Passed to matplotlib's ``plot``, ``pcolormesh`` or ``plot_surface``.

        Returns
        -------
        matplotlib.axes.Axes
            ``ax``. With several maps, it holds the first.
        """
        return plots.plot_fit(self, x, y, ax, kind, along, at, link, style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to exactly ``path``, as an ``.npz`` archive that `load` reads.

        An existing file is replaced whole or not at all. A fit with a `Basis` cannot be saved.
        """
        from mbs_model.results.files import fits as files

        files.save(self, path)

    def __reduce__(self) -> Any:
        public = self.values, self.lam, self.objective, self.solver, self.converged, self.iterations
        return Fit, (*public, self.gap, self._context, self._support, self.df, self.method)

    def __repr__(self) -> str:
        declaration = self._context.declaration
        state = "converged" if self.converged else "NOT converged"
        facts = [f"lam={self.lam:.4g}", f"objective={self.objective:.8g}"]
        if self.gap is not None and math.isfinite(self.gap):
            facts.append(f"gap={self.gap:.1e}")
        if self._support is not None:
            facts.append(f"{len(self._support)} breakpoints")
        return (
            f"<Fit of {declaration.penalty!r}, k={declaration.k}, "
            f"on {' x '.join(map(str, self.mesh.shape))} knots\n  {', '.join(facts)}\n"
            f"  {self.solver}: {state}, iterations={self.iterations}>"
        )
