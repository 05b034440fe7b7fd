"""Families against statsmodels, SciPy and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import draw
from scipy import optimize, special, stats

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Model, Smooth, Sobolev
from mbs_model.sklearn import AdditiveRegressor, MeshRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.random(800), "g": RNG.choice(list("abc"), 800)})
MEAN = np.exp(0.5 + TABLE.x + 0.2 * (TABLE.g == "b")).to_numpy()
LOG = sm.families.links.Log()
PEERS = {
    mbs.Gamma(): sm.families.Gamma(LOG),
    mbs.NegativeBinomial(2.0): sm.families.NegativeBinomial(alpha=0.5),
    mbs.Tweedie(1.5): sm.families.Tweedie(var_power=1.5),
}
OPEN = mbs.Gamma(), mbs.NegativeBinomial(), mbs.Tweedie()
CURVE = Mesh.regular(30, (0, 1)), Sobolev(2, ell=2)


def linear(loss):
    return Additive(Factor("g"), Linear("x"), loss=loss)


def wave(loss, rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    return x, draw(rng, loss, np.exp(np.sin(6 * x)))


@pytest.mark.parametrize("loss", PEERS, ids=repr)
@pytest.mark.parametrize("weights", [None, RNG.integers(1, 4, 800)], ids=["plain", "weighted"])
def test_unpenalised_terms_are_those_of_a_glm(loss, weights):
    y = draw(np.random.default_rng(1), loss, MEAN)
    theirs = smf.glm("y ~ g + x", TABLE.assign(y=y), family=PEERS[loss], var_weights=weights).fit()
    fit = linear(loss).fit(TABLE, y, weights=weights)
    ours = np.array([row[:4] for row in fit.summary().coefficients.values()])
    assert_allclose(ours[:, :2].T, [theirs.params, theirs.bse], rtol=1e-4)
    assert fit.dispersion == pytest.approx(theirs.scale, rel=1e-4)
    whole = theirs.wald_test_terms(scalar=True).table.pvalue["g"]
    assert fit.terms["g"].p_value == pytest.approx(whole, rel=1e-2)
    family, means = PEERS[loss], theirs.fittedvalues.to_numpy()

    def negative(scale):
        return -family.loglike(y, means, 1.0 if weights is None else weights, scale=scale)

    least = optimize.minimize_scalar(negative, bounds=(0.1, 5)).fun
    expected = 2 * (least if loss.has_dispersion else negative(1.0)) + 8
    assert fit.aic == pytest.approx(expected, abs=0.01)


def test_the_aic_of_the_other_likelihoods():
    rng = np.random.default_rng(0)
    w, counts = rng.integers(1, 9, 800), rng.poisson(MEAN)
    table = TABLE.assign(y=counts, hits=rng.binomial(w, TABLE.x), w=w)
    squared = smf.wls("y ~ g + x", table, weights=w).fit()
    assert linear(mbs.Squared()).fit(table, counts, weights=w).aic == pytest.approx(squared.aic)
    poisson = smf.glm("y ~ g + x", table, family=sm.families.Poisson(), exposure=w).fit()
    for y, options in [(counts, {"offset": np.log(w)}), (counts / w, {"weights": w})]:
        assert linear(mbs.Poisson()).fit(table, y, **options).aic == pytest.approx(poisson.aic)
    trials = smf.glm("hits + I(w - hits) ~ g + x", table, family=sm.families.Binomial()).fit()
    assert linear(mbs.Logistic()).fit(table, table.hits / w, weights=w).aic == pytest.approx(
        trials.aic
    )
    for loss in (mbs.Huber(1), mbs.Poisson(overdispersed=True)):
        assert linear(loss).fit(table, counts).aic is None


def test_theta_is_near_the_maximum_of_the_likelihood():
    y = draw(np.random.default_rng(1), mbs.NegativeBinomial(), MEAN)
    theirs = smf.negativebinomial("y ~ g + x", TABLE.assign(y=y)).fit(disp=0)
    theta = linear(mbs.NegativeBinomial()).fit(TABLE, y).model.loss.theta
    assert theta == pytest.approx(1 / theirs.params["alpha"], rel=0.02)


@pytest.mark.parametrize("loss", OPEN[1:], ids=repr)
@pytest.mark.parametrize("ell", [1, 2])
def test_an_open_parameter_is_estimated_everywhere(loss, ell, tmp_path):
    (x, y), model = wave(loss), Model(CURVE[0], Sobolev(2, ell), loss=loss)
    fits = [
        model.fit(x, y),
        model.fit(x, y, 1e-5),
        model.path(x, y, 3)[1],
        model.compile(x[:1000], y[:1000], 1e-5).solve(),
        mbs.compare(model, x, y, 1e-5, ["interior_point"])[0].fit,
        Additive(Smooth(0), loss=loss).tune(x, y, "gcv").best,
    ]
    if ell == 2:
        fits += [
            kind(loss=loss).fit(x[:, None], y).fit_ for kind in (AdditiveRegressor, MeshRegressor)
        ]
    for fit in fits:
        own = fit.model.loss
        assert 1.6 < own.theta < 2.6 if loss == OPEN[1] else abs(own.power - 1.5) < 0.05
    fit = fits[0]
    assert_allclose(fit.model.fit(x, y, fit.lam).predict(x), fit.predict(x), rtol=1e-4)
    fit.save(tmp_path / "fit")
    loaded = mbs.load(tmp_path / "fit")
    assert (loaded.model, loaded.aic) == (fit.model, fit.aic)
    assert_allclose(
        loaded.interval(x[:9], kind="prediction"), fit.interval(x[:9], kind="prediction")
    )
    assert fit.check(x, y).warnings == []


@pytest.mark.parametrize("seed", range(4))
def test_theta_is_found_in_many_rare_counts(seed):
    rng = np.random.default_rng(seed)
    y = draw(rng, mbs.NegativeBinomial(), np.full(50_000, 0.2))
    assert 1.5 < Additive(Linear(0), loss=OPEN[1]).fit(rng.random(50_000), y).model.loss.theta < 2.8


def test_poisson_counts_get_a_large_theta():
    x = np.random.default_rng(0).random(2000)
    fit = Model(*CURVE, loss=mbs.NegativeBinomial()).fit(x, np.round(5 + 5 * x))
    assert fit.converged and fit.model.loss.theta > 1e4


@pytest.mark.parametrize("loss", OPEN, ids=repr)
def test_a_prediction_interval_holds_its_share(loss):
    fit, (x, y) = Additive(Smooth(0), loss=loss).fit(*wave(loss)), wave(loss, 4000, 1)
    lower, upper = fit.interval(x, 0.9, "prediction")
    assert 0.88 < np.mean((lower <= y) & (y <= upper)) < (0.95 if loss == OPEN[1] else 0.92)


@pytest.mark.parametrize("loss", [mbs.Gamma(), mbs.Tweedie()], ids=repr)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_amounts_may_be_in_any_unit(loss, unit):
    (x, y), model = wave(loss, 500), Additive(Smooth(0), loss=loss)
    ends = np.array(model.fit(x, unit * y).interval(x)) / unit
    assert_allclose(ends, model.fit(x, y).interval(x), rtol=0.01)


@pytest.mark.parametrize("loss", PEERS, ids=repr)
def test_the_closed_forms_agree_with_the_numerical_ones(loss):
    rng = np.random.default_rng(0)
    y, eta, at = draw(rng, loss, np.full(200, 0.3)), *rng.normal(0, 2, (2, 200))
    slope, curvature = loss.derivatives(y, eta)
    assert_allclose(
        (loss.value(y, eta + 1e-6) - loss.value(y, eta - 1e-6)) / 2e-6, slope, atol=1e-6
    )
    assert_allclose((loss.derivatives(y, eta + 1e-7)[0] - slope) / 1e-7, curvature, atol=1e-5)
    height = loss.value(y, at) - loss.value(y, eta) - slope * (at - eta)
    assert_allclose(loss.fenchel_young(y, at, slope), height, atol=1e-9)


@pytest.mark.parametrize(("loss", "bad"), [(OPEN[0], 0.0), (OPEN[1], -1.0), (OPEN[2], -0.5)])
@pytest.mark.parametrize("lam", [None, 1.0])
def test_a_y_out_of_range_is_named(loss, bad, lam):
    x, y = wave(loss, 50)
    y[17] = bad
    with pytest.raises(mbs.DataError, match="row 17"):
        Model(*CURVE, loss=loss).fit(x, y, lam)


@pytest.mark.parametrize(
    ("kind", "value"),
    [(mbs.Tweedie, 1), (mbs.Tweedie, 2), (mbs.NegativeBinomial, 0), (mbs.Logistic, 1)],
)
def test_a_bad_parameter_is_refused(kind, value):
    with pytest.raises(mbs.SpecError):
        kind(value)


def test_overdispersed_proportions_are_warned_of_and_then_allowed_for():
    rng = np.random.default_rng(0)
    x, trials = rng.random(200), rng.integers(5, 201, 200)
    y = rng.binomial(trials, special.expit(x + rng.normal(0, 0.6, 200))) / trials
    with pytest.warns(UserWarning, match=r"Logistic\(overdispersed=True\)"):
        plain = Additive(Smooth(0), loss=mbs.Logistic()).fit(x, y, weights=trials)
    assert "overdispersed=True" in plain.check(x, y, weights=trials).warnings[-1]
    fit = Additive(Linear(0), loss=mbs.Logistic(overdispersed=True)).fit(x, y, weights=trials)
    theirs = sm.GLM(y, sm.add_constant(x), sm.families.Binomial(), var_weights=trials).fit(
        scale="X2"
    )
    assert fit.terms[0].standard_errors == pytest.approx(theirs.bse[1:], rel=1e-4)


def test_overdispersed_counts_are_warned_of():
    with pytest.warns(UserWarning, match=r"Poisson\(overdispersed=True\), or NegativeBinomial"):
        Model(*CURVE, loss=mbs.Poisson()).fit(*wave(mbs.NegativeBinomial(), 500))


class GammaDeviance(mbs.Loss):
    def value(self, y, eta):
        return 2 * (y * np.exp(-eta) + eta - np.log(y) - 1)

    def derivatives(self, y, eta):
        return 2 - 2 * y * np.exp(-eta), 2 * y * np.exp(-eta)

    def mean(self, eta):
        return np.exp(eta)

    def variance(self, mean):
        return mean**2


def test_a_users_loss_with_a_variance_gets_reml_and_bands():
    x, y = wave(mbs.Gamma(), 500)
    own, ours = (
        Additive(Smooth(0), loss=loss).fit(x, y) for loss in (GammaDeviance(), mbs.Gamma())
    )
    assert own.lams["0"] == pytest.approx(2 * ours.lams["0"], rel=0.02)
    assert own.dispersion == pytest.approx(ours.dispersion, rel=1e-3)
    assert_allclose(own.interval(x), ours.interval(x), rtol=2e-3)


def test_a_variance_that_contradicts_the_loss_gives_no_band():
    class Wrong(GammaDeviance):
        def variance(self, mean):
            return mean

    fit = Model(*CURVE, loss=Wrong()).fit(*wave(mbs.Gamma(), 300), 1e-4)
    with pytest.raises(mbs.SpecError, match="does not go with its derivatives"):
        fit.interval(0.5)


def test_a_median_has_the_errors_of_its_sandwich_when_the_spread_has_a_trend():
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    y = 8 * np.sqrt(x) + (1 + x) * stats.gamma.rvs(4, size=3000, random_state=rng)
    fit = Additive(Linear(0), loss=mbs.Quantile(0.5)).fit(x, y)
    theirs = sm.QuantReg(y, sm.add_constant(x)).fit(0.5)
    assert fit.terms[0].standard_errors == pytest.approx(theirs.bse[1:], rel=0.15)
