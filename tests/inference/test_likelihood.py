"""REML, against the likelihood of the contrasts of y written out in full."""

import numpy as np
import pytest
from scipy import linalg, optimize

import mbs_model as mbs


def likeliest(model, x, y):
    tuning = model.tune(x, y, "reml")
    return tuning.best.lam, tuning.scores[tuning.lams == tuning.best.lam][0]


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

    lam, found = likeliest(model, x, y)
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

    lam = likeliest(model, x, y)[0]
    assert score(lam) < min(score(lam * 1.1), score(lam / 1.1))
    change = np.diff(model.tune(x, y, "reml", [lam, 30 * lam]).scores)[0]
    assert change == pytest.approx(score(30 * lam) - score(lam), abs=1e-3)


def test_overdispersed_counts_are_smoothed_as_their_independent_units():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    y = rng.poisson(np.exp(1 + np.sin(6 * x)))
    plain, over = (
        mbs.Model(mbs.Mesh.regular(50), mbs.Sobolev(2, ell=2), loss=mbs.Poisson(flag))
        for flag in (False, True)
    )
    lam = likeliest(plain, x, y)[0]
    assert likeliest(over, x, 20 * y)[0] == pytest.approx(20 * lam, rel=0.1)


def test_the_finer_of_two_scales_is_found():
    x = np.arange(5000.0)
    y = np.sin(x / 4) + np.random.default_rng(0).normal(0, 0.5, 5000)
    model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(2, ell=2))
    fit = model.fit(x, y, likeliest(model, x, y)[0])
    assert np.std(fit.values - np.sin(x / 4)) < 0.25


@pytest.mark.parametrize(
    "orders, size", [([(1,), (2,)], 25), ([(2,), (4,)], 90), ([(2, 0), (1, 1), (0, 2)], 9)]
)
@pytest.mark.parametrize("in_a_sum", [False, True])
def test_open_scales_are_the_likeliest(orders, size, in_a_sum):
    rng, p = np.random.default_rng(0), len(orders[0])
    x = rng.random((150, p))
    y = np.sin(7 * x[:, 0]) + (x[:, -1] > 0.5) * x[:, 0] + 0.2 * rng.normal(size=150)
    mesh, penalty = mbs.Mesh.regular(size, (0, 1)), mbs.Sobolev(orders, 2, "auto")
    parts = mbs.Model(mesh, mbs.Sobolev(orders, 2), 1).discretize(x)
    design, roots = parts.interpolation.toarray(), parts.differences
    roots = [np.sqrt(roots[q][1])[:, None] * roots[q][0].toarray() for q in orders]
    free = linalg.null_space(np.vstack([root / np.abs(root).max() for root in roots]), 1e-12)
    contrasts, rest = linalg.null_space((design @ free).T), linalg.null_space(free.T)

    def score(logs):
        root = np.vstack(
            [np.exp(log / 2) * own @ rest for log, own in zip(logs, roots, strict=True)]
        )
        effects = contrasts.T @ design @ rest @ np.linalg.inv(np.linalg.qr(root, "r"))
        covariance, z = np.eye(len(effects)) + effects @ effects.T / 150, contrasts.T @ y
        return (
            len(z) * np.log(z @ np.linalg.solve(covariance, z)) + np.linalg.slogdet(covariance)[1]
        )

    if in_a_sum:  # a constant column is aliased with the intercept, and changes nothing
        terms = mbs.Smooth(list(range(p)), mesh, penalty, 1), mbs.Linear(p)
        fit = mbs.Additive(*terms).fit(np.column_stack([x, np.ones(150)]), y)
        found = np.log(fit.terms[0].lam * np.array(fit.model.terms[0].penalty.scales))
    else:
        fit = mbs.Model(mesh, penalty, 1).tune(x, y, "reml").best
        found = np.log(fit.lam * np.array(fit.model.penalty.scales))
    assert score(found) < optimize.minimize(score, found, method="Nelder-Mead").fun + 0.1
