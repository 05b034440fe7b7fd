"""The training rows, and their folds."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.spec import checks


class Rows(NamedTuple):
    """Checked data. Every weight is positive."""

    x: Array
    y: Array
    weights: Array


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
