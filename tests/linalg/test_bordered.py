"""The bordered factorisation against dense algebra, for each kind of large block."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import problem_of
from scipy import sparse
from tables import table

from mbs_model import Additive, Factor, Mesh, Smooth, Sobolev

FRAME, ETA = table(600)
FRAME["many"] = np.arange(600) % 270
LARGE = {
    "none": Factor("h", random=True),
    "diagonal": Factor("many", random=True),
    "curve": Smooth("b", Mesh.regular(270), Sobolev(1, ell=2)),
    "surface": Smooth(["b", "c"], Mesh.regular(17)),
}


@pytest.mark.parametrize("stiffness", [1.0, 3e8])
@pytest.mark.parametrize("name", LARGE)
def test_solves_determinant_and_traces(name, stiffness):
    model = Additive(Smooth("a", Mesh.regular(8)), Factor("g"), LARGE[name])
    problem = problem_of(model, FRAME, ETA)
    system, identity = problem.system(), np.eye(problem.size)
    weights, differences = stiffness * system.par, problem.stacked.differences.toarray()
    gram = problem.gram @ identity
    matrix = gram + differences.T @ (weights[:, None] * differences)
    factor, inverse = system.factor(weights), np.linalg.inv(matrix)
    # The dense answer itself loses digits to stiff weights.
    tolerance = 1e-8 if stiffness == 1 else 1e-4
    assert_allclose(factor.solve_many(identity), inverse, atol=tolerance * inverse.max())
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=tolerance)
    assert_allclose(
        factor.variances(sparse.csr_array(identity)), inverse.diagonal(), rtol=tolerance
    )
    shares = np.diag(inverse @ gram)
    traces = [shares[part].sum() for part in problem.shared.structure.columns]
    assert_allclose(factor.traces(), traces, rtol=1e-5, atol=1e-4)
