"""The decorator of numba kernels.

Importing this module imports numba, so modules of kernels are imported where they are first
called. Kernels release the GIL; the Python that drives them owns the threads.
"""

import os
import zlib
from pathlib import Path
from typing import Any, cast

import numba

from mbs_model._types import Function

# Fused multiply-add only: the kernels rely on infinities and on the order of their sums.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _callee_files(function: Any) -> set[str]:
    """The files of the kernels that a function's module imports, and of those that they do."""
    files = set()
    for value in list(function.__globals__.values()):
        callee = getattr(value, "py_func", None)
        if callee is not None and callee.__module__ != function.__module__:
            files |= {callee.__code__.co_filename} | _callee_files(callee)
    return files


def _compile(function: Function, options: dict[str, Any]) -> Function:
    # numba checks only a kernel's own file before it trusts the cache. The cache is filed under
    # the kernel's name, so a checksum there makes a change to a callee count too.
    if files := sorted(filter(os.path.isfile, _callee_files(function))):
        checksum = zlib.crc32(b"".join(Path(file).read_bytes() for file in files))
        function.__qualname__ += f"_{checksum:08x}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no place for a cache is writable
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile on first call, with a cache on disk."""
    return _compile(function, _OPTIONS)


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they use vector instructions."""
    return _compile(function, _OPTIONS | {"fastmath": {"contract", "reassoc"}})


def vector_kernel(function: Function) -> Function:
    """A `summing_kernel` whose maxima use vector instructions too. They may then miss a NaN."""
    return _compile(function, _OPTIONS | {"fastmath": {"contract", "reassoc", "nnan", "nsz"}})


def helper(function: Function) -> Function:
    """Compile a step of other kernels: inlined by LLVM, and not callable from Python."""
    # A step allocates nothing. With the runtime on it would count references, atomically.
    options = {
        "_nrt": False,
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
