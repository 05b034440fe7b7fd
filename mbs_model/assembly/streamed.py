"""A smooth loss on rows that stay in their partitions. All that it knows is sums over them.

A *pass* runs a job on every `Part` of the rows, and adds up the results.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.problem import FLOOR, BlockProblem, Quadratic, Rowwise
from mbs_model.data.rows import Data, Source
from mbs_model.data.summary import RowSummary
from mbs_model.errors import SpecError
from mbs_model.spec.loss import Loss, require_consistent

# A design's weighted least squares on some rows, in a form that adds up.
Sums = Any
# From the loss, y, eta and the weights of some rows: the slopes and curvatures of a quadratic
# model. Rules that are equal must give the same.
Rule = Callable[[Loss, Array, Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Part:
    """A few rows of positive weight, with the attributes of a `Rowwise` that has only them.

    ``sums`` takes weights and a response for these rows.
    """

    design: Sparse
    response: Array
    weights: Array
    offset: Array | float
    sums: Callable[[Array, Array], Sums]

    def eta(self, x: Array) -> Array:
        return self.design @ x + self.offset

    def working_sums(self, eta: Array, slope: Array, curvature: Array) -> Sums:
        """As `Rowwise.working_rows`, summed."""
        return self.sums(self.weights * curvature / 2, eta - slope / curvature - self.offset)


Parts = Callable[[Data], Iterator[Part]]


class _Total(NamedTuple):
    """The sums of a job's results; None if there were no rows."""

    values: tuple[Any, ...] | None

    def __add__(self, other: Any) -> _Total:
        if self.values is None or other.values is None:
            return other if self.values is None else self
        return _Total(tuple(a + b for a, b in zip(self.values, other.values, strict=True)))


def _on_partition(parts: Parts, job: Callable[[Part], Any], data: Data) -> tuple[_Total]:
    with np.errstate(all="ignore"):
        totals = (_Total(job(part)) for part in parts(data))
        return (functools.reduce(_Total.__add__, totals, _Total(None)),)


@dataclass(frozen=True)
class Stream:
    """What a design keeps of partitioned rows. ``sums`` are those of squared loss.

    ``offset`` is the weighted mean of the offset.
    """

    rows: Source
    parts: Parts
    sums: Sums
    summary: RowSummary
    offset: float

    @classmethod
    def of(cls, rows: Source, parts: Parts, check: Callable[[Data], None]) -> Stream:
        def first(part: Part) -> tuple[Sums, float]:
            return part.sums(part.weights, part.response), np.sum(part.weights * part.offset)

        def on_partition(data: Data) -> tuple[RowSummary, _Total]:
            check(data)
            return data.summary, *_on_partition(parts, first, data)

        summary, total = rows.add_up(on_partition)
        summary.require_rows()
        return cls(rows, parts, total.values[0], summary, total.values[1] / summary.weight)

    def total(self, job: Callable[[Part], tuple[Any, ...]]) -> tuple[Any, ...]:
        """One pass."""
        return self.rows.add_up(partial(_on_partition, self.parts, job))[0].values


class Local(NamedTuple):
    """The loss at x, and its quadratic model there by a rule."""

    x: Array
    loss: Loss
    rule: Rule
    misfit: float
    sums: Sums
    weight: float  # the model's total


