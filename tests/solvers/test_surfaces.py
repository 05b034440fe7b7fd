"""Surfaces at real sizes, and the kernels behind them."""

import numpy as np
import pytest
from scipy import optimize, sparse

from mbs_model import ADMM, Mesh, Model, Sobolev, SpecError
from mbs_model.linalg.cholesky import Cholesky
from mbs_model.linalg.dissection import Grid, plan
from mbs_model.solvers.fused_kernels import fuse, join_regions


def scattered(n, p, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((n, p))
    ball = ((x - 0.5) ** 2).sum(axis=1) < 0.09
    return x, np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + ball + 0.3 * rng.normal(size=n)


@pytest.mark.parametrize("rows", [150, 5000])
@pytest.mark.parametrize(
    ("size", "penalty", "k"),
    [
        (32, Sobolev.axial(1, 2), 0),
        (24, Sobolev.axial(1, 2), 1),
        (32, Sobolev.bounded_variation(2), 0),
        (24, Sobolev.total(2, 2), 0),
        (24, Sobolev.total(2, 2), 1),
        (9, Sobolev.axial(1, 3), 0),
        (6, Sobolev.total(2, 3), 1),
    ],
    ids=repr,
)
def test_admm_matches_clarabel_along_a_path(size, penalty, k, rows):
    x, y = scattered(rows, len(penalty.orders[0]))
    model = Model(Mesh.regular(size), penalty, k)
    path = model.path(x, y, 4, solver="admm")
    for ours, theirs in zip(path, model.path(x, y, path.lams, solver="clarabel"), strict=True):
        assert ours.objective <= theirs.objective * (1 + 1e-5)
        assert ours.objective - ours.gap <= theirs.objective * (1 + 1e-12)


def test_an_image_that_varies_along_one_axis_is_a_curve():
    """Large enough for threads; the exact curve is the reference."""
    size, lam = 200, 2e-3
    line = np.linspace(0, 1, size)
    y = np.sin(9 * line) + 0.3 * np.random.default_rng(0).normal(size=size)
    x = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    surface = Model(Mesh.regular(size), Sobolev.axial(1, 2)).fit(x, np.repeat(y, size), lam)
    curve = Model(Mesh.regular(size), Sobolev(1)).fit(line, y, lam * size / (size - 1))
    assert surface.objective == pytest.approx(curve.objective, rel=1e-5)
    np.testing.assert_allclose(surface.values, np.tile(curve.values, (size, 1)).T, atol=2e-3)


@pytest.mark.parametrize("ell", [1, 2])
def test_predictors_in_very_different_units(ell):
    """The penalty is then rigid along the first axis: each line along it is straight."""
    x, y = scattered(3000, 2)
    model = Model(Mesh.regular(30), Sobolev.total(2, 2, ell))
    path = model.path(x * [1, 1e4], y, 9, solver="admm" if ell == 1 else "direct")
    assert all(fit.converged for fit in path)
    assert np.abs(np.diff(path[1].values, 2, axis=0)).max() < 1e-6
    assert (np.diff([fit.df for fit in path]) > -1e-3).all()


@pytest.mark.parametrize("lam", [1e8, 1e30, 1e300])
def test_direct_tends_to_the_quadratic(lam):
    x, y = scattered(3000, 2)
    fit = Model(Mesh.regular(60), Sobolev.total(3, 2, ell=2)).fit(x, y, lam, solver="direct")
    powers = np.column_stack([x[:, 0] ** a * x[:, 1] ** b for a in range(3) for b in range(3 - a)])
    np.testing.assert_allclose(fit.predict(x), powers @ np.linalg.lstsq(powers, y)[0], atol=1e-8)


def test_rho_changes_the_iterations_and_not_the_answer():
    x, y = scattered(5000, 2)
    model = Model(Mesh.regular(24), Sobolev.axial(1, 2))
    usual, slow = (model.fit(x, y, 3e-3, solver=ADMM(rho=rho)) for rho in (None, 0.1))
    assert slow.iterations > usual.iterations
    assert slow.objective == pytest.approx(usual.objective, rel=1e-5)


def test_a_mesh_too_large_to_factor_is_refused():
    x, y = scattered(100, 3)
    with pytest.raises(SpecError, match="limit"):
        Model(Mesh.regular(120), Sobolev.bounded_variation(3)).fit(x, y, 1e-3)


@pytest.mark.parametrize(
    "grid",
    [
        Grid((50, 45), (1, 2), (False, False)),
        Grid((21, 16), (2, 1), (True, True)),
        Grid((3, 40), (2, 0), (True, False)),
        Grid((9, 8, 7), (1, 1, 1), (False, True, False)),
    ],
    ids=str,
)
def test_cholesky_matches_a_dense_solve(grid):
    rng, rows = np.random.default_rng(0), sparse.eye_array(1)
    for size, reach, wraps in zip(*grid, strict=True):
        shifts = (
            np.roll(np.eye(size), s, 1) if wraps else np.eye(size, k=s) for s in range(reach + 1)
        )
        rows = sparse.kron(rows, sum(rng.normal(size=(size, 1)) * shift for shift in shifts), "csr")
    rows, count = sparse.csr_array(rows), rows.shape[0]
    gram, weights, right = (
        sparse.diags_array(1 + rng.random(count)).tocsr(),
        *rng.random((2, count)),
    )
    dense = (gram + rows.T @ sparse.diags_array(weights) @ rows).toarray()
    cholesky = Cholesky(plan(grid), gram, rows)
    entries = cholesky.factor(weights)
    np.testing.assert_allclose(
        cholesky.solve(entries, right), np.linalg.solve(dense, right), atol=1e-10
    )
    assert cholesky.log_determinant(entries) == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("bound", [1e-3, 0.5, 50.0])
def test_fuse_matches_its_dual_as_bounded_least_squares(bound):
    rng = np.random.default_rng(0)
    weights, loads, out = 0.1 + rng.random(40), rng.normal(size=40), np.empty(40)
    fuse(weights, loads, np.ones(1), bound, out, np.empty(8 * 40))
    forces = np.diff(np.eye(40), axis=0).T
    scaled = forces / np.sqrt(weights)[:, None], loads / np.sqrt(weights)
    dual = optimize.lsq_linear(*scaled, bounds=(-bound, bound), method="bvls").x
    np.testing.assert_allclose(out, (loads - forces @ dual) / weights, atol=1e-9)


def test_regions_are_the_connected_components():
    from scipy import ndimage

    image = np.random.default_rng(0).integers(2, size=(15, 12)).astype(float)
    labels, count = join_regions(
        np.tile(image.ravel(), (2, 1)), np.array([12, 1]), np.array([15, 12])
    )
    (ones, first), (zeros, second) = ndimage.label(image), ndimage.label(1 - image)
    assert count == first + second == len(set(zip(labels, (ones - zeros).ravel(), strict=True)))
