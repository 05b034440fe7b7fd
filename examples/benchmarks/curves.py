"""Curves, beside glmgen, CVXPY, Clarabel, NumPy and whittaker-eilers."""

import shutil
import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from harness import Run, curve_data, fitting, once, peer, report, three_lams, timed

import mbs_model as mbs

GLMGEN = """
suppressMessages(library(glmgen))
xy <- matrix(readBin("in", "double", 1e8), ncol = 2)
call <- function() suppressWarnings(trendfilter(xy[, 1], xy[, 2], k = {degree}L))
seconds <- c()
while (sum(seconds) < 2 && length(seconds) < 15) {{
  start <- Sys.time()
  fit <- call()
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}}
writeBin(c(min(seconds), fit$lambda, fit$beta), "out")
"""


def run_glmgen(x, y, order):
    """Its time for a default path, its lams in our units, and its fits; None if it cannot run."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([x, y]).tofile(Path(folder, "in"))
        script = GLMGEN.format(degree=order - 1)
        if subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True).returncode:
            return None
        out = np.fromfile(Path(folder, "out"))
    return out[0], out[1:51] * 2 / len(x), out[51:].reshape(50, -1)


def objective(matrices, y, lam, values):
    return np.mean((y - matrices.interpolation @ values) ** 2) + lam * matrices.penalty(values)


def glmgen():
    x, y, _ = curve_data(10**4, even=True)
    for order, target in {1: 1, 2: 10, 3: 5, 4: 4}.items():
        problem = f"path, n = m = 1e4, order {order}"
        if (result := run_glmgen(x, y, order)) is None:
            print(f"{problem:<44}the R package glmgen is not installed")
            continue
        their_seconds, lams, fits = result
        model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(order))
        seconds, path = timed(partial(model.path, x, y, lams, solver="admm"))
        # Differencing rounded values adds noise, which counts against the peer near lam_max.
        scored = partial(objective, model.discretize(x), y)
        theirs = Run(their_seconds, [*map(scored, lams, fits)])
        report(problem, "glmgen", target, [(Run(seconds, [f.objective for f in path]), theirs)])


def by_hand(x, y, lam, size):
    from scipy import sparse

    step = np.ptp(x) / (size - 1)
    place = (x - x.min()) / step
    cell = np.minimum(place.astype(int), size - 2)
    entries = np.concatenate([cell + 1 - place, place - cell])
    where = np.tile(np.arange(len(x)), 2), np.concatenate([cell, cell + 1])
    f = cp.Variable(size)
    loss = cp.sum_squares(sparse.csr_array((entries, where)) @ f - y) / len(x)
    cp.Problem(cp.Minimize(loss + lam / step * cp.norm1(cp.diff(f, 2)))).solve("CLARABEL")
    return f.value


def general_solvers():
    x, y, truth = curve_data(10**5)
    model = mbs.Model(mbs.Mesh.regular(1000), mbs.Sobolev(2), k=1)
    lams, matrices = three_lams(model, x, y, truth), model.discretize(x)
    ours, theirs = [fitting(model, x, y, lam, "admm") for lam in lams], []
    for lam in lams:
        seconds, values = timed(partial(by_hand, x, y, lam, 1000))
        theirs.append(Run(seconds, objective(matrices, y, lam, values)))
    problem = "n = 1e5, m = 1000, order 2"
    report(problem, "CVXPY by hand", 100, list(zip(ours, theirs, strict=True)))
    theirs = [fitting(model, x, y, lam, "clarabel") for lam in lams]
    report(problem, "our Clarabel", 5, list(zip(ours, theirs, strict=True)))
    paths = [timed(partial(model.path, x, y, solver=solver)) for solver in ("admm", "clarabel")]
    pair = [Run(seconds, [fit.objective for fit in path]) for seconds, path in paths]
    report(f"path, {problem}", "our Clarabel", 20, [pair])


def many_rows():
    x, y, truth = curve_data(10**7)
    model = mbs.Model(mbs.Mesh.regular(1000), mbs.Sobolev(2), k=1)
    lams = np.array(three_lams(model, x[: 10**6], y[: 10**6], truth[: 10**6])) / 3
    cells = (x * 1000).astype(np.intp)
    theirs = Run(timed(partial(np.bincount, cells, y))[0], [])
    pairs = [(Run(fitting(model, x, y, lam, "admm").seconds, []), theirs) for lam in lams]
    report("n = 1e7, m = 1000, order 2", "np.bincount", 0.4, pairs)
    tracemalloc.start()
    model.fit(x, y, lams[1])
    print(f"    extra memory {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB (target: under 20)")
    tracemalloc.stop()


def whittaker():
    problem = "ell = 2, order 2, n = m = 1e6"
    if (eilers := peer("whittaker_eilers", problem)) is None:
        return
    _, y, truth = curve_data(10**6, even=True)
    x, model = np.arange(len(y), dtype=float), mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(2, ell=2))

    def smooth(lam, listed=y.tolist()):  # noqa: B008 (its quickest input, made outside the clock)
        return eilers.WhittakerSmoother(lam * len(y), 2, len(y)).smooth(listed)

    pairs = []
    for lam in three_lams(model, x, y, truth, factor=100):
        seconds, values = timed(partial(smooth, lam))
        value = np.mean((y - values) ** 2) + lam * np.sum(np.diff(values, 2) ** 2)
        pairs.append((fitting(model, x, y, lam, "direct"), Run(seconds, value)))
    report(problem, "whittaker-eilers", 2, pairs)


def losses():
    x, y, truth = curve_data(10**5)
    rng = np.random.default_rng(2)
    cases = {
        mbs.Logistic(): (rng.random(len(x)) < (chance := 1 / (1 + np.exp(-4 * truth))), chance),
        mbs.Poisson(): (rng.poisson(rate := np.exp(1 + 2 * truth)), rate),
        mbs.Huber(0.1): (truth + 0.1 * rng.standard_t(2, len(x)), truth),
    }
    for loss, (y, mean) in cases.items():
        for ell, solver in ((1, "admm"), (2, "direct")):
            model = mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(2, ell), loss=loss)
            lam = three_lams(model, x, y, mean)[1]
            seconds, fit = once(partial(model.fit, x, y, lam, solver="clarabel"))
            pair = fitting(model, x, y, lam, solver), Run(seconds, fit.objective)
            # The objectives of likelihoods may be negative, so count them from the lower less 1.
            low = min(run.objectives for run in pair) - 1 if loss == mbs.Poisson() else 0
            pair = [Run(run.seconds, run.objectives - low) for run in pair]
            report(
                f"{type(loss).__name__}, ell = {ell}, n = 1e5, m = 200", "our Clarabel", 20, [pair]
            )


def tuning():
    x, y, _ = curve_data(10**6)
    model = mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(2))
    ours, path = (timed(partial(call, x, y))[0] for call in (model.tune, model.path))
    report(
        "5-fold tuning, n = 1e6, m = 200",
        "ten of our paths",
        1,
        [(Run(ours, []), Run(10 * path, []))],
    )
