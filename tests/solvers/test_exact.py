"""Curves at sizes, orders and spacings where the normal equations fail."""

import subprocess
import sys

import numpy as np
import pytest
from backwards import build, smooth
from scipy import linalg

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

EXCESS = 1e-9


def knots_of(spacing, size, rng):
    if spacing == "even":
        return np.linspace(0, 1, size)
    knots = np.sort(rng.random(size))
    if spacing == "tied":
        knots[1::7] = knots[:-1:7] + 1e-12
    return np.unique(knots)


def noisy_doppler(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return x, np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05)) + 0.05 * rng.normal(size=n)


def assert_solves(built, knots, order, k):
    fit = Model(Mesh(knots), Sobolev(order), k).fit(built.x, built.y, built.lam, solver="admm")
    scale = max(built.optimum, 1e-4 * built.y.var())
    assert fit.converged
    assert abs(fit.objective - built.optimum) <= EXCESS * scale
    assert np.mean((fit.predict(built.x) - built.fitted) ** 2) <= EXCESS * scale
    assert fit.gap <= EXCESS * scale
    return fit


@pytest.mark.parametrize("runs", [3, 30])
@pytest.mark.parametrize("rows", ["at knots", "at some knots", "between knots"])
@pytest.mark.parametrize("spacing", ["even", "uneven", "tied"])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_a_known_optimum_is_found(order, spacing, rows, runs):
    rng = np.random.default_rng(order)
    knots, k = knots_of(spacing, 1500, rng), 0
    x = knots if rows == "at knots" else knots[rng.random(len(knots)) < 0.4]
    if rows == "between knots" and order > 1:
        x, k = np.sort(rng.uniform(knots[0], knots[-1], 900)), order - 1
    assert_solves(build(knots, x, order, k, runs), knots, order, k)


@pytest.mark.parametrize(
    ("order", "spacing", "runs"), [(1, "tied", 500), (3, "uneven", 300), (5, "even", 4)]
)
def test_a_known_optimum_and_its_breakpoints_on_1e5_knots(order, spacing, runs):
    knots = knots_of(spacing, 10**5, np.random.default_rng(0))
    built = build(knots, knots, order, 0, runs)
    fit = assert_solves(built, knots, order, order - 1)
    centres = [np.median(knots[row : row + order + 1]) for row in built.support]
    np.testing.assert_allclose(fit.breakpoints, centres, rtol=1e-12)
    assert fit.df == runs + order


@pytest.mark.parametrize("rows", [60, 2000])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_every_lam_of_a_path_is_certified_and_matches_a_cold_start(order, rows):
    x, y = noisy_doppler(rows)
    model = Model(Mesh.regular(1000), Sobolev(order))
    path = model.path(x, y, 25, solver="admm")
    assert all(fit.gap <= EXCESS * max(fit.objective, 1e-4 * y.var()) for fit in path)
    for fit in path[::6]:
        assert model.fit(x, y, fit.lam).objective == pytest.approx(fit.objective, rel=EXCESS)


@pytest.mark.parametrize("kind", ["tensor", "spline", "rising", "periodic"])
@pytest.mark.parametrize("order", [3, 5])
def test_every_interpolation_matches_clarabel(order, kind):
    x, y = noisy_doppler(500)
    mesh = Mesh.regular(201, (0, 1), periodic=kind == "periodic")
    model = Model(mesh, Sobolev(order), interpolation="auto" if kind == "periodic" else kind)
    path = model.path(x, y, 5, solver="admm")
    for ours, theirs in zip(path, model.path(x, y, path.lams, solver="clarabel"), strict=True):
        assert ours.objective <= theirs.objective * (1 + EXCESS)
        assert ours.objective >= theirs.objective - theirs.gap - EXCESS * ours.objective
        assert ours.gap <= EXCESS * ours.objective


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_lam_max_is_where_the_first_breakpoint_appears(order):
    x, y = noisy_doppler(20_000)
    model = Model(Mesh.at_data(), Sobolev(order))
    lam_max = model.lam_max(x, y)
    flat, bent = model.path(x, y, [lam_max, lam_max * (1 - 1e-6)])
    assert (len(flat.breakpoints), len(bent.breakpoints) > 0) == (0, True)
    polynomial = np.polynomial.Polynomial.fit(x, y, order - 1)
    np.testing.assert_allclose(flat.predict(x), polynomial(x), atol=1e-10)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("cycles", [3, 3000])
