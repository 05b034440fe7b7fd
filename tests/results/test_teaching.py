"""The dual, the equivalent kernel and the slider, against the matrices of ``discretize``."""

import base64
import io
import pickle
import re

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mbs_model as mbs
from mbs_model import ADMM, Mesh, Model, Sobolev
from mbs_model import Derivative as D

RANDOM = np.random.default_rng(0)
X = np.sort(RANDOM.uniform(0, 3, 120))
Y = np.sin(2 * X) + (X > 1.7) + 0.2 * RANDOM.normal(size=120)
XY = RANDOM.uniform(0, 2, (400, 2))
Z = (XY.sum(axis=1) > 2) + np.sin(2 * XY[:, 0]) + 0.2 * RANDOM.normal(size=400)
LINE, SQUARE = Mesh.regular(25), Mesh.regular(7)
DISC = Mesh.regular(8).within(lambda p: np.hypot(*p.T) > 0.7)


def far(x):
    return (abs(x - 1.7) > 0.2) * (1 + x)


CURVES = {
    "steps": Model(LINE, Sobolev(1)),
    "kinks": Model(LINE, Sobolev(2)),
    "at the data": Model(Mesh.at_data(), Sobolev(3)),
    "two orders": Model(LINE, Sobolev([(1,), (2,)], scales=[1, 0.1])),
    "spline": Model(LINE, Sobolev(3), k=2, interpolation="spline"),
    "rescaled": Model(LINE, Sobolev(2), rescale=True),
    "ring": Model(Mesh.regular(20, (0, 3), periodic=True), Sobolev(1)),
    "weight": Model(LINE, Sobolev(2, weight=far)),
    "combination": Model(LINE, Sobolev(-3 * D(2) - 4 * D(0))),
    "squares": Model(LINE, Sobolev(2, ell=2)),
    "squares at the data": Model(Mesh.at_data(), Sobolev(2, ell=2), k=3),
    "weighted squares": Model(LINE, Sobolev([(1,), (2,)], ell=2, scales=[2, 0.5], weight=far)),
}
SURFACES = {
    "squares on a surface": Model(SQUARE, Sobolev([(2, 0), (1, 1), (0, 2)], 2, scales=[1, 2, 1])),
    "planes": Model(SQUARE, Sobolev([(2, 0), (0, 2)])),
    "tiles": Model(SQUARE, Sobolev([(1, 0), (0, 1)])),
    "region": Model(DISC, Sobolev([(1, 0), (0, 1)]), k=1),
}
OTHERS = {
    "a power": Model(LINE, Sobolev(2, ell=1.5)),
    "a high power": Model(LINE, Sobolev(1, ell=3), rescale=True),
    "counts": Model(LINE, Sobolev(2), loss=mbs.Poisson()),
    "squares of counts": Model(LINE, Sobolev(2, ell=2), loss=mbs.Poisson()),
    "huber": Model(LINE, Sobolev(1), loss=mbs.Huber(0.1)),
    "isotropic": Model(SQUARE, Sobolev([(1, 0), (0, 1)], isotropic=True)),
}
MODELS = CURVES | SURFACES | OTHERS


def data(model):
    x, y = (XY, Z) if model.penalty.dimension == 2 else (X, Y)
    if model.mesh is DISC:
        x, y = (own[np.hypot(*x.T) > 0.8] for own in (x, y))
    y = np.round(np.exp(y)) if model.loss == mbs.Poisson() else y
    return x, y, 1 + np.arange(len(y)) % 3


def check_optimality(model, fit, x, y, weights, tol, operator=None):
    matrices, f = model.discretize(x), np.nan_to_num(fit.values).ravel()
    design = matrices.interpolation if operator is None else operator @ matrices.interpolation
    eta = design @ f
    if model.loss == mbs.Poisson():
        slopes = np.exp(eta) - y
    elif model.loss == mbs.Huber(0.1):
        step = 1e-6
        slopes = (model.loss.value(y, eta + step) - model.loss.value(y, eta - step)) / (2 * step)
    else:
        slopes = 2 * (eta - y)
    total = design.T @ (weights * slopes) / weights.sum()
    size = abs(design).T @ (weights * abs(slopes)) / weights.sum()
    (term,) = model.penalty.terms
    assert list(fit.dual) == list(matrices.differences)
    for (entry, (matrix, v)), c in zip(matrices.differences.items(), term.scales, strict=True):
        u, differences = fit.dual[entry], matrix @ f
        total += fit.lam * c * matrix.T @ (v * u)
        if term.ell > 1:
            slope = term.ell * abs(differences) ** (term.ell - 1) * np.sign(differences)
            assert_allclose(u, slope, atol=30 * tol * max(abs(slope).max(), 1e-2))
            continue
        assert abs(u).max() <= 1
        moved = abs(differences) > 1e-2 * (abs(matrix) @ np.ones(len(f))).min()
        if not term.isotropic:
            assert_allclose(u[moved], np.sign(differences[moved]), atol=30 * tol)
    assert abs(total).max() <= tol * size.max()


