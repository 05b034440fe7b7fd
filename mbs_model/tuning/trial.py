"""The rows on which lam is judged, and what each of them is worth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mbs_model.data.dependence import Dependence, find_dependence
from mbs_model.data.folds import automatic_folds
from mbs_model.data.repeats import merge_repeats
from mbs_model.data.rows import Chunk, Data, Source
from mbs_model.spec import checks


@dataclass(frozen=True)
class Trial:
    """Rows with the same objective as the user's, and the folds to cross-validate them on.

    ``rows`` is None unless they were examined: Dask data are not, nor rows with given folds.
    """

    data: Source
    folds: Any
    seed: int
    rows: Chunk | None = None
    dependence: Dependence | None = None

    @classmethod
    def of(cls, data: Source, folds: Any, seed: int) -> "Trial":
        if not checks.is_integer(folds):
            return cls(data, folds, seed)
        folds = checks.integer(folds, "folds", 2)
        if not isinstance(data, Data):
            return cls(data, folds, seed)
        rows = data.whole()
        if len(rows.y) < len(data):
            data = data.take(data.weights != 0)
        if merged := merge_repeats(
            rows.columns, rows.y, rows.weights if len(rows.weights) else None
        ):
            data = replace(data.take(merged[0]), weights=merged[1])
            rows = data.whole()
        return cls(data, folds, seed, rows, find_dependence(rows.columns, rows.y))

    @property
    def inflation(self) -> float:
        return self.dependence.inflation if self.dependence else 1.0

    @cached_property
    def dealt(self) -> Any:
        """The folds, as `make_folds` takes them."""
        if self.rows is None:
            return self.folds
        return automatic_folds(self.rows.columns, self.folds, self.seed, self.dependence)
