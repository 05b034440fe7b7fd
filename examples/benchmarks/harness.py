"""Timing, test signals and the table that the speed benchmarks share."""

import importlib
import time
from typing import NamedTuple

import numpy as np

HEADER = (
    f"{'problem':<44}{'beside':<24}{'ours':>10}{'theirs':>10}{'ratio':>9}{'target':>8}"
    "  excess: ours, theirs"
)


class Run(NamedTuple):
    seconds: float
    objectives: np.ndarray


def timed(call, budget=1.0):
    """The least time of several calls after a warm-up, and the result. A slow call runs twice."""
    call()
    times = []
    while not times or (sum(times) < budget and len(times) < 15):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def once(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def peer(module, problem):
    """The peer's module; or None, with a line that says so."""
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"{problem:<44}{module} is not installed", flush=True)
        return None


def report(problem, beside, target, pairs):
    """One row: geometric mean times over (ours, theirs) pairs, and the worst excess of each."""
    ours, theirs = (
        np.exp(np.mean([np.log(pair[side].seconds) for pair in pairs])) for side in (0, 1)
    )
    objectives = np.hstack([[np.ravel(run.objectives) for run in pair] for pair in pairs])
    excess = (objectives / objectives.min(axis=0) - 1).max(axis=1, initial=0)
    shown = f"{excess[0]:.0e}, {excess[1]:.0e}" if objectives.size else "-"
    goal = f"{target:g}x" if target else "-"
    verdict = "" if theirs / ours >= target else "  MISSED"
    print(
        f"{problem:<44}{beside:<24}{ours:>9.4f}s{theirs:>9.4f}s{theirs / ours:>8.2f}x{goal:>8}"
        f"  {shown}{verdict}",
        flush=True,
    )


def fitting(model, x, y, lam, solver):
    seconds, fit = timed(lambda: model.fit(x, y, lam, solver=solver))
    assert fit.converged
    return Run(seconds, fit.objective)


def three_lams(model, x, y, truth, factor=10):
    """A smooth, a good and a rough lam. The good one is the best against the truth."""
    path = model.path(x, y, 30)
    good = path.lams[np.argmin([np.mean((fit.predict(x) - truth) ** 2) for fit in path])]
    return good * factor, good, good / factor


def doppler(x):
    return np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05))


def waves_and_ball(x):
    return np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + (((x - 0.5) ** 2).sum(axis=1) < 0.09)


def noisy(signal, x, noise):
    """x, y and the truth."""
    truth = signal(x)
    return x, truth + noise * np.random.default_rng(1).normal(size=len(x)), truth


def curve_data(n, even=False):
    return noisy(doppler, np.linspace(0, 1, n) if even else np.random.default_rng(0).random(n), 0.1)


def surface_data(n, p):
    return noisy(waves_and_ball, np.random.default_rng(0).random((n, p)), 0.3)
