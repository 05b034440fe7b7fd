"""Declarations are immutable values, and a wrong one is refused when it is written."""

import copy
import itertools
import pickle
import re
import subprocess
import sys
import tracemalloc
from math import inf, nan

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mbs_model as mbs
from mbs_model import ADMM, CVXPY, Basis, Bounded, Mesh, Model, Sobolev

MESH = Mesh.regular(10)


def cubics(x):
    return np.vander(x, 4)


DISTINCT = [
    Mesh([0, 1]),
    Mesh([0, 1], [0, 1]),
    Mesh([0, 1], periods=[2]),
    Mesh(np.linspace(0, 1e-7, 1500) + 1 / 3),
    Mesh.regular(10),
    Mesh.regular((10, 10)),
    Mesh.regular(10, (0, 1)),
    Mesh.regular(10, (0, 1), periodic=True),
    Mesh.regular((10, 5), [(0, 24), None], periodic=(True, False)),
    Mesh.quantile(10),
    Mesh.quantile((10, 4)),
    Mesh.at_data(),
    Sobolev(0),
    Sobolev(2),
    Sobolev(2, ell=1.5),
    Sobolev(2, ell=1e20),
    Sobolev(2, ell=inf),
    Sobolev([(1,), (2,)]),
    Sobolev([(1,), (2,)], scales=[1, 1e-9]),
    Sobolev([(1,), (2,)], ell=inf),
    Sobolev(1, ell=inf) + Sobolev(2, ell=inf),
    Sobolev([(1, 1)]),
    Sobolev.total(2, 3),
    Sobolev(1) + 0.1 * Sobolev(2, ell=2),
    mbs.Squared(),
    mbs.Absolute(),
    mbs.Quantile(0.5),
    mbs.Huber(0.5),
    mbs.Logistic(),
    mbs.Poisson(),
    mbs.Increasing(),
    mbs.Increasing(1),
    mbs.Decreasing(),
    mbs.Convex(),
    mbs.Concave(),
    Bounded(0),
    Bounded(upper=0),
    Bounded(-1, 1e30),
    Basis(cubics),
    ADMM(),
    ADMM(tol=1e-7, max_iter=5, rho=2, variant="paper"),
    CVXPY("clarabel"),
    CVXPY("osqp", max_iter=10),
    Model(MESH, Sobolev(2)),
    Model(MESH, Sobolev(2), k=0),
    Model(MESH, Sobolev(2), rescale=True),
    Model(MESH, Sobolev(3), interpolation="spline"),
    Model(Mesh.regular(4), Sobolev(2), interpolation=Basis(cubics)),
    Model(MESH, Sobolev(2), loss=mbs.Quantile(0.9)),
    Model(MESH, Sobolev(1) + Sobolev(2), constraints=[mbs.Convex(), Bounded(0, 1)]),
]
each_declaration = pytest.mark.parametrize("value", DISTINCT, ids=lambda value: repr(value)[:60])


@each_declaration
def test_copies_are_equal_and_hash_alike(value):
    rebuilt = eval(repr(value), vars(mbs) | {"cubics": cubics})
    for twin in (rebuilt, pickle.loads(pickle.dumps(value)), copy.deepcopy(value)):
        assert twin == value and hash(twin) == hash(value) and repr(twin) == repr(value)
        assert isinstance(twin, type(value))


def test_different_declarations_are_unequal():
    assert not [pair for pair in itertools.combinations([*DISTINCT, 2], 2) if pair[0] == pair[1]]


@each_declaration
def test_immutable(value):
    for name in vars(value):
        with pytest.raises(AttributeError):
            setattr(value, name, 1)
        with pytest.raises(AttributeError):
            delattr(value, name)


@each_declaration
def test_latex_is_well_formed(value):
    latex = value._repr_latex_()
    assert latex[0] == latex[-1] == "$" and latex.count("$") == 2 and len(latex) < 1000
    assert latex.count("{") == latex.count("}")
    assert len(re.findall(r"\\left\b", latex)) == len(re.findall(r"\\right\b", latex))


