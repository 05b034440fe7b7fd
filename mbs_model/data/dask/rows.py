"""Training rows in Dask collections. Each partition is read as `Data`, and reduced where it is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.data.dask import quantiles as partition_quantiles
from mbs_model.data.dask.graph import Blocks, Partitions, no_rows
from mbs_model.data.dask.quantiles import Tally
from mbs_model.data.folds import partition_folds, require_several, sortable
from mbs_model.data.inputs import Labels
from mbs_model.data.rows import Data
from mbs_model.data.schema import Reader
from mbs_model.data.summary import RowSummary, weighted_quantiles
from mbs_model.errors import DataError, SpecError
from mbs_model.spec import checks
from mbs_model.spec.mesh import Mesh

MAX_FOLD_LABELS = 2**16  # more is a column of identifiers, passed by mistake

# From a partition's number, rows and blocks to each row's fold.
Grouping = Callable[[int, Data, dict[str, Any]], Array]


@dataclass(frozen=True)
class Partitioned:
    """The counterpart of `Data`. Each question that it is asked is a pass over the rows."""

    partitions: Partitions
    reader: Reader
    labels: Labels
    grouping: Grouping | None = None
    summaries: list[RowSummary] = field(default_factory=list)  # that came with other passes
    refine: Callable[[Data], Data] = Data.less_offset  # what is done to a partition once it is read
    dependence = operator = None

    @classmethod
    def read(
        cls, reader: Reader, of_residual: bool, x: Any, y: Any, weights: Any, offset: Any
    ) -> Partitioned:
        """For a loss ``of_residual``, the offset is taken out of y."""
        constant = None
        if offset is not None and not inputs.is_dask(offset) and not checks.is_sequence(offset):
            constant, offset = checks.real(offset, "offset"), None
        arguments = [Blocks.of("x", x), *_beside_x(y, weights, offset)]
        empty = {argument.name: no_rows(argument.source) for argument in arguments}
        labels = _on_no_rows(partial(_read, reader, empty)).labels
        labels, refine = replace(labels, response=inputs.name_of(y)), _with_offset
        return cls(
            Partitions(arguments), reader, labels, refine=partial(refine, constant, of_residual)
        )

    def _reduce(self, job: Callable[[Data], Any], *add: Any) -> Any:
        return self.partitions.reduce(
            partial(_apply, job, self.reader, self.grouping, self.refine), *add
        )

    @cached_property
    def _overview(self) -> tuple[RowSummary, int]:
        summary, fractional = self.add_up(_overview)
        summary.require_rows()
        return summary, fractional

    @property
    def summary(self) -> RowSummary:
        return self.summaries[0] if self.summaries else self._overview[0]

    def add_up(self, job: Callable[[Data], tuple[Any, ...]]) -> tuple[Any, ...]:
        sums: tuple[Any, ...] = self._reduce(job, _add_each)
        self.summaries.extend(own for own in sums if isinstance(own, RowSummary) and own.rows)
        return sums

    def with_folds(self, folds: Any, seed: int) -> tuple[Partitioned, int]:
        """These rows with a fold for each, from a count or from labels, and the number of folds."""
        partitions, grouping, count = _deal_folds(self.partitions, folds, seed)
        return replace(self, partitions=partitions, grouping=grouping), count

    def within_folds(self, folds: Sequence[int]) -> Partitioned:
        """The rows of these folds."""
        return replace(self, summaries=[], refine=partial(_within, self.refine, list(folds)))

    def lies_on(self, mesh: Mesh) -> bool:
        """False, which is always safe; to find out would take a pass."""
        return False

    def extent(self, axis: int) -> tuple[float, float]:
        return self.summary.low[axis], self.summary.high[axis]

    def total(self, job: Callable[[list[Array]], Array], axes: Sequence[int]) -> Array:
        return self.add_up(partial(_on_columns, job, list(axes)))[0]

    def distinct(self, axis: int) -> Array:
        values = self._reduce(partial(_distinct, axis), _merge_knots)
        if not len(values):
            raise DataError("There is no row of positive weight. Pass at least one.")
        return values

    def quantiles(self, axis: int, levels: Array) -> Array:
        def tally_of(edges: Array) -> Tally:
            return self._reduce(partial(_tally, axis, edges))

        at_weights = partial(partition_quantiles.at_weights, tally_of, self.extent(axis))
        summary, fractional = self._overview
        return weighted_quantiles(summary, axis, levels, not fractional, at_weights)


def map_points(predictor: Callable[[Any], Array], x: Any) -> Any:
    """A lazy Dask array of predictions, with a chunk for each block of ``x``."""
    blocks = Blocks.of("x", x)
    return blocks.map(predictor, _on_no_rows(partial(predictor, no_rows(blocks.source))))


def _deal_folds(partitions: Partitions, folds: Any, seed: int) -> tuple[Partitions, Grouping, int]:
    """The partitions with any labels of folds, the way to each row's fold, and their number."""
    if checks.is_integer(folds):
        return partitions, partial(_dealt, int(folds), seed), int(folds)
    if not inputs.is_dask(folds) and checks.is_sequence(folds):
        folds = folds if hasattr(folds, "dtype") else np.array(folds, dtype=object)
    if not hasattr(type(folds), "dtype") or folds.ndim != 1:
        raise SpecError(
            "With Dask data, folds is a count or a label for each row; a splitter would need "
            f"every row in memory. Got {folds!r:.60}."
        )
    partitions = Partitions([*partitions.arguments, Blocks.of("folds", folds)])
    names = partitions.reduce(_fold_names, _merge_names)
    require_several(names)
    return partitions, partial(_labelled, names), len(names)


