"""A column has the same numbers and levels whichever library holds it."""

import json
import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mbs_model as mbs
from mbs_model import Additive, Factor, Mesh, Smooth
from mbs_model.data.columns import Columns
from mbs_model.data.levels import find_levels
from mbs_model.results.files.levels import read_level, write_level

PARIS = ZoneInfo("Europe/Paris")
NIGHT = [datetime(2021, 10, 31, hour, 30) for hour in range(3)]  # in Paris, two are 02:30
MIDNIGHTS = [datetime(2020, 1, day) for day in (1, 2, 3)]
# Three values in order, and the levels that they stand for if those are others.
KINDS = {
    "text": (["a", "b", "c"], None),
    "bytes": ([b"a", b"b", b"c"], None),
    "floats": ([0.1, 0.5, 2.0], None),
    "long integers": ([2**60, 2**60 + 1, 2**60 + 2], None),
    "decimals": ([Decimal("0.10"), Decimal("1.10"), Decimal("2.35")], None),
    "dates": ([date(2020, 1, day) for day in (1, 2, 3)], MIDNIGHTS),
    "instants": (NIGHT, None),
    "zoned": ([hour.replace(tzinfo=UTC).astimezone(PARIS) for hour in NIGHT], NIGHT),
    "durations": ([timedelta(0, 0, 1), timedelta(0, 5), timedelta(2)], None),
    "times of day": ([time(0), time(6, 1), time(23, 0, 0, 7)], None),
}


def arrow(values):
    """Arrow does not heed the ``fold`` of a time, so it is given them in UTC."""
    if not getattr(values[0], "tzinfo", None):
        return pa.array(values)
    return pa.array([v and v.astimezone(UTC) for v in values], pa.timestamp("us", "Europe/Paris"))


def in_pandas(column):
    return pd.DataFrame({"g": column})


HOLDERS = {
    "list": lambda v: {"g": v},
    "objects": lambda v: {"g": np.array(v, object)},
    "pandas": lambda v: in_pandas(arrow(v).to_pandas(integer_object_nulls=True)),
    "pandas, objects": lambda v: in_pandas(pd.Series(v, dtype=object)),
    "pandas, Arrow": lambda v: in_pandas(pd.arrays.ArrowExtensionArray(arrow(v))),
    "pandas index": lambda v: {"g": pd.Index(arrow(v).to_pandas(integer_object_nulls=True))},
    "polars": lambda v: pl.from_arrow(pa.table({"g": arrow(v)})),
    "arrow": lambda v: pa.table({"g": arrow(v)}),
    "arrow array": arrow,
    "arrow dictionary": lambda v: pa.table({"g": arrow(v).dictionary_encode()}),
}
NUMBERS = np.arange(12) % 3
Y = np.array([1.0, 4.0, 9.0])[NUMBERS]


def rows_of(table):
    codes, levels, _ = Columns(table).coded(0)
    assert len(set(levels)) == len(levels)
    return [levels[code] if code >= 0 else None for code in codes]


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_levels_are_the_same_in_every_container(kind, holder):
    values, levels = KINDS[kind]
    expected = [*(levels or values)[::-1], None]
    found = rows_of(HOLDERS[holder]([*values[::-1], None]))
    assert found == expected and list(map(type, found)) == list(map(type, expected))


@pytest.mark.parametrize("unit", ["D", "s", "ns"])
def test_numpy_dates_of_any_unit(unit):
    days = np.array([*MIDNIGHTS, None], f"M8[{unit}]")
    for column in days, list(days), np.ma.array(days[[0, 1, 2, 0]], mask=[0, 0, 0, 1]):
        assert rows_of({"g": column}) == [*MIDNIGHTS, None]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "bytes"])
def test_a_saved_factor_knows_its_levels_in_another_container(kind, tmp_path):
    values, levels = KINDS[kind]
    table = HOLDERS["polars"]([values[number] for number in NUMBERS])
    Additive(Factor(0, random=True)).fit(table, Y, 1e-9).save(tmp_path / "fit.npz")
    fit = mbs.load(tmp_path / "fit.npz")
    assert fit.terms[0].levels == (levels or values)
    for holder in HOLDERS.values():
        assert_allclose(fit.predict(holder(values)), [1, 4, 9], rtol=1e-6)


def test_long_integers_stay_exact():
    assert rows_of([[2**60 + 1, 0.5], [2**60, 0.5]]) == [2**60 + 1, 2**60]
    assert rows_of(pl.Series([2**100 + 1, None], dtype=pl.Int128)) == [2**100 + 1, None]
    assert rows_of(pl.Series([2**63 + 1, None], dtype=pl.UInt64)) == [2**63 + 1, None]


def test_levels_match_their_floats_unless_several_share_one():
    # Earlier files hold Polars' decimals, times of day and long integers as floats.
    assert find_levels({0.1: 0, 1.1: 1}, [Decimal("1.10"), Decimal("3")]) == [1, -1]
    assert find_levels({0.25: 0}, [time(6), time(7)]) == [0, -1]
    assert find_levels({2.0**60: 0}, [2**60 + 1]) == [0]
    assert find_levels({Decimal("0.1"): 0}, [0.1]) == [0]
    assert find_levels({2**60: 0}, [2**60 + 1]) == [-1]
    assert find_levels({2**60 + 1: 0, 2**60 + 2: 1}, [2.0**60]) == [-1]


