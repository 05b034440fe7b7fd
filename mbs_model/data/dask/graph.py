"""Dask's side of partitioned data: blocks of rows, lined up and reduced as a tree.

The graph is a plain dict. Layers of ``dask.delayed`` calls take quadratic time to cull.
"""

from __future__ import annotations

import functools
import operator
import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mbs_model._extras import require
from mbs_model.data import inputs
from mbs_model.data.columns import Columns
from mbs_model.data.levels import BOOLEANS_AS_TEXT
from mbs_model.errors import DataError
from mbs_model.spec import containers

FAN_IN = 8  # summaries that one task adds, and so holds at once
# Dask's shuffles through the disk or between workers give rows in the order of their arrival. Each
# has a barrier, which is gone once the frame is persisted.
UNORDERED = re.compile(r"(disk|p2p)shuffle|hashjoinp2p|shuffle[-_]p2p")
BARRIER = re.compile(r"(shuffle-)?barrier")


class UnevenError(Exception):
    """Blocks that were paired without knowing their lengths turned out to differ."""


@dataclass(frozen=True)
class Blocks:
    """One argument as blocks of whole rows; in memory, it is a single block with no key."""

    name: str
    source: Any
    keys: list[Any] | None
    lengths: tuple[int, ...] | None

    @classmethod
    def of(cls, name: str, source: Any) -> Blocks:
        if not inputs.is_dask(source):
            return cls(name, source, None, (len(source),))
        source = _whole_rows(name, source)
        keys = list(require("dask.core", "dask").flatten(source.__dask_keys__()))
        known = _is_array(source) and not np.isnan(source.shape[0])
        return cls(name, source, keys, source.chunks[0] if known else None)

    def map(self, function: Callable[[Any], Any], meta: Any) -> Any:
        """A Dask array of one value per row, with a chunk for each block."""
        if _is_array(self.source):
            columns = list(range(1, self.source.ndim))
            return self.source.map_blocks(function, drop_axis=columns, meta=meta)
        from mbs_model.data.dask.column import Column

        # map_partitions may fuse partitions, and its result would then not have x's.
        name = f"mbs-predict-{uuid.uuid4().hex}"
        tasks = {(name, at): (function, key) for at, key in enumerate(self.keys or ())}
        graph = {**self.source.__dask_graph__(), **tasks}
        column = Column(graph, name, ((np.nan,) * len(tasks),), meta=meta)
        column.source, column.function = self.source, function
        return column

    def shuffles(self) -> set[str]:
        """The names of the shuffles that leave the order of these rows to chance."""
        graph = self.source.__dask_graph__() if self.keys else ()
        names = {str(key[0] if isinstance(key, tuple) else key) for key in graph}
        return set(filter(UNORDERED.search, names)) if any(map(BARRIER.match, names)) else set()


def _is_array(source: Any) -> bool:
    return hasattr(type(source), "numblocks")  # a Delayed object claims every attribute


def _whole_rows(name: str, source: Any) -> Any:
    """A Dask array, frame or series, each of whose blocks has every column."""
    if hasattr(type(source), "map_partitions") and getattr(source, "ndim", 0) > 0:
        return source
    if not _is_array(source) or source.ndim not in (1, 2):
        raise DataError(
            f"{name} must be a Dask frame, series, or array with one or two dimensions; got "
            f"{source!r:.80}. Convert it, or call .compute() on it."
        )
    if np.isnan(source.shape[1:]).any():
        raise DataError(f"{name} has columns of unknown number. Call .compute_chunk_sizes() on it.")
    return source.rechunk({1: -1}) if source.numblocks[1:] > (1,) else source


def no_rows(source: Any) -> Any:
    """An empty block with the columns, names and types of ``source``."""
    if not inputs.is_dask(source):
        return containers.take_rows(source, slice(0))
    return np.empty((0, *source.shape[1:]), source.dtype) if _is_array(source) else source._meta


class PartitionedColumns(Columns):
    """The columns of a table that may be in Dask: if so, with their names and types but no rows."""

    def __init__(self, x: Any) -> None:
        super().__init__(no_rows(x) if inputs.is_dask(x) else x)
        self._source = x

    def is_categorical(self, position: int) -> bool:
        """Whether the column holds text, categories or booleans. For objects it takes a pass."""
        if not (inputs.is_dask(self._source) and containers.holds_objects(self.raw(position))):
            return super().is_categorical(position)
        partitions = Partitions([Blocks.of("x", self._source)])
        return bool(partitions.reduce(partial(_is_categorical, position), operator.or_))

    def check_levels(self, position: int, levels: Sequence[Any]) -> None:
        """Raise if Dask seems to have turned a column of booleans into text.

        Its option ``dataframe.convert-string`` does that to every column of objects, and the result
        cannot be told from text that reads "True" and "False".
        """
        is_text = inputs.is_dask(self._source) and containers.holds_text(self.raw(position))
        if is_text and not _is_array(self._source) and set(levels) <= BOOLEANS_AS_TEXT.keys():
            raise DataError(
                f"Column {self.header.label(position)!r} of x holds only the text 'True' or "
                "'False', which is what Dask makes of booleans in a column of objects. For "
                "booleans, replace it by column == 'True'; for text, by column.astype('category')."
            )


