"""Every solver against every kind of model, judged by the dense reference.

A new loss, interpolation kind, constraint or construct of the language is one more row of
``TABLE``.
"""

import functools
import re
from math import inf

import cvxpy as cp
import numpy as np
import pytest
import reference
from samples import able, gaussians, sample, uneven

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.solvers import auto
from mbs_model.solvers.admm.solver import PaperADMM

EVEN, UNEVEN = Mesh.regular(13, (0, 1)), Mesh(uneven(13))
RING = Mesh.regular(12, (0, 1), periodic=True)
PLANE, SKEW = Mesh.regular((7, 5), (0, 1)), Mesh(uneven(5), uneven(7, 1))
CYLINDER = Mesh.regular((6, 5), (0, 1), periodic=(True, False))
TORUS = Mesh.regular((6, 4), (0, 1), periodic=True)
CUBE = Mesh(uneven(4), uneven(3, 1), uneven(4, 2))
HUBER, QUARTILE = mbs.Huber(0.2), mbs.Quantile(0.25)
LOGISTIC, POISSON, MIXED = mbs.Logistic(), mbs.Poisson(), mbs.NegativeBinomial(1.5)
D = mbs.Derivative
WAVE, LAPLACIAN = D(2) + 25 * D(0), D(2, 0) + D(0, 2)


def first(x):
    return np.reshape(x, (len(x), -1))[:, 0]


def rising(x):
    return np.exp(4 * first(x) - 2)


def broken(x):
    return np.abs(first(x) - 0.59) > 0.05


def shores(x):
    """All but a strip on a line; on a surface, all but a spit."""
    x = np.reshape(x, (len(x), -1))
    return (np.abs(x[:, 0] - 0.42) > 0.11) | (x[:, 1:] > 0.7).any(axis=1)


