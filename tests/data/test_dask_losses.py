"""Under every smooth loss, Dask input gives the fits of the same rows in memory."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Model, Smooth, Sobolev
from mbs_model.data.dask.graph import Partitions
from mbs_model.tuning import search

ROWS, RANDOM = 900, np.random.default_rng(0)
U, V = np.sort(RANDOM.random(ROWS)), RANDOM.random(ROWS)  # sorted, so that partitions differ
G = RANDOM.choice(list("abc"), ROWS)
OFFSET, WEIGHTS = RANDOM.normal(0, 0.3, ROWS), RANDOM.integers(0, 4, ROWS).astype(float)
MEAN = np.exp(np.sin(6 * U) + 0.5 * V + 0.4 * (G == "b") + OFFSET)
FRAME = pd.DataFrame({"u": U, "v": V, "g": G})
LINE = Mesh.regular(15, (0, 1))


class OwnPoisson(mbs.Loss):
    y_range = 0.0, np.inf

    def value(self, y, eta):
        return np.exp(eta) - y - y * (eta - np.log(y + (y == 0)))

    def derivatives(self, y, eta):
        return np.exp(eta) - y, np.exp(eta)

    def mean(self, eta):
        return np.exp(eta)

    def variance(self, mean):
        return mean


RESPONSES = {
    mbs.Poisson(): RANDOM.poisson(MEAN),
    mbs.Poisson(overdispersed=True): 2 * RANDOM.poisson(MEAN / 2),
    mbs.Logistic(): RANDOM.random(ROWS) < MEAN / (1 + MEAN),
    mbs.Gamma(): RANDOM.gamma(3, MEAN / 3),
    mbs.NegativeBinomial(): RANDOM.poisson(RANDOM.gamma(2, MEAN / 2)),
    mbs.Tweedie(): RANDOM.gamma(2 * RANDOM.poisson(MEAN**0.5), MEAN**0.5 / 2),
    mbs.Huber(0.5): 40 + np.log(MEAN) + 0.3 * RANDOM.standard_t(3, ROWS),
    OwnPoisson(): RANDOM.poisson(MEAN),
}
COUNTS = RESPONSES[mbs.Poisson()]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def lazy(values):
    if isinstance(values, pd.DataFrame):
        return dd.from_pandas(values, 3)
    return da.from_array(values, ((400, 0, 500),)) if np.ndim(values) else values


def both(call, x, y, *arguments, **columns):
    parts = {name: lazy(values) for name, values in columns.items()}
    return call(lazy(x), lazy(y), *arguments, **parts), call(x, y, *arguments, **columns)


def assert_same(fit, expected, x, rtol=1e-5):
    assert fit.converged and 0 <= fit.gap < 1e-6
    assert fit.objective == pytest.approx(expected.objective, abs=rtol * 1e-2)
    assert_allclose(fit.interval(x), expected.interval(x), rtol=10 * rtol)
    for name in ("df", "dispersion", "aic"):
        assert (getattr(fit, name) or 0) == pytest.approx(
            getattr(expected, name) or 0, rel=10 * rtol
        )
    shares = (own.summary().deviance_explained for own in (fit, expected))
    assert_allclose(*shares, rtol=10 * rtol)


@pytest.mark.parametrize("loss", RESPONSES, ids=repr)
def test_a_curve_at_a_given_lam(loss):
    model, weights = Model(LINE, Sobolev(2), loss=loss), WEIGHTS
    weights = np.ones(ROWS) if isinstance(loss, mbs.Huber) else weights
    fits = both(model.fit, U, RESPONSES[loss], 1e-3, weights=weights, offset=OFFSET)
    assert_same(*fits, U[::50])


@pytest.mark.parametrize("loss", RESPONSES, ids=repr)
def test_a_sum_with_its_lams_chosen(loss):
    terms = Smooth("u", LINE), Smooth("v", LINE, Sobolev(1)), Factor("g")
    model = Additive(*terms, loss=loss, noise="independent")
    assert_same(*both(model.fit, FRAME, RESPONSES[loss], offset=OFFSET), FRAME[::50], 1e-3)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_constraints_and_a_constant_offset(solver):
    model = Model(LINE, Sobolev(2, ell=2), loss=mbs.Poisson(), constraints=[mbs.Decreasing()])
    fit, expected = both(
        lambda *a, **k: model.fit(*a, solver=solver, **k), U, COUNTS, 1e-4, offset=2
    )
    assert fit.converged and fit.objective - expected.objective <= fit.gap + 1e-12 < 1e-6
    assert_allclose(fit.values, expected.values, atol=1e-4)


@pytest.mark.parametrize("criterion", ["cv", "gcv", "bic", "reml"])
def test_each_criterion_scores_as_in_memory(criterion):
    model = Model(LINE, Sobolev(2, ell=2), loss=mbs.Poisson(), noise="independent")
    options = criterion, np.geomspace(1e-3, 1e-7, 3), np.arange(ROWS) % 2
    tuning, expected = both(model.tune, U, COUNTS, *options, offset=OFFSET)
    assert_allclose(tuning.scores, expected.scores, rtol=1e-5)


def test_many_rows_are_scored_on_a_quadratic_model_in_few_passes(monkeypatch):
    passes, reduce = [], Partitions.reduce
    monkeypatch.setattr(Partitions, "reduce", lambda *a: passes.append(1) or reduce(*a))
    monkeypatch.setattr(search, "MANY_ROWS", ROWS)
    model = Model(LINE, Sobolev(2), loss=mbs.Poisson(), noise="independent")
    tuning, exact = both(model.tune, U, COUNTS, "cv", 50, np.arange(ROWS) % 5, offset=OFFSET)
    assert len(passes) < 45
    assert (
        exact.scores[np.abs(exact.lams / tuning.best.lam - 1).argmin()] - exact.scores.min() < 1e-3
    )
    assert tuning.scores.min() == pytest.approx(exact.scores.min(), abs=2e-3)


def test_overdispersion_is_warned_of():
    with pytest.warns(UserWarning, match="counts vary 2"):
        Additive(Smooth("u", LINE), loss=mbs.Poisson()).fit(lazy(FRAME), lazy(2 * COUNTS))


def test_lam_max_a_path_and_a_lone_term():
    model = Model(LINE, Sobolev(1), loss=mbs.Poisson())
    assert_allclose(*both(model.lam_max, U, COUNTS))
    for pair in zip(*both(model.path, U, COUNTS, [1e-2, 1e-3]), strict=True):
        assert_same(*pair, U[::50])
    lone = Additive(Smooth("u", LINE), loss=mbs.Poisson())
    assert_allclose(*(fit.intercept for fit in both(lone.fit, FRAME, COUNTS, 1e-5)), rtol=1e-5)


def test_an_unfinished_fit_has_a_true_gap():
    model = Model(LINE, Sobolev(2), loss=mbs.Poisson())
    with pytest.warns(mbs.ConvergenceWarning):
        early = model.fit(lazy(U), lazy(COUNTS), 1e-4, solver=mbs.InteriorPoint(max_iter=12))
    assert 1e-6 < early.objective - model.fit(U, COUNTS, 1e-4).objective <= early.gap


def test_what_is_refused():
    model = Additive(Linear("u"), Factor("g"), loss=mbs.Logistic())
    with pytest.raises(mbs.DataError, match="'u'.* separates"):
        model.fit(lazy(FRAME), lazy(U > 0.6))
    with pytest.raises(mbs.DataError, match="row 0 of partition"):
        model.fit(lazy(FRAME), lazy(U - 1))
    with pytest.raises(mbs.SpecError, match="rows in memory"):
        Model(LINE, Sobolev(2), loss=mbs.Poisson()).compile(lazy(U), lazy(COUNTS), 1.0)
