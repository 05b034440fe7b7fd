"""``lam_max``, ``path``, and what a fit reports: degrees of freedom and breakpoints."""

import io
import pickle
import sys
from math import inf

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from samples import gaussians, sample, uneven

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev, _progress

MESH, RING = Mesh(uneven(14)), Mesh.regular(12, (0, 1), periodic=True)
SPARSE, PLANE = Mesh.regular(90, (0, 1)), Mesh(uneven(5), uneven(4, 1))


def posed(model, rows=60):
    """Data that suit the model, as arguments, and the dense problem."""
    x, y = sample(rows, len(model.penalty.terms[0].orders[0]), model.loss)
    data = {"x": x, "y": y, "weights": np.linspace(0.5, 2, rows)}
    return data, reference.Problem(model, model.discretize(x).mesh, **data)


def short(model):
    return repr(model).replace(repr(model.mesh), repr(model.mesh)[:12])[6:90]


@pytest.mark.parametrize("ell", [1, inf])
@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize(
    ("mesh", "kind"),
    [(MESH, "tensor"), (MESH, "spline"), (SPARSE, "tensor"), (Mesh.at_data(), "tensor")],
)
def test_lam_max_is_the_dual_norm_of_the_null_fits_gradient(mesh, kind, order, ell):
    model = Model(mesh, 3 * Sobolev(order, ell), interpolation=kind)
    data, dense = posed(model, 30)
    (_, differences, widths), root = dense.blocks[0][0], np.sqrt(dense.weights)
    free = dense.design @ np.vander(dense.axes[0], order)
    residual = dense.y - free @ np.linalg.lstsq(root[:, None] * free, root * dense.y)[0]
    dual = np.linalg.lstsq(differences.T, 2 * (dense.weights * residual) @ dense.design)[0]
    expected = np.abs(dual / widths).max() if ell == 1 else np.abs(dual).sum()
    assert model.lam_max(**data) == pytest.approx(expected / 3, rel=1e-6)


WITH_LAM_MAX = [
    Model(MESH, Sobolev(2)),
    Model(RING, Sobolev(1)),
    Model(RING, Sobolev(2, inf)),
    Model(MESH, Sobolev(1) + Sobolev(3)),
    Model(MESH, Sobolev(1) + Sobolev(2, inf)),
    Model(MESH, Sobolev(2), interpolation=gaussians(14)),
    Model(MESH, Sobolev(2), constraints=[mbs.Increasing()]),
    Model(MESH, Sobolev(1), constraints=[mbs.Bounded(0.7)]),
    *(
        Model(MESH, Sobolev(2), loss=loss)
        for loss in (mbs.Quantile(0.3), mbs.Huber(0.1), mbs.Logistic(), mbs.Poisson())
    ),
    Model(MESH, Sobolev(0), loss=mbs.Poisson()),
    Model(PLANE, Sobolev.axial(1, 2)),
    Model(PLANE, Sobolev.total(2, 2, inf)),
    Model(PLANE, Sobolev([(1, 1)]), k=1),
]


@pytest.mark.parametrize("model", WITH_LAM_MAX, ids=short)
def test_the_penalty_is_zero_at_lam_max_and_not_far_below(model):
    data, dense = posed(model)
    top = model.lam_max(**data)
    at_top, below = (model.fit(lam=lam, **data) for lam in (top, top / 20))
    assert top * dense.penalty(at_top.values) < 1e-5 < top * dense.penalty(below.values)
    assert model.path(lams=2, **data).lams[0] == pytest.approx(top)


@pytest.mark.parametrize("penalty", [Sobolev(1, 2), Sobolev(1, 1.01), Sobolev(1) + Sobolev(2, 2)])
def test_other_ell_have_no_lam_max(penalty):
    with pytest.raises(mbs.SpecError, match="no lam_max.*path"):
        Model(MESH, penalty).lam_max(*sample())


def test_bounds_that_keep_the_penalty_above_zero_leave_no_lam_max():
    model = Model(MESH, Sobolev(0), constraints=[mbs.Bounded(1)])
    assert len(model.path(*sample(), 2)) == 2
    with pytest.raises(mbs.SpecError, match="no lam_max"):
        model.lam_max(*sample())


@pytest.mark.parametrize("ell", [1, 2])
@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Poisson()], ids=str)
def test_lam_at_the_ends_of_the_floats_gives_the_limits(loss, ell):
    model = Model(Mesh.regular(6), Sobolev(1, ell), loss=loss)
    x, y = sample(loss=loss)
    smooth, rough, free = model.path(x, y, [1e308, 1e-300, 0])
    assert_allclose(smooth.predict(x), y.mean())
    assert rough.objective == pytest.approx(free.objective, rel=1e-9)


