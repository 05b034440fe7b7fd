"""Small cases with answers worked out by hand, each under every solver that can take it."""

import tracemalloc
from math import inf

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import able, sample

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

pytestmark = pytest.mark.filterwarnings("error")


def at_data(order=1, ell=1, **options):
    return Model(Mesh.at_data(), Sobolev(order, ell), **options)


STEP, STEP_FIT = np.array([0, 0, 3, 3]), np.array([0.5, 0.5, 2.5, 2.5])
RING = Model(Mesh.regular(4, (0, 4), periodic=True), Sobolev(1))
RING_FIT = [3, 1 / 3, 1 / 3, 1 / 3]
HOLED = np.array([(a, b) for a in range(3) for b in range(3) if (a, b) != (1, 1)])
CLASSES = [0, 0, 0, 1, 1, 1]


def case(y, lam, answer, model=None, x=None, at=None, weights=None):
    """The answer is the prediction at ``at``, or else at x, which by default is 0, 1, 2, ..."""
    x = np.arange(len(y)) if x is None else x
    return model or at_data(), x, y, weights, lam, x if at is None else at, answer


CASES = {
    "tied x": case([0, 2, 4], 2 / 3, [1.5, 3], x=[0, 0, 1], at=[0, 1]),
    # 2(f0 - 1)^2 / 3 + (f1 - 4)^2 / 3 + (2/3)(f1 - f0)^2 is least at 1.6 and 2.8 when lam = 1/3.
    "tied x, ell 2": case([0, 2, 4], 1 / 3, [1.6, 2.8], at_data(1, 2), x=[0, 0, 1], at=[0, 1]),
    **{
        f"unsorted x, lam {lam}": case([7, 1, 4, 1], lam, [7, 1, 4, 1], at_data(2), x=[2, 0, 1, 0])
        for lam in (0, 1e-9, 1, 1e12)
    },
    **{
        f"hole, ell {ell}": case(
            HOLED @ [1, 2],
            0.01,
            [3],
            Model(Mesh.at_data(), Sobolev.total(2, 2, ell=ell)),
            x=HOLED,
            at=[[1, 1]],
        )
        for ell in (1, 2, inf)
    },
    "uint8": case(STEP.astype(np.uint8), 0.5, STEP_FIT, x=np.arange(4, dtype=np.uint8)),
    "float32": case(STEP.astype(np.float32), 0.5, STEP_FIT),
    "column": case(STEP[:, None], 0.5, STEP_FIT),
    "series": case(pd.Series(STEP, index=[9, 2, 7, 0]), 0.5, STEP_FIT),
    **{f"y times {c}": case(c * STEP, c / 2, c * STEP_FIT) for c in (1e-100, 1e-6, 1e8, 1e100)},
    "y plus 1e9": case(STEP + 1e9, 0.5, STEP_FIT + 1e9),
    **{f"x times {c}": case(STEP, 0.5, STEP_FIT, x=c * np.arange(4)) for c in (1e-30, 1e30)},
    **{
        f"weights {3 * c}, {c}": case([0, 4], 0.5, [1 / 3, 3], weights=[3 * c, c])
        for c in (1, 10, 1e-200, 1e200)
    },
    "fractional ell": case([4, 0], 1, [2.5, 1.5], at_data(1, 1.5)),
    "fractional ell, mirrored": case([0, 4], 1, [1.5, 2.5], at_data(1, 1.5)),
    # With d = f0 - f1: (4 - d)^2 / 4 + lam d^ell is least at d = 1 when lam = 1.5 / ell.
    **{
        f"ell {ell:.4g}": case([4, 0], 1.5 / ell, [2.5, 1.5], at_data(1, ell))
        for ell in (1.001, 2**0.5, np.pi, 50)
    },
    "ell inf": case(STEP, 0.5, [0, 1, 2, 3], at_data(1, inf)),
    "zero counts": case(
        [0, 0, 3, 8, 2, 0], 1 / 12, [0.25, 0.25, 3, 7, 2, 0.5], at_data(loss=mbs.Poisson())
    ),
    "classes": case(CLASSES, 0.05, [0.1] * 3 + [0.9] * 3, at_data(loss=mbs.Logistic())),
    "periodic": case([4, 0, 0, 0], 0.25, RING_FIT, RING),
    "periodic, fitted a turn on": case([4, 0, 0, 0], 0.25, RING_FIT, RING, [4, 5, 6, 7], range(4)),
    "periodic, other turns": case([4, 0, 0, 0], 0.25, RING_FIT, RING, at=[4, -3, 4e6 + 2, -1]),
    "monotone": case([1, 3, 2, 4], 0, [1, 2.5, 2.5, 4], at_data(constraints=[mbs.Increasing()])),
    "antitone": case([4, 2, 3, 1], 0, [4, 2.5, 2.5, 1], at_data(constraints=[mbs.Decreasing()])),
    "convex": case([0, 3, 0], 0, [1, 1, 1], at_data(2, constraints=[mbs.Convex()])),
    "bounded": case(STEP, 0.5, [1, 1, 2, 2], at_data(constraints=[mbs.Bounded(1, 2)])),
    "pinned": case(STEP, 0.5, [7, 7, 7, 7], at_data(constraints=[mbs.Bounded(7, 7)])),
    "median": case([0, 1, 1, 2, 90], 10, [1] * 5, at_data(loss=mbs.Absolute())),
    "one row": case([2], 1, [2, 2], Model(Mesh([0, 1]), Sobolev(1)), x=[0.3], at=[0, 1]),
}


