"""The estimator: its parameters, and the steps from X and y to one `Fit`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from mbs_model._types import Array
from mbs_model.errors import DataError, SpecError, warn
from mbs_model.model import Model
from mbs_model.results import prediction
from mbs_model.sklearn.additive import ranks, screen
from mbs_model.sklearn.axes import Axis, read_axes
from mbs_model.sklearn.candidates import Recipe
from mbs_model.sklearn.extrapolation import predict_cautiously
from mbs_model.sklearn.rows import Rows, in_days, make_folds
from mbs_model.sklearn.selection import Choice, Selection
from mbs_model.spec import checks
from mbs_model.spec.constraints import Bounded, Constraint
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.penalty import Penalty, Sobolev

EXTRAPOLATIONS = "auto", *prediction.EXTRAPOLATIONS


class MeshRegressor(RegressorMixin, BaseEstimator):
    """Penalised regression on a mesh. Whatever is left as None is chosen from the data.

    Parameters
    ----------
    mesh_size : int, or one int or None per column, optional
        The number of even knots. By default it follows the data, and heavy tails get uneven knots.
    order : int, optional
        The total order of the penalised derivatives. By default 2, or 1 or 3 if clearly better.
    ell : float, optional
        The power of the penalty. By default 2, or 1 if clearly better.
    k : int, optional
        The degree of the interpolation.
    lam : float, optional
        The weight of the penalty. If it is given nothing is tuned, and ``order`` and ``ell``
        default to 2.
    penalty : Sobolev, or a sum of them, optional
        The whole penalty, on all the columns, in place of ``order`` and ``ell``.
    loss : Squared, Absolute, Quantile, Huber, Logistic or Poisson, optional
        `Squared` by default. Under the last two, `predict` gives the mean.
    constraints : Increasing, Decreasing, Convex, Concave or Bounded, or several
        An ``axis`` counts the columns of X.
    bounds : (a, b), or one pair or None per column, optional
        The ends of the mesh; by default, the range of the data.
    periodic : bool, or one per column
        A periodic column wraps round at its ``bounds``.
    interpolation, rescale, solver
        As in `Model` and its ``fit``. By default the units of X do not matter.
    criterion : {"auto", "cv", "gcv", "bic"}
        What chooses ``lam``. ``"auto"`` is REML for squared loss with ℓ = 2, and otherwise "cv".
    cv : int, splitter, or iterable of (train, test) indices, optional
        The folds. By default 10 shuffled ones for a least-squares curve, and otherwise 5.
    max_features : int
        Of more columns than this, the most useful are kept, with a warning. At most 8.
    extrapolate : {"auto", "constant", "linear", "nan", "raise"}
        As in ``Fit.predict``. ``"auto"`` follows the gentler of the tangent at the edge and a chord
        back from it; under constraints it is whichever of the next two keeps the shape.
    random_state : int, RandomState or None
        Shuffles the folds.
    n_jobs : int, optional
        How many folds to run at once.

    Attributes
    ----------
    model_ : Model
        The model that was chosen.
    fit_ : Fit
        Its fit, as a function of ``X[:, features_]``, after ``warp_`` if there is one.
    lam_ : float
        The weight of its penalty.
    features_ : ndarray of int
        The columns in use.
    warp_ : callable or None
        The map that draws in heavy-tailed columns, if that was clearly better.
    n_features_in_, feature_names_in_
        As throughout scikit-learn.

    Examples
    --------
    >>> x = np.linspace(0, 1, 200)[:, None]
    >>> y = (x[:, 0] > 0.5) + np.random.default_rng(0).normal(0, 0.05, 200)
    >>> regressor = MeshRegressor().fit(x, y)
    >>> regressor.model_.penalty, abs(regressor.predict([[0.45], [0.55]])).round(1)
    (Sobolev(1), array([0., 1.]))
    """

    def __init__(
        self,
        mesh_size: Any = None,
        order: int | None = None,
        ell: float | None = None,
        k: int | None = None,
        lam: float | None = None,
        *,
        penalty: Penalty | None = None,
        loss: Loss | None = None,
        constraints: Constraint | Iterable[Constraint] | None = (),
        bounds: Any = None,
        periodic: Any = False,
        interpolation: str | Basis = "auto",
        rescale: bool = True,
        solver: Any = "auto",
        criterion: str = "auto",
        cv: Any = None,
        max_features: int = 4,
        extrapolate: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.mesh_size = mesh_size
        self.order = order
        self.ell = ell
        self.k = k
        self.lam = lam
        self.penalty = penalty
        self.loss = loss
        self.constraints = constraints
        self.bounds = bounds
        self.periodic = periodic
        self.interpolation = interpolation
        self.rescale = rescale
        self.solver = solver
        self.criterion = criterion
        self.cv = cv
        self.max_features = max_features
        self.extrapolate = extrapolate
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose a model and fit it.

        Parameters
        ----------
        X : array_like, of shape (n, p)
            Dates count in days from 1970.
        y : array_like, of shape (n,)
        sample_weight : array_like, of shape (n,), optional
            Only their ratios matter. Rows of weight zero are left out.
        """
        with _as_data_error():
            X, y = validate_data(self, in_days(X), y, dtype=np.float64, y_numeric=True)
            weights = _check_sample_weight(sample_weight, X, ensure_non_negative=True)
            kept = weights > 0
            rows = Rows(X[kept], y[kept].astype(float), weights[kept])
        if not kept.any():
            raise DataError("Every sample_weight is zero. Give at least one row a positive weight.")
        self._check_parameters()
        axes = read_axes(rows.x, self.mesh_size, self.bounds, self.periodic)
        features = self._features(axes, rows)
        if features:
            rows = rows._replace(x=rows.x[:, features])
            choice = self._choose(self._recipe(axes, rows, features), kept)
        else:
            features, choice = [0], self._constant(rows._replace(x=rows.x[:, :1]))
        x, y, weights = choice.rows
        self.fit_ = choice.model.fit(x, y, choice.lam, weights=weights, solver=self.solver)
        self.model_, self.lam_, self.warp_ = choice.model, self.fit_.lam, choice.warp
        self.features_ = np.array(features)
        return self

    def predict(self, X: Any) -> Array:
        """The fit at each row of X; under `Logistic` or `Poisson`, the mean."""
        check_is_fitted(self, "fit_")
        with _as_data_error():
            x = validate_data(self, in_days(X), dtype=np.float64, reset=False)[:, self.features_]
        x = x if self.warp_ is None else self.warp_(x)
        extrapolate = checks.choice(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        if extrapolate == "auto":
            return predict_cautiously(self.model_, self.fit_, x)
        return self.fit_.predict(x, extrapolate=extrapolate)

    @property
    def _loss(self) -> Loss:
        return Squared() if self.loss is None else self.loss

    @property
    def _shapes(self) -> tuple[Any, ...]:
        given = () if self.constraints is None else self.constraints
        return tuple(given) if isinstance(given, list | tuple | set | frozenset) else (given,)

    def _check_parameters(self) -> None:
        """Those that are read before a `Model` could check them."""
        checks.choice(self.criterion, "criterion", ("auto", "cv", "gcv", "bic"))
        checks.choice(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        checks.integer(self.max_features, "max_features", 1, checks.MAX_PREDICTORS)
        for name in ("order", "k"):
            if getattr(self, name) is not None:
                checks.integer(getattr(self, name), name, 0, checks.MAX_ORDER)
        if self.ell is not None:
            Sobolev(1, self.ell)
        for shape in self._shapes:
            if not isinstance(shape, Constraint):
                raise SpecError(f"A constraint is a declaration, as Increasing(); got {shape!r}.")
            if getattr(shape, "axis", 0) >= self.n_features_in_:
                raise SpecError(f"{shape!r} names no column: X has {self.n_features_in_}.")
        if self.penalty is None:
            return
        if not isinstance(self.penalty, Penalty):
            raise SpecError(f"penalty is a declaration, as Sobolev(2); got {self.penalty!r}.")
        if self.order is not None or self.ell is not None:
            raise SpecError("penalty fixes order and ell. Give either it or them.")
        if (dimension := len(self.penalty.terms[0].orders[0])) != self.n_features_in_:
            raise SpecError(
                f"penalty is for {dimension} predictor(s), but X has {self.n_features_in_} "
                "column(s). Give each multi-index one order per column."
            )

    def _features(self, axes: list[Axis], rows: Rows) -> list[int]:
        """The columns to use: those that vary, and of too many the most useful."""
        if self.penalty is not None or isinstance(self.interpolation, Basis):
            return list(range(len(axes)))
        varying = [at for at, axis in enumerate(axes) if np.ptp(axis.values)]
        named = {shape.axis for shape in self._shapes if hasattr(shape, "axis")}
        required = [at for at in varying if at in named or axes[at].periodic]
        if len(varying) <= max(self.max_features, len(required)):
            return varying
        if self._loss != Squared():
            rows = rows._replace(y=ranks(rows.y))
        features = screen(rows, varying, required, self.max_features)
        names = getattr(self, "feature_names_in_", range(len(axes)))
        warn(
            f"X has {len(varying)} columns that vary, and a mesh grows exponentially with them. "
            f"Using only {[names[at] for at in features]}. Select columns earlier in a Pipeline, "
            f"or raise max_features (now {self.max_features}; at most {checks.MAX_PREDICTORS})."
        )
        return features

    def _recipe(self, axes: list[Axis], rows: Rows, features: list[int]) -> Recipe:
        # A fit that is constant along a column already has every shape along it.
        shapes = tuple(
            replace(shape, axis=features.index(shape.axis)) if hasattr(shape, "axis") else shape
            for shape in self._shapes
            if getattr(shape, "axis", features[0]) in features
        )
        names = "order", "ell", "k", "penalty", "interpolation", "rescale", "solver"
        fixed = {name: getattr(self, name) for name in names}
        used = [axes[at] for at in features]
        return Recipe(used, rows, loss=self._loss, constraints=shapes, **fixed)

    def _choose(self, recipe: Recipe, kept: Array) -> Choice:
        if self.lam is not None:
            return Choice(recipe.plain().model, self.lam, recipe.rows)
        is_cheap = len(recipe.axes) == 1 and recipe.loss == Squared() and not recipe.is_slow
        cv = (10 if is_cheap else 5) if self.cv is None else self.cv
        folds = make_folds(cv, recipe.rows, kept, self.random_state)
        return Selection(self.criterion, folds, self.solver, self.n_jobs).best(recipe)

    def _constant(self, rows: Rows) -> Choice:
        """With no column that varies: a mesh round the first, on which any lam gives a constant."""
        value = rows.x[0, 0]
        mesh = Mesh([value, value + max(abs(value), 1.0)])
        bounds = [shape for shape in self._shapes if isinstance(shape, Bounded)]
        penalty = Sobolev(1, ell=2 if self.solver == "direct" else 1)
        model = Model(mesh, penalty, rescale=True, loss=self._loss, constraints=bounds)
        return Choice(model, 1.0, rows)


@contextmanager
def _as_data_error() -> Iterator[None]:
    """Give scikit-learn's complaints about the data the library's own type."""
    try:
        yield
    except ValueError as error:
        raise DataError(str(error)) from error
