"""The decorators of numba kernels, and the choice of when to compile them.

Compiling takes seconds, once per install. Until then, a small job is quicker in the interpreter,
so kernels begin as plain Python and numba is not even imported. They are compiled, all and for
good, when a job is large or the interpreter has had its share of time. Kernels release the GIL;
the Python that drives them owns the threads.
"""

import atexit
import contextlib
import functools
import os
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np

from mbs_model._progress import Notice
from mbs_model._types import Function
from mbs_model._unboxed import unboxed

# Fused multiply-add only: the kernels rely on infinities and on the order of their sums.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# A helper allocates nothing. With the runtime on it would count references, atomically.
_INLINED = {
    "_nrt": False,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

# The modules whose kernels may be interpreted: their time is linear in their arrays' sizes.
LIGHT = {
    *("summary_kernels", "stencil_kernels", "statistics_kernels", "givens", "sweep_kernels"),
    *("band_kernels", "markov_kernels", "pieces_kernels", "support_kernels", "fused_kernels"),
    *("intervals_kernels", "start_kernels", "run_kernels"),
}
# Where a first tuned curve spends its time, and whether each takes matrices out of a stack.
UNBOXED = {"scan": False, "solve_support": True, "build_tree": True}
SMALL = 2**15  # entries in a kernel's largest array; about a fifth of a second
# The seconds that the interpreter may have: before a process's next fit, within one fit, and over
# all processes. The last is about what compiling takes.
BETWEEN_FITS, WITHIN_FIT, IN_ALL = 0.5, 4.0, 10.0
SWITCH = "MBS_MODEL_COMPILE"  # if this variable is 1, nothing is interpreted


class _Kernel:
    """Stands in for a kernel until compiling begins, when its module gets numba's in its place."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self.options = function, options
        self.is_light = function.__module__.rpartition(".")[2] in LIGHT
        self.interpreted, name = function, function.__name__
        if name in UNBOXED:
            self.interpreted = unboxed(function, takes_matrices=UNBOXED[name])

    @functools.cached_property
    def compiled(self) -> Any:
        return _dispatcher(self.py_func, self.options)

    def __call__(self, *arguments: Any) -> Any:
        if getattr(_thread, "is_interpreting", False):
            return self.interpreted(*arguments)
        with _state.lock:  # no other thread may swap this kernel's callees as it runs
            if self.is_light and not _state.is_compiling and _state.allows(arguments):
                return self._interpret(arguments)
        compile_from_now()
        return self.compiled(*arguments)

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        start, _thread.is_interpreting = time.thread_time(), True
        try:
            with np.errstate(all="ignore"):
                return self.interpreted(*arguments)
        finally:
            _thread.is_interpreting = False
            _state.seconds += time.thread_time() - start


def _largest(value: Any) -> int:
    if isinstance(value, tuple):
        return max(map(_largest, value), default=0)
    return value.size if isinstance(value, np.ndarray) else 0


class _State:
    def __init__(self) -> None:
        # The ledger lies with numba's cache and has its suffix, so that clearing one clears both.
        folder = os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).parent / "__pycache__"
        if not os.environ.get("NUMBA_CACHE_DIR") and not os.access(Path(folder).parent, os.W_OK):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "numba"
        self.ledger, self.earlier = Path(folder) / "mbs_model_interpreted.nbi", 0.0
        with contextlib.suppress(OSError, ValueError):
            self.earlier = float(self.ledger.read_text())
        self.is_compiling = self.earlier >= IN_ALL or os.environ.get(SWITCH) == "1"
        self.seconds, self.lock = 0.0, threading.RLock()
        self.waiting: list[_Kernel] = []

    def allows(self, arguments: tuple[Any, ...]) -> bool:
        return self.seconds < WITHIN_FIT and _largest(arguments) <= SMALL

    def save(self) -> None:
        # If the interpreter cost little, the next process need not compile what it ran.
        was_slow = self.is_compiling and self.seconds > BETWEEN_FITS
        total = IN_ALL if was_slow else self.earlier + self.seconds
        if self.earlier < IN_ALL and total > self.earlier + BETWEEN_FITS:
            with contextlib.suppress(OSError):
                self.ledger.parent.mkdir(parents=True, exist_ok=True)
                self.ledger.write_text(repr(total))


_state, _thread = _State(), threading.local()


def before_fit() -> None:
    """A fit begins. If the last ones kept the interpreter busy, more are likely to follow."""
    if _state.seconds > BETWEEN_FITS:
        compile_from_now()


def compile_from_now() -> None:
    """Replace every kernel by numba's, which compiles it on its first call."""
    with _state.lock:
        if not _state.is_compiling:
            _state.is_compiling = True
            _state.save()
        while _state.waiting:
            names = _state.waiting.pop(0).py_func.__globals__
            names.update({n: v.compiled for n, v in names.items() if isinstance(v, _Kernel)})


def _callee_files(function: Any) -> set[str]:
    """The files of the kernels that a function's module imports, and of those that they do."""
    files = set()
    for value in list(function.__globals__.values()):
        callee = getattr(value, "py_func", None)
        if callee is not None and callee.__module__ != function.__module__:
            files |= {callee.__code__.co_filename} | _callee_files(callee)
    return files


def _dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    import numba

    if "forceinline" in options:
        return numba.njit(**options)(function)
    # numba checks only a kernel's own file before it trusts the cache. The cache is filed under
    # the kernel's name, so a checksum there makes a change to a callee count too.
    if files := sorted(filter(os.path.isfile, _callee_files(function))):
        checksum = zlib.crc32(b"".join(Path(file).read_bytes() for file in files))
        function.__qualname__ += f"_{checksum:08x}"
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no place for a cache is writable
        dispatcher = numba.njit(**options)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        dispatcher.compile = functools.partial(_compile_with_notice, dispatcher.compile)
    return dispatcher


def _compile_with_notice(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Compile a kernel, with a notice if that takes long. Loading it from the cache gives none."""
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.event import install_listener

    # Listeners hear every thread. Under the lock, nobody else's function is being compiled.
    with global_compiler_lock, install_listener("numba:compile", _listener()):
        return compile_for(signature)


@functools.cache
def _listener() -> Any:
    """A numba listener that keeps a `Notice` open while a function is compiled."""
    from numba.core.event import Listener

    notice = Notice("compiling kernels for this kind of model, once per install", 0.5)

    class Announcer(Listener):
        def on_start(self, event: Any) -> None:
            notice.__enter__()

        def on_end(self, event: Any) -> None:
            notice.__exit__()

    return Announcer()


def _register(function: Function, options: dict[str, Any]) -> Function:
    with _state.lock:
        if _state.is_compiling:
            return cast(Function, _dispatcher(function, options))
        if not _state.waiting:
            atexit.register(_state.save)
        _state.waiting.append(_Kernel(function, options))
        return cast(Function, _state.waiting[-1])


def kernel(function: Function) -> Function:
    """Compile on first call, with a cache on disk."""
    return _register(function, _OPTIONS)


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they use vector instructions."""
    return _register(function, _OPTIONS | {"fastmath": {"contract", "reassoc"}})


def helper(function: Function) -> Function:
    """Compile a step of other kernels: inlined by LLVM, and not callable from Python."""
    return _register(function, _OPTIONS | _INLINED)


def summing_helper(function: Function) -> Function:
    """A `helper` whose sums may be reordered. It does not inherit that from its caller."""
    return _register(function, _OPTIONS | _INLINED | {"fastmath": {"contract", "reassoc"}})
