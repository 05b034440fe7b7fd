"""Declared noise, against dense formulas and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import autoregressive
from scipy import optimize, sparse

import mbs_model as mbs
from mbs_model import AR1, Additive, Clusters, Factor, Linear, Mesh, Model, Smooth, Sobolev
from mbs_model.inference.meat import Meat
from mbs_model.sklearn import AdditiveClassifier, AdditiveRegressor, MeshRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SPLINE = Mesh.regular(40), Sobolev(2, ell=2)


def panel(seed=0, series=6, length=100):
    """With gaps, and shuffled."""
    rng = np.random.default_rng(seed)
    k, t = np.indices((series, length)).reshape(2, -1)
    table = pd.DataFrame({"t": 7.0 * t, "k": [f"s{at}" for at in k], "z": rng.normal(size=len(t))})
    table["truth"] = np.sin(t / 15)
    table["y"] = table.truth + 0.5 * autoregressive(rng, (series, length), 0.7)
    return table.sample(frac=0.85, random_state=0).reset_index(drop=True)


def clustered(seed=0, count=40):
    rng = np.random.default_rng(seed)
    group = np.arange(count).repeat(rng.integers(3, 20, count))
    table = pd.DataFrame({"id": group, "x": rng.random(len(group)), "c": rng.random(count)[group]})
    table["y"] = table.x + rng.normal(0, 0.5, count)[group] + rng.normal(0, 0.5, len(group))
    return table.assign(n=rng.poisson(np.exp(table.y)))


def correlation(table, rho):
    t, k = table.t.to_numpy(), table.k.to_numpy()
    return rho ** (np.abs(t[:, None] - t) / 7) * (k[:, None] == k)


@pytest.mark.parametrize("rho", [0.7, -0.4])
def test_coefficients_have_the_sandwich_of_least_squares(rho):
    table, w = panel(), np.random.default_rng(0).uniform(1, 2, 510)
    fit = Additive(Linear("t"), Linear("z"), noise=AR1("t", "k", rho)).fit(
        table, table.y, weights=w
    )
    x = np.sqrt(w)[:, None] * np.column_stack([np.ones(510), table.t, table.z])
    solve, r = np.linalg.pinv(x), correlation(table, rho)
    residuals = np.sqrt(w) * table.y - x @ solve @ (np.sqrt(w) * table.y)
    variance = residuals @ residuals / np.trace(r - x @ solve @ r)
    assert fit.dispersion == pytest.approx(variance)
    errors = [row.standard_error for row in fit.summary().coefficients.values()]
    assert_allclose(errors, np.sqrt(variance * np.diag(solve @ r @ solve.T)))


def test_rho_maximises_the_restricted_likelihood():
    table = panel()
    x = np.column_stack([pd.get_dummies(table.k), table.z]).astype(float)

    def score(rho):
        lower = np.linalg.cholesky(correlation(table, rho))
        white, y = np.linalg.solve(lower, x), np.linalg.solve(lower, table.y)
        squares = np.linalg.lstsq(white, y)[1][0]
        logs = 2 * np.log(lower.diagonal()).sum() + np.linalg.slogdet(white.T @ white)[1]
        return (510 - 7) * np.log(squares) + logs

    fit = Additive(Factor("k"), Linear("z"), noise=AR1("t", by="k")).fit(table, table.y)
    best = optimize.minimize_scalar(score, bounds=(0, 0.99)).x
    assert fit.model.noise.rho == pytest.approx(best, abs=3e-3)


def test_on_a_plane_the_correlation_falls_with_the_straight_distance():
    rng, points = np.random.default_rng(0), np.indices((20, 20)).reshape(2, -1).T
    r = 0.6 ** np.linalg.norm(points[:, None] - points, axis=2)
    y, x = np.linalg.cholesky(r) @ rng.normal(size=400), sm.add_constant(points)
    fit = Additive(Linear(0), Linear(1), noise=AR1([0, 1], rho=0.6)).fit(points * [1, 30], y)
    expected = np.sqrt(fit.dispersion * np.diag(np.linalg.pinv(x) @ r @ np.linalg.pinv(x).T))
    assert fit.terms[0].standard_errors[0] == pytest.approx(expected[1], rel=0.05)


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson()], ids=repr)
def test_cluster_robust_errors_are_those_of_statsmodels(loss):
    table = clustered()
    name, family = (
        ("y", sm.families.Gaussian()) if loss == mbs.Squared() else ("n", sm.families.Poisson())
    )
    options = {"cov_type": "cluster", "cov_kwds": {"groups": table.id}, "use_t": True}
    theirs = smf.glm(f"{name} ~ x + c", table, family=family).fit(**options)
    fit = Additive(Linear("x"), Linear("c"), loss=loss, noise=Clusters("id")).fit(
        table, table[name]
    )
    rows = np.array(list(fit.summary().coefficients.values()))
    assert_allclose(rows[:, [1, 3]].T, [theirs.bse, theirs.pvalues], rtol=1e-4, atol=1e-15)


def test_the_effect_of_a_cluster_itself_does_not_get_an_error_of_zero():
    table, terms = clustered(), (Linear("x"), Factor("id"))
    robust, plain = (
        Additive(*terms, noise=n).fit(table, table.y) for n in (Clusters("id"), "auto")
    )
    theirs = smf.ols("y ~ x + C(id)", table).fit(cov_type="cluster", cov_kwds={"groups": table.id})
    assert robust.terms["x"].standard_errors[0] == pytest.approx(theirs.bse["x"])
    assert_allclose(
        robust.terms["id"].standard_errors, plain.terms["id"].standard_errors, rtol=0.05
    )


MODELS = {
    "spline": lambda **more: Model(*SPLINE, k=3, interpolation="spline", **more),
    "kinks": lambda **more: Model(Mesh.at_data(), Sobolev(2), **more),
    "huber": lambda **more: Model(*SPLINE, loss=mbs.Huber(0.5), **more),
    "median": lambda **more: Model(Mesh.regular(15), Sobolev(2), loss=mbs.Absolute(), **more),
    "fine": lambda **more: Model(Mesh.regular(1500), Sobolev(2, ell=2), **more),
    "sum": lambda **more: Additive(Smooth("t"), Smooth("z", penalty=Sobolev(1)), **more),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("noise", [AR1("t", by="k"), Clusters("k")], ids=repr)
def test_the_noise_changes_the_band_and_not_the_fit(name, noise, tmp_path):
    table = panel(series=20, length=60)
    x = table[["t", "z"] if name == "sum" else ["t"]]
    fit = MODELS[name](noise=noise).fit(x.assign(k=table.k), table.y)
    lam = fit.lams if name == "sum" else fit.lam
    plain = MODELS[name]().fit(x, table.y, lam)
    assert fit.objective == pytest.approx(plain.objective, rel=1e-6)
    errors, spread = fit.standard_error(x), np.sqrt(np.mean((fit.predict(x) - table.truth) ** 2))
    assert (
        1.15 < errors.mean() / plain.standard_error(x).mean() < 2.6 and spread < 1.6 * errors.mean()
    )
    lower, upper = fit.interval(x, kind="simultaneous")
    assert 2.3 < np.mean((upper - lower) / errors) / 2 < 4.5

    again = fit.model.fit(pl.from_pandas(x.assign(k=table.k)[::-1]), table.y[::-1], lam)
    assert_allclose(again.standard_error(x), errors, rtol=0.02 if name == "median" else 1e-3)
    fit.save(tmp_path / "fit")
    for copy in (mbs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert copy.model == fit.model
        assert_allclose(copy.standard_error(x), errors, rtol=1e-5)


@pytest.mark.parametrize("ell", [1, 2])
def test_a_rho_of_zero_is_independence(ell):
    table = panel()
    fits = [
        Additive(Smooth("t", penalty=Sobolev(2, ell)), Linear("z"), noise=noise).fit(
            table, table.y, 1e-4
        )
        for noise in (AR1("t", "k", 0.0), "independent")
    ]
    assert_allclose(*(fit.interval(table) for fit in fits), atol=2e-3)
    assert_allclose(*(np.log(fit.terms["t"].p_value) for fit in fits), rtol=0.01)


@pytest.mark.parametrize("criterion", ["cv", "gcv", "bic", "reml"])
def test_every_criterion_heeds_the_noise(criterion):
    rng = np.random.default_rng(0)
    group = np.arange(60).repeat(10)
    x = rng.random(60)[group]
    y = np.sin(5 * x) + rng.normal(0, 0.4, 60)[group] + rng.normal(0, 0.1, 600)
    dfs = [
        Model(*SPLINE, noise=noise).tune(points, y, criterion).best.df
        for noise, points in [(Clusters(1), np.column_stack([x, group])), ("independent", x)]
    ]
    assert 3 < dfs[0] < 10 and dfs[1] > 20


def test_a_term_whose_covariate_is_white_is_not_oversmoothed():
    table = panel(series=1, length=1500)
    wiggle = 0.25 * np.sin(4 * table.z)
    fit = Additive(Smooth("t"), Smooth("z"), noise=AR1("t")).fit(
        table, table.y - table.truth + wiggle
    )
    assert fit.terms["t"].df < 3 and np.std(fit.terms["z"].predict(table) - wiggle) < 0.06


def test_changes_allow_for_the_noise():
    x, found = np.arange(600), []
    for seed in range(10):
        y = 3.0 * (x >= 300) + autoregressive(np.random.default_rng(seed), 600, 0.6)
        found.append(Model(Mesh.at_data(), Sobolev(1), noise=AR1()).fit(x, y).changes())
    assert sum(map(len, found)) <= 12 and all(np.abs(own - 299.5).min() < 8 for own in found)


def test_the_estimators_take_the_noise_and_give_its_clusters_no_term():
    table = clustered()
    x, weights = table[["x"]].assign(id=table.id.astype(str)), 1.0 * (table.index % 9 > 0)
    for kind, y in [
        (MeshRegressor, table.y),
        (AdditiveRegressor, table.y),
        (AdditiveClassifier, table.y > 0),
    ]:
        estimator = kind(noise=Clusters("id")).fit(x, y, weights)
        assert "40 clusters" in str(estimator.fit_.summary())
        assert (estimator.predict(x.assign(id="new")) == estimator.predict(x)).all()


def test_rows_of_weight_zero_may_lack_their_cluster():
    table, model = clustered(), Additive(Linear("x"), noise=Clusters("id"))
    spoilt = table.assign(id=table.id.where(table.index > 0))
    with pytest.raises(mbs.DataError, match="'id'.*row 0"):
        model.fit(spoilt, table.y)
    errors = model.fit(spoilt, table.y, weights=table.index > 0).terms[0].standard_errors
    assert_allclose(errors, model.fit(table[1:], table.y[1:]).terms[0].standard_errors)


@pytest.mark.parametrize(
    ("noise", "error", "match"),
    [
        (AR1("t"), mbs.DataError, "same place.*by="),
        (AR1("day"), mbs.DataError, "no column 'day'"),
        (AR1(by="k"), mbs.SpecError, "needs its column"),
        (AR1("t", by="z"), mbs.DataError, "has two rows"),
        (Clusters("one"), mbs.DataError, "only one cluster"),
    ],
)
def test_noise_that_does_not_suit_the_table_is_refused(noise, error, match):
    with pytest.raises(error, match=match):
        Additive(Smooth("t"), Smooth("z"), noise=noise).fit(panel().assign(one=1), panel().y)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: AR1(rho=1),
        lambda: AR1("t", "t"),
        lambda: AR1(step=0),
        lambda: Clusters(1.5),
        lambda: Model(*SPLINE, noise=AR1),
        lambda: Additive(Linear(0), noise="ar1"),
    ],
)
def test_a_bad_declaration_is_refused(declare):
    with pytest.raises(mbs.SpecError):
        declare()


def test_the_compact_meat_of_a_series_is_the_dense_product():
    rng = np.random.default_rng(0)
    rows = np.zeros((60, 6))
    for row, column in enumerate(
        np.append(np.sort(rng.integers(5, size=40)), rng.integers(5, size=20))
    ):
        rows[row, column : column + 2] = rng.normal(size=2)
    decays = rng.uniform(-0.9, 0.9, 59) * (rng.random(59) < 0.9)
    whitening = (np.eye(60) - np.diag(decays, -1)) / np.sqrt(1 - np.append(0, decays) ** 2)[:, None]
    root = Meat(sparse.csr_array(rows), sparse.csr_array(whitening)).compact().root
    assert_allclose(
        root.T @ root, rows.T @ np.linalg.inv(whitening.T @ whitening) @ rows, atol=1e-10
    )
