"""Choosing a lam for each term, and data that would mislead that choice."""

import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, signal
from scipy.special import expit
from tables import response, rmse, table

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Smooth, Sobolev
from mbs_model.sklearn import AdditiveClassifier, AdditiveRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*Declare that to accept it")

FRAME, ETA = table(400)
Y, LINE = response(ETA), Mesh.regular(12, (0, 1))
REST = Linear("z"), Factor("g"), Factor("h", random=True)
MODEL = Additive(*(Smooth(name, LINE, Sobolev(2, ell=2)) for name in "ab"), *REST)


def test_reml_is_the_peak_of_the_restricted_likelihood():
    x = [reference.interpolation(LINE.axes, [None], FRAME[[c]].values, 1, "tensor") for c in "ab"]
    rows, weights = reference.differences(LINE.axes, [None], (2,))
    roots = [design @ np.linalg.pinv(np.sqrt(weights)[:, None] * rows) for design in x]
    fixed = np.column_stack([np.ones(400), FRAME.a, FRAME.b])
    contrasts = np.linalg.svd(fixed)[0][:, 3:]
    y, roots = Y @ contrasts, [contrasts.T @ root for root in roots]

    def deviance(logs):
        root = np.hstack([r * np.exp(-log / 2) / 20 for r, log in zip(roots, logs, strict=True)])
        inner = np.eye(root.shape[1]) + root.T @ root
        squares = y @ y - y @ root @ np.linalg.solve(inner, y @ root)
        return len(y) * np.log(squares) + np.linalg.slogdet(inner)[1]

    peak = np.exp(optimize.minimize(deviance, [-10, -10], method="Nelder-Mead").x)
    assert_allclose(list(Additive(*MODEL.terms[:2]).fit(FRAME, Y).lams.values()), peak, rtol=0.03)


def test_random_effects_are_those_of_statsmodels():
    fit = Additive(*REST).fit(FRAME, Y)
    peer = smf.mixedlm("y ~ z + g", FRAME.assign(y=Y), groups="h").fit()
    assert fit.dispersion / (400 * fit.lams["h"]) == pytest.approx(peer.cov_re.iloc[0, 0], rel=0.03)
    effects = [effect.iloc[0] for effect in peer.random_effects.values()]
    assert_allclose(fit.terms["h"].coefficients, effects, atol=3e-3)


def test_the_forms_of_lam():
    chosen = MODEL.fit(FRAME, Y).lams
    assert list(chosen) == ["a", "b", "h"] and MODEL.tune(FRAME, Y).best.lams == chosen
    assert MODEL.fit(FRAME, Y, 0.5).lams == dict.fromkeys(chosen, 0.5)
    for lam in ({"b": chosen["b"]}, [None, chosen["b"], None]):
        assert MODEL.fit(FRAME, Y, lam).lams == pytest.approx(chosen, rel=0.05)
    for lam, message in [({"z": 1}, "not a penalised"), ([1, 2], "each of the 3"), (-1, "least 0")]:
        with pytest.raises(mbs.SpecError, match=message):
            MODEL.fit(FRAME, Y, lam)


def test_each_criterion_scores_as_its_formula_says():
    lams, folds = [1e-3, 1e-5, [1e-6, 1e-7, 1e-2]], np.arange(400) % 3
    fits = [MODEL.fit(FRAME, Y, lam) for lam in lams]
    losses, dfs = np.transpose([(rmse(fit.predict(FRAME), Y) ** 2, fit.df) for fit in fits])
    held_out = np.empty((3, 400))
    for (at, lam), test in ((pair, folds == k) for pair in enumerate(lams) for k in range(3)):
        held_out[at, test] = MODEL.fit(FRAME[~test], Y[~test], lam).predict(FRAME[test])
    expected = {
        "gcv": losses / (1 - dfs / 400) ** 2,
        "bic": 400 * np.log(losses) + dfs * np.log(400),
        "cv": np.mean((held_out - Y) ** 2, axis=1),
    }
    for criterion, scores in expected.items():
        tuning = MODEL.tune(FRAME, Y, criterion, lams, folds)
        assert_allclose(tuning.scores, scores, rtol=1e-7)
        assert tuning.best.lams == fits[scores.argmin()].lams
    assert tuning.one_se.df <= tuning.best.df and tuning.plot().lines


@pytest.mark.parametrize(
    "loss, bound",
    [(mbs.Squared(), 0.1), (mbs.Absolute(), 0.13), (mbs.Huber(0.3), 0.11), (mbs.Poisson(), 0.25)],
    ids=repr,
)
def test_mixed_norms_find_a_jump_under_any_loss(loss, bound):
    steps = Smooth("b", Mesh.regular(41, (0, 1)), Sobolev(1))
    frame = FRAME.assign(b=np.round(FRAME.b * 40 + 0.499) / 40)  # the jump lies between knots
    fit = Additive(Smooth("a"), steps, *REST, loss=loss).fit(frame, response(ETA, loss))
    assert rmse(fit.predict(frame, link=True), ETA) < bound
    assert np.abs(fit.terms["b"].changes() - 0.5125).min() < 1e-9


