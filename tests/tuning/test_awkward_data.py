"""Automatic fits to data that mislead random folds, or that a mesh cannot see."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression
from sklearn.model_selection import KFold

import mbs_model as mbs
from mbs_model.sklearn import MeshRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*Declare that to accept it")

EVEN = mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(2, ell=2))
FOLLOWING = mbs.Model(mbs.Mesh.quantile(100), mbs.Sobolev(2, ell=2))
SURFACE = mbs.Model(mbs.Mesh.regular(16), mbs.Sobolev.total(2, 2, ell=2), rescale=True)
AUTOMATIC = MeshRegressor()


def autoregressive(rng, shape, coefficient):
    """Of variance 1, along every axis."""
    noise = rng.normal(size=np.add(shape, 50))
    for axis in range(noise.ndim):
        noise = lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], noise, axis)
    return noise[(slice(50, None),) * noise.ndim].ravel()


def noisy(rng, x, truth, noise):
    return x, truth + rng.normal(0, noise, len(truth)), truth


def correlated(rng, white=0.0):
    x = np.arange(1000.0)
    noise = autoregressive(rng, 1000, 0.8 if white else 0.5) + white * rng.normal(size=1000)
    return x, np.sin(x / 100) + 0.4 * noise / np.hypot(1, white), np.sin(x / 100)


def under_white_noise(rng):
    return correlated(rng, 1.0)


def correlated_beside_another_column(rng):
    (x, y, truth), other = correlated(rng), rng.random(1000)
    return np.column_stack([other, x]), y + other, truth + other


def correlated_field(rng):
    x = np.indices((50, 50)).reshape(2, -1).T
    truth = np.sin(x[:, 0] / 10) * np.cos(x[:, 1] / 12)
    return x, truth + 0.4 * autoregressive(rng, (50, 50), 0.6), truth


def wave(rng, rows, noise, p=1):
    x = rng.random((rows, p))
    return noisy(rng, x, np.cos(7 * x[:, 0]) + x[:, 1:].sum(axis=1), noise)


def twice(rng, rows=100, p=1):
    return [part.repeat(2, axis=0) for part in wave(rng, rows, 0.3, p)]


def twice_on_a_plane(rng):
    return twice(rng, 200, 2)


def twice_with_x_rounded(rng):
    x, y, truth = twice(rng)
    x[::2] = x[::2].astype(np.float32)
    return x, y, truth


def carried_forward(rng):
    x = np.arange(700.0)
    truth = np.cos(x / 100)
    return x, (truth[3::7] + rng.normal(0, 0.3, 100)).repeat(7), truth


def clusters(rng, p=1):
    x, y, truth = wave(rng, 600, 0.2, p)
    x[::2, 0] += 1000
    return x, y, truth


def clusters_on_a_plane(rng):
    return clusters(rng, 2)


def one_far(rng):
    x, y, truth = wave(rng, 400, 0.2)
    x[0] = 999
    return x, y, truth


def many_decades(rng):
    z = rng.normal(0, 3, 600)
    return noisy(rng, np.exp(z), np.sin(z), 0.2)


def daily(rng):
    x = np.arange(20_000.0)
    return noisy(rng, x, np.sin(2 * np.pi * x / 24), 0.3)


def weekly_on_a_trend(rng):
    x = np.arange(1500.0)
    return noisy(rng, x, np.sin(2 * np.pi * x / 7) + 2 * np.sin(x / 250), 0.3)


def piled(rng):
    z = rng.normal(0, 2, 3000)
    return expit(12 * z), 1.0 * (rng.random(3000) < expit(z)), expit(z)


def error(fit, x, truth):
    return np.sqrt(np.mean((fit.predict(x) - truth) ** 2))


CASES = [
    (correlated, AUTOMATIC, 0.13),
    (correlated, EVEN, 0.13),
    (correlated, mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(2)), 0.13),
    (under_white_noise, EVEN, 0.13),
    (correlated_beside_another_column, SURFACE, 0.13),
    (correlated_field, AUTOMATIC, 0.2),
    (twice, AUTOMATIC, 0.13),
    (twice, EVEN, 0.13),
    (twice_on_a_plane, AUTOMATIC, 0.13),
    (twice_with_x_rounded, EVEN, 0.13),
    (carried_forward, AUTOMATIC, 0.13),
    (clusters, AUTOMATIC, 0.05),
    (clusters, FOLLOWING, 0.05),
    (one_far, AUTOMATIC, 0.06),
    (one_far, FOLLOWING, 0.06),
    (many_decades, AUTOMATIC, 0.06),
    (weekly_on_a_trend, AUTOMATIC, 0.25),
    (piled, MeshRegressor(constraints=mbs.Increasing()), 0.035),
]
SLOW_CASES = [(daily, AUTOMATIC, 0.15), (clusters_on_a_plane, AUTOMATIC, 0.05)]


@pytest.mark.parametrize(
    ("sample", "model", "most", "is_disguised"),
    [*((*case, False) for case in CASES + SLOW_CASES), *((*case, True) for case in CASES)],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_the_fit_is_near_the_truth(sample, model, most, is_disguised):
    rng = np.random.default_rng(int(is_disguised))
    x, y, truth = sample(rng)
    x, unit = x.reshape(len(y), -1), 1.0
    if is_disguised:  # another sample, shuffled and in other units
        order, unit = rng.permutation(len(y)), 1e-4
        x, y, truth = -1e3 * x[order], unit * y[order], unit * truth[order]
        x = -x if getattr(model, "constraints", ()) else x
    assert error(model.fit(x, y), x, truth) < most * unit


@pytest.mark.parametrize("criterion", ["gcv", "bic", "reml"])
@pytest.mark.parametrize("sample", [correlated, twice])
def test_every_criterion_allows_for_dependent_rows(sample, criterion):
    x, y, truth = sample(np.random.default_rng(0))
    assert error(EVEN.tune(x, y, criterion).best, x, truth) < 0.13


def test_counts_with_correlated_noise_in_their_rate():
    rng = np.random.default_rng(0)
    x, logs, truth = correlated(rng)
    model = mbs.Model(EVEN.mesh, EVEN.penalty, loss=mbs.Poisson())
    fit = model.fit(x, rng.poisson(np.exp(3 + logs)))
    assert np.std(fit.predict(x, link=True) - truth) < 0.13


def test_a_candidate_needs_rows_for_what_it_leaves_free():
    x = np.random.default_rng(0).random((25, 3))

    def y_at(x):  # free under order 3, which has ten such functions
        return x[:, 0] * x[:, 1] + (x**2).sum(axis=1)

    regressor = MeshRegressor().fit(x, y_at(x))
    assert min(map(sum, regressor.model_.penalty.orders)) == 2
    assert np.abs(regressor.predict(x / 2 + 0.25) - y_at(x / 2 + 0.25)).max() < 1e-3


def test_copies_give_the_fit_and_the_band_of_the_rows_themselves():
    x, y, _ = twice(np.random.default_rng(0))
    copied, once = EVEN.fit(x, y), EVEN.fit(x[::2], y[::2])
    assert copied.lam == pytest.approx(once.lam)
    assert copied.standard_error(x).mean() == pytest.approx(once.standard_error(x).mean(), rel=0.1)


@pytest.mark.parametrize("sample", [correlated, twice, one_far])
def test_given_folds_are_used_as_given(sample):
    x, y, _ = sample(np.random.default_rng(0))
    labels, lam = np.arange(len(y)) % 4, 1e-3
    mesh = FOLLOWING.discretize(x).mesh
    model, squares = mbs.Model(mesh, FOLLOWING.penalty), np.empty(len(y))
    for test in (labels == label for label in range(4)):
        squares[test] = (y[test] - model.fit(x[~test], y[~test], lam).predict(x[test])) ** 2
    assert model.tune(x, y, lams=[lam], folds=labels).scores[0] == pytest.approx(squares.mean())


def test_the_estimator_heeds_given_folds_where_the_likelihood_is_misled():
    x, y, truth = correlated(np.random.default_rng(0))
    blocks = np.arange(1000) // 25 % 5
    splits = [(np.flatnonzero(blocks != at), np.flatnonzero(blocks == at)) for at in range(5)]
    regressor = MeshRegressor(order=2, ell=2, cv=splits).fit(x[:, None], y)
    assert error(regressor, x[:, None], truth) < 0.13


@pytest.mark.parametrize("folds", [5, KFold(3)], ids=["count", "given"])
@pytest.mark.parametrize(
    ("sample", "model"), [(one_far, EVEN), (clusters, EVEN), (clusters_on_a_plane, SURFACE)]
)
def test_a_mesh_that_cannot_see_the_data_is_reported(sample, model, folds):
    x, y, _ = sample(np.random.default_rng(0))
    with pytest.warns(UserWarning, match=r"cannot see the data.*Mesh\.quantile"):
        model.tune(x, y, lams=5, folds=folds)


@pytest.mark.parametrize("sample", [daily, weekly_on_a_trend])
def test_a_mesh_too_coarse_for_a_cycle_is_reported(sample):
    with pytest.warns(UserWarning, match="too coarse.*more knots"):
        EVEN.fit(*sample(np.random.default_rng(0))[:2])


@pytest.mark.parametrize(("distinct", "knots"), [(100, 30), (29, 30), (12, 13)])
def test_ties_take_no_knots_from_a_quantile_mesh(distinct, knots):
    x = np.append(np.zeros(900), np.random.default_rng(0).random(distinct))
    mesh = mbs.Model(mbs.Mesh.quantile(30), mbs.Sobolev(1)).discretize(x).mesh
    assert mesh.shape == (knots,)


@pytest.mark.parametrize("mesh", [mbs.Mesh.at_data(), mbs.Mesh.quantile(50)], ids=repr)
def test_a_declared_calibration_of_piled_scores_converges(mesh):
    x, y, truth = piled(np.random.default_rng(0))
    fit = mbs.Model(mesh, mbs.Sobolev(1), constraints=mbs.Increasing()).fit(x, y)
    assert fit.converged and error(fit, x, truth) < 0.035


def test_at_lam_zero_that_calibration_is_isotonic_regression():
    x, y, _ = piled(np.random.default_rng(0))
    model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1), constraints=mbs.Increasing())
    ranks = np.unique(x, return_inverse=True)[1]  # scikit-learn merges x within 1e-15
    expected = IsotonicRegression().fit_transform(ranks, y)
    np.testing.assert_allclose(model.fit(x, y, 0).predict(x), expected, atol=1e-3)


def test_a_fine_surface_under_first_derivatives_is_reported():
    x, y, _ = wave(np.random.default_rng(0), 100, 0.2, 2)
    with pytest.warns(UserWarning, match="spike at one row"):
        mbs.Model(mbs.Mesh.regular(30), mbs.Sobolev.axial(1, 2)).fit(x, y)


def test_a_default_mesh_that_a_cycle_nearly_fills_is_refined():
    rng, t = np.random.default_rng(0), np.arange(508.0)
    fit = mbs.Additive(mbs.Smooth(0)).fit(t, np.sin(t * 2 * np.pi / 52) + rng.normal(0, 0.6, 508))
    assert fit.terms[0].mesh.shape[0] > 30
