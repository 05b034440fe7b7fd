"""The posterior of a fit on one mesh, rebuilt from its evidence when a band is first asked for."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import Problem
from mbs_model.assembly.statistics import Statistics
from mbs_model.assembly.windowed import WindowQuadratic
from mbs_model.basis.stencil import flatten, rows_to_sparse
from mbs_model.errors import SpecError
from mbs_model.inference.df import smoothing_df
from mbs_model.inference.evidence import Evidence, WindowSquares
from mbs_model.inference.likelihood import Likelihood
from mbs_model.inference.posterior import (
    RELIABLE,
    Noise,
    Posterior,
    require_noise,
    residual_noise,
)
from mbs_model.solvers.direct import least_squares, quadratic_weights
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.penalty import Penalty, Sobolev


def quadratic_twin(declaration: Declaration, mesh: Mesh) -> Declaration:
    """The same orders and interpolation, with ell = 2, squared loss and no constraints."""
    terms = [term for term in declaration.penalty.terms if term.factors]
    if declaration.ells != {2}:
        # A scale multiplies the ell-th power of a derivative, and now its square.
        powers = [2 / (1 if term.ell == math.inf else term.ell) for term in terms]
        pairs = zip(terms, powers, strict=True)
        terms = [Sobolev(term.orders, 2, np.power(term.scales, power)) for term, power in pairs]
    options = declaration.k, declaration.kind, declaration.rescale, Squared(), ()
    return Declaration(mesh, Penalty(*terms), *options)


class _Restored(WindowQuadratic):
    def __init__(self, term: MeshTerm, squares: WindowSquares, count: int, mean: float) -> None:
        Problem.__init__(self, [term.block])
        self.roots, self.targets, self.rss, self.shift = squares
        self.count, self.total_weight = count, 1.0
        self.is_diagonal = self.roots.shape[1:] == (1, 1)
        self.set_moments(mean, float((self.targets**2).sum()) + abs(self.rss))


class MeshInference:
    """What follows from the evidence of one fit. Each part is computed on first use."""

    def __init__(
        self, declaration: Declaration, mesh: Mesh, evidence: Evidence, values: Array, lam: float
    ) -> None:
        assert evidence.squares is not None
        self.evidence, self.loss, self.lam = evidence, declaration.loss, lam
        self.term, squares = MeshTerm(quadratic_twin(declaration, mesh), mesh), evidence.squares
        if squares.roots.shape[2] < math.prod(self.term.stencil.widths):
            squares = self._from_nodes(squares)
        elif self.term.newton_chain and any(t.is_grouped for t in declaration.penalty.terms):
            squares = self._from_values(squares)
        self.model = _Restored(self.term, squares, evidence.count, squares.shift)
        self._values = values

    def _from_nodes(self, squares: WindowSquares) -> WindowSquares:
        """Rows that all lay on nodes were summed without the interpolant. Give them its windows."""
        roots, mesh = squares.roots.ravel(), self.term.mesh
        filled = np.flatnonzero(roots)
        places = zip(mesh.axes, np.unravel_index(filled, mesh.shape), strict=True)
        features = self.term.features([knots[at] for knots, at in places])
        statistics, y = Statistics.empty(self.term, 0.0), squares.targets.ravel()[filled]
        statistics.add(*features, y / roots[filled], roots[filled] ** 2, np.empty(0, np.int32))
        model = WindowQuadratic(self.term, statistics, 0.0, 1.0)
        return squares._replace(roots=model.roots, targets=model.targets)

    def _from_values(self, squares: WindowSquares) -> WindowSquares:
        """An isotropic curve's rows read values, where a chain's read Newton's coefficients."""
        windows, knots = np.arange(len(squares.roots)), self.term.stencil.axes[0].knots
        nodes = range(self.term.stencil.k + 1)
        change = np.stack([self._newton(windows, knots[windows + j], 0).T for j in nodes], axis=1)
        return squares._replace(roots=squares.roots @ change)

    def _newton(self, windows: Array, x: Array, derivative: int) -> Array:
        """A derivative of Newton's polynomials, by Leibniz's rule: (features, points)."""
        knots, taylor = self.term.stencil.axes[0].knots, np.zeros((derivative + 1, len(x)))
        taylor[0], orders = 1.0, np.arange(derivative + 1)[:, None]
        features = [taylor[-1]]
        for a, scale in enumerate(self.term.newton_scales[1:]):
            taylor = scale * (taylor * (x - knots[windows + a]) + orders * np.roll(taylor, 1, 0))
            features.append(taylor[-1])
        return np.array(features)

    def rows(self, columns: Sequence[Array], derivative: MultiIndex) -> Sparse:
        """The map from x to a derivative of the interpolant, at points inside the mesh."""
        stencil, lattice = self.term.stencil, self.term.lattice
        if self.term.newton_chain:
            from mbs_model.basis import stencil_kernels as kernels

            window, x = kernels.locate(columns[0], stencil.axes[0])
            features = self._newton(window, x, derivative[0])
        else:
            windows, features = stencil.weigh(columns, derivative)
            window = flatten(windows, stencil.counts)
        return rows_to_sparse(features.T, lattice.entries(window), lattice.unknowns)

    @cached_property
    def misfit(self) -> float:
        """The mean square of the fit's working residuals."""
        return max(self.model.misfit(self.term.lattice.lift(self._values - self.model.shift)), 0.0)

    def own_noise(self, df: float | None) -> Noise | None:
        """The dispersion that the loss fixes, or that the fit's own residuals give."""
        if not self.loss.has_dispersion:
            return Noise(1.0)
        if df is None or not (self.loss.has_link or self.loss == Squared()):
            return None
        return residual_noise(self.evidence.precision * self.misfit, self.evidence.count, df)

    def posterior(self, df: float | None) -> Posterior:
        """``df`` is the fit's."""
        model, evidence = self.model, self.evidence
        if not model.is_factorable:
            raise SpecError(
                f"A band needs a matrix factor, and a mesh of shape {self.term.mesh.shape} is too "
                "large for one. Use fewer knots."
            )
        share, noise = evidence.inflation / evidence.precision, self.own_noise(df)
        if evidence.unit is not None:
            weights = quadratic_weights(model.stacked, np.array([self.lam / evidence.unit]))
            noise = require_noise(noise)
            factor = model.system().factor(weights)
            return Posterior(model, weights, factor, noise, share * noise.dispersion)
        if noise and (noise.df < RELIABLE * evidence.count or not noise.dispersion):
            noise = None
        likelihood = Likelihood(model, variance=share * noise.dispersion if noise else None)
        lam = np.array([likelihood.likeliest()[0]])
        weights = quadratic_weights(model.stacked, lam)
        factor = model.system().factor(weights)
        x = least_squares(model, factor, weights).x
        if noise is None:
            squares = evidence.precision * model.misfit(x)
            noise = require_noise(residual_noise(squares, evidence.count, smoothing_df(model, lam)))
        if model.stacked.constant is not None:
            x = x + model.shift * model.stacked.constant
        return Posterior(model, weights, factor, noise, share * noise.dispersion, x)
