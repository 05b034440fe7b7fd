"""The matrices O and D, and the interpolant that ``predict`` evaluates."""

import itertools
from math import inf, pi

import numpy as np
import pytest
import reference
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose, assert_array_equal
from samples import gaussians, sample, uneven
from scipy.integrate import quad

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

KINDS = "local", "tensor", "spline", "rising"
MESHES = {
    "even": Mesh(np.linspace(-1, 2, 13)),
    "uneven": Mesh(uneven(13)),
    "ring": Mesh(np.linspace(-1, 2, 12, endpoint=False), periods=[3]),
    "uneven ring": Mesh(uneven(12), periods=[1.07]),
    "plane": Mesh(uneven(7), np.linspace(0, 30, 7)),
    "cylinder": Mesh(uneven(7), np.arange(6), periods=[None, 6]),
    "cube": Mesh(uneven(5), np.arange(4), uneven(3, 1), periods=[None, 4, None]),
}
DEGREES = {1: (0, 1, 2, 3, 4, 6), 2: (0, 1, 2, 3), 3: (0, 1, 2)}
EVERY = [
    (name, kind, k)
    for name, mesh in MESHES.items()
    for kind in KINDS
    for k in DEGREES[len(mesh.shape)]
    if k or kind != "rising"
]
ORDINARY = [case for case in EVERY if not any(MESHES[case[0]].periods)]


def model_on(mesh, kind, k):
    return Model(mesh, Sobolev.axial(1, len(mesh.shape), ell=2), k, interpolation=kind)


def interpolant(mesh, kind, k, values):
    """The fit whose values are these."""
    return model_on(mesh, kind, k).fit(reference.nodes(mesh.axes), np.ravel(values), 0)


def inside(mesh, count, seed=0):
    """Random points; on a periodic axis, over several turns."""
    generator = np.random.default_rng(seed)
    return np.column_stack(
        [
            generator.uniform(*((-2 * period, 3 * period) if period else knots[[0, -1]]), count)
            for knots, period in zip(mesh.axes, mesh.periods, strict=True)
        ]
    )


def awkward(mesh, count=40):
    """Knots, midpoints, and points that rounding or a little more has moved off a midpoint."""
    generator, columns = np.random.default_rng(0), []
    for knots, period in zip(mesh.axes, mesh.periods, strict=True):
        knots = np.append(knots, knots[0] + period) if period else knots
        shares = 0.5 + np.array([-0.5, -1e-7, -1e-11, 0, 1e-11, 1e-7])
        line = np.append(knots[:-1] + np.outer(shares, np.diff(knots)), knots[-1])
        columns.append(line if len(mesh.axes) == 1 else generator.choice(line, count))
    return np.column_stack(columns)


@pytest.mark.parametrize(("name", "kind", "k"), EVERY)
def test_interpolation_matrix(name, kind, k):
    mesh = MESHES[name]
    x = np.vstack([inside(mesh, 20), awkward(mesh)])
    matrix = model_on(mesh, kind, k).discretize(x).interpolation
    assert_allclose(
        matrix.toarray(), reference.interpolation(mesh.axes, mesh.periods, x, k, kind), atol=1e-9
    )


@pytest.mark.parametrize(("name", "kind", "k"), EVERY)
def test_prediction_and_its_derivatives(name, kind, k):
    mesh = MESHES[name]
    x, values = inside(mesh, 6), np.random.default_rng(2).normal(size=mesh.shape)
    fit = interpolant(mesh, kind, k, values)
    assert_allclose(fit.values, values, atol=1e-10)
    for orders in itertools.product(range(k + 2), repeat=len(mesh.shape)):
        if sum(orders) <= k + 1:
            matrix = reference.interpolation(mesh.axes, mesh.periods, x, k, kind, orders)
            expected = matrix @ values.ravel()
            size = 1 + np.abs(expected).max()
            assert_allclose(fit.predict(x, orders), expected, atol=1e-8 * size, err_msg=str(orders))


@pytest.mark.parametrize(("name", "kind", "k"), ORDINARY)
def test_polynomials_are_reproduced(name, kind, k):
    mesh = MESHES[name]
    generator, dimension = np.random.default_rng(3), len(mesh.shape)
    coefficients = generator.normal(size=(k + 1,) * dimension)
    if kind == "local":
        coefficients *= np.indices(coefficients.shape).sum(axis=0) <= k
    evaluate = {1: polynomial.polyval, 2: polynomial.polyval2d}[dimension]
    x = inside(mesh, 50)
    fit = interpolant(mesh, kind, k, evaluate(*reference.nodes(mesh.axes).T, coefficients))
    assert_allclose(fit.predict(x), evaluate(*x.T, coefficients), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("kind", "k"), [c[1:] for c in EVERY if c[0] == "plane"])