TABLE = {
    "steps": (Model(EVEN, Sobolev(1)), 2e-2),
    "lines": (Model(UNEVEN, Sobolev(2)), 1e-3),
    "parabolas": (Model(EVEN, Sobolev(3)), 1e-4),
    "cubics": (Model(UNEVEN, Sobolev(4)), 3e-6),
    "low k": (Model(UNEVEN, Sobolev(3), k=0), 1e-4),
    "order 0": (Model(UNEVEN, Sobolev(0)), 0.3),
    "orders 0 and 2": (Model(UNEVEN, Sobolev([(0,), (2,)], scales=[100, 1])), 1e-3),
    "at data": (Model(Mesh.at_data(), Sobolev(2)), 1e-3),
    "quantiles": (Model(Mesh.quantile(11), Sobolev(2), rescale=True), 1e-3),
    "empty cells": (Model(Mesh.regular(120, (-0.2, 1.1)), Sobolev(2)), 1e-3),
    "spline": (Model(UNEVEN, Sobolev(4), interpolation="spline"), 3e-6),
    "even spline": (Model(EVEN, Sobolev(3, ell=2), interpolation="spline"), 1e-7),
    "rising": (Model(UNEVEN, Sobolev(3), interpolation="rising"), 1e-4),
    "basis": (Model(EVEN, Sobolev(2), interpolation=gaussians(13)), 1e-3),
    "basis, ell 2": (Model(EVEN, Sobolev(1, ell=2), interpolation=gaussians(13)), 1e-3),
    "ell 1.5": (Model(UNEVEN, Sobolev(2, ell=1.5)), 1e-4),
    "ell 2": (Model(UNEVEN, Sobolev(2, ell=2), k=3), 1e-4),
    "ell 10": (Model(EVEN, Sobolev(1, ell=10), k=1), 1e-8),
    "ell inf": (Model(UNEVEN, Sobolev(2, ell=inf)), 1e-3),
    "sum, ell 1": (Model(UNEVEN, Sobolev(1) + 0.1 * Sobolev(2)), 1e-2),
    "sum, one order twice": (Model(EVEN, Sobolev(2) + 2 * Sobolev(2)), 3e-4),
    "sum, ell 2": (Model(EVEN, Sobolev(0, ell=2) + 1e-3 * Sobolev(2, ell=2)), 1e-1),
    "sum, ell 1 and 2": (Model(EVEN, Sobolev(1) + 0.01 * Sobolev(2, ell=2)), 1e-2),
    "sum, ell 1.5 and inf": (Model(UNEVEN, Sobolev(1, ell=1.5) + Sobolev(2, ell=inf)), 1e-3),
    "ring of steps": (Model(RING, Sobolev(1)), 2e-2),
    "ring": (Model(RING, Sobolev(3)), 1e-4),
    "uneven ring": (Model(Mesh(uneven(11), periods=[1.1]), Sobolev(2), rescale=True), 1e-3),
    "ring spline": (Model(RING, Sobolev(2, ell=2), k=3, interpolation="spline"), 1e-4),
    "ring rising": (Model(RING, Sobolev(3, ell=inf), interpolation="rising"), 1e-5),
    "absolute": (Model(UNEVEN, Sobolev(2), loss=mbs.Absolute()), 1e-3),
    "quantile": (Model(EVEN, Sobolev(2, ell=2), loss=QUARTILE), 1e-4),
    "quantile, ell inf": (Model(RING, Sobolev(1, ell=inf), loss=QUARTILE), 1e-2),
    "huber": (Model(UNEVEN, Sobolev(2), loss=HUBER), 1e-3),
    "huber, ell 2": (Model(EVEN, Sobolev(2, ell=2), loss=HUBER), 1e-4),
    "logistic": (Model(EVEN, Sobolev(1), loss=LOGISTIC), 1e-2),
    "logistic, ell 2": (Model(UNEVEN, Sobolev(2, ell=2), loss=LOGISTIC), 1e-5),
    "logistic, ell 1.5": (Model(RING, Sobolev(2, ell=1.5), loss=LOGISTIC), 1e-4),
    "poisson": (Model(UNEVEN, Sobolev(3), interpolation="spline", loss=POISSON), 1e-4),
    "poisson, ell 2": (Model(RING, Sobolev([(0,), (1,)], ell=2), loss=POISSON), 1e-2),
    "poisson, ell inf": (Model(EVEN, Sobolev(2, ell=inf), loss=POISSON), 1e-3),
    "gamma": (Model(UNEVEN, Sobolev(2), loss=mbs.Gamma()), 1e-3),
    "gamma, ell 2": (Model(RING, Sobolev(2, ell=2), loss=mbs.Gamma()), 1e-4),
    "negative binomial": (Model(EVEN, Sobolev(1), loss=MIXED), 1e-2),
    "negative binomial, ell 1.5": (Model(UNEVEN, Sobolev(2, ell=1.5), loss=MIXED), 1e-4),
    "tweedie": (Model(UNEVEN, Sobolev(2), loss=mbs.Tweedie(1.3)), 1e-3),
    "tweedie, ell 2": (Model(EVEN, Sobolev(2, ell=2), loss=mbs.Tweedie(1.9)), 1e-4),
    "plane, gamma": (Model(PLANE, Sobolev.axial(1, 2), loss=mbs.Gamma()), 1e-2),
    "plane, tweedie": (Model(SKEW, Sobolev.total(2, 2), loss=mbs.Tweedie(1.5)), 1e-3),
    "decreasing counts": (
        Model(EVEN, Sobolev(2), loss=MIXED, constraints=[mbs.Decreasing()]),
        1e-3,
    ),
    "increasing": (Model(UNEVEN, Sobolev(1), constraints=[mbs.Increasing()]), 1e-2),
    "decreasing": (Model(EVEN, Sobolev(3, ell=2), constraints=[mbs.Decreasing()]), 1e-7),
    "convex": (Model(UNEVEN, Sobolev(1, ell=2), k=1, constraints=[mbs.Convex()]), 1e-2),
    "concave": (Model(UNEVEN, Sobolev(4), loss=HUBER, constraints=[mbs.Concave()]), 1e-6),
    "bounded": (Model(RING, Sobolev(3), constraints=[mbs.Bounded(0.2, 0.7)]), 2e-4),
    "bounded logistic": (
        Model(EVEN, Sobolev(2), loss=LOGISTIC, constraints=[mbs.Bounded(-1), mbs.Decreasing()]),
        1e-4,
    ),
    "plane of steps": (Model(PLANE, Sobolev.axial(1, 2)), 2e-2),
    "bounded variation": (Model(SKEW, Sobolev.bounded_variation(2), k=0), 1e-2),
    "plane, local": (Model(SKEW, Sobolev.total(2, 2), k=2, interpolation="local"), 1e-3),
    "plane, tensor": (Model(PLANE, Sobolev([(2, 0), (0, 1)], scales=[0.1, 2])), 1e-2),
    "plane, spline": (Model(SKEW, Sobolev.total(2, 2), k=2, interpolation="spline"), 1e-3),
    "plane, rising": (Model(PLANE, Sobolev.axial(2, 2, ell=2), k=2, interpolation="rising"), 1e-4),
    "plane, basis": (
        Model(Mesh.regular(4, (0, 1)), Sobolev.axial(1, 2), interpolation=gaussians(4, 2)),
        1e-2,
    ),
    "plane, mixed only": (Model(PLANE, Sobolev([(1, 1)]), k=1), 3e-3),
    "plane, ell 1.5": (Model(SKEW, Sobolev.total(2, 2, ell=1.5)), 1e-3),
    "plane, ell 10": (Model(PLANE, Sobolev.axial(1, 2, ell=10)), 1e-6),
    "plane, ell inf": (Model(SKEW, Sobolev([(1, 0), (0, 2)], inf, [3, 1])), 1e-3),
    "plane, sum": (Model(PLANE, Sobolev.axial(1, 2) + Sobolev([(1, 1)], ell=2)), 1e-2),
    "plane, quantile": (Model(SKEW, Sobolev.axial(2, 2), loss=QUARTILE), 1e-3),
    "plane, huber": (Model(PLANE, Sobolev.axial(1, 2), loss=HUBER), 1e-2),
    "plane, poisson": (Model(PLANE, Sobolev.total(2, 2), loss=POISSON), 1e-3),
    "plane, logistic": (Model(SKEW, Sobolev.total(2, 2, ell=2), loss=LOGISTIC), 1e-4),
    "plane, shaped": (
        Model(SKEW, Sobolev.axial(3, 2, ell=2), constraints=[mbs.Increasing(1), mbs.Concave(0)]),
        1e-6,
    ),
    "cylinder": (Model(CYLINDER, Sobolev.total(2, 2), constraints=[mbs.Increasing(1)]), 1e-3),
    "cylinder, local": (Model(CYLINDER, Sobolev.total(2, 2), interpolation="local"), 1e-3),
    "torus of steps": (Model(TORUS, Sobolev.axial(1, 2)), 1e-2),
    "torus": (Model(TORUS, Sobolev.total(2, 2, ell=2), k=2, interpolation="spline"), 1e-5),
    "cube of steps": (Model(CUBE, Sobolev.axial(1, 3)), 2e-2),
    "cube, local": (Model(CUBE, Sobolev.bounded_variation(3), k=1, interpolation="local"), 3e-3),
    "cube, ell 2": (Model(CUBE, Sobolev.total(2, 3, ell=2), k=2, interpolation="spline"), 1e-3),
    "cube, ell 1.5": (Model(CUBE, Sobolev.axial(1, 3, ell=1.5), k=1), 1e-2),
    "isotropic": (Model(SKEW, Sobolev.axial(1, 2, isotropic=True)), 2e-2),
    "isotropic hessian": (Model(CYLINDER, Sobolev.total(2, 2, isotropic=True)), 1e-3),
    "isotropic, ell 1.5": (Model(SKEW, Sobolev.total(2, 2, 1.5, isotropic=True)), 1e-3),
    "isotropic, ell 2": (Model(PLANE, Sobolev.axial(1, 2, 2, isotropic=True)), 1e-2),
    "isotropic, ell inf": (Model(CUBE, Sobolev.axial(1, 3, inf, isotropic=True)), 1e-2),
    "isotropic line": (Model(UNEVEN, Sobolev([(1,), (2,)], 1, [3, 0.2], isotropic=True)), 3e-3),
    "isotropic, shaped quantile": (
        Model(
            PLANE,
            Sobolev.axial(1, 2, isotropic=True),
            loss=QUARTILE,
            constraints=[mbs.Increasing(1)],
        ),
        1e-2,
    ),
    "two maxima": (Model(UNEVEN, Sobolev(1, ell=inf) + 0.1 * Sobolev(2, ell=inf)), 1e-2),
    "cube, ell inf": (Model(CUBE, Sobolev.axial(2, 3, ell=inf)), 1e-3),
    "weighted steps": (Model(Mesh.regular(90, (0, 1)), Sobolev(1, weight=rising)), 2e-2),
    "weighted lines": (Model(UNEVEN, Sobolev(2, weight=rising)), 1e-3),
    "weighted, ell inf": (Model(UNEVEN, Sobolev(2, inf, weight=rising), rescale=True), 1e-3),
    "broken steps": (Model(EVEN, Sobolev(1, weight=broken), loss=POISSON), 2e-2),
    "broken parabolas": (Model(UNEVEN, Sobolev(3, weight=broken)), 1e-4),
    "broken ring, ell 2": (Model(RING, Sobolev(2, 2, weight=broken)), 1e-4),
    "weighted plane of steps": (Model(SKEW, Sobolev.axial(1, 2, weight=rising)), 2e-2),
    "broken plane, isotropic": (
        Model(PLANE, Sobolev.total(2, 2, isotropic=True, weight=broken)),
        1e-3,
    ),
    "wave": (Model(UNEVEN, Sobolev(WAVE)), 1e-3),
    "wave, ell 2": (Model(EVEN, Sobolev(WAVE, 2), k=3, interpolation="spline"), 1e-4),
    "wave on a ring": (Model(Mesh(uneven(11), periods=[1.1]), Sobolev(WAVE), rescale=True), 1e-3),
    "growth, weighted quantile": (
        Model(UNEVEN, Sobolev(D(1) - 2 * D(0), weight=broken), loss=QUARTILE),
        1e-2,
    ),
    "laplacian": (Model(SKEW, Sobolev(LAPLACIAN) + Sobolev.axial(1, 2), rescale=True), 1e-3),
    "laplacian, ell 2": (Model(CYLINDER, Sobolev([LAPLACIAN + D(1, 1)], 2)), 1e-4),
    "atom": (Model(UNEVEN, Sobolev(1, atom=cp.neg)), 2e-2),
    "atom of a wave, huber": (
        Model(EVEN, Sobolev(-WAVE, atom=cp.pos, weight=rising) + Sobolev(1), loss=HUBER),
        1e-3,
    ),
    "plane, atom": (Model(SKEW, Sobolev.axial(1, 2, atom=cp.huber)), 1e-2),
    "region of lines": (Model(EVEN.within(shores), Sobolev(2)), 1e-3),
    "region of steps": (Model(PLANE.within(shores), Sobolev.axial(1, 2, weight=rising)), 2e-2),
    "region, ell 2": (Model(CYLINDER.within(shores), Sobolev.total(2, 2, 2), loss=POISSON), 1e-4),
    "region, shaped": (
        Model(PLANE.within(shores), Sobolev.total(2, 2), constraints=[mbs.Increasing(0)]),
        1e-3,
    ),
    "operator": (Model(UNEVEN, Sobolev(2)), 1e-2),
    "operator, ring, ell 2": (Model(RING, Sobolev(WAVE, 2)), 1e-3),
    "operator, bounded counts": (
        Model(EVEN, Sobolev(1), loss=POISSON, constraints=[mbs.Bounded(0)]),
        5e-2,
    ),
    "operator, quantile": (Model(EVEN, Sobolev(3), interpolation="spline", loss=QUARTILE), 1e-4),
    "operator, region of steps": (Model(PLANE.within(shores), Sobolev.axial(1, 2)), 5e-2),
}
PAPER = mbs.ADMM(variant="paper", max_iter=100_000)
BY_PAPER = "steps", "lines", "ring", "sum, ell 1", "logistic", "bounded variation", "cube, local"
NAMES = "admm", "direct", "clarabel", "osqp", "scs"
OWN = [row for row in TABLE if "atom" not in row]  # that the library's own methods take
RUNS = [
    (row, name)
    for row, (model, _) in TABLE.items()
    for name in ("auto", *["interior_point"] * (row in OWN), *able(model))
]
CURVES = [
    row
    for row, (model, _) in TABLE.items()
    if model.dimension == 1 and "isotropic" not in row and "region" not in row
]
RUNS += [(row, "active_set") for row in CURVES if "admm" in able(TABLE[row][0])]
ROUNDING = 1e-9  # of the divisor: differencing rounded values again adds this much noise