def test_latex_shows_each_part_of_a_model():
    penalty = 1e-5 * Sobolev([(2, 1)], ell=1.5)
    model = Model(MESH, penalty, loss=mbs.Poisson(), constraints=[mbs.Increasing(1)])
    for part in (
        r"e^\eta - y \eta",
        r"1 \times 10^{-5}",
        r"\frac{\partial^{3} f}{\partial x_1^{2} \partial x_2} \right|^{1.5}",
        r"\frac{\partial \eta}{\partial x_2} \geq 0",
    ):
        assert part in model._repr_latex_()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Mesh([-0.0, 1]), Mesh(np.arange(2, dtype=np.uint8))),
        (Mesh.regular([3, 4], [[0, 1], [2, 3]]), Mesh.regular(np.array([3, 4]), ((0, 1), (2, 3)))),
        (Mesh(np.array(["1970-01-02", "1970-02"], "M8[D]")), Mesh([1, 31])),
        (Sobolev(np.int8(2), np.float32(2)), Sobolev([(2,)], 2, scales=[1])),
        (Sobolev({(1, 0), (0, 1)}), Sobolev([[0, 1], [1, 0]])),
        (Sobolev((1, q) for q in range(2)), Sobolev(np.array([[1, 0], [1, 1]]))),
        (Sobolev([(1,), (2,)], scales={(2,): 5, (1,): 3}), Sobolev([(2,), (1,)], scales=(5, 3))),
        (Sobolev.axial(2, 3, ell=2), Sobolev([(2, 0, 0), (0, 2, 0), (0, 0, 2)], 2)),
        (Sobolev.total(2, 2, ell=inf), Sobolev([(2, 0), (1, 1), (0, 2)], inf)),
        (Sobolev.bounded_variation(2, ell=3), Sobolev([(1, 1), (1, 0), (0, 1)], 3)),
        (np.float64(2) * Sobolev(1), Sobolev(1, scales=[2])),
        (2 * (Sobolev(1) + Sobolev(2)), sum([Sobolev(2) * 2, 2.0 * Sobolev(1)])),
        (Bounded(-inf, 1), Bounded(upper=1)),
        (Bounded(np.float32(0), np.float32(inf)), Bounded(0)),
        (CVXPY("SCS", a=1, b=2), CVXPY("scs", b=2, a=1)),
        (
            Model(MESH, Sobolev(2), constraints=(c for c in [mbs.Convex(), Bounded(0)])),
            Model(MESH, Sobolev(2), 1, constraints=[Bounded(0), mbs.Convex()]),
        ),
    ],
    ids=str,
)
def test_two_spellings_of_one_value(first, second):
    assert first == second and hash(first) == hash(second)


def test_a_mesh_keeps_its_own_knots():
    knots = np.array([0.0, 1, 3])
    mesh = Mesh(knots, [5, 6])
    knots[0] = -1
    assert mesh.shape == (3, 2) and mesh.axes[0].tolist() == [0, 1, 3]
    for held in (mesh, pickle.loads(pickle.dumps(mesh))):
        with pytest.raises(ValueError, match="read-only"):
            held.axes[0][0] = -1


def test_where_the_rules_put_their_knots():
    x = np.array([[4, 0], [0, 0], [1, 0], [1, 2], [9, 8.0]])

    def axes(mesh):
        return [a.tolist() for a in Model(mesh, Sobolev.axial(1, 2)).discretize(x).mesh.axes]

    assert axes(Mesh.regular(3)) == [[0, 4.5, 9], [0, 4, 8]]
    assert axes(Mesh.regular((2, 3), (-1, 9))) == [[-1, 9], [-1, 4, 9]]
    assert axes(Mesh.regular(3, [None, (0, 3)], (False, True))) == [[0, 4.5, 9], [0, 1, 2]]
    assert axes(Mesh.quantile((3, 5))) == [[0, 1, 9], [0, 2, 8]]
    assert axes(Mesh.at_data()) == [[0, 1, 4, 9], [0, 2, 8]]
    assert_array_equal(Mesh.regular(4, (0, 24), periodic=True).axes, [[0, 6, 12, 18]])


@pytest.mark.parametrize("mesh", [Mesh.at_data(), Mesh.quantile(200)], ids=str)
def test_x_that_differ_only_by_rounding_share_a_knot(mesh):
    x = np.add.outer(0.1 * np.arange(-9, 9), 0.1 * np.arange(3)).ravel()
    x = np.concatenate([x, np.nextafter(x, 9)])
    y, at = np.sin(3 * x) + np.cos(np.arange(108)), np.linspace(-0.9, 1, 99)
    model = Model(mesh, Sobolev(3, ell=2))
    fit, rounded = model.fit(x, y, 1e-6), model.fit(x.round(9), y, 1e-6)
    assert len(np.unique(x)) > 40 and fit.mesh.shape == rounded.mesh.shape
    assert_allclose(fit.predict(at), rounded.predict(at), atol=1e-9)


@pytest.mark.parametrize(
    "x", [np.geomspace(1e-30, 1, 40), 2.0**52 + np.arange(5), [0, 1, 1 + 1e-13, 2]], ids=range(3)
)
def test_x_that_are_merely_close_keep_their_knots(x):
    assert Model(Mesh.at_data(), Sobolev(1)).discretize(x).mesh == Mesh(x)


