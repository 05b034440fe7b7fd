"""The fitted terms of an additive model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.additive.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis
from mbs_model.assembly.additive.points import read_terms, term_rows
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.errors import SpecError, interruptible
from mbs_model.inference.changes import Segmentation
from mbs_model.linalg.base import batches
from mbs_model.results.breaks import change_points, require_breakpoints
from mbs_model.results.estimate import Estimate
from mbs_model.results.fit import Fit
from mbs_model.results.intervals import Band, Estimates, Interval
from mbs_model.results.prediction import Context, Predictor, like, require_in_memory
from mbs_model.spec.loss import Squared
from mbs_model.spec.mesh import Mesh

Orders = Mapping[int, int]  # of a derivative, by the position of the column; none is 0


class TermFit(ABC):
    """One term of an `AdditiveFit`.

    Attributes
    ----------
    name : str
    """

    def __init__(self, estimate: Estimate, number: int) -> None:
        self.estimate, self.number, self.basis = estimate, number, estimate.layout.bases[number]
        self.name, self.part = self.basis.term.name, estimate.layout.parts[number]
        self.own = estimate.coefficients[self.part]

    @property
    def df(self) -> float | None:
        """The term's share of the fit's degrees of freedom. The intercept has one more."""
        estimate, block = self.estimate, self.estimate.block(self.number)
        if not self.basis.term.is_penalised:
            return float(estimate.inference.model.blocks[block].size)
        return float(estimate.local.dfs[block]) if estimate.has_df else None

    @property
    def lam(self) -> float | None:
        """The weight of its penalty; None if it has none."""
        return float(self.estimate.lams[self.number]) if self.basis.term.is_penalised else None

    @abstractmethod
    def evaluate(self, columns: Sequence[Array], extrapolate: str = "constant") -> Array:
        # The term at columns from `read_terms`.
        ...

    def rows(self, columns: Sequence[Array], orders: Orders, extrapolate: str) -> Sparse:
        # The map from the fit's coefficients to a derivative of the term. NaN counts as 0.
        column, own = np.nan_to_num(columns[0], posinf=0, neginf=0), self.basis.slots[0]
        if not orders:
            return term_rows(self.estimate.layout, self.number, [column])
        is_slope = orders == {own.position: 1} and not own.is_levels
        slope = term_rows(self.estimate.layout, self.number, [np.full(len(column), 1.0 * is_slope)])
        return slope * float(is_slope)

    def unseen_variance(
        self, columns: Sequence[Array], orders: Orders, extrapolate: str
    ) -> Array | float:
        # At a new level, a random effect or a random curve is a draw from its prior.
        from scipy.sparse.linalg import splu

        if self.basis.levels is None or not (is_new := columns[-1] < 0).any():
            return 0.0
        estimate, size = self.estimate, self.basis.size // len(self.basis.levels)
        block = estimate.inference.model.blocks[estimate.block(self.number)]
        if not block.rows:  # with lam = 0 it could be anything
            return np.where(is_new, np.inf, 0.0)
        at_first = [*(column[is_new] for column in columns[:-1]), np.zeros(is_new.sum())]
        rows = self.rows(at_first, orders, extrapolate)[:, self.part][:, :size]
        weights = sparse.diags_array(estimate.posterior.weights[estimate.block_rows(self.number)])
        prior = splu(
            sparse.csc_array(block.differences[:, :size].T @ weights @ block.differences[:, :size])
        )
        dense = (rows[part].toarray().T for part in batches(*rows.shape))
        variances = np.zeros(len(is_new))
        variances[is_new] = np.concatenate([(some * prior.solve(some)).sum(0) for some in dense])
        return estimate.posterior.variance * variances

    def __repr__(self) -> str:
        return f"<Fit of {self.basis.term!r}>"


class _Coefficients(TermFit):
    def estimates(self) -> Estimates:
        size, start = len(self.estimate.coefficients), self.part.start
        return self.estimate.of(sparse.eye_array(len(self.own), size, k=start, format="csr"))

    @property
    def standard_errors(self) -> Array:
        """Those of `coefficients`; 0 for one that is held at 0."""
        return self.estimates().errors()


class LinearFit(_Coefficients):
    """A fitted `Linear`."""

    @property
    def coefficients(self) -> Array:
        """The one coefficient, per unit of the column."""
        return self.own

    def evaluate(self, columns: Sequence[Array], extrapolate: str = "constant") -> Array:
        return self.own[0] * columns[0]


class FactorFit(_Coefficients):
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

    @interruptible
    def standard_error(self, x: Any, derivative: Any = 0, *, extrapolate: str = "constant") -> Any:
        """The standard error of `predict`. It leaves out that of the intercept."""
        return like(x, self._estimates_at(x, derivative, extrapolate).errors())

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
        rows, dimension = (
            sparse.csr_array((len(columns[0]), len(self.estimate.coefficients))),
            len(self.mesh.shape),
        )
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


KINDS: dict[type[TermBasis], type[LinearFit | FactorFit | SmoothFit]] = {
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
