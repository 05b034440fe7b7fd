"""The constructs all at once through every face; ``df=``; and a program's own terms."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import sample, uneven

import mbs_model as mbs
from mbs_model import Derivative as D
from mbs_model import Mesh, Model, Sobolev
from mbs_model.sklearn import MeshRegressor

X, Y = sample(150)
MESH = Mesh(uneven(20))


def everything(dimension, ell, as_sum):
    """A model with a combination, a weight and a region; its data; and an operator."""
    x, y = sample(300, dimension)

    def first(x):
        return np.reshape(x, (len(x), -1))[:, 0]

    entries = [D(2) + 9 * D(1)] if dimension == 1 else [D(2, 0) + D(0, 2), (1, 0), (0, 1)]
    penalty = Sobolev(entries, ell, weight=lambda x: first(x) * (abs(first(x) - 0.8) > 0.04))
    mesh = Mesh.regular(30 // dimension**2 + 2).within(lambda x: abs(first(x) - 0.4) > 0.14)
    is_in = abs(first(x) - 0.4) > 0.14
    x, y = x[is_in], y[is_in]
    operator = 20 * np.eye(len(x)) + 10 * np.eye(len(x))[::-1]
    term = mbs.Smooth(list(range(dimension)), mesh, penalty)
    model = mbs.Additive(term) if as_sum else Model(mesh, penalty, rescale=True)
    return model, x, operator @ y, operator


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("ell", [1, 2])
def test_they_combine_through_every_face(dimension, ell, tmp_path):
    fits = []
    for as_sum in (False, True):
        model, x, y, operator = everything(dimension, ell, as_sum)
        fit = model.tune(x, y, "reml", 3, operator=operator).best
        lam, errors = fit.lams if as_sum else fit.lam, fit.standard_error(x)
        fit.save(tmp_path / "fit")
        for copy in (mbs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
            assert_allclose(copy.predict(x), fit.predict(x))
            assert_allclose(copy.standard_error(x), errors, rtol=1e-3)
            assert copy.model.fit(x, y, lam, operator=operator).objective == pytest.approx(
                fit.objective
            )
        rows = mbs.compare(model, x, y, lam, ["auto", "clarabel"], operator=operator)
        assert [row.objective for row in rows] == pytest.approx([fit.objective] * 2)
        assert "w(x)" in fit.model._repr_latex_() or as_sum
        assert "df" in str(fit.summary()) and fit.plot() is not None
        plt.close("all")
        fits.append([*fit.predict(x), *errors])
    assert_allclose(*fits, atol=0.03)


def test_a_saved_weight_holds_only_on_its_mesh(tmp_path):
    Model(MESH, Sobolev(2, weight=np.exp)).fit(X, Y, 1e-3).save(tmp_path / "fit")
    with pytest.raises(mbs.SpecError, match="read back as numbers"):
        Model(Mesh.regular(9), mbs.load(tmp_path / "fit").model.penalty).fit(X, Y, 1e-3)


def test_a_file_whose_operator_is_wider_than_it_says_is_refused(tmp_path):
    Model(MESH, Sobolev(2)).fit(X, Y, 1e-3, operator=np.eye(150)).save(path := tmp_path / "fit.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["design_indices"][0] = 0
    np.savez(path, **arrays)
    with pytest.raises(mbs.DataError, match="wider than its span"):
        mbs.load(path)


def test_the_estimator_takes_such_a_penalty():
    penalty = Sobolev(D(2) + 25 * D(0), 2, weight=np.exp)
    estimator = MeshRegressor(penalty=penalty).fit(X[:, None], Y)
    assert estimator.model_.penalty == penalty and estimator.score(X[:, None], Y) > 0.5


@pytest.mark.parametrize("df", [2, 2.5, 8, 19.9, 20])
def test_df_finds_the_lam_of_that_trace(df):
    model = Model(MESH, Sobolev(2, 2))
    fit = model.fit(X, Y, df=df)
    assert reference.Problem(model, MESH, X, Y).hat_trace(fit.lam) == pytest.approx(df, abs=0.01)
    assert_allclose(fit.values, model.fit(X, Y, fit.lam).values)


@pytest.mark.parametrize(
    "model",
    [Model(MESH, Sobolev(2, 1.5)), Model(MESH, Sobolev(D(2) + D(0), 2), loss=mbs.Poisson())],
    ids=repr,
)
def test_df_takes_other_powers_and_losses(model):
    assert model.fit(*sample(150, 1, model.loss), df=6.5).df == pytest.approx(6.5, abs=0.01)


@pytest.mark.parametrize(("order", "df"), [(1, 1), (1, 5), (2, 2), (2, 6.5), (3, 8)])
def test_with_ell_1_no_smoother_fit_on_the_path_has_as_many(order, df):
    model = Model(MESH, Sobolev(order))
    fit = model.fit(X, Y, df=df)
    smoother = [other.df for other in model.path(X, Y, 40) if other.lam > 1.01 * fit.lam]
    assert fit.df >= df > max(smoother, default=0)


@pytest.mark.parametrize("ell", [1, 2])
@pytest.mark.parametrize("df", [1, 25, -1])
def test_a_df_out_of_reach_is_told_the_range(ell, df):
    with pytest.raises(mbs.SpecError, match="from 2 to 20"):
        Model(MESH, Sobolev(2, ell)).fit(X, Y, df=df)


def test_df_is_refused_beside_lam_and_where_there_are_none():
    with pytest.raises(mbs.SpecError, match="one of them"):
        Model(MESH, Sobolev(2)).fit(X, Y, 1e-3, df=5)
    with pytest.raises(mbs.SpecError, match="Absolute"):
        Model(MESH, Sobolev(2), loss=mbs.Absolute()).fit(X, Y, df=5)


PROGRAMS = [
    Model(MESH, Sobolev(3), interpolation="spline"),
    Model(MESH, Sobolev(2, 2), loss=mbs.Poisson()),
    Model(MESH, Sobolev(1, np.inf), loss=mbs.Quantile(0.3)),
    Model(MESH, Sobolev(D(2) + 4 * D(0), atom=cp.huber), loss=mbs.Huber(0.2)),
    mbs.Additive(mbs.Smooth(0, MESH, Sobolev(2, 1.5))),
]


@pytest.mark.parametrize("model", PROGRAMS, ids=range(len(PROGRAMS)))
def test_a_programs_expressions_are_in_the_users_units(model):
    x, y = sample(150, 1, model.loss)
    program = model.compile(x, 30 * y, 1e-3)
    fit = program.solve()
    eta = fit.predict(x, link=True)
    assert program.loss.value == pytest.approx(reference.losses(model.loss, 30 * y, eta).mean())
    assert program.loss.value + 1e-3 * program.penalty.value == pytest.approx(fit.objective)
    assert_allclose(program.at(x, derivative=1).value, fit.predict(x, 1, link=True), atol=1e-5)
    twice = program.solve(penalty=1e-3 * program.penalty)
    assert twice.converged and twice.df is None
    assert twice.objective == pytest.approx(model.fit(x, 30 * y, 2e-3).objective, rel=1e-6)
    assert program.solve().objective == pytest.approx(fit.objective)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_term_of_your_own_is_weighed_as_written(unit):
    program = Model(MESH, Sobolev(2, 2)).compile(X, unit * Y, 1e-5)
    fit = program.solve(penalty=0.01 * unit * cp.tv(program.values))
    same = Model(MESH, Sobolev(2, 2) + 1e3 * unit * Sobolev(1)).fit(X, unit * Y, 1e-5)
    assert fit.converged and fit.objective == pytest.approx(same.objective, rel=1e-6)


@pytest.mark.parametrize("as_sum", [False, True])
def test_at_a_lam_of_zero_your_terms_determine_the_fit(as_sum):
    model = Model(Mesh.regular(300), Sobolev(2), rescale=True)
    lagrangian = model.fit(X, Y, 1e-3)
    model = mbs.Additive(mbs.Smooth(0, model.mesh, model.penalty)) if as_sum else model
    program, loss = model.compile(X, Y, 0), np.mean((Y - lagrangian.predict(X)) ** 2)
    bound = program.penalty <= (lagrangian.objective - loss) / 1e-3
    fit = program.solve(constraints=[bound])
    assert fit.converged and fit.objective == pytest.approx(loss, rel=1e-6)
    assert bound.dual_value == pytest.approx(1e-3, rel=1e-3)
    with pytest.raises(mbs.DataError, match="lam=0"):
        program.solve()


def test_a_bad_term_is_refused():
    program, other = (Model(MESH, Sobolev(2)).compile(X, Y, 1e-3) for _ in range(2))
    for penalty, message in (
        (-cp.tv(program.values), "not convex"),
        (cp.abs(program.values), "scalar"),
        (Sobolev(1), "scalar"),
        (other.penalty, "another program"),
    ):
        with pytest.raises(mbs.SpecError, match=message):
            program.solve(penalty=penalty)
    with pytest.raises(mbs.SpecError, match="no penalty"):
        program.solve("admm", penalty=program.penalty)
