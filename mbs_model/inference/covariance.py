"""The covariance of a fit's coefficients, rebuilt from its sufficient statistics when it is needed.

With ell = 2 and a likelihood it is the fit's own posterior's: the dispersion times the inverse
Hessian. Any other fit borrows that of a *reference*: the fit with ell = 2 and the same orders, at
the lams that REML chooses. The squared distance between the two fits is added to the variance.
For dependent rows the inverse Hessian becomes a `Sandwich`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import SmoothBasis, TermBasis
from mbs_model.assembly.coordinates import Coordinates
from mbs_model.assembly.design import Design, Values
from mbs_model.errors import SpecError
from mbs_model.inference.families import family_of
from mbs_model.inference.meat import Meat
from mbs_model.inference.penalties import Penalties
from mbs_model.inference.posterior import (
    Dispersion,
    Posterior,
    Smoother,
    require_dispersion,
    residual_dispersion,
)
from mbs_model.inference.reml import Point, Reml
from mbs_model.inference.sandwich import (
    Sandwich,
    SandwichReml,
    design_effects,
    fitted_rows,
    relative,
)
from mbs_model.inference.sufficient import SufficientStatistics
from mbs_model.linalg.base import BATCH_ENTRIES, FEW_ROWS, Covariance, batches
from mbs_model.solvers.direct import least_squares, quadratic_weights

RELIABLE = 0.5  # the share of the rows that a fit must leave free for its residuals to set a band
ESTIMABLE = 1e-9  # a row ignores an aliased direction if it cancels to this share of its terms


class Inference:
    """What follows from one fit's sufficient statistics. ``model`` holds their least squares."""

    def __init__(
        self,
        design: Design,
        statistics: SufficientStatistics,
        values: Values,
        lams: Array,
        constraints: Sequence[Sparse],
    ) -> None:
        self.design, self.statistics, self.lams = design, statistics, lams
        self.family, unpenalised = family_of(design.loss), np.flatnonzero(lams == 0).tolist()
        arguments = statistics.squares, statistics.count, values, constraints, unpenalised
        self.assembly, self.coordinates, self.shift, self.misfit = design.restore(*arguments)
        self.model = self.assembly.problem.proxy
        self._smoothers: dict[float | None, tuple[Reml, Point]] = {}

    @cached_property
    def meat(self) -> Meat | None:
        """On the problem's x."""
        meat, unknowns = self.statistics.meat, self.model.stacked.unknowns
        return meat and meat.on(self.coordinates.kept, unknowns)

    @property
    def is_clustered(self) -> bool:
        return bool(self.meat and self.meat.clusters)

    @cached_property
    def penalties(self) -> Penalties:
        return Penalties(self.assembly)

    def dispersion(self, df: float | None) -> Dispersion | None:
        """The one that the family fixes, or that the residuals of a fit with this df give."""
        if not self.design.loss.has_dispersion:
            return Dispersion(1.0)
        if df is None or not self.family.is_likelihood:
            return None
        return self._from_residuals(self.misfit, df)

    def _from_residuals(self, misfit: float, df: float) -> Dispersion | None:
        squares, count = self.statistics.precision * misfit, self.statistics.count
        if self.meat is None or self.meat.clusters:
            return residual_dispersion(squares, count, df)
        # Each df takes as many rows' worth of autoregressive noise as one of the smoother's does.
        reml, point = self._smoother(None)
        own = float(reml.dfs(point).sum() + self.penalties.free.sum())
        found = residual_dispersion(squares, count, df * fitted_rows(point.factor, self.meat) / own)
        return found and found._replace(df=max(found.df * self.meat.share, 1.0))

    def rows_of(self, number: int) -> Array:
        """The rows of z that are a term's."""
        starts, block = self.model.starts, self.assembly.blocks[number]
        return np.arange(starts[block], starts[block + 1])

    def posterior(self, df: float | None) -> Posteriors:
        """``df`` is the fit's."""
        statistics, model, dispersion = self.statistics, self.model, self.dispersion(df)
        if model.lattice and not model.is_factorable:
            raise SpecError(
                f"A band needs a matrix factor, and a mesh of shape {model.lattice.shape} is too "
                "large for one. Use fewer knots."
            )
        if not (is_own := all(map(self._is_gaussian, self.design.bases, self.lams))) and dispersion:
            is_sure = dispersion.value and (
                dispersion.df >= RELIABLE * statistics.count or self.meat
            )
            dispersion = dispersion if is_sure else None
        share, mean = statistics.format_2_factor / statistics.precision, None
        if is_own:
            weights, lam = quadratic_weights(model.stacked, self._lams), self._lams
            factor = model.system().factor(weights)
        else:
            is_known = dispersion and not (self.meat and self.design.loss.has_dispersion)
            reml, point = self._smoother(
                share * dispersion.value if dispersion and is_known else None
            )
            weights, lam, factor = point.weights, point.lam, point.factor
            mean = least_squares(model, factor, weights).x
            if dispersion is None or df is None:
                df = float(reml.dfs(point).sum() + self.penalties.free.sum())
            dispersion = dispersion or self._from_residuals(model.misfit(mean), df)
        dispersion = require_dispersion(dispersion)
        variance, covariance = share * dispersion.value, cast(Covariance, factor)
        if self.family.has_link:  # the theory is asymptotic, whether or not the dispersion is known
            dispersion = Dispersion(dispersion.value)
        if self.meat is not None:
            meat = relative(self.meat, variance, statistics.count, df or 0.0)
            effects = design_effects(model, self.penalties, meat, lam)
            covariance = Sandwich(model, factor, meat, effects)
            dispersion = dispersion._replace(
                df=meat.clusters - 1 if meat.clusters else dispersion.df
            )
        return Posteriors(
            Posterior(model, Smoother(weights, covariance, mean), dispersion, variance), self
        )

    @cached_property
    def _lams(self) -> Array:
        """Each block's, in the units of the model; NaN where a reference stands in for its term."""
        is_own = [*map(self._is_gaussian, self.design.bases, self.lams)]
        return self.assembly.of_blocks(np.where(is_own, self.lams / self.statistics.unit, np.nan))

    def _is_gaussian(self, basis: TermBasis, lam: float) -> bool:
        """Whether the term is the mode of a posterior that is normal, or that Laplace makes so."""
        if isinstance(basis, SmoothBasis) and (
            basis.declaration.constraints or (lam and basis.ells != {2})
        ):
            return False
        return self.family.is_likelihood

    def _smoother(self, variance: float | None) -> tuple[Reml, Point]:
        """The fit with ell = 2, with REML's choice for each lam that is NaN."""
        if variance not in self._smoothers:
            statistics, meat = self.statistics, self.meat
            count = statistics.count / statistics.format_2_factor
            arguments = self.model, self.penalties, variance, count
            if meat is None or not np.isnan(self._lams).any():
                reml = Reml(*arguments)
            else:
                reml = SandwichReml(lambda _: meat, *arguments)
            with np.errstate(all="ignore"):
                self._smoothers[variance] = reml, reml.maximise(self._lams)
        return self._smoothers[variance]


