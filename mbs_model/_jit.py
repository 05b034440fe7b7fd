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
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from mbs_model._progress import Notice
from mbs_model._types import Function
from mbs_model._unboxed import unboxed

# Fused multiply-add only: the kernels rely on infinities and on the order of their sums.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_REORDERED = {"fastmath": {"contract", "reassoc"}}
# A helper allocates nothing. With the runtime on it would count references, atomically.
_INLINED = {
    "_nrt": False,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

SMALL = 2**15  # entries in a kernel's largest array; about a fifth of a second
# The seconds that the interpreter may have: before a process's next fit, within one fit, and over
# all processes. The last is about what compiling takes.
BETWEEN_FITS, WITHIN_FIT, IN_ALL = 0.5, 4.0, 10.0
SWITCH = "MBS_MODEL_COMPILE"  # if this variable is 1, nothing is interpreted


class _Kernel:
    """Stands in for a kernel until compiling begins, when its module gets numba's in its place."""

    def __init__(self, function: Callable[..., Any], decorator: "_Decorator") -> None:
        functools.update_wrapper(self, function)
        self.py_func, self.options, self.is_light = function, decorator.options, decorator.is_light
        self.interpreted = function
        if decorator.unbox:
            self.interpreted = unboxed(function, takes_matrices=decorator.unbox == "stacks")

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


Unbox = Literal["arrays", "stacks"] | None


@dataclass(frozen=True)
class _Decorator:
    """Makes a function a kernel, as ``@kernel`` or with options, as ``@kernel(light=True)``.

    Parameters
    ----------
    light : bool
        Its time is linear in the sizes of its arrays, so a small call may be interpreted. What an
        interpreted kernel calls is interpreted too.
    unbox : {"arrays", "stacks"}, optional
        When it is interpreted, give it memoryviews, whose entries are Python's quicker floats. It
        may then only index its arrays, and must be safe to run twice. With "stacks" it may also
        take a matrix out of an array with three axes.
    """

    options: dict[str, Any]  # numba's
    is_light: bool = False
    unbox: Unbox = None

    @overload
    def __call__(self, function: Function, /) -> Function: ...
    @overload
    def __call__(self, /, *, light: bool, unbox: Unbox = None) -> "_Decorator": ...
    def __call__(self, function: Any = None, /, *, light: bool = False, unbox: Unbox = None) -> Any:
        if function is None:
            return replace(self, is_light=light, unbox=unbox)
        with _state.lock:
            if _state.is_compiling:
                return _dispatcher(function, self.options)
            if not _state.waiting:
                atexit.register(_state.save)
            _state.waiting.append(_Kernel(function, self))
            return _state.waiting[-1]


# Compiled on its first call, with a cache on disk.
kernel = _Decorator(_OPTIONS)
# A kernel whose sums may be reordered, so that they use vector instructions.
summing_kernel = _Decorator(_OPTIONS | _REORDERED)
# A step of other kernels: inlined by LLVM, and not callable from Python.
helper = _Decorator(_OPTIONS | _INLINED)
# A helper whose sums may be reordered. It does not inherit that from its caller.
summing_helper = _Decorator(_OPTIONS | _INLINED | _REORDERED)
