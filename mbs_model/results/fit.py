"""One fitted curve or surface."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._progress import announced
from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.errors import interruptible
from mbs_model.inference import scope
from mbs_model.inference.changes import Segmentation
from mbs_model.inference.evidence import (
    OWN_CONSTRAINTS,
    Evidence,
    WindowSquares,
    notes_on,
    require_band,
)
from mbs_model.inference.mesh_posterior import MeshInference
from mbs_model.inference.posterior import Posterior, dispersion_of
from mbs_model.results.breaks import Breaks, change_points, require_breakpoints
from mbs_model.results.check import Check, Smoothed, read_rows
from mbs_model.results.files import writing
from mbs_model.results.intervals import Band, Estimates, Interval
from mbs_model.results.plots import functions as plots
from mbs_model.results.prediction import Context, Predictor, like, read_offset, require_in_memory
from mbs_model.results.summary import Smoothness, Summary, explained
from mbs_model.spec import checks
from mbs_model.spec.mesh import Mesh


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted function, with what is known of its accuracy. It holds no training rows.

    Attributes
    ----------
    values : ndarray
        The fit at the nodes, in the mesh's shape; read-only. Under `Logistic` or `Poisson`, η.
    lam : float
        The weight of the penalty.
    objective : float
        The mean loss plus ``lam`` times the penalty, in the user's units.
    solver : str
        The name of the solver that found it.
    method : str or None
        The algorithm that the solver ran; None for a fit that was saved in format 1.
    converged : bool
        Whether the objective was shown to be within the solver's accuracy of the optimum.
    iterations : int
        The solver's own count.
    gap : float or None
        A bound on ``objective`` less the optimum, if one was proven.
    lam_at_end : {"smooth", "rough", None}
        If ``lam`` was chosen from the data and lay at an end of the range that was tried, which.
    """

    values: Array
    lam: float
    objective: float
    solver: str
    converged: bool
    iterations: int
    gap: float | None
    context: Context
    support: Array | None  # of a curve with ell = 1: the non-zero rows of its differences
    _df: Callable[[], float] | float | None
    method: str | None = None
    evidence: Evidence | None = None  # None if the fit was saved in format 1
    lam_at_end: str | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self.context.mesh

    @property
    def df(self) -> float | None:
        """The degrees of freedom, the trace of the fitted values' derivative in y.

        Computed on first use, for ℓ = 1 or 2 with a smooth loss and no constraints; else None.
        """
        df = self._df() if callable(self._df) else self._df
        object.__setattr__(self, "_df", df)
        return df

    @property
    def breakpoints(self) -> Array | None:
        """For a curve with ℓ = 1, the x at the centre of each non-zero difference; else None."""
        return None if self.support is None else Breaks.of(self.context, self.support).places()

    @property
    def jumps(self) -> Array | None:
        """At each of the `breakpoints`, the step in derivative q - 1, for a penalty of order q.

        They are in the units of x and η: a change of level for q = 1, and of slope for q = 2.
        """
        if self.support is None:
            return None
        return Breaks.of(self.context, self.support).jumps(self.values)

    @announced("testing the changes")
    def changes(self) -> Array:
        """The x at which a curve with ℓ = 1 changes by more than noise would explain.

        Neighbouring `breakpoints` are merged, and each must hold its own in a fit without the
        penalty. On pure noise the array is empty in about 19 samples of 20.
        """
        support, model = require_breakpoints(self.support), self._inference.model
        rows, inflation = np.arange(model.stacked.rows), self._inference.evidence.inflation
        segmentation = Segmentation(
            model,
            rows,
            0.0 * rows,
            model.null.dimension,
            lambda: self._posterior.variance,
            inflation,
        )
        return change_points(self.context, support, segmentation)

    @property
    def dispersion(self) -> float | None:
        """For `Squared`, the estimated variance of a y of weight 1.

        It is 1 for `Logistic` and `Poisson`, and Pearson's estimate for overdispersed counts. It is
        None for other losses, and where nothing is left to estimate it from.
        """
        loss = self.context.declaration.loss
        return dispersion_of(loss, self.df, lambda: self._inference, lambda: self._posterior)

    @cached_property
    def _inference(self) -> MeshInference:
        if self.evidence is None or self.evidence.squares is None:
            require_band(self.evidence)
        assert self.evidence is not None
        declaration = self.context.declaration
        return MeshInference(declaration, self.mesh, self.evidence, self.values, self.lam)

    @cached_property
    def _posterior(self) -> Posterior:
        require_band(self.evidence)
        return self._inference.posterior(self.df)

    @property
    def _unstudied(self) -> str | None:
        declaration = self.context.declaration
        return scope.unstudied(scope.traits(declaration.loss, [declaration]))

    @cached_property
    def _prepared(self) -> Array:
        return self.context.stencil.prepare(self.values)

    def predictor(self, derivative: Any, extrapolate: str, link: bool) -> Predictor:
        return Predictor(self.context, self._prepared, derivative, extrapolate, link)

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
        x : array_like
            Points, as in ``Model.fit``. A frame's columns are matched by name. NaN gives NaN.
        derivative : int or tuple of int
            The order of the derivative, or with several predictors a multi-index.
        extrapolate : {"constant", "linear", "nan", "raise"}
            Outside the mesh: hold the nearest value, follow its slope, give NaN, or raise.
        link : bool
            Under `Logistic` or `Poisson`, give η and its derivatives in place of the mean.
        offset : float or array_like, optional
            Added to η. By default 0, whatever offset the fit was given.

        Returns
        -------
        ndarray
            One value per point; a float for a single number, and a Dask array for Dask input.
        """
        predictor = self.predictor(derivative, extrapolate, link)
        if offset is not None and not any(predictor.derivative):
            eta = self.predict(x, derivative, extrapolate, link=True)
            if inputs.is_dask(x):
                is_lazy = inputs.is_dask(offset)
                offset = getattr(offset, "values", offset) if is_lazy else offset
                eta = eta + (
                    offset if checks.is_sequence(offset) else checks.real(offset, "offset")
                )
            else:
                eta = like(x, np.atleast_1d(eta) + read_offset(offset, np.size(eta)))
            return eta if predictor.link else self.context.declaration.loss.mean(eta)
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            return map_points(predictor, x)
        return like(x, predictor(x))

    def _estimates(self, predictor: Predictor, x: Any) -> Estimates:
        require_in_memory(x)
        require_band(self.evidence, self._unstudied)
        predictor.require_varying()
        values, rows = predictor.estimates(x, self._inference.rows)
        return Estimates(values, rows, self._posterior, predictor.limits())

    @announced("making the band")
    @interruptible
    def standard_error(self, x: Any, derivative: Any = 0, *, extrapolate: str = "constant") -> Any:
        """The standard error of η, or of its derivative. The arguments are those of `predict`.

        It allows for the bias that smoothing brings, on average along the curve.

        Raises
        ------
        SpecError
            If no honest band is known for this model.
        """
        predictor = self.predictor(derivative, extrapolate, True)
        return like(x, self._estimates(predictor, x).errors())

    @announced("making the band")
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
        """A band: the named pair ``(lower, upper)``. Other arguments are those of `predict`.

        Parameters
        ----------
        level : float
            The chance that it holds the truth, strictly between 0 and 1.
        kind : {"confidence", "simultaneous", "prediction"}
            For the mean at each x; for the mean at all these x at once; or for a new y of weight 1.

        Raises
        ------
        SpecError
            If no honest band is known for this model.
        """
        predictor = self.predictor(derivative, extrapolate, link)
        loss, is_derivative = self.context.declaration.loss, any(predictor.derivative)
        band = Band.checked(loss, level, kind, predictor.link, is_derivative)
        ends = band.interval(self._estimates(predictor, x), offset)
        return Interval(*(like(x, end) for end in ends))

    @announced("summarising")
    def summary(self) -> Summary:
        """A table of the fit: its df and λ, n, the dispersion and the deviance explained."""
        evidence, labels = self.evidence, self.context.labels
        count = share = None
        if evidence is not None:
            loss = self._inference.misfit if evidence.loss is None else evidence.loss
            count, share = evidence.count, explained(loss, evidence.null_loss)
        title = f"Fit of {labels.response or 'y'} under {self.context.declaration.loss!r}"
        smooths = {self._name: Smoothness(self.df, self.lam)}
        return Summary(title, self, count, share, {}, smooths, notes_on(evidence, self._unstudied))

    @property
    def _name(self) -> str:
        return ":".join(self.context.labels.names or ["x"])

    @announced("checking")
    def check(self, x: Any, y: Any, *, weights: Any = None, offset: Any = None) -> Check:
        """Examine the residuals on these data, which are usually the training data.

        The report has their serial correlation, whether the mesh is too coarse, whether λ lay at
        an end of its range, and a ``plot()``.
        """
        context, loss = self.context, self.context.declaration.loss
        kept, rows = read_rows(self.predict(x, link=True, offset=offset), y, weights, loss)
        smooth = Smoothed.at(self._name, context, x, kept, self.df, self.lam_at_end)
        return Check(loss, *rows, [smooth], self.converged)

    def plot(
        self,
        x: Any = None,
        y: Any = None,
        *,
        ax: Any = None,
        kind: str = "auto",
        along: Any = None,
        at: dict[Any, Any] | None = None,
        link: bool = False,
        band: float | None = 0.95,
        **style: Any,
    ) -> Any:
        """Draw the fit: a curve with its breakpoints, a map, a surface, or slices.

        Parameters
        ----------
        x, y : array_like, optional
            Data to show with it. Of more than 50,000 rows, a random 50,000 are drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure. Several maps share its room.
        kind : {"auto", "curve", "map", "surface"}
            ``"auto"`` is a curve if one predictor varies, and a map if two do.
        along : int or str, or a pair of them, optional
            The predictors that vary, by position or name. By default, the first two.
        at : dict, optional
            The values of the other predictors; one of them may have several, for a slice each.
            By default the first has three, and any other is held at its median knot.
        link : bool
            Under `Logistic` or `Poisson`, draw η in place of the mean.
        band : float or None
            The level of the confidence band about a curve, which is drawn if the fit has one.
        **style
            Passed to matplotlib's ``plot``, ``pcolormesh`` or ``plot_surface``.

        Returns
        -------
        matplotlib.axes.Axes
            ``ax``. With several maps, it holds the first.
        """
        return plots.plot_fit(self, x, y, ax, kind, along, at, link, band, style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to exactly ``path``, as an ``.npz`` archive that `load` reads.

        An existing file is replaced whole or not at all. A fit with a `Basis` cannot be saved.
        """
        writing.save_fit(self, path)

    def occupied(self) -> Array | None:
        # Which windows of the mesh held any training rows, if that is known.
        squares = self.evidence and self.evidence.squares
        return (
            np.asarray(squares.roots.any(axis=(1, 2)))
            if isinstance(squares, WindowSquares)
            else None
        )

    def as_tuned(self, lam_at_end: str | None, inflation: float = 1.0) -> "Fit":
        # With what the search for lam found out. See `Evidence` for the inflation.
        evidence = self.evidence and replace(self.evidence, inflation=inflation)
        return replace(self, lam_at_end=lam_at_end, evidence=evidence)

    def under_own_constraints(self) -> "Fit":
        # What is left of a fit that met constraints of the user's own.
        evidence = self.evidence and replace(self.evidence, refusal=OWN_CONSTRAINTS)
        return replace(self, _df=None, evidence=evidence)

    def __reduce__(self) -> Any:
        known = replace(self, _df=self.df)
        return Fit, tuple(getattr(known, field.name) for field in fields(self))

    def __repr__(self) -> str:
        declaration = self.context.declaration
        state = "converged" if self.converged else "NOT converged"
        facts = [f"lam={self.lam:.4g}", f"objective={self.objective:.8g}"]
        if self.gap is not None and math.isfinite(self.gap):
            facts.append(f"gap={self.gap:.1e}")
        if self.support is not None:
            facts.append(f"{len(self.support)} breakpoints")
        return (
            f"<Fit of {declaration.penalty!r}, k={declaration.k}, "
            f"on {' x '.join(map(str, self.mesh.shape))} knots\n  {', '.join(facts)}\n"
            f"  {self.solver}: {state}, iterations={self.iterations}>"
        )
