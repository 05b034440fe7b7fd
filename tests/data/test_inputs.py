"""Every way to hand over data gives the same fit, and bad data get an error that helps."""

import array
import collections
import datetime
import decimal
import fractions
from math import inf, nan

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import sample

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

X = np.array([3, 0, 7, 1, 1, 9, 4, 12, 6, 10.0])
Y = np.array([1, 0, 9, 2, 4, 7, 1, 8, 6, 9.0])
W = np.array([1, 2, 1, 3, 0, 1, 2, 1, 1, 4.0])
XZ = np.column_stack([X, W + np.arange(10) % 3])
CURVE = Model(Mesh.regular(6), Sobolev(2))
SURFACE = Model(Mesh.regular(4), Sobolev.axial(1, 2, ell=2), k=1)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def unaligned(values):
    records = np.zeros(len(values), [("flag", "u1"), ("value", "f8")])
    records["value"] = values
    return records["value"]


HOLDERS = {
    "list": np.ndarray.tolist,
    "tuple": tuple,
    "nested list": lambda v: v[:, None].tolist(),
    "deque": collections.deque,
    "array.array": lambda v: array.array("d", v),
    "decimals": lambda v: [decimal.Decimal(e) for e in v],
    "fractions": lambda v: [fractions.Fraction(e) for e in v],
    **{t: lambda v, t=t: v.astype(t) for t in ("i1", "u1", "u8", "f2", "f4", "g", ">f8", "O")},
    "column": lambda v: v[:, None],
    "strided": lambda v: np.repeat(v, 3)[::3],
    "reversed": lambda v: v[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "masked": np.ma.masked_invalid,
    "masked objects": lambda v: np.ma.array(v, dtype=object),
    "matrix": lambda v: v[:, None].view(np.matrix),
    "pandas": lambda v: pd.Series(v, index=np.arange(10)[::-1]),
    "pandas index": pd.Index,
    "pandas array": lambda v: pd.array(v, dtype="Float32"),
    "pandas frame": lambda v: pd.DataFrame({"a": v}),
    **{
        f"pandas {t}": lambda v, t=t: pd.Series(v).astype(t)
        for t in ("Int64", "object", "category", "Sparse[float]")
    },
    "polars": pl.Series,
    "polars integers": lambda v: pl.Series(v).cast(pl.UInt8),
    "polars wide integers": lambda v: pl.Series(v).cast(pl.Int128),
    "polars decimals": lambda v: pl.Series(v).cast(pl.Decimal(5, 2)),
    "polars frame": lambda v: pl.DataFrame({"a": v}),
}
TABLES = {
    "lists": np.ndarray.tolist,
    "tuples": lambda t: list(map(tuple, t)),
    "fortran": np.asfortranarray,
    "objects": lambda t: t.astype(object),
    "masked": np.ma.masked_invalid,
    "pandas": pd.DataFrame,
    "pandas, mixed": lambda t: pd.DataFrame({"a": t[:, 0].astype("i1"), "b": pd.array(t[:, 1])}),
    "pandas, one name twice": lambda t: pd.DataFrame(t, columns=["a", "a"]),
    "polars": lambda t: pl.DataFrame(t, schema=["a", "b"]),
}


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson()], ids=str)
@pytest.mark.parametrize("holder", HOLDERS)
def test_any_holder_gives_the_same_fit_and_is_left_unchanged(holder, loss):
    model = Model(Mesh.quantile(5), Sobolev(2), loss=loss)
    x, y, weights = held = [HOLDERS[holder](values.copy()) for values in (X, Y, W)]
    before = repr(held)
    fit, plain = model.fit(x, y, 0.1, weights=weights), model.fit(X, Y, 0.1, weights=W)
    assert_array_equal(fit.values, plain.values)
    assert_array_equal(fit.predict(x), plain.predict(X), strict=True)
    assert repr(held) == before


@pytest.mark.parametrize("holder", TABLES)
def test_any_table_gives_the_same_surface(holder):
    x, plain = TABLES[holder](XZ), SURFACE.fit(XZ, Y, 0.1)
    assert_array_equal(SURFACE.fit(x, Y, 0.1).predict(x), plain.predict(XZ), strict=True)


def test_a_fit_does_not_follow_later_changes_to_its_data():
    x, y = np.arange(10.0), Y.copy()
    model = Model(Mesh.at_data(), Sobolev(1, ell=2), loss=mbs.Huber(1))
    fit, program, plain = model.fit(x, y, 0.1), model.compile(x, y, 0.1), model.fit(x, Y, 0.1)
    x[:], y[:] = 0, 0
    assert_array_equal(fit.mesh.axes[0], np.arange(10))
    assert fit.df == plain.df
    assert_allclose(program.solve().values, plain.values, atol=1e-4)


