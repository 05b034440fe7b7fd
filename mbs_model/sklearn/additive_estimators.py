"""scikit-learn's interface to `Additive`."""

import datetime
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    _check_sample_weight,
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from mbs_model._progress import announced, stage
from mbs_model._types import Array
from mbs_model.additive import Additive
from mbs_model.assembly.bases import is_centred
from mbs_model.assembly.placing import slots_of
from mbs_model.assembly.points import read_terms, training_columns
from mbs_model.choice.preparation import Preparation, Prepared
from mbs_model.choice.procedure import choose
from mbs_model.choice.table_space import TableSpace
from mbs_model.data import inputs
from mbs_model.data.columns import Columns
from mbs_model.errors import DataError
from mbs_model.results.base import estimate_of
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import term_values
from mbs_model.results.prediction import read_offset
from mbs_model.results.sum_fit import AdditiveFit
from mbs_model.sklearn.arguments import as_data_error
from mbs_model.sklearn.estimator import EXTRAPOLATIONS
from mbs_model.sklearn.extrapolation import predict_cautiously
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.likelihoods import Logistic
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.noise import Clusters, Noise, grouping, read_noise
from mbs_model.spec.terms import Sum


class _AdditiveEstimator(BaseEstimator):
    fit_: Any
    terms: Any
    interactions: Any
    lam: Any
    solver: Any
    extrapolate: str
    noise: Any

    def _table(self, X: Any, reset: bool) -> Any:
        """A frame stays as it is; anything else becomes an array, by scikit-learn's rules."""
        if inputs.is_dask(X) or type(X) is dict:
            remedy = "Call .compute()" if inputs.is_dask(X) else "Make a data frame of it"
            raise DataError(f"X must be a frame or an array in memory. {remedy}, or use Additive.")
        with as_data_error():
            if not inputs.is_frame(X):
                options = {"estimator": self, "input_name": "X", "ensure_all_finite": False}
                X = check_array(X, dtype=_dtype(X), **options)
            elif not min(X.shape):
                raise DataError(f"X has the shape {X.shape}. Give it a row and a column.")
            validate_data(self, X, reset=reset, skip_check_array=True)
        return X

    def _rows(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array | None]:
        X = self._table(X, reset=True)
        inputs.require_one_response(y)
        inputs.warn_of_order(X, y=y, sample_weight=sample_weight)
        with as_data_error():
            if y is None:
                raise ValueError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None."
                )
            y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
            check_consistent_length(np.empty(X.shape[0]), y)
            if sample_weight is None:
                return X, y, None
            weights = _check_sample_weight(sample_weight, y, dtype=float, ensure_non_negative=True)
        if not weights.any():
            raise DataError("Every sample_weight is zero. Give at least one row a positive weight.")
        return X, y, weights / weights[weights > 0].mean()

    def _space(self, X: Any, y: Array, weights: Any, loss: Loss, offset: Any = None) -> TableSpace:
        checks.choice(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        most, solver = self.interactions, as_solver(self.solver)
        if isinstance(most, str) and checks.choice(most, "interactions, unless a count,", ["auto"]):
            most = None if self.terms is None else 0
        else:
            most = checks.integer(most, "interactions, unless 'auto',", 0)
        noise, counted = (
            read_noise(self.noise),
            np.ones(len(y), bool) if weights is None else weights > 0,
        )
        self.prepare_, X = Preparation.learnt(X, counted, *_kinds(Columns(X), self.terms, noise))
        options = self.terms, most, self.lam, solver, noise
        return TableSpace(X, y, weights, loss, *options, offset, self.prepare_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fits(
        self, whole: TableSpace, ys: list[Array], loss: Loss
    ) -> list[tuple[Additive, AdditiveFit]]:
        """The model of each y, and its fit. Copies choose as weights do, by scikit-learn's rule."""
        merged, found, self._means = whole.merged_weights(), [], []
        whole = whole if merged is None else replace(whole, weights=merged)
        for number, y in enumerate(ys, 1):
            is_same = merged is None and y is whole.y
            with stage(f"class {number} of {len(ys)}" * (len(ys) > 1), has_parts=True):
                tuned = choose(space := whole if is_same else replace(whole, y=y, loss=loss))[0]
            fit = AdditiveFit((tuned if merged is None else tuned.of_merged_copies()).fit())
            found.append((space.declared(fit.model), fit))
            self._means.append(_term_means(estimate_of(fit), tuned.data.rows))
        return found

    def _eta(self, fits: list[AdditiveFit], X: Any) -> Array:
        """A column for each fit."""
        prepared = self.prepare_.prepared(X := self._table(X, reset=False))
        extrapolate = checks.choice(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        pairs = zip(fits, self._means, strict=True)
        return np.column_stack([_eta(*pair, prepared, extrapolate) for pair in pairs])


class AdditiveRegressor(RegressorMixin, _AdditiveEstimator):
    """An additive model that takes a table as it comes, and chooses its terms and their λ.

    Parameters
    ----------
    terms : list of Smooth, Linear or Factor, optional
        By default, text, category and boolean columns become random factors, columns of two
        numbers become `Linear`, and the others smooths, with any steps or effects of single values
        that the data show. A column that does not vary is left out.
    interactions : "auto" or int
        The most pairwise terms to add, of those that the data support: a surface in two numbers,
        a curve by a factor, or two factors crossed. ``"auto"`` allows 30, or none beside ``terms``.
        They are found along with λ, so there are none if every λ is given.
    loss : Loss, optional
        As in `Model`. By default, `Squared`.
    lam, solver
        As in `Additive.fit`.
    extrapolate : {"auto", "constant", "linear", "nan", "raise"}
        Beyond the data, ``"auto"`` continues each curve as `MeshRegressor` does, and holds
        surfaces and terms with ``by`` constant. The others are as in ``Fit.predict``.
    noise : {"auto", "independent"}, AR1 or Clusters
        As in `Model`. The column of `Clusters` gets no term, unless ``terms`` gives it one.

    Attributes
    ----------
    model_ : Additive
        The model that was chosen.
    fit_ : AdditiveFit
        Its fit, as a function of ``prepare_(X)``.
    prepare_ : callable
        It reads text as numbers or dates, and fills and marks gaps. A table that needs none of
        that is returned as it is.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> table = [[0, "a"], [1, "b"], [2, "a"], [3, "b"], [4, "a"], [5, "b"]]
    >>> AdditiveRegressor().fit(table, [0, 6, 2, 8, 4, 10]).predict([[2, "b"]]).round(1)
    array([7.])
    """

    def __init__(
        self,
        terms: Any = None,
        *,
        interactions: Any = "auto",
        loss: Loss | None = None,
        lam: Any = None,
        solver: Any = "auto",
        extrapolate: str = "auto",
        noise: Any = "auto",
    ) -> None:
        self.noise = noise
        self.terms, self.interactions, self.loss = terms, interactions, loss
        self.lam, self.solver, self.extrapolate = lam, solver, extrapolate

    @announced("fitting")
    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Choose a model and fit it. ``sample_weight`` may be at any scale.

        ``offset`` is added to η, as the log of an exposure is.
        """
        X, y, weights = self._rows(X, y, sample_weight)
        inputs.warn_of_order(X, offset=offset)
        loss = Squared() if self.loss is None else self.loss
        space = self._space(X, y, weights, loss, offset)
        ((self.model_, self.fit_),) = self._fits(space, [y], loss)
        return self

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The fit at each row of X, with any ``offset`` added to η; under a link, the mean."""
        check_is_fitted(self, "fit_")
        eta = self._eta([self.fit_], X)[:, 0]
        return self.model_.loss.mean(eta + read_offset(offset, len(eta)))


class AdditiveClassifier(ClassifierMixin, _AdditiveEstimator):
    """`AdditiveRegressor` for labels of any type: a logistic model of each class against the rest.

    Parameters
    ----------
    terms, interactions, lam, solver, extrapolate, noise
        As in `AdditiveRegressor`.

    Attributes
    ----------
    classes_ : ndarray
    model_ : Additive
        Of the log odds of the second class. With more than two classes, a list with one for each.
    fit_ : AdditiveFit
        Its fit, or a list of them.
    prepare_ : callable
        As in `AdditiveRegressor`.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    def __init__(
        self,
        terms: Any = None,
        *,
        interactions: Any = "auto",
        lam: Any = None,
        solver: Any = "auto",
        extrapolate: str = "auto",
        noise: Any = "auto",
    ) -> None:
        self.noise = noise
        self.terms, self.interactions, self.lam, self.solver = terms, interactions, lam, solver
        self.extrapolate = extrapolate

    @announced("fitting")
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose a model and fit it. ``sample_weight`` may be at any scale."""
        X, y, weights = self._rows(X, y, sample_weight)
        with as_data_error():
            check_classification_targets(y)
        classes = np.unique(y if weights is None else y[weights > 0])
        if len(classes) < 2:
            raise DataError(f"y has only one class, {classes[0]!r}. Give rows of at least two.")
        targets = classes[1:] if len(classes) == 2 else classes
        ys, loss = [y == c for c in targets], Logistic()
        whole = self._space(X, ys[0], weights, loss)
        if len(ys) > 1:
            whole = replace(whole, y=np.argmax(ys, axis=0), loss=Squared())
        models, fits = zip(*self._fits(whole, ys, loss), strict=True)
        self.model_, self.fit_ = (list(own) if len(own) > 1 else own[0] for own in (models, fits))
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Array:
        """The log odds of the second class; with more than two, of each against the rest."""
        check_is_fitted(self, "fit_")
        if len(self.classes_) > 2:
            return self._eta(self.fit_, X)
        return self._eta([self.fit_], X)[:, 0]

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of ``classes_``, in a row for each row of X."""
        from scipy.special import log_expit, softmax

        odds = self.decision_function(X)
        odds = np.column_stack([-odds, odds]) if odds.ndim == 1 else odds
        return np.asarray(softmax(log_expit(odds), axis=1))

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row."""
        odds = self.decision_function(X)
        return self.classes_[(odds > 0).astype(int) if odds.ndim == 1 else odds.argmax(axis=1)]


def _dtype(X: Any) -> Any:
    """What to ask of ``check_array``, so that text, booleans and dates stay as they are."""
    kind = getattr(getattr(X, "dtype", None), "kind", "O")
    if kind != "O":
        return None if kind in "USbMm" else "numeric"
    kept = str, datetime.date, np.datetime64
    return object if any(isinstance(e, kept) for e in np.array(X, object).flat) else "numeric"


def _kinds(table: Columns, terms: Any, noise: Noise) -> tuple[dict[int, bool | None], list[int]]:
    """The last two arguments of `Preparation.learnt`."""
    position = table.header.position
    groups = [*map(position, grouping(noise))]
    if terms is None:
        clusters = groups if isinstance(noise, Clusters) else []
        return {at: None for at in range(table.header.width) if at not in clusters}, groups
    slots = (slot for term in Sum((terms,), Squared()).terms for slot in slots_of(term, table))
    return dict(sorted((at, slot.is_levels) for slot in slots for at in slot.positions)), groups


def _term_means(estimate: Estimate, rows: Any) -> Array:
    """Over the training rows."""
    columns, weights = training_columns(estimate.design, rows), rows.counted_weights()
    return np.array(
        [
            0.0
            if is_centred(basis)
            else np.average(term_values(estimate, at, columns[at]), weights=weights)
            for at, basis in enumerate(estimate.design.bases)
        ]
    )


def _eta(fit: AdditiveFit, means: Array, prepared: Prepared, extrapolate: str) -> Array:
    estimate = estimate_of(fit)
    design, terms = estimate.design, read_terms(estimate.design, prepared.table)
    eta = np.full(len(terms[0][0]), fit.intercept)
    for number, (basis, columns) in enumerate(zip(design.bases, terms, strict=True)):
        if not (is_finite := np.isfinite(columns).all(axis=0)).all():
            raise DataError(
                f"X is infinite at row {is_finite.argmin()}, in {basis.name!r}. Make such values "
                "NaN, or drop their rows."
            )
        if extrapolate != "auto":
            values = term_values(estimate, number, columns, extrapolate)
        elif number in estimate.functions and len(columns) == 1:
            values = predict_cautiously(estimate.functions[number][0], columns[0][:, None])
        else:
            values = term_values(estimate, number, columns)
        for position in (at for axis in basis.axes for at in design.schema.slots[axis].positions):
            gaps = prepared.new_gaps.get(position)
            values = values if gaps is None else np.where(gaps, means[number], values)
        eta += values
    return eta
