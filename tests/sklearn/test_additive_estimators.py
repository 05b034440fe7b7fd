"""The two additive estimators, as scikit-learn's users meet them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from tables import response, rmse, table

import mbs_model as mbs
from mbs_model import Factor, Linear, Smooth, _progress
from mbs_model.sklearn import AdditiveClassifier, AdditiveRegressor

FRAME, ETA = table(600)
Y = response(ETA)


@parametrize_with_checks([AdditiveRegressor(), AdditiveClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_column_names_check():
    check_dataframe_column_names_consistency("AdditiveRegressor", AdditiveRegressor(lam=0.1))


def test_a_table_is_taken_as_it_comes():
    frame = FRAME.assign(h=FRAME.h.astype(str), two=2.0 * (FRAME.c > 0.5), same=1)
    regressor = AdditiveRegressor().fit(frame, Y)
    kinds = {term.name: type(term) for term in regressor.model_.terms}
    factors = dict.fromkeys(["g", "h", "flag"], Factor)
    assert kinds == dict.fromkeys([*"abcz", "day"], Smooth) | factors | {"two": Linear}
    predicted = regressor.predict(frame)
    assert rmse(predicted, ETA) < 0.13
    assert_allclose(regressor.fit_.predict(frame.iloc[:, ::-1]), predicted)
    rows = frame.assign(day=frame.day.dt.date)
    for x in (pl.DataFrame(rows.to_dict("list")), rows.to_numpy()):
        assert_allclose(AdditiveRegressor().fit(x, Y).predict(x), predicted, atol=1e-6)
    assert np.isfinite(regressor.predict(frame.assign(g="new", a=9))).all()


def test_interactions_are_those_that_the_data_support():
    frame = FRAME[[*"abczg"]]
    truth = 6 * (frame.a - 0.5) * (frame.b - 0.5) + (frame.g == "p") * frame.z / 2
    full, plain = (
        AdditiveRegressor(interactions=n).fit(frame, response(truth)) for n in ("auto", 0)
    )
    assert set(full.fit_.terms.keys()[5:]) == {"a:b", "z:g"} and len(plain.fit_.terms) == 5
    assert rmse(full.predict(frame), truth) < rmse(plain.predict(frame), truth) / 4


def test_given_terms_give_the_additive_fit():
    model = mbs.Additive(Smooth("a"), Factor("g"), loss=mbs.Poisson())
    y = response(ETA, model.loss)
    regressor = AdditiveRegressor(list(model.terms), loss=model.loss).fit(FRAME, y)
    assert regressor.model_ == model
    assert_allclose(regressor.predict(FRAME), model.fit(FRAME, y).predict(FRAME))
    search = GridSearchCV(regressor, {"lam": [1e3, 1e-5]}, cv=2).fit(FRAME, y)
    assert search.best_params_ == {"lam": 1e-5}


def test_probabilities_of_two_classes_and_of_three():
    frame, y = FRAME[["a", "g"]], response(eta := 2 * np.sin(6 * FRAME.a), mbs.Logistic())
    two = AdditiveClassifier().fit(frame, np.where(y, "yes", "no"))
    assert two.classes_.tolist() == ["no", "yes"]
    assert rmse(two.predict_proba(frame)[:, 1], expit(eta)) < 0.08
    odds = np.column_stack([eta, 0 * eta, -eta])
    labels = (odds + np.random.default_rng(2).gumbel(size=odds.shape)).argmax(axis=1)
    three = AdditiveClassifier().fit(frame, labels)
    assert rmse(three.predict_proba(frame), softmax(odds, axis=1)) < 0.06 and len(three.fit_) == 3


@pytest.mark.parametrize("column", ["z", "flag", "two"])
def test_separable_classes_are_separated(column):
    frame = FRAME[["a", "z", "flag"]].assign(two=1.0 * (FRAME.c > 0.5))[:200]
    classifier = AdditiveClassifier().fit(frame, frame[column] > 0)
    assert classifier.fit_.converged and classifier.score(frame, frame[column] > 0) > 0.99


def test_a_trend_goes_on_beyond_the_data():
    x = FRAME[["a", "b"]].to_numpy()
    regressor = AdditiveRegressor().fit(x, response(20 * x[:, 0]))
    assert regressor.predict([[1.5, 9]]) == pytest.approx(30, abs=0.5)
    assert regressor.set_params(extrapolate="constant").predict([[1.5, 9]]) == pytest.approx(
        20, abs=0.3
    )


def test_a_long_fit_shows_its_stages(monkeypatch, capsys):
    class Shown(_progress.Notice):
        def __enter__(self):
            self.say()

        def __exit__(self, *_):
            pass

    x = FRAME[["a", "b"]]
    labels = np.digitize(response(9 * (x.a - 0.5) * (x.b - 0.5)), [-0.3, 0.3])
    AdditiveClassifier().fit(x, labels)
    assert not capsys.readouterr().err
    monkeypatch.setattr(_progress, "Notice", Shown)
    AdditiveClassifier().fit(x, labels)
    lines = capsys.readouterr().err.splitlines()
    assert lines[1] == "mbs_model is fitting: class 1 of 3, the default model ..."
    assert lines[-1] == "mbs_model is fitting: class 3 of 3, other models, one of 3 terms ..."


def test_a_few_heavy_groups_do_not_make_every_row_count_for_little():
    rng = np.random.default_rng(0)
    groups, eta = rng.integers(60, size=1200), rng.normal(0, 1, 60)
    y, x = rng.random(1200) < expit(eta[groups]), pd.DataFrame({"g": [f"g{g}" for g in groups]})
    fitted = AdditiveClassifier(noise="independent").fit(x, y, np.where(groups < 3, 10, 1))
    assert rmse(fitted.decision_function(x), eta[groups]) < 0.65


def test_more_columns_than_rows():
    x = np.random.default_rng(0).random((300, 40))
    regressor = AdditiveRegressor().fit(x[:30], response(3 * x[:30, 0]))
    assert rmse(regressor.predict(x), 3 * x[:, 0]) < 0.3


def test_what_cannot_be_read_is_named():
    frame = FRAME[["a", "g"]]
    holed, fitted = frame.assign(a=[np.inf, *frame.a[1:]]), AdditiveRegressor().fit(frame, Y)
    for call in (fitted.predict, lambda x: AdditiveRegressor().fit(x, Y)):
        with pytest.raises(mbs.DataError, match="(?=.*'a').*row 0"):
            call(holed)
        with pytest.raises(mbs.DataError, match=r"\.compute\(\)"):
            call(dd.from_pandas(frame, 2))


@pytest.mark.parametrize("unit", [1e-4, 1.0])
def test_exposure_in_any_unit_is_exposure(unit):
    rng = np.random.default_rng(0)
    x, days = rng.random((5000, 2)), rng.integers(4, 366, 5000)
    eta = np.sin(6 * x[:, 0]) - 5
    regressor = AdditiveRegressor(loss=mbs.Poisson())
    regressor.fit(x, rng.poisson(days * np.exp(eta)) / days, unit * days)
    assert rmse(np.log(regressor.predict(x)), eta) < 0.06


def test_balanced_classes_count_for_the_rows_that_they_are():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 4))
    y = rng.random(10_000) < 1 / (1 + np.exp(6 - x[:, 0]))
    classifier = AdditiveClassifier().fit(x, y, np.where(y, 1 / y.sum(), 1e-4))
    assert classifier.fit_.df < 15
    assert np.corrcoef(classifier.decision_function(x), x[:, 0])[0, 1] > 0.9
