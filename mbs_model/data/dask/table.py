"""A table in Dask collections. Each partition is read as a `Table`, and reduced where it is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from mbs_model.data import inputs
from mbs_model.data.columns import Columns, Header
from mbs_model.data.dask.graph import Blocks, Partitions, no_rows, refuse_booleans_as_text
from mbs_model.data.dask.rows import Grouping, Partitioned, add_each, beside_x, deal_folds
from mbs_model.data.inputs import Labels
from mbs_model.data.table import Slot, Survey, Table, survey_of
from mbs_model.errors import DataError
from mbs_model.spec.knots import Sample


@dataclass(frozen=True)
class PartitionedTable:
    """The counterpart of `Table`. Each question that it is asked is a pass over the rows."""

    partitions: Partitions
    header: Header
    slots: Sequence[Slot]
    labels: Labels
    grouping: Grouping | None = None

    @classmethod
    def read(
        cls, x: Any, slots: Sequence[Slot], y: Any, weights: Any, offset: Any
    ) -> PartitionedTable:
        arguments = [Blocks.of("x", x), *beside_x(y, weights, offset)]
        empty = _read(slots, {a.name: no_rows(a.source) for a in arguments})
        labels = replace(empty.labels, response=inputs.name_of(y))
        return cls(Partitions(arguments), empty.header, slots, labels)

    @cached_property
    def survey(self) -> Survey:
        return refuse_booleans_as_text(self.partitions.arguments[0].source, survey_of(self))

    def sample(self, slots: Sequence[Slot]) -> Sample:
        x, *others = self.partitions.arguments
        positions = [slot.position for slot in slots]
        picked = (
            getattr(x.source, "iloc", x.source)[:, positions] if x.source.ndim > 1 else x.source
        )
        given = {argument.name: argument.source for argument in others}
        return Partitioned.read(picked, given["y"], given.get("weights"), len(slots))

    def add_up(self, job: Callable[[Table], tuple[Any, ...]]) -> tuple[Any, ...]:
        return self.partitions.reduce(partial(_apply, job, self.slots, self.grouping), add_each)

    def with_folds(self, folds: Any, seed: int) -> tuple[PartitionedTable, int]:
        partitions, grouping, count = deal_folds(self.partitions, folds, seed)
        return replace(self, partitions=partitions, grouping=grouping), count


def _read(slots: Sequence[Slot], blocks: dict[str, Any]) -> Table:
    others = blocks["y"], blocks.get("weights"), blocks.get("offset")
    return Table.read(Columns(blocks["x"]), slots, *others)


def _apply(
    job: Callable[[Table], Any],
    slots: Sequence[Slot],
    grouping: Grouping | None,
    number: int,
    blocks: dict[str, Any],
) -> Any:
    try:
        table = _read(slots, blocks)
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None
    data = replace(table.data, place=f" of partition {number}").less_offset()
    groups = grouping(number, data, blocks) if grouping else None
    return job(replace(table, data=replace(data, groups=groups)))
