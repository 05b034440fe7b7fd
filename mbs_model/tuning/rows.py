"""The tuning data: the rows on which lam is chosen, and how they are split."""

from dataclasses import dataclass
from typing import Any

from mbs_model.data.rows import Data, Source
from mbs_model.spec import checks


@dataclass(frozen=True)
class TuningData:
    """The rows, with the user's ``folds`` and ``seed``.

    Only rows in memory whose ``folds`` are a count are examined, and then all have a weight.
    """

    rows: Source
    folds: Any = 5
    seed: int = 0
    is_examined: bool = False

    @classmethod
    def of(cls, rows: Source, folds: Any = 5, seed: int = 0) -> "TuningData":
        if not checks.is_integer(folds):
            return cls(rows, folds, seed)
        folds = checks.integer(folds, "folds", 2)
        if not isinstance(rows, Data):
            return cls(rows, folds, seed)
        return cls(rows.without_zero_weights(), folds, seed, True)
