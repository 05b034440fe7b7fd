"""The library's limits, and checks of single arguments."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from mbs_model.errors import SpecError

MAX_NODES = 2**24
MAX_PREDICTORS = 8
MAX_STENCIL = 4096
MAX_ORDER = 10


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_sequence(value: Any) -> bool:
    if isinstance(value, str | bytes | dict | set | frozenset):
        return False
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def integer(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """``value`` as an int between ``least`` and ``most``."""
    if not is_integer(value) or not least <= value <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise SpecError(f"{name} must be an integer {allowed}; got {value!r}.")
    return int(value)


def real(value: Any, name: str, least: float = -math.inf, *, strict: bool = False) -> float:
    """``value`` as a finite float that is at least ``least``, or if ``strict`` above it."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not _is_finite(value) or value < least or (strict and value == least):
        bound = "" if least == -math.inf else f" {'above' if strict else 'of at least'} {least:g}"
        raise SpecError(f"{name} must be a finite number{bound}; got {value!r:.80}.")
    return float(value)


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # an int too large for a float
        return False


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SpecError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise SpecError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and not (is_integer(n_jobs) and n_jobs):
        raise SpecError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


def predictors(count: int) -> int:
    return integer(count, "The number of predictors", 1, MAX_PREDICTORS)


def nodes(shape: Collection[int]) -> None:
    predictors(len(shape))
    if math.prod(shape) > MAX_NODES:
        raise SpecError(
            f"A mesh of shape {tuple(shape)} has {math.prod(shape):,} nodes; the limit is "
            f"2**24 = {MAX_NODES:,}. Use fewer knots, as in Mesh.regular(size)."
        )


def column(value: Any) -> str | int:
    if isinstance(value, str):
        return str(value)
    if is_integer(value) and value >= 0:
        return int(value)
    raise SpecError(
        f"A column is a name, or a position from 0 up; got {value!r:.60}. The data go to fit."
    )
