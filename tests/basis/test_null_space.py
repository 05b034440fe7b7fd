"""The numerical null space, against a dense singular value decomposition."""

import numpy as np
import pytest
from samples import problem_of, sample, uneven
from scipy import linalg, sparse

from mbs_model import Derivative as D
from mbs_model import Mesh, Model, Sobolev
from mbs_model.basis.null_space import null_space


@pytest.mark.parametrize("seed", range(8))
def test_it_spans_the_null_space_of_random_matrices(seed):
    rng = np.random.default_rng(seed)
    parts = [
        sparse.random_array((rng.integers(1, 130), 100), density=0.03, rng=rng),
        np.zeros((2, 3)),
    ]
    matrix = sparse.block_diag([*parts, np.diff(np.eye(90), seed % 3 + 1, axis=0)], "csr")
    basis = null_space(matrix).toarray()
    assert basis.shape == linalg.null_space(matrix.toarray(), 1e-13).shape
    assert np.abs(matrix @ basis).max() < 1e-12
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)


@pytest.mark.parametrize(
    ("mesh", "penalty", "dimension"),
    [
        (Mesh(uneven(5000)), Sobolev(4, weight=lambda x: (np.arange(len(x)) - 2000) // 4 != 0), 8),
        (Mesh(uneven(5000)), Sobolev(D(4) + 99 * D(2)), 4),
        (Mesh(uneven(60)), Sobolev(2, weight=lambda x: np.arange(len(x)) > 19), 22),
        (Mesh.regular(40, (0, 40), True), Sobolev(D(2) + 4 * np.sin(np.pi / 8) ** 2 * D(0)), 2),
        (Mesh.regular(40, (0, 40), True), Sobolev(D(2) + 0.5 * D(0)), 0),
    ],
)
def test_a_curves_null_basis_keeps_its_links(mesh, penalty, dimension):
    block = problem_of(Model(mesh, penalty), *sample(50)).stacked
    basis = block.null_basis.toarray()
    assert basis.shape[1] == dimension == np.linalg.matrix_rank(np.pad(basis[: block.size], 1))
    assert not (block.differences @ basis).any()
    assert np.abs(block.links @ basis).max(initial=0) < 1e-14
