"""A fit's terms and their sum at new points: as numbers, and as estimates with a posterior.

Points come as each term's columns, in the form that `read_terms` gives. A derivative of the sum is
given by `Orders`, and one of a single `Smooth` by a multi-index on its mesh. A term that is
excluded from the sum has no columns.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.aliasing import unit_rows
from mbs_model.assembly.bases import FactorBasis, LinearBasis, SmoothBasis, is_centred
from mbs_model.assembly.design import Design
from mbs_model.data.operator import centres
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.errors import SpecError
from mbs_model.inference.sandwich import Sandwich
from mbs_model.inference.significance import TermTest, wald_p_value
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
    effects = np.append(own, [np.nan, 0.0])[
        np.nan_to_num(columns[-1].clip(min=-1), nan=-2).astype(np.int64)
    ]
    return effects * columns[0] if len(columns) > 1 else effects


def eta_values(
    estimate: Estimate, columns: Sequence[Columns], orders: Orders, extrapolate: str
) -> Array:
    """Eta less the offset, or a derivative of it. It is NaN wherever a term is."""
    eta = np.full(count_of(columns), estimate.values.intercept)
    for number, own, _ in summands(estimate.design, columns, {}):
        eta += term_values(estimate, number, own, extrapolate)
    if not orders:
        return eta
    eta = np.where(np.isnan(eta), np.nan, 0.0)
    for number, own, (times, derivative) in summands(estimate.design, columns, orders):
        if number in estimate.functions:
            eta += times * smooth_values(estimate, number, own, extrapolate, derivative)
        else:
            eta += term_values(estimate, number, own)
    return eta


def count_of(columns: Sequence[Columns]) -> int:
    return len(next(own for own in columns if own)[0])


def summands(
    design: Design, columns: Sequence[Columns], orders: Orders
) -> Iterator[tuple[int, Columns, tuple[int, MultiIndex]]]:
    """A derivative of eta as a sum: of terms at some columns, each with a multiple and an order."""
    for number, (basis, own) in enumerate(zip(design.bases, columns, strict=True)):
        if not own:
            continue
        if isinstance(basis, SmoothBasis):
            for times, some, derivative in _product_rule(basis, own, orders):
                yield number, some, (times, derivative)
        elif not orders:
            yield number, own, (1, ())
        elif orders == {basis.axes[0]: 1}:  # a slope, for all rows or by level
            yield number, [np.ones(len(own[0])), *own[1:]], (1, ())


def residuals_of(
    estimate: Estimate,
    columns: Sequence[Columns],
    y: Array,
    weights: Array,
    offset: Any,
    operator: Sparse = None,
) -> Residuals:
    """With an ``operator``, the columns are those of its points."""
    parts = [term_values(estimate, number, own) for number, own in enumerate(columns)]
    intercept = estimate.values.intercept
    if operator is not None:
        parts, intercept = [operator @ part for part in parts], intercept * operator.sum(axis=1)
        pairs = zip(estimate.design.bases, columns, strict=True)
        columns = [centres(operator, own, [len(own) - 1] * bool(b.levels)) for b, own in pairs]
    eta = sum(parts, intercept + offset)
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
    arguments = estimate, number, columns, extrapolate, predictor.derivative
    rows, more = _term_rows(*arguments), _prior_variance(estimate, number, _unseen_rows(*arguments))
    is_scaled = predictor.basis.levels is None and len(columns) > predictor.dimension
    return estimate.estimates(
        values, rows, more=more, **({} if is_scaled else {"limits": predictor.limits()})
    )


def eta_estimates(
    estimate: Estimate, columns: Sequence[Columns], orders: Orders, extrapolate: str
) -> Estimates:
    """Of `eta_values`."""
    rows = _eta_rows(estimate, columns, orders, extrapolate)
    values, limits = eta_values(estimate, columns, orders, extrapolate), (-np.inf, np.inf)
    more = np.zeros(len(values))
    for number, own, (_, derivative) in summands(estimate.design, columns, orders):
        more += _prior_variance(
            estimate, number, _unseen_rows(estimate, number, own, extrapolate, derivative)
        )
        if len(columns) == 1 and is_centred(estimate.design.bases[0]):
            limits = estimate.functions[0][0].predictor(derivative, extrapolate).limits()
    return estimate.estimates(
        np.where(np.isfinite(values), values, np.nan), rows, limits=limits, more=more
    )


def contrast_estimates(
    estimate: Estimate, first: Sequence[Columns], second: Sequence[Columns], extrapolate: str
) -> Estimates:
    """Of eta at the first points less eta at the second. A new level has one number in both."""
    rows = [_eta_rows(estimate, own, {}, extrapolate) for own in (first, second)]
    values = np.subtract(*(eta_values(estimate, own, {}, extrapolate) for own in (first, second)))
    more = np.zeros(len(values))
    for number, pair in enumerate(zip(first, second, strict=True)):
        if pair[0] and estimate.design.bases[number].levels is not None:
            zero = (0,) * (len(pair[0]) - 1)
            own, other = (_unseen_rows(estimate, number, c, extrapolate, zero) for c in pair)
            shared = sparse.diags_array(1.0 * (pair[0][-1] == pair[1][-1])) @ other
            more += sum(
                _prior_variance(estimate, number, r) for r in (own - shared, other - shared)
            )
    values = np.where(np.isfinite(values), values, np.nan)
    return estimate.estimates(values, rows[0] - rows[1], more=more)


def _eta_rows(
    estimate: Estimate, columns: Sequence[Columns], orders: Orders, extrapolate: str
) -> Sparse:
    estimate.require_band()
    size = estimate.posteriors.coordinates.size
    rows = unit_rows(np.zeros(count_of(columns), int), size) * float(not orders)
    for number, own, (times, derivative) in summands(estimate.design, columns, orders):
        rows += times * _term_rows(estimate, number, own, extrapolate, derivative)
    return rows


def p_value(estimate: Estimate, number: int) -> float | None:
    """Of the hypothesis that a term is zero; None where no honest test is known."""
    basis = estimate.design.bases[number]
    if isinstance(basis, SmoothBasis) and (basis.declaration.constraints or basis.ells - {1, 2}):
        return None
    try:
        estimate.require_band()
        inference, posterior = estimate.inference, estimate.posteriors.on_x
    except SpecError:
        return None
    if basis.is_penalised:
        return TermTest(inference, posterior, number).p_value()
    values, rows, posterior, shift, *_ = coefficient_estimates(estimate, number)
    covariance = posterior.covariance(rows, values - shift)
    return wald_p_value(values, covariance, posterior.dispersion.df, inference.is_clustered)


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


def _term_rows(
    estimate: Estimate, number: int, columns: Columns, extrapolate: str, derivative: MultiIndex
) -> Sparse:
    if number not in estimate.functions:
        return estimate.design.band_rows(number, [*map(_finite, columns)])
    predictor = estimate.functions[number][0].predictor(derivative, extrapolate)
    predictor.require_varying()
    if not len(columns[0]):
        return sparse.csr_array((0, estimate.posteriors.coordinates.size))
    by = [*map(_finite, columns[predictor.dimension :])]
    return predictor.rows(
        columns[: predictor.dimension],
        lambda inside, orders: estimate.design.band_rows(number, [*inside, *by], orders),
    )


def _unseen_rows(
    estimate: Estimate, number: int, columns: Columns, extrapolate: str, derivative: MultiIndex
) -> Sparse:
    """The rows at a new level, on the coefficients of one level. All others are zero."""
    basis = estimate.design.bases[number]
    size = basis.size // len(basis.levels or [None])
    if basis.levels is None or not (is_new := columns[-1] < 0).any():
        return sparse.csr_array((len(columns[0]), size))
    rows = _term_rows(estimate, number, [*columns[:-1], 0.0 * is_new], extrapolate, derivative)
    rows = rows[:, estimate.design.layout.parts[number]][:, :size]
    return sparse.csr_array(sparse.diags_array(1.0 * is_new) @ rows)


def _prior_variance(estimate: Estimate, number: int, rows: Sparse) -> Array:
    """Of `_unseen_rows`. At a new level, a random effect or curve is a draw from its prior."""
    variances, new = np.zeros(rows.shape[0]), np.flatnonzero(abs(rows).sum(axis=1))
    if not len(new):
        return variances
    from scipy.sparse.linalg import splu

    inference, posterior = estimate.inference, estimate.posteriors.on_x
    block = inference.assembly.blocks[number]
    if not len(places := inference.rows_of(number)):  # with lam = 0 it could be anything
        variances[new] = np.inf
        return variances
    own = inference.model.blocks[block].differences[:, : rows.shape[1]]
    prior = splu(sparse.csc_array(own.T @ sparse.diags_array(posterior.weights[places]) @ own))
    rows = rows[new] / estimate.design.bases[number].unit
    dense = (rows[part].toarray().T for part in batches(*rows.shape))
    variances[new] = np.concatenate([(some * prior.solve(some)).sum(0) for some in dense])
    effect = posterior.factor.effects[block] if isinstance(posterior.factor, Sandwich) else 1.0
    return effect * posterior.variance * variances


def random_sd(estimate: Estimate, number: int) -> float | None:
    """The standard deviation of the effects or slopes of a random factor."""
    if not isinstance(basis := estimate.design.bases[number], FactorBasis) or not basis.is_random:
        return None
    try:
        return math.sqrt(_prior_variance(estimate, number, sparse.csr_array([[1.0]]))[0])
    except SpecError:  # there is no band
        return None