def test_direct_shrinks_a_wave_by_its_transfer_function(order, cycles):
    """Far from the ends, a smoother on an even mesh is a filter; here it halves the wave."""
    size = 10**5
    x = np.arange(size)
    frequency = 2 * np.pi * 20 * cycles / size if cycles < 100 else 2 * np.pi * cycles / size
    wave, lam = np.sin(frequency * x), (2 * np.sin(frequency / 2)) ** (-2 * order) / size
    fit = Model(Mesh.at_data(), Sobolev(order, ell=2)).fit(x, wave, lam, solver="direct")
    middle = slice(2 * size // 5, 3 * size // 5)
    np.testing.assert_allclose(fit.values[middle], wave[middle] / 2, atol=1e-8)


@pytest.mark.parametrize("lam", [1e10, 1e40, 1e300])
@pytest.mark.parametrize("kind", ["tensor", "spline"])
def test_direct_tends_to_the_polynomial(kind, lam):
    x, y = noisy_doppler(5000)
    fit = Model(Mesh.regular(3000), Sobolev(4, ell=2), interpolation=kind).fit(
        x, y, lam, solver="direct"
    )
    np.testing.assert_allclose(fit.predict(x), np.polynomial.Polynomial.fit(x, y, 3)(x), atol=1e-9)
    assert fit.df == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("lam", [1e-20, 1e-30])
def test_direct_tends_to_the_smoothest_interpolant(lam):
    x, y = np.linspace(0, 1, 12) ** 1.3, np.sin(np.arange(12))
    model = Model(Mesh.regular(100), Sobolev(2, ell=2))
    matrices = model.discretize(x)
    rows, bends = matrices.interpolation.toarray(), matrices.differences[(2,)][0].toarray()
    some, free = linalg.lstsq(rows, y)[0], linalg.null_space(rows)
    smoothest = some - free @ linalg.lstsq(bends @ free, bends @ some)[0]
    np.testing.assert_allclose(model.fit(x, y, lam, solver="direct").values, smoothest, atol=1e-4)


@pytest.mark.filterwarnings("ignore::mbs_model.ConvergenceWarning")
@pytest.mark.parametrize("ell", [1, 2])
def test_a_vanishing_lam_with_empty_cells_is_never_wrong_in_silence(ell):
    x, y = noisy_doppler(300)
    model = Model(Mesh.regular(500), Sobolev(3, ell))
    larger, vanishing = model.path(x, y, [1e-20, 1e-300], solver="admm" if ell == 1 else "direct")
    assert not vanishing.converged or vanishing.objective <= larger.objective


@pytest.mark.parametrize("constraint", [mbs.Concave(), mbs.Increasing()])
def test_a_constrained_spline_converges_on_uneven_knots(constraint):
    x, y = noisy_doppler(400)
    path = Model(Mesh.at_data(), Sobolev(3), constraints=constraint).path(x, y, 4)
    order, sign = (2, -1) if constraint == mbs.Concave() else (1, 1)
    for fit in path:
        assert fit.converged
        assert (sign * fit.predict(np.linspace(0.01, 0.99, 5000), order)).min() > -1e-4


# A shell starts background jobs with the signal ignored.
HANDLED = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
INTERRUPTED = """
import signal, threading, numpy as np, mbs_model as mbs
x, y = np.random.default_rng(0).random((2, 10**5))
model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(3))
model.fit(x, y, 1e-15)
threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
try:
    for _ in range(100):
        model.fit(x, y, 1e-15)
except KeyboardInterrupt:
    print("interrupted")
"""


def test_an_interrupt_ends_a_long_solve():
    """In a process of its own, since other tests' libraries set handlers for the signal."""
    assert (
        subprocess.check_output([sys.executable, "-c", HANDLED + INTERRUPTED]).strip()
        == b"interrupted"
    )


@pytest.mark.filterwarnings("ignore::mbs_model.ConvergenceWarning")
@pytest.mark.parametrize("far", [1e4, 1e9])
@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_direct_with_one_row_far_out_matches_exact_arithmetic(order, far):
    x, y = np.append(np.linspace(0, 1, 29) ** 1.2, far), np.sin(np.arange(30))
    model = Model(Mesh.at_data(), Sobolev(order, ell=2))
    for fit in model.path(x, y, [1e6, 1e-2**order, 1e-4**order], solver="direct"):
        if fit.converged or order <= 3:  # at higher orders such a knot can be past double precision
            np.testing.assert_allclose(fit.values, smooth(x, y, order, fit.lam), atol=1e-6)


@pytest.mark.parametrize("far", [1e4, 1e9])
@pytest.mark.parametrize(("order", "ell"), [(2, 1), (3, 1), (2, 2), (3, 2)])
def test_a_path_converges_with_one_row_far_out(order, ell, far):
    x, y = noisy_doppler(300)
    path = Model(Mesh.at_data(), Sobolev(order, ell)).path(np.append(x, far), np.append(y, 0), 8)
    assert {fit.solver for fit in path} == {"admm" if ell == 1 else "direct"}
    assert path[-1].objective < path[0].objective / 5


@pytest.mark.parametrize("periodic", [False, True])
def test_a_signal_in_the_last_digits_of_y_is_not_taken_for_rounding(periodic):
    x, y = np.arange(6), np.array([0.0, 0, 3, 3, 0, 1])
    model = Model(Mesh.regular(6, (0, 6 if periodic else 5), periodic), Sobolev(2))
    assert model.lam_max(x, y + 1e15) == pytest.approx(model.lam_max(x, y))
    assert model.fit(x, y + 1e15, 0.1).objective == pytest.approx(model.fit(x, y, 0.1).objective)


def test_osqp_in_threads_leaves_the_interrupt_working():
    threads = """
import joblib, numpy as np, mbs_model as mbs
x = np.linspace(0, 1, 99)
with joblib.parallel_config(backend="threading"):
    mbs.Model(mbs.Mesh.regular(9), mbs.Sobolev(2)).tune(x, x**2, lams=9, n_jobs=2, solver="osqp")
"""
    script = HANDLED + threads + INTERRUPTED
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"interrupted"
