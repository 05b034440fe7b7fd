"""BLAS has one thread during a fit, and the user's number after it."""

import os
import subprocess
import sys

import pytest

from mbs_model._blas import CHOSEN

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


@pytest.mark.parametrize("chosen", [{}, {"OPENBLAS_NUM_THREADS": "2"}], ids=["default", "chosen"])
def test_a_fit_takes_one_thread_unless_the_user_chose(chosen):
    environment = {name: value for name, value in os.environ.items() if name not in CHOSEN} | chosen
    before, during = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], env=environment
    ).split()
    assert during == (before if chosen else b"1")
