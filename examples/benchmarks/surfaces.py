"""Surfaces, beside Clarabel on the Gram form, prox_tv and scikit-image."""

import warnings
from functools import partial

import numpy as np
from by_hand import by_hand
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

FOLD_SOLVES, TIMED_SOLVES = 300, 10


def gram_form(matrices, y, lam):
    stacked = sparse.vstack([sparse.diags_array(v) @ d for d, v in matrices.differences.values()])
    return by_hand(matrices.interpolation, stacked, y, lam)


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
        ("128^2, bounded_variation(2)", 128, mbs.Sobolev.bounded_variation(2), 0, 10),
        ("24^3, axial(1, 3)", 24, mbs.Sobolev.axial(1, 3), 0, 30),
        ("128^2, total(2, 2), k = 0", 128, mbs.Sobolev.total(2, 2), 0, 20),
        ("16^3, total(2, 3), k = 0", 16, mbs.Sobolev.total(2, 3), 0, 20),
        ("128^2, total(2, 2), k = 1", 128, mbs.Sobolev.total(2, 2), 1, 0),
    ):
        model = mbs.Model(mbs.Mesh.regular(size), penalty, k)
        beside_clarabel(f"{problem}, n = 1e5", model, len(penalty.orders[0]), target)


def surface_tuning():
    """Clarabel's 300 solves are timed on a sample: ten lams, evenly through the default path."""
    x, y, _ = surface_data(10**4, 2)
    for name, penalty, k in (
        ("bounded_variation(2)", mbs.Sobolev.bounded_variation(2), 0),
        ("total(2, 2), k = 0", mbs.Sobolev.total(2, 2), 0),
        ("total(2, 2), k = 1", mbs.Sobolev.total(2, 2), 1),
    ):
        model = mbs.Model(mbs.Mesh.regular(40), penalty, k)
        seconds, fit = timed(partial(model.fit, x, y))
        matrices, lams = model.discretize(x), model.path(x, y, TIMED_SOLVES).lams
        f = gram_form(matrices, y, fit.lam)
        value = np.mean((y - matrices.interpolation @ f) ** 2) + fit.lam * matrices.penalty(f)
        each = np.mean([once(partial(gram_form, matrices, y, lam))[0] for lam in lams])
        pair = Run(seconds, fit.objective), Run(FOLD_SOLVES * each, value)
        report(f"lam chosen, 40^2, {name}", f"{FOLD_SOLVES} Clarabel, sampled", 30, [pair])


def empty_cells():
    """With 1e5 rows over half of the cells are empty. The ratio should be well above a tenth."""
    model = mbs.Model(mbs.Mesh.regular(405), mbs.Sobolev.axial(1, 2))
    few, many = (fitting(model, *surface_data(n, 2)[:2], 3e-3, "auto") for n in (10**5, 10**6))
    pair = Run(few.seconds, np.empty(0)), Run(many.seconds, np.empty(0))
    report("405^2, axial(1, 2), n = 1e5", "ours with n = 1e6", 0.1, [pair])


def noisy_image(size):
    nodes = np.indices((size, size), dtype=float).reshape(2, -1).T.copy()
    return nodes, *noisy(waves_and_ball, nodes / (size - 1), 0.3)[1:]


def isotropic():
    """Each side is timed to the objective at which the other stops by default."""
    problem, size = "512^2, isotropic", 512
    if (restoration := peer("skimage.restoration", problem)) is None:
        return
    nodes, y, truth = noisy_image(size)
    model = mbs.Model(mbs.Mesh.regular(size), mbs.Sobolev.axial(1, 2, isotropic=True))
    path = model.path(nodes, y, np.geomspace(4, 0.25, 7) / len(y))
    good = min(path, key=lambda fit: np.mean((fit.values.ravel() - truth) ** 2)).lam
    matrices, to_ours, to_theirs = model.discretize(nodes), [], []

    def theirs(lam, **options):
        image, weight = y.reshape(size, size), lam * len(y) / 2
        seconds, f = once(partial(restoration.denoise_tv_chambolle, image, weight, **options))
        return Run(seconds, np.mean((y - f.ravel()) ** 2) + lam * matrices.penalty(f))

    def capped(lam, steps):
        with warnings.catch_warnings(action="ignore", category=mbs.ConvergenceWarning):
            seconds, fit = timed(
                partial(model.fit, nodes, y, lam, solver=mbs.ADMM(max_iter=steps)), 0
            )
        return Run(seconds, fit.objective)

    for lam in (good * 10, good, good / 10):
        # The longest of these runs that is still short of our objective understates their time.
        ours, short = fitting(model, nodes, y, lam, "auto"), theirs(lam)
        for steps in (20, 40, 80, 160, 400, 1500):
            if (run := theirs(lam, eps=0, max_num_iter=steps)).objectives <= ours.objectives:
                break
            short = run
        to_ours.append((ours, short))
        default = theirs(lam)
        runs = (capped(lam, steps) for steps in (1, 2, 3, 5, 7, 10, 14, 20, 10_000))
        to_theirs.append((next(r for r in runs if r.objectives <= default.objectives), default))
    report(f"{problem}, to our objective", "scikit-image, at least", 3, to_ours)
    report(f"{problem}, to its default's", "scikit-image", 0, to_theirs)


def image():
    problem, size = "512^2, one row per node, axial(1, 2)", 512
    if (prox_tv := peer("prox_tv", problem)) is None:
        return
    nodes, y, truth = noisy_image(size)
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
