"""Losses on the data that they meet in practice, and shapes that hold between the knots."""

from math import inf

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from samples import sample, uneven

import mbs_model as mbs
from mbs_model import Bounded, Mesh, Model, Sobolev

LOGISTIC, POISSON = mbs.Logistic(), mbs.Poisson()
X = np.linspace(0, 1, 120)
WAVE = np.sin(7 * X)


def draws():
    return np.random.default_rng(0)


AWKWARD = {
    "counts in the millions": (POISSON, draws().poisson(5e6 * np.exp(WAVE))),
    "counts from none to millions": (POISSON, draws().poisson(np.exp(6 + 9 * WAVE))),
    "runs of zeros": (POISSON, draws().poisson(20 * (WAVE > 0.5))),
    "two events": (POISSON, np.isin(np.arange(120), [40, 70])),
    "tiny rates": (POISSON, 1e-9 * draws().poisson(3 * np.exp(WAVE))),
    "booleans": (LOGISTIC, draws().uniform(size=120) < 0.5 + 0.4 * WAVE),
    "runs of one class": (LOGISTIC, WAVE > 0.3),
    "proportions": (LOGISTIC, draws().binomial(5, 0.5 + 0.49 * WAVE) / 5),
    "rare proportions": (LOGISTIC, draws().binomial(10**7, 1e-6 * np.exp(WAVE)) / 1e7),
    "wild outliers": (mbs.Huber(0.1), WAVE + 1e6 * (np.arange(120) % 17 == 0)),
    "narrow huber": (mbs.Huber(1e-5), WAVE + draws().standard_cauchy(120)),
}


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize(("order", "ell"), [(1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_meet_the_optimality_conditions(name, order, ell, solver):
    """No step along a node, a jump or a hinge lowers the objective, anywhere on the path."""
    loss, y = AWKWARD[name]
    model = Model(Mesh.regular(15), Sobolev(order, ell), loss=loss)
    path = model.path(X, y, 4, solver=solver)
    dense = reference.Problem(model, path[0].mesh, X, y)
    jumps = np.tri(15)
    directions = np.vstack([np.eye(15), jumps, jumps.T, jumps @ jumps / 15])
    for fit in path:
        objective = dense.objective(fit.values, fit.lam)
        allowed = 1e-6 * dense.divisor(objective) + 1e-14 * abs(objective)
        assert fit.converged and abs(fit.objective - objective) <= allowed
        for step in (-0.1, -1e-3, 1e-3, 0.1):
            nearby = [dense.objective(fit.values + step * d, fit.lam) for d in directions]
            assert min(nearby) >= objective - allowed


@pytest.mark.parametrize("ell", [1, 2])
def test_rates_with_exposures_are_pooled_counts(ell):
    exposure = draws().integers(1, 6, 120)
    counts = draws().poisson(np.exp(WAVE).repeat(exposure))
    rates = np.add.reduceat(counts, np.cumsum(exposure) - exposure) / exposure
    model = Model(Mesh.regular(15), Sobolev(2, ell), loss=POISSON)
    pooled = model.fit(X, rates, 1e-4, weights=exposure)
    single = model.fit(X.repeat(exposure), counts, 1e-4)
    assert_allclose(pooled.values, single.values, atol=1e-5)
    assert pooled.objective == pytest.approx(single.objective, rel=1e-9)
    assert pooled.predict(X) @ exposure == pytest.approx(counts.sum(), rel=1e-6)
    assert_allclose(pooled.predict(X), np.exp(pooled.predict(X, link=True)))


def test_booleans_are_zeros_and_ones():
    model, y = Model(Mesh.regular(15), Sobolev(1), loss=LOGISTIC), AWKWARD["booleans"][1]
    fit = model.fit(X, y, 0.01)
    assert_array_equal(fit.values, model.fit(X, 1.0 * y, 0.01).values)
    assert_allclose(fit.predict(X), 1 - model.fit(X, ~y, 0.01).predict(X), atol=1e-6)


@pytest.mark.parametrize("tau", [0.01, 0.3, 0.9])
def test_a_quantile_fit_leaves_its_share_of_the_rows_below(tau):
    x, y = sample(400)
    residual = y - Model(Mesh.regular(15), Sobolev(2), loss=mbs.Quantile(tau)).fit(
        x, y, 1e-4
    ).predict(x)
    assert np.mean(residual < -1e-6) <= tau <= np.mean(residual < 1e-6)


@pytest.mark.parametrize(("loss", "bad"), [(LOGISTIC, -1), (LOGISTIC, 2), (POISSON, -1e-9)])
def test_y_outside_the_range_of_the_loss(loss, bad):
    with pytest.raises(mbs.DataError, match="row 2, outside the range"):
        Model(Mesh.at_data(), Sobolev(1), loss=loss).fit(range(4), [0, 1, bad, 1], 0.1)


GRID = reference.nodes([np.linspace(0, 1, 8)] * 2)
NO_FINITE_FIT = {
    "no events": (POISSON, Sobolev(1), X, 0 * X, 0.1),
    "events at one end": (POISSON, Sobolev(2), X, 3 * (X == 1), 0.1),
    "events at one point": (POISSON, Sobolev(3, ell=2), X, 3 * (X[50] == X), 0.1),
    "a zero, and no penalty": (POISSON, Sobolev(1), X, 3 * (X > 0.3), 0),
    "one class": (LOGISTIC, Sobolev(1, ell=2), X, X >= 0, 0.1),
    "split by a line": (LOGISTIC, Sobolev(2, ell=inf), X, X > 0.4, 0.1),
    "split but for a tie": (LOGISTIC, Sobolev(2), [0, 1, 1, 2], [0, 0, 1, 1], 0.1),
    "split by a parabola": (LOGISTIC, Sobolev(3), X, abs(X - 0.5) < 0.2, 0.1),
    "split by a plane": (LOGISTIC, Sobolev.total(2, 2), GRID, GRID @ [1, 2] > 1.2, 0.1),
    "an empty row of a table": (POISSON, Sobolev([(1, 1)]), GRID, GRID[:, 0] > 0.2, 0.1),
}


@pytest.mark.parametrize("name", NO_FINITE_FIT)
def test_data_with_no_finite_fit_are_refused_until_it_is_bounded(name):
    loss, penalty, x, y, lam = NO_FINITE_FIT[name]
    model = Model(Mesh.regular(6), penalty, loss=loss)
    for call in (
        model.fit,
        lambda *data: model.compile(*data).solve(),
        lambda x, y, lam: model.tune(x, y, lams=[lam]),
    ):
        with pytest.raises(mbs.DataError, match="No finite fit.*Bounded"):
            call(x, y, lam)
    bounded = Model(model.mesh, penalty, loss=loss, constraints=[Bounded(-4, 4)]).fit(x, y, lam)
    assert bounded.converged and np.abs(bounded.values).max() <= 4 + 1e-6


def test_one_row_on_the_wrong_side_makes_the_fit_finite():
    x = np.linspace(0, 1, 5000)
    y = x > 0.5
    y[2403] = True
    assert Model(Mesh.regular(10), Sobolev(2), loss=LOGISTIC).fit(x, y, 0.1).converged


SIGNS = {mbs.Increasing: (1, 1), mbs.Decreasing: (1, -1), mbs.Convex: (2, 1), mbs.Concave: (2, -1)}


@pytest.mark.parametrize("axis", [None, 0, 1])
@pytest.mark.parametrize(
    ("shape", "k"), [(shape, k) for shape in SIGNS for k in range(SIGNS[shape][0] - 1, 5)]
)
def test_a_shape_holds_between_the_knots(shape, k, axis):
    (order, sign), dimension = SIGNS[shape], 1 if axis is None else 2
    x, noise = sample(200, dimension)
    along = x.reshape(200, -1)[:, axis or 0]
    y = sign * (4 * (along > 0.5) if order == 1 else 12 * abs(along - 0.5)) + noise
    mesh, penalty = Mesh(*[uneven(7)] * dimension), Sobolev.axial(1, dimension, ell=2)
    at = reference.nodes([np.linspace(0, 1, 150)] * dimension)

    def worst(constraints):
        fit = Model(mesh, penalty, k, constraints=constraints).fit(x, y, 1e-4)
        values = fit.predict(at).reshape((150,) * dimension)
        assert np.ptp(values) > 3
        return (sign * np.diff(values, order, axis or 0)).min()

    assert worst([]) < -1e-4 and worst([shape(axis or 0)]) > -1e-8


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("k", [0, 1, 2, 3])
def test_bounds_hold_between_the_knots(k, periodic):
    y, mesh = 1.4 * (abs(X - 0.5) < 0.2) - 0.2, Mesh.regular(12, (0, 1), periodic)
    fit = Model(mesh, Sobolev(k + 1), constraints=[Bounded(0, 1)]).fit(X, y, 1e-9)
    values = fit.predict(np.linspace(0, 1, 2000))
    assert -1e-7 < values.min() < 0.01 and 0.99 < values.max() < 1 + 1e-7


@pytest.mark.parametrize(
    ("mesh", "penalty", "rows"),
    [
        (Mesh.at_data(), Sobolev(2), 300),
        (Mesh.at_data(), Sobolev(2, ell=2), 300),
        (Mesh.regular(200), Sobolev(4, ell=2), 1000),
    ],
    ids=str,
)
def test_concave_fits_converge_on_fine_meshes(mesh, penalty, rows):
    at = np.linspace(0.01, 0.99, 99)
    for fit in Model(mesh, penalty, constraints=[mbs.Concave()]).path(*sample(rows), 6):
        assert fit.converged and np.diff(fit.predict(at), 2).max() < 1e-6


@pytest.mark.parametrize("far", [1e3, 1e9, 1e20])
def test_a_bound_that_is_far_away_changes_nothing(far):
    def values(upper):
        model = Model(Mesh.regular(15), Sobolev(2), constraints=[Bounded(0, upper)])
        return model.fit(X, WAVE, 1e-3).values

    assert_allclose(values(far), values(None), atol=1e-4)


def test_bounds_that_cannot_both_hold():
    with pytest.raises(mbs.SolverError, match="cannot all hold"):
        Model(Mesh.regular(5), Sobolev(1), constraints=[Bounded(2), Bounded(0, 1)]).fit(X, WAVE, 1)