def test_error_falls_at_the_rate_k_plus_one(kind, k, periodic, dimension):
    def wave(x):
        return np.sin(2 * pi * x.sum(axis=1) + 1)

    def error(cells):
        mesh = Mesh.regular((cells + (not periodic),) * dimension, (0, 1), periodic)
        fit = interpolant(mesh, kind, k, wave(reference.nodes(mesh.axes)))
        x = inside(mesh, 20_000)
        return np.abs(fit.predict(x) - wave(x)).max()

    assert np.log2(error(24) / error(48)) == pytest.approx(k + 1, abs=0.3)


@pytest.mark.parametrize("dimension", [1, 2])
def test_basis(dimension):
    mesh, basis = Mesh(*[uneven(5)] * dimension), gaussians(5, dimension)
    x, values = inside(mesh, 30), np.random.default_rng(0).normal(size=5**dimension)
    expected = reference.interpolation(mesh.axes, mesh.periods, x, 0, basis)
    matrix = model_on(mesh, basis, 0).discretize(x).interpolation
    assert_allclose(matrix.toarray(), expected, atol=1e-10)
    fit = interpolant(mesh, basis, 0, values)
    assert_allclose(fit.predict(x), expected @ values, atol=1e-9)
    assert fit.predict(x[:1] + 9) == pytest.approx(values[-1])
    assert np.isnan(fit.predict(x + 9, extrapolate="nan")).all()
    for options in ({"derivative": (1,) * dimension}, {"extrapolate": "linear"}):
        with pytest.raises(mbs.SpecError, match="Basis has no derivatives"):
            fit.predict(x, **options)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: np.column_stack([x, 2 * x, x**2]), "singular"),
        (lambda x: np.zeros((len(x), 3)), "singular"),
        (lambda x: np.vander(x, 2), r"shape \(3, 3\)"),
        (lambda x: np.vander(x, 3) * 1j, "real"),
        (lambda x: np.vander(x, 3) * np.nan, "finite"),
        (lambda x: None, "must return"),
    ],
)
def test_a_bad_basis_is_refused(fn, message):
    with pytest.raises(mbs.SpecError, match=message):
        Model(Mesh.regular(3), Sobolev(1), interpolation=mbs.Basis(fn)).fit(*sample(), 0.1)