def _beside_x(y: Any, weights: Any, offset: Any) -> list[Blocks]:
    """The blocks of the arguments that have a number for each row."""
    if y is None:
        raise DataError("y is None. Pass one number for each row of x.")
    given = {"y": y, "weights": weights, "offset": offset}
    return [_column(name, values) for name, values in given.items() if values is not None]


def _column(name: str, values: Any) -> Blocks:
    return Blocks.of(name, values if inputs.is_dask(values) else inputs.read_column(values, name))


def _on_no_rows(read: Callable[[], Any]) -> Any:
    """Check shapes and names before any pass. Errors must not claim that there are no rows."""
    try:
        return read()
    except (DataError, SpecError) as error:
        raise type(error)(str(error).replace("got (0,", "got (n,")) from None


# What follows runs on the workers.


def _read(reader: Reader, blocks: dict[str, Any]) -> Data:
    return Data.read(reader, blocks["x"], blocks["y"], blocks.get("weights"), blocks.get("offset"))


def _apply(
    job: Callable[[Data], Any],
    reader: Reader,
    grouping: Grouping | None,
    refine: Callable[[Data], Data],
    number: int,
    blocks: dict[str, Any],
) -> Any:
    try:
        data = _read(reader, blocks)
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None
    data = replace(data, place=f" of partition {number}")
    return job(refine(replace(data, groups=grouping(number, data, blocks) if grouping else None)))


def _with_offset(constant: float | None, of_residual: bool, data: Data) -> Data:
    data = data if constant is None else replace(data, offset=np.broadcast_to(constant, len(data)))
    return data.less_offset() if of_residual else data


def _within(refine: Callable[[Data], Data], folds: list[int], data: Data) -> Data:
    return refine(data).take(np.isin(np.asarray(data.groups), folds))


def _add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def _on_columns(job: Callable[[list[Array]], Array], axes: list[int], data: Data) -> tuple[Array]:
    return (data.total(job, axes),)


def _overview(data: Data) -> tuple[RowSummary, int]:
    """The summary, and how many weights are not whole numbers."""
    summary, chunks = data.summary, () if data.weights is None else data.chunks()
    return summary, sum(int((chunk.weights % 1 != 0).sum()) for chunk in chunks)


def _counted(data: Data, axis: int) -> tuple[Array, Array]:
    """One predictor and the weights, on the rows that count."""
    if not data.summary.rows:
        return np.empty(0), np.empty(0)
    chunk = replace(data, columns=[data.columns[axis]]).whole()
    return chunk.columns[0], chunk.weights


def _tally(axis: int, edges: Array, data: Data) -> Tally:
    return Tally.of(*_counted(data, axis), edges)


def _distinct(axis: int, data: Data) -> Array:
    return _merge_knots(_counted(data, axis)[0])


def _merge_knots(*parts: Array) -> Array:
    knots = np.unique(np.concatenate(parts))
    if len(knots) > checks.MAX_NODES:
        raise SpecError(
            f"Mesh.at_data() would have more than {checks.MAX_NODES:,} knots, the limit. "
            "Use Mesh.regular(size) or Mesh.quantile(size)."
        )
    return knots


def _dealt(count: int, seed: int, number: int, data: Data, _: dict[str, Any]) -> Array:
    return partition_folds(data, count, seed, number)


def _fold_labels(blocks: dict[str, Any]) -> Array:
    return sortable(np.asarray(blocks["folds"]))


def _fold_names(_: int, blocks: dict[str, Any]) -> Array:
    return _merge_names(_fold_labels(blocks))


def _merge_names(*parts: Array) -> Array:
    names = np.unique(np.concatenate([part for part in parts if len(part)] or parts))
    if len(names) > MAX_FOLD_LABELS:
        raise SpecError(f"folds has over {MAX_FOLD_LABELS:,} distinct labels. Use a few.")
    return names


def _labelled(names: Array, _: int, data: Data, blocks: dict[str, Any]) -> Array:
    return np.searchsorted(names, _fold_labels(blocks).astype(names.dtype)).astype(np.int32)
