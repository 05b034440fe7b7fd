"""Saving, loading and pickling."""

import io
import json
import os
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.lib import format as npy
from numpy.testing import assert_allclose, assert_array_equal

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.results.base import estimate_of

DATA = Path(__file__).parents[1] / "data"
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"höhe": RANDOM.random(80), "day": pd.date_range("2020-01-01", periods=80)})
X = FRAME["höhe"]
Y = pd.Series(np.abs(np.sin(4 * X)) * RANDOM.uniform(0.7, 1, 80), name="share")
MESH = Mesh.regular(9)
MODELS = {
    "steps": Model(MESH, Sobolev(1)),
    "rising": Model(Mesh.quantile(9), Sobolev(3, ell=2), interpolation="rising"),
    "largest": Model(MESH, Sobolev(2, ell=np.inf), loss=mbs.Absolute()),
    "sum": Model(MESH, Sobolev(1) + 0 * Sobolev(3) + 0.1 * Sobolev(2), k=1, loss=mbs.Huber(0.1)),
    "periodic": Model(Mesh.regular(8, (0, 0.8), periodic=True), Sobolev(3), loss=mbs.Poisson()),
    "logistic": Model(MESH, Sobolev(2, ell=1.5), loss=mbs.Logistic()),
    "shaped": Model(
        MESH, Sobolev(3), loss=mbs.Quantile(0.8), constraints=[mbs.Concave(), mbs.Bounded(0)]
    ),
    "surface": Model(
        Mesh.regular((4, 5)), Sobolev.total(2, 2), 2, interpolation="local", rescale=True
    ),
}


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "fit.npz"
    MODELS["steps"].fit(X, Y, 0.01).save(path)
    return path


def assert_same(fit, expected, x):
    for name in ("mesh", "lam", "objective", "solver", "converged", "iterations", "gap", "df"):
        assert getattr(fit, name) == getattr(expected, name)
    assert repr(fit) == repr(expected) and not fit.values.flags.writeable
    assert_array_equal(fit.breakpoints, expected.breakpoints)
    assert estimate_of(fit).design.schema.labels == estimate_of(expected).design.schema.labels
    assert fit.model == expected.model
    slope = {"derivative": (1, 0)[: fit.values.ndim], "link": True}
    for options in ({}, {"extrapolate": "linear"}, {"extrapolate": "nan"}, slope):
        assert_array_equal(fit.predict(x, **options), expected.predict(x, **options))


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_comes_back_whole(name, tmp_path):
    fit = MODELS[name].fit(FRAME if name == "surface" else X, Y, 1e-4)
    wider = FRAME.assign(höhe=3 * X - 1)[["day", "höhe"]]
    fit.save(tmp_path / "fit")
    assert os.listdir(tmp_path) == ["fit"]
    assert_same(mbs.load(tmp_path / "fit"), fit, wider)
    assert_same(pickle.loads(pickle.dumps(fit)), fit, wider)


def test_version_1_files_load():
    steps = mbs.load(DATA / "steps_v1.npz")  # y = 0, 0, 3, 3 at lam = 0.5
    assert_allclose(steps.predict([0, 1.4, 1.6, 9]), [0.5, 0.5, 2.5, 2.5])
    assert (steps.lam, steps.df, steps.breakpoints.tolist()) == (0.5, 2, [1.5])
    assert steps.objective == pytest.approx(1.25)

    # Counts of 2 ** (days since 1 January 2020) at every hour, which no penalty of order 2 alters.
    counts = mbs.load(DATA / "counts_v1.npz")
    points = pd.DataFrame({"day": pd.to_datetime(["2020-01-02 12:00"]), "hour": [47]})
    assert_allclose(counts.predict(points), [2**1.5], rtol=1e-4)
    assert counts.mesh.periods == (24, None)
    assert counts.model.constraints == (mbs.Increasing(1),)


