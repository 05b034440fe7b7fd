"""Paths of every kind of model on a line, beside Clarabel on the problem typed by hand."""

import shutil
import subprocess
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from harness import Run, curve_data, once, report, timed

import mbs_model as mbs

LAMS = 20
RQSS = """
suppressMessages(library(quantreg))
input <- readBin("in", "double", 1e8); lams <- input[1:{count}]
xy <- matrix(input[-(1:{count})], ncol = 2); x <- xy[, 1]; y <- xy[, 2]
fit <- function(lam) suppressWarnings(rqss(y ~ qss(x, lambda = lam), tau = 0.8))
invisible(fit(lams[1]))
cat(system.time(for (lam in lams) fit(lam))[[3]])
"""


def models(size):
    """Each model, with the ratio that it aims at."""
    mesh, ring = mbs.Mesh.regular(size), mbs.Mesh.regular(size, (0, 1), periodic=True)
    return {
        "Increasing": (mbs.Model(mesh, mbs.Sobolev(2), constraints=[mbs.Increasing()]), 10),
        "ell = 1.5": (mbs.Model(mesh, mbs.Sobolev(2, 1.5)), 10),
        "ell = inf": (mbs.Model(mesh, mbs.Sobolev(2, np.inf)), 10),
        "periodic": (mbs.Model(ring, mbs.Sobolev(2)), 10),
        "Quantile(0.8)": (mbs.Model(mesh, mbs.Sobolev(2), loss=mbs.Quantile(0.8)), 30),
        "spline, order 3": (mbs.Model(mesh, mbs.Sobolev(3), interpolation="spline"), 0),
    }


def data(name, n):
    """The Doppler signal; on a slope where the fit must rise."""
    x, y, _ = curve_data(n)
    return x, y + 2 * x * (name == "Increasing")


def by_hand(model, matrices, y, lams, constant=None):
    """One problem with a parameter, at Clarabel's defaults. O and D are made outside the clock."""
    rows, ((differences, widths),) = matrices.interpolation, matrices.differences.values()
    f, lam, ell = cp.Variable(rows.shape[1]), cp.Parameter(nonneg=True), model.penalty.ell
    if model.loss == mbs.Squared():
        loss = cp.quad_form(f, cp.psd_wrap(rows.T @ rows / len(y))) - (2 * y @ rows / len(y)) @ f
    else:
        residual = y - rows @ f
        loss = cp.sum(cp.abs(residual) / 2 + (model.loss.tau - 0.5) * residual) / len(y)
    unit = abs(differences).max()  # plain differences, without which Clarabel stops far short
    z = (differences / unit) @ f
    if ell == np.inf:
        penalty = unit * cp.norm_inf(z)
    else:
        penalty = unit**ell * widths @ (cp.abs(z) if ell == 1 else cp.abs(z) ** ell)
    shape = [cp.diff(f) >= 0] if model.constraints else []
    problem, values = cp.Problem(cp.Minimize(loss + (constant or lam) * penalty), shape), []
    for lam.value in lams:
        with warnings.catch_warnings(action="ignore"):  # its accuracy is in the table
            problem.solve("CLARABEL")
        values.append(f.value)
    return values


def each_by_hand(model, matrices, y, lams):
    """A new problem for each lam, as in the other benchmarks."""
    return [by_hand(model, matrices, y, [lam], lam)[0] for lam in lams]


def objective(model, matrices, y, lam, values):
    loss = model.loss.value(y, matrices.interpolation @ values).mean()
    return loss + lam * matrices.penalty(values)


def rqss_seconds(x, y, lams, knots):
    """quantreg puts a knot at each distinct x, so it gets x rounded to the nearest of ours."""
    if not shutil.which("Rscript"):
        return None
    rounded = knots[np.rint((x - knots[0]) / (knots[1] - knots[0])).astype(int)]
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([2 * len(x) * lams, rounded, y]).tofile(Path(folder, "in"))
        command = ["Rscript", "-e", RQSS.format(count=len(lams))]
        done = subprocess.run(command, cwd=folder, capture_output=True)
    return None if done.returncode else float(done.stdout)


def lines():
    for name, (model, target) in models(200).items():
        if not target:
            continue
        x, y = data(name, 10**4)
        matrices, lams = model.discretize(x), model.path(x, y, LAMS).lams
        seconds, path = timed(partial(model.path, x, y, lams))
        assert all(fit.converged for fit in path)
        ours = Run(seconds, [fit.objective for fit in path])
        clock = once if name.startswith("Quantile") else timed
        problem = f"path, n = 1e4, m = 200, {name}"
        for beside, call, goal in (
            ("Clarabel by hand", each_by_hand, target),
            ("with a cp.Parameter", by_hand, 0),
        ):
            seconds, values = clock(partial(call, model, matrices, y, lams))
            theirs = Run(seconds, [*map(partial(objective, model, matrices, y), lams, values)])
            report(problem, beside, goal, [(ours, theirs)])
        if name.startswith("Quantile"):
            if (seconds := rqss_seconds(x, y, lams, path[0].mesh.axes[0])) is None:
                print(f"{problem:<44}the R package quantreg is not installed")
            else:
                report(problem, "rqss", 0, [(Run(ours.seconds, []), Run(seconds, []))])


def lines_growth():
    """The same paths at ten and a hundred times the size."""
    for name in models(200):
        cells = []
        for times in (1, 10, 100):
            call = partial(models(200 * times)[name][0].path, *data(name, 10**4 * times), LAMS)
            seconds, path = (timed if times == 1 else once)(call)
            assert all(fit.converged for fit in path)
            tracemalloc.start()
            call.func(*call.args[:2], path.lams[[LAMS // 2]])
            cells.append(f"{seconds:>9.3f}s{tracemalloc.get_traced_memory()[1] / 1e6:>7.1f} MB")
            tracemalloc.stop()
        print(f"{name + ', x1, x10, x100':<36}{''.join(cells)}", flush=True)
