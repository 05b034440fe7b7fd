"""Type names shared by every layer."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no annotations
MultiIndex: TypeAlias = tuple[int, ...]
Function = TypeVar("Function", bound=Callable[..., Any])
