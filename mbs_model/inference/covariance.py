"""The covariance of a fit's coefficients, rebuilt from its sufficient statistics when it is needed.

With ell = 2 and a likelihood it is the fit's own posterior's: the dispersion times the inverse
Hessian. Any other fit borrows that of a *reference*: the fit with ell = 2 and the same orders, at
the lams that REML chooses. The squared distance between the two fits is added to the variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import SmoothBasis, TermBasis
from mbs_model.assembly.coordinates import Coordinates
from mbs_model.assembly.design import Design, Values
from mbs_model.errors import SpecError
from mbs_model.inference.families import family_of
from mbs_model.inference.penalties import Penalties
from mbs_model.inference.posterior import (
    Dispersion,
    Posterior,
    Smoother,
    require_dispersion,
    residual_dispersion,
)
from mbs_model.inference.reml import Reml
from mbs_model.inference.sufficient import SufficientStatistics
from mbs_model.linalg.base import BATCH_ENTRIES, FEW_ROWS, Factorisation, batches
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

    def dispersion(self, df: float | None) -> Dispersion | None:
        """The one that the family fixes, or that the residuals of a fit with this df give."""
        if not self.design.loss.has_dispersion:
            return Dispersion(1.0)
        if df is None or not self.family.is_likelihood:
            return None
        return residual_dispersion(
            self.statistics.precision * self.misfit, self.statistics.count, df
        )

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
        is_own = [*map(self._is_gaussian, self.design.bases, self.lams)]
        lams = self.assembly.of_blocks(np.where(is_own, self.lams / statistics.unit, np.nan))
        share = statistics.inflation / statistics.precision
        if all(is_own):
            weights = quadratic_weights(model.stacked, lams)
            smoother = Smoother(weights, model.system().factor(weights))
        else:
            if dispersion and (dispersion.df < RELIABLE * statistics.count or not dispersion.value):
                dispersion = None
            smoother, own = self._reference(lams, share * dispersion.value if dispersion else None)
            dispersion = dispersion or own
        dispersion = require_dispersion(dispersion)
        if self.family.has_link:  # the theory is asymptotic, whether or not the dispersion is known
            dispersion = Dispersion(dispersion.value)
        return Posteriors(Posterior(model, smoother, dispersion, share * dispersion.value), self)

    def _is_gaussian(self, basis: TermBasis, lam: float) -> bool:
        """Whether the term is the mode of a posterior that is normal, or that Laplace makes so."""
        if isinstance(basis, SmoothBasis) and (
            basis.declaration.constraints or (lam and basis.ells != {2})
        ):
            return False
        return self.family.is_likelihood

    def _reference(self, lams: Array, variance: float | None) -> tuple[Smoother, Dispersion | None]:
        """The fit with REML's choice for each lam that is NaN; and its dispersion, if unknown."""
        model, statistics, penalties = self.model, self.statistics, Penalties(self.assembly)
        reml = Reml(model, penalties, variance, statistics.count / statistics.inflation)
        with np.errstate(all="ignore"):
            point = reml.maximise(lams)
        x, dispersion = least_squares(model, point.factor, point.weights).x, None
        if variance is None:
            df = float(reml.dfs(point).sum() + penalties.free.sum())
            squares = statistics.precision * model.misfit(x)
            dispersion = residual_dispersion(squares, statistics.count, df)
        return Smoother(point.weights, point.factor, x), dispersion


class Posteriors:
    """A posterior on the problem's x, and the same on the coefficients of the terms."""

    def __init__(self, on_x: Posterior, inference: Inference) -> None:
        self.on_x, self.coordinates, self.shift = on_x, inference.coordinates, inference.shift

    @cached_property
    def _on_coefficients(self) -> Posterior:
        own = self.on_x
        assert isinstance(own.factor, Factorisation)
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


class _Constrained:
    """The covariance of the coefficients, given a factor on the problem's x.

    Centring a term makes each of its coefficients depend on all the others. That part has low
    rank, and is kept apart, so that rows stay sparse.
    """

    def __init__(self, factor: Factorisation, coordinates: Coordinates) -> None:
        self.factor, self.coordinates = factor, coordinates
        constraints = coordinates.constraints[:, coordinates.kept].toarray().T
        self.solved = factor.solve_many(constraints)
        self.within = constraints.T @ self.solved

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
