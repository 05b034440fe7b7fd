"""Standard errors, summaries, plots and files of additive fits."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Smooth, Sobolev

plt.switch_backend("agg")

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(RANDOM.random((400, 3)), columns=list("abc")).assign(
    g=RANDOM.choice(["<i>", "$x_$", "_z"], 400),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(RANDOM.integers(0, 3, 400), "D"),
    bin=lambda frame: pd.cut(frame.c, [-np.inf, 0.3, 0.6, 1]),
)
ETA = np.sin(6 * FRAME.a) + (FRAME.b > 0.5) + FRAME.c * (FRAME.g == "_z")
Y, WEIGHTS = ETA + RANDOM.normal(0, 0.3, 400), RANDOM.uniform(0.5, 2, 400)
COUNTS, OFFSET = RANDOM.poisson(np.exp(ETA)), RANDOM.normal(0, 0.2, 400)
LINE = Mesh.regular(12, (0, 1))


@pytest.mark.parametrize(
    "loss, y, family",
    [
        (mbs.Squared(), Y, None),
        (mbs.Logistic(), 1.0 * (Y > 0.6), sm.families.Binomial()),
        (mbs.Poisson(), COUNTS, sm.families.Poisson()),
        (mbs.Poisson(overdispersed=True), COUNTS, sm.families.Poisson()),
    ],
)
def test_coefficients_are_those_of_statsmodels(loss, y, family):
    model = Additive(Factor("g"), Linear("a"), Linear("b"), loss=loss)
    fit = model.fit(FRAME, y, weights=WEIGHTS, offset=OFFSET)
    if family is None:
        peer = smf.wls("y ~ g + a + b", FRAME.assign(y=y - OFFSET), weights=WEIGHTS).fit()
    else:
        options = {"family": family, "var_weights": WEIGHTS, "offset": OFFSET}
        peer = smf.glm("y ~ g + a + b", FRAME.assign(y=y), **options)
        peer = peer.fit(scale="X2" if loss.has_dispersion else None, tol=1e-12)
    summary = fit.summary()
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues])
    assert_allclose(list(summary.coefficients.values()), expected, rtol=1e-3)
    assert_allclose(fit.terms["g"].standard_errors, [0, *peer.bse[1:3]], rtol=1e-5)
    assert (summary.n, fit.dispersion) == (400, pytest.approx(peer.scale, rel=1e-5))
    share = peer.rsquared if family is None else 1 - peer.deviance / peer.null_deviance
    assert summary.deviance_explained == pytest.approx(share, rel=1e-5)
    assert_allclose(fit.interval(FRAME), peer.get_prediction(FRAME).conf_int().T, atol=1e-5)
    assert_allclose(fit.standard_error(FRAME[:2], "a"), peer.bse["a"], rtol=1e-5)
    assert "<i>" in str(summary) and "<i>" not in summary._repr_html_()


@pytest.mark.parametrize("knots", [12, 300])
def test_smooth_terms_have_the_posterior_of_their_centred_matrices(knots):
    models = [
        mbs.Model(Mesh.regular(size, (0, 1)), Sobolev(2, ell=2), rescale=True)
        for size in (knots, 9)
    ]
    terms = [
        Smooth(name, model.mesh, model.penalty) for name, model in zip("ab", models, strict=True)
    ]
    fit = Additive(*terms, Linear("c")).fit(FRAME, Y, 1e-5)
    designs, penalties = [np.column_stack([np.ones(400), FRAME.c])], [np.zeros((2, 2))]
    for name, model in zip("ab", models, strict=True):
        parts = model.discretize(FRAME[name])
        ((differences, volumes),) = parts.differences.values()
        centred = linalg.null_space(parts.interpolation.sum(axis=0)[None])
        designs.append(parts.interpolation @ centred)
        penalties.append((differences @ centred).T * volumes @ (differences @ centred))
    design = np.hstack(designs)
    inverse = np.linalg.inv(design.T @ design + 400e-5 * linalg.block_diag(*penalties))
    df = np.trace(inverse @ design.T @ design)
    covariance = inverse * np.sum((Y - fit.predict(FRAME)) ** 2) / (400 - df)
    assert_allclose(fit.standard_error(FRAME) ** 2, np.diag(design @ covariance @ design.T), 1e-4)
    own = covariance[2 : knots + 1, 2 : knots + 1]
    expected = np.diag(designs[1] @ own @ designs[1].T)
    assert_allclose(fit.terms["a"].standard_error(FRAME.a) ** 2, expected, rtol=1e-4)
    assert_allclose(fit.terms["c"].standard_errors ** 2, covariance[1, 1], rtol=1e-4)


@pytest.mark.parametrize("ell", [1, 2])
@pytest.mark.parametrize("loss, y", [(mbs.Squared(), Y), (mbs.Poisson(), COUNTS)])
def test_one_smooth_has_the_bands_of_a_model(ell, loss, y):
    x, penalty = FRAME[["a"]], Sobolev(2, ell)
    fit = Additive(Smooth("a", LINE, penalty), loss=loss).fit(x, y, 1e-4)
    alone = mbs.Model(LINE, penalty, loss=loss).fit(x, y, 1e-4)
    for options in ({}, {"derivative": 1}, {"kind": "simultaneous"}):
        ours, theirs = (np.ptp(f.interval(x, link=True, **options), axis=0) for f in (fit, alone))
        assert_allclose(ours, theirs, rtol=0.03 if ell == 1 or "kind" in options else 1e-4)


def test_derivatives_are_those_of_the_whole_sum():
    terms = Smooth("a", LINE, by="b"), Smooth(["b", "c"], Mesh.regular(5, (0, 1))), Factor("g")
    fit = Additive(Linear("b", "slope"), *terms).fit(FRAME, Y, 1e-4)
    for name in "ab":
        moved = fit.predict(FRAME.assign(**{name: FRAME[name] + 1e-7})) - fit.predict(FRAME)
        assert_allclose(fit.predict(FRAME, {name: 1}), moved / 1e-7, atol=1e-5)
    assert_array_equal(fit.predict(FRAME, (0, 1, 0)), fit.predict(FRAME, "b"))
    assert "gives up" in str(fit.summary())
    for derivative in (1, "g", {"a": -1}):
        with pytest.raises(mbs.SpecError, match="derivative"):
            fit.interval(FRAME, derivative=derivative)


def test_an_unseen_level_adds_the_variance_of_the_effects():
    fit = Additive(Factor("g", random=True)).fit(FRAME, Y, 0.01)
    intercept = fit.summary().coefficients["intercept"].standard_error
    errors = fit.standard_error({"g": ["new", None]})
    assert_allclose(errors, [np.sqrt(intercept**2 + fit.dispersion / (400 * 0.01)), np.nan])


@pytest.mark.parametrize("mesh", [Mesh.regular(60), Mesh.at_data()])
def test_changes_of_terms(mesh):
    y = Y - FRAME.c * (FRAME.g == "_z") + 5 * np.abs(FRAME.c - 0.4)
    steps, kinks = Smooth("b", mesh, Sobolev(1)), Smooth("c", Mesh.regular(60), Sobolev(2))
    fit = Additive(Smooth("a"), steps, kinks).fit(FRAME, y)
    assert_allclose([fit.terms[name].changes() for name in "bc"], [[0.5], [0.4]], atol=0.025)
    values = fit.terms["b"].values
    assert fit.terms["b"].jumps.sum() == pytest.approx(values[-1] - values[0], rel=1e-3)
    assert not fit.check(FRAME, y).warnings


def everything(loss, y):
    return Additive(
        Smooth("a", Mesh.regular(300)),
        Smooth("b", LINE, Sobolev(1), by="g"),
        Smooth(["b", "c"], Mesh.regular(4)),
        Smooth("c", LINE, by="a"),
        Linear("day", "trend"),
        Factor("day", random=True),
        Factor("bin"),
        Factor("g"),
        loss=loss,
    ).fit(FRAME, y, 1e-3)


@pytest.mark.parametrize("loss, y", [(mbs.Squared(), Y), (mbs.Poisson(True), COUNTS)])
def test_a_saved_fit_comes_back_whole(loss, y, tmp_path):
    fit = everything(loss, y)
    expected = fit.interval(FRAME)
    fit.save(tmp_path / "first")
    mbs.load(tmp_path / "first").save(tmp_path / "second")
    for copy in (mbs.load(tmp_path / "second"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(copy.predict(FRAME), fit.predict(FRAME))
        assert_allclose(copy.interval(FRAME), expected, rtol=1e-6)
        assert (repr(copy), copy.lams, copy.df) == (repr(fit), fit.lams, fit.df)
        assert copy.terms["bin"].levels == fit.terms["bin"].levels
        assert_array_equal(copy.terms["b"].breakpoints["_z"], fit.terms["b"].breakpoints["_z"])


@pytest.mark.parametrize(
    "edit, changes",
    [
        (lambda header: header["terms"][0].update(kind="Mesh"), {}),
        (lambda header: header["terms"][1].update(levels=["one"]), {}),
        (lambda header: header["terms"][0].update(constraints=10**12), {}),
        (lambda header: header["table"].update(slots=[[99, False]]), {}),
        (lambda header: None, {"gram_indices": np.array([0, 10**9])}),
        (lambda header: None, {"gram_indptr": np.array([0, 1])}),
        (lambda header: None, {"with_y": np.zeros((2, 2))}),
    ],
)
def test_wrong_contents_are_refused(edit, changes, tmp_path):
    Additive(Smooth("a", LINE), Factor("g")).fit(FRAME, Y, 1e-3).save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as archive:
        arrays = dict(archive)
    edit(header := json.loads(arrays["header"].item()))
    np.savez(tmp_path / "fit.npz", **arrays | {"header": json.dumps(header)} | changes)
    with pytest.raises(mbs.DataError, match="damaged"):
        mbs.load(tmp_path / "fit.npz")


def artists(ax, label):
    return [artist for artist in ax.get_children() if artist.get_label() == label]


def test_a_panel_for_each_term_with_its_band_and_partial_residuals():
    fit = everything(mbs.Squared(), Y)
    figure, panels = plt.subplots(2, 4)
    assert fit.plot(FRAME, Y, ax=panels) is panels
    figure.draw_without_rendering()
    assert [len(artists(ax, "95% band")) for ax in panels.flat] == [1, 3, 0, 1, 1, 1, 1, 1]
    partial = fit.contributions(FRAME)[:, 0] + Y - fit.predict(FRAME)
    assert_allclose(artists(panels[0, 0], "data")[0].get_offsets(), np.c_[FRAME.a, partial])
    assert panels[0, 1].get_legend().get_texts()[0].get_text() == r"g = \$x_\$"
    assert [tick.get_text() for tick in panels[1, 3].get_xticklabels()][1:] == ["<i>", "_z"]
    assert not artists(fit.plot(terms="a", band=None), "95% band")
    plt.close("all")


def test_a_fit_with_no_band_says_why_and_still_prints_and_plots():
    fit = Additive(Smooth("a", LINE), Linear("b"), loss=mbs.Quantile(0.995)).fit(FRAME, Y, 1e-3)
    with pytest.raises(mbs.SpecError, match="No honest band"):
        fit.interval(FRAME)
    assert fit.summary().coefficients["b"].p_value is None
    assert len(fit.plot().figure.axes) == 2
    plt.close("all")


def test_a_factor_may_be_declared_after_its_curves():
    rng = np.random.default_rng(0)
    x = {"a": rng.random(200), "b": rng.random(200), "g": rng.choice(list("uvw"), 200)}
    y = rng.normal(np.sin(6 * x["a"]) * (x["g"] == "u") + x["b"] ** 2, 0.3)
    terms = [mbs.Factor("g"), mbs.Smooth("a", by="g"), mbs.Smooth("b")]
    first, last = (mbs.Additive(*own).fit(x, y, 1e-5) for own in (terms, [*terms[1:], terms[0]]))
    np.testing.assert_allclose(last.interval(x), first.interval(x), atol=1e-7)
    errors = ([c.standard_error for c in f.summary().coefficients.values()] for f in (first, last))
    np.testing.assert_allclose(*errors, rtol=1e-6)
