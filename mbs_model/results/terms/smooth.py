"""A fitted `Smooth`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._progress import announced
from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.additive.bases import SmoothBasis
from mbs_model.assembly.additive.points import read_terms, term_rows
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.errors import SpecError, interruptible
from mbs_model.inference.changes import Segmentation
from mbs_model.results.breaks import change_points, require_breakpoints
from mbs_model.results.fit import Fit
from mbs_model.results.intervals import Band, Estimates, Interval
from mbs_model.results.prediction import Context, Predictor, like, require_in_memory
from mbs_model.results.terms.base import TermFit
from mbs_model.results.terms.orders import Orders
from mbs_model.spec.loss import Squared
from mbs_model.spec.mesh import Mesh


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
    def _places(self) -> Array | None:
        """For curves with ell = 1: for each, the rows of z that are its differences."""
        estimate, count = self.estimate, self.basis.curves
        rows = estimate.block_rows(self.number)
        is_lasso = self.basis.declaration.ells == {1} and len(self.mesh.shape) == 1
        if not (len(rows) and is_lasso) or any(
            t.is_grouped for t in self.basis.declaration.penalty.terms
        ):
            return None
        norms = estimate.inference.model.blocks[estimate.block(self.number)].norms
        return np.hstack([rows[norm.rows].reshape(count, -1) for norm in norms])

    @cached_property
    def curves(self) -> list[Fit]:
        # A fit for each level of ``by``, or only one, that knows its values and breakpoints.
        basis, layout, count = self.basis, self.estimate.layout, self.basis.curves
        axes = [layout.slots.index(slot) for slot in basis.slots[: len(self.mesh.shape)]]
        dates = tuple(layout.labels.dates[axis] for axis in axes)
        names = tuple(layout.header.label(layout.slots[axis].position) for axis in axes)
        context = Context(basis.declaration, self.mesh, Labels(names, dates))
        supports: list[Array | None] = [None] * count
        if self._places is not None:
            supports = [np.flatnonzero(row) for row in self.estimate.local.support[self._places]]
        values = (basis.to_values @ self.own.reshape(count, -1).T).T.reshape(-1, *self.mesh.shape)
        return [
            Fit(own, self.lam or 0.0, np.nan, "", True, 0, None, context, support, None)
            for own, support in zip(values, supports, strict=True)
        ]

    def _by_level(self, found: list[Any]) -> Any:
        if self.levels is None or found[0] is None:
            return found[0]
        return dict(zip(self.levels, found, strict=True))

    @property
    def values(self) -> Array:
        """The term at the nodes, in the mesh's shape; with `levels`, one such array for each."""
        values = [curve.values for curve in self.curves]
        return values[0] if self.levels is None else np.stack(values)

    @property
    def breakpoints(self) -> Any:
        """As `Fit.breakpoints`; with `levels`, a dict of them by level."""
        return self._by_level([curve.breakpoints for curve in self.curves])

    @property
    def jumps(self) -> Any:
        """As `Fit.jumps`; with `levels`, a dict of them by level."""
        return self._by_level([curve.jumps for curve in self.curves])

    def changes(self) -> Any:
        """As `Fit.changes`, with the other terms refitted too; with `levels`, a dict by level."""
        supports = [require_breakpoints(curve.support) for curve in self.curves]
        estimate, context, found = self.estimate, self.curves[0].context, []
        assert self._places is not None
        posterior, model = estimate.posterior, estimate.inference.model
        for places, support in zip(self._places, supports, strict=True):
            others = (estimate.df or model.null.dimension) - len(support)
            segmentation = Segmentation(
                model,
                places,
                posterior.weights,
                others,
                lambda: posterior.variance,
                estimate.evidence.inflation,
            )
            found.append(change_points(context, support, segmentation))
        return self._by_level(found)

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

            options = {"derivative": derivative, "extrapolate": extrapolate}
            return map_points(partial(self.predict, **options), x)
        (columns,) = read_terms(self.estimate.layout, x, self.number)
        return like(x, self.evaluate(columns, extrapolate, derivative))

    @announced("finding standard errors")
    @interruptible
    def standard_error(self, x: Any, derivative: Any = 0, *, extrapolate: str = "constant") -> Any:
        """The standard error of `predict`. It leaves out that of the intercept."""
        return like(x, self._estimates_at(x, derivative, extrapolate).errors())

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
        extrapolate: str = "constant",
    ) -> Interval:
        """A band about `predict`, as in `Fit.interval`. A term is part of η, whatever ``link``."""
        band = Band.checked(Squared(), level, kind, True, False)
        if kind == "prediction":
            raise SpecError("A term alone predicts no y. Ask the whole fit for that interval.")
        ends = band.interval(self._estimates_at(x, derivative, extrapolate))
        return Interval(*(like(x, end) for end in ends))

    def _estimates_at(self, x: Any, derivative: Any, extrapolate: str) -> Estimates:
        require_in_memory(x)
        (columns,) = read_terms(self.estimate.layout, x, self.number)
        return self.estimates(columns, derivative, extrapolate)

    def estimates(
        self, columns: Sequence[Array], derivative: Any = 0, extrapolate: str = "constant"
    ) -> Estimates:
        predictor = self._predictor(derivative, extrapolate)
        predictor.require_varying()
        is_missing = np.isnan(self.evaluate(columns, extrapolate, derivative))
        pairs = zip(self.basis.slots, predictor.derivative, strict=False)
        more = self.unseen_variance(
            columns, {slot.position: q for slot, q in pairs if q}, extrapolate
        )
        estimates = self.estimate.of(self._rows(columns, predictor), is_missing, more)
        is_scaled = self.levels is None and len(columns) > predictor.dimension
        return estimates if is_scaled else estimates._replace(limits=predictor.limits())

    def _predictor(self, derivative: Any, extrapolate: str) -> Predictor:
        return self.curves[0].predictor(derivative, extrapolate, True)

    def _points(self, columns: Sequence[Array]) -> Array:
        dimension = len(self.mesh.shape)
        return np.column_stack(columns[:dimension]) if dimension > 1 else columns[0]

    def _rows(self, columns: Sequence[Array], predictor: Predictor) -> Sparse:
        by = [np.nan_to_num(c, posinf=0, neginf=0) for c in columns[predictor.dimension :]]

        def rows_at(inside: list[Array], derivative: MultiIndex) -> Sparse:
            return term_rows(self.estimate.layout, self.number, [*inside, *by], derivative)

        if not len(columns[0]):
            return sparse.csr_array((0, len(self.estimate.coefficients)))
        return predictor.estimates(self._points(columns), rows_at)[1]

    def own_orders(self, orders: Orders) -> MultiIndex | None:
        # The same derivative on the term's mesh; None if it reads other columns too.
        own = tuple(
            orders.get(slot.position, 0) for slot in self.basis.slots[: len(self.mesh.shape)]
        )
        return own if sum(own) == sum(orders.values()) else None

    def rows(self, columns: Sequence[Array], orders: Orders, extrapolate: str) -> Sparse:
        dimension = len(self.mesh.shape)
        rows = sparse.csr_array((len(columns[0]), len(self.estimate.coefficients)))
        if (own := self.own_orders(orders)) is not None:
            rows = self._rows(columns, self._predictor(own, extrapolate))
        by = self.basis.slots[-1].position
        is_product = self.levels is None and len(columns) > dimension and orders.get(by)
        if is_product and (own := self.own_orders({**orders, by: orders[by] - 1})) is not None:
            rows += orders[by] * self._rows(columns[:-1], self._predictor(own, extrapolate))
        return rows

    def evaluate(
        self, columns: Sequence[Array], extrapolate: str = "constant", derivative: Any = 0
    ) -> Array:
        points = self._points(columns)
        if self.levels is None:
            values = self.curves[0].predict(points, derivative, extrapolate)
            return values * columns[-1] if len(columns) > len(self.mesh.shape) else values
        values, order = np.where(columns[-1] < 0, 0.0, np.nan), np.argsort(columns[-1])
        cuts = np.searchsorted(columns[-1][order], np.arange(len(self.curves) + 1) - 0.5)
        for curve, rows in zip(self.curves, np.split(order, cuts)[1:-1], strict=True):
            values[rows] = curve.predict(points[rows], derivative, extrapolate)
        return values

    def occupied(self, curve: int) -> Array:
        # The nodes of one curve that any training row reads.
        is_read = np.zeros(len(self.estimate.coefficients), bool)
        is_read[self.estimate.coordinates.kept] = self.estimate.inference.model.gram.diagonal() > 0
        return is_read[self.part].reshape(len(self.curves), -1)[curve]