@pytest.mark.parametrize("lam", [0, 1e-3, 3e-2, 1e3])
@pytest.mark.parametrize("name", MODELS)
def test_the_dual_meets_the_optimality_conditions_and_is_saved(name, lam, tmp_path):
    model = MODELS[name]
    if not lam and ("data" in name or name == "region"):
        return
    x, y, weights = data(model)
    fit = model.fit(x, y, lam * (1e-3 if name == "at the data" else 1), weights=weights)
    # ADMM ends at an excess of 1e-5, and a gradient errs by the root of that.
    check_optimality(model, fit, x, y, weights, 3e-2 if fit.method == "admm" else 1e-3)
    fit.save(tmp_path / "fit")
    for copy in mbs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        for entry, u in fit.dual.items():
            assert_allclose(copy.dual[entry], u, atol=1e-7)


class Wrapped(mbs.Solver):
    def solve(self, problem, lam, request):
        solver = mbs.InteriorPoint()
        return mbs.Solution(solver.solve(solver.prepare(problem), lam, mbs.Request()).x)


@pytest.mark.parametrize("name", ["steps", "kinks", "tiles", "counts"])
@pytest.mark.parametrize(
    "solver", ["interior_point", "clarabel", ADMM(1e-10, variant="split"), Wrapped()], ids=repr
)
def test_every_solver_gives_the_dual(name, solver):
    x, y, weights = data(model := MODELS[name])
    fit = model.fit(x, y, 3e-3, weights=weights, solver=solver)
    check_optimality(model, fit, x, y, weights, 1e-2)


def test_the_dual_of_steps_is_the_running_sum_of_the_residuals():
    fit = Model(Mesh.at_data(), Sobolev(1)).fit(X, Y, 0.02)
    assert_allclose(fit.dual[1,], 2 * np.cumsum(fit.values - Y)[:-1] / (120 * 0.02), atol=1e-12)


def test_the_dual_of_a_median():
    fit = Model(Mesh.at_data(), Sobolev(1), loss=mbs.Absolute()).fit(X, Y, 0.021)
    slopes, away = np.diff(fit.dual[1,], prepend=0, append=0) * 0.021 * 120, fit.values - Y
    assert abs(slopes).max() < 1 + 1e-6
    assert_allclose(slopes[abs(away) > 1e-3], np.sign(away[abs(away) > 1e-3]), atol=1e-4)


@pytest.mark.parametrize("ell", [1, 2])
def test_the_dual_and_the_kernel_through_an_operator(ell):
    model, totals = Model(LINE, Sobolev(2, ell)), np.kron(np.eye(40), [5.0, 5.0, 5.0])
    fit = model.fit(X, y := totals @ Y, 0.1, operator=totals)
    check_optimality(model, fit, X, y, np.ones(40), 1e-4, totals)
    moved = model.fit(X, y + 1e-3 * (np.arange(40) == 7), 0.1, operator=totals)
    expected = (moved.predict(X) - fit.predict(X)) / 1e-3
    assert_allclose(fit.kernel(X, X, operator=totals)[:, 7], expected, atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        Model(LINE, Sobolev(1) + Sobolev(2, ell=2)),
        Model(LINE, Sobolev(1, ell=np.inf)),
        Model(LINE, Sobolev(1, atom=cp.neg)),
        Model(LINE, Sobolev(1), constraints=[mbs.Increasing()]),
    ],
)
def test_other_models_have_no_dual(model):
    assert model.fit(X, Y, 0.01).dual is None


def test_terms_of_ones_own_leave_no_dual_and_no_kernel():
    program = CURVES["steps"].compile(X, Y, 0.01)
    assert program.solve().dual is not None
    fit = program.solve(constraints=[program.values[0] == 0])
    assert fit.dual is None
    with pytest.raises(mbs.SpecError, match="of your own"):
        fit.kernel(X, X)


