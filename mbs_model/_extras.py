"""Optional dependencies."""

import importlib
from typing import Any

from mbs_model.errors import MbsError


class MissingExtraError(MbsError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> Any:
    """Import ``module``, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which cannot be imported. Install the extra: "
            f"pip install 'mbs-model[{extra}]', or in a clone, pip install '.[{extra}]'."
        ) from error
