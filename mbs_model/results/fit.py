"""The fit of a `Model`: one curve or surface."""

import math
from typing import Any

import numpy as np

from mbs_model._progress import announced
from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.errors import interruptible
from mbs_model.results.base import Result, excluded_terms
from mbs_model.results.changes import change_points
from mbs_model.results.dual import dual_of
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import Orders
from mbs_model.results.function import Function
from mbs_model.results.kernel import equivalent_kernel
from mbs_model.results.plots import functions as plots
from mbs_model.results.plots.curve import Curve
from mbs_model.results.prediction import like, read_offset, require_in_memory
from mbs_model.spec import checks
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.numeric import as_floats


class Fit(Result):
    """A fitted function, with what is known of its accuracy. It holds no training rows."""

    _estimate: Estimate

    @property
    def _function(self) -> Function:
        return self._estimate.functions[0][0]

    def _columns(self, x: Any, exclude: Any = (), new: Any = None) -> list[list[Array]]:
        excluded_terms(self._estimate, exclude)  # refuses any
        function = self._function
        columns = inputs.read_like(x, function.labels)
        return [[*map(as_floats, columns)]]

    def _orders(self, derivative: Any, link: Any) -> Orders:
        orders = self._function.predictor(derivative, link=link).derivative
        return {axis: order for axis, order in enumerate(orders) if order}

    @property
    def values(self) -> Array:
        """The fit at the nodes, in the mesh's shape; read-only. Under a link, η.

        It is NaN outside the mesh's region.
        """
        return self._estimate.values.terms[0]

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self._function.basis.mesh

    @property
    def lam(self) -> float:
        """The weight of the penalty."""
        return float(self._estimate.lams[0])

    @property
    def lam_at_end(self) -> str | None:
        """If `lam` was chosen and lay at an end of its range, "smooth" or "rough"; else None."""
        return self._estimate.lam_at_end

    @property
    def breakpoints(self) -> Array | None:
        """For a curve with ℓ = 1, the x at the centre of each non-zero difference; else None."""
        return self._function.breakpoints

    @property
    def jumps(self) -> Array | None:
        """At each of the `breakpoints`, the step in derivative q - 1, for a penalty of order q.

        They are in the units of x and η: a change of level for q = 1, and of slope for q = 2.
        """
        return self._function.jumps

    @property
    def dual(self) -> dict[Any, Array] | None:
        """For each multi-index, the u for which ∇loss + λ Σ c Dᵀ(v u) = 0.

        D and v are those of `Discretization.differences`, and c is the multi-index's scale. At
        ℓ = 1, u lies between -1 and 1, and is the sign of every non-zero difference; above, it is
        the derivative of the ℓ-th power. If the penalty is isotropic, it is that of a node's
        length. All this holds to the accuracy of the fit. Give ``discretize`` only the x of
        positive weight, since those alone place the knots.

        It is None unless the penalty is one `Sobolev` with a finite ℓ, with no constraints.

        Examples
        --------
        >>> from mbs_model import Mesh, Model, Sobolev
        >>> fit = Model(Mesh.at_data(), Sobolev(1)).fit([0, 1, 2, 3], [0, 0, 3, 3], lam=0.5)
        >>> fit.dual[1,].round(6).tolist()
        [0.5, 1.0, 0.5]
        """
        return dual_of(self._estimate)

    @announced("finding the kernel")
    @interruptible
    def kernel(self, at: Any, x: Any, weights: Any = None, *, operator: Any = None) -> Array:
        """The equivalent kernel: how the fit at each point of ``at`` moves with each y.

        It needs squared loss, ℓ = 1 or 2, and no constraints; λ is held fixed. At ℓ = 2 the fit
        is ``kernel @ (y - offset)``. At ℓ = 1 the kernel holds while the same differences are
        zero, and a surface is solved again, to rounding, to find them. ``kernel(x, x)`` is the hat
        matrix, whose trace `df` counts.

        Parameters
        ----------
        at : array_like
            Points, as in `predict`.
        x, weights, operator
            Those that the fit was given. Others are a `DataError`.

        Returns
        -------
        ndarray
            ∂f(at)/∂y, with a row for each point and a column for each y.

        Examples
        --------
        >>> from mbs_model import Mesh, Model, Sobolev
        >>> fit = Model(Mesh.at_data(), Sobolev(1)).fit([0, 1, 2, 3], [0, 0, 3, 3], lam=0.5)
        >>> abs(fit.kernel([0], [0, 1, 2, 3])).round(6).tolist()
        [[0.5, 0.5, 0.0, 0.0]]
        """
        require_in_memory(at, x, remedy="A kernel takes data in memory. Call .compute() first.")
        (points,), (rows,) = self._columns(at), self._columns(x)
        return equivalent_kernel(self._estimate, points, rows, weights, operator)

    @announced("testing the changes")
    def changes(self) -> Array:
        """The x at which a curve with ℓ = 1 changes by more than noise would explain.

        Neighbouring `breakpoints` are merged, and each must hold its own in a fit without the
        penalty. On pure noise the array is empty in about 19 samples of 20.
        """
        return change_points(self._estimate, 0)[0]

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
            Under a link, give η and its derivatives in place of the mean.
        offset : float or array_like, optional
            Added to η. By default 0, whatever offset the fit was given.

        Returns
        -------
        ndarray
            One value per point; a float for a single number, and a Dask array for Dask input.
        """
        predictor = self._function.predictor(derivative, extrapolate, link)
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
            return eta if predictor.link else self._estimate.design.loss.mean(eta)
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            return map_points(predictor, x)
        return like(x, predictor(x))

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
            Under a link, draw η in place of the mean.
        band : float or None
            The level of the confidence band about a curve, which is drawn if the fit has one.
        **style
            Passed to matplotlib's ``plot``, ``pcolormesh`` or ``plot_surface``.

        Returns
        -------
        matplotlib.axes.Axes
            ``ax``. With several maps, it holds the first.
        """
        return plots.plot_fit(Curve(self._estimate), x, y, ax, kind, along, at, link, band, style)

    def __repr__(self) -> str:
        declaration, breaks = self._function.basis.declaration, self._function.breaks
        facts = [f"lam={self.lam:.4g}", f"objective={self.objective:.8g}"]
        if self.gap is not None and math.isfinite(self.gap):
            facts.append(f"gap={self.gap:.1e}")
        if breaks is not None:
            facts.append(f"{len(breaks.rows)} breakpoints")
        return (
            f"<Fit of {declaration.penalty!r}, k={declaration.k}, "
            f"on {' x '.join(map(str, self.mesh.shape))} knots\n  {', '.join(facts)}\n"
            f"  {self._estimate.outcome}>"
        )
