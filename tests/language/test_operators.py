"""``operator=``: rows that measure linear combinations of the function."""

import dask.array as da
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import sample
from scipy import sparse

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

DAYS, MONTHS = np.arange(360.0), np.kron(np.eye(24), np.ones(15))
TRUTH = 2 + np.sin(DAYS / 30)
TOTALS = MONTHS @ TRUTH + np.random.default_rng(0).normal(0, 0.5, 24)
SMOOTH, SHARP = (Model(Mesh.regular(50), Sobolev(2, ell)) for ell in (2, 1))
SUM = mbs.Additive(mbs.Smooth(0, SMOOTH.mesh, SMOOTH.penalty, rescale=False))


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson(), mbs.Huber(0.3)], ids=repr)
@pytest.mark.parametrize("as_sum", [False, True])
def test_the_identity_changes_nothing(as_sum, loss):
    (x, y), mesh, rng = sample(120, 1, loss), Mesh.regular(15), np.random.default_rng(0)
    terms = mbs.Smooth(0, mesh), mbs.Factor(1, random=True), mbs.Linear(2)
    model = mbs.Additive(*terms, loss=loss) if as_sum else Model(mesh, Sobolev(2, 2), loss=loss)
    x = np.column_stack([x, rng.integers(4, size=120), 50 + rng.random(120)]) if as_sum else x
    rest = {"offset": rng.normal(0, 0.1, 120), "weights": 1.0 * (np.arange(120) != 50)}
    plain, ours = (model.fit(x, y, 1e-4, operator=A, **rest) for A in (None, sparse.eye(120)))
    assert_allclose([ours.objective, ours.df], [plain.objective, plain.df], rtol=1e-6)
    assert_allclose(ours.predict(x), plain.predict(x), atol=1e-7)
    assert_allclose(np.ptp(ours.interval(x), 0), np.ptp(plain.interval(x), 0), rtol=2e-4)
    checks = plain.check(x, y, **rest), ours.check(x, y, operator=np.eye(120), **rest)
    assert_allclose(*(check.residuals for check in checks), atol=1e-5)


@pytest.mark.parametrize("model", [SMOOTH, SUM], ids=["Model", "Additive"])
def test_the_band_is_the_dense_posteriors(model):
    fit, lam = model.fit(DAYS, TOTALS + 1e6 * 15, 2e3, operator=MONTHS), 2e3
    dense = reference.Problem(SMOOTH, Mesh.regular(50, (0, 359)), DAYS, TOTALS, None, MONTHS)
    (_, d, v), rows = dense.blocks[0][0], dense.design
    points = reference.interpolation(dense.axes, [None], DAYS, 1, "tensor")
    inverse = np.linalg.inv(rows.T @ rows + 24 * lam * d.T * v @ d)
    values, df = inverse @ rows.T @ TOTALS, np.trace(inverse @ rows.T @ rows)
    variance = np.sum((TOTALS - rows @ values) ** 2) / (24 - df)
    assert_allclose(fit.predict(DAYS) - 1e6, points @ values, atol=1e-7)
    assert_allclose([fit.df, fit.dispersion], [df, variance], rtol=1e-5)
    errors = np.sqrt(variance * np.diag(points @ inverse @ points.T))
    assert_allclose(fit.standard_error(DAYS), errors, rtol=1e-5)


@pytest.mark.parametrize("model", [SMOOTH, SHARP, SUM], ids=["smooth", "sharp", "sum"])
@pytest.mark.parametrize("criterion", ["cv", "reml", "gcv"])
def test_the_choice_of_lam_does_not_depend_on_the_operators_units(model, criterion):
    y = MONTHS @ TRUTH + np.random.default_rng(0).normal(0, 2, 24)  # too noisy to interpolate
    fits = [model.tune(DAYS, c * y, criterion, operator=c * MONTHS).best for c in (1, 1e-7, 86400)]
    for fit in fits:  # with ell = 1 only the totals are unique: kinks of one sign can shift
        assert_allclose(MONTHS @ (fit.predict(DAYS) - fits[0].predict(DAYS)) / 15, 0, atol=5e-3)
    assert np.std(fits[0].predict(DAYS) - TRUTH) < 2 / 15  # the error of a month's own mean


def test_folds_belong_to_the_rows():
    labels = np.arange(24) % 3
    tuning = SMOOTH.tune(DAYS, TOTALS, lams=[2e3], folds=labels, operator=MONTHS)
    errors = []
    for fold in range(3):
        fit = SMOOTH.fit(DAYS, TOTALS, 2e3, operator=MONTHS, weights=labels != fold)
        errors.append((TOTALS - MONTHS @ fit.predict(DAYS))[labels == fold])
    assert tuning.scores[0] == pytest.approx(np.mean(np.square(errors)))


