"""`ADMM(variant="split")`: ADMM iterations and nothing else, on every problem with ell = 1."""

import cvxpy as cp
import numpy as np
import pytest
from samples import able, sample
from scipy import linalg, sparse
from test_table import ROUNDING, TABLE, operator_of, promised_excess, solved

import mbs_model as mbs
from mbs_model import ADMM, Mesh, Model, Sobolev
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.norms import make_norm
from mbs_model.assembly.problem import Quadratic
from mbs_model.solvers.base import MethodRequest
from mbs_model.solvers.registry import as_solver

ROWS = [row for row, (model, _) in TABLE.items() if "admm" in able(model)]
SPLIT = ADMM(variant="split")


@pytest.mark.parametrize("row", ROWS)
def test_it_reaches_the_optimum(row):
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    fit = model.fit(x, y, lam, weights=weights, operator=operator_of(row), solver=SPLIT)
    objective, divisor = dense.objective(fit.values, lam), dense.divisor(optimum)

    assert fit.converged and (fit.solver, fit.method) == ("admm", "admm")
    assert abs(objective - optimum) <= promised_excess(fit) * divisor
    assert abs(fit.objective - objective) <= promised_excess(fit) * divisor / 10
    assert fit.objective - optimum <= fit.gap + ROUNDING * divisor


@pytest.mark.parametrize("cap", [1, 7])
@pytest.mark.parametrize("row", ROWS)
def test_max_iter_is_a_cap_and_the_gap_stays_true(row, cap, recwarn):
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    fit = model.fit(
        x,
        y,
        lam,
        weights=weights,
        operator=operator_of(row),
        solver=ADMM(max_iter=cap, variant="split"),
    )
    objective, divisor = dense.objective(fit.values, lam), dense.divisor(optimum)

    assert fit.iterations <= cap
    assert [w.category for w in recwarn] == [mbs.ConvergenceWarning] * (not fit.converged)
    assert not fit.converged or objective - optimum <= 1e-4 * divisor
    assert fit.objective == pytest.approx(objective, abs=1e-5 * divisor)
    assert fit.gap is None or fit.objective - optimum <= fit.gap + ROUNDING * divisor


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_path_on_a_fine_curve_matches_the_exact_one(order):
    x, y = sample(2000)
    model = Model(Mesh.regular(400), Sobolev(order))
    exact = model.path(x, y, 6)
    for ours, theirs in zip(model.path(x, y, exact.lams, solver=SPLIT), exact, strict=True):
        assert ours.converged and ours.objective == pytest.approx(theirs.objective, rel=1e-6)


@pytest.mark.parametrize("row", ["lines", "bounded variation", "plane, tensor", "plane of steps"])
def test_rho_changes_the_iterations_and_not_the_answer(row):
    (model, lam), (x, y, weights, _, optimum) = TABLE[row], solved(row)
    fits = [
        model.fit(
            x,
            y,
            lam,
            weights=weights,
            operator=operator_of(row),
            solver=ADMM(rho=rho, variant="split"),
        )
        for rho in (1e-3, 3.0)
    ]
    assert fits[0].iterations != fits[1].iterations
    np.testing.assert_allclose([fit.objective for fit in fits], optimum, rtol=1e-5)


@pytest.mark.parametrize("lam", [(1e-2, 1e-3), (1e3, 1e-3), (0.0, 1e-2), (1e-7, 1e5)])
def test_blocks_with_no_lattice_each_take_their_own_lam(lam):
    rng, sizes, orders = np.random.default_rng(0), (12, 15), (1, 2)
    matrices = [np.diff(np.eye(m), q, axis=0) for m, q in zip(sizes, orders, strict=True)]
    blocks = [
        Block(
            sparse.csr_array(d),
            [make_norm(1, slice(0, len(d)), np.ones(len(d)))],
            sparse.csr_array(linalg.null_space(d)),
        )
        for d in matrices
    ]
    design, y = rng.normal(size=(60, sum(sizes))) / 8, rng.normal(size=60) / 8
    problem = Quadratic(blocks, sparse.csr_array(design), y, 0.0, float(y @ y))
    method = as_solver(SPLIT)
    found = method.solve(method.prepare(problem), np.array(lam), MethodRequest())

    x = cp.Variable(sum(sizes))
    parts = zip(lam, matrices, (x[: sizes[0]], x[sizes[0] :]), strict=True)
    penalty = sum(weight * cp.norm1(d @ part) for weight, d, part in parts)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(design @ x - y) + penalty)).solve("CLARABEL")
    assert found.converged and found.method == "admm"
    assert found.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("row", ["lines", "bounded variation", "plane, spline", "plane of steps"])
def test_a_loose_tol_stops_early_and_the_history_is_kept(row):
    (model, lam), (x, y, weights, *_) = TABLE[row], solved(row)
    loose, tight = mbs.compare(
        model, x, y, lam, [SPLIT], weights=weights, operator=operator_of(row), tol=[0.3, 1e-8]
    )
    assert loose.iterations < tight.iterations and loose.excess <= 0.3 and tight.excess <= 1e-8
    assert tight.history.iterations[-1] == tight.iterations
    assert tight.history.excess[0] > 1e-8 >= tight.history.excess.min()
