"""The error in fitting exp(πx), against n, m, r and k."""

import numpy as np
from harness import curve, log_axis, oracle, panels, rmse, sample
from matplotlib.lines import Line2D

ROWS = 40, 80, 120
KNOTS = 4, 5, 6, 7, 8, 10, 20, 30, 90
ORDERS = (0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)  # (r, k)
SIMULATIONS = 500
LINES = ":", "--", "-"  # by k
MODELS = [[curve(m, r, k) for m in KNOTS] for r, k in ORDERS]


def simulation(rng):
    """Mean squared errors by n, (r, k) and m. Every model sees the same data."""
    samples = [sample(rng, n) for n in ROWS]
    return [[[oracle(model, *data)[1] for model in row] for row in MODELS] for data in samples]


def run(run):
    errors = run.simulate("univariate", simulation, SIMULATIONS)
    root, standard = rmse(errors)
    run.figure("univariate", draw(root))
    run.table(
        "univariate",
        f"RMSE per point over {len(errors)} simulations. "
        f"No standard error is above {np.max(standard / root):.1%} of its entry.",
        ["n", "r", "k", f"m = {KNOTS[0]}", *KNOTS[1:]],
        [
            [n, r, k, *(f"{value:.3f}" for value in row)]
            for n, block in zip(ROWS, root, strict=True)
            for (r, k), row in zip(ORDERS, block, strict=True)
        ],
    )


def draw(root):
    figure, axes = panels(3, sharey=True, subplot_kw={"xscale": "log", "yscale": "log"})
    for size, block in enumerate(root):
        for (r, k), row in zip(ORDERS, block, strict=True):
            axes[r].plot(KNOTS, row, LINES[k], marker=".", color=f"C{size}")
    for r, ax in enumerate(axes):
        ax.set(title=f"r = {r}", xlabel="knots, m")
        log_axis(ax.xaxis, [4, 6, 10, 20, 30, 90])
    axes[0].set_ylabel("RMSE")
    log_axis(axes[0].yaxis, [0.2, 0.3, 0.5, 1, 2])
    sizes = [Line2D([], [], color=f"C{size}", label=f"n = {n}") for size, n in enumerate(ROWS)]
    degrees = [Line2D([], [], color="k", ls=ls, label=f"k = {k}") for k, ls in enumerate(LINES)]
    axes[0].legend(handles=sizes)
    axes[2].legend(handles=degrees)
    return figure
