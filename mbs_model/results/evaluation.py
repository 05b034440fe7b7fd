"""A fit's terms and their sum at new points: as numbers, and as estimates with a posterior.

Points come as each term's columns, in the form that `read_terms` gives. A derivative of the sum is
given by `Orders`, and one of a single `Smooth` by a multi-index on its mesh.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.aliasing import unit_rows
from mbs_model.assembly.bases import LinearBasis, SmoothBasis
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.linalg.base import batches
from mbs_model.results.estimate import Estimate
from mbs_model.results.intervals import Estimates

Orders = Mapping[int, int]  # the positive orders of a derivative, by axis
Columns = Sequence[Array]


def smooth_values(
    estimate: Estimate, number: int, columns: Columns, extrapolate: str, derivative: Any = 0
) -> Array:
    """A `Smooth`, or its derivative. A level that was not seen gives 0, and a missing one NaN."""
    curves = estimate.functions[number]
    basis, points = curves[0].basis, columns[: curves[0].basis.dimension]
    if basis.levels is None:
        values = curves[0].predictor(derivative, extrapolate).at(points)
        return values * columns[-1] if len(columns) > basis.dimension else values
    values, order = np.where(columns[-1] < 0, 0.0, np.nan), np.argsort(columns[-1])
    cuts = np.searchsorted(columns[-1][order], np.arange(len(curves) + 1) - 0.5)
    for curve, rows in zip(curves, np.split(order, cuts)[1:-1], strict=True):
        values[rows] = curve.predictor(derivative, extrapolate).at([x[rows] for x in points])
    return values


def term_values(
    estimate: Estimate, number: int, columns: Columns, extrapolate: str = "constant"
) -> Array:
    basis, own = estimate.design.bases[number], estimate.values.terms[number]
    if isinstance(basis, SmoothBasis):
        return smooth_values(estimate, number, columns, extrapolate)
    if isinstance(basis, LinearBasis):
        return own[0] * columns[0]
    return np.append(own, [np.nan, 0.0])[np.nan_to_num(columns[0], nan=-2).astype(np.int64)]


def eta_values(
    estimate: Estimate, columns: Sequence[Columns], orders: Orders, extrapolate: str
) -> Array:
    """Eta less the offset, or a derivative of it. It is NaN wherever a term is."""
    eta = np.full(len(columns[0][0]), estimate.values.intercept)
    for number, own in enumerate(columns):
        eta += term_values(estimate, number, own, extrapolate)
    if not orders:
        return eta
    eta = np.where(np.isnan(eta), np.nan, 0.0)
    for number, basis in enumerate(estimate.design.bases):
        if isinstance(basis, SmoothBasis):
            for times, own, derivative in _product_rule(basis, columns[number], orders):
                eta += times * smooth_values(estimate, number, own, extrapolate, derivative)
        elif isinstance(basis, LinearBasis) and orders == {basis.axes[0]: 1}:
            eta += estimate.values.terms[number][0]
    return eta


def residuals_of(
    estimate: Estimate, columns: Sequence[Columns], y: Array, weights: Array, offset: Any
) -> Residuals:
    parts = [term_values(estimate, number, own) for number, own in enumerate(columns)]
    eta = sum(parts, estimate.values.intercept + offset)
    return Residuals(estimate.family, columns, parts, eta, y, weights)


def coefficient_estimates(estimate: Estimate, number: int | None) -> Estimates:
    """Of the coefficients of a `Linear` or a `Factor`; for None, of the intercept."""
    estimate.require_band()
    size = estimate.posteriors.coordinates.size
    if number is None:
        return estimate.estimates(
            np.array([estimate.values.intercept]), unit_rows(np.zeros(1, int), size)
        )
    part = estimate.design.layout.parts[number]
    return estimate.estimates(
        estimate.values.terms[number], unit_rows(np.arange(part.start, part.stop), size)
    )


def smooth_estimates(
    estimate: Estimate, number: int, columns: Columns, extrapolate: str, derivative: Any
) -> Estimates:
    """Of `smooth_values`."""
    estimate.require_band()
    predictor = estimate.functions[number][0].predictor(derivative, extrapolate)
    values = smooth_values(estimate, number, columns, extrapolate, derivative)
    rows = _smooth_rows(estimate, number, columns, extrapolate, predictor.derivative)
    more = _unseen_variance(estimate, number, columns, extrapolate, predictor.derivative)
    is_scaled = predictor.basis.levels is None and len(columns) > predictor.dimension
    return estimate.estimates(
        values, rows, more=more, **({} if is_scaled else {"limits": predictor.limits()})
    )


def eta_estimates(
    estimate: Estimate, columns: Sequence[Columns], orders: Orders, extrapolate: str
) -> Estimates:
    """Of `eta_values`."""
    estimate.require_band()
    design, count = estimate.design, len(columns[0][0])
    size, more = estimate.posteriors.coordinates.size, np.zeros(count)
    rows, limits = unit_rows(np.zeros(count, int), size) * float(not orders), (-np.inf, np.inf)
    for number, (basis, own) in enumerate(zip(design.bases, columns, strict=True)):
        if isinstance(basis, SmoothBasis):
            for times, some, derivative in _product_rule(basis, own, orders):
                rows += times * _smooth_rows(estimate, number, some, extrapolate, derivative)
                more += _unseen_variance(estimate, number, some, extrapolate, derivative)
                if len(design.bases) == 1 and not basis.has_by:
                    limits = estimate.functions[0][0].predictor(derivative, extrapolate).limits()
        elif not orders:
            rows += design.band_rows(number, [_finite(own[0])])
            more += _unseen_variance(estimate, number, own, extrapolate, ())
        elif isinstance(basis, LinearBasis) and orders == {basis.axes[0]: 1}:
            rows += design.band_rows(number, [np.ones(count)])
    values = eta_values(estimate, columns, orders, extrapolate)
    return estimate.estimates(
        np.where(np.isfinite(values), values, np.nan), rows, limits=limits, more=more
    )


def _finite(column: Array) -> Array:
    return np.nan_to_num(column, posinf=0, neginf=0)


def _product_rule(
    basis: SmoothBasis, columns: Columns, orders: Orders
) -> Iterator[tuple[int, Columns, MultiIndex]]:
    """A derivative of a `Smooth`, as a sum of multiples of derivatives on its mesh."""
    by = basis.axes[-1] if basis.has_by and basis.levels is None else None
    pieces = [(1, columns, orders)]
    if by is not None and orders.get(by):
        pieces.append((orders[by], columns[:-1], {**orders, by: orders[by] - 1}))
    for times, own, left in pieces:
        derivative = tuple(left.get(axis, 0) for axis in basis.axes[: basis.dimension])
        if sum(derivative) == sum(left.values()):  # else it is along a column that the term ignores
            yield times, own, derivative


def _smooth_rows(
    estimate: Estimate, number: int, columns: Columns, extrapolate: str, derivative: MultiIndex
) -> Sparse:
    predictor = estimate.functions[number][0].predictor(derivative, extrapolate)
    predictor.require_varying()
    if not len(columns[0]):
        return sparse.csr_array((0, estimate.posteriors.coordinates.size))
    by = [*map(_finite, columns[predictor.dimension :])]
    return predictor.rows(
        columns[: predictor.dimension],
        lambda inside, orders: estimate.design.band_rows(number, [*inside, *by], orders),
    )


def _unseen_variance(
    estimate: Estimate, number: int, columns: Columns, extrapolate: str, derivative: MultiIndex
) -> Array | float:
    """At a new level, a random effect or a random curve is a draw from its prior."""
    basis = estimate.design.bases[number]
    if basis.levels is None or not (is_new := columns[-1] < 0).any():
        return 0.0
    from scipy.sparse.linalg import splu

    inference, posterior = estimate.inference, estimate.posteriors.on_x
    block, size = (
        inference.model.blocks[inference.assembly.blocks[number]],
        basis.size // len(basis.levels),
    )
    if not block.rows:  # with lam = 0 it could be anything
        return np.where(is_new, np.inf, 0.0)
    at_first = [*(column[is_new] for column in columns[:-1]), np.zeros(is_new.sum())]
    if isinstance(basis, SmoothBasis):
        rows = _smooth_rows(estimate, number, at_first, extrapolate, derivative)
    else:
        rows = estimate.design.band_rows(number, at_first)
    rows, own = rows[:, estimate.design.layout.parts[number]][:, :size], block.differences[:, :size]
    prior = splu(
        sparse.csc_array(
            own.T @ sparse.diags_array(posterior.weights[inference.rows_of(number)]) @ own
        )
    )
    dense = (rows[part].toarray().T for part in batches(*rows.shape))
    variances = np.zeros(len(is_new))
    variances[is_new] = np.concatenate([(some * prior.solve(some)).sum(0) for some in dense])
    return posterior.variance * variances
