"""Well-known smoothers are special cases. Each is computed here in its own, different form."""

from math import factorial

import cvxpy as cp
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import isotonic_regression, lsq_linear
from statsmodels.datasets import macrodata, nile
from statsmodels.tsa.filters.hp_filter import hpfilter

import mbs_model as mbs

ROWS = 60
RNG = np.random.default_rng(0)
X = (np.arange(ROWS) + RNG.uniform(-0.4, 0.4, ROWS)) / ROWS
Y = np.sin(3 * np.pi * X**2) + 0.2 * RNG.standard_normal(ROWS)
LAMS = [2e-2, 5e-4, 1e-5, 3e-7]  # by degree; each leaves several breakpoints


def at_data(order, ell=1, **options):
    return mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(order, ell), **options)


def lasso(basis, degree):
    """The fitted values of a lasso on ``basis``, with a polynomial left free."""
    free, theta = cp.Variable(degree + 1), cp.Variable(basis.shape[1])
    fitted = np.vander(X, degree + 1) @ free + basis @ theta
    objective = cp.sum_squares(Y - fitted) + ROWS * LAMS[degree] * cp.norm1(theta)
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return fitted.value


def truncated_powers(degree):
    knots = X[degree // 2 + 1 :][: ROWS - degree - 1]
    beyond = X[:, None] - knots
    return (beyond >= 0) * beyond**degree / factorial(degree)


def test_the_fused_lasso_agrees_with_its_dual():
    data, lam = nile.load_pandas().data, 4.0
    y = data.volume.to_numpy()
    # The residual is the nearest point to y of the form Δ'u with |u| <= n lam / 2.
    adjoint, bound = np.diff(np.eye(len(y)), axis=0).T, len(y) * lam / 2
    dual = lsq_linear(adjoint, y, (-bound, bound), method="bvls", tol=1e-14).x
    assert at_data(1).fit(data.year, y, lam).values == pytest.approx(y - adjoint @ dual, rel=1e-9)


@pytest.mark.parametrize("degree", range(4))
def test_trend_filtering_is_the_falling_factorial_lasso(degree):
    columns = [
        (X[j + degree] < X) * np.prod(X[:, None] - X[j + 1 : j + degree + 1], axis=1)
        for j in range(ROWS - degree - 1)
    ]
    expected = lasso(np.column_stack(columns) / factorial(degree), degree)
    fit = at_data(degree + 1).fit(X, Y, LAMS[degree])
    assert len(fit.breakpoints) >= 3
    assert fit.values == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
def test_locally_adaptive_splines_are_equal_up_to_degree_one(degree):
    fit = at_data(degree + 1).fit(X, Y, LAMS[degree])
    assert fit.values == pytest.approx(lasso(truncated_powers(degree), degree), abs=1e-6)


@pytest.mark.parametrize("degree", [2, 3])
def test_locally_adaptive_splines_are_close_above_degree_one(degree):
    fit = at_data(degree + 1).fit(X, Y, LAMS[degree])
    distance = np.abs(fit.values - lasso(truncated_powers(degree), degree)).max()
    assert 1e-5 < distance < 0.02  # a tenth of the noise


@pytest.mark.parametrize("order", [1, 2, 3])
def test_whittakers_smoother_solves_its_normal_equations(order):
    differences = np.diff(np.eye(ROWS), order, axis=0)
    expected = np.linalg.solve(np.eye(ROWS) + 50 * differences.T @ differences, Y)
    fit = at_data(order, 2).fit(np.arange(ROWS), Y, 50 / ROWS)
    assert fit.values == pytest.approx(expected, abs=1e-10)


def test_hodrick_prescott_agrees_with_statsmodels():
    y = np.log(macrodata.load_pandas().data.realgdp.to_numpy())
    fit = at_data(2, 2).fit(np.arange(len(y)), y, 1600 / len(y))
    assert fit.values == pytest.approx(hpfilter(y, 1600)[1], abs=1e-9)


def test_the_smoothing_spline_is_the_limit_at_second_order():
    exact, cells = make_smoothing_spline(X, Y, lam=ROWS * 2e-6)(X), np.array([100, 400, 1600])
    models = [mbs.Model(mbs.Mesh.regular(c + 1), mbs.Sobolev(2, ell=2), k=3) for c in cells]
    distances = [np.abs(model.fit(X, Y, 2e-6).predict(X) - exact).max() for model in models]
    assert np.polyfit(np.log(cells), np.log(distances), 1)[0] == pytest.approx(-2, abs=0.15)
    assert distances[-1] < 1e-5


def test_isotonic_regression_agrees_with_scipy():
    y = Y + 3 * X
    fit = at_data(1, constraints=[mbs.Increasing()]).fit(X, y, lam=0)
    assert fit.values == pytest.approx(isotonic_regression(y).x, abs=1e-5)
