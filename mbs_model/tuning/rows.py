"""The tuning data: the rows on which lam is chosen, and how much each of them tells."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mbs_model.assembly.bases import is_centred
from mbs_model.assembly.design import Design
from mbs_model.data.rows import Data, Source
from mbs_model.diagnostics.dependence import Dependence, find_dependence
from mbs_model.diagnostics.neighbours import PROBE_ROWS
from mbs_model.diagnostics.repeats import without_copies
from mbs_model.spec import checks

SKEWED = 1.1  # a mean over a median; that of a lognormal whose log has a spread of 0.44


class Correlation(NamedTuple):
    """Noise that is correlated along the columns of these ``terms``, most strongly on ``axes``."""

    dependence: Dependence
    axes: tuple[int, ...]
    terms: tuple[int, ...]


@dataclass(frozen=True)
class TuningData:
    """Rows with the same objective as the user's, and the user's ``folds`` and ``seed``.

    Only rows in memory whose ``folds`` are a count are examined for copies and correlation.
    """

    rows: Source
    folds: Any = 5
    seed: int = 0
    is_examined: bool = False
    copies: float = 1.0  # the user's rows for each of these
    correlation: Correlation | None = None

    @classmethod
    def of(cls, design: Design, rows: Source, folds: Any = 5, seed: int = 0) -> "TuningData":
        if not checks.is_integer(folds):
            return cls(rows, folds, seed)
        folds = checks.integer(folds, "folds", 2)
        if not isinstance(rows, Data):
            return cls(rows, folds, seed)
        rows = rows.without_zero_weights()
        distinct = without_copies(rows)
        # Beside other terms, only residuals can show the noise. See `Tuned.correlation`.
        is_alone = len(design.bases) == 1 and is_centred(design.bases[0])
        found = _dependence(distinct) if is_alone else None
        correlation = found and Correlation(found, design.bases[0].axes, (0,))
        return cls(distinct, folds, seed, True, len(rows) / len(distinct), correlation)

    @property
    def inflation(self) -> float:
        """How many of these rows tell as much as an independent one."""
        return self.correlation.dependence.inflation if self.correlation else 1.0


def _dependence(rows: Data) -> Dependence | None:
    columns, y, *_ = rows.whole()
    found = find_dependence(columns, y)
    if not found and rows.summary.low[-1] >= 0:
        # The noise of counts and sizes grows with their mean, and so looks heavy-tailed.
        sample = y[:: len(y) // PROBE_ROWS | 1]
        if sample.mean() > SKEWED * np.median(sample) > 0:
            return find_dependence(columns, np.sqrt(y))
    return found
