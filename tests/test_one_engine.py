"""A `Smooth` alone is its `Model`; open scales; and the model that a fit gives back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import response, table

import mbs_model as mbs
from mbs_model import Additive, Factor, Mesh, Model, Smooth, Sobolev
from mbs_model.sklearn import AdditiveRegressor, MeshRegressor

FRAME, ETA = table(400)
X = FRAME[["a", "b"]].to_numpy() * [10, 0.1]
LINE, SQUARE, UP = Mesh.regular(30), Mesh.regular(7), [mbs.Increasing()]
# The mesh, the penalty, the loss, and the other arguments.
CASES = {
    "curve": (LINE, Sobolev(2, 2), mbs.Squared(), {}),
    "steps": (LINE, Sobolev(1), mbs.Squared(), {}),
    "kinks at the data": (Mesh.at_data(), Sobolev(2), mbs.Squared(), {}),
    "spline": (LINE, Sobolev(2, 2), mbs.Squared(), {"k": 3, "interpolation": "spline"}),
    "rising": (LINE, Sobolev(2, 2), mbs.Squared(), {"constraints": UP}),
    "counts": (LINE, Sobolev(2, 2), mbs.Poisson(), {}),
    "classes": (LINE, Sobolev(2), mbs.Logistic(), {}),
    "huber": (LINE, Sobolev(2, 2), mbs.Huber(0.5), {}),
    "median": (LINE, Sobolev(2), mbs.Absolute(), {}),
    "surface": (SQUARE, Sobolev.total(2, 2, 2), mbs.Squared(), {}),
    "patches": (SQUARE, Sobolev.axial(1, 2), mbs.Squared(), {}),
    "open scales": (SQUARE, Sobolev([(2, 0), (0, 2)], 2, "auto"), mbs.Squared(), {}),
}


def both(name):
    mesh, penalty, loss, options = CASES[name]
    model = Model(mesh, penalty, rescale=True, loss=loss, **options)
    x, columns = X[:, : model.dimension], list(range(model.dimension))
    alone = Additive(Smooth(columns, mesh, penalty, **options), loss=loss)
    return model, alone, x, response(np.sin(X[:, 0] / 2) + 5 * x[:, -1] * (len(columns) > 1), loss)


@pytest.mark.parametrize("name", list(CASES)[:-1])
def test_a_smooth_alone_has_the_method_df_and_bands_of_its_model(name):
    model, alone, x, y = both(name)
    fit, twin = model.fit(x, y, 1e-4), alone.fit(x, y, 1e-4)
    assert (twin.method, twin.iterations) == (fit.method, fit.iterations)
    assert (twin.df, twin.objective) == pytest.approx((fit.df, fit.objective))
    assert_allclose(twin.predict(x), fit.predict(x), atol=1e-9)
    for kind in ("confidence", "simultaneous"):
        assert_allclose(
            twin.interval(x[:20], kind=kind), fit.interval(x[:20], kind=kind), atol=1e-7
        )


@pytest.mark.parametrize("criterion", ["cv", "gcv", "bic", "reml"])
@pytest.mark.parametrize("name", CASES)
def test_each_criterion_chooses_one_lam_for_both(name, criterion):
    model, alone, x, y = both(name)
    if name == "median" and criterion in ("gcv", "bic"):
        for declared in (model, alone):
            with pytest.raises(mbs.SpecError, match="degrees of freedom"):
                declared.tune(x, y, criterion)
        return
    fit, twin = (declared.tune(x, y, criterion, 12).best for declared in (model, alone))
    assert twin.terms[0].lam == pytest.approx(fit.lam, rel=1e-9)
    assert_allclose(twin.standard_error(x[:20]), fit.standard_error(x[:20]), rtol=1e-6)


def test_their_default_grids_agree_too():
    model, alone, x, y = both("curve")
    assert alone.tune(x, y, "cv").best.terms[0].lam == model.fit(x, y).lam
    assert alone.fit(x, y).terms[0].lam == model.tune(x, y, "reml").best.lam


@pytest.mark.parametrize("ell", [1, 2])
def test_open_scales_find_the_axis_that_is_straight(ell):
    x = np.random.default_rng(0).random((600, 2))
    truth = np.sin(12 * x[:, 0]) + x[:, 1]
    y, orders = response(truth), [(2, 0), (0, 2)]
    fits = [Model(Mesh.regular(16), Sobolev(orders, ell, s)).fit(x, y) for s in ("auto", None)]
    first, second = fits[0].model.penalty.scales
    errors = [np.std(fit.predict(x) - truth) for fit in fits]
    assert second > 10 * first and errors[0] < 0.85 * errors[1]


def test_open_scales_need_a_lam_to_choose():
    model, alone, x, y = both("open scales")
    calls = [model.fit, alone.fit, model.compile, lambda x, y, lam: model.path(x, y, [lam])]
    for call in calls:
        with pytest.raises(mbs.SpecError, match='scales="auto"'):
            call(x, y, 1e-3)


def test_a_default_surface_has_open_scales_only_when_lam_is_chosen():
    model, y = Additive(Smooth(["a", "b"])), response(np.sin(8 * FRAME.a) + FRAME.b)
    assert model.fit(FRAME, y, 1e-5).model.terms[0].penalty.scales == (1, 2, 1)
    along_a, _, along_b = model.fit(FRAME, y).model.terms[0].penalty.scales
    assert along_b > 100 * along_a


@pytest.mark.parametrize("name", ["kinks at the data", "counts", "open scales"])
def test_the_model_of_a_fit_gives_that_fit(name):
    model, _, x, y = both(name)
    fit = model.fit(x, y)
    assert isinstance(fit.model, Model) and fit.model.mesh == fit.mesh
    assert_allclose(fit.model.fit(x, y, fit.lam).values, fit.values, atol=1e-6)


def test_so_does_that_of_a_sum_and_of_an_estimator(tmp_path):
    y = response(ETA + 2 * np.sin(6 * FRAME.a * FRAME.b))
    terms = Smooth(["a", "b"]), Smooth("c", by="g"), Factor("g"), Factor("h", random=True)
    fit = Additive(*terms).fit(FRAME, y)
    fit.save(tmp_path / "fit")
    assert mbs.load(tmp_path / "fit").model == fit.model
    for own in (fit, AdditiveRegressor().fit(FRAME, y).fit_):
        assert_allclose(
            own.model.fit(FRAME, y, own.lams).predict(FRAME), own.predict(FRAME), atol=1e-6
        )
    own = MeshRegressor().fit(X, y).fit_
    assert_allclose(own.model.fit(X, y, own.lam).values, own.values, atol=1e-6)


def test_an_estimators_model_places_its_knots_anew():
    y = response(np.sin(5 * FRAME.a))
    regressor = MeshRegressor().fit(X[:, :1], y)
    assert regressor.model_.fit(2 * X[:, 0], y, regressor.lam_).mesh.axes[0][-1] > 19
    regressor = AdditiveRegressor().fit(X[:, :1], y)
    assert regressor.model_.fit(2 * X[:, :1], y).terms[0].mesh.axes[0][-1] > 19


@pytest.mark.parametrize("cycles, is_coarse", [(1, False), (40, True)])
def test_fit_and_check_agree_on_a_coarse_mesh(cycles, is_coarse):
    x = np.random.default_rng(0).random(3000)
    y = response(np.sin(2 * np.pi * cycles * x))
    fit = Additive(Smooth(0)).fit(x, y)
    assert (fit.terms[0].mesh.shape[0] > 30) == is_coarse and not fit.check(x, y).mesh_too_coarse
    assert Model(LINE, Sobolev(2, 2)).fit(x, y, 1e-7).check(x, y).mesh_too_coarse == is_coarse


@pytest.mark.parametrize("p", [1, 2])
def test_a_mesh_that_is_fine_enough_is_seldom_doubted(p):
    rng, model, alarms = np.random.default_rng(0), Model(SQUARE, Sobolev.total(2, p, 2)), 0
    for _ in range(100):
        x = rng.random((500, p))
        y = x.sum(axis=1) + (0.1 + x[:, 0] ** 2) * rng.standard_t(4, 500)
        alarms += model.fit(x, y, 1e-3).check(x, y).mesh_too_coarse
    assert alarms <= 1
