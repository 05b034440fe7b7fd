"""Each line of the manual's dictionary, against its formula typed in CVXPY."""

import re

import cvxpy as cp
import numpy as np
import pytest
from test_docs import ROOT, blocks, text_of

PAGE = ROOT / "docs/dictionary.md"
LINES = dict(re.findall(r"^\| (.+?) \(.* \| `(.+)` \|$", text_of(PAGE), re.MULTILINE))
A, LAM, SHAPE = 0.4, 0.01, (8, 7)
PILOT = np.sin(np.arange(30) / 4) ** 3


def diff(f, *orders):
    for axis, order in enumerate(orders):
        f = cp.diff(f, order, axis) if order else f
    return f


def total(*parts):
    return sum(cp.sum(cp.abs(part)) for part in parts)


def lengths(*parts):
    """The sum over the nodes of the length of the differences that start there."""
    pairs = (map(np.eye, SHAPE, part.shape) for part in parts)
    padded = [cp.vec(a @ part @ b.T, "C") for part, (a, b) in zip(parts, pairs, strict=True)]
    return cp.sum(cp.norm(cp.vstack(padded), axis=0))


CURVES = {
    "Fused lasso": lambda f: total(diff(f, 1)),
    "Sparse fused lasso": lambda f: total(diff(f, 1), A * f),
    "Trend filtering": lambda f: total(diff(f, 2)),
    "L-spline": lambda f: cp.sum_squares(diff(f, 2) + A**2 * f[1:-1]),
    "Nearly isotonic regression": lambda f: cp.sum(cp.pos(f[:-1] - f[1:])),
    "Huber variation": lambda f: cp.sum(cp.huber(diff(f, 1), A)),
    "Adaptive weights": lambda f: total(diff(f, 1) / (A + abs(np.diff(PILOT)))),
}
SURFACES = {
    "Kronecker trend filtering": lambda f: total(diff(f, 2, 0), diff(f, 0, 2)),
    "Graph trend filtering": lambda f: total(diff(f, 2, 0)[:, 1:-1] + diff(f, 0, 2)[1:-1]),
    "Total variation": lambda f: lengths(diff(f, 1, 0), diff(f, 0, 1)),
    "The Hessian's norm": lambda f: lengths(diff(f, 2, 0), 2**0.5 * diff(f, 1, 1), diff(f, 0, 2)),
    "Hardy–Krause variation": lambda f: total(diff(f, 1, 1), diff(f[0], 1), diff(f[:, 0], 1)),
}


@pytest.fixture(scope="module")
def page():
    names = {}
    for code in blocks(PAGE):
        exec(code, names)
    return names


def least(y, f, penalty, constraints=()):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - f) / y.size + penalty), constraints)
    return problem.solve("CLARABEL")


def test_every_line_has_a_formula_here():
    assert set(LINES) == {*CURVES, *SURFACES}


@pytest.mark.parametrize("name", LINES)
def test_a_line_is_its_formula(name, page):
    shape, mesh, model = PILOT.shape if name in CURVES else SHAPE, page["mesh"], page["Model"]
    x = np.indices(shape).reshape(len(shape), -1).T
    y = (np.sin(x / 3).prod(axis=1) + np.random.default_rng(0).normal(0, 0.3, len(x))).reshape(
        shape
    )
    pilot = model(mesh, page["Sobolev"](2)).fit(np.arange(30), PILOT, 0)
    fit = model(mesh, eval(LINES[name], page | {"a": A, "g": pilot})).fit(x, y.ravel(), LAM)
    f = cp.Variable(shape)
    assert fit.objective == pytest.approx(least(y, f, LAM * (CURVES | SURFACES)[name](f)), rel=1e-5)
    np.testing.assert_allclose(fit.values, f.value, atol=2e-3)


def test_infimal_convolution(page):
    g, h = cp.Variable(60), cp.Variable(60)
    optimum = least(page["y"], g + h, total(0.02 * diff(g, 1), 0.1 * diff(h, 2)))
    assert page["convolution"].objective == pytest.approx(optimum, rel=1e-6)


def test_the_constrained_form(page):
    f, fit, x, y = cp.Variable(60), page["constrained"], page["x"], page["y"]
    assert fit.objective == pytest.approx(least(y, f, 0, [total(diff(f, 1)) <= 5]), rel=1e-6)
    lam = float(page["bound"].dual_value)
    same = page["Model"](page["mesh"], page["Sobolev"](1)).fit(x, y, lam)
    np.testing.assert_allclose(fit.values, same.values, atol=1e-5)
    np.testing.assert_array_equal(fit.breakpoints, same.breakpoints)
