"""Additive fits against the same problem, written by hand in CVXPY from dense matrices."""

import math
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from tables import response, table

import mbs_model as mbs
from mbs_model import Additive, Factor, Linear, Mesh, Smooth, Sobolev

FRAME, ETA = table(150)
WEIGHTS, OFFSET = np.random.default_rng(2).uniform(0.5, 2, 150), 0.2 * FRAME.c.to_numpy()
LINE, SQUARE = Mesh.regular(11, (0, 1)), Mesh.regular(5, [(0, 1), (0, 1)])
CURVE = Sobolev(2, ell=2)
MIXED = [
    Smooth("a", LINE, CURVE),
    Smooth("b", LINE, Sobolev(1)),
    Smooth("c", LINE, Sobolev(2)),
    Linear("z"),
    Factor("g"),
    Factor("h", random=True),
]
SHAPES = {
    "other ell": [
        Smooth("a", LINE, Sobolev(2, ell=1.5)),
        Smooth("b", LINE, Sobolev(1, ell=math.inf)),
        Smooth("c", LINE, Sobolev(1) + CURVE),
    ],
    "constraints": [
        Smooth("a", LINE, CURVE, constraints=[mbs.Decreasing(), mbs.Convex()]),
        Smooth("b", LINE, Sobolev(1), constraints=[mbs.Increasing()]),
    ],
    "by": [Smooth("a", LINE, Sobolev(2), by="g"), Smooth("b", LINE, CURVE, by="z"), Factor("g")],
    "overlap": [
        Linear("a", name="slope"),
        Smooth("a", LINE, CURVE),
        Smooth(["a", "b"], SQUARE, Sobolev.total(2, 2)),
        Smooth(["b", "c"], SQUARE, Sobolev.axial(1, 2, isotropic=True)),
    ],
    "interpolation": [
        Smooth("a", Mesh.regular(8, (0, 1), periodic=True), CURVE, 3),
        Smooth("b", LINE, Sobolev(3), 2, interpolation="spline"),
        Smooth("z", Mesh.quantile(9), CURVE, 2, interpolation="rising", rescale=False),
    ],
    "a large curve": [Smooth("a", Mesh.regular(260), Sobolev(1)), *MIXED[3:]],
}


def pieces(term, fitted):
    """For each curve or set of effects: its design, its fitted values, its penalty and cone."""
    if not isinstance(term, Smooth):
        column = FRAME[term.column]
        design = pd.get_dummies(column) if isinstance(term, Factor) else column.to_frame()
        yield design.to_numpy(float), fitted.coefficients, None
        return
    options = {name: getattr(term, name) for name in ("interpolation", "rescale", "constraints")}
    model = mbs.Model(fitted.mesh, term.penalty, term.k, **options)
    own = reference.Problem(model, fitted.mesh, FRAME[list(term.columns)].to_numpy(), ETA)
    by = np.ones((len(FRAME), 1)) if term.by is None else pd.get_dummies(FRAME[[term.by]])
    for column, values in zip(
        np.array(by, float).T, fitted.values.reshape(by.shape[1], -1), strict=True
    ):
        yield own.design * column[:, None], values, own


def by_hand(model, fit, y):
    """The objective at the fit's own values, and the least that CVXPY finds."""
    eta, penalty, constraints, pairs = OFFSET + (level := cp.Variable()), 0, [], []
    for term, fitted in zip(model.terms, fit.terms, strict=True):
        for design, values, own in pieces(term, fitted):
            eta = eta + design @ (f := cp.Variable(len(values)))
            pairs.append((f, values))
            if own is not None:
                penalty += own.convex_penalty(f, fitted.lam)
                constraints += [rows @ f >= limit for rows, limit in own.cone()]
            elif term.is_penalised:
                penalty += fitted.lam * cp.sum_squares(f)
    total = WEIGHTS / WEIGHTS.sum() @ reference.convex_losses(cp, model.loss, y, eta) + penalty
    for variable, values in [*pairs, (level, fit.intercept)]:
        variable.value = values
    assert all(constraint.violation().max() < 1e-7 for constraint in constraints)
    assert_allclose(fit.predict(FRAME, link=True, offset=OFFSET), eta.value, atol=1e-8)
    own = total.value
    with warnings.catch_warnings(action="ignore"):  # Clarabel may end just short
        least = cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL", tol_gap_rel=1e-10)
    return own, least