@functools.cache
def data_of(row):
    model = TABLE[row][0]
    x, y = sample(60 * model.dimension, model.dimension, model.loss)
    return (x[shores(x)], y[shores(x)]) if "region" in row else (x, y)


def operator_of(row):
    """Sums of each point and its next two, with a gain that is far from 1."""
    if "operator" not in row:
        return None
    ranks = np.argsort(np.argsort(first(data_of(row)[0])))
    return 1.5 * np.isin(ranks - ranks[:, None], [0, 1, 2])


@functools.cache
def solved(row):
    """The data of a row, its dense problem and that problem's optimum."""
    (model, lam), (x, y), operator = TABLE[row], data_of(row), operator_of(row)
    weights = np.random.default_rng(1).uniform(0.2, 3, len(y))
    fit = model.fit(x, y, lam, weights=weights, operator=operator)
    kept = reference.kept_cells(fit) if "region" in row else None
    dense = reference.Problem(model, fit.mesh, x, y, weights, operator, kept)
    return x, y, weights, dense, dense.objective(dense.solve(lam), lam)


def promised_excess(fit):
    if fit.solver in ("osqp", "scs"):
        return 1e-4
    return 1e-5 if fit.solver == "admm" and fit.values.ndim > 1 else 1e-6


@pytest.mark.parametrize(("row", "solver"), RUNS + [(row, PAPER) for row in BY_PAPER], ids=str)
def test_solver_reaches_the_optimum(row, solver):
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    fit = model.fit(x, y, lam, weights=weights, operator=operator_of(row), solver=solver)
    objective, divisor = dense.objective(fit.values, lam), dense.divisor(optimum)

    assert fit.converged and fit.lam == lam and fit.values.shape == fit.mesh.shape
    own = able(model)[0].replace("clarabel", "interior_point" if row in OWN else "clarabel")
    assert fit.solver == (own if solver == "auto" else getattr(solver, "name", solver))
    assert abs(objective - optimum) <= promised_excess(fit) * divisor
    assert abs(fit.objective - objective) <= promised_excess(fit) * divisor / 10
    assert fit.gap >= 0 and fit.objective - optimum <= fit.gap + ROUNDING * divisor
    for rows, limit in dense.cone():
        assert (rows @ np.nan_to_num(fit.values).ravel() - limit).min() >= -promised_excess(fit)
    eta, operator = fit.predict(x, link=True), operator_of(row)
    eta = eta if operator is None else operator @ eta
    np.testing.assert_allclose(eta, dense.design @ np.nan_to_num(fit.values).ravel(), atol=1e-9)


