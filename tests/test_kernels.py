"""When kernels are interpreted and when compiled, and what the user is told meanwhile."""

import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mbs_model import _progress

FITS = """
import json, sys
import numpy as np
import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev, _jit
from samples import sample

_jit.BETWEEN_FITS = _jit.WITHIN_FIT = 1e9
x, y = sample(50)
mesh, ring, found = Mesh.quantile(11), Mesh.regular(9, (0, 1), True), []
for model in [
    Model(mesh, Sobolev(1)),
    Model(Mesh.regular(40), Sobolev(3)),
    Model(mesh, Sobolev(2, 2), loss=mbs.Huber(0.2)),
    Model(ring, Sobolev(3), interpolation="spline"),
    Model(mesh, Sobolev(1, 1.5) + Sobolev(2, np.inf), constraints=mbs.Increasing()),
    Model(mesh, Sobolev(2), loss=mbs.Quantile(0.2)),
]:
    for lam in (0 if model.k != 2 else 1e-9, 1e-3, 1e9):
        fit = model.fit(x, y, lam)
        assert fit.converged and fit.method != "clarabel"
        found += [fit.objective, fit.df or 0, *fit.predict([0.3, 2], 1), *fit.predict([0.3])]
found += [*Model(mesh, Sobolev(2, 2)).fit(x, y, 1e-4).standard_error([0.2, 0.5])]
print(json.dumps([found, "numba" in sys.modules]))
"""
SWITCHES = """
import sys
import mbs_model as mbs
from mbs_model import _jit

before = _jit._state.is_compiling
model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1))
model.fit(range(4), [0, 0, 3, 3], 0.5)
small = _jit._state.is_compiling
_jit._state.seconds += {seconds}
if {again}:
    assert model.fit(range(4), [0, 0, 3, 3], 0.5).objective == 1.25
print(int(before), int(small), int("numba" in sys.modules))
"""


def run(script, cache=None):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])
    }
    if cache:
        environment |= {"MBS_MODEL_COMPILE": "", "NUMBA_CACHE_DIR": str(cache)}
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


def test_small_fits_on_an_empty_cache_need_no_numba_and_agree_with_it(tmp_path):
    (plain, was_loaded), (compiled, _) = (json.loads(run(FITS, c)) for c in (tmp_path, None))
    assert not was_loaded and plain == pytest.approx(compiled, rel=1e-5, abs=1e-5)


def test_the_interpreters_time_adds_up_over_processes_and_then_it_compiles(tmp_path):
    assert run(SWITCHES.format(seconds=6, again=False), tmp_path).split() == ["0", "0", "0"]
    assert float(next(tmp_path.iterdir()).read_text()) == pytest.approx(6, abs=0.5)
    assert run(SWITCHES.format(seconds=1, again=True), tmp_path).split() == ["0", "0", "1"]
    assert run(SWITCHES.format(seconds=0, again=False), tmp_path).split() == ["1", "1", "1"]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_long_wait_says_what_it_is_in_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with _progress.Notice("quick", 30):
        pass
    with _progress.Notice("slow", 0):
        for _ in range(200 if is_terminal else 5):
            time.sleep(0.01 * (not stream.getvalue()))
    assert stream.getvalue() == "mbs_model is slow ...\n" * is_terminal


OWN_NUMBA = """
import io, sys, time
import numba
from numba.core import event
from numba.experimental import jitclass
from mbs_model import _jit, _progress

sys.stderr = io.StringIO()
sys.stderr.isatty = lambda: True
_progress.REMINDER_SECONDS = 0

@numba.extending.overload(time.monotonic)
def slow_to_compile():
    time.sleep(1)
    return lambda: 1.0

def made_by_exec(source):
    names = {"time": time}
    exec(source, names)
    return names["f"]

_jit.compile_from_now()
assert _jit.kernel(made_by_exec("def f(): return time.monotonic()"))() == 1
assert "compiling kernels" in sys.stderr.getvalue()
assert not any(event._registered.values())

@jitclass([("size", numba.int64)])
class Bag:
    def __init__(self, size):
        self.size = size

print(Bag(3).size, numba.njit(made_by_exec("def f(x): return x + 1"))(1))
"""


def test_compiling_gives_a_notice_and_leaves_numba_as_it_was():
    assert run(OWN_NUMBA).split() == ["3", "2"]
