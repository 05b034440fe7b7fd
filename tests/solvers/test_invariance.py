"""What may and may not change a fit at a given lam."""

from dataclasses import dataclass
from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from samples import able, sample

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

LOSSES = mbs.Squared(), mbs.Huber(0.5), mbs.Poisson()
# An excess of 1e-5, the loosest that is promised here, moves a fit by about its square root.
CLOSE = {"rtol": 0, "atol": 3e-3}
ROUNDING = {"rtol": 0, "atol": 1e-7}  # for the exact solvers; x + 2**20 has ten digits left


@dataclass
class Case:
    model: Model
    rows: int
    seed: int
    lam: float

    def data(self):
        dimension = len(self.model.penalty.orders[0])
        x, y = sample(self.rows, dimension, self.model.loss, self.seed)
        return np.round(x * 64) / 64, y  # with ties, and on midpoints; a shift is exact


@st.composite
def cases(draw, losses=LOSSES, rescale=None):
    dimension, order = draw(st.sampled_from([(1, 1), (1, 2), (1, 3), (2, 1), (2, 2)]))
    size = draw(st.integers(4, 30 if dimension == 1 else 6))
    meshes = [Mesh.regular(size), Mesh.quantile(size), *[Mesh.at_data()] * (dimension == 1)]
    ell = draw(st.sampled_from([1, 2, 1.5, inf]))
    model = Model(
        draw(st.sampled_from(meshes)),
        Sobolev.total(order, dimension, ell),
        interpolation=draw(st.sampled_from(["tensor", "local", "spline"])),
        rescale=draw(st.booleans()) if rescale is None else rescale,
        loss=draw(st.sampled_from(losses)),
    )
    lam = 10.0 ** (draw(st.integers(-1, 1)) - order * (1 if ell == inf else ell))
    return Case(model, draw(st.integers(30, 70)), draw(st.integers(0, 999)), lam)


def assert_same(first, x, second, other_x):
    assert second.objective == pytest.approx(first.objective, rel=1e-5, abs=1e-6)
    is_exact = {first.solver, second.solver} <= {"admm", "direct"} and first.gap is not None
    close = ROUNDING if is_exact and first.values.ndim == 1 else CLOSE
    assert_allclose(second.predict(other_x), first.predict(x), **close)


@given(cases())
def test_row_order(case):
    x, y = case.data()
    order = np.random.default_rng(case.seed).permutation(len(y))
    assert_same(case.model.fit(x, y, case.lam), x, case.model.fit(x[order], y[order], case.lam), x)


@given(cases(), st.sampled_from([-3, 2020, 2**20]))
def test_shift_of_x(case, shift):
    x, y = case.data()
    moved = case.model.fit(x + shift, y, case.lam)
    assert_same(case.model.fit(x, y, case.lam), x, moved, x + shift)


@given(cases(rescale=True), st.lists(st.integers(-12, 12), min_size=2, max_size=2))
def test_units_of_x_under_rescale(case, powers):
    x, y = case.data()
    scaled = x * 10.0 ** np.array(powers[: x.ndim])
    assert_same(case.model.fit(x, y, case.lam), x, case.model.fit(scaled, y, case.lam), scaled)


@given(cases())
def test_an_integer_weight_is_that_many_copies(case):
    x, y = case.data()
    weights = np.random.default_rng(case.seed).integers(0, 4, len(y))
    copies = x.repeat(weights, axis=0), y.repeat(weights)
    weighted = case.model.fit(x, y, case.lam, weights=weights)
    assert_same(weighted, copies[0], case.model.fit(*copies, case.lam), copies[0])


@given(cases(losses=LOSSES[:1]), st.integers(-12, 12), st.sampled_from([-1, 1]))
def test_units_of_y(case, power, sign):
    (x, y), factor, ell = case.data(), 10.0**power, case.model.penalty.ell
    lam = case.lam * factor ** (2 - (1 if ell == inf else ell))
    plain, scaled = case.model.fit(x, y, case.lam), case.model.fit(x, sign * factor * y, lam)
    assert scaled.objective / factor**2 == pytest.approx(plain.objective, rel=1e-5)
    assert_allclose(scaled.predict(x) / (sign * factor), plain.predict(x), **CLOSE)


@given(cases(losses=LOSSES[:2]), st.sampled_from([-7, 1e4, 1e8]))
def test_shift_of_y(case, shift):
    x, y = case.data()
    plain, moved = case.model.fit(x, y, case.lam), case.model.fit(x, y + shift, case.lam)
    assert moved.objective == pytest.approx(plain.objective, rel=1e-5)
    assert_allclose(moved.predict(x) - shift, plain.predict(x), **CLOSE)


@given(cases(), st.integers(-8, 8))
def test_a_factor_may_move_from_lam_to_the_penalty(case, power):
    (x, y), model = case.data(), case.model
    options = {name: getattr(model, name) for name in ("interpolation", "rescale", "loss")}
    other = Model(model.mesh, 10.0**power * model.penalty, **options)
    assert_same(model.fit(x, y, case.lam), x, other.fit(x, y, case.lam / 10.0**power), x)


def test_a_penalty_of_order_0_does_not_follow_a_shift_of_y():
    model = Model(Mesh([0, 1]), Sobolev(0, ell=2))  # (y - f)^2 / 2 + lam f^2 at each knot
    assert_allclose(model.fit([0, 1], [100, 102], 0.5).values, [50, 51])


@pytest.mark.parametrize("ell", [1, inf])
def test_with_empty_cells_the_fit_at_the_data_is_unique_and_each_solver_repeats(ell):
    model, (x, y) = Model(Mesh.regular(70), Sobolev(1, ell)), sample(15)
    first = model.fit(x, y, 1e-2)
    for solver in able(model):
        fit = model.fit(x, y, 1e-2, solver=solver)
        assert_same(first, x, fit, x)
        assert_array_equal(model.fit(x, y, 1e-2, solver=solver).values, fit.values)
