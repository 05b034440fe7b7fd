"""Figures with no peer: paths on a surface, growth with n and m, and the first fit of a process."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from harness import curve_data, once, surface_data, timed

import mbs_model as mbs

FIRST_FIT = """
import time
start = time.perf_counter()
import numpy as np, mbs_model as mbs
x = np.random.default_rng(0).random((1000, {p}))
mbs.Model(mbs.Mesh.regular(30), mbs.{penalty}).fit(x, np.sin(6 * x[:, 0]), 1e-4)
print(time.perf_counter() - start)
"""
FIRST_CURVE = """
import time
start = time.perf_counter()
import numpy as np, mbs_model as mbs
x, noise = np.random.default_rng(0).random(10000), np.random.default_rng(1).normal(0, 0.3, 10000)
assert mbs.Model(mbs.Mesh.regular(200), mbs.Sobolev(2)).fit(x, np.sin(6 * x) + noise).converged
print(time.perf_counter() - start)
"""
IMPORT = "import time; t = time.perf_counter(); import cvxpy; print(time.perf_counter() - t)"


def show(problem, call, clock=timed):
    seconds, _ = clock(call)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{problem:<68}{seconds:>9.4f}s{peak / 1e6:>9.1f} MB", flush=True)


def growth():
    for n, m in ((10**5, 1000), (10**6, 1000), (10**5, 10**4), (10**6, 10**4), (10**6, 10**5)):
        x, y, _ = curve_data(n)
        model = mbs.Model(mbs.Mesh.regular(m), mbs.Sobolev(2))
        show(f"order 2, n = {n:,}, m = {m:,}", partial(model.fit, x, y, 1e-6))
    x, y, _ = curve_data(10**8)
    show(
        "order 2, n = 100,000,000, m = 1,000",
        partial(mbs.Model(mbs.Mesh.regular(1000), mbs.Sobolev(2)).fit, x, y, 1e-6),
    )
    x, y, _ = curve_data(10**5, even=True)
    for order in (2, 4):
        model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(order))
        lams = model.lam_max(x, y) * np.geomspace(1, 1e-5, 50)
        show(f"path, order {order}, n = m = 100,000", partial(model.path, x, y, lams), once)
    for n, m in ((10**5, 128), (10**6, 128), (10**5, 405), (10**6, 405)):
        x, y, _ = surface_data(n, 2)
        model = mbs.Model(mbs.Mesh.regular(m), mbs.Sobolev.axial(1, 2))
        show(f"axial(1, 2), n = {n:,}, m = {m}^2", partial(model.fit, x, y, 3e-3))
    x, y, _ = surface_data(10**5, 2)
    for name, penalty in (
        ("axial(1, 2)", mbs.Sobolev.axial(1, 2)),
        ("bounded_variation(2)", mbs.Sobolev.bounded_variation(2)),
    ):
        model = mbs.Model(mbs.Mesh.regular(128), penalty)
        show(f"path, {name}, n = 100,000, m = 128^2", partial(model.path, x, y), once)


def estimator():
    from mbs_model.sklearn import MeshRegressor

    x, y, _ = curve_data(5000)
    show("MeshRegressor(), n = 5,000, p = 1", partial(MeshRegressor().fit, x[:, None], y))
    x, y, _ = surface_data(5000, 2)
    show("MeshRegressor(), n = 5,000, p = 2", partial(MeshRegressor().fit, x, y))


def estimator_rows():
    """Ten columns, with a step, gaps and two interactions."""
    import pandas as pd

    from mbs_model.sklearn import AdditiveClassifier, AdditiveRegressor

    for n in (10**4, 10**5, 10**6):
        rng = np.random.default_rng(0)
        x = pd.DataFrame(rng.random((n, 7)), columns=list("abcdefg")).assign(
            age=rng.integers(18, 90, n),
            shop=rng.choice(list("pqrst"), n),
            two=rng.integers(2, size=n),
        )
        eta = np.sin(5 * x.a) + (x.b > 0.4) + x.age / 40 + x.e - 3
        eta += 2 * (x.c - 0.5) * (x.d - 0.5) + (x.shop == "p") * x.two
        x["e"] = x.e.mask(rng.random(n) < 0.1)
        numbers, classes = eta + rng.normal(0, 0.5, n), rng.logistic(size=n) < eta
        for kind, y in ((AdditiveRegressor, numbers), (AdditiveClassifier, classes)):
            kind().fit(x[:2000], y[:2000])
            show(f"{kind.__name__}(), n = {n:,}, p = 10", partial(kind().fit, x, y), once)


def in_new_processes(code, times=1):
    """The seconds of each run, starting from an empty kernel cache."""
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", code], os.environ | {"NUMBA_CACHE_DIR": cache}
        return [float(subprocess.check_output(command, env=environment)) for _ in range(times)]


def first_fit():
    pairs = [in_new_processes(FIRST_CURVE) + in_new_processes(IMPORT) for _ in range(5)]
    ours, theirs = np.median(pairs, axis=0)
    print(
        f"first tuned curve with imports, empty cache: {ours:.2f}s; import cvxpy: {theirs:.2f}s; "
        f"{ours / theirs:.1f} times as long (target: at most 4)"
    )
    for p, penalty in ((1, "Sobolev(2)"), (2, "Sobolev.axial(1, 2)"), (2, "Sobolev.total(2, 2)")):
        cold, warm = in_new_processes(FIRST_FIT.format(p=p, penalty=penalty), 2)
        print(
            f"first fit with imports, {penalty}: cold cache {cold:.1f}s, warm {warm:.2f}s",
            flush=True,
        )