@pytest.mark.parametrize("size", [40, 150, 700])
@pytest.mark.parametrize("ell", [1, 2])
def test_dense_and_long_operators_reach_the_optimum(size, ell):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 400)
    operator = rng.random((350, 400)) ** 9 if size < 700 else np.kron(np.eye(100), np.ones(4))
    y = operator @ np.abs(x - 0.4) + rng.normal(0, 0.05, len(operator))
    model = Model(Mesh.regular(size), Sobolev(2, ell))
    fit, other = (model.fit(x, y, 1e-4, operator=operator, solver=s) for s in ("auto", "clarabel"))
    assert fit.method != "clarabel" and fit.objective == pytest.approx(other.objective, rel=1e-6)
    misfit = np.mean((y - operator @ fit.predict(x)) ** 2)
    assert fit.objective == pytest.approx(misfit + 1e-4 * model.discretize(x).penalty(fit.values))


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Huber(0.05)], ids=repr)
def test_an_image_is_deblurred_by_proximal_gradient_with_a_true_gap(loss):
    x = np.indices((26, 24)).reshape(2, -1).T
    blur = sparse.kron(*(sparse.diags([0.25, 0.5, 0.25], [-1, 0, 1], (m, m)) for m in (26, 24)))
    y = blur @ (np.hypot(*(x - 11).T) < 6) + np.random.default_rng(0).normal(0, 0.05, len(x))
    model = Model(Mesh.at_data(), Sobolev.axial(1, 2, weight=lambda x: 1 + x[:, 0] / 20), loss=loss)
    for fit in model.path(x, y, [3e-4, 3e-5], operator=blur):
        optimum = model.fit(x, y, fit.lam, operator=blur, solver="interior_point").objective
        assert fit.method == "proximal_gradient" and fit.converged
        assert -1e-8 * optimum <= fit.objective - optimum <= fit.gap <= 1e-5 * optimum


@pytest.mark.parametrize("model", [SMOOTH, SHARP, SUM], ids=["smooth", "sharp", "sum"])
def test_slopes_need_one_value_to_fix_the_level(model):
    slopes = np.diff(np.eye(360), axis=0) / 0.7
    with pytest.raises(mbs.DataError, match="operator leaves the fit undetermined"):
        model.fit(DAYS, slopes @ TRUTH, 1e-6, operator=slopes)
    both = np.vstack([slopes, np.eye(1, 360)])
    assert_allclose(
        model.fit(DAYS, both @ TRUTH, 1e-9, operator=both).predict(DAYS), TRUTH, atol=0.02
    )


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (MONTHS.T, r"shape \(24, 360\).*Transpose"),
        (MONTHS[:, 1:], r"shape \(24, 360\)"),
        (MONTHS[0], r"shape \(24, 360\)"),
        (np.where(np.arange(24)[:, None] == 5, np.nan, MONTHS), "row 5"),
        (sparse.csr_array(1j * MONTHS), "real numbers"),
        (0 * MONTHS, "undetermined"),
        (np.ones((24, 360)), "undetermined"),
        (np.cumsum, "dense or sparse matrix"),
    ],
)
def test_a_bad_operator_is_refused(operator, message):
    for model in (SMOOTH, SUM):
        with pytest.raises(mbs.DataError, match=message):
            model.fit(DAYS, TOTALS, 1.0, operator=operator)


def test_the_limits_are_refused_at_once():
    with pytest.raises(mbs.SpecError, match=r"2\*\*26"):
        SMOOTH.fit(np.arange(9000), np.ones(9000), 1, operator=np.broadcast_to(1.0, (9000, 9000)))
    with pytest.raises(mbs.SpecError, match="4,096 nodes"):
        Model(Mesh.at_data(), Sobolev(2)).fit(
            np.arange(5000), [1, 2], 1, operator=np.ones((2, 5000))
        )


def test_what_needs_rows_that_x_describes_is_refused():
    with pytest.raises(mbs.SpecError, match="describe its points"):
        Model(SMOOTH.mesh, SMOOTH.penalty, noise=mbs.AR1(0)).fit(DAYS, TOTALS, operator=MONTHS)
    with pytest.raises(mbs.SpecError, match="in memory"):
        SMOOTH.fit(da.from_array(DAYS), TOTALS, 1, operator=MONTHS)
    with pytest.raises(mbs.SpecError, match="rows of an operator"):
        SMOOTH.fit(DAYS, TOTALS, 1e3, operator=MONTHS).interval(5, kind="prediction")