def test_version_2_files_load():
    # Means of three rows at each of two x. The residuals are -1, 0, 1, so the variance is 1.
    means = mbs.load(DATA / "means_v2.npz")
    assert (means.method, means.dispersion) == ("direct", pytest.approx(1))
    assert_allclose(
        [means.predict([0, 1]), means.standard_error([0, 1]) ** 2], [[2, 5], [1 / 3] * 2]
    )

    # Counts of 16 at the four corners of a square, four times over: 256 in all.
    counts = mbs.load(DATA / "counts_v2.npz")
    assert counts.model.penalty == Sobolev.axial(1, 2, isotropic=True)
    assert_allclose(counts.predict([[0.2, 0.9]]), 16, rtol=1e-4)
    assert_allclose(counts.standard_error([[0.2, 0.9]]), 1 / 16, rtol=0.02)

    # y = 2x, plus 3 in group b, plus -1 and 1, at x = -1, 0, 1: a stiff smooth and a factor.
    both = mbs.load(DATA / "additive_v2.npz")
    assert_allclose(both.predict({"x": [0.5, 1], "g": ["a", "b"]}), [1, 5], atol=1e-6)
    assert (both.df, both.dispersion) == pytest.approx((3, 12 / 9))
    assert_allclose(both.terms["g"].standard_errors ** 2, [0, 12 / 9 / 3], atol=1e-6)
    assert_allclose(both.terms["x"].standard_error([1]) ** 2, 12 / 9 / 8, atol=1e-6)


def claims():
    """The table to which terms_v2.npz was fitted."""
    rows = np.arange(120)
    table = pd.DataFrame(np.sqrt([2, 3, 5, 7, 11, 13]) * rows[:, None] % 1, columns=list("abcdef"))
    return table.assign(g=np.array(list("uvw"))[rows % 3], h=rows % 4, y=rows**2 % 17)


def test_a_version_2_file_with_every_kind_of_term():
    # Overdispersed counts with the offset f. Every lam is so large that the fit is a GLM's.
    fit, table = mbs.load(DATA / "terms_v2.npz"), claims()
    formula, family = "y ~ g + a + b:g + c + d + e + a:e + f", sm.families.Poisson()
    peer = smf.glm(formula, table, family=family, offset=table.f).fit(scale="X2", tol=1e-12)
    assert fit.terms.keys() == ["a", "b", "c:d", "e", "f", "g", "h"]
    assert (fit.method, fit.dispersion) == ("direct", pytest.approx(peer.scale, rel=1e-5))
    assert_allclose(fit.predict(table, offset=table.f), peer.fittedvalues, rtol=1e-5)
    expected = peer.get_prediction(table).linpred.se_mean
    assert_allclose(fit.standard_error(table), expected, rtol=1e-4)
    assert_allclose(fit.terms["h"].coefficients, 0, atol=1e-6)


def test_every_result_pickles():
    model = MODELS["steps"]
    path, tuning = model.path(X, Y, 4), model.tune(X, Y, lams=4)
    for fit, expected in zip(pickle.loads(pickle.dumps(path)), path, strict=True):
        assert_same(fit, expected, X)
    copy = pickle.loads(pickle.dumps(tuning))
    assert_array_equal([copy.scores, copy.errors], [tuning.scores, tuning.errors])
    assert_same(copy.one_se, tuning.one_se, X)
    matrices = model.discretize(X)
    assert (pickle.loads(pickle.dumps(matrices)).interpolation != matrices.interpolation).nnz == 0


def line(x):
    return np.vander(x, 2)


def test_a_basis_pickles_but_is_not_saved(tmp_path):
    model = Model(Mesh.regular(2), Sobolev(1), interpolation=mbs.Basis(line))
    fit = model.fit([0, 1, 2], [1, 3, 5], 0)
    with pytest.raises(mbs.SpecError, match="Basis.*Pickle"):
        fit.save(tmp_path / "fit.npz")
    assert not os.listdir(tmp_path)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict([0.5]), [2])


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def fail_midway(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fail_midway)
    with pytest.raises(OSError, match="No space"):
        mbs.load(saved).save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


