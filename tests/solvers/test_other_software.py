"""Agreement with statsmodels, SciPy and scikit-learn where their methods are special cases."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import able, sample
from scipy.interpolate import make_interp_spline, make_smoothing_spline
from scipy.optimize import least_squares
from sklearn.isotonic import IsotonicRegression

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev


@pytest.mark.parametrize("solver", ["direct", "clarabel", "osqp", "scs"])
@pytest.mark.parametrize("smoothing", [6.25, 1600, 129_600])
def test_hodrick_prescott_filter(smoothing, solver):
    y = np.log(sm.datasets.macrodata.load_pandas().data["realgdp"].to_numpy())
    model = Model(Mesh.at_data(), Sobolev(2, ell=2))
    fit = model.fit(np.arange(len(y)), y, smoothing / len(y), solver=solver)
    trend = sm.tsa.filters.hpfilter(y, smoothing)[1]
    assert_allclose(fit.values, trend, rtol=0, atol=1e-8 if solver == "direct" else 1e-4)


@pytest.mark.parametrize("lam", [1e-6, 1e-4, 1e-2])
def test_a_fine_mesh_gives_the_smoothing_spline(lam):
    x, y = sample(60)
    x, y, weights = np.sort(x), y[np.argsort(x)], np.linspace(0.5, 2, 60)
    spline = make_smoothing_spline(x, y, weights, lam * weights.sum())
    at = np.linspace(x[0], x[-1], 500)

    def error(size):
        fit = Model(Mesh.regular(size), Sobolev(2, ell=2), k=3).fit(x, y, lam, weights=weights)
        return np.abs(fit.predict(at) - spline(at)).max()

    assert error(5000) < min(1e-5, error(500) / 30)


@pytest.mark.parametrize("k", [2, 3, 4, 5, 10])
def test_with_no_penalty_the_spline_kind_is_scipys_interpolant(k):
    x = np.linspace(0, 1, 25) ** 1.2
    at, y = np.linspace(0, 1, 200), np.cos(9 * x)
    fit = Model(Mesh.at_data(), Sobolev(2, 2), k, interpolation="spline").fit(x, y, 0)
    for order in (0, 1, 2):
        assert_allclose(fit.predict(at, order), make_interp_spline(x, y, k)(at, order), atol=1e-7)


FAMILIES = {mbs.Logistic(): sm.families.Binomial(), mbs.Poisson(): sm.families.Poisson()}


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize(("ell", "lam"), [(1, 1e3), (2, 1e9), (np.inf, 1e3)])
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("loss", FAMILIES, ids=str)
def test_a_large_lam_gives_the_generalised_linear_model(loss, dimension, ell, lam, solver):
    x, y = sample(150, dimension, loss)
    weights = np.random.default_rng(0).integers(1, 5, len(y))
    glm = sm.GLM(y, sm.add_constant(x), FAMILIES[loss], freq_weights=weights).fit(tol=1e-12)
    model = Model(Mesh.regular(6), Sobolev.total(2, dimension, ell), loss=loss)
    fit = model.fit(x, y, lam, weights=weights, solver=solver)
    assert_allclose(fit.predict(x), glm.fittedvalues, rtol=1e-4)
    assert_allclose(fit.predict(x, (1, 0)[:dimension], link=True), glm.params[1], rtol=1e-3)
    with pytest.raises(mbs.SpecError, match="link=True"):
        fit.predict(x, (1, 0)[:dimension])


@pytest.mark.parametrize("loss", [mbs.Absolute(), mbs.Quantile(0.1), mbs.Quantile(0.8)], ids=str)
@pytest.mark.parametrize("order", [2, 3])
def test_a_large_lam_gives_quantile_regression(order, loss):
    x, y = sample(151)
    theirs = sm.QuantReg(y, np.vander(x, order)).fit(getattr(loss, "tau", 0.5), p_tol=1e-10)
    fit = Model(Mesh.regular(20), Sobolev(order), loss=loss).fit(x, y, 100)
    assert_allclose(fit.predict(x), theirs.fittedvalues, atol=1e-4)


@pytest.mark.parametrize("delta", [0.01, 0.5])
def test_a_large_lam_gives_huber_regression(delta):
    x, y = sample(100)
    y[::10] += 50
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    line = least_squares(
        lambda b: np.polyval(b, x) - y, [0, 0], loss="huber", f_scale=delta, max_nfev=9999, **tight
    )
    model = Model(Mesh.regular(20), Sobolev(2), loss=mbs.Huber(delta))
    for solver in able(model):
        fit = model.fit(x, y, 100, solver=solver)
        assert_allclose(fit.predict(x), np.polyval(line.x, x), atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "osqp", "scs"])
@pytest.mark.parametrize("increasing", [True, False])
def test_no_penalty_and_a_monotone_shape_give_isotonic_regression(increasing, solver):
    x, y = sample(200)
    x, weights = x.round(2), np.linspace(0.5, 2, 200)
    theirs = IsotonicRegression(increasing=increasing, y_min=0.45, y_max=0.9).fit(x, y, weights)
    shapes = [mbs.Increasing() if increasing else mbs.Decreasing(), mbs.Bounded(0.45, 0.9)]
    model = Model(Mesh.at_data(), Sobolev(1), constraints=shapes)
    fit = model.fit(x, y, 0, weights=weights, solver=solver)
    assert_allclose(fit.predict(x), theirs.predict(x), atol=1e-5)