def check(model, lam=1e-3, **options):
    y = response(ETA, model.loss)
    fit = model.fit(FRAME, y, lam, weights=WEIGHTS, offset=OFFSET, **options)
    own, least = by_hand(model, fit, y)
    assert fit.converged and fit.objective == pytest.approx(own, abs=1e-7)
    assert fit.objective == pytest.approx(least, abs=5e-7)
    assert 0 <= fit.gap < 1e-6 and fit.objective - least <= fit.gap + 1e-8
    parts = fit.contributions(FRAME)
    assert_allclose(parts.sum(axis=1) + fit.intercept, fit.predict(FRAME, link=True), atol=1e-10)
    is_centred = [isinstance(term, Smooth) and term.by is None for term in model.terms]
    assert_allclose(WEIGHTS @ parts[:, is_centred], 0, atol=1e-8)
    return fit


@pytest.mark.parametrize(
    "loss",
    [
        mbs.Squared(),
        mbs.Absolute(),
        mbs.Quantile(0.8),
        mbs.Huber(0.3),
        mbs.Logistic(),
        mbs.Poisson(),
    ],
    ids=repr,
)
def test_mixed_norms_under_every_loss(loss):
    check(Additive(*MIXED, loss=loss), [1e-5, 1e-2, 1e-3, 0.02])


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson()], ids=repr)
@pytest.mark.parametrize("name", SHAPES)
def test_all_that_a_model_can_declare(name, loss):
    check(Additive(*SHAPES[name], loss=loss))


@pytest.mark.parametrize(
    "other", [Linear("a", "slope"), Smooth(["a", "b"], SQUARE, Sobolev.total(2, 2, ell=2))]
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_constraint_that_another_term_can_undo_holds_and_is_reported(other, step):
    terms = [Smooth("a", LINE, CURVE, constraints=[mbs.Increasing()]), other][::step]
    with pytest.warns(UserWarning, match="constraint of 'a' binds nothing"):
        check(Additive(*terms), 1e-5)


def test_a_penalty_on_values_is_paid_before_the_term_is_centred():
    model, y = Additive(Smooth("b", LINE, Sobolev(0) + Sobolev(1)), Factor("g")), response(ETA)
    fit = model.fit(FRAME, y, 1e-2, weights=WEIGHTS, offset=OFFSET)
    assert fit.objective == pytest.approx(by_hand(model, fit, y)[1], abs=5e-7)
    assert WEIGHTS @ fit.contributions(FRAME)[:, 0] == pytest.approx(0, abs=1e-8)


def test_a_term_with_no_penalty():
    check(Additive(*MIXED), {"a": 0, "b": 1e-2, "c": 1e-3, "h": 0})


@pytest.mark.parametrize(
    "terms, methods",
    [
        (
            MIXED[1:5],
            {"active_set", "admm", "paper_admm", "interior_point", "clarabel", "osqp", "scs"},
        ),
        ([MIXED[0], *MIXED[3:]], {"direct", "interior_point", "clarabel", "osqp", "scs"}),
    ],
)
def test_every_solver_reaches_the_optimum_within_its_gap(terms, methods):
    model, y = Additive(*terms), response(ETA)
    rows = mbs.compare(model, FRAME, y, 1e-3, "all", weights=WEIGHTS, offset=OFFSET)
    ran = [row for row in rows if row.fit is not None]
    assert {row.method for row in ran} == methods
    least = by_hand(model, ran[0].fit, y)[1]
    for row in ran:
        assert row.converged and -1e-8 < row.objective - least <= min(row.gap + 1e-8, 1e-4 * least)


@pytest.mark.parametrize(
    "solver", [mbs.InteriorPoint(max_iter=2), mbs.CVXPY("clarabel", max_iter=3)]
)
def test_the_gap_of_an_unfinished_fit_is_true(solver):
    model, y = Additive(*MIXED), response(ETA)
    with pytest.warns(mbs.ConvergenceWarning):
        early = model.fit(FRAME, y, 1e-3, solver=solver)
    excess = early.objective - model.fit(FRAME, y, 1e-3).objective
    assert not early.converged and 0 < excess <= early.gap


def test_a_program_takes_new_lams_and_constraints():
    model, y = Additive(*MIXED), response(ETA)
    program = model.compile(FRAME, y, 1e-3)
    assert program.problem.is_dcp(dpp=True)
    program.lam = {"a": 1e-5}
    expected = model.fit(FRAME, y, [1e-5, 1e-3, 1e-3, 1e-3])
    assert program.solve().objective == pytest.approx(expected.objective, rel=1e-6)
    assert_allclose(program.values["a"].value, expected.terms["a"].values, atol=1e-4)
    # A slope that is held at 2 is an offset.
    held = program.solve(constraints=[program.values["z"][0] == 2])
    rest = Additive(*MIXED[:3], *MIXED[4:]).fit(FRAME, y, program.lam, offset=2 * FRAME.z)
    assert held.objective == pytest.approx(rest.objective, rel=1e-6)
    pinned = program.solve(constraints=[program.at(FRAME[:1]) == 5])
    assert pinned.predict(FRAME[:1]) == pytest.approx(5)


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson(), mbs.Huber(0.3)], ids=repr)
@pytest.mark.parametrize("penalty", [Sobolev(1), CURVE], ids=repr)
def test_one_smooth_is_the_model(penalty, loss):
    y, mesh, rows = response(ETA, loss), Mesh.quantile(15), {"weights": WEIGHTS, "offset": OFFSET}
    ours = Additive(Smooth("z", mesh, penalty), loss=loss).fit(FRAME, y, 1e-3, **rows)
    single = mbs.Model(mesh, penalty, rescale=True, loss=loss).fit(FRAME.z, y, 1e-3, **rows)
    assert_allclose(ours.predict(FRAME, offset=1), single.predict(FRAME.z, offset=1), atol=1e-4)
    assert (ours.objective, ours.df) == pytest.approx((single.objective, single.df), rel=1e-4)


