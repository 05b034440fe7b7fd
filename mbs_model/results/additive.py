"""A fitted additive model, and its terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.additive.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis
from mbs_model.assembly.additive.layout import Layout
from mbs_model.assembly.additive.overlap import Coordinates
from mbs_model.assembly.additive.points import read_terms
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.errors import SpecError, interruptible
from mbs_model.inference.additive_df import Linearisation
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import EXTRAPOLATIONS, Context
from mbs_model.spec import checks
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.numeric import as_floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a fit and its terms share. It holds statistics of the rows, and no rows."""

    layout: Layout
    coefficients: Array  # in the user's units, in the order of `Layout.parts`
    lams: Array  # of each term; NaN if it has no penalty
    given_up: list[int]  # the unpenalised directions that each term leaves to earlier ones
    coordinates: Coordinates
    x: Array
    local: Linearisation
    has_df: bool
    misfit: float  # the mean loss, from the saturated loss
    null_misfit: float  # that of the best intercept, with the offset
    pearson: float  # the weighted mean of the squares of Pearson's residuals
    total_weight: float

    def block(self, number: int) -> int:
        """The block of a term."""
        return 1 + self.layout.order.index(number)

    def support(self, number: int) -> Array:
        """Which of a term's differences are not zero."""
        return self.local.support[self.local.model.shared.structure.rows[self.block(number)]]


class TermFit:
    """One term of an `AdditiveFit`.

    Attributes
    ----------
    name : str
    """

    def __init__(self, estimate: Estimate, number: int) -> None:
        self.estimate, self.number, self.basis = estimate, number, estimate.layout.bases[number]
        self.name, self.own = (
            self.basis.term.name,
            estimate.coefficients[estimate.layout.parts[number]],
        )

    @property
    def df(self) -> float | None:
        """The term's share of the fit's degrees of freedom. The intercept has one more."""
        estimate = self.estimate
        if not self.basis.term.is_penalised:
            return float(estimate.local.model.blocks[estimate.block(self.number)].size)
        return float(estimate.local.dfs[estimate.block(self.number)]) if estimate.has_df else None

    @property
    def lam(self) -> float | None:
        """The weight of its penalty; None if it has none."""
        return float(self.estimate.lams[self.number]) if self.basis.term.is_penalised else None

    def evaluate(self, columns: Sequence[Array], extrapolate: str = "constant") -> Array:
        # The term at columns from `read_terms`.
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<Fit of {self.basis.term!r}>"


class LinearFit(TermFit):
    """A fitted `Linear`."""

    @property
    def coefficients(self) -> Array:
        """The one coefficient, per unit of the column."""
        return self.own

    def evaluate(self, columns: Sequence[Array], extrapolate: str = "constant") -> Array:
        return self.own[0] * columns[0]


class FactorFit(TermFit):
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


