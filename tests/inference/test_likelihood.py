"""REML, against the likelihood of the contrasts of y written out in full."""

import numpy as np
import pytest
from scipy import linalg, optimize

import mbs_model as mbs
from mbs_model.assembly import pose
from mbs_model.inference.likelihood import Likelihood, likeliest_lam


def posed(model, x, y):
    data = pose.read(model, x, y, None)
    return pose.pose(pose.lay_out(model, data), data)


def matrices(model, x):
    parts = model.discretize(x)
    rough = sum((D.T * v) @ D for D, v in parts.differences.values())
    return parts.interpolation.toarray(), rough.toarray()


@pytest.mark.parametrize("p, size", [(1, 15), (1, 40), (2, 7)])
def test_squared_loss_scores_are_those_of_the_contrasts(p, size):
    rng = np.random.default_rng(0)
    x = rng.random((80, p))
    y = np.sin(6 * x[:, 0]) + 0.3 * rng.normal(size=80)
    model = mbs.Model(mbs.Mesh.regular(size), mbs.Sobolev.total(2, p, ell=2))
    design, rough = matrices(model, x)
    contrasts = linalg.null_space(np.column_stack([np.ones(80), x]).T)
    prior = contrasts.T @ design @ np.linalg.pinv(rough, 1e-11) @ design.T @ contrasts / 80

    def score(log_lam):
        covariance, z = np.eye(len(prior)) + prior / np.exp(log_lam), contrasts.T @ y
        misfit = z @ np.linalg.solve(covariance, z) / 80
        return len(z) * np.log(misfit) + np.linalg.slogdet(covariance)[1]

    lam, found = likeliest_lam(posed(model, x, y))
    assert found == pytest.approx(score(np.log(lam)), abs=1e-4)
    assert found <= optimize.minimize_scalar(score, bounds=(-20, 0)).fun + 1e-3


@pytest.mark.parametrize("loss", [mbs.Poisson(), mbs.Logistic()])
def test_a_link_has_laplaces_approximation(loss):
    rng = np.random.default_rng(0)
    x = rng.random(300)
    mean = loss.mean(np.sin(6 * x))
    y = rng.poisson(mean) if loss == mbs.Poisson() else rng.binomial(1, mean)
    model = mbs.Model(mbs.Mesh.regular(20), mbs.Sobolev(2, ell=2), loss=loss)
    design, rough = matrices(model, x)

    def score(lam):
        fit = model.fit(x, y, lam)
        curvature = loss.derivatives(y, fit.predict(x, link=True))[1]
        hessian = design.T * curvature @ design + 600 * lam * rough
        return 600 * fit.objective + np.linalg.slogdet(hessian)[1] - 18 * np.log(lam)

    likelihood = Likelihood(posed(model, x, y))
    lam = likelihood.likeliest()[0]
    assert score(lam) < min(score(lam * 1.1), score(lam / 1.1))
    change = likelihood.score(30 * lam) - likelihood.score(lam)
    assert change == pytest.approx(score(30 * lam) - score(lam), abs=1e-3)


def test_overdispersed_counts_are_smoothed_as_their_independent_units():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    y = rng.poisson(np.exp(1 + np.sin(6 * x)))
    plain, over = (
        mbs.Model(mbs.Mesh.regular(50), mbs.Sobolev(2, ell=2), loss=mbs.Poisson(flag))
        for flag in (False, True)
    )
    lam = likeliest_lam(posed(plain, x, y))[0]
    assert likeliest_lam(posed(over, x, 20 * y))[0] == pytest.approx(20 * lam, rel=0.1)


def test_the_finer_of_two_scales_is_found():
    x = np.arange(5000.0)
    y = np.sin(x / 4) + np.random.default_rng(0).normal(0, 0.5, 5000)
    model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(2, ell=2))
    fit = model.fit(x, y, likeliest_lam(posed(model, x, y))[0])
    assert np.std(fit.values - np.sin(x / 4)) < 0.25
