"""The fit of an `Additive`: a sum of terms."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.points import read_terms
from mbs_model.data import inputs
from mbs_model.errors import SpecError, interruptible
from mbs_model.results.base import Result, excluded_terms
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import Orders, eta_values, term_values
from mbs_model.results.fit import Fit
from mbs_model.results.importance import importances
from mbs_model.results.orders import read_orders
from mbs_model.results.plots.terms import Partial, plot_terms
from mbs_model.results.plots.view import require_data
from mbs_model.results.prediction import EXTRAPOLATIONS, is_of_eta, like, read_offset
from mbs_model.results.terms import Terms
from mbs_model.spec import checks
from mbs_model.spec.numeric import as_floats

MOST_PANELS, LEADING_PANELS = 16, 12


class AdditiveFit(Result):
    """A fitted `Additive`. It holds no training rows."""

    _estimate: Estimate

    def _columns(self, x: Any, exclude: Any = (), new: Any = None) -> list[list[Array]]:
        return read_terms(
            self._estimate.design, x, None, excluded_terms(self._estimate, exclude), new
        )

    def _orders(self, derivative: Any, link: Any) -> Orders:
        return read_orders(self._estimate.design, derivative, link)

    @cached_property
    def terms(self) -> Terms:
        """Each term's fit, by name or by position. Their ``df`` add up to one less than `df`."""
        return Terms(self._estimate)

    @property
    def intercept(self) -> float:
        """η where every term is zero."""
        return self._estimate.values.intercept

    @property
    def lams(self) -> dict[str, Any]:
        """The λ of each penalised term, by name: an array where each level has its own."""
        return {term.name: term.lam for term in self.terms if term.lam is not None}

    @interruptible
    def contributions(self, x: Any, extrapolate: str = "constant") -> Array:
        """Each term's part of η, in an array of shape (n, terms).

        With the intercept and the offset, a row sums to η. The arguments are those of `predict`.
        """
        checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        x = x.compute() if inputs.is_dask(x) else x
        pairs = enumerate(self._columns(x))
        return np.stack([term_values(self._estimate, *pair, extrapolate) for pair in pairs]).T

    @interruptible
    def predict(
        self,
        x: Any,
        derivative: Any = 0,
        extrapolate: str = "constant",
        link: bool = False,
        *,
        offset: Any = None,
        exclude: Any = (),
    ) -> Any:
        """Evaluate the fit.

        Parameters
        ----------
        x : table
            As in ``Additive.fit``. A frame's columns are matched by name. NaN gives NaN.
        derivative : dict, str, int or tuple of int
            The order in each column, as in ``{"age": 1}``, or just ``"age"``. It may also be a
            multi-index over the numeric columns that the terms read, in the order of the table;
            or, if there is only one, an order.
        extrapolate : {"constant", "linear", "nan", "raise"}
            What each `Smooth` does outside its mesh, as in `Fit.predict`.
        link : bool
            Under a link, give η in place of the mean.
        offset : array_like of shape (n,), or float, optional
            Added to η. It is 0 by default, whatever the fit was given.
        exclude : str or int, or a list of them
            Terms to leave out, whose columns are then not needed. Without the random terms, it is
            the curve of the population.

        Returns
        -------
        ndarray
            One value per row; a Dask array for Dask input.
        """
        checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        orders, loss = self._orders(derivative, link), self._estimate.design.loss
        link = is_of_eta(loss, link)
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            if checks.is_sequence(offset):
                raise SpecError(
                    "With Dask x, offset is one number. Add others to predict(link=True)."
                )
            options = {"derivative": derivative, "extrapolate": extrapolate, "link": link}
            return map_points(partial(self.predict, offset=offset, exclude=exclude, **options), x)
        eta = eta_values(self._estimate, self._columns(x, exclude), orders, extrapolate)
        eta += 0.0 if orders else read_offset(offset, len(eta))
        return like(x, eta if link else loss.mean(eta))

    def plot(
        self,
        x: Any = None,
        y: Any = None,
        *,
        ax: Any = None,
        band: float | None = 0.95,
        offset: Any = None,
        terms: Any = None,
        **style: Any,
    ) -> Any:
        """Draw a panel for each term, on the scale of η, with its band.

        Parameters
        ----------
        x, y, offset : optional
            Data. With ``y``, each panel has the partial residuals: the term, plus the residuals
            on the scale of η. Under a link the axis fits the term, and leaves out those that lie
            far from it. With ``x`` alone, it shows where the rows lie.
        ax : matplotlib.axes.Axes, or one for each term, optional
            The panels share the room of a single one, which holds the first.
        band : float or None
            The level of the confidence bands, which are drawn if the fit has them.
        terms : str or int, or a list of them, optional
            The terms to draw. By default all; or of over 16, the 12 that matter most, in order.
        **style
            Passed to matplotlib's ``plot``. A map takes ``cmap``, ``vmin`` and ``vmax``.

        Returns
        -------
        matplotlib.axes.Axes
            ``ax``, or the first panel. ``ax.figure.axes`` has them all.
        """
        estimate, names = self._estimate, self.terms.keys()
        keys = names if terms is None else terms if checks.is_sequence(terms) else [terms]
        if terms is None and len(names) > MOST_PANELS and np.size(ax) < len(names):
            keys = list(importances(estimate))[:LEADING_PANELS] or keys
        shown: list[tuple[int, Partial | None]] = [
            (names.index(self.terms[key].name), None) for key in keys
        ]
        if require_data(x, y):
            columns, residuals = self._columns(x), None
            if y is not None:
                eta = eta_values(estimate, columns, {}, "constant")
                eta += read_offset(offset, len(eta))
                y = as_floats(inputs.read_numbers(y, "y", len(eta)))
                residuals = estimate.family.partial_residuals(y, eta)
            for place, (number, _) in enumerate(shown):
                own = columns[number]
                heights = (
                    None if residuals is None else term_values(estimate, number, own) + residuals
                )
                shown[place] = number, Partial(own, heights)
        return plot_terms(estimate, shown, ax, band, style)

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap={self.gap:.1e}"
        return (
            f"<AdditiveFit of {', '.join(self.terms.keys()):.200}\n"
            f"  objective={self.objective:.8g}{gap}\n  {self._estimate.outcome}>"
        )


def face_of(estimate: Estimate) -> Any:
    """The fit as the class that goes with its declaration."""
    return AdditiveFit(estimate) if estimate.design.has_intercept else Fit(estimate)
