"""What the additive estimators add to a term for each column, and that they add nothing else."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from tables import response, rmse, table

import mbs_model as mbs
from mbs_model import Factor, Linear, Smooth
from mbs_model.choice.forward import RATIOS, Proposal, Squares, selected
from mbs_model.linalg.bordered.lapack import DenseCholesky
from mbs_model.sklearn import AdditiveClassifier, AdditiveRegressor

FRAME = table(1500)[0]


def test_forward_selection_gains_what_the_marginal_likelihood_does():
    """Each set is taken at odds just below its gain, by dense covariances, and not just above."""
    rng, rows = np.random.default_rng(0), 60
    design, *sets = (rng.normal(size=(rows, 3)) for _ in range(4))
    sets[1] += sets[0] / 2
    sets[2] += sets[1] / 2
    y = sum(own.sum(axis=1) * size for own, size in zip(sets, (9, 3, 1), strict=True))

    class Ridge:
        solve_many = DenseCholesky(design.T @ design + np.eye(3)).solve

    def score(covariance):
        return y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]

    covariance, gains, ratios = np.eye(rows) + design @ design.T, [], []
    residuals = np.linalg.solve(covariance, y)
    for own in sets:
        unit = np.linalg.eigvalsh(own.T @ np.linalg.solve(covariance, own))[-1]
        trials = [covariance + ratio / unit * own @ own.T for ratio in RATIOS]
        best = int(np.argmin([*map(score, trials)]))
        gains.append(score(covariance) - score(trials[best]))
        ratios.append(RATIOS[best])
        covariance = trials[best]
    squares = Squares(sparse.csr_array(design), np.ones(rows), residuals, Ridge, 1.0, False)

    def taken(last_odds):
        proposals = map(Proposal, "abc", sets, (0, 0, last_odds))
        return dict(selected(squares, proposals))

    # Uneven residuals may discount a gain and its ratio by a little, but never raise them.
    places = np.searchsorted(RATIOS, [ratios, list(taken(0).values())])
    assert set(places[0] - places[1]) <= {0, 1}
    assert "c" in taken(gains[2] / 1.5) and "c" not in taken(gains[2] * 1.001)


@pytest.mark.parametrize("columns", [["a"], [*"abcg"]])
@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson(), mbs.Huber(0.5)], ids=repr)
def test_a_curve_has_exact_steps(columns, loss, tmp_path):
    x = FRAME[columns]
    eta = np.sin(5 * x.a) + 2 * (x.a > 0.3) - 2.5 * (x.a > 0.8)
    fitted = AdditiveRegressor(loss=loss).fit(x, response(eta, loss))
    curve = fitted.fit_.terms["a"]
    jumps = np.sort(np.diff(curve.values))
    assert_allclose(jumps[[0, -1]], [-2.5, 2], atol=0.4)
    assert np.abs(jumps[1:-1]).max() < 0.3
    assert rmse(fitted.fit_.predict(x, link=True), eta) < (0.04 if loss.of_residual else 0.12)
    fitted.fit_.save(tmp_path / "fit.npz")
    for fit in (mbs.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fitted)).fit_):
        assert_allclose(fit.interval(x), fitted.fit_.interval(x), rtol=1e-6, atol=1e-8)


def test_a_step_in_whole_numbers_and_in_dates():
    x = FRAME[["h", "day"]]
    eta = x.h / 10 + 2 * (x.h >= 7) + 2 * (x.day >= "2021-03-01")
    fitted = AdditiveRegressor().fit(x, response(eta))
    assert np.abs(fitted.predict(x) - eta).max() < 0.1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_step_at_an_edge_is_not_continued_as_a_slope(sign):
    count = np.random.default_rng(0).integers(100, size=len(FRAME)) * FRAME.flag.to_numpy()
    y = response(count / 100 + 3 * (count == 0))
    fitted = pickle.loads(pickle.dumps(AdditiveRegressor().fit(sign * count[:, None], y)))
    new = sign * np.array([[-5], [0], [1], [120]])
    assert_allclose(fitted.predict(new), [3, 3, 0, 1.2], atol=0.15)


@pytest.mark.parametrize("end", [0, -1])
def test_a_few_outliers_at_an_end_get_no_step(end):
    x = FRAME[["a"]][:400].sort_values("a", ascending=end == 0)
    y = response(x.a) + 5 * (np.arange(400) < 3)
    assert len(AdditiveRegressor().fit(x, y).model_.terms[0].penalty.terms) == 1


@pytest.mark.parametrize("seed", range(6))
def test_smooth_curves_with_outliers_get_no_steps_and_no_values(seed):
    rng, x = np.random.default_rng(seed), FRAME[[*"abzh"]].round(2)
    y = np.sin(9 * x.a) + x.z + np.sqrt(x.h) + (0.1 + x.b) * rng.standard_t(3, len(x))
    model = AdditiveRegressor(interactions=0).fit(x, y).model_
    assert len(model.terms) == 4 and all(len(term.penalty.terms) == 1 for term in model.terms)


def test_numbers_that_name_groups_get_an_effect_each():
    rng = np.random.default_rng(0)
    x = FRAME[["a"]].assign(shop=rng.integers(300, size=len(FRAME)))
    effects = rng.normal(0, 0.2, 300)
    y = response(x.a + effects[x.shop])
    fitted, oracle = AdditiveRegressor().fit(x, y), mbs.Additive(Linear("a"), Factor("shop", True))
    assert fitted.fit_.terms["shop values"].sd == pytest.approx(0.2, abs=0.04)
    assert rmse(fitted.predict(x), oracle.fit(x, y).predict(x)) < 0.02


@pytest.mark.parametrize("coding", [(0, 1), (2019, 2020), ("no", "yes")])
def test_levels_interact_with_levels_and_curves_however_they_are_coded(coding):
    x = FRAME[["a", "g"]].assign(two=np.where(FRAME.flag, *coding))
    eta = FRAME.flag * ((x.g == "p") + np.sin(4 * x.a))
    fitted = AdditiveRegressor().fit(x, response(eta))
    assert set(fitted.fit_.terms.keys()[3:]) == {"g:two", "a:two"}
    assert rmse(fitted.predict(x), eta) < 0.045


def test_a_pair_with_no_main_effects_is_found_among_many_columns():
    x = np.random.default_rng(0).random((1200, 40))
    y = response(eta := 20 * (x[:, 31] - 0.5) * (x[:, 38] - 0.5), mbs.Logistic())
    fitted = AdditiveClassifier(interactions=1).fit(x, y)
    assert fitted.fit_.terms.keys()[40:] == ["31:38"]
    assert rmse(fitted.predict_proba(x)[:, 1], expit(eta)) < 0.08


def test_given_slopes_pair_with_curves_and_levels():
    eta = FRAME.z * (np.sin(4 * FRAME.a) + (FRAME.g == "p"))
    terms = [Smooth("a", mbs.Mesh.regular(12)), Linear("z"), Factor("g"), Linear("b")]
    fitted = AdditiveRegressor(terms, interactions=2).fit(FRAME, response(eta))
    assert set(fitted.fit_.terms.keys()[4:]) == {"a:z", "g:z"}
    assert rmse(fitted.predict(FRAME), eta) < 0.05


def test_outliers_in_the_tail_of_a_count_do_not_roughen_its_curve():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"visits": np.floor(rng.pareto(1.5, 3000)), "a": rng.random(3000)})
    y = np.log1p(x.visits) + rng.normal(size=3000) * (1 + x.visits.clip(0, 20) / 2)
    fitted = AdditiveRegressor(noise="independent").fit(x, y)
    knots = fitted.fit_.terms["visits"].mesh.axes[0]
    assert (x.visits > knots[-2]).sum() >= 19 and fitted.fit_.terms["visits"].df < 12


def test_models_are_compared_on_held_out_rows_of_a_long_table():
    rng = np.random.default_rng(0)
    x = rng.random((40_000, 1))
    mean = np.exp(x[:, 0] + (x[:, 0] > 0.4))
    fitted = AdditiveRegressor(loss=mbs.Gamma()).fit(x, rng.gamma(5, mean / 5))
    assert rmse(np.log(fitted.predict(x)), np.log(mean)) < 0.015


def test_a_panel_of_many_groups_has_a_curve_for_each():
    """Two columns, so each curve could have more functions in the test than 60 levels allow."""
    rng = np.random.default_rng(0)
    group, time = np.divmod(np.arange(60 * 30), 30)
    eta = rng.normal(size=60)[group] * np.cos(time / 9) + time / 10
    x = pd.DataFrame({"state": [f"s{at}" for at in group], "year": time})
    fitted = AdditiveRegressor().fit(x, eta + rng.normal(0, 0.3, len(eta)))
    assert "year:state" in fitted.fit_.terms
    assert rmse(fitted.predict(x), eta) < 0.15
    ax = fitted.fit_.plot(terms="year:state")
    assert len(ax.lines) == 60 and not ax.collections


@pytest.mark.parametrize("other, first", [("south", "the dist…he north"), ("north", None)])
def test_long_names_of_levels_are_shortened_while_they_differ(other, first):
    names = ["the district in the north", f"the district off the {other}"]
    x = pd.DataFrame({"g": np.where(FRAME.flag, *names)})
    ax = mbs.Additive(Factor("g")).fit(x, response(1.0 * FRAME.flag)).plot()
    assert ax.get_xticklabels()[0].get_text() == (first or names[0])
