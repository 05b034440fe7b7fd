"""MeshRegressor reads a table as `Model` does."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mbs_model as mbs
from mbs_model.sklearn import MeshRegressor

DAYS = pd.date_range("2020-01-01", periods=12)
DATES = {
    "categories": lambda: pd.DataFrame({"day": pd.Categorical(DAYS)}),
    "zoned categories": lambda: pd.DataFrame({"day": pd.Categorical(DAYS.tz_localize("UTC"))}),
    "periods": lambda: pd.DataFrame({"day": DAYS.to_period("D")}),
    "objects": lambda: pd.DataFrame({"day": DAYS.date}),
    "array of objects": lambda: DAYS.date[:, None],
    "lists": lambda: [[day] for day in DAYS.date],
    "polars": lambda: pl.DataFrame({"day": list(DAYS.date)}),
    "arrow": lambda: pytest.importorskip("pyarrow").table({"day": DAYS}),
    "arrow dates": lambda: pytest.importorskip("pyarrow").table({"day": DAYS.date}),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_count_in_days(kind):
    table = DATES[kind]()
    regressor = MeshRegressor(lam=1.0).fit(table, 2.0 * np.arange(12))
    assert regressor.fit_.mesh.axes[0][[0, -1]].tolist() == [18262, 18273]
    np.testing.assert_allclose(regressor.predict(table), 2 * np.arange(12), atol=1e-6)
    assert regressor.fit_.predict(np.datetime64("2020-01-03"), 1) == pytest.approx(2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_fit_keeps_the_names_of_its_columns(frame):
    a, b = np.random.default_rng(0).random((2, 50))
    table = frame({"a": a, "same": np.ones(50), "b": b})
    fit = MeshRegressor(lam=1.0).fit(table, a - 3 * b).fit_
    np.testing.assert_allclose(fit.predict(table[["b", "a"]]), a - 3 * b, atol=1e-6)
    axes = fit.plot()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "b")


def test_the_fit_on_a_warped_column_does_not_take_the_column_itself():
    rng = np.random.default_rng(0)
    z = rng.normal(0, 3, 200)
    table = pd.DataFrame({"size": np.exp(z)})
    regressor = MeshRegressor(order=2, ell=2).fit(table, rng.normal(np.sin(z), 0.1))
    assert regressor.fit_.predict(regressor.warp_(table)) == pytest.approx(regressor.predict(table))
    with pytest.raises(mbs.DataError, match=r"warp\(size\)"):
        regressor.fit_.predict(table)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_text_points_to_the_additive_models(dtype):
    table = pd.DataFrame({"a": [1, 2, 3], "town": pd.Series(list("xyx"), dtype=dtype)})
    with pytest.raises(mbs.DataError, match="'town'.*AdditiveRegressor"):
        MeshRegressor().fit(table, [1, 2, 3])
    with pytest.raises(mbs.DataError, match="'town'.*Factor"):
        mbs.Model(mbs.Mesh.regular(3), mbs.Sobolev.axial(1, 2)).fit(table, [1, 2, 3])


def test_dropping_a_column_points_to_the_additive_models():
    x = np.random.default_rng(0).random((30, 2))
    with pytest.warns(UserWarning, match=r"Using only \[1\].*AdditiveRegressor"):
        MeshRegressor(lam=1.0, max_features=1).fit(x, x[:, 1])
