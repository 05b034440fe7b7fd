"""Dask input gives the fits of the same rows in memory."""

import os
import time
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.data.dask import quantiles as partition_quantiles
from mbs_model.results.base import estimate_of
from mbs_model.spec import checks

ROWS = 600
RANDOM = np.random.default_rng(0)
X = RANDOM.random((ROWS, 2))
U = X[:, 0].copy()
Y = np.sin(6 * U) + X[:, 1] + 0.2 * RANDOM.normal(size=ROWS)
W = RANDOM.integers(0, 4, ROWS).astype(float)
FRAME = pd.DataFrame({"u": U, "v": X[:, 1], "y": Y, "w": W})
CURVE = Model(Mesh.regular(15), Sobolev(2))
SURFACE = Model(Mesh.regular(5), Sobolev.axial(2, 2, ell=2))
BOUNDED = Model(Mesh.regular(15, (0, 1)), Sobolev(2))


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def lazy(values, chunks=70):
    return da.from_array(values, chunks=chunks)


def assert_same(fit, expected):
    assert fit.mesh == expected.mesh
    assert_allclose(fit.objective, expected.objective, rtol=1e-8)
    assert_allclose(fit.values, expected.values, atol=1e-6)


def uneven_series(values, cuts):
    parts = [dask.delayed(pd.Series(part)) for part in np.split(values, cuts)]
    return dd.from_delayed(parts, meta=pd.Series(dtype=float))


def test_a_case_worked_by_hand():
    x, y = lazy(np.arange(4), 1), lazy(np.array([0, 0, 3, 3]), 3)
    model = Model(Mesh.at_data(), Sobolev(1))
    assert_allclose(model.fit(x, y, 0.5).values, [0.5, 0.5, 2.5, 2.5])
    assert_allclose(model.lam_max(x, y), 1.5)