SWEPT = [
    *(Model(MESH, Sobolev(order, ell)) for order in (1, 3) for ell in (1, 1.5, 2, 10, inf)),
    Model(MESH, Sobolev(1) + Sobolev(2, 2)),
    Model(RING, Sobolev(2, 2), loss=mbs.Poisson()),
    Model(MESH, Sobolev(2), loss=mbs.Huber(0.2)),
    Model(MESH, Sobolev(2, 2), loss=mbs.Absolute()),
    Model(PLANE, Sobolev.axial(1, 2)),
    Model(PLANE, Sobolev.total(2, 2, 2)),
]


@pytest.mark.parametrize("model", SWEPT, ids=short)
def test_a_path_runs_from_smooth_to_rough(model):
    data, dense = posed(model, 200)
    path = model.path(lams=6, **data)
    steps = np.diff(np.log(path.lams))
    assert len(path) == 6 and steps[0] < 0
    assert_allclose(steps, steps[0])

    def is_free(f):
        return [matrix @ f == 0 for blocks in dense.blocks for _, matrix, _ in blocks]

    roughest, smoothest = dense.loss(dense.solve(0)), dense.loss(dense.solve(0, is_free))
    shares = [(dense.loss(fit.values) - roughest) / (smoothest - roughest) for fit in path]
    assert shares[0] > 0.9 and shares[-1] < 0.1 and (np.diff(shares) < 1e-4).all()
    for fit in path[1::2]:
        assert fit.objective == pytest.approx(model.fit(lam=fit.lam, **data).objective, rel=1e-5)


def test_a_path_keeps_the_order_of_given_values():
    model, (x, y), lams = Model(MESH, Sobolev(2)), sample(), [1e-3, 1, 0, 1e-3, 1e-5]
    path = model.path(x, y, lams)
    assert path.lams.tolist() == lams == [fit.lam for fit in path]
    assert path[1:3].lams.tolist() == [1, 0] and path[-1].lam == 1e-5
    for fit in pickle.loads(pickle.dumps(path)):
        assert_allclose(fit.predict(x), model.fit(x, y, fit.lam).predict(x), atol=1e-8)
    assert len(model.path(x, y)) == 50 and len(model.path(x, y, np.int64(1))) == 1
    assert model.path(x, y, [3]).lams.tolist() == [3]


@pytest.mark.parametrize("ell", [1, 1.5, 2, inf])
def test_a_path_exists_when_the_smoothest_fit_is_perfect(ell):
    x = sample()[0]
    path = Model(MESH, Sobolev(2, ell)).path(x, 1 + 2 * x, 4)
    assert (path.lams > 0).all() and (np.diff(path.lams) < 0).all()
    assert_allclose([fit.predict(0.5) for fit in path], 2, atol=1e-6)


@pytest.mark.parametrize("lams", [0, -1, 0.5, [], "auto", [[1, 2]], 10**9], ids=str)
def test_bad_lams(lams):
    with pytest.raises(mbs.SpecError, match="lams"):
        Model(MESH, Sobolev(2)).path(*sample(), lams)


@pytest.mark.parametrize("lam", [1e-8, 1e-4, 1])
@pytest.mark.parametrize(
    "model",
    [
        Model(MESH, Sobolev(1, 2)),
        Model(SPARSE, Sobolev(2, 2), 3),
        Model(RING, Sobolev(0, 2) + Sobolev(2, 2), 2, interpolation="spline"),
        Model(Mesh.at_data(), Sobolev(1, 2)),
        Model(MESH, Sobolev(1, 2), interpolation=gaussians(14)),
        Model(PLANE, Sobolev.total(2, 2, 2), interpolation="local"),
        Model(Mesh.regular(4), Sobolev.axial(1, 3, 2)),
    ],
    ids=short,
)
def test_df_for_ell_2_is_the_trace_of_the_hat_matrix(model, lam):
    data, dense = posed(model)
    assert model.fit(lam=lam, **data).df == pytest.approx(dense.hat_trace(lam), rel=1e-6)


def test_df_on_a_large_mesh_is_a_close_and_repeatable_estimate():
    """On a torus with a row at each node, the eigenvalues of the penalty are known."""
    model = Model(Mesh.regular(80, (0, 80), periodic=True), Sobolev.axial(1, 2, ell=2))
    x, waves = reference.nodes([range(80)] * 2), 2 - 2 * np.cos(np.arange(80) * np.pi / 40)
    first, second = (model.fit(x, np.sin(x[:, 0]), 3 / len(x)).df for _ in range(2))
    assert first == second
    assert first == pytest.approx((1 / (1 + 3 * np.add.outer(waves, waves))).sum(), rel=0.02)