class Posteriors:
    """A posterior on the problem's x, and the same on the coefficients of the terms."""

    def __init__(self, on_x: Posterior, inference: Inference) -> None:
        self.on_x, self.coordinates, self.shift = on_x, inference.coordinates, inference.shift

    @cached_property
    def _on_coefficients(self) -> Posterior:
        own = self.on_x
        mean = None if own.reference is None else self.coordinates.place(own.reference)
        smoother = Smoother(own.weights, _Constrained(own.factor, self.coordinates), mean)
        return Posterior(own.model, smoother, own.dispersion, own.variance)

    def of(self, rows: Sparse) -> tuple[Sparse, Posterior, Array]:
        """For rows on the coefficients: those to ask a posterior of, which, and a shift.

        The shift is the part of each estimate that the posterior's mean leaves out. Rows that no
        identifiability constraint affects, as those of all of eta, are read from x itself.
        """
        directions, shift = self.coordinates.directions, self.shift * rows[:, [0]].toarray().ravel()
        if directions.shape[1]:
            excess = abs(rows @ directions) - ESTIMABLE * (abs(rows) @ abs(directions))
            if (excess.data > 0).any():
                return rows, self._on_coefficients, shift
        return sparse.csr_array(rows[:, self.coordinates.kept]), self.on_x, shift


class _Constrained(Covariance):
    """The covariance of the coefficients, given a factor on the problem's x.

    Centring a term makes each of its coefficients depend on all the others. That part has low
    rank, and is kept apart, so that rows stay sparse.
    """

    def __init__(self, factor: Covariance, coordinates: Coordinates) -> None:
        self.factor, self.coordinates = factor, coordinates
        constraints = coordinates.constraints[:, coordinates.kept].toarray().T
        self.solved = factor.solve_many(constraints)
        self.within = constraints.T @ self.solved

    def solve_many(self, rights: Array) -> Array:
        pulled = self.coordinates.pull(sparse.csr_array(rights.T))
        return self.coordinates.place(self.factor.solve_many(pulled.toarray().T))

    def variances(self, rows: Sparse) -> Array:
        own, moved = rows[:, self.coordinates.kept], (rows @ self.coordinates.directions).toarray()
        rest = np.einsum("ij,ij->i", moved, moved @ self.within - 2 * (own @ self.solved))
        return self.factor.variances(own) + rest

    def draws(self, rows: Sparse, root: Sparse, count: int, rng: np.random.Generator) -> Array:
        if rows.shape[0] <= FEW_ROWS and rows.shape[0] * rows.shape[1] <= 4 * BATCH_ENTRIES:
            return self.factor.draws(self.coordinates.pull(rows), root, count, rng)
        identity = sparse.eye_array(root.shape[1], format="csr")
        counts = (part.stop - part.start for part in batches(count, root.shape[1]))
        drawn = (self.factor.draws(identity, root, some, rng) for some in counts)
        return np.hstack([rows @ self.coordinates.place(x) for x in drawn])
