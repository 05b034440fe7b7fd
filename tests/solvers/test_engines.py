"""CVXPY's engines: their options, limits, duals and signals."""

import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from samples import sample

import mbs_model as mbs
from mbs_model import CVXPY, Mesh, Model, Sobolev

X, Y = sample(300)
CURVE = Model(Mesh.regular(40), Sobolev(2))


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (CVXPY("osqp", foo=1), "foo=1"),
        (CVXPY("osqp", eps_abs=-1, max_iter=900), "rejects eps_abs=-1 "),
        (CVXPY("scs", foo=1), "foo=1"),
        (CVXPY("scs", eps_rel=-1), "eps_rel"),
        (CVXPY("clarabel", max_iter="many"), "max_iter"),
        (CVXPY("clarabel", direct_solve_method="guess"), "direct_solve_method"),
        (CVXPY("highs", foo=1), "foo=1"),
        (CVXPY("scipy"), "quadratic"),
    ],
    ids=str,
)
def test_what_an_engine_rejects_is_named(solver, message):
    for call in (CURVE.fit, lambda *data, solver: CURVE.compile(*data).solve(solver)):
        with pytest.raises(mbs.SpecError, match=message):
            call(X, Y, 1e-3, solver=solver)


def test_an_engine_for_linear_programs_takes_one():
    model = Model(CURVE.mesh, Sobolev(2), loss=mbs.Absolute())
    fit = model.fit(X, Y, 1e-3, solver=CVXPY("scipy"))
    assert fit.method == "scipy" and fit.objective == pytest.approx(model.fit(X, Y, 1e-3).objective)


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Huber(0.2), mbs.Quantile(0.3)], ids=str)
@pytest.mark.parametrize("name", ["clarabel", "osqp", "scs"])
def test_a_cap_is_on_the_total(name, loss):
    model, solver = Model(CURVE.mesh, Sobolev(2), loss=loss), CVXPY(name, max_iter=3)
    program = model.compile(X, Y, 1e-4)
    with pytest.warns(mbs.ConvergenceWarning):
        fits = model.fit(X, Y, 1e-4, solver=solver), program.solve(solver, program.at(0.5) == 0)
    assert all(0 < fit.iterations <= 3 for fit in fits)


@pytest.mark.parametrize(
    "solver", [mbs.ADMM(max_iter=3), mbs.ActiveSet(max_iter=3), mbs.InteriorPoint(max_iter=3)]
)
def test_a_cap_counts_all_of_newtons_steps(solver):
    with pytest.warns(mbs.ConvergenceWarning):
        fit = Model(CURVE.mesh, Sobolev(2), loss=mbs.Huber(0.1)).fit(X, Y, 1e-4, solver=solver)
    assert fit.iterations == 3


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_dual_is_the_slope_of_the_optimum_in_the_users_units(unit):
    program = CURVE.compile(X, unit * Y, unit * 1e-3)

    def slope(constraint):
        high, low = (program.solve(constraints=[constraint(0.1 * unit + step)]) for step in steps)
        return (high.objective - low.objective) / (steps[0] - steps[1])

    steps, at = (1e-3 * unit, -1e-3 * unit), program.at([0.4])
    for constraint in (lambda b: at == b, lambda b: at <= b, lambda b: cp.NonNeg(b - at)):
        program.solve(constraints=[posed := constraint(0.1 * unit)])
        assert posed.dual_value == pytest.approx([-slope(constraint)], rel=1e-2)


def test_a_constraint_over_no_entries_is_ignored():
    program = CURVE.compile(X, Y, 1e-3)
    none, pinned = program.values[np.zeros(40, bool)], program.values[0] == 1
    assert program.solve(constraints=[none >= 5]).objective == program.solve().objective
    assert program.solve(constraints=[none == 5, pinned]).values[0] == pytest.approx(1)


def run(script):
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )


def test_ctrl_c_in_an_engine_is_not_a_failed_attempt():
    script = """
import os, signal, threading, numpy as np, mbs_model as mbs
signal.signal(signal.SIGINT, signal.default_int_handler)
x, y = np.random.default_rng(0).random((2, 3000))
program = mbs.Model(mbs.Mesh.regular(1000), mbs.Sobolev(3)).compile(x, y, 1e-6)
for name in ("osqp", "scs"):
    program.problem.get_problem_data(name.upper())
    killer = os.popen(f"sleep 1; kill -INT {os.getpid()}")
    try:
        program.solve(mbs.CVXPY(name, max_iter=10**9, eps_abs=1e-30, eps_rel=1e-30))
    except KeyboardInterrupt:
        print("STOPPED")
"""
    assert run(script).stdout.count("STOPPED") == 2


def test_clarabel_finishes_in_a_forked_child():
    script = """
import multiprocessing, numpy as np, mbs_model as mbs
x = np.random.default_rng(0).random((3000, 3))
def fit():
    solver = mbs.CVXPY("clarabel", direct_solve_method="faer")
    model = mbs.Model(mbs.Mesh.regular(11), mbs.Sobolev.axial(1, 3))
    assert model.fit(x, x.sum(axis=1), 1e-3, solver=solver).converged
fit()
child = multiprocessing.get_context("fork").Process(target=fit, daemon=True)
child.start()
child.join(60)
print(child.exitcode)
"""
    assert run(script).stdout.strip() == "0"


@pytest.mark.parametrize("ell", [1, np.inf])
def test_a_flat_point_is_not_certified_by_a_lam_that_only_looks_small(ell):
    x = np.sort(np.random.default_rng(0).random(150))
    model = Model(Mesh.at_data(), Sobolev(4, ell), loss=mbs.Absolute())
    y, lam = np.sin(9 * x) + (x > 0.5), 1e-12
    best = model.fit(x, y, lam)
    with warnings.catch_warnings(action="ignore", category=mbs.ConvergenceWarning):
        fit = model.fit(x, y, lam, solver=CVXPY("clarabel", tol_gap_abs=1.0, tol_gap_rel=1.0))
    assert best.converged and fit.objective - fit.gap <= best.objective * (1 + 1e-9)
