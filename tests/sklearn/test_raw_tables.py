"""The additive estimators on tables as readers of files leave them."""

import io
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mbs_model as mbs
from mbs_model.sklearn import AdditiveClassifier, AdditiveRegressor, MeshRegressor

ROWS, RANDOM = 300, np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "day": pd.Timestamp("2023-01-01") + pd.to_timedelta(RANDOM.integers(900, size=ROWS), "D"),
        "amount": RANDOM.uniform(0, 3000, ROWS).round(2),
        "shop": RANDOM.choice(["north", "south", "east"], ROWS),
    }
)
DAYS = (TABLE.day - TABLE.day.min()).dt.days.to_numpy()
Y = np.sin(DAYS / 150) + TABLE.amount.to_numpy() / 1000 + (TABLE.shop == "east").to_numpy()
Y = Y + RANDOM.normal(0, 0.1, ROWS)
CLEAN = AdditiveRegressor().fit(TABLE, Y)
GAPS = np.arange(ROWS) % 5 == 0


@pytest.mark.parametrize("reader", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    "day, amount", [("%Y-%m-%d", "{:,.2f}"), ("%d.%m.%Y", "{} kg"), ("%b %d, %Y", " ${:.2f}")]
)
def test_text_gives_the_clean_tables_fit(reader, day, amount):
    saved = TABLE.assign(day=TABLE.day.dt.strftime(day), amount=TABLE.amount.map(amount.format))
    table = reader(io.BytesIO(saved.to_csv(index=False).encode()))
    with pytest.warns(UserWarning) as caught:
        fitted = AdditiveRegressor().fit(table, Y)
    assert [str(own.message).split(":")[0] for own in caught] == [
        "Column 'day' of X is text, and is read as dates",
        "Column 'amount' of X is text, and is read as numbers",
    ]
    with warnings.catch_warnings(action="error"):
        for rows in (table, table[:1], TABLE):
            assert_allclose(fitted.predict(rows), CLEAN.predict(TABLE)[: len(rows)], atol=1e-8)
        assert_allclose(fitted.fit_.predict(fitted.prepare_(table)), CLEAN.predict(TABLE))


@pytest.mark.parametrize("form", ["frame", "objects", "text", "terms"])
def test_a_gap_has_an_effect_of_its_own(form):
    table, y = TABLE.assign(amount=TABLE.amount.mask(GAPS)), Y + GAPS * (5 - TABLE.amount / 1000)
    if form == "text":
        table["amount"] = table.amount.astype(object).fillna("?").astype(str)
    table = table.to_numpy() if form == "objects" else table
    terms = [mbs.Smooth("day"), mbs.Linear("amount"), mbs.Factor("shop")]
    with warnings.catch_warnings(action="ignore"):
        fitted = AdditiveRegressor(terms if form == "terms" else None).fit(table, y)
    assert np.std(pickle.loads(pickle.dumps(fitted)).predict(table) - y) < 0.11
    effect = fitted.fit_.summary().coefficients[
        ("1" if form == "objects" else "amount") + " missing"
    ]
    assert effect.estimate == pytest.approx(5 - TABLE.amount[~GAPS].median() / 1000, abs=0.06)


def test_the_effect_of_a_gap_is_drawn_as_two_points(tmp_path):
    fitted = AdditiveRegressor().fit(TABLE.assign(amount=TABLE.amount.mask(GAPS)), Y + 5 * GAPS)
    fitted.fit_.save(tmp_path / "fit.npz")
    effect = fitted.fit_.terms["amount missing"].coefficients[0]
    for fit in (fitted.fit_, mbs.load(tmp_path / "fit.npz")):
        (line,) = fit.plot(terms="amount missing").lines
        assert_allclose(line.get_xydata(), [[0, 0], [1, effect]])
        assert line.get_linestyle() == "None"
        plt.close("all")


@pytest.mark.parametrize("gap", [np.nan, None])
def test_a_column_with_no_values_is_named(gap):
    with pytest.warns(UserWarning, match="'amount' of X is missing in every row"):
        fitted = AdditiveRegressor().fit(TABLE.assign(amount=gap), Y)
    assert fitted.fit_.terms.keys() == ["day", "shop"]


def test_a_gap_in_levels_is_a_level():
    table = TABLE.assign(shop=TABLE.shop.mask(GAPS))
    fitted = AdditiveClassifier().fit(table, GAPS)
    assert "(missing)" in fitted.fit_.terms["shop"].levels
    assert (fitted.predict(table) == GAPS).all()