def test_paths(saved):
    fit, link = mbs.load(str(saved)), saved.with_name("link")
    saved.chmod(0o640)
    link.symlink_to(saved)
    fit.save(link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o640
    for call in (fit.save, mbs.load):
        with pytest.raises(FileNotFoundError, match="absent.fit"):
            call(saved.parent / "absent" / "fit")
        with pytest.raises(mbs.SpecError, match="path"):
            call(3)


def rewrite(path, edit=lambda header: None, **changes):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    edit(header)
    arrays |= {"header": json.dumps(header)} | changes
    np.savez_compressed(path, **{name: a for name, a in arrays.items() if a is not None})


def test_a_compressed_copy_loads(saved):
    fit = mbs.load(saved)
    rewrite(saved, term_0_values=fit.values.astype(">f8"))
    assert_same(mbs.load(saved), fit, X)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"version": 4}, "newer.*Upgrade"),
        ({"version": "one"}, "version"),
        ({"format": None}, "something else"),
        ({"header": "{"}, "damaged"),
        ({"header": "{}"}, "lacks '"),
        ({"term_0_values": None}, "no 'term_0_values'"),
        ({"term_0_values": np.zeros(8)}, "shape"),
        ({"term_0_values": np.full(9, np.nan)}, "finite"),
        ({"term_0_values": np.array([{}] * 9)}, "wrong type, object"),
        ({"term_0_axis_0": np.zeros(9)}, "increasing"),
        ({"term_0_support": np.array([8])}, "breakpoints"),
        ({"edit": lambda h: h["terms"][0]["mesh"].update(shape=[2**20, 2**20])}, "limit"),
        ({"edit": lambda h: h["terms"][0]["model"].update(k=11)}, "k must"),
        ({"edit": lambda h: h.update(loss={"name": "Mesh"})}, "one of 'Squared'"),
        ({"edit": lambda h: h["labels"].update(names=["a", "b"])}, "labels"),
        ({"edit": lambda h: h["terms"][0].update(lam=-1)}, "lam"),
    ],
)
def test_wrong_contents_are_refused(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(mbs.DataError, match=message):
        mbs.load(saved)


def test_damage_is_refused_or_harmless(saved):
    fit, content, refused = mbs.load(saved), saved.read_bytes(), 0
    for at in range(0, len(content), 13):
        saved.write_bytes(content[:at])
        with pytest.raises(mbs.DataError, match="damaged"):
            mbs.load(saved)
        saved.write_bytes(content[:at] + bytes([content[at] ^ 0x15]) + content[at + 1 :])
        try:
            loaded = mbs.load(saved)
        except mbs.DataError:
            refused += 1
        else:  # a byte such as a time stamp
            assert_same(loaded, fit, X)
    assert refused > len(content) / 13 / 2


@pytest.mark.parametrize("claimed, padding", [(10**12, 0), (2**22, 2**25)])
def test_a_huge_array_is_refused_before_it_is_allocated(saved, claimed, padding):
    rewrite(saved, term_0_values=None)
    start = io.BytesIO()
    npy.write_array_header_1_0(start, {"descr": "<f8", "fortran_order": False, "shape": (claimed,)})
    with zipfile.ZipFile(saved, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("term_0_values.npy", start.getvalue() + bytes(padding))
    tracemalloc.start()
    try:
        with pytest.raises(mbs.DataError, match="wrong shape"):
            mbs.load(saved)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def test_save_replaces_only_a_file_that_may_be_written(saved):
    fit, before, pipe = mbs.load(saved), saved.read_bytes(), saved.with_name("pipe")
    saved.chmod(0o444)
    os.mkfifo(pipe)
    for path in (saved, pipe, saved.parent, f"{saved.parent}/new/"):
        with pytest.raises(OSError, match=saved.parent.name):
            fit.save(path)
    assert saved.read_bytes() == before and pipe.is_fifo() and len(os.listdir(saved.parent)) == 2


def test_a_lack_of_memory_is_not_blamed_on_the_file(saved, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(np, "frombuffer", fail)
    with pytest.raises(MemoryError):
        mbs.load(saved)