def arrow_table(columns):
    return pytest.importorskip("pyarrow").table(columns)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, arrow_table])
def test_columns_are_matched_by_name(frame):
    fit = SURFACE.fit(frame({"a": XZ[:, 0], "b": XZ[:, 1]}), frame({"y": Y}), 0.1)
    shuffled = frame({"note": ["text"] * 10, "b": XZ[:, 1], "a": XZ[:, 0]})
    assert_array_equal(fit.predict(shuffled), fit.predict(XZ))
    with pytest.raises(mbs.DataError, match="column 'b'"):
        fit.predict(frame({"a": X, "c": X}))


def test_a_curve_fitted_on_a_series_finds_its_column():
    table = pd.DataFrame({"y": Y, "x": X})
    fit = CURVE.fit(table["x"], table["y"], 0.1)
    assert_array_equal(fit.predict(table), fit.predict(X))


DAYS = 19_000 + X
STAMPS = pd.to_datetime(DAYS, unit="D")
DATES = {
    **{
        u: DAYS.astype(int).astype("M8[D]").astype(f"M8[{u}]")
        for u in ("D", "h", "6h", "s", "10ms", "ns")
    },
    "big-endian": DAYS.astype(int).astype("M8[D]").astype(">M8[s]"),
    "date": [stamp.date() for stamp in STAMPS],
    "datetime": list(STAMPS.to_pydatetime()),
    "zoned datetime": list(STAMPS.tz_localize("UTC").tz_convert("Asia/Tokyo").to_pydatetime()),
    "timestamps": list(STAMPS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "pandas index": STAMPS,
    "pandas zoned": pd.Series(STAMPS.tz_localize("UTC").tz_convert("America/Lima")),
    "pandas categories": pd.Series(STAMPS.tz_localize("UTC")).astype("category"),
    "pandas periods": STAMPS.to_period("D"),
    "list of periods": list(STAMPS.to_period("D")),
    "polars dates": pl.Series(STAMPS.to_numpy()).cast(pl.Date),
    "polars zoned": pl.Series(STAMPS.to_numpy()).dt.convert_time_zone("Asia/Tokyo"),
    "durations": pd.to_timedelta(DAYS, unit="D"),
    "timedelta": [datetime.timedelta(days) for days in DAYS],
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_count_in_days_from_1970(kind):
    fit, plain = CURVE.fit(DATES[kind], Y, 0.1), CURVE.fit(DAYS, Y, 0.1)
    assert fit.mesh == plain.mesh
    assert_array_equal(fit.predict(DATES[kind]), plain.predict(DAYS))
    assert fit.predict(list(DATES[kind])[0]) == plain.predict(DAYS[0])


@pytest.mark.parametrize(
    ("x", "days"),
    [
        (np.array(["1969-12", "1970-03"], "M8[M]"), [-31, 59]),
        (np.array(["1600", "2400"], "M8[Y]"), [-135140, 157054]),
        (np.array(["1969-12-31T18", "1970-01-01T12"], "M8[ms]"), [-0.25, 0.5]),
        ([datetime.time(6), datetime.time(18)], [0.25, 0.75]),
        (pl.Series([datetime.time(6), datetime.time(18)]), [0.25, 0.75]),
        ([datetime.date(1600, 1, 1), pd.Timestamp(0, unit="ns")], [-135140, 0]),
        ([np.datetime64("1600"), np.datetime64(0, "ns")], [-135140, 0]),
        ([datetime.timedelta(hours=-6), datetime.timedelta(10**8 * 9)], [-0.25, 9e8]),
        ([datetime.time.fromisoformat(t) for t in ("03:00-03:00", "03:00+09:00")], [0.25, 0.75]),
    ],
    ids=str,
)
def test_times_of_any_resolution(x, days):
    assert Model(Mesh.at_data(), Sobolev(1)).discretize(x).mesh == Mesh(days)


def test_dates_in_bounds_and_beside_numbers():
    model = Model(Mesh.regular(4, [(STAMPS.min(), STAMPS.max().date()), None]), SURFACE.penalty, 1)
    fit = model.fit(pd.DataFrame({"day": STAMPS, "z": XZ[:, 1]}), Y, 0.1)
    assert_allclose(fit.values, SURFACE.fit(XZ, Y, 0.1).values)
    assert_array_equal(fit.predict([(STAMPS[0], 1)]), fit.predict([(DAYS[0], 1)]))


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson(), mbs.Absolute()], ids=str)
@pytest.mark.parametrize("mesh", [CURVE.mesh, Mesh.quantile(5), Mesh.at_data(), Mesh([0, 5, 12])])
def test_rows_of_weight_zero_are_ignored(mesh, loss):
    model = Model(mesh, Sobolev(2), loss=loss)
    x, y = np.append([nan, 99, -inf, 2.5], X), np.append([1, -5, inf, nan], Y)
    weights = np.arange(14) >= 4
    padded, plain = model.tune(x, y, lams=4, weights=weights), model.tune(X, Y, lams=4)
    assert padded.best.mesh == plain.best.mesh
    assert_allclose(padded.scores, plain.scores, rtol=1e-7)
    assert_allclose(padded.best.values, plain.best.values, atol=1e-7)