def solvers_of(model):
    return ["auto", *able(model), *[mbs.ADMM(variant="paper")] * ("admm" in able(model))]


def tolerance(fit, solver, y):
    is_exact = fit.solver in ("admm", "direct") and isinstance(solver, str)
    return (1e-6 if is_exact else 1e-3) * (np.ptp(np.asarray(y, float)) or 1)


@pytest.mark.parametrize(
    ("name", "solver"), [(name, s) for name in CASES for s in solvers_of(CASES[name][0])], ids=str
)
def test_known_answer(name, solver):
    model, x, y, weights, lam, at, answer = CASES[name]
    fit = model.fit(x, y, lam, weights=weights, solver=solver)
    assert fit.converged
    assert_allclose(fit.predict(at), answer, rtol=0, atol=tolerance(fit, solver, y))


@pytest.mark.parametrize("shift", [0, 100, -1e9])
def test_lam_max_of_a_step(shift):
    assert at_data().lam_max(range(4), STEP + shift) == pytest.approx(1.5, rel=1e-12)


@pytest.mark.parametrize("weights", [(3, 1), (30, 10)])
def test_lam_max_with_weights(weights):
    assert at_data().lam_max([0, 1], [0, 4], weights=weights) == pytest.approx(1.5, rel=1e-12)


CONSTANT = [
    at_data(),
    at_data(2, 2),
    at_data(2, 1.5),
    at_data(3, inf),
    Model(Mesh.regular(20), Sobolev(3)),
    at_data(loss=mbs.Huber(1)),
    at_data(2, loss=mbs.Quantile(0.9)),
    at_data(2, loss=mbs.Poisson()),
    at_data(2, constraints=[mbs.Increasing()]),
]


@pytest.mark.parametrize("lam", [1e-8, 1e8, None])
@pytest.mark.parametrize(
    ("model", "solver"), [(m, s) for m in CONSTANT for s in solvers_of(m)[1:]], ids=str
)
def test_constant_y(model, solver, lam):
    if lam is None:
        fit = model.tune(range(6), [5] * 6, lams=3, folds=2, solver=solver).best
    else:
        fit = model.fit(range(6), [5] * 6, lam, solver=solver)
    assert fit.converged
    assert_allclose(fit.predict(np.linspace(0, 5, 11)), 5, atol=1e-3)


@pytest.mark.parametrize("level", [5, 0, 0.1, -1e12])
@pytest.mark.parametrize("model", [at_data(), at_data(3, inf), CONSTANT[4], CONSTANT[5]], ids=str)
def test_constant_y_has_lam_max_zero(model, level):
    assert model.lam_max(range(6), [level] * 6) == 0


