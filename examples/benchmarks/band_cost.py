"""The time of a first band at 1000 points, beside that of the tuned fit that it belongs to.

python examples/benchmarks/band_cost.py [part of a row's name]
"""

import pickle
import sys
from functools import partial

import numpy as np
from harness import curve_data, once, surface_data

import mbs_model as mbs

TARGET = 3  # times the tuned fit
ROWS, POINTS = 100_000, 1000


def main(*patterns):
    print(f"{'':24}{'tuned fit':>10}{'confidence':>18}{'simultaneous':>18}   target: {TARGET}x")
    for name, size, p in (("line", 100_000, 1), ("surface", 128, 2)):
        x, y, _ = curve_data(ROWS) if p == 1 else surface_data(ROWS, p)
        points = np.random.default_rng(2).uniform(0.01, 0.99, (POINTS, p))
        for ell in (1, 2):
            label = f"{name}, {size}, ℓ = {ell}"
            if patterns and not any(pattern in label for pattern in patterns):
                continue
            penalty = mbs.Sobolev.total(2, p, ell)
            small = mbs.Model(mbs.Mesh.regular(20), penalty).fit(x[:2000], y[:2000], 1e-5)
            small.interval(points, kind="simultaneous")  # loads the kernels
            tuned, fit = once(partial(mbs.Model(mbs.Mesh.regular(size), penalty).fit, x, y))
            line = f"{label:24}{tuned:9.2f}s"
            seconds = once(partial(getattr, fit, "df"))[0]  # a band needs it, and a copy has it
            for kind in ("confidence", "simultaneous"):
                fresh = pickle.loads(pickle.dumps(fit))
                band = seconds + once(partial(fresh.interval, points, kind=kind))[0]
                line += f"{band:10.2f}s{band / tuned:6.2f}x"
            print(line, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