def test_gridded_x_on_midpoints_goes_to_the_lower_knot():
    model = Model(Mesh.regular(51), Sobolev(1))
    for shift in (0, 0.1, 2020):
        matrix = model.discretize(shift + 0.1 * np.arange(101)).interpolation
        assert_array_equal(matrix.toarray().argmax(axis=1), np.arange(101) // 2)


@pytest.mark.parametrize(("name", "kind", "k"), [c for c in ORDINARY if c[2] < 4])
def test_extrapolation(name, kind, k):
    mesh = MESHES[name]
    values = np.random.default_rng(4).normal(size=mesh.shape)
    fit = interpolant(mesh, kind, k, values)
    low, high = (np.array([knots[end] for knots in mesh.axes]) for end in (0, -1))
    x = low + (high - low) * np.random.default_rng(5).uniform(-0.6, 1.6, (24, len(low)))
    edge, units = x.clip(low, high), np.eye(len(low), dtype=int)
    outside = (x != edge).any(axis=1)

    def at_edge(orders=None):
        matrix = reference.interpolation(mesh.axes, mesh.periods, edge, k, kind, orders)
        return matrix @ values.ravel()

    rise = sum((x - edge) @ unit * at_edge(tuple(unit)) for unit in units)
    assert_allclose(fit.predict(x), at_edge(), atol=1e-9)
    assert_allclose(fit.predict(x, extrapolate="linear"), at_edge() + rise, atol=1e-8)
    hidden = np.where(outside, np.nan, at_edge())
    assert_allclose(fit.predict(x, extrapolate="nan"), hidden, atol=1e-9)
    assert_allclose(fit.predict(edge, extrapolate="raise"), at_edge(), atol=1e-9)
    with pytest.raises(mbs.DataError, match=f"outside the mesh at row {outside.argmax()}"):
        fit.predict(x, extrapolate="raise")

    for how, unit, other in itertools.product(("constant", "linear"), units, [0 * low, *units]):
        step, other = 1e-6 * unit * (high - low), tuple(map(int, other))
        change = fit.predict(x + step, other, how) - fit.predict(x - step, other, how)
        slope = fit.predict(x, tuple(unit + other), how)
        assert_allclose(slope, change / (2 * step.sum()), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("how", ["constant", "linear", "nan", "raise"])
@pytest.mark.parametrize("name", ["uneven", "ring", "cylinder"])
def test_nan_predicts_nan(name, how):
    mesh = MESHES[name]
    fit, x = interpolant(mesh, "spline", 2, np.ones(mesh.shape)), inside(mesh, 3)
    x[1, -1] = np.nan
    assert_allclose(fit.predict(x, extrapolate=how), [1, np.nan, 1])
    assert fit.predict(x[:0], extrapolate=how).shape == (0,)


def test_infinite_x_predicts_the_limit():
    fit = interpolant(Mesh([0, 1, 2]), "tensor", 1, [1, 2, 4])
    assert_allclose(fit.predict([-inf, inf]), [1, 4])
    assert_allclose(fit.predict([-inf, inf], extrapolate="linear"), [-inf, inf])


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("name", MESHES)
def test_differences_and_penalty(name, rescale):
    mesh = MESHES[name]
    dimension = len(mesh.shape)
    orders = list(itertools.product(range({1: 6, 2: 4, 3: 2}[dimension]), repeat=dimension))
    scales = np.random.default_rng(0).uniform(size=len(orders))
    x, values = inside(mesh, 2), np.random.default_rng(1).normal(size=mesh.shape)
    for ell in (1, 1.5, 2, 10, inf):
        penalty = Sobolev(orders, ell, scales) + 0.5 * Sobolev.axial(1, dimension, ell=2)
        model = Model(mesh, penalty, 1, rescale=rescale)
        parts = model.discretize(x)
        expected = reference.Problem(model, mesh, x, [0, 0]).penalty(values)
        assert parts.penalty(values) == pytest.approx(expected, rel=1e-10)
    assert parts.mesh == mesh and set(parts.differences) == set(orders)
    for index, (matrix, weights) in parts.differences.items():
        dense, riemann = reference.differences(mesh.axes, mesh.periods, index, rescale)
        assert_allclose(matrix.toarray(), dense, atol=1e-11 * np.abs(dense).max())
        assert_allclose(weights, riemann, rtol=1e-12)


@pytest.mark.parametrize("warp", [1, 1.5])
@pytest.mark.parametrize("ell", [1, 1.5, 2, inf])
@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_penalty_converges_to_its_integral(order, ell, warp):
    def derivative(x):
        return 2**order * np.abs(np.sin(2 * x + order * pi / 2))

    exact = 2**order if ell == inf else quad(lambda x: derivative(x) ** ell, 0, 3, limit=200)[0]

    def error(size):
        knots = (np.linspace(1, 4 ** (1 / warp), size)) ** warp - 1
        parts = Model(Mesh(knots), Sobolev(order, ell)).discretize(knots)
        return abs(parts.penalty(np.sin(2 * knots)) / exact - 1)

    assert error(2000) < max(error(100) / 10, 1e-5) and error(2000) < 3e-3


def test_mixed_penalty_converges_to_its_integral():
    mesh = Mesh(2 * uneven(300), uneven(200, 1))
    parts = Model(mesh, Sobolev([(1, 2)], ell=2), 0).discretize([[0, 0]])
    values = np.outer(mesh.axes[0] ** 2, mesh.axes[1] ** 3)
    assert parts.penalty(values) == pytest.approx(32 / 3 * 12, rel=0.02)  # of (2a * 6b)^2


@pytest.mark.parametrize(("kind", "k"), [(kind, k) for kind in KINDS for k in (1, 2, 3)])
@pytest.mark.parametrize("ell", [1, 2])
def test_a_periodic_fit_has_no_seam(kind, k, ell):
    """Turning the data turns the fit, so the join is like every other knot."""
    model = Model(Mesh.regular(12, (0, 1), True), Sobolev(k + 1, ell), interpolation=kind)
    (x, y), at, lam = sample(200), np.linspace(0.01, 0.99, 37), 0.02 ** (ell * k + 1)
    fit, turned = model.fit(x, y, lam), model.fit(x + 0.5, y, lam)
    assert_allclose(turned.predict(at + 0.5), fit.predict(at), atol=1e-6)
    for order in range(k if kind == "spline" else 1):
        sides = fit.predict([-1e-17, -1e-12, 1e-12, 1 - 1e-12, 1], order, extrapolate="raise")
        assert_allclose(sides, fit.predict(0, order), atol=1e-6)