@pytest.mark.parametrize(
    ("model", "lam"),
    [
        (Model(Mesh.at_data(), Sobolev(1)), 1e-2),
        (Model(Mesh.at_data(), Sobolev(3)), 1e-6),
        (Model(SPARSE, Sobolev(1)), 1e-2),
        (Model(SPARSE, Sobolev(2)), 1e-4),
        (Model(MESH, Sobolev(0)), 0.5),
        (Model(MESH, Sobolev(2)), 10),
        (Model(Mesh.regular(4), Sobolev(2)), 0),
        (Model(MESH, Sobolev(3), interpolation="spline"), 1e-5),
        (Model(MESH, Sobolev(1) + 0.1 * Sobolev(2)), 3e-3),
        (Model(RING, Sobolev(2)), 1e-3),
        (Model(Mesh.regular(7), Sobolev.axial(1, 2)), 3e-2),
        (Model(PLANE, Sobolev.total(2, 2)), 3e-3),
        (Model(MESH, Sobolev(2), loss=mbs.Huber(0.2)), 1e-3),
        (Model(MESH, Sobolev(2, 2), loss=mbs.Huber(0.2)), 1e-4),
        (Model(MESH, Sobolev(1), loss=mbs.Poisson()), 3e-2),
        (Model(MESH, Sobolev(2, 2), loss=mbs.Poisson()), 1e-4),
    ],
    ids=lambda value: short(value) if isinstance(value, Model) else None,
)
def test_df_is_the_divergence_of_the_fit(model, lam):
    data, _ = posed(model, 25)
    data["y"] += np.linspace(0, 0.1, 25)  # breaks ties, at which the fit has no derivative
    x, y, step = data["x"], data.pop("y"), 1e-4
    precise = "auto" if model.penalty.terms[0].ell == 2 else mbs.ADMM(tol=1e-12)

    def fitted(y):
        return model.fit(y=y, lam=lam, solver=precise, **data).predict(x)

    divergence = sum((fitted(y + step * unit) - fitted(y)) @ unit / step for unit in np.eye(25))
    for solver in ("auto", "clarabel"):
        df = model.fit(y=y, lam=lam, solver=solver, **data).df
        assert df == pytest.approx(divergence, abs=0.05)


@pytest.mark.parametrize("model", [SWEPT[4], SWEPT[13]])
def test_where_there_is_no_df_criteria_that_need_it_say_so(model):
    assert model.fit(*sample(), 1e-3).df is None
    for criterion in ("gcv", "bic"):
        with pytest.raises(mbs.SpecError, match="degrees of freedom.*'cv'"):
            model.tune(*sample(), criterion)


@pytest.mark.parametrize("solver", ["admm", "clarabel", "osqp", "scs"])
@pytest.mark.parametrize("lam", [0, 1e-3])
@pytest.mark.parametrize(
    ("mesh", "order", "y", "breakpoints"),
    [
        (Mesh(range(7)), 1, [0, 0, 5, 5, 5, 1, 1], [1.5, 4.5]),
        (Mesh([0, 1, 3, 4, 8]), 2, [3, 2, 0, 1, 5], [3]),
        (Mesh(range(5)), 2, [1, 2, 3, 4, 5], []),
        (Mesh(range(6)), 3, [0, 0, 0, 0, 2, 6], [2.5]),
        (Mesh.regular(4, (0, 4), True), 1, [4, 0, 0, 0], [0.5, 3.5]),
    ],
)
def test_breakpoints(mesh, order, y, breakpoints, lam, solver):
    fit = Model(mesh, Sobolev(order)).fit(mesh.axes[0], y, lam, solver=solver)
    assert_array_equal(fit.breakpoints, breakpoints)


def test_only_a_curve_with_ell_1_has_breakpoints():
    assert Model(MESH, Sobolev(1, 2)).fit(*sample(), 0.1).breakpoints is None
    assert Model(PLANE, Sobolev.axial(1, 2)).fit(*sample(50, 2), 0.1).breakpoints is None


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_only_in_a_terminal(is_terminal, monkeypatch, capsys):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    Model(MESH, Sobolev(2)).path(*sample(), 7)
    Model(MESH, Sobolev(2, 1.5)).tune(*sample(), lams=[1, 2], folds=3)
    shown = stream.getvalue()
    assert ("/7" in shown and "/3" in shown) if is_terminal else not shown
    assert not capsys.readouterr().out