@pytest.mark.parametrize("name", [*CURVES, *SURFACES, "net"])
def test_the_kernel_is_the_derivative_of_the_fit(name, tmp_path):
    model = MODELS.get(name) or Model(LINE, Sobolev(1) + Sobolev(1, ell=2))
    x, y, weights = data(model)
    lam, at = 1e-5 if "data" in name else 3e-3, np.concatenate([x[::9], (x[:3] + x[1:4]) / 2])
    at = at[: -3 if name == "region" else None]
    fit = model.fit(x, y, lam, weights=weights, solver=mbs.InteriorPoint(1e-11))
    kernel, change = fit.kernel(at, x, weights), 1e-4 * np.cos(np.arange(len(y)))
    moved = model.fit(x, y + change, lam, weights=weights, solver=mbs.InteriorPoint(1e-11))
    assert_allclose(kernel @ change, moved.predict(at) - fit.predict(at), atol=3e-7)
    assert np.trace(fit.kernel(x, x, weights)) == pytest.approx(fit.df, abs=1e-3)
    fit.save(tmp_path / "fit")
    assert_allclose(mbs.load(tmp_path / "fit").kernel(at, x, weights), kernel, atol=1e-6)


@pytest.mark.parametrize("name", ["squares", "squares at the data", "squares on a surface"])
def test_with_squares_the_kernel_is_the_hat_matrix(name):
    x, y, weights = data(model := MODELS[name])
    fit = model.fit(x, y, 1e-3, weights=weights)
    assert_allclose(fit.kernel(x + 0.01, x, weights) @ y, fit.predict(x + 0.01), atol=1e-7)


def test_the_kernel_of_a_surface_does_not_depend_on_where_admm_stopped():
    x = np.indices((30, 30)).reshape(2, -1).T / 29
    y = (x.sum(axis=1) > 1) + np.sin(4 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.2, 900)
    model, change = Model(Mesh.at_data(), Sobolev.axial(2, 2)), 1e-6 * np.cos(np.arange(900))
    fit, exact = model.fit(x, y, 1e-4), mbs.InteriorPoint(1e-13)
    up, down = (model.fit(x, y + way, 1e-4, solver=exact).predict(x) for way in (change, -change))
    assert fit.method == "admm"
    assert_allclose(fit.kernel(x[::9], x) @ change, (up - down)[::9] / 2, atol=1e-8)


def test_the_kernel_of_steps_is_the_mean_over_the_piece():
    fit = Model(Mesh.at_data(), Sobolev(1)).fit(X, Y, 0.05)
    pieces = np.searchsorted(fit.breakpoints, X)
    same = pieces[:, None] == pieces
    assert_allclose(fit.kernel(X, X), same / same.sum(axis=1, keepdims=True), atol=1e-10)
    assert fit.kernel(1.0, X).shape == (1, 120) and np.isnan(fit.kernel([np.nan], X)).all()


def test_the_kernel_refuses_other_rows_and_other_models():
    fit = CURVES["kinks"].fit(X, Y, 1e-3)
    for x, weights in (X[:60], None), (X, 1 + X), (X, -X), (X, X[:3]):
        with pytest.raises(mbs.DataError):
            fit.kernel(X, x, weights)
    for name in "a power", "huber", "isotropic":
        x, y, _ = data(MODELS[name])
        with pytest.raises(mbs.SpecError, match="squared loss"):
            MODELS[name].fit(x, y, 0.01).kernel(x, x)


def frames(page):
    found = re.findall(r'src="data:image/png;base64,([^"]+)"', page)
    return [plt.imread(io.BytesIO(base64.b64decode(own))) for own in found]


@pytest.mark.parametrize("name", ["steps", "tiles"])
def test_the_slider_has_a_frame_for_each_lam_and_needs_no_network(name, tmp_path):
    x, y, _ = data(model := MODELS[name])
    plt.close("all")
    path = model.path(x, y, [1e-2, 1e-3, 1e2])
    path.animate(x, y).save(tmp_path / "path.html")
    page = (tmp_path / "path.html").read_text()
    assert re.findall(r"<figcaption>&#955; = ([\d.]+)", page) == ["0.001", "0.01", "100"]
    assert 'type="range" min="0" max="2"' in page and "http" not in re.sub(
        'src="data:[^"]+', "", page
    )
    rough, _, flat = frames(page)
    assert rough.shape == flat.shape and not np.array_equal(rough, flat)
    assert np.abs(rough[:, :30] - flat[:, :30]).max() < 0.1  # the same axes
    assert not plt.get_fignums() and [file.name for file in tmp_path.iterdir()] == ["path.html"]
    with pytest.raises(mbs.SpecError, match="no fits"):
        path[:0].animate(x, y)
