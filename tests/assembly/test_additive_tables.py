"""Additive models on tables as they come: every container, every fault in them, and the limits."""

import datetime
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from tables import response, rmse, table

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Smooth, Sobolev

FRAME, ETA = table(300)
Y = response(ETA)
TERMS = Smooth("a"), Smooth("day"), Linear("z"), Factor("g"), Factor("flag"), Factor("h", True)
MODEL = Additive(*TERMS)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(FRAME, Y)


def lists(frame):
    return {name: column.tolist() for name, column in frame.items()}


CONTAINERS = {
    "dict": lists,
    "polars": lambda frame: pl.DataFrame(lists(frame.assign(day=frame.day.dt.date))),
    "records": pd.DataFrame.to_records,
    "categories": lambda frame: frame.astype({"g": "category", "h": "category"}),
    "nullable": pd.DataFrame.convert_dtypes,
    "reordered": lambda frame: frame.iloc[:, ::-1].assign(ignored=None),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_container_changes_nothing(name, fit):
    x, expected = CONTAINERS[name](FRAME), fit.predict(FRAME)
    assert_allclose(MODEL.fit(x, Y).predict(FRAME), expected, atol=1e-8)
    assert_allclose(fit.predict(x), expected, atol=1e-10)


def test_dask_gives_the_same_fit(fit):
    x = dd.from_pandas(FRAME.assign(y=Y, fold=FRAME.h % 3), 3)
    assert_allclose(MODEL.fit(x, x.y).predict(x).compute(), fit.predict(FRAME), atol=1e-8)
    lazy = MODEL.tune(x, x.y, "cv", 3, x.fold, weights=x.c, offset=x.b)
    eager = MODEL.tune(FRAME, Y, "cv", 3, FRAME.h % 3, weights=FRAME.c, offset=FRAME.b)
    assert_allclose(lazy.scores, eager.scores, rtol=1e-6)
    with pytest.raises(mbs.SpecError, match="compute"):
        Additive(*TERMS, loss=mbs.Absolute()).fit(x, x.y)


def test_units_and_the_order_of_rows_change_nothing(fit):
    other = FRAME.assign(a=1e-9 * FRAME.a, z=1e6 * FRAME.z + 1e9)
    moved = MODEL.fit(other[::-1], 1e5 * Y[::-1] + 1e7, weights=np.full(300, 7))
    assert_allclose((moved.predict(other) - 1e7) / 1e5, fit.predict(FRAME), atol=1e-5)


def test_a_weight_is_so_many_copies_and_zero_hides_a_row():
    counts, model = FRAME.h.to_numpy() % 3, Additive(Smooth("b", penalty=Sobolev(1)), *TERMS)
    weighted = model.fit(FRAME.assign(a=FRAME.a.where(counts > 0)), Y, 1e-3, weights=counts)
    copied = model.fit(FRAME.loc[FRAME.index.repeat(counts)], Y.repeat(counts), 1e-3)
    assert weighted.objective == pytest.approx(copied.objective, rel=1e-6)


def test_levels_dates_and_names(fit):
    assert fit.terms["g"].levels == list("pqr") and fit.terms[4].levels == [False, True]
    ordered = FRAME.assign(g=pd.Categorical(FRAME.g, list("rxqp")))
    effects = Additive(Factor("g")).fit(ordered, Y).terms["g"]
    means = pd.Series(Y).groupby(FRAME.g).mean()[list("rqp")]
    assert effects.levels == list("rqp")
    assert_allclose(effects.coefficients, means - means["r"], atol=1e-12)
    days = (FRAME.day - datetime.datetime(1970, 1, 1)).dt.days
    line = Additive(Linear("day")).fit(FRAME, Y)
    assert_allclose([*line.terms[0].coefficients, line.intercept], np.polyfit(days, Y, 1))
    assert Additive(Smooth([0, 2]), Linear(1)).fit(FRAME, Y).terms.keys() == ["0:2", "1"]


def test_a_fit_pickles_without_its_rows():
    model, sizes = Additive(Smooth("a"), Factor("g"), loss=mbs.Poisson()), []
    for frame, eta in (table(500), table(5000)):
        fit = model.fit(frame, response(eta, model.loss), 1e-5)
        sizes.append(len(pickled := pickle.dumps(fit)))
        assert_allclose(pickle.loads(pickled).interval(FRAME), fit.interval(FRAME))
    assert sizes[1] < 1.05 * sizes[0]


@pytest.mark.parametrize("column", ["a", "day", "z", "g", "h"])
def test_a_missing_column_or_value_is_named(column, fit):
    holed = FRAME.assign(**{column: FRAME[column].where(FRAME.index != 7)})
    with pytest.raises(mbs.DataError, match=f"'{column}'.*row 7.*weight 0"):
        MODEL.fit(holed, Y)
    assert np.flatnonzero(np.isnan(fit.predict(holed))).tolist() == [7]
    for call in (fit.predict, lambda x: MODEL.fit(x, Y)):
        with pytest.raises(mbs.DataError, match=f"no column '{column}'"):
            call(FRAME.drop(columns=column))


def test_an_unseen_level(fit):
    with pytest.raises(mbs.DataError, match="'g' has the level 'new'.*random=True"):
        fit.predict(FRAME.assign(g="new"))
    assert not fit.contributions(FRAME.assign(h=99))[:, 5].any()


def test_a_constant_column():
    with pytest.raises(mbs.DataError, match="column 'a' does not vary.*Drop"):
        MODEL.fit(FRAME.assign(a=1), Y)
    fit = Additive(Linear("a"), Factor("g")).fit(FRAME.assign(a=1, g="p"), Y)
    assert (fit.intercept, fit.df) == pytest.approx((Y.mean(), 1))
    assert "a gives up 1" in str(fit.summary())


def test_a_level_with_one_row():
    frame = FRAME.assign(g=["alone", *FRAME.g[1:]])
    for model in (MODEL, Additive(Smooth("a", by="g"))):
        assert model.fit(frame, Y).predict(frame)[0] == pytest.approx(Y[0])
    with pytest.raises(mbs.DataError, match="part of 'g' separates.*random=True"):
        Additive(*TERMS, loss=mbs.Logistic()).fit(frame, response(ETA, mbs.Logistic()))


def test_separable_classes():
    with pytest.raises(mbs.DataError, match="part of 'z'.*separates.*Drop the term"):
        Additive(Smooth("a"), Linear("z"), loss=mbs.Logistic()).fit(FRAME, FRAME.z > 0)
    inside = np.abs(FRAME.a - 0.5) < 0.2  # only a penalised function separates these
    fit = Additive(Smooth("a"), loss=mbs.Logistic()).fit(FRAME, inside)
    assert fit.converged and np.mean((fit.predict(FRAME) > 0.5) == inside) > 0.99


def test_overlapping_terms_give_up_what_earlier_ones_span():
    frame, plain = FRAME.assign(twice=2 * FRAME.a), Additive(Smooth("a"), Factor("g"))
    model = Additive(Linear("twice"), *plain.terms, Linear("a", "again"), Factor("g", name="g2"))
    fit = model.fit(frame, Y, 1e-5)
    assert_allclose(fit.predict(frame), plain.fit(frame, Y, 1e-5).predict(frame), atol=1e-8)
    assert fit.contributions(frame)[:, 1] @ frame.a == pytest.approx(0, abs=1e-8)
    assert not fit.contributions(frame)[:, 3:].any()
    assert all(f"{name} gives up" in str(fit.summary()) for name in ("\na", "again", "g2"))


def test_two_constraints_on_one_slope_are_refused():
    rising = {"constraints": [mbs.Increasing()]}
    with pytest.raises(mbs.DataError, match=r"\['a', 'a:b'\].*first derivative"):
        Additive(Smooth("a", **rising), Smooth(["a", "b"], **rising)).fit(FRAME, Y)


def test_more_unpenalised_coefficients_than_rows():
    x = np.random.default_rng(0).random((20, 30))
    with pytest.raises(mbs.DataError, match="20 rows.*the term '19'.*Drop terms"):
        Additive(*map(Smooth, range(30))).fit(x, Y[:20])


def test_text_and_rows_outside_a_mesh_are_refused():
    with pytest.raises(mbs.DataError, match="'g'.*Factor"):
        Additive(Smooth("g")).fit(FRAME, Y)
    with pytest.raises(mbs.DataError, match="'z'.*outside"):
        Additive(Smooth("z", Mesh.regular(5, (0, 1)))).fit(FRAME, Y)


def test_two_hundred_smooths():
    x = np.random.default_rng(0).random((1500, 200))
    truth = 2 * x[:, 0] + np.sin(6 * x[:, 1])
    fit = Additive(*map(Smooth, range(200))).fit(x, response(truth), 1e-6)
    # The noise that least squares passes on grows as the root of the df.
    assert fit.converged and rmse(fit.predict(x), truth) < 0.33 * np.sqrt(fit.df / 1500)


def test_a_hundred_thousand_random_levels():
    rng, levels = np.random.default_rng(0), np.arange(200_000) % 100_000
    y = rng.normal(size=100_000)[levels] + rng.normal(size=len(levels))
    fit = Additive(Factor(0, random=True)).fit(levels, y)
    # Balanced groups have closed forms: the analysis of variance, and shrunken means.
    pairs = y.reshape(2, -1) - y.mean()
    within, means = pairs.var(axis=0, ddof=1).mean(), pairs.mean(axis=0)
    ratio = fit.lams["0"] * len(y)
    assert ratio == pytest.approx(within / (means.var() - within / 2), rel=0.01)
    assert_allclose(fit.terms[0].coefficients, 2 * means / (2 + ratio), atol=1e-8)
    with pytest.raises(mbs.SpecError, match="limit is 8,192.*random=True"):
        Additive(Factor(0)).fit(levels, y)