@pytest.mark.parametrize("name", ["constraints", "by"])
def test_df_is_the_trace_of_the_derivative(name):
    frame, y = FRAME[:30], response(ETA)[:30]
    model, solver = Additive(*SHAPES[name]), mbs.InteriorPoint(tol=1e-11)
    fit = model.fit(frame, y, 1e-3, solver=solver)
    moved = [
        model.fit(frame, y + 1e-3 * unit, 1e-3, solver=solver).predict(frame) @ unit
        for unit in np.eye(30)
    ]
    assert fit.df == pytest.approx((sum(moved) - fit.predict(frame).sum()) / 1e-3, abs=0.05)
    assert fit.df == pytest.approx(1 + sum(term.df for term in fit.terms))


@pytest.mark.parametrize("far", [1, 1e3, 1e5])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_breakpoints_on_uneven_knots_are_the_models(order, far):
    x, y, lam = np.append(far, FRAME.a[1:]), response(ETA), 0.1**order / far ** (order - 1) / 10
    mesh = Mesh(np.quantile(x, np.linspace(0, 1, 40)))
    ours = Additive(Smooth(0, mesh, Sobolev(order))).fit(x, y, lam)
    single = mbs.Model(mesh, Sobolev(order), rescale=True).fit(x, y, lam)
    assert_allclose(ours.terms[0].breakpoints, single.breakpoints)
    assert ours.df == pytest.approx(len(single.breakpoints) + order)


def test_a_huber_loss_that_clips_little_has_about_the_df_of_squares():
    terms, y = [MIXED[0], Smooth("b", LINE, CURVE, constraints=[mbs.Increasing()])], response(ETA)
    squares, huber = (Additive(*terms, loss=loss) for loss in (mbs.Squared(), mbs.Huber(1.0)))
    assert huber.fit(FRAME, y, 1e-5).df == pytest.approx(squares.fit(FRAME, y, 1e-5).df, abs=1)
