"""Standard errors and intervals, against dense algebra, statsmodels and simulation."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.inference.covariance import Inference

RANDOM = np.random.default_rng(0)
POINTS, WEIGHTS = RANDOM.random((300, 2)), RANDOM.uniform(0.5, 2, 300)
X, GRID = POINTS[:, 0], np.linspace(0.02, 0.98, 41)
Y = np.sin(6 * X) + 0.3 * RANDOM.normal(size=300)
COUNTS = RANDOM.poisson(np.exp(1 + np.sin(6 * X)))
LINE, RING = Mesh.regular(21, (0, 1)), Mesh.regular(16, (0, 1), periodic=True)
SMOOTH, KINKS = Model(LINE, Sobolev(2, ell=2)), Model(LINE, Sobolev(2))


def dense_covariance(model, x, precisions, total, lam):
    parts = model.discretize(x)
    design = parts.interpolation.toarray()
    rough = sum((D.T * v) @ D for D, v in parts.differences.values()).toarray()
    gram = design.T * precisions @ design
    inverse = np.linalg.inv(gram + total * lam * rough)
    return inverse, np.trace(inverse @ gram)


@pytest.mark.parametrize(
    "model, x",
    [
        (SMOOTH, X),
        (Model(LINE, Sobolev(1, ell=2)), X),
        (Model(RING, Sobolev(3, ell=2)), X),
        (Model(LINE, Sobolev(2, ell=2), 3, interpolation="spline"), X),
        (Model(LINE, Sobolev(3, ell=2), interpolation="rising"), X),
        (Model(LINE, Sobolev(2, ell=2), 3), np.round(X * 20) / 20),
        (Model(RING, Sobolev(2, ell=2), 3, interpolation="spline"), np.floor(X * 16) / 16),
        (Model(Mesh.regular(9, (0, 1)), Sobolev.total(2, 2, ell=2)), POINTS),
        (Model(Mesh.regular(9, (0, 1)), Sobolev.total(2, 2, ell=2), 2), np.round(POINTS * 8) / 8),
    ],
)
def test_the_posterior_of_a_quadratic_penalty(model, x):
    fit = model.fit(x, Y, 1e-5, weights=WEIGHTS)
    inverse, df = dense_covariance(model, x, WEIGHTS, WEIGHTS.sum(), 1e-5)
    dispersion = WEIGHTS @ (Y - fit.predict(x)) ** 2 / (300 - df)
    assert fit.dispersion == pytest.approx(dispersion)
    new = np.random.default_rng(1).uniform(0.01, 0.99, (30, model.dimension))
    rows = model.discretize(new).interpolation.toarray()
    expected = np.sqrt(dispersion * np.diag(rows @ inverse @ rows.T))
    assert_allclose(fit.standard_error(new), expected, rtol=1e-5)
    if model.k:
        step = 1e-6 * np.eye(model.dimension)[0]
        slopes = (model.discretize(new + step).interpolation.toarray() - rows) / 1e-6
        expected = np.sqrt(dispersion * np.diag(slopes @ inverse @ slopes.T))
        assert_allclose(fit.standard_error(new, (1, 0)[: model.dimension]), expected, rtol=1e-3)


@pytest.mark.parametrize("ell", [1, 2])
@pytest.mark.parametrize("kind", ["confidence", "prediction"])
def test_a_straight_line_has_the_intervals_of_least_squares(kind, ell):
    y, beyond = X + Y - np.sin(6 * X), np.append(GRID, [-1, 3])
    fit = Model(
        Mesh.regular(2),
        Sobolev(1, ell=ell),
        1,
        interpolation="spline" if ell == 2 else mbs.Basis(line),
    ).fit(X, y, 0, weights=WEIGHTS)
    new, options = (beyond, {"extrapolate": "linear"}) if ell == 2 else (GRID, {})
    peer = sm.WLS(y, sm.add_constant(X), WEIGHTS).fit()
    expected = peer.get_prediction(sm.add_constant(new), weights=np.ones(len(new)))
    expected = expected.conf_int(obs=kind == "prediction", alpha=0.1)
    assert_allclose(fit.interval(new, 0.9, kind, **options), expected.T, atol=1e-8)
    assert fit.summary().deviance_explained == pytest.approx(peer.rsquared)


def line(x):
    return np.vander(x, 2)


@pytest.mark.parametrize(
    "loss, family, y, scale",
    [
        (mbs.Poisson(), sm.families.Poisson(), COUNTS, None),
        (mbs.Poisson(overdispersed=True), sm.families.Poisson(), COUNTS, "X2"),
        (mbs.Logistic(), sm.families.Binomial(), Y > 0, None),
    ],
)
def test_a_stiff_fit_has_the_errors_of_a_generalised_linear_model(loss, family, y, scale):
    fit = Model(LINE, Sobolev(2, ell=2), loss=loss).fit(X, y, 1e7, weights=WEIGHTS)
    peer = sm.GLM(y * 1.0, sm.add_constant(X), family, var_weights=WEIGHTS).fit(scale=scale)
    expected = peer.get_prediction(sm.add_constant(GRID))
    assert fit.dispersion == pytest.approx(peer.scale, rel=1e-5)
    assert_allclose(fit.standard_error(GRID), expected.linpred.se_mean, rtol=1e-4)
    assert_allclose(fit.interval(GRID), expected.conf_int().T, rtol=2e-3)
    assert_allclose(loss.mean(np.array(fit.interval(GRID, link=True))), fit.interval(GRID))
    assert fit.summary().deviance_explained == pytest.approx(1 - peer.deviance / peer.null_deviance)


def test_other_penalties_add_their_distance_from_the_likeliest_smooth_fit():
    fit, reference = KINKS.fit(X, Y), SMOOTH.tune(X, Y, "reml").best
    distance = fit.predict(GRID) - reference.predict(GRID)
    expected = np.hypot(reference.standard_error(GRID), distance)
    assert_allclose(fit.standard_error(GRID), expected, rtol=0.02)
    assert_allclose(np.mean(fit.interval(GRID), axis=0), fit.predict(GRID))
    assert fit.dispersion == pytest.approx(np.sum((Y - fit.predict(X)) ** 2) / (300 - fit.df))


def test_an_isotropic_curve_has_the_reference_of_a_plain_one():
    plain, grouped = (
        Model(LINE, Sobolev([(1,), (2,)], scales=[1e-6, 1], isotropic=flag)).fit(X, Y, 1e-4)
        for flag in (False, True)
    )
    assert_allclose(grouped.standard_error(GRID), plain.standard_error(GRID), rtol=0.03)


@pytest.mark.parametrize("model", [SMOOTH, KINKS])
def test_units_and_the_scale_of_the_weights_change_no_band(model):
    expected = np.array(model.fit(X, Y, 1e-4, weights=WEIGHTS).interval(GRID))
    lam = 1e-4 * 1e3 ** (2 - model.penalty.ell)
    padded = [np.append(column, end) for column, end in ((X, 0), (Y, np.nan), (WEIGHTS, 0))]
    fit = model.fit(padded[0], 1e3 * padded[1] + 1e6, lam, weights=50 * padded[2])
    assert_allclose((np.array(fit.interval(GRID)) - 1e6) / 1e3, expected, atol=1e-3)


def test_a_simultaneous_band_about_independent_means_is_sidaks():
    x = np.repeat(np.arange(10), 30)
    fit = Model(Mesh.at_data(), Sobolev(1, ell=2)).fit(x, Y, 0)
    lower, upper = fit.interval(x, kind="simultaneous")
    expected = stats.t(290).isf((1 - 0.95**0.1) / 2)
    assert_allclose((upper - lower) / 2 / fit.standard_error(x), expected, rtol=0.015)
    assert_array_equal(fit.interval(x[::-1], kind="simultaneous").lower[::-1], lower)


@pytest.mark.parametrize("p", [1, 2])
def test_a_simultaneous_band_about_a_plane_is_nearly_scheffes(p):
    model = Model(Mesh.regular(7, (0, 1)), Sobolev.total(2, p, ell=2))
    fit, far = model.fit(POINTS[:, :p], Y, 1e9), RANDOM.standard_t(2, (600, p)) + 0.5
    lower, upper = fit.interval(far, kind="simultaneous", extrapolate="linear")
    multiple = (upper - lower) / 2 / fit.standard_error(far, extrapolate="linear")
    assert_allclose(multiple, np.sqrt((p + 1) * stats.f(p + 1, 299 - p).isf(0.05)), rtol=0.03)


def test_bands_cover_steps():
    rng, held = np.random.default_rng(0), []
    for _ in range(20):
        truth = 1.0 * (X > 0.3) - 1.5 * (X > 0.7)
        fit = Model(Mesh.at_data(), Sobolev(1)).fit(X, truth + rng.normal(0, 0.3, 300), 0.004)
        lower, upper = fit.interval(X)
        held.append(np.mean((lower <= truth) & (truth <= upper)))
    assert 0.92 < np.mean(held) < 0.998


def test_prediction_intervals_of_counts_and_classes():
    x, rng = np.linspace(0, 1, 5000), np.random.default_rng(0)
    mean = np.exp(2 + np.sin(6 * x))
    for loss, draw in (
        (mbs.Poisson(), lambda: rng.poisson(mean)),
        (mbs.Poisson(overdispersed=True), lambda: rng.negative_binomial(mean / 2, 1 / 3)),
    ):
        fit, new = Model(LINE, Sobolev(2, ell=2), loss=loss).fit(x, draw(), 1e-6), draw()
        lower, upper = fit.interval(x, kind="prediction")
        assert np.mean((lower <= new) & (new <= upper)) == pytest.approx(0.96, abs=0.015)
    classes = rng.random(5000) < stats.logistic.cdf(12 * x - 6)
    fit = Model(LINE, Sobolev(2, ell=2), loss=mbs.Logistic()).fit(x, classes, 1)
    ends = fit.interval([0, 0.5, 1, np.nan], kind="prediction")
    assert_array_equal(ends, [[0, 0, 1, np.nan], [0, 1, 1, np.nan]])


def test_a_median_has_the_textbook_standard_error():
    x, y = np.linspace(0, 1, 4000), np.random.default_rng(1).normal(size=4000)
    fit = Model(Mesh.regular(2), Sobolev(1), loss=mbs.Absolute()).fit(x, y, 10)
    assert fit.standard_error(0.5) == pytest.approx(np.sqrt(np.pi / 2 / 4000), rel=0.15)
    assert fit.dispersion is None


@pytest.mark.parametrize("slope", [0, 3])
def test_a_quantiles_band_follows_the_spread_of_the_noise(slope):
    x, tau = np.linspace(0, 1, 20_000), 0.8
    spread = np.exp(1.5 * x)
    y = slope * x + spread * (np.random.default_rng(0).normal(size=len(x)) - stats.norm.ppf(tau))
    fit = mbs.Additive(mbs.Linear(0), loss=mbs.Quantile(tau)).fit(x, y)
    design, ends = np.vander(x, 2), np.vander([0.0, 1.0], 2)
    inverse = np.linalg.inv(design.T * stats.norm.pdf(stats.norm.ppf(tau)) / spread @ design)
    sandwich = tau * (1 - tau) * ends @ inverse @ design.T @ design @ inverse @ ends.T
    assert_allclose(fit.standard_error([0, 1]), np.sqrt(sandwich.diagonal()), rtol=0.15)


def test_a_band_keeps_to_the_constraints():
    model = Model(LINE, Sobolev(2), constraints=[mbs.Increasing(), mbs.Bounded(0)])
    fit = model.fit(X, np.maximum(3 * X - 1.5, 0) + Y - np.sin(6 * X), 1e-3)
    for derivative in (0, 1):
        assert fit.interval(GRID, derivative=derivative).lower.min() == pytest.approx(0, abs=1e-5)


def test_points_are_read_as_in_predict():
    frame = pd.DataFrame({"dose": X, "other": "text"})
    fit = Model(LINE, Sobolev(2), loss=mbs.Poisson()).fit(frame[["dose"]], COUNTS, 1e-4)
    assert_array_equal(fit.interval(frame[["other", "dose"]]), fit.interval(X))
    assert isinstance(fit.standard_error(0.5), float) and isinstance(fit.interval(0.5).lower, float)
    for kind in ("confidence", "simultaneous", "prediction"):
        ends = np.array(fit.interval([np.nan, 1, 7], kind=kind))
        assert np.isnan(ends[:, 0]).all() and (ends[:, 1] == ends[:, 2]).all()
        assert fit.interval([], kind=kind).lower.shape == (0,)
    assert_allclose(fit.interval(GRID, offset=np.log(3)), 3 * np.array(fit.interval(GRID)))
    assert_allclose(fit.predict(GRID, offset=GRID), np.exp(GRID) * fit.predict(GRID))
    assert fit.predict(0.5, 1, link=True, offset=4) == fit.predict(0.5, 1, link=True)
    with pytest.raises(mbs.DataError, match="offset has 2"):
        fit.interval(GRID, offset=[1, 2])


@pytest.mark.parametrize(
    "options, message",
    [
        *(({"level": level}, "level") for level in (0, 1, 95, np.nan, "high", None)),
        ({"kind": "credible"}, "kind"),
        ({"kind": "prediction", "derivative": 1}, "new y"),
        ({"derivative": 2}, "k=1"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(mbs.SpecError, match=message):
        SMOOTH.fit(X, Y, 1e-4).interval(GRID, **options)


class Quartic(mbs.Loss):
    def value(self, y, eta):
        return (y - eta) ** 4 + (y - eta) ** 2

    def derivatives(self, y, eta):
        return 4 * (eta - y) ** 3 + 2 * (eta - y), 12 * (eta - y) ** 2 + 2


def under_own_constraint():
    program = SMOOTH.compile(X, Y, 1e-4)
    return program.solve(constraints=[program.values[0] == 0])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Model(LINE, Sobolev(2), loss=Quartic()).fit(X, Y, 1e-3), "loss of your own"),
        (lambda: Model(LINE, Sobolev(2), loss=mbs.Quantile(0.99)).fit(X, Y, 1), "rows beyond"),
        (lambda: Model(LINE, Sobolev(2), loss=mbs.Huber(0.01)).fit(X, Y, 1e-4), "exceed delta"),
        (lambda: Model(Mesh.at_data(), Sobolev(1)).fit(X, Y, 0), "no residual degrees"),
        (lambda: Model(LINE, Sobolev(2, 3), loss=mbs.Huber(1)).fit(X, Y, 1), "Huber loss and an"),
        (lambda: Model(LINE, Sobolev(2), loss=mbs.Huber(1)).fit(X, Y, 1, weights=X), "unequal"),
        (under_own_constraint, "constraints of your own"),
        (lambda: mbs.load(Path(__file__).parents[1] / "data" / "steps_v1.npz"), "format 1"),
    ],
)
def test_no_band_is_guessed(make, message):
    fit = make()
    for call in (fit.interval, fit.standard_error):
        with pytest.raises(mbs.SpecError, match=message):
            call(GRID)
    assert "converged" in str(fit.summary())
    assert message in str(fit.summary()) or message == "no residual degrees"


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson(overdispersed=True), mbs.Huber(2)])
@pytest.mark.parametrize("p", [1, 2])
def test_a_saved_fit_keeps_its_bands(loss, p, tmp_path):
    model = Model(Mesh.regular(8), Sobolev.total(2, p, isotropic=loss != mbs.Huber(2)), loss=loss)
    fit = model.fit(POINTS[:, :p], COUNTS, 1e-3)
    fit.save(tmp_path / "fit")
    for copy in (mbs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(copy.interval(POINTS[:, :p]), fit.interval(POINTS[:, :p]))
        assert (copy.method, str(copy.summary())) == (fit.method, str(fit.summary()))
        assert copy.model == fit.model and copy.model.penalty == model.penalty


def test_a_loss_of_ones_own_is_not_saved(tmp_path):
    for model in (
        Model(LINE, Sobolev(2), loss=Quartic()),
        mbs.Additive(mbs.Linear(0), loss=Quartic()),
    ):
        with pytest.raises(mbs.SpecError, match="Quartic.*not built in.*Pickle"):
            model.fit(X, Y, 1e-3).save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_a_fit_does_no_work_for_a_band_until_it_is_asked(monkeypatch):
    def fail(*arguments):
        raise AssertionError

    monkeypatch.setattr(Inference, "__init__", fail)
    small, large = (KINKS.fit(np.tile(X, n), RANDOM.normal(size=300 * n), 1) for n in (1, 100))
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 100
    assert np.isfinite(KINKS.fit(X, Y).predict(GRID)).all()


def test_names_stay_text_in_a_summary():
    fit = SMOOTH.fit(pd.Series(X, name="<b>$a$"), pd.Series(Y, name="<script>"), 1e-4)
    page = fit.summary()._repr_html_()
    assert "<script>" not in page and "&lt;b&gt;" in page and "$a$" not in page
    assert "<b>$a$" in str(fit.summary()) and fit.summary().n == 300
