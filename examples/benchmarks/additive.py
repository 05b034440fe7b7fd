"""Additive models beside mgcv, with defaults and lam chosen: time, memory, and error.

Error is RMSE against the true function, on new rows. It needs R with mgcv.
"""

import sys
import tracemalloc

import numpy as np
from harness import timed
from mgcv import predictions

import mbs_model as mbs

NEW_ROWS = 5000
SMOOTH = [
    lambda x: 2 * np.sin(np.pi * x),
    lambda x: np.exp(2 * x),
    lambda x: 0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10,
    lambda x: 0 * x,
    lambda x: np.cos(2 * np.pi * x),
    lambda x: 2 * x,
    lambda x: 4 * (x - 0.5) ** 2,
    lambda x: np.tanh(6 * (x - 0.4)),
]  # the first four are Gu and Wahba's
SHARP = [
    lambda x: 2.0 * (x > 0.3) - 1.5 * (x > 0.7),
    lambda x: 1.5 * (np.abs(x - 0.5) < 0.12),
    lambda x: 6 * np.abs(x - 0.4),
    lambda x: 8 * np.maximum(x - 0.25, 0) - 14 * np.maximum(x - 0.6, 0),
]


def sample(functions, rows, noise, seed):
    """x and y, of which the last rows are new and have no noise."""
    generator = np.random.default_rng(seed)
    x = generator.random((rows + NEW_ROWS, len(functions)))
    y = sum(function(column) for function, column in zip(functions, x.T, strict=True))
    y[:rows] += noise * generator.normal(size=rows)
    return x, y


def theirs(call, x, y, runs):
    """mgcv's seconds and error."""
    train, formula = np.arange(len(y)) < len(y) - NEW_ROWS, [f"s(x{j})" for j in range(len(x.T))]
    call = call.format(f"y ~ {' + '.join(formula)}")
    ((predicted, seconds),) = predictions(call, x, y, [(train, ~train)], runs)
    return seconds, np.sqrt(np.mean((predicted - y[~train]) ** 2))


def ours(terms, x, y):
    seconds, fit = timed(lambda: mbs.Additive(*terms).fit(x[:-NEW_ROWS], y[:-NEW_ROWS]), 0.3)
    assert fit.converged
    return seconds, np.sqrt(np.mean((fit.predict(x[-NEW_ROWS:]) - y[-NEW_ROWS:]) ** 2))


def race(label, terms, call, samples, runs=1):
    results = [(ours(terms, x, y), theirs(call, x, y, runs)) for x, y in samples]
    (seconds, error), (their_seconds, their_error) = np.exp(np.log(results).mean(axis=0))
    print(
        f"{label:<44}{seconds:>8.3f}s{their_seconds:>8.3f}s{their_seconds / seconds:>8.1f}x"
        f"{error:>10.4f}{their_error:>10.4f}{error / their_error:>8.2f}",
        flush=True,
    )


GAM, BAM = 'gam({}, data = train, method = "REML")', "bam({}, data = train, discrete = TRUE)"


def moderate():
    samples = [sample(SMOOTH, 5000, 2.0, seed) for seed in range(3)]
    race("8 smooths, n = 5000 (10x; 1.1)", [mbs.Smooth(j) for j in range(8)], GAM, samples)


def long():
    terms, (x, y) = [mbs.Smooth(j) for j in range(8)], sample(SMOOTH, 10**6, 2.0, 0)
    race("8 smooths, n = 1e6 (3x)", terms, BAM, [(x, y)], 2)
    tracemalloc.start()
    mbs.Additive(*terms).fit(x, y)
    share = tracemalloc.get_traced_memory()[1] / (x.nbytes + y.nbytes)
    tracemalloc.stop()
    print(f"  the fit allocates at most {share:.2f} times the table's memory (3)")


def sharp():
    terms = [mbs.Smooth(j, penalty=mbs.Sobolev(order)) for j, order in enumerate((1, 1, 2, 2))]
    for rows in (500, 2000):
        samples = [sample(SHARP, rows, 0.5, seed) for seed in range(3)]
        race(f"jumps and kinks, n = {rows}, ell = 1 (0.7)", terms, GAM, samples)
    race("the same, n = 2000, ell = 2", [mbs.Smooth(j) for j in range(4)], GAM, samples)


def criteria():
    """Error under each criterion, over that under REML. It needs no R."""
    mesh, names = mbs.Mesh.regular(50), ("reml", "cv", "gcv", "bic")
    steps = [mbs.Smooth(j, mesh, mbs.Sobolev(order)) for j, order in enumerate((1, 1, 2, 2))]
    curves = [mbs.Smooth(j) for j in range(8)]
    for label, terms, functions, noise in (
        ("smooth", curves, SMOOTH, 2),
        ("sharp", steps, SHARP, 0.5),
    ):
        logs = np.zeros((6, len(names)))
        for seed, at in np.ndindex(logs.shape):
            x, y = sample(functions, 500, noise, seed)
            fit = mbs.Additive(*terms).tune(x[:500], y[:500], names[at]).best
            logs[seed, at] = np.log(np.mean((fit.predict(x[500:]) - y[500:]) ** 2)) / 2
        ratios = np.exp((logs - logs[:, :1]).mean(axis=0))
        print(f"{label}, n = 500:", *(f"{n} {r:.2f}" for n, r in zip(names, ratios, strict=True)))


PARTS = moderate, long, sharp, criteria


def main(parts=PARTS):
    print(f"{'problem (target)':<44}{'ours':>9}{'mgcv':>9}{'ratio':>9}", end="")
    print(f"{'error':>10}{'mgcv':>10}{'ratio':>8}")
    for part in parts:
        part()


if __name__ == "__main__":
    main([globals()[name] for name in sys.argv[1:]] or PARTS)
