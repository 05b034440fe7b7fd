"""BLAS has one thread during a fit, and the user's number after it."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mbs_model._blas import CHOSEN, one_thread

SCRIPT = """
import numpy as np, mbs_model as mbs
from threadpoolctl import threadpool_info

def threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

class Watched(mbs.Loss):
    def value(self, y, eta):
        global during
        during = threads()
        return (y - eta) ** 2
    def derivatives(self, y, eta):
        return 2 * (eta - y), np.full(len(y), 2.0)

before, x = threads(), np.random.default_rng(0).random((100, 2))
mbs.Model(mbs.Mesh.regular(5), mbs.Sobolev.axial(1, 2, 2), loss=Watched()).fit(x, x[:, 0], 0.1)
assert set(threads()) == set(before) and len(during) == len(threads())
print(max(before), max(during))
"""
OVERLAPPING = """
import threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.linalg, mbs_model as mbs
from threadpoolctl import threadpool_info, threadpool_limits

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

class Paused(mbs.Loss):
    def value(self, y, eta):
        own.begun.set()
        assert own.resume.wait(60)
        during.update(threads())
        return (y - eta) ** 2
    def derivatives(self, y, eta):
        return 2 * (eta - y), np.full(len(y), 2.0)

def fit(begun, resume):
    own.begun, own.resume, x = begun, resume, np.arange(20.0)
    mbs.Model(mbs.Mesh.regular(5), mbs.Sobolev(2, 2), loss=Paused()).fit(x, x**2, 0.1)

own, during, before = threading.local(), set(), threads()
pools, fits = [ThreadPoolExecutor(1), ThreadPoolExecutor(1)], []
for pool in pools:
    begun, resume = threading.Event(), threading.Event()
    fits.append((resume, pool.submit(fit, begun, resume)))
    assert begun.wait(60)
for resume, future in fits:  # the first to begin is the first to end, and its thread lives on
    resume.set()
    future.result()
assert during == {1} and threads() == before, (during, threads(), before)
with threadpool_limits(1):  # neither thread has kept control
    assert threads() == {1}
"""


def run(script, chosen):
    environment = {name: value for name, value in os.environ.items() if name not in CHOSEN} | chosen
    return subprocess.check_output([sys.executable, "-c", script], env=environment)


@pytest.mark.parametrize("chosen", [{}, {"OPENBLAS_NUM_THREADS": "2"}], ids=["default", "chosen"])
def test_a_fit_takes_one_thread_unless_the_user_chose(chosen):
    before, during = run(SCRIPT, chosen).split()
    assert during == (before if chosen else b"1")


def test_fits_that_overlap_in_threads_restore_blas():
    run(OVERLAPPING, {})


class PerThreadLibrary(threading.local):
    """A BLAS such as MKL, in which each thread has a limit of its own."""

    count = 4

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_a_limit_for_each_thread_is_set_and_lifted_in_each(monkeypatch):
    library = PerThreadLibrary()
    for name in CHOSEN:
        monkeypatch.delenv(name, raising=False)
    with one_thread:  # finds the real libraries
        pass
    monkeypatch.setattr(one_thread, "libraries", [library])
    with ThreadPoolExecutor(1) as other:

        def counts():
            return library.count, other.submit(library.get_num_threads).result()

        with one_thread:
            other.submit(one_thread.__enter__).result()
            both = counts()
        one = counts()
        other.submit(one_thread.__exit__).result()
        assert (both, one, counts()) == ((1, 1), (4, 1), (4, 4))
