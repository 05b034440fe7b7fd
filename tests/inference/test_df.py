"""The degrees of freedom are the trace of the fitted values' derivative in y."""

import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

RANDOM = np.random.default_rng(0)
X = RANDOM.random((40, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.3 * RANDOM.normal(size=40)
LINE, SQUARE, UP = Mesh.regular(14, (0, 1)), Mesh.regular(5, (0, 1)), [mbs.Increasing()]
MODELS = {
    "ell = 1.5": (Model(LINE, Sobolev(2, 1.5)), 1e-5),
    "two ells": (Model(LINE, Sobolev(1) + 1e-3 * Sobolev(2, 2)), 3e-3),
    "rising": (Model(LINE, Sobolev(2, 2), constraints=UP), 1e-6),
    "rising steps": (Model(LINE, Sobolev(1), constraints=[mbs.Decreasing()]), 1e-3),
    "concave kinks": (Model(LINE, Sobolev(2), constraints=[mbs.Concave()]), 1e-5),
    "convex spline": (Model(LINE, Sobolev(3, 2), 3, constraints=[mbs.Convex()]), 1e-8),
    "bounded": (Model(LINE, Sobolev(2, 2), constraints=[mbs.Bounded(0, 1.1)]), 1e-6),
    "rising surface": (Model(SQUARE, Sobolev.total(2, 2, 2), constraints=UP), 1e-5),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_finite_differences(name):
    (model, lam), step, solver = MODELS[name], 1e-4, mbs.InteriorPoint(tol=1e-12)
    x = X[:, : model.dimension]
    fit = model.fit(x, Y, lam, solver=solver)
    moved = [
        model.fit(x, Y + step * unit, lam, solver=solver).predict(x) @ unit for unit in np.eye(40)
    ]
    assert fit.df == pytest.approx((sum(moved) - fit.predict(x).sum()) / step, abs=0.05)
    assert model.fit(x, Y, lam).df == pytest.approx(fit.df, abs=0.05)


@pytest.mark.parametrize("rows", [50, 2000])
def test_isotonic_regression_has_a_df_for_each_level(rows):
    x = np.linspace(0, 1, rows)
    y = x + 0.3 * np.random.default_rng(1).normal(size=rows)
    fit = Model(Mesh.at_data(), Sobolev(1, 2), constraints=UP).fit(x, y, 0)
    assert fit.df == pytest.approx(len(np.unique(isotonic_regression(y))), abs=0.05)


@pytest.mark.parametrize("criterion", ["gcv", "bic", "reml"])
def test_criteria_that_need_a_df_take_a_shape(criterion):
    x = np.linspace(0, 1, 400)
    y = x**3 + 0.1 * np.random.default_rng(2).normal(size=400)
    fit = Model(Mesh.regular(40), Sobolev(2, 2), constraints=UP).tune(x, y, criterion).best
    assert 3 < fit.df < 10 and np.std(fit.predict(x) - x**3) < 0.02
