"""The posterior of a fit on one mesh, rebuilt from its evidence when a band is first asked for."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import BlockProblem
from mbs_model.assembly.statistics import Statistics
from mbs_model.assembly.windowed import WindowQuadratic
from mbs_model.basis.stencil import flatten, rows_to_sparse
from mbs_model.errors import SpecError
from mbs_model.inference.df import smoothing_df
from mbs_model.inference.evidence import Evidence, WindowSquares
from mbs_model.inference.likelihood import Likelihood
from mbs_model.inference.posterior import Inference, Posterior, Smoother
from mbs_model.linalg.base import Factor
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
        BlockProblem.__init__(self, [term.block])
        self.roots, self.targets, self.rss, self.shift = squares
        self.count, self.total_weight = count, 1.0
        self.is_diagonal = self.roots.shape[1:] == (1, 1)
        self.set_moments(mean, float((self.targets**2).sum()) + abs(self.rss))


class MeshInference(Inference):
    def __init__(
        self, declaration: Declaration, mesh: Mesh, evidence: Evidence, values: Array, lam: float
    ) -> None:
        assert isinstance(evidence.squares, WindowSquares)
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
        return max(self.model.misfit(self.term.lattice.lift(self._values - self.model.shift)), 0.0)

    def _smoother(self, lam: float) -> tuple[Array, Factor]:
        weights = quadratic_weights(self.model.stacked, np.array([lam]))
        return weights, self.model.system().factor(weights)

    def own(self) -> Smoother:
        return Smoother(*self._smoother(self.lam / (self.evidence.unit or 1.0)))

    def reference(self, variance: float | None) -> tuple[Smoother, float, float]:
        model = self.model
        likelihood = Likelihood(model, model.count * (1 - 1 / self.evidence.inflation), variance)
        lam = likelihood.likeliest()[0]
        weights, factor = self._smoother(lam)
        x = mean = least_squares(model, factor, weights).x
        if model.stacked.constant is not None:
            mean = x + model.shift * model.stacked.constant
        df = smoothing_df(model, np.array([lam])) if variance is None else math.nan
        return Smoother(weights, factor, mean), model.misfit(x), df

    def posterior(self, df: float | None) -> Posterior:
        if not self.model.is_factorable:
            raise SpecError(
                f"A band needs a matrix factor, and a mesh of shape {self.term.mesh.shape} is too "
                "large for one. Use fewer knots."
            )
        return super().posterior(df)
