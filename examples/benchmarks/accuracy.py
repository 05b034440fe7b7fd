"""Test error and time of ``MeshRegressor()`` beside mgcv's GAM with REML.

Run ``python examples/benchmarks/accuracy.py``, or add ``development`` for the problems on which the
defaults were chosen. Times are processor seconds for one fit. "Less noise" is the ratio once the
error of the true function is taken from both sides.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from accuracy_problems import real, rscript, simulated

from mbs_model.sklearn import MeshRegressor

# Of our error over mgcv's. On smooth signals it is the error against the truth.
TARGETS = {"real": 1.1, "smooth": 1.0, "uneven": 0.85}

# Each split's rows are a column of 1 (train), 0 (test) or -1. R prints its error and its time.
GAM = """
suppressMessages(library(mgcv))
data <- read.csv("{folder}/data.csv"); roles <- read.csv("{folder}/roles.csv", header = FALSE)
for (role in roles) {{
  train <- data[role == 1, ]; test <- data[role == 0, ]
  time <- system.time(fit <- {call}, gcFirst = FALSE)
  cat(mean((test$y - predict(fit, test))^2), time[[1]] + time[[2]], "\\n")
}}
"""


def gam_calls(problem):
    """The GAMs to try: a sum of curves, and for several predictors one with interactions."""
    trains = [problem.x[train] for train, _ in problem.splits]
    rows, p = min(map(len, trains)), problem.x.shape[1]
    distinct = [min(len(np.unique(x[:, axis])) for x in trains) for axis in range(p)]
    # mgcv's default basis on real data; on signals, one large enough for REML to do the smoothing.
    size = {"real": 10, "smooth": 20, "uneven": 200 if p == 1 else 60}[problem.kind]
    sizes = [min(size, count, (rows - 2) // p) for count in distinct]
    curved = [f"x{axis}" for axis in range(p) if sizes[axis] > 2]
    basis = "tp" if problem.kind == "real" else "cr"  # a large thin-plate basis is slow to build
    terms = [f"s(x{a}, k={k}, bs='{basis}')" if k > 2 else f"x{a}" for a, k in enumerate(sizes)]
    formulas = [" + ".join(terms)]
    if problem.kind != "real" and p == 2:
        side = 10 if problem.kind == "smooth" else 20
        formulas.append(f"te(x0, x1, k={side})")
    elif problem.kind != "real" and p > 2:
        pairs = [f"ti({a}, {b})" for at, a in enumerate(curved) for b in curved[:at]]
        formulas.append(" + ".join(formulas + pairs))
    # bam with fREML maximises the same likelihood, and is far quicker on large bases.
    call = "gam(y ~ {}, data=train, method='REML')"
    if problem.kind != "real":
        call = "bam(y ~ {}, data=train, method='fREML')"
    return [call.format(formula) for formula in formulas]


def run_mgcv(problem):
    """The mean test error and time of the best of `gam_calls`."""
    roles = np.full((len(problem.y), len(problem.splits)), -1)
    for column, (train, test) in enumerate(problem.splits):
        roles[train, column], roles[test, column] = 1, 0
    header = ",".join([*(f"x{axis}" for axis in range(problem.x.shape[1])), "y"])
    with tempfile.TemporaryDirectory() as name:
        folder, table = Path(name), np.column_stack([problem.x, problem.y])
        np.savetxt(folder / "data.csv", table, delimiter=",", header=header, comments="")
        np.savetxt(folder / "roles.csv", roles, fmt="%d", delimiter=",")
        texts = [rscript(GAM.format(folder=folder.as_posix(), call=c)) for c in gam_calls(problem)]
    results = [tuple(np.loadtxt(t.splitlines(), ndmin=2).mean(axis=0)) for t in texts if t]
    return min(results, default=(np.nan, np.nan))


def run_ours(problem):
    """The mean test error and time of ``MeshRegressor()``."""
    results = []
    for train, test in problem.splits:
        start = time.process_time()
        regressor = MeshRegressor().fit(problem.x[train], problem.y[train])
        seconds = time.process_time() - start
        error = np.mean((problem.y[test] - regressor.predict(problem.x[test])) ** 2)
        results.append((error, seconds))
    return tuple(np.mean(results, axis=0))


def warm_up():
    """Load the compiled kernels, so that no timed fit pays for them."""
    x = np.random.default_rng(0).uniform(size=(300, 2))
    for p in (1, 2):
        MeshRegressor().fit(x[:, :p], x[:, 0] > 0.5)


def main(part="report"):
    has_mgcv = rscript("library(mgcv)") is not None
    if not has_mgcv:
        print("Rscript could not load mgcv, so its columns are empty.")
    warm_up()
    print(f"Mean squared error on held-out rows, and seconds a fit, on the {part} set\n")
    names = f"{'kind':>7}{'n':>6}{'p':>2}{'ours':>11}{'mgcv':>11}"
    print(f"{'':52}{names}  ratio  less noise  ours s  mgcv s")
    ratios = {}
    for problem in (*real(part), *simulated(part)):
        error, seconds = run_ours(problem)
        theirs, their_seconds = run_mgcv(problem) if has_mgcv else (np.nan, np.nan)
        excess = (error - problem.noise) / (theirs - problem.noise)
        ratio = excess if problem.kind == "smooth" else error / theirs
        ratios.setdefault(problem.kind, []).append(ratio)
        line = (
            f"{problem.name:52}{problem.kind:>7}{len(problem.splits[0][0]):6}{problem.x.shape[1]:2}"
            f"{error:11.4g}{theirs:11.4g}{error / theirs:7.2f}{excess:12.2f}"
            f"{seconds:8.2f}{their_seconds:8.2f}"
        )
        print(line.replace(" nan", "   -"), flush=True)
    for kind, values in ratios.items() if has_mgcv else ():
        target = TARGETS[kind]
        print(
            f"{kind}: geometric mean of the ratios {np.exp(np.mean(np.log(values))):.2f}; "
            f"{np.sum(np.less_equal(values, target))} of {len(values)} are at most {target}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
