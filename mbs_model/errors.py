"""The errors and the warning that the library raises."""

import functools
import os
import sys
import warnings
from types import FrameType
from typing import Any, cast

from mbs_model._types import Function

__all__ = ["ConvergenceWarning", "DataError", "MbsError", "SolverError", "SpecError"]


class MbsError(Exception):
    """The base of every error that the library raises."""


class SpecError(MbsError, ValueError):
    """A declaration or an argument is wrong, or a solver cannot take the model."""


class DataError(MbsError, ValueError):
    """The data cannot be read, or do not determine a fit."""


class SolverError(MbsError, RuntimeError):
    """A solver failed, or the constraints cannot all hold."""


class ConvergenceWarning(UserWarning):
    """A fit could not be shown to be optimal; its ``converged`` is false."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside the library, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def raise_if_interrupted(error: BaseException) -> None:
    """If Ctrl-C comes as a kernel returns, numba wraps it in a `SystemError`. Raise it bare."""
    cause: BaseException | None = error if isinstance(error, SystemError) else None
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        cause = cause.__cause__ or cause.__context__


def interruptible(function: Function) -> Function:
    """Let Ctrl-C through as itself."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except SystemError as error:
            raise_if_interrupted(error)
            raise

    return cast(Function, call)