def test_a_null_in_a_numeric_arrow_dictionary_is_missing():
    column = pa.array([3.0, None, 5.0]).dictionary_encode()
    for table in pa.table({"g": column}), column, in_pandas(pd.arrays.ArrowExtensionArray(column)):
        assert_array_equal(Columns(table).numbers(0), [3, np.nan, 5])


def test_an_order_of_the_users_is_kept():
    order, values = ["low", "mid", "high"], ["high", "low", "mid"] * 4
    frame = in_pandas(pd.Categorical(values, order, ordered=True))
    column = pa.table(frame)["g"]
    for table in (
        frame,
        pa.table(frame),
        column,
        in_pandas(pd.arrays.ArrowExtensionArray(column)),
        pd.CategoricalIndex(frame["g"]),
        pl.Series(values, dtype=pl.Enum(order)),
    ):
        assert Additive(Factor(0)).fit(table, Y).terms[0].levels == order
    unordered = pa.array(values).dictionary_encode()
    assert Additive(Factor(0)).fit(unordered, Y).terms[0].levels == sorted(order)


def test_each_chunk_may_have_its_own_dictionary():
    chunks = [["b", None, "a"], ["c", "b"]]
    encoded = [pa.array(chunk).dictionary_encode(null_encoding="encode") for chunk in chunks]
    assert rows_of(pa.chunked_array(encoded)) == ["b", None, "a", "c", "b"]


def test_periods_and_intervals_pass_through_arrow():
    for column in pd.period_range("2020", periods=2, freq="M"), pd.cut([1, 2], [0, 1, 2]):
        assert rows_of(pa.table(in_pandas(column))) == list(column)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_a_column_of_numbers_is_not_copied(frame):
    table = frame({"a": np.arange(1000.0), "b": np.arange(1000)})
    for at in range(2):
        assert np.shares_memory(Columns(table).numbers(at), Columns(table).numbers(at))


def test_numpy_lists_and_pandas_do_not_load_narwhals():
    script = """
import sys, numpy as np, pandas as pd, mbs_model as mbs
from mbs_model.data.columns import Columns
for x in [[1, 2]], np.eye(2), {"a": range(2)}, pd.DataFrame({"a": [1, 2]}):
    table = Columns(x)
    table.numbers(0), table.coded(0), table.is_categorical(0)
assert "narwhals" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("level", "written"),
    [
        (Decimal("1.10"), {"decimal": "1.10"}),
        (Decimal("-Infinity"), {"decimal": "-Infinity"}),
        (time(6, 1), {"time": "06:01:00"}),
        (-np.inf, {"float": "-inf"}),
        (10**400, 10**400),
        (
            pd.Interval(*pd.to_timedelta([0, 1], "D")),
            {"interval": [{"timedelta": [0, 0, 0]}, {"timedelta": [1, 0, 0]}, "right"]},
        ),
        (
            pd.Interval(pd.Timestamp("2021-01", tz=PARIS), pd.Timestamp("2021-07", tz=PARIS)),
            {
                "interval": [
                    {"datetime": "2021-01-01T00:00:00+01:00"},
                    {"datetime": "2021-07-01T00:00:00+02:00"},
                    "right",
                ]
            },
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_level_as_json(level, written):
    assert json.loads(json.dumps(write_level(level), allow_nan=False)) == written
    assert read_level(written) in {level}


def test_dates_and_zoned_times_of_earlier_files_are_read_as_a_table_is():
    assert read_level({"date": "2020-01-01"}) == datetime(2020, 1, 1)
    assert read_level({"datetime": "2020-01-01T01:00:00+01:00"}) == datetime(2020, 1, 1)


FLAGS = pd.DataFrame({"x": np.arange(40.0), "g": pd.Series([True, False] * 20, dtype=object)})
SLOPES = np.where(FLAGS["g"], 2.0, -1.0) * FLAGS["x"].to_numpy()
BY = Additive(Factor("g"), Smooth("x", Mesh.regular(4), by="g"))


@pytest.mark.parametrize("labels", [[True, False], ["u", "v"]], ids=str)
def test_a_dask_column_of_objects_is_read_as_in_pandas(labels):
    table = FLAGS.assign(g=pd.Series(labels * 20, dtype=object))
    with dask.config.set({"dataframe.convert-string": False}):
        fit = BY.fit(dd.from_pandas(table, 3), SLOPES, 1.0)
    assert fit.terms[0].levels == fit.terms[1].levels == sorted(labels)
    assert_allclose(fit.predict(table), SLOPES, atol=1e-6)


@pytest.mark.parametrize("term", [Factor("g"), Smooth("x", Mesh.regular(4), by="g")], ids=str)
def test_booleans_that_dask_has_made_text_are_refused(term):
    rows = dd.from_pandas(FLAGS, 3)
    with pytest.raises(mbs.DataError, match="'g' of x holds only the text 'True'"):
        Additive(term).fit(rows, SLOPES, 1.0)
    remedies = {True: rows["g"] == "True", "True": rows["g"].astype("category")}
    for level, column in remedies.items():
        assert level in Additive(term).fit(rows.assign(g=column), SLOPES, 1.0).terms[0].levels


def test_booleans_that_dask_has_made_text_are_known_to_predict():
    found = BY.fit(FLAGS, SLOPES, 1.0).predict(dd.from_pandas(FLAGS, 3))
    assert_allclose(found.compute(), SLOPES, atol=1e-6)
