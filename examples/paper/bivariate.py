"""The error of the bivariate fused lasso in fitting exp(π(x₁ + x₂)/2), against n and m."""

from functools import partial

import numpy as np
from harness import log_axis, oracle, panels, rmse, sample

import mbs_model as mbs

ROWS = 1000, 5000, 10_000
KNOTS = 5, 10, 20, 30, 40, 60
SIMULATIONS = 30
# Narrower than a default path, for speed. From m = 10 up the best lam lay between 9e-4 and 1e-2.
LAMS = np.geomspace(3e-2, 2e-4, 12)


def surface(m):
    return mbs.Model(mbs.Mesh.regular((m, m), (0, 1)), mbs.Sobolev.bounded_variation(2), k=0)


def simulation(knots, rng):
    """Mean squared errors by n and m."""
    samples = [sample(rng, (n, 2)) for n in ROWS]
    return [[oracle(surface(m), *data, LAMS)[1] for m in knots] for data in samples]


def run(run):
    knots = KNOTS[:2] if run.quick else KNOTS
    errors = run.simulate("bivariate", partial(simulation, knots), SIMULATIONS)
    root, standard = rmse(errors)
    figure, ax = panels(1, width=5, subplot_kw={"yscale": "log"})
    for n, row, spread in zip(ROWS, root, standard, strict=True):
        ax.errorbar(knots, row, 2 * spread, marker=".", label=f"n = {n:,}")
    ax.set(xlabel="knots on each axis, m", ylabel="RMSE ± 2 standard errors", xticks=knots)
    log_axis(ax.yaxis, [0.15, 0.2, 0.3, 0.5, 1])
    ax.legend()
    run.figure("bivariate", figure)
    run.table(
        "bivariate",
        f"RMSE per point over {len(errors)} simulations. "
        f"No standard error is above {np.max(standard / root):.1%} of its entry.",
        ["n", f"m = {knots[0]}", *knots[1:]],
        [[f"{n:,}", *(f"{e:.3f}" for e in row)] for n, row in zip(ROWS, root, strict=True)],
    )
