"""Determinants and inverses of every kind of factor, against dense linear algebra."""

import numpy as np
import pytest
from samples import problem_of
from scipy import sparse

import mbs_model as mbs

UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.3, 1, 17))
LINE = mbs.Mesh((UNEVEN - UNEVEN[0]) / np.ptp(UNEVEN))
RING = mbs.Mesh.regular(14, (0, 1), periodic=True)
TUBE = mbs.Mesh.regular((9, 12), (0, 1), periodic=(True, False))
MODELS = {
    "steps": mbs.Model(LINE, mbs.Sobolev(1, ell=2)),
    "cubic": mbs.Model(LINE, mbs.Sobolev(3, ell=2)),
    "high k": mbs.Model(LINE, mbs.Sobolev(2, ell=2), k=3),
    "two orders": mbs.Model(LINE, mbs.Sobolev(1, ell=2) + mbs.Sobolev(2, ell=2)),
    "spline": mbs.Model(LINE, mbs.Sobolev(2, ell=2), k=3, interpolation="spline"),
    "ring": mbs.Model(RING, mbs.Sobolev(2, ell=2)),
    "surface": mbs.Model(mbs.Mesh.regular((13, 11)), mbs.Sobolev.total(2, 2, ell=2)),
    "tube": mbs.Model(TUBE, mbs.Sobolev.axial(1, 2, ell=2), k=0),
}


def posed(model):
    rng = np.random.default_rng(1)
    return problem_of(model, rng.random((300, model.dimension)), rng.normal(size=300))


@pytest.mark.parametrize("name", MODELS)
def test_a_factor_knows_its_determinant_and_inverse(name):
    problem, rng = posed(MODELS[name]), np.random.default_rng(2)
    block, rows = problem.stacked, problem.design
    weights = rng.uniform(0.1, 1, block.rows)
    root = sparse.vstack([rows, sparse.diags_array(weights**0.5) @ block.differences], format="csr")
    factor, expansion = problem.system().factor(weights), block.expansion.toarray()
    matrix = (root @ expansion).T @ (root @ expansion)
    inverse = expansion @ np.linalg.inv(matrix) @ expansion.T
    close = {"rel": 1e-6, "abs": 1e-7 * inverse.max()}
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
    rights = rng.normal(size=(block.unknowns, 3))
    assert factor.solve_many(rights) == pytest.approx(inverse @ rights, **close)
    pairs = rng.integers(block.unknowns, size=(2, 200))
    assert factor.inverse_entries(*pairs, block.unknowns) == pytest.approx(inverse[*pairs], **close)
    each = sparse.eye_array(block.unknowns, format="csr")
    assert factor.variances(each) == pytest.approx(inverse.diagonal(), **close)
    covariance = rows @ inverse @ rows.T
    assert factor.variances(rows) == pytest.approx(covariance.diagonal(), **close)
    assert factor.variances(rows[:3]) == pytest.approx(covariance.diagonal()[:3], **close)
    some = np.arange(0, rows.shape[0], 5)
    for copies in (1, 600 // len(some)):  # few rows and many are drawn in different ways
        drawn = factor.draws(rows[np.tile(some, copies)], root, 3000, rng)[: len(some)]
        assert np.abs(np.cov(drawn) - covariance[::5, ::5]).max() < 0.1 * covariance.max()


@pytest.mark.parametrize("name", ["cubic", "surface", "ring"])
def test_a_stiff_penalty_leaves_the_variance_of_least_squares_in_its_null_space(name):
    problem = posed(MODELS[name])
    system, block = problem.system(), problem.stacked
    stiff, stiffer = (
        system.factor(np.full(block.rows, weight))
        for weight in (1e7, 1e9 if name == "ring" else 1e14)
    )
    leverages = (np.linalg.qr((problem.design @ block.null_basis).toarray())[0] ** 2).sum(axis=1)
    assert stiffer.variances(problem.design) == pytest.approx(leverages, abs=1e-6)
    rank, ratio = problem.size - problem.null.dimension, 1e2 if name == "ring" else 1e7
    growth = stiffer.log_determinant() - stiff.log_determinant()
    assert growth == pytest.approx(rank * np.log(ratio), abs=1e-3)


def test_leverages_survive_gaps_in_which_the_variance_is_vast():
    problem = posed(mbs.Model(mbs.Mesh.regular(3000), mbs.Sobolev(2, ell=2)))
    factor = problem.system().factor(np.full(problem.stacked.rows, 1e-22))
    leverages = factor.variances(problem.design)
    assert leverages == pytest.approx(np.ones(len(leverages)), abs=1e-6)
