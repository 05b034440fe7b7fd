"""From estimates and their posterior to standard errors and intervals."""

from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.errors import SpecError
from mbs_model.inference.family import Family
from mbs_model.inference.posterior import Posterior
from mbs_model.results.prediction import read_offset
from mbs_model.spec import checks

KINDS = "confidence", "simultaneous", "prediction"


class Interval(NamedTuple):
    """The ends of an interval.

    Attributes
    ----------
    lower, upper : ndarray or float
        An end for each point.
    """

    lower: Any
    upper: Any


class Contrast(NamedTuple):
    """Differences in η, with their standard errors and the ends of their intervals."""

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any


class Estimates(NamedTuple):
    """Values of η or of a derivative, each of which is a row times the coefficients.

    The offset is not part of them. ``values`` is NaN where there is no estimate.
    """

    values: Array
    rows: Sparse
    posterior: Posterior
    shift: Array  # the part of each value that the posterior's coefficients leave out
    limits: tuple[float, float] = (-np.inf, np.inf)  # that constraints put on the values
    more: Array | float = 0.0  # variance, that is not the coefficients'

    def errors(self) -> Array:
        errors = self.posterior.errors(self.rows, self.values - self.shift)
        return np.where(np.isnan(self.values), np.nan, np.hypot(errors, np.sqrt(self.more)))


def check_level(level: Any, name: str = "level") -> float:
    if not 0 < checks.real(level, name) < 1:
        raise SpecError(f"{name} must lie strictly between 0 and 1, as 0.95 does; got {level!r}.")
    return float(level)


class Band(NamedTuple):
    """A request for an interval. ``link`` says to stay on the scale of η."""

    family: Family
    tail: float
    kind: str
    link: bool
    is_derivative: bool

    @classmethod
    def checked(
        cls, family: Family, level: Any, kind: Any, link: bool, is_derivative: bool
    ) -> "Band":
        tail, kind = 1 - check_level(level), checks.choice(kind, "kind", KINDS)
        if kind == "prediction" and (is_derivative or (link and family.has_link)):
            raise SpecError(
                "A prediction interval is for a new y, which has no derivative and no link. "
                "Leave those out, or use kind='confidence'."
            )
        return cls(family, tail, kind, link, is_derivative)

    def interval(self, estimates: Estimates, offset: Any = None) -> Interval:
        values, errors, posterior = estimates.values, estimates.errors(), estimates.posterior
        offset = 0.0 if self.is_derivative else read_offset(offset, len(values))
        if self.kind == "prediction":
            arguments = values + offset, errors, posterior.dispersion, self.tail
            return Interval(*self.family.prediction_interval(*arguments))
        multiple = posterior.dispersion.quantile(self.tail)
        if self.kind == "simultaneous":
            rows = estimates.rows[errors > 0]
            multiple = posterior.simultaneous_quantile(
                rows, self.tail, bool(np.any(estimates.more))
            )
        # A solver may leave the fit a rounding error past a limit.
        limits = np.minimum(estimates.limits[0], values), np.maximum(estimates.limits[1], values)
        ends = [np.clip(values + side * multiple * errors, *limits) + offset for side in (-1, 1)]
        return Interval(*(ends if self.link else map(self.family.loss.mean, ends)))