def test_quantile_knots_are_numpys():
    x = np.random.default_rng(0).lognormal(size=101)
    knots = Model(Mesh.quantile(14), Sobolev(1)).discretize(x).mesh.axes[0]
    assert_allclose(knots, np.quantile(x, np.linspace(0, 1, 14)), rtol=1e-8)


@pytest.mark.parametrize(
    ("penalty", "k"),
    [
        (Sobolev(0), 0),
        (Sobolev(1), 0),
        (Sobolev(4), 3),
        (Sobolev.bounded_variation(3), 0),
        (Sobolev([(1, 3), (2, 2)]), 2),
        (Sobolev(1) + Sobolev(3, ell=2), 2),
    ],
)
def test_default_k(penalty, k):
    assert Model(MESH, penalty).k == k


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("orders", "most"), [(1, 0), (3, 2), ([(1, 1)], 1), ([(0, 2), (1, 0)], 2)])
def test_a_high_k_warns_for_ell_1_only(orders, most):
    Model(MESH, Sobolev(orders), most)
    Model(MESH, Sobolev(orders, ell=2), most + 1)
    with pytest.warns(UserWarning, match=f"k={most + 1} is above {most}") as caught:
        Model(MESH, Sobolev(orders), most + 1)
    assert caught[0].filename == __file__


WRONG = {
    "Mesh()": "predictors",
    "Mesh(10)": "Mesh.regular",
    "Mesh([1])": "at least 2 knots",
    "Mesh([[0, 1], [0, 1]])": "flat array",
    "Mesh([0, 1, 1])": "strictly increasing",
    "Mesh([0, nan])": "NaN",
    "Mesh([0, inf])": "infinite",
    "Mesh([-1e308, 1e308])": "too long",
    "Mesh(['a', 'b'])": "text",
    "Mesh([0, 1j])": "complex",
    "Mesh([0, 2], periods=[2])": "period",
    "Mesh([0, 1], periods=[2, 2])": "one entry",
    "Mesh.regular(1)": "at least 2",
    "Mesh.regular(10.5)": "integer",
    "Mesh.regular(())": "predictors",
    "Mesh.regular(5, (1, 1))": "a < b",
    "Mesh.regular(5, (0, inf))": "finite",
    "Mesh.regular(5, (0, 1, 2))": "pairs",
    "Mesh.regular(5, ())": "pairs",
    "Mesh.regular(5, (0, None))": "pairs",
    "Mesh.regular(5, (-1e308, 1e308))": "too long",
    "Mesh.regular(5, (1, 1 + 2e-16)).axes": "distinct knots",
    "Mesh.regular((5, 5), [(0, 1)] * 3)": "number of axes",
    "Mesh.regular(5, periodic=True)": "needs bounds",
    "Mesh.regular(5, (0, 1), periodic='yes')": "True or False",
    "Mesh.regular(5, (0, 1), periodic=())": "predictors",
    "Mesh.regular(5).axes": "depend on the data",
    "Mesh.at_data().shape": "depend on the data",
    "Mesh.quantile(True)": "integer",
    "Sobolev(2, ell=0.99)": "not convex",
    "Sobolev(2, ell=nan)": "ell",
    "Sobolev(2, ell='inf')": "ell",
    "Sobolev(2, ell=10**400)": "ell",
    "Sobolev((1, 1))": "ambiguous",
    "Sobolev([1, 2])": "ambiguous",
    "Sobolev([])": "empty",
    "Sobolev(-1)": "order",
    "Sobolev(1.5)": "integer",
    "Sobolev([(1,), (1, 0)])": "one order per predictor",
    "Sobolev([(1, 0), (1, 0)])": "repeats",
    "Sobolev([(1, 0), (0, 1)], scales=[1])": "one factor for each",
    "Sobolev({(1, 0), (0, 1)}, scales=[1, 2])": "no order",
    "Sobolev(1, scales=[-1])": "at least 0",
    "-1 * Sobolev(1)": "at least 0",
    "Sobolev(1) + Sobolev.axial(1, 2)": "same number of predictors",
    "Quantile(1)": "between 0 and 1",
    "Huber(0)": "above 0",
    "Increasing(-1)": "axis",
    "Bounded()": "lower bound",
    "Bounded(2, 1)": "above the upper",
    "Bounded(nan)": "finite",
    "Basis(3)": "function",
    "ADMM(tol=0)": "tol",
    "ADMM(max_iter=0)": "max_iter",
    "ADMM(rho=-1)": "rho",
    "ADMM(variant='slow')": "'fast', 'paper'",
    "CVXPY(None)": "name of a solver",
    "Model(Sobolev(1), MESH)": "mesh must be",
    "Model(MESH, 2)": "penalty must be",
    "Model(MESH, 0 * Sobolev(1))": "lam=0",
    "Model(MESH, Sobolev(1), loss=Poisson)": "loss must be",
    "Model(MESH, Sobolev(1), constraints=['increasing'])": "constraint must be",
    "Model(MESH, Sobolev(1), k=-1)": "k must be",
    "Model(MESH, Sobolev(1), rescale='no')": "True or False",
    "Model(MESH, Sobolev(1), interpolation='cubic')": "'spline'",
    "Model(Mesh([0, 1]), Sobolev(2))": "at least 3",
    "Model(Mesh.regular(3), Sobolev(1, 2), k=3)": "at least 4",
    "Model(Mesh.regular((5, 5)), Sobolev(2))": "2 axes",
    "Model(MESH, Sobolev(1), interpolation='rising')": "k >= 1",
    "Model(MESH, Sobolev(3), interpolation='rising')": "11 knots",
    "Model(MESH, Sobolev(1), constraints=[Increasing(1)])": "names no axis",
    "Model(MESH, Sobolev(1), constraints=[Convex()])": "k=1",
    "Model(MESH, Sobolev(3), interpolation='tensor', constraints=[Bounded(0)])": "'spline'",
    "Model(MESH, Sobolev(4), interpolation='rising', constraints=[Convex()])": "'spline'",
    "Model(MESH, Sobolev(1), interpolation=Basis(len), constraints=[Bounded(0)])": "'spline'",
    "Model(MESH, Sobolev.total(2, 2), interpolation='local', constraints=Bounded(0))": "'spline'",
    "Model(Mesh.regular(5, (0, 1), True), Sobolev(1), constraints=[Increasing()])": "periodic",
}
PAST_LIMITS = {
    "Mesh.regular(2**24 + 1, (0, 1))": r"2\*\*24",
    "Mesh.regular((10**10, 10**10))": r"2\*\*24",
    "Mesh.quantile((4097, 4096))": r"2\*\*24",
    "Mesh(range(10**12))": r"2\*\*24",
    "Mesh(range(10**30))": r"2\*\*24",
    "Mesh(*[range(300)] * 3)": r"2\*\*24",
    "Model(Mesh.regular(300), Sobolev.axial(1, 3))": r"2\*\*24",
    "Mesh(*[[0, 1]] * 9)": "1 to 8",
    "Sobolev([(1,) * 9])": "1 to 8",
    "Sobolev.bounded_variation(100)": "1 to 8",
    "Sobolev.total(100, 8)": "0 to 10",
    "Sobolev(11)": "0 to 10",
    "Model(Mesh.regular(50), Sobolev(1, 2), k=11)": "0 to 10",
    "Model(MESH, Sobolev.axial(1, 4, 2), k=8)": "4096",
    "Model(Mesh.regular(4097), Sobolev(1), interpolation=Basis(len))": "4096",
}


