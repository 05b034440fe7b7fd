"""The posterior of a fit of several blocks, on the coefficients of its terms."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.additive.overlap import Coordinates
from mbs_model.assembly.additive.problems import GramQuadratic
from mbs_model.inference.additive_reml import Reml, square_weights
from mbs_model.inference.evidence import Evidence, GramSquares
from mbs_model.inference.posterior import Inference, Smoother
from mbs_model.linalg.base import BATCH_ENTRIES, FEW_ROWS, Factor, batches
from mbs_model.spec.loss import Loss


class _Expanded:
    """The covariance of the coefficients, given a factor on the problem's x.

    Centring a term makes each of its coefficients depend on all the others. That part has low
    rank, and is kept apart, so that rows stay sparse.
    """

    def __init__(self, factor: Factor, coordinates: Coordinates) -> None:
        self.factor, self.coordinates = factor, coordinates
        tests = coordinates.tests[:, coordinates.kept].toarray().T
        self.solved = factor.solve_many(tests) if tests.size else tests
        self.within = tests.T @ self.solved

    def variances(self, rows: Sparse) -> Array:
        rows = sparse.csr_array(rows @ self.coordinates.units)
        own, moved = rows[:, self.coordinates.kept], (rows @ self.coordinates.moves).toarray()
        rest = np.einsum("ij,ij->i", moved, moved @ self.within - 2 * (own @ self.solved))
        return self.factor.variances(own) + rest

    def draws(self, rows: Sparse, root: Sparse, count: int, rng: np.random.Generator) -> Array:
        if rows.shape[0] <= FEW_ROWS and rows.shape[0] * rows.shape[1] <= 4 * BATCH_ENTRIES:
            return self.factor.draws(self.coordinates.pull(rows), root, count, rng)
        identity = sparse.eye_array(root.shape[1], format="csr")
        counts = (part.stop - part.start for part in batches(count, root.shape[1]))
        drawn = (self.factor.draws(identity, root, some, rng) for some in counts)
        return np.hstack([rows @ self.coordinates.expand(x) for x in drawn])


class AdditiveInference(Inference):
    """``x`` is the fit's, and ``shift`` what the problem took out of its intercept."""

    model: GramQuadratic

    def __init__(self, loss: Loss, evidence: Evidence, coordinates: Coordinates, x: Array) -> None:
        assert isinstance(evidence.squares, GramSquares)
        self.loss, self.evidence, self.coordinates, self.x = loss, evidence, coordinates, x
        self.model, self.lams, self.shift = evidence.squares

    @cached_property
    def misfit(self) -> float:
        return self.model.misfit(self.x)

    def own(self) -> Smoother:
        block = self.model.stacked
        weights = square_weights(block) * block.row_lams(self.lams)
        return Smoother(weights, _Expanded(self.model.system().factor(weights), self.coordinates))

    def reference(self, variance: float | None) -> tuple[Smoother, float, float]:
        model, is_open = self.model, np.isnan(self.lams)
        reml = Reml(model, variance, model.count / self.evidence.inflation)
        with np.errstate(all="ignore"):
            point, dfs = reml.likeliest(reml.start(self.lams), is_open)
        mean = self.coordinates.expand(point.x)
        mean[0] += self.shift
        weights = reml.weights * model.stacked.row_lams(point.lam)
        smoother = Smoother(weights, _Expanded(point.factor, self.coordinates), mean)
        return smoother, model.misfit(point.x), float(dfs.sum() + reml.free.sum())
