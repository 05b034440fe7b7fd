"""A smooth within a region, beside mgcv's soap film and a smooth that ignores the shore.

python examples/benchmarks/lake.py

The region is a horseshoe, after Ramsay (2002), and the truth grows along it from one end to the
other. Errors are against the truth at fresh points, and every λ is chosen by REML. It needs R with
mgcv.
"""

import numpy as np
from harness import timed
from matplotlib.path import Path
from mgcv import predictions

import mbs_model as mbs

SAMPLES, FRESH = 10, 2000
INNER, OUTER, LENGTH = 0.1, 0.9, 3.0
TURN = np.linspace(np.pi / 2, 3 * np.pi / 2, 25)
BEND = np.column_stack([np.cos(TURN), np.sin(TURN)])
ARM = np.column_stack([np.linspace(LENGTH, 0, 20)[:-1], np.ones(19)])
SHORES = [np.vstack([ARM * [1, r], r * BEND, ARM[::-1] * [1, -r]]) for r in (OUTER, INNER)]
HORSESHOE = np.vstack([SHORES[0], SHORES[1][::-1]])


def truth(x):
    """The distance along the middle of the horseshoe, plus the square of that from it."""
    middle, radius = (INNER + OUTER) / 2, np.hypot(np.minimum(x[:, 0], 0), x[:, 1])
    angle = np.arctan2(x[:, 1], -np.minimum(x[:, 0], -0.0))
    return middle * angle + np.sign(x[:, 1]) * np.maximum(x[:, 0], 0) + (radius - middle) ** 2


def inside(points, margin=0.0):
    path = Path([*HORSESHOE, HORSESHOE[0]])
    return points[path.contains_points(points, radius=-2 * margin)]


def soap_film():
    """The call, with knots on a grid well inside the boundary."""
    grid = np.meshgrid(np.linspace(-0.6, 2.8, 12), [-0.65, -0.35, 0.35, 0.65])
    knots = np.vstack([inside(np.reshape(grid, (2, -1)).T, 0.08), [(-0.5, 0)]])

    def columns(points):
        return ", ".join(f"x{at} = c{tuple(own.tolist())}" for at, own in enumerate(points.T))

    smooth = f"s(x0, x1, bs = 'so', k = 40, xt = list(bnd = list(list({columns(HORSESHOE)}))))"
    return f"gam(y ~ {smooth}, knots = data.frame({columns(knots)}), data = train, method = 'REML')"


def main():
    box = mbs.Mesh.regular((40, 28), [(-OUTER, LENGTH), (-OUTER, OUTER)])
    penalty = mbs.Sobolev([(2, 0), (1, 1), (0, 2)], 2, [1, 2, 1])
    models = [
        mbs.Additive(mbs.Smooth([0, 1], mesh, penalty, rescale=False), noise="independent")
        for mesh in (box.within(HORSESHOE), box)
    ]
    print(f"{'rows':>6}{'noise':>7}   error, and seconds: within the region; on the box; soap film")
    for rows, noise in ((200, 0.1), (600, 0.1), (600, 1.0)):
        results = []
        for seed in range(SAMPLES):
            rng = np.random.default_rng(seed)
            x = inside(rng.uniform([-1, -1], [3, 1], (6000, 2)), 0.03)[: rows + FRESH]
            y, is_train = truth(x) + rng.normal(0, noise, len(x)), np.arange(len(x)) < rows
            runs = [timed(lambda m=m, x=x[:rows], y=y[:rows]: m.fit(x, y), 0) for m in models]
            found = [(fit.predict(x[rows:]), seconds) for seconds, fit in runs]
            found += predictions(soap_film(), x, y, [(is_train, ~is_train)])
            results.append([(np.sqrt(np.mean((p - truth(x[rows:])) ** 2)), s) for p, s in found])
        cells = "".join(f"{error:10.3f}{s:7.2f}" for error, s in np.mean(results, axis=0))
        print(f"{rows:6}{noise:7}{cells}", flush=True)


if __name__ == "__main__":
    main()
