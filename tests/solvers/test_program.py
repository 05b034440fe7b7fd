"""``Model.compile``: a real CVXPY problem, with handles in the user's units."""

import pickle
from math import inf

import cvxpy as cp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import gaussians, sample, uneven

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

CURVE = Model(Mesh(uneven(12)), Sobolev(2))
MODELS = [
    CURVE,
    *(Model(CURVE.mesh, Sobolev(2, ell)) for ell in (1.5, 2, inf)),
    Model(CURVE.mesh, Sobolev(0) + Sobolev(1, ell=10)),
    Model(Mesh.at_data(), Sobolev(3), interpolation="spline"),
    Model(Mesh.regular(8, (0, 1), True), Sobolev(3, 2), interpolation="spline"),
    Model(Mesh.regular(6, (0, 1)), Sobolev(1), interpolation=gaussians(6)),
    Model(CURVE.mesh, Sobolev(3), constraints=[mbs.Concave()]),
    *(
        Model(CURVE.mesh, Sobolev(2), loss=loss)
        for loss in (mbs.Quantile(0.3), mbs.Huber(0.2), mbs.Logistic(), mbs.Poisson())
    ),
    Model(Mesh.regular((5, 4), (0, 1)), Sobolev.bounded_variation(2)),
    Model(Mesh.regular((4, 5), (0, 1)), Sobolev.total(2, 2, 2), 2, interpolation="spline"),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))


def compiled(model, lam=1e-3):
    x, y = sample(60, len(model.penalty.terms[0].orders[0]), model.loss)
    program = model.compile(x, y, lam)
    return program, x, reference.Problem(model, program.mesh, x, y)


def assert_optimal(dense, values, lam, extra=lambda f: []):
    optimum = dense.objective(dense.solve(lam, extra), lam)
    assert dense.objective(values, lam) == pytest.approx(optimum, abs=1e-6 * dense.divisor(optimum))


@each_model
def test_the_problem_is_dpp_and_cvxpy_alone_can_solve_it(model):
    program, x, dense = compiled(model, 1.0)
    assert isinstance(program.problem, cp.Problem) and program.problem.is_dcp(dpp=True)
    program.lam = 1e-3
    program.problem.solve("CLARABEL")
    assert program.values.shape == program.mesh.shape
    assert_optimal(dense, program.values.value, 1e-3)
    assert_allclose(program.at(x).value, dense.design @ program.values.value.ravel(), atol=1e-7)


@each_model
def test_constraints_of_your_own_bind_for_one_call(model):
    program, x, dense = compiled(model)
    fit = program.solve(constraints=[program.at(x[:1]) == 2, cp.sum(program.values) <= 1])
    assert fit.converged and fit.predict(x[:1], link=True) == pytest.approx(2)
    assert fit.objective == pytest.approx(dense.objective(fit.values, 1e-3), rel=1e-7)
    assert_allclose(program.values.value, fit.values, atol=1e-8)
    assert_optimal(dense, fit.values, 1e-3, lambda f: [dense.design[0] @ f == 2, cp.sum(f) <= 1])
    assert_optimal(dense, program.solve().values, 1e-3)


OWN = {
    "nonlinear": lambda f: [cp.norm(f - 1) <= 0.5],
    "cone": lambda f: [cp.SOC(cp.Constant(0.5), f - 1)],
    "slack": lambda f: [f <= 100],
    "open above but for one": lambda f: [f <= np.append(-1, np.full(11, inf))],
    "sign": lambda f: [cp.constraints.NonNeg(f - 0.6)],
    "a variable of its own": lambda f: [f[:6] == cp.Variable()],
    "a parameter": lambda f: [f[0] == cp.Parameter(value=3.0)],
    "far away": lambda f: [f[3] == 1e4],
    "every value": lambda f: [f == np.arange(12.0)],
}


@pytest.mark.parametrize("name", OWN)
def test_any_convex_constraint(name):
    program, _, dense = compiled(CURVE)
    fit = program.solve(constraints=OWN[name](program.values))
    assert fit.converged
    assert_optimal(dense, fit.values, 1e-3, OWN[name])


@pytest.mark.parametrize("solver", ["clarabel", "osqp", "scs"])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e-6, 0), (1e8, 0), (1, 1e8)])
def test_constraints_are_in_the_units_of_y(unit, origin, solver):
    """With f0 = f1 = -1 and f2 = f3 = b, (3 - b)^2 / 2 + (b + 1) / 2 is least at 2.5."""
    y = origin + unit * np.array([0, 0, 3, 3])
    program = Model(Mesh.at_data(), Sobolev(1)).compile([0, 10, 20, 30], y, unit / 2)
    fit = program.solve(solver, [program.at([0, 11]) <= origin - unit])
    assert_allclose((fit.values - origin) / unit, [-1, -1, 2.5, 2.5], atol=1e-4)
    assert fit.objective / unit**2 == pytest.approx(0.5 + 0.125 + 1.75, rel=1e-4)


@pytest.mark.parametrize("solver", ["clarabel", "osqp", "scs"])
def test_constraints_that_cannot_hold(solver):
    program, _, dense = compiled(CURVE)
    with pytest.raises(mbs.SolverError, match="cannot all hold"):
        program.solve(solver, [program.values[0] >= 1, program.at(0) <= 0])
    assert_optimal(dense, program.solve().values, 1e-3)


@pytest.mark.parametrize("solver", ["auto", "admm", "osqp", mbs.CVXPY("scs")], ids=str)
def test_any_solver_follows_lam(solver):
    program, x, dense = compiled(CURVE)
    for program.lam in (1e9, 0, 1e-4):
        fit = program.solve(solver)
        assert fit.lam == program.lam
        assert_allclose(fit.values, CURVE.fit(x, dense.y, program.lam).values, atol=1e-4)
        assert_allclose(program.values.value, fit.values, atol=1e-9)


def test_mistakes():
    (program, *_), (other, *_) = compiled(CURVE), compiled(CURVE)
    first = program.values[0]
    for constraints, message in [
        ([first**2 == 1], "not convex"),
        ([mbs.Increasing()], "go to the Model"),
        ([True], "not one of CVXPY's"),
        (program.values, "not one of CVXPY's"),
        ([other.values[0] == 0], "another program"),
        ([first == cp.Parameter()], "no value"),
    ]:
        with pytest.raises(mbs.SpecError, match=message):
            program.solve(constraints=constraints)
    for solver in ("admm", "osqp"):
        with pytest.raises(mbs.SpecError, match="'clarabel'"):
            program.solve(solver, [cp.norm(program.values) <= 1])
    with pytest.raises(mbs.SpecError, match="lam"):
        program.lam = -1
    assert program.lam == 1e-3
    for x, message in [
        ([0.5, 1.5], "row 1, outside the mesh"),
        ([np.nan], "NaN"),
        ([], "no point"),
    ]:
        with pytest.raises(mbs.DataError, match=message):
            program.at(x)


def test_the_problem_does_not_grow_with_the_rows():
    few, many = (CURVE.compile(*sample(rows), 1e-3).problem for rows in (500, 200_000))
    assert vars(few.size_metrics) == vars(many.size_metrics)


def test_a_solved_program_pickles():
    program = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1)).compile(range(4), [0, 0, 3, 3], 2.0)
    program.solve()
    program.lam = 0.5
    fit = pickle.loads(pickle.dumps(program)).solve()
    np.testing.assert_allclose(fit.values, [0.5, 0.5, 2.5, 2.5], atol=1e-8)