@pytest.mark.parametrize("row", TABLE)
def test_the_row_is_a_real_test(row):
    """Both terms matter: the optimum has a penalty, and another lam misses it."""
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    other = model.fit(x, y, 3 * lam, weights=weights, operator=operator_of(row))
    assert dense.objective(other.values, lam) - optimum > 1e-4 * dense.divisor(optimum)


@pytest.mark.parametrize("row", TABLE)
def test_a_refusal_names_the_solvers_that_can(row):
    (model, lam), (x, y, *_) = TABLE[row], solved(row)
    for name in set(NAMES) - set(able(model)):
        with pytest.raises(mbs.SpecError, match=f"'{name}' cannot") as caught:
            model.fit(x, y, lam, solver=name)
        assert re.findall(r"'(\w+)'", str(caught.value).split("Use")[-1]) == able(model)


@pytest.mark.parametrize("row", ["cubics", "bounded variation", "plane, poisson"])
def test_auto_falls_back_to_clarabel(row, monkeypatch):
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    listed = auto.candidates
    stalls = auto.Fallback(PaperADMM(max_iter=1))
    monkeypatch.setattr(auto, "candidates", lambda problem: [stalls, listed(problem)[-1]])
    fit = model.fit(x, y, lam, weights=weights, operator=operator_of(row))
    assert fit.solver == "clarabel" and fit.converged
    assert dense.objective(fit.values, lam) - optimum <= 1e-6 * dense.divisor(optimum)


