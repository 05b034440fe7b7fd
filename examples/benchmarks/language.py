"""Weights, combinations, regions and operators, beside Clarabel on the problem typed by hand."""

import tracemalloc
from functools import partial

import numpy as np
from by_hand import by_hand, matrices_of, theirs
from harness import (
    Run,
    curve_data,
    doppler,
    noisy,
    once,
    report,
    surface_data,
    timed,
    waves_and_ball,
)
from scipy import sparse

import mbs_model as mbs

LAMS, D = 20, mbs.Derivative


def averages(starts, stops, points):
    """The operator that takes the mean of each run of points."""
    counts = stops - starts
    columns = np.concatenate([*map(np.arange, starts, stops)])
    parts = np.repeat(1 / counts, counts), columns, np.append(0, counts.cumsum())
    return sparse.csr_array(parts, (len(starts), points))


def line_problems(times=1):
    """By name: a model of 200 knots, x, y, any operator, and the ratio that it aims at."""
    mesh, (x, y, _) = mbs.Mesh.regular(200 * times), curve_data(10**4 * times)
    days, rng = np.linspace(0, 1, 1800 * times), np.random.default_rng(0)
    months = np.arange(0, len(days), 30)
    starts = rng.integers(len(days) - 300, size=500 * times)
    operators = {
        "60 means of 30 points": averages(months, months + 30, len(days)),
        "500 means that overlap": averages(
            starts, starts + rng.integers(10, 300, len(starts)), len(days)
        ),
    }
    penalties = {
        "a weight": (mbs.Sobolev(2, weight=lambda x: 0.05 + x**2), 40),
        "a weight with a zero": (mbs.Sobolev(2, weight=lambda x: abs(x - 0.5) > 0.005), 40),
        "a combination": (mbs.Sobolev(D(2) + 20**2 * D(0)), 10),
    }
    problems = {
        name: (mbs.Model(mesh, p), x, y, None, goal) for name, (p, goal) in penalties.items()
    }
    for name, matrix in operators.items():
        means = matrix @ doppler(days) + rng.normal(0, 0.03, matrix.shape[0])
        problems[name] = mbs.Model(mesh, mbs.Sobolev(2)), days, means, matrix, 10
    return problems


def language_lines():
    for name, (model, x, y, operator, target) in line_problems().items():
        lams = model.path(x, y, LAMS, operator=operator).lams
        seconds, path = timed(partial(model.path, x, y, lams, operator=operator))
        assert all(fit.converged for fit in path)
        pair = (
            Run(seconds, [fit.objective for fit in path]),
            theirs(*matrices_of(model, x, operator), y, lams, timed),
        )
        report(f"path, m = 200, {name}", "Clarabel by hand", target, [pair])


def language_growth():
    """The same paths at ten and a hundred times the size."""
    sizes = [line_problems(times) for times in (1, 10, 100)]
    for name in sizes[0]:
        cells = []
        for problems in sizes:
            model, x, y, operator, _ = problems[name]
            call = partial(model.path, x, y, operator=operator)
            seconds, path = timed(partial(call, LAMS))
            assert all(fit.converged for fit in path)
            tracemalloc.start()
            call(path.lams[[LAMS // 2]])
            cells.append(f"{seconds:>9.3f}s{tracemalloc.get_traced_memory()[1] / 1e6:>7.1f} MB")
            tracemalloc.stop()
        print(f"{name + ', x1, x10, x100':<40}{''.join(cells)}", flush=True)


def at_three_lams(problem, model, x, y, truth, operator, lams, target):
    """At the best of these lams against the truth, and at ten times and a tenth of it."""
    path, pairs = model.path(x, y, lams, operator=operator), []
    good = path.lams[np.argmin([np.mean((fit.predict(x) - truth) ** 2) for fit in path])]
    matrices = matrices_of(model, x, operator)
    by_hand(*(own[:9] for own in matrices), y[:9], good)  # warm-up
    for lam in good * np.array([10, 1, 0.1]):
        seconds, fit = timed(partial(model.fit, x, y, lam, operator=operator))
        assert fit.converged
        pairs.append((Run(seconds, fit.objective), theirs(*matrices, y, [lam], once)))
    report(problem, "Clarabel by hand", target, pairs)


def lake(x):
    """A disc, less a spit that reaches its middle."""
    return (((x - 0.5) ** 2).sum(axis=1) < 0.25) & ((abs(x[:, 1] - 0.5) > 0.03) | (x[:, 0] < 0.5))


def language_surfaces():
    mesh, data = mbs.Mesh.regular(128, (0, 1)), surface_data(10**5, 2)
    model = mbs.Model(mesh, mbs.Sobolev.axial(1, 2, weight=lambda x: 0.2 + x[:, 0] + x[:, 1] ** 2))
    at_three_lams("128^2, axial(1, 2), a weight, n = 1e5", model, *data, None, 30, 15)
    x = np.random.default_rng(0).random((2 * 10**5, 2))
    data = noisy(waves_and_ball, x[lake(x)][: 10**5], 0.3)
    model = mbs.Model(mesh.within(lake), mbs.Sobolev.axial(1, 2))
    at_three_lams("128^2, axial(1, 2), a region, n = 1e5", model, *data, None, 30, 15)


def blurred_image(size=96):
    """The pixels, their noisy blur by a binomial kernel of 5 x 5, the image, and the operator."""
    x = np.indices((size, size)).reshape(2, -1).T / (size - 1)
    image = (((x - 0.4) ** 2).sum(axis=1) < 0.06) + 0.6 * (abs(x - [0.7, 0.65]).max(axis=1) < 0.18)
    image += 0.4 * ((x[:, 0] < 0.12) & (np.sin(60 * x[:, 1]) > 0))
    along = sparse.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(size, size))
    along = sparse.diags_array(1 / along.sum(axis=1)) @ along
    blur = sparse.kron(along, along, "csr")
    return x, blur @ image + np.random.default_rng(0).normal(0, 0.05, len(x)), image, blur


def deblurring():
    model = mbs.Model(mbs.Mesh.regular(96), mbs.Sobolev.axial(1, 2))
    lams = np.geomspace(1e-2, 1e-5, 7)
    at_three_lams("deblurring 96^2, 5 x 5, axial(1, 2)", model, *blurred_image(), lams, 10)