def spoilt(values, entry):
    return [*values[:3], entry, *values[4:]]


MASK = np.arange(10) == 3
MISSING = {
    "NaN": spoilt(X, nan),
    "None": spoilt(X, None),
    "NA": spoilt(X, pd.NA),
    "mask": np.ma.array(X, mask=MASK),
    "mask on integers": np.ma.array(X.astype(int), mask=MASK),
    "mask on objects": np.ma.array(X.astype(object), mask=MASK),
    "mask on a column": np.ma.array(X, mask=MASK)[:, None],
    "list of masked entries": list(np.ma.array(X, mask=MASK)),
    "pandas": pd.Series(spoilt(X, None), dtype="Int64"),
    "pandas booleans": pd.Series(spoilt(X > 3, None), dtype="boolean"),
    "pandas categories": pd.Series(spoilt(X, nan), dtype="category"),
    "polars": pl.Series(spoilt(X.astype(int).tolist(), None)),
    "polars booleans": pl.Series(spoilt((X > 3).tolist(), None)),
}


@pytest.mark.parametrize("kind", MISSING)
def test_a_missing_entry_counts_as_nan(kind):
    for name in ("x", "y", "weights"):
        with pytest.raises(mbs.DataError, match=f"{name}.* NaN .* row 3.*weight 0"):
            CURVE.fit(**{"x": X, "y": Y, "lam": 0.1, name: MISSING[kind]})
    assert_array_equal(np.isnan(CURVE.fit(X, Y, 0.1).predict(MISSING[kind])), MASK)


CALLS = {
    "fit": lambda model, **data: model.fit(lam=0.1, **data),
    "path": lambda model, **data: model.path(lams=2, **data),
    "tune": lambda model, **data: model.tune(lams=2, **data),
    "lam_max": lambda model, **data: model.lam_max(**data),
    "compile": lambda model, **data: model.compile(lam=0.1, **data),
}
BAD_DATA = [
    ({"x": spoilt(X, inf)}, "x is infinite at row 3"),
    ({"y": spoilt(Y, -inf)}, "y is infinite at row 3"),
    ({"y": spoilt(Y, 10**400)}, "y is infinite at row 3"),
    ({"y": Y * 1e200}, "Change its units"),
    ({"x": spoilt(STAMPS, pd.NaT)}, "NaN .* row 3"),
    ({"x": STAMPS.where(~MASK)}, "NaN .* row 3"),
    ({"weights": spoilt(W, -1)}, "weights is negative .* row 3"),
    ({"weights": spoilt(W, inf)}, "weights is infinite at row 3"),
    ({"weights": 0 * W}, "no row of positive weight"),
    ({"weights": 2.0}, "one value per row"),
    ({"weights": W[1:]}, "10 rows but weights has 9"),
    ({"y": Y[1:]}, "10 rows but y has 9"),
    ({"y": None}, "y is None"),
    ({"x": None}, "x is None"),
    ({"y": XZ}, "one value per row"),
    ({"y": STAMPS}, "swapped"),
    ({"x": [], "y": []}, "no row"),
    ({"x": spoilt(X, "1")}, "text at row 3"),
    ({"y": Y.astype(str)}, "text at row 0"),
    ({"y": Y.astype(np.dtypes.StringDType())}, "text at row 0"),
    ({"x": "age"}, "text"),
    ({"x": pd.Series(X.astype(str))}, "text at row 0"),
    ({"x": pl.DataFrame({"age": X.astype(str)})}, "'age' of x holds text"),
    ({"y": Y + 0j}, "complex"),
    ({"x": spoilt(X.astype(object), 1j)}, "complex"),
    ({"x": spoilt(X, [1, 2])}, "ragged"),
    ({"x": set(X)}, "set"),
    ({"x": {"a": X}}, "dict"),
    ({"x": pl.LazyFrame({"a": X})}, "collect"),
    ({"y": pl.LazyFrame({"a": Y})}, "collect"),
    ({"x": np.ones(10)}, "does not vary"),
    ({"x": 1 + 2e-16 * (X > 5)}, "does not vary enough"),
    ({"x": (X - 6) * 2e307}, "too long"),
]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("change", "message"), BAD_DATA, ids=[row[1] for row in BAD_DATA])
def test_bad_data(change, message, call):
    with pytest.raises(mbs.DataError, match=message):
        CALLS[call](CURVE, **{"x": X, "y": Y} | change)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Absolute(), mbs.Poisson()], ids=str)
