"""The training rows, and their folds."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.numeric import as_array, as_floats


class Rows(NamedTuple):
    """Checked data. Every weight is positive."""

    x: Array
    y: Array
    weights: Array


def in_days(table: Any) -> Any:
    """Dates as days. scikit-learn would count ticks, whose length may differ in ``predict``."""

    def is_time(dtype: Any) -> bool:
        return str(dtype).lower().startswith(("date", "timedelta", "timestamp", "duration"))

    def numbers(column: Any) -> Array:
        return as_floats(as_array(column, "X"))

    if isinstance(table, np.ndarray):
        return numbers(table) if is_time(table.dtype) else table
    if hasattr(table, "columns") and any(map(is_time, getattr(table, "dtypes", ()))):
        return type(table)({name: numbers(table[name]) for name in table.columns})
    return table


def make_folds(cv: Any, rows: Rows, kept: Array, random_state: Any) -> Any:
    """The ``folds`` of ``Model.tune``, fixed so that every candidate is scored on the same ones.

    ``kept`` marks ``rows`` among the user's own, which are what a splitter's indices count.
    """
    try:
        if checks.is_integer(cv):
            count = checks.integer(cv, "cv", 2)
            return check_random_state(random_state).permutation(len(rows.y)) % count
        places = np.cumsum(kept) - 1
        splits = check_cv(cv).split(rows.x[places], rows.y[places])
        return [[places[part][kept[part]] for part in split] for split in splits]
    except (ValueError, IndexError) as error:
        raise SpecError(f"cv and random_state could not split the rows: {error}") from error
