"""Time and peak memory of a fit to more rows than memory holds.

Run ``python examples/benchmarks/beyond_memory.py``, or add a number of rows such as ``1e8``.
The word ``counts`` runs the benchmark of a likelihood on a cluster instead.
Dask generates the rows a chunk at a time on this process' threads, so the peak covers everything.
The times include generating them.
"""

import resource
import sys
import time

import dask
import dask.array as da
import numpy as np
from harness import once

import mbs_model as mbs

CHUNK_ROWS = 10**6
THREADS = 2  # each holds a few chunks, so memory grows with this and not with the rows
TARGET_GB = 2


def signal(x):
    """Straight between kinks that lie on knots, so that the error is noise alone."""
    return np.abs(x - 0.3) - 2 * np.abs(x - 0.7)


def peak_gb():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def generate(rows):
    random = da.random.default_rng(0)
    x = random.random(rows, chunks=CHUNK_ROWS)
    return x, x.map_blocks(signal) + random.standard_normal(rows, chunks=CHUNK_ROWS)


def main(rows=10**9):
    model = mbs.Model(mbs.Mesh.regular(201, (0, 1)), mbs.Sobolev(2))
    model.fit(*generate(10**4))  # compiles the kernels
    x, y = generate(rows)
    grid = np.linspace(0, 1, 1001)
    print(f"{rows:,} rows ({(x.nbytes + y.nbytes) / 1e9:.3g} GB), 201 knots, {THREADS} threads")
    for task, lam in (("fit at one lam", 0.1 / np.sqrt(rows)), ("5-fold tuning", None)):
        start = time.perf_counter()
        with dask.config.set(scheduler="threads", num_workers=THREADS):
            fit = model.fit(x, y, lam)
        seconds = time.perf_counter() - start
        error = np.sqrt(np.mean((fit.predict(grid) - signal(grid)) ** 2))
        print(f"{task:<15} {seconds:7.1f} s   lam {fit.lam:.2g}   RMS error {error:.1e}")
    print(f"peak memory {peak_gb():.2f} GB (target: under {TARGET_GB} GB)")


def counts_at(x, block_id):
    return np.random.default_rng(block_id).poisson(np.exp(signal(x[:, 0]) + x[:, 1]))


def counts(rows=10**8):
    """Poisson counts on a cluster of two processes. The memory is the sum of all three peaks."""
    from distributed import Client

    mesh, loss = mbs.Mesh.regular(101, (0, 1)), mbs.Poisson()
    x = da.random.default_rng(0).random((rows, 2), chunks=(CHUNK_ROWS // 2, 2))
    y, new = (
        x.map_blocks(counts_at, drop_axis=1, dtype=int),
        np.random.default_rng(1).random((999, 2)),
    )
    curve = mbs.Model(mesh, mbs.Sobolev(2), loss=loss)
    both = mbs.Additive(mbs.Smooth(0, mesh, mbs.Sobolev(2)), mbs.Smooth(1), loss=loss)
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        for task, call, points, offset in (
            (
                "a curve, by folds",
                lambda: curve.fit(x[:, 0], y, offset=x[:, 1]),
                new[:, 0],
                new[:, 1],
            ),
            ("a sum, by REML", lambda: both.fit(x, y), new, 0),
        ):
            seconds, fit = once(call)
            eta = fit.predict(points, link=True) + offset
            error = np.sqrt(np.mean((eta - signal(new[:, 0]) - new[:, 1]) ** 2))
            print(
                f"{rows:,} counts, {task:<18}{seconds:7.1f} s   RMS error {error:.1e}", flush=True
            )
        peaks = [peak_gb(), *client.run(peak_gb).values()]
    each = " + ".join(f"{peak:.2f}" for peak in peaks)
    print(f"peak memory, client and workers: {each} = {sum(peaks):.2f} GB (target: under 1 GB)")


if __name__ == "__main__":
    call = counts if "counts" in sys.argv else main
    call(*(int(float(argument)) for argument in sys.argv[1:] if argument != "counts"))
