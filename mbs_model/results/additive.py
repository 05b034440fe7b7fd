"""A fitted additive model."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._progress import announced
from mbs_model._types import Array, Sparse
from mbs_model.assembly.additive.points import read_terms
from mbs_model.data import inputs
from mbs_model.errors import SpecError, interruptible
from mbs_model.inference.evidence import OWN_CONSTRAINTS
from mbs_model.inference.posterior import dispersion_of
from mbs_model.results.additive_summary import summarise
from mbs_model.results.check import Check, Smoothed, read_rows
from mbs_model.results.estimate import Estimate
from mbs_model.results.files import writing
from mbs_model.results.intervals import Band, Estimates, Interval
from mbs_model.results.plots.terms import Partial, plot_terms
from mbs_model.results.plots.view import require_data
from mbs_model.results.prediction import (
    EXTRAPOLATIONS,
    is_of_eta,
    like,
    read_offset,
    require_in_memory,
)
from mbs_model.results.summary import Summary
from mbs_model.results.terms.listing import Terms
from mbs_model.results.terms.orders import Orders, read_orders
from mbs_model.results.terms.smooth import SmoothFit
from mbs_model.spec import checks
from mbs_model.spec.loss import Loss
from mbs_model.spec.numeric import as_floats


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveFit:
    """A fitted `Additive`. It holds no training rows.

    Attributes
    ----------
    objective, gap, converged, solver, method, iterations
        As in `Fit`.
    """

    estimate: Estimate
    objective: float
    solver: str
    method: str
    converged: bool
    iterations: int
    gap: float | None

    @cached_property
    def terms(self) -> Terms:
        """Each term's fit, by name or by position."""
        return Terms(self.estimate)

    @property
    def intercept(self) -> float:
        """η where every term is zero."""
        return float(self.estimate.coefficients[0])

    @property
    def lams(self) -> dict[str, float]:
        """The λ of each penalised term, by name."""
        return {term.name: term.lam for term in self.terms if term.lam is not None}

    @property
    def df(self) -> float | None:
        """The trace of the fitted values' derivative in y: one, plus each term's ``df``.

        None under `Absolute` or `Quantile`, or with a penalty that is isotropic or has ℓ = ∞.
        """
        return self.estimate.df

    @property
    def dispersion(self) -> float | None:
        """As `Fit.dispersion`."""
        estimate = self.estimate
        return dispersion_of(
            self._loss, self.df, lambda: estimate.inference, lambda: estimate.posterior
        )

    @property
    def _loss(self) -> Loss:
        return self.estimate.layout.declaration.loss

    @interruptible
    def contributions(self, x: Any, extrapolate: str = "constant") -> Array:
        """Each term's part of η, in an array of shape (n, terms).

        With the intercept and the offset, a row sums to η. The arguments are those of `predict`.
        """
        checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        x = x.compute() if inputs.is_dask(x) else x
        pairs = zip(self.terms, read_terms(self.estimate.layout, x), strict=True)
        return np.stack([term.evaluate(columns, extrapolate) for term, columns in pairs]).T

    @interruptible
    def predict(
        self,
        x: Any,
        derivative: Any = 0,
        extrapolate: str = "constant",
        link: bool = False,
        *,
        offset: Any = None,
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
            Under `Logistic` or `Poisson`, give η in place of the mean.
        offset : array_like of shape (n,), or float, optional
            Added to η. It is 0 by default, whatever the fit was given.

        Returns
        -------
        ndarray
            One value per row; a Dask array for Dask input.
        """
        checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        orders = read_orders(self.estimate.layout, derivative, link)
        link = is_of_eta(self._loss, link)
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            if checks.is_sequence(offset):
                raise SpecError(
                    "With Dask x, offset is one number. Add others to predict(link=True)."
                )
            options = {"derivative": derivative, "extrapolate": extrapolate, "link": link}
            return map_points(partial(self.predict, offset=offset, **options), x)
        columns = read_terms(self.estimate.layout, x)
        eta = self._eta(columns, extrapolate)
        if orders:
            slopes = self._rows(columns, orders, extrapolate) @ self.estimate.coefficients
            return like(x, np.where(np.isnan(eta), np.nan, slopes))
        eta += read_offset(offset, len(eta))
        return like(x, eta if link else self._loss.mean(eta))

    def _eta(self, columns: list[list[Array]], extrapolate: str) -> Array:
        eta = np.full(len(columns[0][0]), self.intercept)
        for term, own in zip(self.terms, columns, strict=True):
            eta += term.evaluate(own, extrapolate)
        return eta

    def _rows(self, columns: list[list[Array]], orders: Orders, extrapolate: str) -> Sparse:
        count = len(columns[0][0])
        rows = sparse.csr_array(np.full((count, 1), float(not orders)))
        rows.resize(count, len(self.estimate.coefficients))
        for term, own in zip(self.terms, columns, strict=True):
            rows = rows + term.rows(own, orders, extrapolate)
        return rows

    def _estimates(self, x: Any, orders: Orders, extrapolate: str) -> Estimates:
        checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        require_in_memory(x)
        columns = read_terms(self.estimate.layout, x)
        for term in self.terms:
            if isinstance(term, SmoothFit) and (own := term.own_orders(orders)):
                term.curves[0].predictor(own, extrapolate, True).require_varying()
        pairs = zip(self.terms, columns, strict=True)
        more = sum(term.unseen_variance(own, orders, extrapolate) for term, own in pairs)
        is_missing = ~np.isfinite(self._eta(columns, extrapolate))
        return self.estimate.of(self._rows(columns, orders, extrapolate), is_missing, more)

    @announced("finding standard errors")
    @interruptible
    def standard_error(self, x: Any, derivative: Any = 0, *, extrapolate: str = "constant") -> Any:
        """As `Fit.standard_error`. The arguments are those of `predict`.

        For a level that a random factor has not seen, it includes the spread of such effects.
        """
        orders = read_orders(self.estimate.layout, derivative, True)
        return like(x, self._estimates(x, orders, extrapolate).errors())

    @announced("finding standard errors")
    @interruptible
    def interval(
        self,
        x: Any,
        level: float = 0.95,
        kind: str = "confidence",
        derivative: Any = 0,
        link: bool = False,
        *,
        offset: Any = None,
        extrapolate: str = "constant",
    ) -> Interval:
        """As `Fit.interval`. The other arguments are those of `predict`."""
        orders = read_orders(self.estimate.layout, derivative, link)
        band = Band.checked(self._loss, level, kind, is_of_eta(self._loss, link), bool(orders))
        ends = band.interval(self._estimates(x, orders, extrapolate), offset)
        return Interval(*(like(x, end) for end in ends))

    @announced("finding standard errors")
    def summary(self) -> Summary:
        """A table of the fit.

        It has each coefficient with its standard error and p-value; each penalised term's df and
        λ; n, the dispersion and the deviance explained.
        """
        return summarise(self.estimate, self.terms, self)

    def check(self, x: Any, y: Any, *, weights: Any = None, offset: Any = None) -> Check:
        """As `Fit.check`, along each `Smooth`."""
        eta = self.predict(x, link=True, offset=offset)
        kept, rows = read_rows(eta, y, weights, self._loss)
        smooths = [
            Smoothed(
                term.name,
                term.curves[0].context,
                [column[kept] for column in own[: len(term.mesh.shape)]],
                term.df and term.df / len(term.curves),
                None,
            )
            for term, own in zip(self.terms, read_terms(self.estimate.layout, x), strict=True)
            if isinstance(term, SmoothFit)
        ]
        return Check(self._loss, *rows, smooths, self.converged)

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
            on the scale of η. With ``x`` alone, it shows where the rows lie.
        ax : matplotlib.axes.Axes, or one for each term, optional
            The panels share the room of a single one, which holds the first.
        band : float or None
            The level of the confidence bands, which are drawn if the fit has them.
        terms : str or int, or a list of them, optional
            The terms to draw; by default all.
        **style
            Passed to matplotlib's ``plot``. A map takes ``cmap``, ``vmin`` and ``vmax``.

        Returns
        -------
        matplotlib.axes.Axes
            ``ax``, or the first panel. ``ax.figure.axes`` has them all.
        """
        keys = terms if checks.is_sequence(terms) else [terms]
        shown = list(self.terms) if terms is None else [self.terms[key] for key in keys]
        data: list[Partial | None] = [None] * len(shown)
        if require_data(x, y):
            columns, residuals = read_terms(self.estimate.layout, x), None
            if y is not None:
                eta = self._eta(columns, "constant")
                eta += read_offset(offset, len(eta))
                y = as_floats(inputs.read_numbers(y, "y", len(eta)))
                residuals = y - eta
                if self._loss.has_link:
                    slope, curvature = self._loss.derivatives(y, eta)
                    residuals = -slope / np.maximum(curvature, np.finfo(float).eps)
            data = [
                Partial(own, None if residuals is None else term.evaluate(own) + residuals)
                for term, own in ((term, columns[term.number]) for term in shown)
            ]
        return plot_terms(shown, data, ax, band, style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """As `Fit.save`."""
        writing.save_additive(self, path)

    def as_tuned(self, inflation: float) -> AdditiveFit:
        # With what the search for lam found out: see `Evidence`.
        evidence = replace(self.estimate.evidence, inflation=inflation)
        return replace(self, estimate=replace(self.estimate, evidence=evidence))

    def without_df(self) -> AdditiveFit:
        # What is left of a fit that met constraints of the user's own.
        evidence = replace(self.estimate.evidence, refusal=OWN_CONSTRAINTS)
        return replace(self, estimate=replace(self.estimate, has_df=False, evidence=evidence))

    def __reduce__(self) -> Any:
        return AdditiveFit, tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        gap = "" if self.gap is None else f", gap={self.gap:.1e}"
        return (
            f"<AdditiveFit of {', '.join(self.terms.keys()):.200}\n"
            f"  objective={self.objective:.8g}{gap}\n"
            f"  {self.solver}: {state}, iterations={self.iterations}>"
        )
