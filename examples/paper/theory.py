"""The paper's theory, measured: how fast the mesh's errors fall, and its rule for m."""

import math
from functools import partial

import numpy as np
from harness import curve, exponential, log_axis, oracle, panels, rmse, sample

DEGREES = 0, 1, 2  # r = k throughout
KNOTS = np.array([9, 17, 33, 65, 129, 257])
FINE = 4097  # 16 times the finest mesh that is compared with it
DISTANCE_ROWS = 1000
RULE_ROWS = 100, 1000, 10_000
MULTIPLES = 1 / 4, 1 / 2, 1, 2, 4, 8  # of the rule's m; the last stands for the limit
SIMULATIONS = 50


def run(run):
    rates(run)
    rule(run)


def interpolation_error(m, k):
    """The largest error in interpolating the exponential from its values at the knots."""
    x = np.linspace(0, 1, 20_001)
    parts = curve(m, k, k).discretize(x)
    return np.abs(parts.interpolation @ exponential(parts.mesh.axes[0]) - exponential(x)).max()


def penalty_error(m, r):
    """The Riemann sum's error, as a share of the integral of derivative r + 1 of exp(πx)."""
    parts = curve(m, r, r).discretize([0, 1])
    integral = np.pi**r * (np.exp(np.pi) - 1)
    return abs(parts.penalty(exponential(parts.mesh.axes[0])) / integral - 1)


def distances(rng):
    """By k and m, the mean squared distance to the fine mesh's best fit, at that fit's lam."""
    x, y, truth = sample(rng, DISTANCE_ROWS)

    def by_knots(k):
        fine, _ = oracle(curve(FINE, k, k), x, y, truth, lams=25)
        target = fine.predict(x)
        return [oracle(curve(m, k, k), x, y, target, [fine.lam])[1] for m in KNOTS]

    return [by_knots(k) for k in DEGREES]


def rates(run):
    squares = run.simulate("distance", distances, SIMULATIONS)
    # With r = 0 the sum telescopes to the integral of a monotone function, and has no error.
    studies = {
        "Interpolation error": {k: [interpolation_error(m, k) for m in KNOTS] for k in DEGREES},
        "Relative error of the penalty": {r: [penalty_error(m, r) for m in KNOTS] for r in (1, 2)},
        "Distance to the fine-mesh fit": dict(zip(DEGREES, rmse(squares)[0], strict=True)),
    }
    figure, axes = panels(3)
    rows = []
    for ax, (title, lines) in zip(axes, studies.items(), strict=True):
        for k, errors in lines.items():
            slope = np.polyfit(np.log(KNOTS[-4:] - 1), np.log(errors[-4:]), 1)[0]
            ax.loglog(KNOTS, errors, ".-", color=f"C{k}", label=f"r = k = {k}")
            rows.append([title, k, *(f"{errors[at]:.1e}" for at in (0, 2, -1)), f"{slope:.2f}"])
        ax.set(title=title, xlabel="knots, m")
        log_axis(ax.xaxis, KNOTS)
    axes[0].legend()
    run.figure("rates", figure)
    run.table(
        "rates",
        f"The slope is of log error on log(m − 1), from m = {KNOTS[-4]} up. Distances are root "
        f"mean squares over {len(squares)} simulations with n = {DISTANCE_ROWS:,}, against "
        f"m = {FINE:,} at the same λ.",
        ["Quantity", "r = k", f"m = {KNOTS[0]}", KNOTS[2], KNOTS[-1], "Slope"],
        rows,
    )


def rule_knots(n, k, multiple=1):
    """The least m above multiple · n^(1/(k+1)). Rounding keeps 1000^(1/3) from falling below 10."""
    return math.floor(round(multiple * n ** (1 / (k + 1)), 9)) + 1


def rule_errors(sizes, rng):
    """Mean squared errors by n, k and multiple; NaN where the mesh is too small for the order."""

    def error(data, k, multiple):
        m = rule_knots(len(data[0]), k, multiple)
        return oracle(curve(m, k, k), *data, lams=30)[1] if m > k + 1 else np.nan

    samples = [sample(rng, n) for n in sizes]
    return [[[error(data, k, c) for c in MULTIPLES] for k in DEGREES] for data in samples]


def rule(run):
    sizes = RULE_ROWS[:2] if run.quick else RULE_ROWS
    errors = run.simulate("rule", partial(rule_errors, sizes), SIMULATIONS)
    root, _ = rmse(errors)
    ratios = root / root[..., -1:]
    figure, axes = panels(3, sharey=True, subplot_kw={"xscale": "log"})
    rows = []
    for k, ax in zip(DEGREES, axes, strict=True):
        ax.axvline(1, color="0.8")
        for n, ratio, limit in zip(sizes, ratios[:, k], root[:, k, -1], strict=True):
            ax.plot(MULTIPLES, ratio, ".-", label=f"n = {n:,}")
            cells = ("–" if np.isnan(value) else f"{value:.2f}" for value in ratio[:-1])
            rows.append([k, f"{n:,}", f"{rule_knots(n, k):,}", *cells, f"{limit:.3f}"])
        ax.set(title=f"r = k = {k}", xlabel="m / n$^{1/(k+1)}$", ylim=(0.9, 2), xlim=(0.2, 10))
        log_axis(ax.xaxis, MULTIPLES)
    axes[0].set_ylabel("RMSE over that of the finest mesh")
    axes[0].legend()
    run.figure("rule", figure)
    run.table(
        "rule",
        f"RMSE at multiples of the rule's m, over the RMSE at {MULTIPLES[-1]} times it (the last "
        f"column), from {len(errors)} simulations. A dash is a mesh too small for the order.",
        ["r = k", "n", "Rule's m", *(f"× {c:g}" for c in MULTIPLES[:-1]), "RMSE"],
        rows,
    )
