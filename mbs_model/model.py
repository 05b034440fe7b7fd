"""`Model`: one curve or surface, and everything that can be done with it and data."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from mbs_model import engine
from mbs_model._progress import announced
from mbs_model.assembly.placing import Arguments, place_model, with_lams_given
from mbs_model.assembly.points import read_bare_points
from mbs_model.errors import SpecError, interruptible
from mbs_model.program import Program
from mbs_model.results.discretization import Discretization
from mbs_model.results.fit import Fit
from mbs_model.results.path import Path
from mbs_model.results.tuning import Tuning
from mbs_model.solvers import threshold
from mbs_model.solvers.base import Solver
from mbs_model.solvers.existence import require_solvable
from mbs_model.spec.constraints import Constraint
from mbs_model.spec.declaration import Declaration, warn_of_high_k
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.noise import Noise
from mbs_model.spec.penalty import Penalty
from mbs_model.spec.value import no_attribute


class Model(Declaration):
    """Penalised regression on a mesh: minimise mean(loss(y, O f)) + λ P(f) over the values f.

    A model is an immutable value that holds no data. Every method that takes ``y`` reads its
    arguments as `fit` does.

    Parameters
    ----------
    mesh : Mesh
        Where the values f lie.
    penalty : Sobolev, or a sum of them
        The penalty P. Its multi-indices fix the number of predictors.
    k : int, optional
        The degree of the interpolation O. By default, the largest order along any axis, less 1.
    interpolation : {"auto", "tensor", "local", "spline", "rising"} or Basis
        The kind of O. ``"auto"`` is ``"tensor"``, or ``"spline"`` where constraints need it.
    rescale : bool
        Take the penalty with the mesh mapped to the unit cube, so that units of x do not matter.
    loss : Squared, Absolute, Quantile, Huber, Logistic, Poisson, or another Loss
        How the fit is compared with y.
    constraints : iterable of Increasing, Decreasing, Convex, Concave or Bounded
        Shapes that the fit must have everywhere in the mesh.
    noise : {"auto", "independent"}, AR1 or Clusters
        How the errors of the rows depend on one another. It informs the choice of λ, standard
        errors and tests, and never changes the fit at a given λ. When λ is chosen, ``"auto"`` may
        adopt `AR1` or `Clusters` on clear evidence, with a warning.

    Attributes
    ----------
    dimension : int
        The number of predictors.

    Examples
    --------
    >>> from mbs_model import Mesh, Sobolev
    >>> fit = Model(Mesh.at_data(), Sobolev(1)).fit([0, 1, 2, 3], [0, 0, 3, 3], lam=0.5)
    >>> fit.values.round(6), fit.breakpoints
    (array([0.5, 0.5, 2.5, 2.5]), array([1.5]))
    """

    def __init__(
        self,
        mesh: Mesh,
        penalty: Penalty,
        k: int | None = None,
        *,
        interpolation: str | Basis = "auto",
        rescale: bool = False,
        loss: Loss = Squared(),  # noqa: B008 (immutable)
        constraints: Constraint | Iterable[Constraint] = (),
        noise: Noise = "auto",
    ) -> None:
        super().__init__(mesh, penalty, k, interpolation, rescale, loss, constraints, noise)
        warn_of_high_k(self)

    @announced("fitting")
    @interruptible
    def fit(
        self,
        x: Any,
        y: Any,
        lam: float | None = None,
        *,
        df: float | None = None,
        weights: Any = None,
        offset: Any = None,
        operator: Any = None,
        solver: str | Solver = "auto",
    ) -> Fit:
        """Fit the model.

        Parameters
        ----------
        x : array_like, of shape (n,) or (n, p)
            The predictors: lists, or NumPy, pandas, Polars or Dask objects. Dates count in days.
        y : array_like, of shape (n,)
            The response.
        lam : float, optional
            The weight of the penalty. By default, the best of `tune`.
        df : float, optional
            In place of ``lam``: the degrees of freedom that the fit is to have, within 0.01. With
            ℓ = 1, it is the smoothest fit found that has at least so many.
        weights : array_like, of shape (n,), optional
            The loss is their weighted mean, and rows of weight zero are ignored, even if they hold
            NaN. For bands and the choice of λ they are precisions, at any scale; but trials under
            `Logistic`, exposure under `Poisson`, and rows under `NegativeBinomial`.
        offset : array_like of shape (n,), or float, optional
            A known part of η, such as the log of an exposure. The fit does not include it.
        operator : array_like or sparse matrix, of shape (len(y), len(x)), optional
            The loss then reads ``operator @ η(x)``, before any link: totals, averages, slopes or a
            blur. Weights, offsets and folds belong to its rows.
        solver : str or Solver
            ``"auto"`` takes the fastest method that suits, and moves on if that one does not
            converge. The other names are ``"admm"``, ``"active_set"``, ``"interior_point"``,
            ``"direct"``, ``"clarabel"``, ``"osqp"`` and ``"scs"``.
        """
        data = Arguments(x, y, weights, offset, operator)
        if df is not None and lam is not None:
            raise SpecError("df chooses lam. Give one of them.")
        if df is not None:
            return Fit(engine.fit_to_df(self, data, df, solver))
        if lam is None:
            return Fit(engine.fit_by_folds(self, data, solver))
        return Fit(engine.fit(self, data, lam, solver))

    @announced("fitting")
    @interruptible
    def path(
        self,
        x: Any,
        y: Any,
        lams: Any = 50,
        *,
        weights: Any = None,
        offset: Any = None,
        operator: Any = None,
        solver: str | Solver = "auto",
    ) -> Path:
        """Fit at many values of λ, with one pass over the data and warm starts.

        Parameters
        ----------
        lams : int or sequence of float
            A count of log-spaced values, falling from the smoothest fit to the roughest useful
            one; or the values themselves, whose order is kept.
        """
        return Path(
            map(Fit, engine.path(self, Arguments(x, y, weights, offset, operator), lams, solver))
        )

    @announced("choosing lam")
    @interruptible
    def tune(
        self,
        x: Any,
        y: Any,
        criterion: str = "cv",
        lams: Any = 50,
        folds: Any = 5,
        seed: int = 0,
        n_jobs: int | None = None,
        solver: str | Solver = "auto",
        *,
        weights: Any = None,
        offset: Any = None,
        operator: Any = None,
    ) -> Tuning:
        """Choose λ from the data.

        Parameters
        ----------
        criterion : {"cv", "gcv", "bic", "reml"}
            Cross-validation takes every model, and scores the weighted mean loss of the held-out
            rows. GCV and BIC need ``Fit.df``, and no folds. With L the mean loss above that of a
            perfect fit and n the number of rows of positive weight, GCV is L / (1 - df/n)² and BIC
            is n log L + df log n. Under `Logistic` or `Poisson`, BIC is 2 L Σw + df log n: there a
            weight counts trials or exposure. A fit with df above 0.9 n (GCV) or 0.5 n (BIC) scores
            infinity, since both formulas fail near interpolation.
            ``"reml"`` is the restricted marginal likelihood; given a count, its grid also gets the
            exact maximiser. A penalty P whose ℓ is not 2 takes the λ at which ℓ n λ P is twice the
            dispersion times its df.
        lams : int or sequence of float
            As in `path`. Given a count, the grid grows while its roughest value scores best.
        folds : int, scikit-learn splitter, or array_like of shape (n,)
            The number of random folds, an object that makes them, or each row's label. A count
            adapts to repeated rows, correlated noise and far x; the others are used as given.
        seed : int
            Fixes the random folds.
        n_jobs : int, optional
            How many folds to run at once, as in joblib. By default one, or on a large surface
            one for each core.
        """
        data, options = Arguments(x, y, weights, offset, operator), (folds, seed, n_jobs, solver)
        found, best, one_se = engine.search(self, data, criterion, lams, *options)
        return Tuning(
            Fit(best),
            Fit(one_se) if one_se else None,
            found.lams[:, 0],
            *found.scores[:2],
            criterion,
        )

    @announced("finding lam_max")
    @interruptible
    def lam_max(
        self, x: Any, y: Any, *, weights: Any = None, offset: Any = None, operator: Any = None
    ) -> float:
        """For ℓ = 1 or ∞, the least λ at which the penalty of the fit is zero.

        Exact for one order on one ordinary axis with a smooth loss; elsewhere an upper bound.
        """
        problem = engine.pose_for_path(
            self, Arguments(x, y, weights, offset, operator), True
        ).problem
        require_solvable(problem, penalised=True)
        return threshold.lam_max(problem)

    def compile(
        self,
        x: Any,
        y: Any,
        lam: float,
        *,
        weights: Any = None,
        offset: Any = None,
        operator: Any = None,
    ) -> Program:
        """Build the CVXPY problem, to which you can add constraints and terms of your own.

        At ``lam=0`` it is left to those to determine the fit.
        """
        data = Arguments(x, y, weights, offset, operator)
        return Program(*engine.pose(self, data, lam, for_program=True))

    def discretize(self, x: Any) -> Discretization:
        """The interpolation matrix and the differences on the mesh that these points give."""
        data = read_bare_points(x, self.dimension)
        basis = with_lams_given(place_model(self, data).design, [True]).smooths[0]
        data.require_inside(basis.mesh)
        return Discretization(basis.curve, data.whole().columns)

    if not TYPE_CHECKING:  # a type checker would take every misspelt name for an attribute

        def __getattr__(self, name: str) -> Any:
            raise no_attribute(self, name)
