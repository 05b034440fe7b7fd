"""The check of the residuals finds the faults that were planted, and no others."""

import numpy as np
import pytest
from scipy import signal

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

X = np.random.default_rng(0).random(1000)
NOISE = np.random.default_rng(1).normal(0, 0.3, 1000)
SERIAL, WAVE = signal.lfilter([1], [1, -0.6], NOISE), np.sin(6 * X)
MODEL = Model(Mesh.regular(60), Sobolev(2, ell=2))


def test_clean_data_pass():
    rng = np.random.default_rng(2)
    samples = WAVE + rng.normal(0, 0.3, (30, 1000))
    assert sum(bool(MODEL.fit(X, y, 1e-5).check(X, y).warnings) for y in samples) <= 1
    points = rng.random((1000, 2))
    y = np.sin(3 * points).sum(axis=1) + NOISE
    check = (
        Model(Mesh.regular(12), Sobolev.total(2, 2, ell=2)).fit(points, y, 1e-5).check(points, y)
    )
    assert "Nothing looks wrong" in str(check) and "Nothing" in check._repr_html_()


@pytest.mark.parametrize(
    "y, message",
    [
        (WAVE + SERIAL[np.argsort(np.argsort(X))], "Neighbouring residuals"),
        (WAVE + SERIAL, "successive rows"),
        (WAVE + NOISE * (0.2 + 2 * X), "times as large"),
        (WAVE + NOISE + 5 * (np.arange(1000) % 250 == 0), "4 of the rows"),
    ],
)
def test_faults_of_the_noise(y, message):
    (warning,) = MODEL.fit(X, y, 1e-5).check(X, y).warnings
    assert message in warning


def test_the_serial_correlation_is_that_of_the_noise():
    x, y = np.sort(X), np.sin(6 * np.sort(X)) + SERIAL
    check = MODEL.fit(x, y, 1e-4).check(x[::-1], y[::-1])
    assert check.serial_correlation == pytest.approx(0.6, abs=0.07)
    assert not check.mesh_too_coarse


@pytest.mark.parametrize("order, ell", [(1, 1), (2, 2)])
def test_a_coarse_mesh(order, ell):
    y = np.sin(25 * X) + NOISE
    fit = Model(Mesh.regular(9), Sobolev(order, ell=ell)).fit(X, y, 1e-8)
    assert fit.check(X, y).mesh_too_coarse


def test_overdispersed_counts():
    y = 4 * np.random.default_rng(0).poisson(np.exp(WAVE))
    fit = Model(Mesh.regular(30), Sobolev(2, ell=2), loss=mbs.Poisson()).fit(X, y, 1e-4)
    check = fit.check(X, y)
    assert check.residuals == pytest.approx((y - fit.predict(X)) / fit.predict(X) ** 0.5)
    assert "overdispersed=True" in check.warnings[0]


def test_rows_of_no_weight_are_ignored_and_bad_rows_named():
    fit, y = MODEL.fit(X, WAVE + NOISE, 1e-5), np.where(X > 0.9, np.nan, WAVE + NOISE)
    assert len(fit.check(X, y, weights=X <= 0.9).residuals) == np.sum(X <= 0.9)
    with pytest.raises(mbs.DataError, match=f"Row {np.argmax(X > 0.9)} "):
        fit.check(X, y)


def test_a_fit_that_follows_the_noise():
    x, y = X[:300], (WAVE + NOISE)[:300]
    (warning,) = Model(Mesh.at_data(), Sobolev(2, ell=2)).fit(x, y, 1e-14).check(x, y).warnings
    assert "raise lam" in warning


def test_rare_counts_are_not_taken_for_overdispersed():
    model, mean = Model(Mesh.regular(4), Sobolev(2, ell=2), loss=mbs.Poisson()), np.exp(8 * X - 7)
    samples = np.random.default_rng(0).poisson(mean, (30, 1000))
    assert not any("overdispersed" in str(model.fit(X, y, 1).check(X, y)) for y in samples)


def test_lam_at_the_end_of_its_range():
    y = np.sin(25 * X) + 1e-3 * NOISE
    check = MODEL.tune(X, y, lams=[1e-2, 1e-4]).best.check(X, y)
    assert check.lam_at_end == "rough" and "lowest that was tried" in str(check)
