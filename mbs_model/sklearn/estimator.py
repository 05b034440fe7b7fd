"""The estimator: its parameters, and the steps from X and y to one `Fit`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, check_X_y

from mbs_model._progress import announced
from mbs_model._types import Array
from mbs_model.choice.axes import Axis
from mbs_model.choice.features import screen
from mbs_model.choice.mesh_models import MeshModels
from mbs_model.choice.mesh_space import MeshSpace
from mbs_model.choice.procedure import choose
from mbs_model.data import inputs
from mbs_model.data.columns import Columns
from mbs_model.data.dependence import read_dependence
from mbs_model.data.inputs import Labels, name_of
from mbs_model.data.rows import Data
from mbs_model.errors import DataError, SpecError, interruptible, warn
from mbs_model.results import prediction
from mbs_model.results.base import estimate_of
from mbs_model.results.fit import Fit
from mbs_model.sklearn.arguments import as_data_error, read_axes, read_folds, read_table, set_aside
from mbs_model.sklearn.extrapolation import predict_cautiously
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.constraints import Constraint
from mbs_model.spec.declaration import expect
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.noise import AR1, Clusters, read_noise
from mbs_model.spec.penalty import Penalty, Sobolev
from mbs_model.tuning.criteria import CRITERIA

EXTRAPOLATIONS = "auto", *prediction.EXTRAPOLATIONS


class MeshRegressor(RegressorMixin, BaseEstimator):
    """Penalised regression on a mesh. Whatever is left as None is chosen from the data.

    Parameters
    ----------
    mesh_size : int, or one int or None per column, optional
        The number of even knots. By default it follows the data, and crowded x get uneven knots.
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
    loss : Squared, Absolute, Quantile, Huber, Logistic, Poisson or another Loss, optional
        `Squared` by default. Under a link, `predict` gives the mean.
    constraints : Increasing, Decreasing, Convex, Concave or Bounded, or several
        An ``axis`` counts the columns of X.
    bounds : (a, b), or one pair or None per column, optional
        The ends of the mesh; by default, the range of the data.
    periodic : bool, or one per column
        A periodic column wraps round at its ``bounds``.
    interpolation, rescale, solver
        As in `Model` and its ``fit``. By default the units of X do not matter.
    criterion : {"auto", "cv", "gcv", "bic", "reml"}
        What chooses ``lam``. ``"auto"`` is REML for squared loss with ℓ = 2, and otherwise "cv".
    cv : int, splitter, or iterable of (train, test) indices, optional
        The folds. By default 10 for a least-squares curve, and otherwise 5. A count adapts to the
        data, as in ``Model.tune``; other folds are used as given.
    max_features : int
        Of more columns than this, the most useful are kept, with a warning. At most 8.
    extrapolate : {"auto", "constant", "linear", "nan", "raise"}
        As in ``Fit.predict``. ``"auto"`` follows the gentler of the tangent at the edge and a chord
        back from it; under constraints it is whichever of the next two keeps the shape.
    random_state : int, RandomState or None
        Shuffles the folds.
    n_jobs : int, optional
        How many folds to run at once.
    noise : {"auto", "independent"}, AR1 or Clusters
        As in `Model`. The column of `Clusters`, and text in ``by``, are no predictors.

    Attributes
    ----------
    model_ : Model
        The model that was chosen.
    fit_ : Fit
        Its fit, as a function of ``X[:, features_]``, after ``warp_`` if there is one. It keeps
        the names of the columns; one that was warped is called ``warp(name)``.
    lam_ : float
        The weight of its penalty.
    features_ : ndarray of int
        The columns in use.
    warp_ : callable or None
        The map that spreads out crowded columns (tails, gaps or piles), if that was clearly better.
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
        noise: Any = "auto",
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
        self.noise = noise

    @announced("choosing a model")
    @interruptible
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose a model and fit it.

        Parameters
        ----------
        X : array_like, of shape (n, p)
            Dates count in days from 1970.
        y : array_like, of shape (n,)
        sample_weight : array_like, of shape (n,), optional
            Precisions, exposures or trials, at any scale. Rows of weight zero are left out.
        """
        self._aside = set_aside(noise := read_noise(self.noise), X)
        x, labels = read_table(self, X, True, self._aside)
        labels, self._dates = replace(labels, response=name_of(y)), labels.dates
        inputs.require_one_response(y)
        inputs.warn_of_order(X, y=y, sample_weight=sample_weight)
        with as_data_error():
            x, y = check_X_y(x, y, y_numeric=True, estimator=self)
            weights = _check_sample_weight(sample_weight, x, ensure_non_negative=True)
            kept = weights > 0
            x, y, weights = x[kept], y[kept].astype(float), weights[kept]
        if not kept.any():
            raise DataError("Every sample_weight is zero. Give at least one row a positive weight.")
        self._check_parameters()
        axes = read_axes(x, self.mesh_size, self.bounds, self.periodic)
        varying = self._features(x, y, weights, axes)
        features = varying or [0]
        space = self._space(axes, features, y, weights, labels, has_shape=bool(varying))
        if not isinstance(noise, str):
            rows = _with_dependence(space.models.rows, noise, X, kept)
            space = replace(space, models=replace(space.models, rows=rows))
        if varying and self.lam is None:
            cv = space.usual_folds if self.cv is None else self.cv
            folds, seed = read_folds(cv, x[:, features], y, kept, self.random_state)
            space = replace(space, folds=folds, seed=seed)
        tuned, self.warp_ = choose(space)
        self.fit_ = Fit(tuned.fit())
        self.model_ = tuned.design.smooths[0].declaration
        self.lam_, self.features_ = self.fit_.lam, np.array(features)
        return self

    def predict(self, X: Any) -> Array:
        """The fit at each row of X; under a link, the mean."""
        check_is_fitted(self, "fit_")
        x, labels = read_table(self, X, False, self._aside)
        for at in self.features_:
            inputs.require_as_trained(labels.dates[at], self._dates[at], f"Column {at} of X")
        x = x[:, self.features_] if self.warp_ is None else self.warp_(x[:, self.features_])
        extrapolate = checks.choice(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        if extrapolate == "auto":
            return self.model_.loss.mean(
                predict_cautiously(estimate_of(self.fit_).functions[0][0], x)
            )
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
        checks.choice(self.criterion, "criterion", ("auto", *CRITERIA))
        checks.choice(self.extrapolate, "extrapolate", EXTRAPOLATIONS)
        checks.integer(self.max_features, "max_features", 1, checks.MAX_PREDICTORS)
        for name in ("order", "k"):
            if getattr(self, name) is not None:
                checks.integer(getattr(self, name), name, 0, checks.MAX_ORDER)
        if self.ell is not None:
            Sobolev(1, self.ell)
        if self.n_jobs is not None and not (checks.is_integer(self.n_jobs) and self.n_jobs):
            raise SpecError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")
        expect(self._loss, Loss, "loss", "Huber(1.0) or Poisson()")
        for shape in self._shapes:
            expect(shape, Constraint, "A constraint", "Increasing()")
            if getattr(shape, "axis", 0) >= self.n_features_in_:
                raise SpecError(f"{shape!r} names no column: X has {self.n_features_in_}.")
        if self.penalty is None:
            return
        expect(self.penalty, Penalty, "penalty", "Sobolev(2)")
        if self.order is not None or self.ell is not None:
            raise SpecError("penalty fixes order and ell. Give either it or them.")
        if (dimension := self.penalty.dimension) != self.n_features_in_ - len(self._aside):
            raise SpecError(
                f"penalty is for {dimension} predictor(s), but X has {self.n_features_in_} "
                "column(s). Give each multi-index one order per column."
            )

    def _features(self, x: Array, y: Array, weights: Array, axes: list[Axis]) -> list[int]:
        """The columns to use: those that vary, and of too many the most useful."""
        if self.penalty is not None or isinstance(self.interpolation, Basis):
            return [at for at in range(len(axes)) if at not in self._aside]
        varying = [at for at, a in enumerate(axes) if np.ptp(a.values) and at not in self._aside]
        named = {shape.axis for shape in self._shapes if hasattr(shape, "axis")}
        required = [at for at in varying if at in named or axes[at].periodic]
        if len(varying) <= max(self.max_features, len(required)):
            return varying
        by_rank = self._loss != Squared()
        features = screen(x, y, weights, by_rank, varying, required, self.max_features)
        names = getattr(self, "feature_names_in_", range(len(axes)))
        warn(
            f"X has {len(varying)} columns that vary, and a mesh grows exponentially with them. "
            f"Using only {[names[at] for at in features]}. AdditiveRegressor takes any number of "
            "columns. Or select them earlier in a Pipeline, or raise max_features (now "
            f"{self.max_features}; at most {checks.MAX_PREDICTORS})."
        )
        return features

    def _space(
        self,
        axes: list[Axis],
        features: list[int],
        y: Array,
        weights: Array,
        labels: Labels,
        has_shape: bool,
    ) -> MeshSpace:
        # A fit that is constant along a column already has every shape along it.
        shapes = tuple(
            replace(shape, axis=features.index(shape.axis)) if hasattr(shape, "axis") else shape
            for shape in self._shapes
            if not hasattr(shape, "axis") or (has_shape and shape.axis in features)
        )
        used = [axes[at] for at in features]
        rows = Data([axis.values for axis in used], y, weights, _some(labels, features))
        names = "order", "ell", "k", "penalty", "interpolation", "rescale"
        models = MeshModels(
            rows,
            used,
            loss=self._loss,
            constraints=shapes,
            solver=as_solver(self.solver),
            noise=read_noise(self.noise),
            lam=None if self.lam is None else checks.real(self.lam, "lam", 0),
            **{name: getattr(self, name) for name in names},
        )
        return MeshSpace(models, self.criterion, self.n_jobs)


def _with_dependence(rows: Data, noise: AR1 | Clusters, X: Any, kept: Array) -> Data:
    """``kept`` marks these rows among those of X."""
    places = np.cumsum(kept) - 1
    whole = replace(rows.take(places), weights=kept * np.asarray(rows.weights)[places])
    smooths = [tuple(range(len(rows.columns)))]
    return replace(rows, dependence=read_dependence(noise, Columns(X), whole, smooths))


def _some(labels: Labels, columns: list[int]) -> Labels:
    names = labels.names and tuple(labels.names[at] for at in columns)
    return replace(labels, names=names, dates=tuple(labels.dates[at] for at in columns))
