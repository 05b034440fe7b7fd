"""Jumps and change points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

STEPS, KINKS = (Model(Mesh.at_data(), Sobolev(order)) for order in (1, 2))


def test_jumps_are_in_the_users_units():
    assert_allclose(STEPS.fit([0, 10, 20, 30], [0, 0, 3, 3], 0.5).jumps, [2])
    x = np.array([0, 10, 25, 30, 50, 70, 100])
    fit = KINKS.fit(x, 2 * np.abs(x - 30) - np.abs(x - 70), 0)
    assert_allclose([fit.breakpoints, fit.jumps], [[30, 70], [4, -2]])
    ring = Model(Mesh.regular(4, (0, 4), periodic=True), Sobolev(1)).fit(range(4), [5, 0, 0, 1], 0)
    assert_allclose([ring.breakpoints, ring.jumps], [[0.5, 2.5, 3.5], [-5, 1, 4]])


def test_two_steps_in_much_noise():
    x = np.arange(12_000)
    y = 15 * ((x > 4000) & (x < 7000)) + np.random.default_rng(0).normal(0, 6, len(x))
    assert_allclose(STEPS.fit(x, y).changes(), [4000, 7000], atol=3)


@pytest.mark.parametrize("mesh", [Mesh.at_data(), Mesh.regular(40)])
@pytest.mark.parametrize("noise", [1e-3, 0.05])
def test_kinks(mesh, noise):
    x, rng = np.linspace(0, 1, 1000), np.random.default_rng(0)
    y = np.abs(x - 0.3) - 2 * np.abs(x - 0.71) + rng.normal(0, noise, 1000)
    assert_allclose(Model(mesh, Sobolev(2)).fit(x, y).changes(), [0.3, 0.71], atol=0.02)


def test_a_misplaced_kink_is_not_reported_with_the_one_that_makes_up_for_it():
    rng = np.random.default_rng(0)
    x, group = rng.random(2000), rng.integers(0, 3, 2000)
    y = np.abs(x - 0.4) + 0.1 * group + rng.normal(0, 0.05, 2000)
    assert_allclose(Model(Mesh.regular(200), Sobolev(2)).fit(x, y).changes(), [0.4], atol=0.02)


@pytest.mark.parametrize("model", [STEPS, KINKS])
def test_noise_has_no_changes_though_it_has_breakpoints(model):
    x, found = np.arange(300), 0
    for y in np.random.default_rng(0).normal(size=(30, 300)):
        found += bool(len(model.fit(x, y, model.lam_max(x, y) / 10).changes()))
    assert found <= 3


def test_a_change_in_counts_across_the_seam_of_a_period():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 24, 20_000)
    model = Model(Mesh.regular(24, (0, 24), periodic=True), Sobolev(1), loss=mbs.Poisson())
    changes = model.fit(x, rng.poisson(np.where(x < 9.2, 9, 2)), 1e-3).changes()
    assert_allclose(np.sort((changes + 1) % 24 - 1), [0, 9.2], atol=0.2)


def test_other_penalties_have_none():
    fit = Model(Mesh.at_data(), Sobolev(1, ell=2)).fit([0, 1, 2], [0, 1, 1], 1)
    assert fit.jumps is None
    with pytest.raises(mbs.SpecError, match="ell=1"):
        fit.changes()


def test_values_beside_differences_mark_no_change():
    x = np.arange(1000.0)
    y = ((x >= 400) & (x < 600)) + np.random.default_rng(0).normal(0, 0.2, 1000)
    fit = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1) + 0.02 * mbs.Sobolev(0)).fit(x, y)
    assert fit.changes().tolist() == [399.5, 599.5]
    assert (
        fit.breakpoints.tolist()
        == (np.flatnonzero(np.abs(np.diff(fit.values)) > 1e-9) + 0.5).tolist()
    )


def test_uneven_noise_makes_no_change_and_hides_none():
    x, model, false = np.arange(500.0), mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1)), 0
    for seed in range(30):
        y = np.random.default_rng(seed).normal(1.5 * (x >= 200), np.where(x >= 450, 4, 1))
        is_true = np.abs(model.fit(x, y, 0.01).changes() - 199.5) < 15
        assert is_true.any()
        false += not is_true.all()
    assert false <= 3


def test_spikes_are_few_and_leave_the_noise():
    rng, t = np.random.default_rng(0), np.arange(600.0)
    y, places = t / 300 + rng.normal(0, 0.2, 600), np.sort(rng.choice(600, 10, replace=False))
    y[places] += 4
    spikes = mbs.Smooth(0, mbs.Mesh.at_data(), mbs.Sobolev(0), name="spikes")
    fit = mbs.Additive(mbs.Smooth(0), spikes).fit(t, y)
    found = fit.terms["spikes"].breakpoints
    assert set(places) <= set(found) and len(found) <= 13
    assert fit.dispersion == pytest.approx(0.04, rel=0.25)