class SmoothFit(TermFit):
    """A fitted `Smooth`."""

    basis: SmoothBasis

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self.basis.mesh

    @property
    def levels(self) -> list[Any] | None:
        """The levels of a categorical ``by``; else None."""
        return None if self.basis.levels is None else list(self.basis.levels)

    @cached_property
    def curves(self) -> list[Fit]:
        # A fit for each level of ``by``, or only one, that knows its values and breakpoints.
        basis, layout, count = self.basis, self.estimate.layout, self.basis.curves
        axes = [layout.slots.index(slot) for slot in basis.slots[: len(self.mesh.shape)]]
        dates = tuple(layout.labels.dates[axis] for axis in axes)
        names = tuple(layout.header.label(layout.slots[axis].position) for axis in axes)
        context = Context(basis.declaration, self.mesh, Labels(names, dates))
        supports: list[Array | None] = [None] * count
        block = self.estimate.local.model.blocks[self.estimate.block(self.number)]
        if len(axes) == 1 and block.rows and block.is_lasso:
            flags = self.estimate.support(self.number)
            by_level = np.hstack([flags[norm.rows].reshape(count, -1) for norm in block.norms])
            supports = [np.flatnonzero(row) for row in by_level]
        values = (basis.to_values @ self.own.reshape(count, -1).T).T.reshape(
            count, *self.mesh.shape
        )
        return [
            Fit(own, self.lam or 0.0, np.nan, "", True, 0, None, context, support, None)
            for own, support in zip(values, supports, strict=True)
        ]

    @property
    def values(self) -> Array:
        """The term at the nodes, in the mesh's shape; with `levels`, one such array for each."""
        values = [curve.values for curve in self.curves]
        return values[0] if self.levels is None else np.stack(values)

    @property
    def breakpoints(self) -> Any:
        """As `Fit.breakpoints`; with `levels`, a dict of them by level."""
        found = [curve.breakpoints for curve in self.curves]
        if self.levels is None or found[0] is None:
            return found[0]
        return dict(zip(self.levels, found, strict=True))

    def predict(self, x: Any, derivative: Any = 0, extrapolate: str = "constant") -> Any:
        """The term's part of η, or a derivative of it.

        Parameters
        ----------
        x : array_like
            A table with the term's columns, or those columns alone and in order, with ``by`` last.
            A numeric ``by`` that is left out counts as 1.
        derivative, extrapolate
            As in `Fit.predict`.
        """
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            return map_points(
                partial(self.predict, derivative=derivative, extrapolate=extrapolate), x
            )
        (columns,) = read_terms(self.estimate.layout, x, self.number)
        values = self.evaluate(columns, extrapolate, derivative)
        return values[0] if _is_scalar(x) else values

    def evaluate(
        self, columns: Sequence[Array], extrapolate: str = "constant", derivative: Any = 0
    ) -> Array:
        dimension = len(self.mesh.shape)
        points = np.column_stack(columns[:dimension]) if dimension > 1 else columns[0]
        if self.levels is None:
            values = self.curves[0].predict(points, derivative, extrapolate)
            return values * columns[-1] if len(columns) > dimension else values
        values, order = np.full(len(points), np.nan), np.argsort(columns[-1])
        cuts = np.searchsorted(columns[-1][order], np.arange(len(self.curves) + 1) - 0.5)
        for curve, rows in zip(self.curves, np.split(order, cuts)[1:-1], strict=True):
            values[rows] = curve.predict(points[rows], derivative, extrapolate)
        return values


KINDS: dict[type[TermBasis], type[TermFit]] = {
    LinearBasis: LinearFit,
    FactorBasis: FactorFit,
    SmoothBasis: SmoothFit,
}


class Terms(Sequence[Any]):
    """The fitted terms, by name or by position."""

    def __init__(self, estimate: Estimate) -> None:
        bases = enumerate(estimate.layout.bases)
        self._named = {basis.term.name: KINDS[type(basis)](estimate, at) for at, basis in bases}

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return list(self)[key]
        if key not in self._named:
            raise KeyError(f"There is no term {key!r}; the terms are {list(self._named)}.")
        return self._named[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._named.values())

    def __len__(self) -> int:
        return len(self._named)

    def __contains__(self, key: object) -> bool:
        return key in self._named or key in self._named.values()

    def keys(self) -> list[str]:
        return list(self._named)

    def values(self) -> list[Any]:
        return list(self)

    def items(self) -> list[tuple[str, Any]]:
        return list(self._named.items())

    def __repr__(self) -> str:
        return f"<Terms {self.keys()}>"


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
        return float(self.estimate.local.dfs.sum()) if self.estimate.has_df else None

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
        self, x: Any, extrapolate: str = "constant", link: bool = False, *, offset: Any = None
    ) -> Any:
        """Evaluate the fit.

        Parameters
        ----------
        x : table
            As in ``Additive.fit``. A frame's columns are matched by name. NaN gives NaN.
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
        link = checks.flag(link, "link")
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            if checks.is_sequence(offset):
                raise SpecError(
                    "With Dask x, offset is one number. Add others to predict(link=True)."
                )
            return map_points(
                partial(self.predict, extrapolate=extrapolate, link=link, offset=offset), x
            )
        pairs = zip(self.terms, read_terms(self.estimate.layout, x), strict=True)
        eta = sum((term.evaluate(columns, extrapolate) for term, columns in pairs), np.zeros(()))
        eta += self.intercept
        if offset is not None:
            eta += as_floats(inputs.read_offset(offset, len(eta)))
        values = eta if link else self.estimate.layout.declaration.loss.mean(eta)
        return values[0] if _is_scalar(x) else values

    def without_df(self) -> AdditiveFit:
        return replace(self, estimate=replace(self.estimate, has_df=False))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        gap = "" if self.gap is None else f", gap={self.gap:.1e}"
        return (
            f"<AdditiveFit of {', '.join(self.terms.keys()):.200}\n"
            f"  objective={self.objective:.8g}{gap}\n"
            f"  {self.solver}: {state}, iterations={self.iterations}>"
        )


def _is_scalar(x: Any) -> bool:
    return not hasattr(x, "__len__") or getattr(x, "ndim", 1) == 0