class Streamed(Rowwise):
    """``to_model`` makes a problem of sums, a shift and a total weight.

    ``kept`` are the columns of a part's design that x has, if it has not all.
    """

    shared: Any  # of a sum: as in `GramRowwise`
    names: Sequence[str] = ()

    def __init__(
        self,
        blocks: Sequence[Block],
        stacked: Block | None,
        loss: Loss,
        stream: Stream,
        to_model: Callable[[Sums, float, float], Quadratic],
        kept: Array | None = None,
        shift: float | None = None,
    ) -> None:
        BlockProblem.__init__(self, blocks, stacked)
        self.loss, self.stream, self.to_model, self.kept = loss, stream, to_model, kept
        summary, self.gains = stream.summary, 1.0
        self.count, self.total_weight = summary.rows, summary.weight
        self.level = loss.best_constant(np.array([summary.mean]), np.ones(1)) - stream.offset
        if shift is None:
            shift = self.level if loss.of_residual and self.stacked.constant is not None else 0.0
        self.shift, level = shift, self.level - shift
        self._recent: tuple[Local, ...] = ()

        def flat(part: Part) -> tuple[Any, ...]:
            y, eta = part.response, np.full(len(part.response), level) + part.offset
            require_consistent(loss, y + shift, eta + shift)
            slope, curvature = loss.derivatives(y, eta)[0], loss.majorant(y, eta)
            sizes = part.weights @ np.transpose([loss.value(y, eta), loss.saturated(y + shift)])
            return sizes, part.weights @ curvature / 2, part.working_sums(eta, slope, curvature)

        (misfit, self.saturated), weight, sums = self.total(flat)
        varies = misfit and (summary.low[-1] < summary.high[-1] or stream.offset)
        self.floor = FLOOR * (misfit if varies else abs(summary.mean) or 1.0)
        self.proxy = self.of_sums(sums, weight)

    def _in_memory(self) -> Any:
        raise SpecError(
            f"With {self.loss!r}, this needs the rows in memory. Use fit, path or tune with a "
            "solver of the library's or of CVXPY's; or call .compute() on x and y first."
        )

    design = response = weights = property(_in_memory)

    def total(self, job: Callable[[Any], tuple[Any, ...]]) -> tuple[Any, ...]:
        return self.stream.total(partial(_on_x, self.kept, self.shift, self.total_weight, job))

    def sums_by_group(self, grouped: Source, count: int, x: Array, rule: Rule) -> list[Sums]:
        """Those of the model at x, for each group of these same rows that has any. One pass."""
        on_x = partial(_on_x, self.kept, self.shift, self.total_weight)
        job, parts = partial(on_x, partial(_local, self.loss, x, rule)), self.stream.parts

        def on_partition(data: Data) -> tuple[_Total, ...]:
            groups = (data.take(data.groups == group) for group in range(count))
            return tuple(_on_partition(parts, job, own)[0] for own in groups)

        return [total.values[1] for total in grouped.add_up(on_partition) if total.values]

    def summed(self, setup: Callable[[Any], Callable[[float], Any]]) -> Callable[[float], Any]:
        return lambda value: self.total(lambda part: (setup(part)(value),))[0]

    def of_sums(self, sums: Sums, weight: float) -> Quadratic:
        """As `Rowwise.quadratic` gives it."""
        model = self.to_model(sums, 0.0, weight)
        model.constraints = self.constraints
        return model

    @property
    def last_x(self) -> Array | None:
        """Where the last model was made."""
        return self._recent[0].x if self._recent else None

    def local(self, x: Array, rule: Rule) -> Local:
        """One pass, unless it is one of the last two."""
        for found in self._recent:
            if (found.loss, found.rule) == (self.loss, rule) and np.array_equal(found.x, x):
                return found
        found = Local(x.copy(), self.loss, rule, *self.total(partial(_local, self.loss, x, rule)))
        self._recent = found, *self._recent[:1]
        return found

    def model(self, x: Array, rule: Rule) -> Quadratic:
        return self.of_sums(*self.local(x, rule)[-2:])

    def misfit(self, x: Array) -> float:
        """A model at x is often wanted next, so the pass makes that too."""
        for found in self._recent:
            if found.loss == self.loss and np.array_equal(found.x, x):
                return found.misfit
        if self._recent:
            return self.local(x, self._recent[0].rule).misfit
        loss = self.loss
        return float(self.total(lambda p: (p.weights @ loss.value(p.response, p.eta(x)),))[0])

    def gradient(self, x: Array) -> Array:
        def job(part: Part) -> tuple[Array]:
            return ((part.weights * loss.derivatives(part.response, part.eta(x))[0]) @ part.design,)

        loss = self.loss
        return np.asarray(self.total(job)[0])

    @cached_property
    def squared(self) -> Quadratic:
        """Least squares on the same rows and weights."""
        return self.to_model(self.stream.sums, self.shift, self.total_weight)


def _on_x(kept: Array | None, shift: float, weight: float, job: Any, part: Part) -> Any:
    design, y = part.design if kept is None else part.design[:, kept], part.response - shift
    return job(replace(part, design=design, response=y, weights=part.weights / weight))


def _local(loss: Loss, x: Array, rule: Rule, part: Part) -> tuple[float, Sums, float]:
    y, eta, weights = part.response, part.eta(x), part.weights
    slope, curvature = rule(loss, y, eta, weights)
    sums = part.working_sums(eta, slope, curvature)
    return float(weights @ loss.value(y, eta)), sums, float(weights @ curvature) / 2
