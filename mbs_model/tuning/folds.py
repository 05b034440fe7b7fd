"""Splitting the rows into sets to train on and to test on. All share the meshes of the whole."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Design, Gathered, Grouped, GroupedSums
from mbs_model.data.dependence import Dependence
from mbs_model.data.folds import Folds, deal, given_splits, labelled_folds
from mbs_model.data.rows import Data
from mbs_model.tuning.rows import TuningData

# A far row lies this many times the span of the inner values beyond them: five standard
# deviations from the mean of a Gaussian.
FENCE, OUTER = 1.5, 0.1
FENCE_ROWS = 1024  # enough to place the fences

# A split gathers its training rows and its test rows when asked, so only those in use take memory.
Split = Callable[[], tuple[Gathered, ...]]


class Splits(NamedTuple):
    """``whole`` is what the design gathers of all the rows, if that came with the folds."""

    folds: list[Split]
    whole: Gathered = None
    has_reserve: bool = False  # whether far rows are never held out
    partitions: Any = None  # the rows with their folds, if each fold takes passes of its own


def split(design: Design, data: TuningData, reserves_far: bool = True) -> Splits:
    rows = data.rows
    grouped: Any
    if not isinstance(rows, Data):
        grouped, count = rows.with_folds(data.folds, data.seed)  # type: ignore[attr-defined]
        has_reserve = False
        if not design.adds_up:
            each = partial(_of_partitions, design, grouped, count)
            return Splits([partial(each, group) for group in range(count)], partitions=grouped)
    elif not data.is_examined and (pairs := given_splits(rows, data.folds)) is not None:
        return Splits([partial(_of_rows, design, rows, *pair) for pair in pairs])
    else:
        dealt = (
            _dealt(data, reserves_far)
            if data.is_examined
            else labelled_folds(data.folds, len(rows))
        )
        grouped, count, has_reserve = replace(rows, groups=dealt.groups), *dealt[1:]
        vars(grouped)["summary"] = rows.summary
    if not design.adds_up or (sums := design.gather_groups(grouped, count + has_reserve)) is None:
        held_out = np.unique(dealt.groups[dealt.groups < count]).tolist()
        return Splits([partial(_of_group, design, grouped, g) for g in held_out], None, has_reserve)
    filled = np.flatnonzero(sums.counts).tolist()
    held_out = [group for group in filled if group < count and len(filled) > 1]
    folds: list[Split] = [partial(_of_sums, sums, filled, group) for group in held_out]
    return Splits(folds, sums.select(filled), has_reserve)


def splits_of_sums(sums: Sequence[Gathered]) -> list[Split]:
    """Each of these is held out in turn."""
    grouped, groups = GroupedSums(sums), list(range(len(sums)))
    return [partial(_of_sums, grouped, groups, group) for group in groups if len(groups) > 1]


def _of_rows(design: Design, rows: Data, train: Array, test: Array) -> tuple[Gathered, Gathered]:
    return design.gather(rows.take(train)), design.gather(rows.take(test))


def _of_group(design: Design, rows: Data, held_out: int) -> tuple[Gathered, Gathered]:
    test = np.asarray(rows.groups) == held_out
    return _of_rows(design, rows, ~test, test)


def _of_partitions(design: Design, rows: Any, count: int, held_out: int) -> tuple[Gathered, ...]:
    others = [group for group in range(count) if group != held_out]
    return tuple(design.gather(rows.within_folds(groups)) for groups in (others, [held_out]))


def _of_sums(sums: Grouped, groups: list[int], held_out: int) -> tuple[Gathered, Gathered]:
    return sums.select([group for group in groups if group != held_out]), sums.select([held_out])


def _dealt(data: TuningData, reserves_far: bool) -> Folds:
    rows = data.rows
    assert isinstance(rows, Data)
    numeric = [axis for axis in range(len(rows.columns)) if axis not in rows.levels]
    columns = rows.floats(numeric or [0])
    return automatic_folds(columns, data.folds, data.seed, rows.dependence, reserves_far)


def automatic_folds(
    columns: Sequence[Array],
    count: int,
    seed: int,
    dependence: Dependence | None = None,
    reserves_far: bool = True,
) -> Folds:
    """Folds whose held-out rows are fair tests. Every row must have a positive weight."""
    rows, generator = len(columns[0]), np.random.default_rng(seed)
    if count >= rows:
        return Folds(deal(rows, rows, generator), rows)
    if dependence is None:
        groups = deal(rows, count, generator)
    else:
        groups = dependence.folds(count, generator)
    far = far_rows(columns) if reserves_far else None
    if far is not None:
        groups[far] = count
    return Folds(groups, count, far is not None)


def far_rows(columns: Sequence[Array]) -> Array | None:
    """Marks the rows that lie so far out that to predict them is to extrapolate wildly."""
    far = np.zeros((), bool)
    for column in columns:
        values = np.unique(column[:: len(column) // FENCE_ROWS | 1])
        if len(values) * OUTER >= 1:
            low, high = values[[int(OUTER * len(values)), -1 - int(OUTER * len(values))]]
            reach = FENCE * (high - low)
            if column.min() < low - reach or column.max() > high + reach:
                far = far | (column < low - reach) | (column > high + reach)
    return far if 0 < far.sum() < far.size / 2 else None
