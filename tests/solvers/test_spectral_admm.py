"""The splittings that factor nothing: their kernels, their gaps, and isotropic variation."""

import numpy as np
import pytest
from samples import problem_of, sample, uneven

import mbs_model as mbs
from mbs_model import ADMM, InteriorPoint, Mesh, Model, Sobolev
from mbs_model.assembly.problem import Quadratic
from mbs_model.solvers import by_lines
from mbs_model.solvers.admm import spectral, spectral_kernels
from mbs_model.solvers.admm.cosines import Cosines
from mbs_model.solvers.admm.row_table import RowTable

ROUND = Sobolev.axial(1, 2, isotropic=True)
EVEN, SKEW = Mesh.regular((26, 21), (0, 1)), Mesh(uneven(23), uneven(25, 1))
# Each has some empty nodes: the model, the rows and a lam at which both terms matter.
CASES = {
    "mixed": (Model(SKEW, Sobolev.bounded_variation(2)), 2000, 3e-4),
    "second order": (Model(EVEN, Sobolev.total(2, 2), k=0), 1500, 1e-4),
    "bilinear": (Model(Mesh.regular(24, (-0.04, 1)), Sobolev.total(2, 2)), 3000, 1e-4),
    "third order": (Model(EVEN, Sobolev.total(3, 2)), 4000, 2e-6),
    "order 0": (
        Model(EVEN, Sobolev([(0, 0), (1, 0), (0, 2)], scales=[9, 1, 0.1]), k=0),
        2000,
        3e-3,
    ),
    "isotropic": (Model(SKEW, ROUND), 2500, 5e-3),
    "sum": (Model(EVEN, ROUND + 0.01 * Sobolev.total(2, 2, isotropic=True), k=0), 2000, 3e-3),
    "cube": (Model(Mesh.regular(8), Sobolev.total(2, 3), k=0), 2500, 1e-3),
    "padded": (Model(Mesh.regular((67, 71)), Sobolev([(1, 1)])), 20_000, 1e-4),
    "counts": (Model(EVEN, Sobolev.bounded_variation(2), loss=mbs.Poisson()), 2000, 3e-4),
    "half empty": (Model(Mesh.regular(40), Sobolev.axial(1, 2)), 1000, 1e-2),
    "nearly empty": (Model(Mesh.regular(12), Sobolev.axial(1, 3)), 200, 3e-2),
}


