"""Surfaces, beside Clarabel on the Gram form and prox_tv."""

from functools import partial

import cvxpy as cp
import numpy as np
from harness import (
    Run,
    fitting,
    noisy,
    once,
    peer,
    report,
    surface_data,
    three_lams,
    timed,
    waves_and_ball,
)
from scipy import sparse

import mbs_model as mbs


def gram_form(matrices, y, lam):
    """Clarabel at its defaults, through CVXPY. The matrices O and D are made outside the clock."""
    rows = matrices.interpolation
    f = cp.Variable(rows.shape[1])
    loss = cp.quad_form(f, cp.psd_wrap(rows.T @ rows / len(y))) - (2 * y @ rows / len(y)) @ f
    stacked = sparse.vstack([sparse.diags_array(v) @ d for d, v in matrices.differences.values()])
    scale = rows.shape[1]  # to about one per node, without which its tolerances stop it early
    cp.Problem(cp.Minimize(scale * loss + cp.norm1(scale * lam * stacked @ f))).solve("CLARABEL")
    return f.value


def beside_clarabel(problem, model, p, target):
    x, y, truth = surface_data(10**5, p)
    matrices, pairs = model.discretize(x), []
    gram_form(mbs.Model(mbs.Mesh.regular(4), model.penalty).discretize(x), y, 1e-3)  # warm-up
    for lam in three_lams(model, x, y, truth):
        seconds, f = once(partial(gram_form, matrices, y, lam))
        value = np.mean((y - matrices.interpolation @ f) ** 2) + lam * matrices.penalty(f)
        pairs.append((fitting(model, x, y, lam, "admm"), Run(seconds, value)))
    report(problem, "Clarabel, Gram form", target, pairs)


def surfaces():
    for problem, size, penalty, k, target in (
        ("128^2, axial(1, 2)", 128, mbs.Sobolev.axial(1, 2), 0, 10),
        ("128^2, bounded_variation(2)", 128, mbs.Sobolev.bounded_variation(2), 0, 3),
        ("24^3, axial(1, 3)", 24, mbs.Sobolev.axial(1, 3), 0, 30),
        ("128^2, total(2, 2), k = 1", 128, mbs.Sobolev.total(2, 2), 1, 0),
    ):
        model = mbs.Model(mbs.Mesh.regular(size), penalty, k)
        beside_clarabel(f"{problem}, n = 1e5", model, len(penalty.orders[0]), target)


def image():
    problem, size = "512^2, one row per node, axial(1, 2)", 512
    if (prox_tv := peer("prox_tv", problem)) is None:
        return
    nodes = np.indices((size, size), dtype=float).reshape(2, -1).T.copy()
    _, y, truth = noisy(waves_and_ball, nodes / (size - 1), 0.3)
    model = mbs.Model(mbs.Mesh.regular(size), mbs.Sobolev.axial(1, 2))
    matrices, pairs = model.discretize(nodes), []

    def value(lam, f):
        return np.mean((y - f.ravel()) ** 2) + lam * matrices.penalty(f)

    def denoise(lam, sweeps):
        return prox_tv.tv1_2d(
            y.reshape(size, size), lam * len(y) / 2, n_threads=2, max_iters=sweeps
        )

    for lam in three_lams(model, nodes, y, truth):
        optimum, sweeps = model.fit(nodes, y, lam, solver=mbs.ADMM(tol=1e-7)).objective, 5
        while value(lam, denoise(lam, sweeps)) > optimum * (1 + 1e-5) and sweeps < 1000:
            sweeps = int(1.5 * sweeps)
        seconds, f = timed(partial(denoise, lam, sweeps))
        pairs.append((fitting(model, nodes, y, lam, "admm"), Run(seconds, value(lam, f))))
    report(problem, "prox_tv", 1, pairs)
