"""Problems whose normal equations leave too few digits."""

import numpy as np
import pytest

import mbs_model as mbs
from mbs_model import Mesh, Sobolev

RNG = np.random.default_rng(0)
X = RNG.random((300, 2)) ** 2
Y = np.sin(6 * X[:, 0]) + X[:, 1] + RNG.normal(0, 0.3, 300)


@pytest.mark.parametrize(
    ("ell", "lam", "loss", "shape"),
    [
        (1.5, 1e-9, mbs.Squared(), []),
        (1, 1e-7, mbs.Quantile(0.3), []),
        (1, 1e-7, mbs.Huber(0.3), [mbs.Concave()]),
    ],
    ids=str,
)
def test_a_term_on_nearly_coincident_knots_is_as_exact_as_a_lone_curve(ell, lam, loss, shape):
    parts = {"mesh": Mesh.at_data(), "penalty": Sobolev(4, ell), "constraints": shape}
    alone = mbs.Model(**parts, loss=loss, rescale=True).fit(X[:, 0], Y, lam)
    term = mbs.Additive(mbs.Smooth(0, **parts), loss=loss).fit(X, Y, lam)
    assert term.converged and term.objective == pytest.approx(alone.objective, rel=1e-6)
    assert term.objective - term.gap <= alone.objective * (1 + 1e-12)


@pytest.mark.parametrize("lam", [1e11, 1e14])
def test_one_term_of_a_sum_may_outweigh_the_other_by_many_decades(lam):
    mesh, slopes = Mesh.regular(8), Sobolev.bounded_variation(2, 10, isotropic=True)
    planes = Sobolev.total(2, 2, isotropic=True)
    fit = mbs.Model(mesh, planes + slopes).fit(X, Y, lam, solver="interior_point")
    # A weight of 1000 already makes the fit a plane.
    same = mbs.Model(mesh, 1e3 / lam * planes + slopes).fit(X, Y, lam)
    assert fit.converged and fit.objective == pytest.approx(same.objective, rel=1e-6)
    assert fit.objective < np.var(Y) * (1 - 1e-3)


@pytest.mark.parametrize("far", [1e3, 1e5])
def test_a_far_knot_makes_no_false_breakpoints(far):
    x = np.append(X[1:, 0], far)
    fit = mbs.Model(Mesh.quantile(40), Sobolev(3)).fit(x, Y, 1e-6, solver="interior_point")
    ((rows, _),) = mbs.Model(fit.mesh, Sobolev(3)).discretize(x).differences.values()
    sizes = abs(rows @ fit.values) / abs(rows).sum(axis=1)
    assert (sizes > 1e-7).sum() <= len(fit.breakpoints) <= (sizes > 1e-11).sum() + 2 < 25
