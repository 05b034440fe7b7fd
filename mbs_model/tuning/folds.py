"""Splitting the rows into problems to train on and to test on, all on one mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.pose import pose
from mbs_model.assembly.problem import BlockProblem
from mbs_model.assembly.statistics import Statistics, summarise
from mbs_model.assembly.windowed import WindowQuadratic
from mbs_model.data.folds import Folds, given_splits, labelled_folds
from mbs_model.data.rows import Data, Source
from mbs_model.spec.loss import Squared

# A fold builds its two problems when asked, so that only those in use take up memory.
Fold = Callable[[], tuple[BlockProblem, BlockProblem]]


def make_folds(
    term: MeshTerm, data: Source, folds: Any, seed: int
) -> tuple[BlockProblem, list[Fold]]:
    """The problem of all the rows, and the folds. In memory, a count must have been dealt."""
    grouped: Any
    if not isinstance(data, Data):
        grouped, count = data.with_folds(folds, seed)  # type: ignore[attr-defined]
        has_reserve = False
    elif not isinstance(folds, Folds) and (splits := given_splits(data, folds)) is not None:
        return pose(term, data), [partial(_of_rows, term, data, *split) for split in splits]
    else:
        dealt = folds if isinstance(folds, Folds) else labelled_folds(folds, len(data))
        grouped, count, has_reserve = replace(data, groups=dealt.groups), *dealt[1:]
        vars(grouped)["summary"] = data.summary
        if term.declaration.loss != Squared():
            held_out = np.unique(dealt.groups[dealt.groups < count]).tolist()
            return pose(term, data), [partial(_of_group, term, grouped, g) for g in held_out]
    statistics = summarise(grouped, term, count + has_reserve)
    filled = np.flatnonzero(statistics.table[:, :, 0, -1].any(axis=1)).tolist()
    whole = WindowQuadratic(term, statistics.select(filled))
    held_out = [group for group in filled if group < count and len(filled) > 1]
    return whole, [partial(_of_statistics, term, statistics, filled, g) for g in held_out]


def _of_rows(
    term: MeshTerm, data: Data, train: Array, test: Array
) -> tuple[BlockProblem, BlockProblem]:
    problem = pose(term, data.take(train))
    return problem, pose(term, data.take(test), problem.shift)


def _of_group(term: MeshTerm, data: Data, held_out: int) -> tuple[BlockProblem, BlockProblem]:
    test = np.asarray(data.groups) == held_out
    return _of_rows(term, data, ~test, test)


def _of_statistics(
    term: MeshTerm, statistics: Statistics, groups: list[int], held_out: int
) -> tuple[BlockProblem, BlockProblem]:
    train = statistics.select([group for group in groups if group != held_out])
    return WindowQuadratic(term, train), WindowQuadratic(term, statistics.select([held_out]))
