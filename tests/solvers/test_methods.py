"""Each solver says which algorithm it ran, and uses or mentions each of its options."""

import subprocess
import sys
from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import sample
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression

import mbs_model as mbs
from mbs_model import ADMM, Mesh, Model, Sobolev

MESH, RING = Mesh.regular(20), Mesh.regular(20, (0, 1), periodic=True)
X, Y = sample(200)


@pytest.mark.parametrize(
    ("model", "solver", "name", "method"),
    [
        (Model(MESH, Sobolev(1)), "admm", "admm", "dynamic_program"),
        (Model(MESH, Sobolev(1)), "active_set", "active_set", "dynamic_program"),
        (Model(MESH, Sobolev(2)), "auto", "admm", "active_set"),
        (Model(MESH, Sobolev(2), loss=mbs.Huber(0.2)), "admm", "admm", "active_set"),
        (Model(RING, Sobolev(2)), "admm", "admm", "interior_point"),
        (Model(RING, Sobolev(2)), mbs.ActiveSet(), "active_set", "active_set"),
        (Model(MESH, Sobolev(2)), ADMM(variant="split"), "admm", "admm"),
        (Model(MESH, Sobolev(2)), ADMM(variant="paper"), "admm", "paper_admm"),
        (Model(MESH, Sobolev(2, 2)), "auto", "direct", "direct"),
        (Model(MESH, Sobolev(2, 2)), mbs.InteriorPoint(), "interior_point", "interior_point"),
        (Model(MESH, Sobolev(2, 3)), "auto", "interior_point", "interior_point"),
        (Model(MESH, Sobolev(2)), "osqp", "osqp", "osqp"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_method_is_named(model, solver, name, method):
    fit = model.fit(X, Y, 1e-3, solver=solver)
    assert (fit.solver, fit.method, fit.converged) == (name, method, True)


def test_the_active_set_refuses_a_surface():
    with pytest.raises(mbs.SpecError, match="needs a curve.*'interior_point' can"):
        Model(MESH, Sobolev.axial(1, 2)).fit(*sample(99, 2), 1e-2, solver="active_set")


@pytest.mark.filterwarnings("error")
def test_a_rho_that_no_iteration_used_is_a_warning():
    model = Model(MESH, Sobolev(2))
    for call in (model.fit, lambda *data, solver: mbs.compare(model, *data, solver)):
        with pytest.warns(UserWarning, match="rho had no effect.*'split'"):
            call(X, Y, 1e-3, solver=ADMM(rho=1.0))
    model.path(X, Y, [1e3, 1e-3], solver=ADMM(rho=0.1, variant="paper"))


def test_the_interior_point_never_loads_cvxpy():
    script = """
import sys, numpy as np, mbs_model as mbs
x = np.linspace(0, 1, 60)
for ell, loss in [(1, mbs.Quantile(0.3)), (np.inf, mbs.Poisson()), (1.5, mbs.Squared())]:
    parts = mbs.Mesh.regular(9), mbs.Sobolev(2, ell)
    model = mbs.Model(*parts, loss=loss, constraints=mbs.Increasing())
    assert model.tune(x, 2 + np.sin(4 * x), lams=3).best.converged
print("cvxpy" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"False"


@pytest.mark.parametrize("mesh", [Mesh.at_data(), Mesh.quantile(50)], ids=str)
@pytest.mark.parametrize("lam", [0, 1e-3, None])
def test_scores_piled_near_zero_and_one(mesh, lam):
    rng = np.random.default_rng(0)
    z = rng.normal(0, 2, 3000)
    x, y = expit(12 * z), 1.0 * (rng.random(3000) < expit(z))
    fit = Model(mesh, Sobolev(1), constraints=[mbs.Increasing()]).fit(x, y, lam)
    assert fit.converged and fit.method == "interior_point"
    assert np.diff(fit.values).min() > -1e-9
    if lam != 0:
        assert len(fit.breakpoints) == pytest.approx((np.diff(fit.values) > 1e-5).sum(), abs=3)
    else:
        nearest = np.abs(x[:, None] - fit.mesh.axes[0]).argmin(axis=1)
        assert_allclose(fit.predict(x), IsotonicRegression().fit_transform(nearest, y), atol=1e-3)


@pytest.mark.parametrize("lam", [1e-300, 1e300])
@pytest.mark.parametrize("ell", [1, 1.5, 2, 10, inf])
@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Absolute()], ids=str)
def test_lam_at_the_ends_of_the_floats(loss, ell, lam):
    model = Model(Mesh.regular(6), Sobolev(1, ell), loss=loss, constraints=mbs.Bounded(-9))
    fit = model.fit(X, Y, lam, solver="interior_point")
    centre = Y.mean() if loss == mbs.Squared() else np.median(Y)
    flat = loss.value(Y, np.full(200, centre)).mean()
    assert fit.objective == pytest.approx(flat if lam > 1 else model.fit(X, Y, 0).objective)


@pytest.mark.parametrize(
    "model",
    [
        Model(Mesh.regular(3000, (0, 1), periodic=True), Sobolev(3)),
        Model(Mesh.regular(3000), Sobolev(3), interpolation="spline"),
        Model(Mesh.regular(3000), Sobolev(2, inf)),
        Model(Mesh.regular(3000), Sobolev(3, 1.5), constraints=mbs.Increasing()),
    ],
    ids=range(4),
)
def test_fine_meshes_converge(model):
    path = model.path(*sample(5000), 3, solver="interior_point")
    assert all(fit.converged for fit in path) and path[2].objective < path[0].objective