@pytest.mark.parametrize("column", TABLE)
@pytest.mark.parametrize("terms", [None, [mbs.Smooth(0), mbs.Linear(1), mbs.Factor(2)]])
def test_a_gap_first_met_in_predict_gives_the_terms_mean(column, terms):
    fitted, at = AdditiveRegressor(terms, interactions=0).fit(TABLE, Y), list(TABLE).index(column)
    own = fitted.fit_.contributions(TABLE)[:, at]
    new = TABLE.assign(**{column: TABLE[column].mask(GAPS)})
    assert_allclose(fitted.predict(new), fitted.predict(TABLE) + GAPS * (own.mean() - own))


def test_an_error_cell_first_met_in_predict_is_a_gap():
    new = TABLE.assign(amount=TABLE.amount.astype(str).mask(GAPS, "#N/A"))
    with pytest.warns(UserWarning, match="'amount'.*missing in 60 row.*#N/A"):
        found = CLEAN.predict(new)
    assert_allclose(found, CLEAN.predict(TABLE.assign(amount=TABLE.amount.mask(GAPS))))
    with pytest.raises(mbs.DataError, match="'amount' of X held numbers.*'south'"):
        CLEAN.predict(TABLE.assign(amount=TABLE.shop))


def test_identifiers_are_left_out():
    table = TABLE.assign(key=[f"row {at}" for at in range(ROWS)])
    with pytest.warns(UserWarning, match="'key'.*nearly every row"):
        fitted = AdditiveRegressor().fit(table, Y)
    assert_allclose(fitted.predict(table), CLEAN.predict(TABLE))


@pytest.mark.parametrize("other", ["North", "north ", "ｎorth"])
def test_levels_that_look_alike(other):
    table = TABLE.assign(shop=TABLE.shop.mask(GAPS, other))
    with pytest.warns(UserWarning, match="'shop'.*kept apart"):
        assert len(AdditiveRegressor().fit(table, Y).fit_.terms["shop"].levels) == 4
    with pytest.warns(UserWarning, match=f"'shop'.*{other!r}.*'north'"):
        CLEAN.predict(table)


def test_integer_levels_that_come_back_as_text():
    x = {"g": np.arange(ROWS) % 3}
    fit = mbs.Additive(mbs.Factor("g", random=True)).fit(x, Y)
    with pytest.warns(UserWarning, match="'0'.*taken as new.*had 0"):
        fit.predict({"g": x["g"].astype(str)})


def test_a_sentinel_far_from_the_rest():
    table = TABLE.assign(amount=TABLE.amount.mask(np.arange(ROWS) < 3, -(2.0**63)))
    assert np.std((AdditiveRegressor().fit(table, Y).predict(table) - Y)[3:]) < 0.15


def test_slips_are_named():
    numbers, y = TABLE.assign(day=DAYS), pd.Series(Y)
    curve, additive = mbs.Model(mbs.Mesh.regular(9), mbs.Sobolev(2)), mbs.Additive(mbs.Smooth(0))
    for model in (AdditiveRegressor(), MeshRegressor(lam=1.0), curve, additive):
        with pytest.warns(UserWarning, match="same index in different orders"):
            model.fit(numbers[["day"]], y[::-1])
        with pytest.raises(mbs.DataError, match="holds dates"):
            model.fit(numbers[["day"]], y).predict(TABLE[["day"]])
        with pytest.raises(mbs.DataError, match="successes"):
            model.fit(numbers[["day"]], np.ones((ROWS, 2)))


@pytest.mark.parametrize("loss", [mbs.Poisson(), mbs.NegativeBinomial(), mbs.Tweedie()], ids=repr)
def test_an_offset_or_an_exposure(loss):
    exposure, rate = np.random.default_rng(1).uniform(1, 30, ROWS), np.exp(Y / 3)
    counts = np.random.default_rng(2).poisson(exposure * rate)
    fitted = AdditiveRegressor(loss=loss).fit(TABLE, counts, offset=np.log(exposure))
    assert_allclose(fitted.predict(TABLE, np.log(exposure)), exposure * fitted.predict(TABLE))
    weighted = AdditiveRegressor(loss=loss).fit(TABLE, counts / exposure, 1e3 * exposure)
    for own in (fitted, weighted):
        assert np.sqrt(np.mean(np.log(own.predict(TABLE) / rate) ** 2)) < 0.06


def test_terms_are_ranked_and_the_leading_ones_drawn():
    x, sizes = RANDOM.random((400, 20)), np.arange(20.0)
    terms = [mbs.Linear(at) if at % 2 else mbs.Smooth(at, mbs.Mesh.regular(4)) for at in range(20)]
    fit = mbs.Additive(*terms).fit(x, x @ sizes**2 + RANDOM.normal(size=400))
    ranked = fit.summary().importances
    spreads = fit.contributions(x).std(axis=0)
    assert_allclose(list(ranked.values()), np.sort(spreads)[::-1], rtol=1e-6)
    assert [ax.get_xlabel() for ax in fit.plot().figure.axes] == list(ranked)[:12]
    plt.close("all")
