"""``Sobolev(..., weight=)`` and ``Sobolev(..., atom=)``."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import sample, uneven

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev, engine
from mbs_model.assembly.placing import Arguments
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.method import Goal, better

MESH, (X, Y) = Mesh.regular(21, (0, 1)), sample(200)


@pytest.mark.parametrize("ell", [1, 2, 3, np.inf])
def test_a_constant_weight_is_a_scale(ell):
    weighted = Model(MESH, Sobolev(2, ell, weight=lambda x: np.full(len(x), 7))).fit(X, Y, 1e-4)
    assert weighted.objective == pytest.approx(
        Model(MESH, Sobolev(2, ell)).fit(X, Y, 7e-4).objective
    )


def test_a_weight_is_asked_where_the_rows_stand_in_the_units_of_x():
    asked, knots = [], 100 + 10 * uneven(6)
    penalty = Sobolev([(2, 0)], weight=lambda x: asked.append(x) or np.ones(len(x)))
    Model(Mesh(knots, [5, 6]), penalty, 0, rescale=True).discretize([[101, 5]])
    means = np.convolve(knots, np.ones(3) / 3, "valid")
    assert_allclose(asked, [np.column_stack([means.repeat(2), np.tile([5, 6], 4)])])


@pytest.mark.parametrize(("order", "ell"), [(1, 1), (2, 1), (3, 1), (2, 2)])
def test_a_known_break_fits_each_side_apart(order, ell):
    x = np.arange(40.0)
    y = np.sin(x / 5) + 3 * (x > 20) + np.random.default_rng(0).normal(0, 0.2, 40)
    penalty = Sobolev(order, ell, weight=lambda t: abs(t - 20.5) > order / 2 - 0.25)
    for lam in (0.03, 1e6):
        fit, alone = (
            Model(Mesh.at_data(), penalty).fit(x, y, lam),
            Model(Mesh.at_data(), Sobolev(order, ell)),
        )
        sides = [alone.fit(x[own], y[own], lam / own.mean()) for own in (x <= 20, x > 20)]
        assert_allclose(fit.values, np.concatenate([side.values for side in sides]), atol=1e-8)
        assert fit.df == pytest.approx(sum(side.df for side in sides), abs=1e-4)


def test_a_known_break_is_a_breakpoint_and_ends_the_path():
    model = Model(MESH, Sobolev(1, weight=lambda x: abs(x - 0.625) > 0.01))
    flat, bent = model.path(X, Y, model.lam_max(X, Y) * np.array([1.001, 0.99]))
    assert_allclose(flat.breakpoints, [0.625])
    assert_allclose(flat.jumps, [Y[X > 0.625].mean() - Y[X < 0.625].mean()])
    assert len(bent.breakpoints) == 2


def test_a_jump_across_a_gap_goes_where_it_is_cheapest():
    model = Model(Mesh.regular(11, (0, 10)), Sobolev(1, weight=lambda x: 1 + abs(x - 7.5)))
    assert model.fit([0, 10], [0, 1], 0.01).breakpoints.tolist() == [7.5]


@pytest.mark.parametrize(
    ("penalty", "method"),
    [
        (1, "dynamic_program"),
        (3, "active_set"),
        ([(1, 0), (0, 1)], "admm"),
        ([(2, 0), (1, 1), (0, 2)], "admm"),
    ],
)
@pytest.mark.parametrize("zeros", [False, True])
def test_weights_keep_the_fast_methods(penalty, method, zeros):
    def weight(x):
        first = np.reshape(x, (len(x), -1))[:, 0]
        return np.exp(2 * first) * (abs(first - 0.6) > 0.025 * zeros)

    model = Model(Mesh.regular(24, (0, 1)), Sobolev(penalty, weight=weight), k=0)
    x, y = sample(4000, model.dimension)
    fit, other = (model.fit(x, y, 1e-4, solver=name) for name in ("auto", "clarabel"))
    assert fit.method == method and fit.objective == pytest.approx(other.objective, rel=1e-5)


def test_a_term_whose_weight_is_all_zero_drops_out():
    penalty = Sobolev(2) + Sobolev(1, weight=np.zeros_like)
    assert (
        Model(MESH, penalty).fit(X, Y, 1e-3).objective
        == Model(MESH, Sobolev(2)).fit(X, Y, 1e-3).objective
    )


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda x: x - 0.5, "from 0 up, but it is -0.45.* at x = 0.05"),
        (lambda x: np.where(x > 0.5, np.nan, 1), "nan"),
        (lambda x: np.where(x > 0.5, np.inf, 1), "inf"),
        (lambda x: np.ones((len(x), 2)), r"shape \(19,\)"),
        (lambda x: 1.0, r"shape \(19,\)"),
        (lambda x: x.astype(str), "for each point"),
        (np.zeros_like, "weight is 0 at all"),
        (np.ones(19), "must be a function"),
    ],
)
def test_a_bad_weight_is_refused(weight, message):
    with pytest.raises(mbs.SpecError, match=message):
        Model(MESH, Sobolev(2, weight=weight)).fit(X, Y, 1e-3)


def test_what_a_zero_weight_leaves_undetermined_is_located():
    model = Model(MESH, Sobolev(2, weight=lambda x: x < 0.82))
    with pytest.raises(mbs.DataError, match=r"undetermined in \[0.9, 0.9\]"):
        model.fit(X[X < 0.8], Y[X < 0.8], 1e-3)


def test_a_fit_keeps_its_numbers_when_the_function_changes():
    rate = [1.0]
    model = Model(MESH, Sobolev(2, 2, weight=lambda x: np.exp(rate[0] * x)))
    fit, expected = model.fit(X, Y, 1e-4), model.fit(X, Y, 1e-4).standard_error(X)
    rate[0] = 9
    assert_allclose(fit.standard_error(X), expected)
    assert fit.model.penalty == model.penalty and model.fit(X, Y, 1e-4).df < fit.df - 1


@pytest.mark.parametrize(
    ("atom", "ell"), [(cp.abs, 1), (cp.square, 2), (lambda t: cp.abs(t) ** 3, 3)]
)
def test_an_atom_that_is_a_power_is_that_ell(atom, ell):
    mesh, options = Mesh(3 * uneven(15)), {"scales": [2], "weight": np.exp}
    models = (
        Model(mesh, Sobolev(2, **options, **own), rescale=True)
        for own in ({"atom": atom}, {"ell": ell})
    )
    ours, plain = (model.fit(3 * X, Y, 1e-6) for model in models)
    assert ours.converged and ours.objective == pytest.approx(plain.objective, rel=1e-6)
    assert ours.objective - plain.objective <= ours.gap


def test_a_stiff_one_sided_atom_is_isotonic_regression():
    from sklearn.isotonic import isotonic_regression

    x, y = np.sort(X)[::4], Y[np.argsort(X)][::4] + np.linspace(0, 3, 50)
    fit = Model(Mesh.at_data(), Sobolev(1, atom=cp.neg)).fit(x, y, 10)
    assert_allclose(fit.values, isotonic_regression(y), atol=1e-5)


def test_an_atom_may_be_negative_and_have_a_domain():
    x, y = np.arange(2.0), np.array([0, -1.0])
    fit = Model(Mesh.at_data(), Sobolev(1, atom=lambda t: -cp.log(t) - 5)).fit(x, y, 1.0)
    assert fit.converged and fit.objective == pytest.approx(1 - 5)  # at a step of 1


def test_folds_choose_the_lam_of_an_atom_alone_and_in_a_sum():
    y, penalty = X + np.random.default_rng(0).normal(0, 0.5, 200), Sobolev(1, atom=cp.neg)
    for model in (
        Model(MESH, penalty),
        mbs.Additive(mbs.Smooth(0, MESH, penalty), mbs.Smooth(0, name="other")),
    ):
        tuning = model.tune(X, y, "cv", 5, folds=3)
        assert tuning.best.converged and np.std(tuning.best.predict(X) - X) < 0.12
    fit = Model(MESH, penalty).fit(X, y, 0.1)
    assert_allclose(pickle.loads(pickle.dumps(fit)).values, fit.values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atom": cp.sqrt}, "not convex"),
        ({"atom": cp.norm1}, "entry by entry"),
        ({"atom": cp.cumsum}, "entry by entry"),
        ({"atom": np.abs}, "CVXPY"),
        ({"atom": "neg"}, "must be a function"),
        ({"atom": cp.neg, "ell": 2}, "Leave out"),
        ({"atom": cp.neg, "isotropic": True}, "Leave out"),
    ],
)
def test_a_bad_atom_is_refused(options, message):
    with pytest.raises(mbs.SpecError, match=message):
        Sobolev(1, **options)


def test_what_an_atom_cannot_do_is_refused_with_the_reason(tmp_path):
    model = Model(MESH, Sobolev(1, atom=cp.neg))
    fit = model.fit(X, Y, 0.01)
    assert fit.df is fit.breakpoints is None
    for call in (
        lambda: fit.interval(X),
        lambda: fit.save(tmp_path / "fit"),
        lambda: model.lam_max(X, Y),
        lambda: model.fit(X, Y, df=3),
        lambda: model.fit(X, Y, 0.01, solver="interior_point"),
        *(lambda name=name: model.tune(X, Y, name) for name in ("gcv", "reml")),
    ):
        with pytest.raises(mbs.SpecError, match="atom"):
            call()


@pytest.mark.parametrize("order", [3, 4])
def test_a_homogeneous_atom_converges_at_high_order_as_its_norm_does(order):
    x, y = sample(200, 1)
    ours, norm = (
        Model(Mesh.regular(60), Sobolev(order, **kind), loss=mbs.Absolute()).fit(x, y, 1e-7)
        for kind in ({"atom": cp.abs}, {"ell": 1})
    )
    assert ours.converged and ours.objective == pytest.approx(norm.objective, rel=1e-6)


def test_an_atoms_bound_is_not_lent_to_another_point():
    model = mbs.Model(mbs.Mesh.regular(9), mbs.Sobolev(2, atom=cp.pos))
    x = np.linspace(0, 1, 30)
    problem = engine.pose(model, Arguments(x, x**2), 1.0)[0].problem
    zeros, goal = np.zeros(problem.stacked.unknowns), Goal(1e-6, 1e-6, 1)
    low, high = (MethodSolution(zeros, objective=own, gap=0.5) for own in (1.0, 2.0))
    best = better(problem, low, high, goal)
    assert best is low and best.gap == 0.5 and not best.converged
