"""What noise="auto" adopts, and that it leaves independent rows alone."""

import numpy as np
import pytest
from samples import autoregressive

import mbs_model as mbs
from mbs_model import AR1, Additive, Clusters, Factor, Linear, Mesh, Model, Smooth, Sobolev
from mbs_model.diagnostics.structural_kernels import DIFFUSE, deviance

pytestmark = pytest.mark.filterwarnings("error:.*Declare that to accept it")

SPLINE = Model(Mesh.regular(200), Sobolev(2, ell=2))
CLEAN = {
    "smooth": lambda rng, x: rng.normal(np.sin(9 * x), 0.3),
    "fast": lambda rng, x: rng.normal(np.sin(150 * x), 0.2),
    "steps": lambda rng, x: rng.normal(np.floor(8 * x) % 3, 0.2),
    "short steps": lambda rng, x: rng.normal(rng.normal(0, 2, 201)[(200 * x).astype(int)], 0.5),
    "heavy tails": lambda rng, x: x + rng.standard_cauchy(len(x)),
    "rounded": lambda rng, x: rng.normal(np.sin(9 * x), 0.1).round(1),
    "counts": lambda rng, x: rng.poisson(np.exp(2 * np.sin(9 * x))),
    "classes": lambda rng, x: rng.random(len(x)) < x**4,
    "ratings": lambda rng, x: rng.normal(3 + 2 * np.sin(9 * x), 0.6).round().clip(1, 5),
    "mostly zero": lambda rng, x: rng.exponential(1 + x) * (rng.random(len(x)) < 0.3),
}


@pytest.mark.parametrize("name", CLEAN)
def test_independent_rows_are_left_alone(name):
    rng = np.random.default_rng(0)
    for x in [np.linspace(0, 1, 600), rng.random(1000), np.linspace(0, 1, 100).repeat(8)] * 3:
        assert Additive(Smooth(0)).fit(x, CLEAN[name](rng, x)).model.noise == "independent"


def test_counts_on_a_few_cells_are_no_copies():
    rng = np.random.default_rng(0)
    table = {"age": rng.integers(18, 80, 20_000), "g": rng.integers(2, size=20_000)}
    y = rng.poisson(np.exp(2.5 * table["g"] - 0.5))
    fit = Additive(Smooth("age"), Factor("g"), loss=mbs.Poisson()).fit(table, y)
    totals = np.bincount(table["g"], y)
    assert fit.terms["g"].standard_errors[1] == pytest.approx(np.sum(1 / totals) ** 0.5, rel=0.01)


@pytest.mark.parametrize("terms", [(Smooth("t"), Factor("g")), (Smooth("z"), Factor("g"))])
def test_person_periods_are_no_copies(terms):
    rng = np.random.default_rng(0)
    times, (t, person) = rng.exponential(15, 900), np.indices((20, 900)).reshape(2, -1)
    t, person = t[t < times[person]], person[t < times[person]]
    y, table = times[person] <= t + 1, {"t": t, "g": person % 2, "z": rng.random(900)[person]}
    offset = np.log(np.minimum(times[person] - t, 1))
    fit = Additive(*terms, loss=mbs.Poisson()).fit(table, y, offset=offset)
    assert fit.terms["g"].standard_errors[1] == pytest.approx(2 / y.sum() ** 0.5, rel=0.02)


@pytest.mark.parametrize("kind", ["smooth", "counts", "classes"])
def test_uneven_copies_are_clusters(kind):
    rng = np.random.default_rng(0)
    x, rows = rng.random((500, 2)), np.arange(500).repeat(np.where(np.arange(500) < 50, 20, 1))
    y, terms = 1.0 * CLEAN[kind](rng, x[:, 0]), (Smooth(0), Linear(1))
    with pytest.warns(UserWarning, match=r"noise=Clusters\(\).*noise='independent'"):
        fit = Additive(*terms).fit(x[rows], y[rows])
    declared = Additive(*terms, noise=Clusters(2)).fit(np.column_stack([x[rows], rows]), y[rows])
    assert fit.terms[1].standard_errors == pytest.approx(declared.terms[1].standard_errors)


def test_a_panel_is_found_and_the_warning_can_be_declared():
    rng, (k, t) = np.random.default_rng(0), np.indices((3, 500)).reshape(2, -1)
    table, terms = {"t": t, "k": k}, (Smooth("t"), Factor("k"))
    y = np.sin(t / 60) + k + 0.5 * autoregressive(rng, (3, 500), 0.8)
    with pytest.warns(UserWarning, match=r"noise=AR1\('t', by='k', rho=0.[78]"):
        fit = Additive(*terms).fit(table, y)
    declared = Additive(*terms, noise=fit.model.noise).fit(table, y)
    np.testing.assert_allclose(declared.interval(table), fit.interval(table), atol=1e-6)
    assert Additive(*terms).fit(table, y, 1e-4).model.noise == "independent"
    refused = Additive(*terms, noise="independent").fit(table, y)
    assert "noise=AR1" in refused.check(table, y).warnings[0] and not fit.check(table, y).warnings


@pytest.mark.parametrize("is_by_row", [False, True])
def test_uneven_times_get_the_likelier_distance(is_by_row):
    rng = np.random.default_rng(0)
    x = np.sort(rng.choice(8000, 1000, replace=False))
    noise = autoregressive(rng, 1000, 0.6) if is_by_row else autoregressive(rng, 8000, 0.93)[x]
    with pytest.warns(UserWarning, match="noise=AR1"):
        fit = SPLINE.fit(x, np.sin(x / 900) + 0.4 * noise)
    assert fit.model.noise.step == ("row" if is_by_row else None) and fit.df < 16


def test_a_scattered_field_is_found():
    rng = np.random.default_rng(0)
    x = rng.random((1500, 2))
    lower = np.linalg.cholesky(np.exp(-np.linalg.norm(x[:, None] - x, axis=2) / 0.04))
    with pytest.warns(UserWarning, match=r"noise=AR1\(\[0, 1\]"):
        fit = Additive(Smooth([0, 1])).fit(x, x[:, 0] + lower @ rng.normal(size=1500))
    assert isinstance(fit.model.noise, AR1) and fit.df < 15


def test_without_jumps_the_filter_gives_the_normal_likelihood():
    rng = np.random.default_rng(0)
    t, y, scales = np.cumsum(rng.uniform(0.5, 2, 12)), rng.normal(size=12), rng.uniform(1, 2, 12)
    t, lags = t - t[0], np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    low, high = np.minimum.outer(t, t), np.maximum.outer(t, t)
    covariance = DIFFUSE * (1 + np.outer(t, t)) + 0.1 * low**2 * (3 * high - low) / 6
    covariance += 0.7 / (1 - 0.25) * 0.5**lags * np.outer(scales, scales)

    def dense(count):
        own, miss = covariance[:count, :count], y[:count] - y[0]
        return np.linalg.slogdet(own)[1] + miss @ np.linalg.solve(own, miss)

    found = deviance(y, np.append(-1, np.diff(t)), scales, np.array([0.5, 0.7, 0.1, 1e-14, 9, 1]))
    assert found == pytest.approx(dense(12) - dense(2))