def test_a_row_outside_an_explicit_mesh_is_named(loss, call):
    with pytest.raises(mbs.DataError, match="row 7, outside the mesh.*Widen"):
        CALLS[call](Model(Mesh.regular(5, (0, 11)), Sobolev(1), loss=loss), x=X, y=Y)


def test_a_bad_row_is_named_far_into_long_data():
    x, y = sample(1_100_000)
    y[[1_000_003, 1_050_000]] = nan
    with pytest.raises(mbs.DataError, match="row 1000003"):
        CURVE.fit(x, y, 0.1)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("model", "x"),
    [
        (CURVE, XZ),
        (CURVE, X[None]),
        (CURVE, X[:, None, None]),
        (CURVE, pd.DataFrame(XZ)),
        (CURVE, pd.DataFrame(index=range(10))),
        (Model(Mesh.regular(4), Sobolev.axial(1, 2)), X),
        (Model(Mesh.regular(4), Sobolev.axial(1, 2)), XZ.T),
    ],
)
def test_wrong_dimensions(model, x, call):
    with pytest.raises(mbs.SpecError, match="predictor.*needs the shape"):
        CALLS[call](model, x=x, y=Y)


@pytest.mark.parametrize("lam", [-1e-300, nan, inf, 10**400, "auto", True, 1j, [0.1, 1]], ids=str)
def test_bad_lam(lam):
    for call in (CURVE.fit, CURVE.compile, lambda x, y, lam: CURVE.path(x, y, [1, lam])):
        with pytest.raises(mbs.SpecError, match="lam"):
            call(X, Y, lam)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("newton", "'admm', 'direct', 'clarabel'"),
        (None, "'auto'"),
        (mbs.ADMM, r"ADMM\(...\)"),
        (mbs.CVXPY("nonesuch"), "installed"),
        (mbs.CVXPY("clarabel", nonesuch=1), "options"),
    ],
    ids=str,
)
def test_bad_solver(solver, message):
    with pytest.raises(mbs.SpecError, match=message):
        CURVE.fit(X, Y, 0.1, solver=solver)


@pytest.mark.parametrize(
    "options",
    [{"derivative": -1}, {"derivative": 0.5}, {"derivative": (1, 0)}, {"extrapolate": "cubic"}],
    ids=str,
)
def test_bad_request_to_predict(options):
    with pytest.raises(mbs.SpecError, match=next(iter(options))):
        CURVE.fit(X, Y, 0.1).predict(X, **options)


def test_meshes_placed_by_the_data_are_checked_too():
    with pytest.raises(mbs.SpecError, match="2 knots.*at least 3"):
        Model(Mesh.at_data(), Sobolev(2)).fit(X > 3, Y, 0.1)
    with pytest.raises(mbs.SpecError, match=r"2\*\*24"):
        Model(Mesh.at_data(), Sobolev.axial(1, 3)).fit(*sample(300, 3), 0.1)


def test_solvers_refuse_past_their_own_limits():
    with pytest.raises(mbs.SpecError, match=r"2\*\*20 nodes"):
        Model(Mesh.regular(2**20 + 1), Sobolev(1)).fit(X, Y, 0.1, solver="clarabel")
    with pytest.raises(mbs.SpecError, match="limit.*fewer knots"):
        Model(Mesh.regular(70), Sobolev.total(2, 3, ell=2), k=0).fit(*sample(50, 3), 0.1)


DIAGONAL = np.column_stack([X, X])


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Huber(1), mbs.Absolute()], ids=str)
@pytest.mark.parametrize(
    ("mesh", "penalty", "x", "lam"),
    [
        (Mesh.regular(30), Sobolev(1), X, 0),
        (Mesh.regular(30), Sobolev(2, ell=2), X, 0),
        (Mesh([0, 1, 2, 3]), Sobolev(2), np.where(X > 5, 3, X / 20), 0),
        (Mesh.regular(9), Sobolev(3), 1.0 * (X > 5), 1),
        (Mesh.regular(9), Sobolev(3, ell=2), 1.0 * (X > 5), 1),
        (Mesh.regular(5), Sobolev.total(2, 2), DIAGONAL, 1),
        (Mesh.regular(5), Sobolev([(1, 1)], ell=2), DIAGONAL, 1),
        (Mesh.regular(30), Sobolev([(1, 0)]), XZ, 1),
    ],
)
def test_data_that_leave_the_fit_undetermined(mesh, penalty, x, lam, loss, solver):
    with pytest.raises(mbs.DataError, match="undetermined"):
        Model(mesh, penalty, loss=loss).fit(x, Y, lam, solver=solver)
