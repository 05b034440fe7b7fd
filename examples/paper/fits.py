"""The paper's two pictures of single fits: a sine, and a bivariate exponential."""

import numpy as np
from bivariate import surface
from harness import curve, exponential, oracle, panels, sample

ROWS = 100
SINE_NOISE = 0.3  # the paper gives none
DENSE = {"rstride": 1, "cstride": 1, "color": "lightskyblue", "lw": 0, "antialiased": False}


def run(run):
    run.figure("sine", sine_fits())
    run.figure("surfaces", surface_fits())


def sine_fits():
    rng = np.random.default_rng(0)
    x, grid = rng.random(ROWS), np.linspace(0, 1, 1000)
    truth = np.sin(2 * np.pi * x)
    y = truth + SINE_NOISE * rng.standard_normal(ROWS)
    figure, axes = panels(3, sharey=True)
    for r, ax in enumerate(axes):
        fit, _ = oracle(curve(20, r, r), x, y, truth)
        ax.vlines(fit.mesh.axes[0], -1.8, 1.8, color="0.9", lw=0.8, zorder=0)
        ax.plot(x, y, ".", color="0.65")
        ax.plot(grid, np.sin(2 * np.pi * grid), "k", lw=1, label="sin 2πx")
        ax.plot(grid, fit.predict(grid), lw=2, label="fit")
        ax.set(title=f"r = k = {r}", xlabel="x", ylim=(-1.8, 1.8))
    axes[0].legend()
    return figure


def surface_fits():
    x, y, truth = sample(np.random.default_rng(0), (ROWS, 2))
    across, along = np.meshgrid(*[np.linspace(0, 1, 85)] * 2)
    grid = np.column_stack([across.ravel(), along.ravel()])
    heights = {"exp(π(x₁ + x₂)/2)": exponential(grid)}
    for m in (4, 15):
        fit, error = oracle(surface(m), x, y, truth)
        heights[f"{m} × {m}, RMSE {np.sqrt(error):.2f}"] = fit.predict(grid)
    figure, axes = panels(3, subplot_kw={"projection": "3d", "computed_zorder": False})
    for ax, (title, height) in zip(axes, heights.items(), strict=True):
        ax.plot_surface(across, along, height.reshape(across.shape), **DENSE)
        ax.scatter(*x.T, y, s=4, color="k")
        ax.set(title=title, xlabel="x₁", ylabel="x₂", zlim=(0, 23), xticks=[0, 1], yticks=[0, 1])
        ax.view_init(25, -115)
        ax.set_box_aspect(None, zoom=0.9)
    return figure
