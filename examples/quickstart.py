"""Draw a curve with its band, a race of solvers and an additive model, and save quickstart.png.

Data: weekly CO₂ at Mauna Loa (Keeling and Whorf, 2004; public domain), from statsmodels; the
Jacksboro fault elevation grid, from matplotlib's sample data; and the diabetes study of Efron,
Hastie, Johnstone and Tibshirani (2004), from scikit-learn.
"""

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes
from statsmodels.datasets import co2

import mbs_model as mbs


def race(name, model, x, y, lam, solvers):
    """Solve one problem by each solver, and print their times and how well they agree."""
    table = mbs.compare(model, x, y, lam, solvers)
    print(f"\n{name}, {len(y):,} rows")
    for row in table:
        print(f"  {row.solver:<9}{row.seconds:6.2f} s, objective {row.objective:.8g}", end=", ")
        print(f"converged: {row.converged}")
    return table


print("The first run compiles the numerical kernels, which later runs load from disk.")

# A curve. x is dates, with gaps; a penalty on the third derivative gives quadratic pieces.
weekly = co2.load_pandas().data["co2"].dropna()
model = mbs.Model(mbs.Mesh.regular(1000), mbs.Sobolev(3))
table = race("Mauna Loa CO2", model, weekly.index, weekly, 0.3, ["admm", "clarabel"])
curves = table["admm"].fit, table["clarabel"].fit

# A surface, from scattered points of a grid. A penalty on second derivatives gives facets.
grid = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][200:320, 110:230][::-1]
cells = np.random.default_rng(0).choice(grid.size, 2500, replace=False)
north, east = np.unravel_index(cells, grid.shape)
model = mbs.Model(mbs.Mesh.regular((40, 40)), mbs.Sobolev.total(2, 2))
solvers = ["admm", "clarabel", "scs", "osqp"]
table = race("Elevation", model, np.column_stack([east, north]), grid[north, east], 0.01, solvers)
surfaces = table["admm"].fit, table["clarabel"].fit

# An additive model, with each term's λ chosen from the data.
patients, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
names = {"bmi": "body mass index", "bp": "blood pressure", "s5": "log triglycerides"}
patients = patients.rename(columns=names).astype({"sex": int})
model = mbs.Additive(*map(mbs.Smooth, names.values()), mbs.Factor("sex"))
additive = model.fit(patients, progression.rename("progression"))
print(f"\n{additive.summary()}")

figure = Figure(figsize=(11, 5.8), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[1.1, 1], hspace=0.05)
left, right = top.subfigures(1, 2, width_ratios=[1.15, 1], wspace=0.03)

left.suptitle("A curve with its band: CO₂ at Mauna Loa")
curve, shown = curves[0], weekly["1962":"1965"]  # the band widens in the gap of 1964
days, line = np.arange("1962-01-01", "1966-01-01", dtype="datetime64[D]"), left.subplots()
line.plot(shown, "o", color="0.55", ms=3, mew=0, label="weekly means")
line.plot(days, curve.predict(days), label="fit")
line.fill_between(days, *curve.interval(days), color="C0", alpha=0.25, lw=0, label="95% band")
line.set(ylabel="ppm", xlim=days[[0, -1]], ymargin=0.12)
line.set_xticks(np.arange("1962", "1966", dtype="datetime64[Y]"), range(1962, 1966))
line.legend(frameon=False, loc="upper left")

right.suptitle("A race of solvers: terrain from 2,500 scattered heights")
terrain, times = right.subplots(1, 2)
surface, colours = surfaces[0], {"cmap": "gist_earth", "vmin": 100, "vmax": 1100}
terrain.contourf(*surface.mesh.axes, surface.values.T, 16, **colours)
terrain.set(aspect="equal", xticks=[], yticks=[])
bars = times.barh(solvers, [row.seconds for row in table], color=["C0", *3 * ["0.65"]])
times.bar_label(bars, fmt="{:.2f}", padding=3)
times.set(xlabel="seconds", xmargin=0.25, ylim=(len(solvers) - 0.5, -0.5))

bottom.suptitle(f"An additive model: the progression of diabetes in {len(patients)} patients")
panels = bottom.subplots(1, 4, sharey=True, width_ratios=[3, 3, 3, 1.5])
additive.plot(patients, progression, ax=panels)
for panel in panels:
    panel.set_ylabel("effect" if panel is panels[0] else "")
for panel in (line, times, *panels):
    panel.spines[["top", "right"]].set_visible(False)

figure.savefig("quickstart.png", dpi=110)
print("\nSaved quickstart.png")
