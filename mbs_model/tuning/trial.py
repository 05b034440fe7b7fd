"""The rows on which lam is judged, and what each of them is worth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.data.dependence import Dependence, find_dependence
from mbs_model.data.folds import automatic_folds
from mbs_model.data.neighbours import PROBE_ROWS
from mbs_model.data.repeats import merge_repeats
from mbs_model.data.rows import Chunk, Data, Source
from mbs_model.results.fit import Fit
from mbs_model.spec import checks
from mbs_model.spec.numeric import as_floats

SKEWED = 1.1  # a mean over a median; that of a lognormal whose log has a spread of 0.44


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
    copies: float = 1.0  # the user's rows for each of these

    @classmethod
    def of(cls, data: Source, folds: Any, seed: int) -> "Trial":
        if not checks.is_integer(folds):
            return cls(data, folds, seed)
        folds = checks.integer(folds, "folds", 2)
        if not isinstance(data, Data):
            return cls(data, folds, seed)
        if data.summary.rows < len(data):
            data = data.take(data.weights != 0)
        rows, count = data.whole(), len(data)
        keys = rows.columns if data.offset is None else [*rows.columns, as_floats(data.offset)]
        if merged := merge_repeats(keys, rows.y, rows.weights if len(rows.weights) else None):
            data = replace(data.take(merged[0]), weights=merged[1])
            rows = data.whole()
        dependence = find_dependence(rows.columns, rows.y)
        if not dependence and data.summary.low[-1] >= 0:
            # The noise of counts and sizes grows with their mean, and so looks heavy-tailed.
            sample = rows.y[:: len(data) // PROBE_ROWS | 1]
            if sample.mean() > SKEWED * np.median(sample) > 0:
                dependence = find_dependence(rows.columns, np.sqrt(rows.y))
        return cls(data, folds, seed, rows, dependence, count / len(data))

    def on(self, data: Data) -> "Trial":
        """The same rows and folds, with other values."""
        return replace(self, data=data, rows=self.rows and data.whole()).with_folds(self.dealt)

    def with_folds(self, dealt: Any) -> "Trial":
        trial = replace(self)
        vars(trial)["dealt"] = dealt
        return trial

    def in_light_of(self, residuals: Callable[[], Array]) -> "Trial | None":
        """The trial with a dependence that only residuals show, as other predictors hide it."""
        if self.rows is None or self.dependence or len(self.rows.columns) == 1:
            return None
        found = find_dependence(self.rows.columns, residuals())
        return replace(self, dependence=found) if found else None

    def residuals(self, fit: Fit) -> Array:
        assert isinstance(self.data, Data)
        rows, offset = self.data.whole(), self.data.offset
        return rows.y - fit.predict(np.column_stack(rows.columns), offset=offset)

    def mark(self, fit: Fit, end: str | None) -> Fit:
        """A fit to the user's rows, with what tuning has learnt: bands and checks need it."""
        return fit.as_tuned(end, self.inflation * self.copies)

    @property
    def inflation(self) -> float:
        return self.dependence.inflation if self.dependence else 1.0

    @cached_property
    def dealt(self) -> Any:
        """The folds, as `make_folds` takes them."""
        return self.deal(reserves_far=True)

    def deal(self, reserves_far: bool) -> Any:
        if self.rows is None:
            return self.folds
        return automatic_folds(
            self.rows.columns, self.folds, self.seed, self.dependence, reserves_far
        )