LAYOUTS = {
    "equal chunks": lambda: (lazy(U), lazy(Y), lazy(W)),
    "unequal chunks": lambda: (lazy(U, 70), lazy(Y, 111), lazy(W, ROWS)),
    "columns": lambda: (lazy(U[:, None]), lazy(Y[:, None]), W),
    "empty chunks": lambda: (lazy(U, ((0, 300, 0, 300, 0),)), lazy(Y, ((600, 0),)), W),
    "y in memory": lambda: (lazy(U), Y.tolist(), FRAME.w),
    "x in memory": lambda: (U.tolist(), lazy(Y), W),
    "a frame in memory": lambda: (FRAME[["u"]], Y, lazy(W)),
    "series": lambda: tuple(dd.from_pandas(FRAME, 7)[name] for name in "uyw"),
    "frames": lambda: tuple(dd.from_pandas(FRAME, 7)[[name]] for name in "uyw"),
    "unknown chunks": lambda: tuple(dd.from_pandas(FRAME, 7)[name].values for name in "uyw"),
    "a mixture": lambda: (dd.from_pandas(FRAME, 7).u, lazy(Y), W),
    "as many partitions, cut elsewhere": lambda: (
        uneven_series(U, [100, 100, 400]),
        uneven_series(Y, [100, 250, 300]),
        uneven_series(W, [0, 0, 0]),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_fit_in_memory(layout):
    x, y, weights = LAYOUTS[layout]()
    assert_same(CURVE.fit(x, y, 1e-3, weights=weights), CURVE.fit(U, Y, 1e-3, weights=W))


MODELS = {
    "quantile": Model(Mesh.quantile(12), Sobolev(3, ell=2)),
    "periodic": Model(Mesh.regular(12, (0, 0.5), periodic=True), Sobolev(2)),
    "sum": Model(Mesh.regular(12), Sobolev(1) + 0.1 * Sobolev(2, ell=2)),
    "spline": Model(Mesh.regular(12), Sobolev(3), interpolation="spline"),
    "constrained": Model(Mesh.regular(12), Sobolev(2, ell=2), constraints=[mbs.Decreasing()]),
    "basis": Model(Mesh.regular(4), Sobolev(1), interpolation=mbs.Basis(partial(np.vander, N=4))),
    "surface": SURFACE,
    "local": Model(Mesh.quantile((5, 4)), Sobolev.total(2, 2, 2), k=2, interpolation="local"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_gives_the_fit_in_memory(name):
    model, x = MODELS[name], X if name in ("surface", "local") else U
    chunks = (70, 1) if x.ndim == 2 else 70
    assert_same(model.fit(lazy(x, chunks), lazy(Y), 1e-3), model.fit(x, Y, 1e-3))


def test_partitions_far_apart_in_y_lose_no_digits():
    x = np.sort(U)
    y = 1e6 + 50 * x + Y
    fit, expected = CURVE.fit(lazy(x), lazy(y), 1e-3), CURVE.fit(x, y, 1e-3)
    assert_allclose(fit.objective, expected.objective, rtol=1e-8)


def test_one_partition_may_be_a_vanishing_tail():
    x = np.linspace(0, 25, ROWS)
    y = np.exp(-(x**2))
    assert_same(CURVE.fit(lazy(x), lazy(y), 1e-3), CURVE.fit(x, y, 1e-3))
    with pytest.raises(mbs.DataError, match="too extreme"):
        CURVE.fit(lazy(x), lazy(y * 1e-200), 1e-3)


def test_filtered_frames_and_ignored_rows():
    frame = FRAME.sort_values("u").assign(y=lambda rows: rows.y.where(rows.w > 0))
    rows, kept = dd.from_pandas(frame, 9, sort=False), frame[frame.u > 0.4]
    rows = rows[rows.u > 0.4]
    fit = SURFACE.fit(rows[["u", "v"]], rows.y, 1e-3, weights=rows.w)
    assert_same(fit, SURFACE.fit(kept[["u", "v"]], kept.y, 1e-3, weights=kept.w))


def test_dates_and_names_are_kept():
    frame = FRAME.assign(day=pd.date_range("2020-01-01", periods=ROWS, freq="7h", tz="Asia/Tokyo"))
    rows, model = dd.from_pandas(frame, 4), Model(Mesh.quantile(5), SURFACE.penalty, rescale=True)
    fit = model.fit(rows[["day", "u"]], rows.y, 1e-4)
    expected = model.fit(frame[["day", "u"]], frame.y, 1e-4)
    assert_same(fit, expected)
    assert estimate_of(fit).design.schema.labels == estimate_of(expected).design.schema.labels
    assert_allclose(fit.predict(rows).compute(), expected.predict(frame), atol=1e-6)


SAMPLES = {
    "normal": RANDOM.normal(size=3000),
    "ties": RANDOM.integers(-3, 4, 3000) * -1.0,
    "heavy": RANDOM.choice([-1, 1], 3000) * 10 ** RANDOM.uniform(-30, 30, 3000),
    "crowded": np.append(1 + RANDOM.random(2998) * 1e-9, [-1e6, 1e6]),
}


@pytest.mark.parametrize("bins", [16, partition_quantiles.BINS])
@pytest.mark.parametrize("name", SAMPLES)
def test_quantiles_are_exact(name, bins, monkeypatch):
    monkeypatch.setattr(partition_quantiles, "BINS", bins)
    x, model = SAMPLES[name], Model(Mesh.quantile(9), Sobolev(1, ell=2), rescale=True)
    copies, fractions = np.arange(3000) % 3, np.random.default_rng(1).random(3000)

    def knots(x, weights):
        return model.fit(x, np.zeros(3000), 1.0, weights=weights).mesh.axes[0]

    expected = np.unique(np.quantile(np.repeat(x, copies), np.linspace(0, 1, 9)))
    assert_allclose(knots(lazy(x, 700), copies), expected, rtol=1e-13)
    for weights in (None, copies, fractions):
        assert_array_equal(knots(lazy(x, 700), weights), knots(x, weights))


def counted_rows(calls):
    def block(start):
        calls.append(start)
        return FRAME[start : start + 100]

    return dd.from_delayed([dask.delayed(block)(at) for at in range(0, ROWS, 100)], meta=FRAME[:0])


@pytest.mark.parametrize("as_arrays", [False, True])
@pytest.mark.parametrize("model, passes", [(BOUNDED, 1), (CURVE, 2)])
@pytest.mark.parametrize("method", ["fit", "path", "tune"])
def test_the_number_of_passes(method, model, passes, as_arrays):
    calls = []
    rows = counted_rows(calls)
    x, y = (rows.u.values, rows.y.values) if as_arrays else (rows.u, rows.y)
    getattr(model, method)(x, y)
    assert len(calls) == 6 * passes


@pytest.mark.parametrize("wrap", [list, lazy, lambda labels: dd.from_pandas(pd.Series(labels), 4)])
@pytest.mark.parametrize("names", [[3, 10, -1], ["a", "bb", "ccc"]])
def test_fold_labels_give_the_scores_in_memory(names, wrap):
    labels = np.repeat(names, ROWS // 3)
    tuning = CURVE.tune(lazy(U), lazy(Y), lams=6, folds=wrap(labels), weights=W)
    expected = CURVE.tune(U, Y, lams=6, folds=labels, weights=W)
    assert_allclose(tuning.scores, expected.scores, rtol=1e-7)
    assert_allclose(tuning.errors, expected.errors, rtol=1e-5)


def test_random_folds_are_seeded_and_estimate_the_noise():
    y = np.sin(6 * U) + 0.2 * np.random.default_rng(2).normal(size=ROWS)
    first, again, other = (CURVE.tune(lazy(U), lazy(y), lams=8, seed=seed) for seed in (0, 0, 1))
    assert_array_equal(first.scores, again.scores)
    assert (first.scores != other.scores).all()
    assert first.scores.min() == pytest.approx(0.04, rel=0.2)


def test_gcv_and_compare():
    assert_same(CURVE.tune(lazy(U), lazy(Y), "gcv").best, CURVE.tune(U, Y, "gcv").best)
    (row,) = mbs.compare(CURVE, lazy(U), lazy(Y), 1e-3, ["admm"])
    assert_allclose(row.objective, CURVE.fit(U, Y, 1e-3).objective)


def test_predict_is_lazy():
    fit, calls = SURFACE.fit(FRAME[["v", "u"]], Y, 1e-3), []
    rows = counted_rows(calls)
    slopes = fit.predict(rows, derivative=(1, 0))
    assert isinstance(slopes, da.Array) and not calls
    assert_array_equal(slopes.compute(), fit.predict(FRAME, derivative=(1, 0)))
    assert_array_equal(rows.assign(slope=slopes).compute().slope, slopes.compute())
    far = fit.predict(lazy(2 * X, (70, 1)), extrapolate="linear")
    assert far.shape == (ROWS,)
    assert_array_equal(far.compute(), fit.predict(2 * X, extrapolate="linear"))
    with pytest.raises(mbs.DataError, match="no single column 'v'"):
        fit.predict(rows[["u", "y"]])
    with pytest.raises(mbs.SpecError, match=r"got \(n, 3\)"):
        fit.predict(da.zeros((9, 3)))


def test_predict_takes_series_columns_and_any_loss():
    fit = Model(Mesh.regular(6), Sobolev(2), loss=mbs.Logistic()).fit(U, Y > 0.5, 1e-2)
    for x in (dd.from_pandas(FRAME, 3).u, lazy(U[:, None]), lazy(U, ((0, ROWS),))):
        assert_array_equal(fit.predict(x).compute(), fit.predict(U))


def test_predictions_can_be_assigned_to_a_parquet_frame(tmp_path):
    dd.from_pandas(FRAME, 6).to_parquet(tmp_path)
    rows = dd.read_parquet(tmp_path)
    fit = CURVE.fit(rows.u, rows.y, 1e-3)
    assert_same(fit, CURVE.fit(U, Y, 1e-3))
    rows = rows.assign(fitted=fit.predict(rows.u))
    assert_array_equal(rows.compute().fitted, fit.predict(U))
    assert_allclose((rows.y - rows.fitted).compute(), Y - fit.predict(U))


def spoiled(values, value):
    return np.where(np.arange(ROWS) == 75, value, values)


@pytest.mark.parametrize(
    "x, y, weights, message",
    [
        (spoiled(U, np.nan), Y, None, "x is NaN .* row 5 of partition 1"),
        (U, spoiled(Y, np.inf), None, "y is infinite at row 5 of partition 1"),
        (U, Y, spoiled(W, -1), "negative"),
        (spoiled(U, 2), Y, None, "row 5 of partition 1, outside the mesh"),
        (U, Y[:-1], None, "x has 600 rows but y has 599"),
        (U, Y, 0 * W, "no row of positive weight"),
        (U[:0], Y[:0], None, "no rows"),
        (U, X, None, "one value per row"),
        (U, Y + 1j, None, "complex"),
        (np.full(ROWS, "a"), Y, None, "partition .*text"),
        (X[:, :, None], Y, None, "one or two dimensions"),
    ],
)
def test_bad_data(x, y, weights, message):
    with pytest.raises(mbs.DataError, match=message):
        BOUNDED.fit(lazy(x), lazy(y), 1e-3, weights=weights)


def test_refusals(monkeypatch):
    from sklearn.model_selection import KFold

    x, y = lazy(U), lazy(Y)
    with pytest.raises(mbs.SpecError, match="smooth loss"):
        Model(Mesh.regular(5), Sobolev(1), loss=mbs.Absolute()).fit(x, y, 1)
    with pytest.raises(mbs.SpecError, match="2 predictor"):
        SURFACE.fit(x, y, 1)
    with pytest.raises(mbs.DataError, match="Dask frame, series, or array"):
        CURVE.fit(dask.delayed(U), y, 1)
    with pytest.raises(mbs.DataError, match="x has 600 rows but y has 500"):
        CURVE.fit(uneven_series(U, [9]), uneven_series(Y[:500], [9]), 1)
    for folds, message in ((KFold(3), "splitter"), (np.zeros(ROWS), "one distinct"), (1, "folds")):
        with pytest.raises(mbs.SpecError, match=message):
            CURVE.tune(x, y, folds=folds)
    monkeypatch.setattr(checks, "MAX_NODES", 100)
    with pytest.raises(mbs.SpecError, match="at_data.* more than 100 knots"):
        Model(Mesh.at_data(), Sobolev(1)).fit(x, y, 1)


def test_a_cluster_survives_the_death_of_a_worker(tmp_path):
    marker = str(tmp_path / "died")

    def die_once(block, block_id=None):
        time.sleep(0.02)
        if block_id == (15,) and not os.path.exists(marker):
            with open(marker, "w") as file:
                file.write(str(os.getpid()))
            os._exit(1)  # this worker, with no goodbye
        return block

    def die_in_a_later_pass(passes, marker, block):
        with open(passes, "a") as file:
            file.write(".")
        if os.path.getsize(passes) > 4 * 4 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return block

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as pool, Client(pool) as client:
        workers = set(client.run(os.getpid).values())
        x, y = lazy(U, 20).map_blocks(die_once, meta=U[:0]), lazy(Y, 20)
        assert_same(BOUNDED.fit(x, y, 1e-3), BOUNDED.fit(U, Y, 1e-3))
        assert int((tmp_path / "died").read_text()) in workers

        os.remove(marker)  # and again, in the middle of Newton's method
        counts, model = np.floor(np.exp(Y)), Model(BOUNDED.mesh, Sobolev(2), loss=mbs.Poisson())
        passes = tmp_path / "passes"
        x = lazy(U, 150).map_blocks(partial(die_in_a_later_pass, passes, marker), meta=U[:0])
        assert_same(model.fit(x, lazy(counts, 150), 1e-3), model.fit(U, counts, 1e-3))
        assert os.path.exists(marker) and len(passes.read_text()) > 4 * 6

        rows, model = dd.from_pandas(FRAME, 3).persist(), MODELS["quantile"]
        fit = model.fit(rows.u, rows.y, 1e-3)
        assert_same(fit, model.fit(U, Y, 1e-3))
        assert_allclose(fit.predict(rows).compute(), fit.predict(U))
        rows = rows.shuffle("w")  # its order is not fixed, yet x and y must stay paired
        assert_same(model.fit(rows[["u"]], rows.y, 1e-3), fit)
        with pytest.raises(mbs.DataError, match="NaN"):
            BOUNDED.fit(lazy(spoiled(U, np.nan)), y, 1e-3)
