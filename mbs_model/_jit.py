"""The decorator of numba kernels.

Importing this module imports numba, so modules of kernels are imported where they are first
called. Kernels release the GIL; the Python that drives them owns the threads.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add only: the kernels rely on infinities and on the order of their sums.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _compile(function: Function, options: dict[str, Any]) -> Function:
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


def helper(function: Function) -> Function:
    """Compile a step of other kernels: inlined by LLVM, and not callable from Python."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