@pytest.mark.parametrize("level", [5, 0, 0.1, -1e12])
@pytest.mark.parametrize("model", [at_data(), at_data(2, 2), CONSTANT[4]], ids=str)
def test_constant_y_needs_no_lam(model, level):
    assert_allclose(model.fit(range(6), [level] * 6).values, level, rtol=1e-12)


@pytest.mark.parametrize("mesh", [Mesh.at_data(), Mesh.regular(5), Mesh.quantile(5)], ids=str)
def test_constant_x(mesh):
    with pytest.raises(mbs.DataError, match="x does not vary"):
        Model(mesh, Sobolev(2)).fit([1, 1, 1], [1, 2, 3], 1)
    with pytest.raises(mbs.DataError, match="x does not vary along axis 1"):
        Model(mesh, Sobolev.axial(1, 2)).fit([[0, 1], [1, 1], [2, 1]], [1, 2, 3], 1)


@pytest.mark.parametrize("solver", solvers_of(at_data(2)), ids=str)
def test_constant_x_in_an_explicit_mesh(solver):
    with pytest.raises(mbs.DataError, match="x does not vary"):
        Model(Mesh([0, 1, 2]), Sobolev(2)).fit([1, 1, 1], [1, 2, 3], 1, solver=solver)


@pytest.mark.parametrize("lam", [0, 1e-3, 1e6])
@pytest.mark.parametrize("solver", solvers_of(at_data(3)), ids=str)
def test_between_and_beyond_the_knots(solver, lam):
    y = np.arange(5) ** 2
    fit = at_data(3).fit(range(5), y, lam, solver=solver)
    found = [fit.predict(1.5), fit.predict(1.5, 1), fit.predict(5), fit.predict(5, 0, "linear")]
    assert_allclose(found, [2.25, 3, 16, 24], atol=tolerance(fit, solver, y))


@pytest.mark.parametrize(
    "solver",
    [
        mbs.ADMM(max_iter=2),
        mbs.ADMM(max_iter=2, variant="paper"),
        mbs.CVXPY("clarabel", max_iter=2),
        mbs.CVXPY("osqp", max_iter=2),
        mbs.CVXPY("scs", max_iters=2),
    ],
    ids=str,
)
@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Huber(0.3)], ids=str)
@pytest.mark.parametrize("dimension", [1, 2])
def test_iteration_cap(dimension, loss, solver):
    mesh = Mesh.regular(100 if dimension == 1 else 12)
    model = Model(mesh, Sobolev.total(2, dimension), loss=loss)
    with pytest.warns(mbs.ConvergenceWarning, match="Raise max_iter|Try ") as caught:
        fit = model.fit(*sample(400, dimension), 1e-4, solver=solver)
    assert not fit.converged and "NOT converged" in repr(fit)
    assert fit.solver == solver.name
    assert [warning.filename for warning in caught] == [__file__]


def test_changing_lam_compiles_once(monkeypatch):
    from cvxpy.reductions.chain import Chain

    compiles, apply = [], Chain.apply
    program = Model(Mesh.regular(60), Sobolev(2)).compile(*sample(300), 1.0)
    program.solve()
    monkeypatch.setattr(Chain, "apply", lambda *a, **k: compiles.append(1) or apply(*a, **k))
    for lam in np.geomspace(1, 1e-6, 50):
        program.lam = lam
        assert program.solve().lam == lam
    assert not compiles
    Model(Mesh.regular(60), Sobolev(2)).compile(*sample(300), 1.0).solve()
    assert compiles, "the spy must see a new program compile"


def test_a_program_takes_memory_linear_in_the_mesh():
    def peak(size):
        model, (x, y) = Model(Mesh.regular(size), Sobolev(2)), sample(2 * size)
        tracemalloc.start()
        program = model.compile(x, y, 1e-3)
        for program.lam in np.geomspace(1, 1e-6, 50):
            program.problem.get_problem_data("CLARABEL")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(10)  # imports
    assert peak(5000) < 7 * peak(1000)


@pytest.mark.parametrize("solver", solvers_of(at_data(loss=mbs.Logistic())), ids=str)
def test_separable_classes(solver):
    with pytest.raises(mbs.DataError, match="No finite fit"):
        at_data(2, loss=mbs.Logistic()).fit(range(6), CLASSES, 0.05, solver=solver)
