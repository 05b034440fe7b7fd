"""Dask frames whose partitions or order of rows have been changed."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mbs_model as mbs

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RANDOM.random(400), "k": RANDOM.integers(0, 5, 400)}).eval("y = 2 * a")
LINE = mbs.Model(mbs.Mesh.regular(5, (0, 1)), mbs.Sobolev(2))
OTHER = dd.from_pandas(pd.DataFrame({"k": range(5), "z": range(5)}), 2)
SHUFFLES = {
    "merge": lambda rows: rows.merge(OTHER, on="k"),
    "sort_values": lambda rows: rows.sort_values("k"),
    "set_index": lambda rows: rows.set_index("k"),
}
CHANGES = SHUFFLES | {
    "repartition": lambda rows: rows.repartition(npartitions=2),
    "concat": lambda rows: dd.concat([rows, rows]),
    "filter": lambda rows: rows[rows.a > 0.2],
}


@pytest.mark.parametrize("name", CHANGES)
def test_columns_stay_paired_and_take_their_predictions(name):
    rows = CHANGES[name](dd.from_pandas(TABLE, 4))
    fit = LINE.fit(rows[["a"]], rows.y, 1.0)
    found = rows.assign(h=fit.predict(rows), slope=fit.predict(rows.a, 1)).compute()
    assert_allclose(found.h, found.y, atol=1e-9)
    assert_allclose(found.slope, 2)


@pytest.mark.parametrize("name", SHUFFLES)
def test_arrays_from_a_shuffled_frame_need_it_persisted(name):
    rows = SHUFFLES[name](dd.from_pandas(TABLE, 4))
    for x, y in [(rows.a.values, rows.y.values), (rows.a, rows.y.compute())]:
        with pytest.raises(mbs.DataError, match="persist"):
            LINE.fit(x, y, 1.0)
    rows = rows.persist()
    for x, y in [(rows.a.values, rows.y.values), (rows.a, rows.y.compute())]:
        assert LINE.fit(x, y, 1.0).predict(0.3) == pytest.approx(0.6)


def test_a_shuffle_between_workers():
    from distributed import Client

    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with Client(**options), dask.config.set({"dataframe.shuffle.method": "p2p"}):
        for shuffle in SHUFFLES.values():
            rows = shuffle(dd.from_pandas(TABLE, 4))
            assert LINE.fit(rows.a, rows.y, 1.0).predict(0.3) == pytest.approx(0.6)
            with pytest.raises(mbs.DataError, match="persist"):
                LINE.fit(rows.a.values, rows.y.values, 1.0)


def test_predictions_go_to_another_frame_by_position():
    fit, rows = LINE.fit(TABLE.a, TABLE.y, 1.0), dd.from_pandas(TABLE, 4)
    other = TABLE.set_axis(range(1000, 1400))
    assert_allclose(dd.from_pandas(other, 4).assign(h=fit.predict(rows.a)).compute().h, TABLE.y)
    assert_allclose(other.assign(h=fit.predict(rows.a)).h, TABLE.y)