@pytest.mark.parametrize(("source", "message"), (WRONG | PAST_LIMITS).items())
def test_a_wrong_declaration_is_refused_before_anything_is_allocated(source, message):
    names = vars(mbs) | {"MESH": MESH, "inf": inf, "nan": nan}
    tracemalloc.start()
    try:
        with pytest.raises(mbs.SpecError, match=message):
            eval(source, names)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_the_limits_themselves_are_allowed():
    assert Model(Mesh.regular((4096, 4096)), Sobolev.axial(10, 2, 2), k=10).k == 10
    assert Model(Mesh.regular(8), Sobolev.axial(1, 8)).k == 0
    assert Model(Mesh.regular(8), Sobolev.axial(1, 4, 2), k=7).k == 7


def test_errors_form_one_family():
    assert all(issubclass(e, mbs.MbsError) for e in (mbs.SpecError, mbs.DataError, mbs.SolverError))
    assert issubclass(mbs.SpecError, ValueError) and issubclass(mbs.DataError, ValueError)


def test_heavy_libraries_load_only_when_needed():
    script = """
import sys
import mbs_model as mbs

def loaded():
    return [m for m in ("cvxpy", "numba", "matplotlib", "sklearn", "dask") if m in sys.modules]

curve = mbs.Model(mbs.Mesh.regular(9), mbs.Sobolev(2))
print(loaded())
x, y = range(20), [i % 3 for i in range(20)]
curve.fit(x, y, 0.1, solver="admm").predict(x)
curve.fit(x, y, 0.1, solver=mbs.ADMM(variant="paper"))
curve.tune(x, y, lams=3).best.df
mbs.Model(curve.mesh, curve.penalty, loss=mbs.Poisson()).path(x, y, 3, solver="admm")
mbs.Model(curve.mesh, mbs.Sobolev.total(2, 2)).fit(list(zip(x, y)), [i % 7 for i in x], 0.1)
print(loaded())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("[]\n['numba']\n", "")
