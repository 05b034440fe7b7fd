"""The conversions of lam in docs/conversions.md, against each tool's own objective.

MU is the other tool's parameter. test_friends.py has Hodrick–Prescott and the unweighted cases.
"""

from math import factorial

import cvxpy as cp
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import mbs_model as mbs

N, MU = 40, 0.7
RNG = np.random.default_rng(0)
INDEX = np.arange(N)
X = np.cumsum(RNG.uniform(0.1, 0.4, N))
Y = np.sin(X) + 0.3 * RNG.standard_normal(N)
W = RNG.uniform(0.3, 2, N)


def minimiser(objective, shape=N):
    f = cp.Variable(shape)
    cp.Problem(cp.Minimize(objective(f))).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return pytest.approx(f.value, abs=2e-5)


def ours(penalty, x, y, lam, weights=None, **options):
    return mbs.Model(mbs.Mesh.at_data(), penalty, **options).fit(x, y, lam, weights=weights).values


def glmgen_differences(k):
    """D(x, k + 1) = Δ diag(k / (x[i + k] - x[i])) D(x, k), from D(x, 1) = Δ."""
    if k == 0:
        return np.diff(np.eye(N), axis=0)
    return np.diff((k / (X[k:] - X[:-k]))[:, None] * glmgen_differences(k - 1), axis=0)


def whittaker(differences, weights):
    normal = np.diag(weights) + MU * differences.T @ differences
    return pytest.approx(np.linalg.solve(normal, weights * Y), abs=1e-9)


@pytest.mark.parametrize("k", range(4))
def test_glmgen(k):
    expected = minimiser(
        lambda f: W @ cp.square(Y - f) / 2 + MU * cp.norm1(glmgen_differences(k) @ f)
    )
    assert ours(mbs.Sobolev(k + 1), X, Y, 2 * MU / W.sum(), W) == expected


@pytest.mark.parametrize(
    ("loss", "cumulant", "y"),
    [
        (mbs.Logistic(), cp.logistic, RNG.binomial(1, 0.5 + 0.4 * np.sin(X))),
        (mbs.Poisson(), cp.exp, RNG.poisson(np.exp(1 + np.sin(X)))),
    ],
    ids=["logistic", "poisson"],
)
def test_glmgen_families(loss, cumulant, y):
    expected = minimiser(
        lambda f: cp.sum(cumulant(f)) - y @ f + MU * cp.norm1(glmgen_differences(1) @ f)
    )
    assert ours(mbs.Sobolev(2), X, y, MU / N, loss=loss) == expected


@pytest.mark.parametrize("degree", range(4))
def test_genlasso_trendfilter(degree):
    expected = minimiser(
        lambda f: cp.sum_squares(Y - f) / 2 + MU * cp.norm1(cp.diff(f, degree + 1))
    )
    assert ours(mbs.Sobolev(degree + 1), INDEX, Y, 2 * MU / N) == expected


@pytest.mark.parametrize("gamma", [0, 0.4])
def test_genlasso_fusedlasso1d(gamma):
    expected = minimiser(
        lambda f: cp.sum_squares(Y - f) / 2 + MU * (cp.norm1(cp.diff(f)) + gamma * cp.norm1(f))
    )
    assert ours(mbs.Sobolev(1) + gamma * mbs.Sobolev(0), INDEX, Y, 2 * MU / N) == expected


def test_genlasso_fusedlasso2d():
    image = 4 * Y.reshape(5, 8)

    def objective(f):
        edges = cp.sum(cp.abs(f[1:] - f[:-1])) + cp.sum(cp.abs(f[:, 1:] - f[:, :-1]))
        return cp.sum_squares(image - f) / 2 + MU * edges

    pixels = np.indices(image.shape).reshape(2, -1).T
    model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev.axial(1, 2))
    fit = model.fit(pixels, image.ravel(), 2 * MU / N, solver=mbs.ADMM(tol=1e-12))
    assert fit.values == minimiser(objective, image.shape)


@pytest.mark.parametrize("spacing", [1, 0.3])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_whittaker_with_weights_and_gaps(d, spacing):
    x, weights = spacing * INDEX, W * (INDEX % 7 > 0)
    model = mbs.Model(mbs.Mesh(x), mbs.Sobolev(d, ell=2))
    fit = model.fit(x, Y, MU * spacing ** (2 * d - 1) / weights.sum(), weights=weights)
    assert fit.values == whittaker(np.diff(np.eye(N), d, axis=0), weights)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_whittaker_with_divided_differences(d):
    spacing = 0.3
    x, differences = spacing * INDEX, np.eye(N)
    for order in range(1, d + 1):
        differences = np.diff(differences, axis=0) / (x[order:] - x[:-order])[:, None]
    lam = MU / (N * spacing * factorial(d) ** 2)
    assert ours(mbs.Sobolev(d, ell=2), x, Y, lam) == whittaker(differences, np.ones(N))


def test_scipy_smoothing_spline_with_weights():
    model = mbs.Model(mbs.Mesh.regular(4000), mbs.Sobolev(2, ell=2), k=3)
    fit = model.fit(X, Y, MU / W.sum(), weights=W)
    assert fit.predict(X) == pytest.approx(make_smoothing_spline(X, Y, W, lam=MU)(X), abs=1e-5)
