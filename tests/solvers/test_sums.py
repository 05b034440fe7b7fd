"""The working set on sums, beside the interior-point method, which shares none of its steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import response, table

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Smooth, Sobolev
from mbs_model.tuning import likelihood

FRAME, ETA = table(600)
FRAME["many"] = [f"level {row % 280}" for row in range(600)]
LINE, CURVE = Mesh.regular(30), Sobolev(2, ell=2)
SUMS = {
    "orders 1 to 4": [Smooth(name, LINE, Sobolev(q + 1)) for q, name in enumerate("abcz")],
    "beside ell = 2": [Smooth("a", LINE, CURVE), Smooth("b", LINE, Sobolev(1)), Factor("g")],
    "a smooth part and steps": [Smooth("b", LINE, CURVE), Smooth("b", LINE, Sobolev(1), name="s")],
    "twice the same": [Smooth("b", LINE, Sobolev(1)), Smooth("b", LINE, Sobolev(1), name="s")],
    "by level": [Smooth("a", LINE, Sobolev(2), by="g"), Factor("g"), Linear("z")],
    "a large factor": [Smooth("a", LINE, Sobolev(2)), Factor("many", random=True)],
    "a large curve": [Smooth("b", Mesh.regular(400), Sobolev(2)), Smooth("a", LINE, Sobolev(1))],
    "a large ell = 2 curve": [Smooth("b", LINE, Sobolev(1)), Smooth("a", Mesh.regular(300), CURVE)],
    "the language": [
        Smooth("a", LINE, Sobolev(mbs.Derivative(2) + 9 * mbs.Derivative(0))),
        Smooth("b", LINE, Sobolev(1, weight=lambda x: abs(x - 0.5) > 0.03)),
        Smooth("c", Mesh.quantile(20), Sobolev(3), 2, interpolation="spline"),
        Smooth("z", LINE, Sobolev(0)),
    ],
}


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson(), mbs.Huber(0.3)], ids=repr)
@pytest.mark.parametrize("name", SUMS)
def test_it_reaches_the_optimum_and_counts_its_df(name, loss):
    model, y = Additive(*SUMS[name], loss=loss), response(ETA, loss)
    fit, other = (model.fit(FRAME, y, 3e-4, solver=s) for s in ("auto", "interior_point"))
    assert fit.method == "active_set" and 0 <= fit.gap < 1e-7
    assert -other.gap <= fit.objective - other.objective <= fit.gap + 1e-10  # of rounding
    assert_allclose(fit.predict(FRAME), other.predict(FRAME), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["beside ell = 2", "twice the same", "a large factor"])
def test_its_df_are_the_divergence_of_the_fit(name):
    rows, model = FRAME[:60], Additive(*SUMS[name])
    y, step = response(ETA)[:60], 1e-6
    fit = model.fit(rows, y, 2e-3)
    moved = [model.fit(rows, y + step * unit, 2e-3).predict(rows) for unit in np.eye(60)]
    assert np.trace(moved - fit.predict(rows)) / step == pytest.approx(fit.df, abs=1e-3)


@pytest.mark.parametrize("lam", [1e-300, 1e-15, 1e12, 1e300])
def test_extreme_lams(lam):
    model, y = Additive(*SUMS["beside ell = 2"]), response(ETA)
    for step in (1, -1):
        fit = model.fit(FRAME, y, [lam, 1e-3][::step])
        limit = model.fit(FRAME, y, [np.clip(lam, 1e-15, 1e3), 1e-3][::step], solver="clarabel")
        assert fit.objective == pytest.approx(limit.objective, rel=1e-5)


def test_a_ring_is_left_to_the_interior_point():
    model = Additive(Smooth("a", Mesh.regular(9, (0, 1), periodic=True), Sobolev(1)), Factor("g"))
    assert model.fit(FRAME, ETA, 1e-3).method == "interior_point"
    with pytest.raises(mbs.SpecError, match="not periodic"):
        model.fit(FRAME, ETA, 1e-3, solver="active_set")


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson()], ids=repr)
def test_backfitting_starts_as_well_as_reml_does(loss, monkeypatch):
    rng, mesh = np.random.default_rng(0), Mesh.regular(130)
    x = rng.random((2000, 4))
    x[:, 3] = x[:, 0] + 0.1 * rng.normal(size=2000)  # of no use, but like a column that is
    eta = np.sin(6 * x[:, 0]) + 0.5 * np.sin(120 * x[:, 1]) + (x[:, 2] > 0.5)
    y = rng.poisson(np.exp(eta)) if loss == mbs.Poisson() else rng.normal(eta, 0.5)
    penalties = Sobolev(2), CURVE, Sobolev(1), Sobolev(1)
    model = Additive(*(Smooth(j, mesh, own) for j, own in enumerate(penalties)), loss=loss)
    quick = model.fit(x, y)
    monkeypatch.setattr(likelihood, "LARGE_SUM", 10**9)
    exact = model.fit(x, y)
    errors = [np.std(fit.predict(x, link=True) - eta) for fit in (quick, exact)]
    assert quick.lams != exact.lams and errors[0] < min(1.03 * errors[1], 0.15)
