"""Interpreting a kernel on Python's floats, which are three times as quick as NumPy's.

Without it the first tuned curve of an install takes 40% longer (the benchmark ``first_fit``).
"""

import math
from collections.abc import Callable
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from mbs_model._types import Array


def _zeros(size: int) -> list[float]:
    return [0.0] * size


_NUMPY = SimpleNamespace(empty=_zeros, zeros=_zeros, uint64=int, sqrt=math.sqrt)


class _Stack(dict[Any, Any]):
    """An array with three axes. Unlike a memoryview, it can give one of its matrices."""

    def __init__(self, array: Array) -> None:
        self.array, self.entries, self.shape = array, array.data, array.shape

    def __missing__(self, key: Any) -> Any:
        if type(key) is tuple:
            return self.entries[key]
        return self.setdefault(key, self.array[key].data)

    def __len__(self) -> int:
        return self.shape[0]


def _unbox(value: Any, takes_matrices: bool) -> Any:
    if hasattr(value, "_make"):
        return value._make(_unbox(field, takes_matrices) for field in value)
    if not isinstance(value, np.ndarray):
        return value
    return _Stack(value) if takes_matrices and value.ndim == 3 else value.data


def unboxed(kernel: Any, takes_matrices: bool) -> Callable[..., Any]:
    """The kernel may only index its arrays, and must be safe to run twice."""

    def call(*arguments: Any) -> Any:
        function = FunctionType(kernel.__code__, kernel.__globals__ | {"np": _NUMPY})
        try:
            return function(*map(partial(_unbox, takes_matrices=takes_matrices), arguments))
        except (ArithmeticError, ValueError):  # NumPy gives an infinity or a NaN, as numba does
            return kernel(*arguments)

    return call