@pytest.mark.parametrize("solver", NAMES[2:])
@pytest.mark.parametrize("model", [(3, inf, mbs.Squared()), (4, 1, mbs.Quantile(0.7))], ids=str)
def test_far_above_lam_max_the_values_themselves_are_optimal(model, solver):
    (order, ell, loss), (x, y) = model, sample(100)
    model = Model(Mesh.regular(50), Sobolev(order, ell), loss=loss)
    fit = model.fit(x, y, 1000 * model.lam_max(x, y), solver=solver)
    dense = reference.Problem(model, fit.mesh, x, y)
    best = dense.solve(0, lambda f: [np.diff(np.eye(50), order, axis=0) @ f == 0])
    assert dense.objective(fit.values, fit.lam) <= (1 + 1e-4) * dense.loss(best)


@pytest.mark.parametrize("row", OWN)
def test_a_path_by_the_interior_point_has_true_gaps(row):
    """Warm starts, and on a curve the kernel that runs whole solves."""
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    *_, fit = model.path(
        x, y, [4 * lam, lam], weights=weights, operator=operator_of(row), solver="interior_point"
    )
    divisor = dense.divisor(optimum)
    assert fit.converged and fit.method == "interior_point"
    assert abs(dense.objective(fit.values, lam) - optimum) <= 1e-6 * divisor
    assert fit.objective - optimum <= fit.gap + ROUNDING * divisor