@pytest.mark.filterwarnings("ignore::mbs_model.ConvergenceWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_gap_is_true_wherever_it_stops(case):
    model, rows, lam = CASES[case]
    x, y = sample(rows, len(model.penalty.terms[0].orders[0]), model.loss)
    exact = model.fit(x, y, lam, solver=InteriorPoint())
    for cap in (3, 20, 10_000):
        fit = model.fit(x, y, lam, solver=ADMM(max_iter=cap))
        assert fit.method == "admm" and fit.iterations <= cap
        assert fit.objective >= exact.objective - exact.gap
        assert fit.gap is None or fit.objective - fit.gap <= exact.objective
    assert fit.converged and fit.gap <= 1e-5 * (1 if case == "counts" else exact.objective)
    assert fit.df is None or fit.df == pytest.approx(exact.df, rel=0.1)


@pytest.mark.filterwarnings("ignore::mbs_model.ConvergenceWarning")
@pytest.mark.parametrize("layout", ["centres of cells", "a dense corner", "a hole"])
def test_the_gap_is_true_where_the_data_leave_some_values_free(layout):
    x, y = sample(4000, 2)
    if layout == "centres of cells":
        x = (np.floor(x * 23) + 0.5) / 23
    elif layout == "a dense corner":
        x[1000:] /= 5
    else:
        x, y = (a[np.hypot(*(x - 0.5).T) > 0.2] for a in (x, y))
    model, lam = Model(Mesh.regular(24, (0, 1)), Sobolev.total(2, 2)), 1e-4
    exact = model.fit(x, y, lam, solver=InteriorPoint())
    for cap in (10, 50, 10_000):
        fit = model.fit(x, y, lam, solver=ADMM(max_iter=cap, variant="split"))
        assert fit.objective - fit.gap <= exact.objective
    assert fit.converged and fit.objective <= exact.objective * (1 + 1e-5)


@pytest.mark.parametrize("penalty", [ROUND, Sobolev.total(2, 2), Sobolev.axial(1, 2)], ids=repr)
def test_threads_change_nothing(penalty, monkeypatch):
    (x, y), model = sample(9000, 2), Model(Mesh.regular(50), penalty, k=0)
    alone = model.fit(x, y, 1e-3)
    for module in (spectral, by_lines):
        monkeypatch.setattr(module, "THREADED_NODES", 1)
    np.testing.assert_allclose(model.fit(x, y, 1e-3).values, alone.values, atol=1e-5)


@pytest.mark.parametrize("shape", [(9, 7), (4, 5, 3), (80, 72)])
def test_cosines_invert_the_laplacian(shape):
    f, cosines = np.random.default_rng(0).normal(size=shape), Cosines(shape)
    image, spectrum = f.copy(), 1.0
    for axis, orders in enumerate(np.eye(len(shape), dtype=int)):
        image -= np.diff(np.diff(f, axis=axis), axis=axis, prepend=0, append=0)
        spectrum = spectrum + cosines.spectrum(tuple(orders))
    found = cosines.filter(image.astype(np.float32).ravel(), (1 / spectrum).astype(np.float32), 1)
    np.testing.assert_allclose(found, f.ravel(), atol=1e-5)


def test_the_kernels_are_the_matrices():
    penalty = Sobolev.total(2, 2, isotropic=True) + Sobolev([(0, 1), (0, 0)])
    mesh, rng = Mesh(np.arange(45.0), np.arange(31.0)), np.random.default_rng(0)
    block = problem_of(Model(mesh, penalty, k=0), np.zeros((1, 2)), [0.0]).blocks[0]
    problem = Quadratic([block], block.expansion, np.zeros(block.size), 0.0, 1.0)
    table, f, u = RowTable(problem), rng.normal(size=block.size), rng.normal(size=block.rows)
    prices, v, gradient = table.lay_out(block.scales), table.lay_out(u), np.empty(block.size)

    z = np.empty(v.shape)
    value = spectral_kernels.variation(table.stencils, prices, f, z)
    np.testing.assert_allclose(table.collect(z), block.differences @ f, atol=1e-12)
    assert value == pytest.approx(problem.penalty(block.differences @ f, np.ones(1)))

    spectral_kernels.gather(table.stencils, prices, v, gradient, 0, block.size)
    np.testing.assert_allclose(gradient, (block.scales * u) @ block.differences, atol=1e-12)

    spectral_kernels.ascend(table.stencils, prices, f, v, 1.0, 0, block.size)
    moved = u + block.scales * (block.differences @ f)
    projected = moved - problem.prox(moved, np.ones(1))  # Moreau's identity
    np.testing.assert_allclose(table.collect(v), projected, atol=1e-12)

    empty = rng.choice(block.size, 60, replace=False)
    spectral_kernels.gather(table.stencils, prices, v, gradient, 0, block.size)
    for _ in range(30):
        spectral_kernels.drain(table.stencils, prices, np.ones(v.shape), empty, v, gradient)
    u = block.scales * table.collect(v)
    np.testing.assert_allclose(gradient, u @ block.differences, atol=1e-12)
    assert np.abs(gradient[empty]).max() < 1e-6
    assert max(norm.threshold(u[norm.rows]) for norm in block.norms) <= 1 + 1e-12


@pytest.mark.parametrize("solver", ["auto", "interior_point", "clarabel"])
@pytest.mark.parametrize(("shape", "weight"), [((30, 24), 0.1), ((30, 24), 0.5), ((9, 8, 7), 0.1)])
def test_isotropic_variation_is_what_scikit_image_denoises_by(shape, weight, solver):
    restoration = pytest.importorskip("skimage.restoration")
    pixels = np.indices(shape).reshape(len(shape), -1).T
    ball = np.linalg.norm(pixels / shape - 0.5, axis=1) < 0.3
    y = ball + 0.3 * np.random.default_rng(0).normal(size=len(pixels))
    model = Model(Mesh.regular(shape), Sobolev.axial(1, len(shape), isotropic=True))
    fit = model.fit(pixels, y, lam := 2 * weight / len(y), solver=solver)

    theirs = restoration.denoise_tv_chambolle(y.reshape(shape), weight, eps=0, max_num_iter=4000)
    objective = np.mean((y - theirs.ravel()) ** 2) + lam * model.discretize(pixels).penalty(theirs)
    assert fit.objective - fit.gap <= objective <= fit.objective * (1 + 1e-3)
    assert np.sqrt(np.mean((fit.values - theirs) ** 2)) < 1e-3


def test_a_disc_loses_lam_over_its_radius():
    line, radius, lam = np.linspace(0, 1, 90), 0.3, 0.09
    x = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    distance = np.hypot(*(x - 0.5).T)
    fit = Model(Mesh.regular(90), ROUND).fit(x, distance < radius, lam)
    np.testing.assert_allclose(fit.predict(x[distance < 0.8 * radius]), 1 - lam / radius, atol=0.02)
