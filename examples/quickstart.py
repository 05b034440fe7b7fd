"""Fit a curve and a surface to real data, each by two solvers, and save quickstart.png.

Data: weekly CO₂ at Mauna Loa (Keeling and Whorf, 2004; public domain), from statsmodels, and the
Jacksboro fault elevation grid from matplotlib's sample data.
"""

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from statsmodels.datasets import co2

import mbs_model as mbs


def fit_twice(name, model, x, y, lam):
    """Solve one problem by ADMM and by Clarabel, and print how well they agree."""
    admm, clarabel = (model.fit(x, y, lam, solver=solver) for solver in ("admm", "clarabel"))
    print(f"{name}, {len(y):,} rows")
    for fit in (admm, clarabel):
        print(f"  {fit.solver:<9} objective {fit.objective:.8g}, converged: {fit.converged}")
    print(f"  relative difference {abs(admm.objective / clarabel.objective - 1):.0e}")
    return admm, clarabel


print("The first run compiles the numerical kernels, which later runs load from disk.")

# A curve. x is dates, with gaps; a penalty on the third derivative gives quadratic pieces.
weekly = co2.load_pandas().data["co2"].dropna()
model = mbs.Model(mbs.Mesh.regular(1000), mbs.Sobolev(3))
curves = fit_twice("Mauna Loa CO2", model, weekly.index, weekly, lam=0.3)

# A surface, from scattered points of a grid. A penalty on second derivatives gives facets.
grid = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][200:320, 110:230][::-1]
cells = np.random.default_rng(0).choice(grid.size, 2500, replace=False)
north, east = np.unravel_index(cells, grid.shape)
points, height = np.column_stack([east, north]), grid[north, east]
model = mbs.Model(mbs.Mesh.regular((50, 50)), mbs.Sobolev.total(2, 2))
surfaces = fit_twice("Elevation", model, points, height, lam=0.005)

curve, surface = curves[0], surfaces[0]
figure = Figure(figsize=(11, 6.4), layout="constrained")
figure.get_layout_engine().set(hspace=0.08)
axes = figure.subplot_mosaic(
    "AAA;BCD", height_ratios=[1, 1.25], per_subplot_kw={"D": {"projection": "3d"}}
)

shown = weekly["1961":"1967"]  # few enough years to see the band widen in the gap of 1964
days = np.arange("1961-01-01", "1968-01-01", dtype="datetime64[D]")
axes["A"].plot(shown, "o", color="0.55", ms=3, mew=0, label="weekly means")
axes["A"].plot(days, curve.predict(days), color="#0b6e8a", label="fit")
band = {"color": "#0b6e8a", "alpha": 0.25, "lw": 0, "label": "95% band"}
axes["A"].fill_between(days, *curve.interval(days), **band)
axes["A"].set(title="A curve: CO₂ at Mauna Loa", ylabel="ppm", xlim=days[[0, -1]])
axes["A"].spines[["top", "right"]].set_visible(False)
axes["A"].legend(frameon=False, loc="upper left", ncols=3)

colours = {"cmap": "gist_earth", "vmin": 100, "vmax": 1100}
axes["B"].scatter(east, north, c=height, s=9, lw=0, **colours)
axes["B"].set_title(f"{len(height):,} scattered heights")
axes["C"].contourf(*surface.mesh.axes, surface.values.T, 24, **colours)
axes["C"].contour(*surface.mesh.axes, surface.values.T, 12, colors="k", linewidths=0.3)
axes["C"].set_title("A surface: the fit")
for name in "BC":
    axes[name].set(aspect="equal", xlim=(0, 119), ylim=(0, 119), xticks=[], yticks=[])
nodes = np.meshgrid(*surface.mesh.axes, indexing="ij")
axes["D"].plot_surface(*nodes, surface.values, edgecolor=(0, 0, 0, 0.35), lw=0.25, **colours)
axes["D"].set_title("Its 50 × 50 mesh")
axes["D"].set_box_aspect((1, 1, 0.35), zoom=1.25)
axes["D"].view_init(38, -62)
axes["D"].set_axis_off()

figure.savefig("quickstart.png", dpi=130)
print("Saved quickstart.png")