@pytest.mark.filterwarnings("ignore:rho had no effect")
@pytest.mark.parametrize("variant", ["fast", "paper"])
@pytest.mark.parametrize("row", ["steps", "plane of steps"])
@pytest.mark.parametrize(("tol", "rho"), [(1.0, None), (1e-9, None), (1e-7, 0.1)])
def test_admm_meets_the_tolerance_that_it_is_given(tol, rho, row, variant):
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    fit = model.fit(
        x,
        y,
        lam,
        weights=weights,
        operator=operator_of(row),
        solver=mbs.ADMM(tol, 100_000, rho, variant),
    )
    assert dense.objective(fit.values, lam) - optimum <= min(tol, 1e-4) * dense.divisor(optimum)


CAPPED = [
    *((row, mbs.ADMM(max_iter=cap)) for row in TABLE for cap in (1, 3, 7)),
    *((row, mbs.ADMM(variant="paper", max_iter=30)) for row in TABLE),
]
CAPPED = [(row, solver) for row, solver in CAPPED if "admm" in able(TABLE[row][0])]
CAPPED += [(row, mbs.InteriorPoint(max_iter=cap)) for row in OWN for cap in (1, 4)]
CAPPED += [(row, mbs.ActiveSet(max_iter=2)) for row, name in RUNS if name == "active_set"]
CAPPED += [
    (row, solver)
    for row in list(TABLE)[1::5]
    for solver in (
        mbs.CVXPY("clarabel", max_iter=5),
        mbs.CVXPY("scs", eps_abs=1e-2, eps_rel=1e-2),
        mbs.CVXPY("osqp", eps_abs=1e-2, eps_rel=1e-2, polishing=False),
    )
    if solver.name in able(TABLE[row][0])
]


@pytest.mark.parametrize(("row", "solver"), CAPPED, ids=str)
def test_a_solver_that_is_cut_short_tells_the_truth(row, solver, recwarn):
    (model, lam), (x, y, weights, dense, optimum) = TABLE[row], solved(row)
    fit = model.fit(x, y, lam, weights=weights, operator=operator_of(row), solver=solver)
    objective, divisor = dense.objective(fit.values, lam), dense.divisor(optimum)

    assert [w.category for w in recwarn] == [mbs.ConvergenceWarning] * (not fit.converged)
    assert not fit.converged or abs(objective - optimum) <= 1e-4 * divisor
    assert fit.objective == pytest.approx(objective, abs=1e-5 * divisor)
    assert fit.gap is None or fit.objective - optimum <= fit.gap + ROUNDING * divisor