def _is_categorical(position: int, number: int, blocks: dict[str, Any]) -> bool:
    return Columns(blocks["x"]).is_categorical(position)


class Partitions:
    """Several arguments, cut at the same rows. Rows are matched by position, as in memory."""

    def __init__(self, arguments: Sequence[Blocks]) -> None:
        self.arguments = list(arguments)
        first, *others = (argument.shuffles() for argument in arguments)
        for argument, shuffles in zip(arguments[1:], others, strict=True):
            if shuffles != first:
                raise DataError(
                    f"The rows of x and {argument.name} cannot be paired: after a sort, merge or "
                    "shuffle, Dask gives rows in another order each time. Call .persist() on the "
                    "frame and take both from that, or pass its columns as they are."
                )

    def reduce(self, summarise: Callable[..., Any], add: Any = operator.add) -> Any:
        """The sum of ``summarise(number, blocks)`` over the partitions, in one pass.

        ``blocks`` maps each argument's name to its rows. Finding lengths may take a pass more.
        """
        if any(a.lengths is None for a in self.arguments):
            if len({len(a.keys or ()) for a in self.arguments}) == 1:
                try:
                    return self._tree(self._paired(summarise), add)
                except UnevenError:
                    pass
            self._measure()
        return self._tree(self._recut(summarise), add)

    def _paired(self, summarise: Callable[..., Any]) -> list[Any]:
        """A task for each block. If all pairs are equally long, all rows are matched."""
        names = [a.name for a in self.arguments]
        return [
            (partial(_run, summarise, number, {}, dict.fromkeys(names, slice(None))), *keys)
            for number, keys in enumerate(zip(*(a.keys or () for a in self.arguments), strict=True))
        ]

    def _recut(self, summarise: Callable[..., Any]) -> list[Any]:
        """A task for each run of rows that lies within one block of every argument."""
        starts = [np.cumsum([0, *(a.lengths or ())]) for a in self.arguments]
        for argument, cuts in zip(self.arguments, starts, strict=True):
            if cuts[-1] != starts[0][-1]:
                raise DataError(
                    f"x has {starts[0][-1]} rows but {argument.name} has {cuts[-1]}. "
                    "Give equal lengths."
                )
        edges, tasks = np.unique(np.concatenate(starts)).tolist(), []
        for number, (start, stop) in enumerate(zip(edges, edges[1:], strict=False)):
            held, wanted, keys = {}, {}, []
            for argument, cuts in zip(self.arguments, starts, strict=True):
                block = np.searchsorted(cuts, start, side="right") - 1
                rows = slice(start - cuts[block], stop - cuts[block])
                if argument.keys is None:
                    held[argument.name] = containers.take_rows(argument.source, rows)
                else:
                    wanted[argument.name] = rows
                    keys.append(argument.keys[block])
            tasks.append((partial(_run, summarise, number, held, wanted), *keys))
        return tasks

    def _measure(self) -> None:
        unknown = [key for a in self.arguments if a.lengths is None for key in a.keys or ()]
        found = self._tree([(_length, key) for key in unknown], operator.add)
        length = dict(zip(unknown, found, strict=True))
        self.arguments = [
            a if a.lengths else replace(a, lengths=tuple(length[key] for key in a.keys or ()))
            for a in self.arguments
        ]

    def _tree(self, tasks: list[Any], add: Any) -> Any:
        if not tasks:
            raise DataError("x has no rows. Pass at least one.")
        # The graphs are not optimised one by one, which would repeat the steps that they share.
        graph: dict[Any, Any] = {}
        for argument in self.arguments:
            graph.update(argument.source.__dask_graph__() if argument.keys else {})
        name = f"mbs-summarise-{uuid.uuid4().hex}"
        while True:
            keys = [(name, number) for number in range(len(tasks))]
            graph.update(zip(keys, tasks, strict=True))
            if len(keys) == 1:
                return require("dask.delayed", "dask").Delayed(keys[0], graph).compute()
            name = f"mbs-add-{uuid.uuid4().hex}"
            groups = (keys[at : at + FAN_IN] for at in range(0, len(keys), FAN_IN))
            tasks = [(partial(functools.reduce, add), group) for group in groups]


def _length(block: Any) -> list[int]:
    return [len(block)]


def _run(
    summarise: Callable[..., Any],
    number: int,
    held: dict[str, Any],
    wanted: dict[str, slice],
    *blocks: Any,
) -> Any:
    pairs = zip(wanted.items(), blocks, strict=True)
    parts = held | {name: containers.take_rows(block, rows) for (name, rows), block in pairs}
    if len({len(part) for part in parts.values()}) > 1:
        raise UnevenError
    return summarise(number, parts)