@pytest.mark.parametrize("penalty, free", [(None, 1), (Sobolev(1), 0), (Sobolev(2), 1)])
def test_a_term_that_does_nothing_shrinks_to_its_null_space(penalty, free):
    model, dfs = Additive(Smooth(0), Smooth(1, LINE, penalty)), []
    for seed in range(7):
        x = np.random.default_rng(seed).random((300, 2))
        dfs.append(model.fit(x, response(np.sin(6 * x[:, 0]), seed=9 + seed)).terms[1].df)
    assert np.median(dfs) < free + 0.5 and min(dfs) == pytest.approx(free, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_many_smooths_on_few_rows_do_not_interpolate(seed):
    x = np.random.default_rng(10 + seed).random((540, 8))
    truth = 3 * x[:, 0] + np.sin(6 * x[:, 1])
    fit = Additive(*map(Smooth, range(8))).fit(x[:40], response(truth)[:40])
    assert fit.df < 22 and rmse(fit.predict(x), truth) < 0.4


def hard_cases():
    """x, the true curve, the noise, and the error that a good smoother stays under."""
    rng = np.random.default_rng(0)
    x, noise = np.arange(1000.0), signal.lfilter([0.35], [1, -0.5], rng.normal(size=1000))
    yield "correlated noise", x, np.sin(x / 100), noise, 0.13
    x, noise = np.tile(rng.random(100), 2), np.tile(rng.normal(0, 0.3, 100), 2)
    yield "repeated rows", x, np.cos(7 * x), noise, 0.13
    u, noise = rng.random(600), rng.normal(0, 0.2, 600)
    yield "far clusters", u + 1000 * (np.arange(600) % 2), np.cos(7 * u), noise, 0.05
    yield "a far x", np.append(999, u[1:]), np.cos(7 * u), noise, 0.06
    yield "a code for missing", np.append(-1e9, u[1:]), np.cos(7 * u), noise, 0.06
    x = rng.random(2000) * (rng.random(2000) < 0.1)
    yield "ties", x, np.cos(7 * x), rng.normal(0, 0.2, 2000), 0.03
    x = np.arange(6000.0)
    yield "many cycles", x, np.sin(2 * np.pi * x / 24), rng.normal(0, 0.3, 6000), 0.15
    yield "cycles on a trend", x, x / 50 + np.sin(x / 4), rng.normal(0, 0.3, 6000), 0.15
    x = rng.random(3000)
    yield "cycles under noise", x, np.sin(24 * np.pi * x), rng.normal(size=3000), 0.22


@pytest.mark.parametrize("model", [Additive(Smooth(0), Smooth(1)), AdditiveRegressor()], ids="AE")
@pytest.mark.parametrize("case", list(hard_cases()), ids=lambda case: case[0])
def test_hard_data_get_a_good_fit(case, model):
    _, x, truth, noise, bound = case
    order = np.random.default_rng(0).permutation(len(x))
    x = np.column_stack([x, np.sin(1e4 * noise)])  # nothing depends on the second column
    assert rmse(model.fit(x[order], (truth + noise)[order]).predict(x), truth) < bound


def test_scores_piled_near_the_ends():
    z = 2 * np.random.default_rng(0).normal(size=3000)
    x, y = expit(12 * z)[:, None], response(z, mbs.Logistic())
    fit = Additive(Smooth(0, constraints=[mbs.Increasing()])).fit(x, y)
    assert rmse(fit.predict(x), expit(z)) < 0.035
    assert rmse(AdditiveClassifier().fit(x, y).predict_proba(x)[:, 1], expit(z)) < 0.04
    for ell in (1, 2):
        with pytest.warns(UserWarning, match="rescale='local'"):
            Additive(Smooth(0, penalty=Sobolev(2, ell=ell))).fit(x, y)
        fit = Additive(Smooth(0, penalty=Sobolev(2, ell=ell), rescale="local")).fit(x, y)
        assert rmse(fit.predict(x), expit(z)) < 0.05


@pytest.mark.parametrize("model", [Additive(Smooth([0, 1])), AdditiveRegressor()], ids="AE")
def test_a_surface_is_refined_too(model):
    x = np.random.default_rng(0).random((4000, 2))
    truth = np.sin(20 * x).prod(axis=1)
    assert rmse(model.fit(x, response(truth)).predict(x), truth) < 0.12


@pytest.mark.parametrize("rounded", [False, True])
def test_the_residuals_of_a_quantile_are_no_pattern(rounded):
    rng = np.random.default_rng(0)
    y = 3 * (x := rng.random(2000)) ** 2 * rng.normal(size=2000)
    fit = Additive(Smooth(0), loss=mbs.Quantile(0.95)).fit(x, y.round() if rounded else y)
    assert fit.terms[0].mesh.shape == (30,)
    assert rmse(fit.predict(x), 3 * 1.645 * x**2) < 0.35


@pytest.mark.parametrize(
    "term", [Smooth("a", by="z"), Smooth("a", penalty=Sobolev(1), constraints=[mbs.Increasing()])]
)
def test_what_a_term_cannot_fit_is_not_blamed_on_its_mesh(term):
    frame, _ = table(1000)
    fit = Additive(term).fit(frame, response(2 * np.sin(6 * frame.a)))
    assert fit.terms[0].mesh.shape[0] <= 200


def test_a_declared_mesh_that_cannot_fit_is_reported():
    x, model = np.arange(3000.0), Additive(Smooth(0, Mesh.regular(50)))
    with pytest.warns(UserWarning, match="'0' misses most.*50 knots"):
        model.fit(x, response(np.sin(x / 4)))
    with pytest.warns(UserWarning, match="cannot see the data.*mesh of '0'"):
        model.fit(np.append(1e7, x[1:]), response(np.sin(x / 400)))
