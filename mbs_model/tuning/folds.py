"""Splitting the rows into problems to train on and to test on, all on one mesh."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.pose import pose
from mbs_model.assembly.problem import Problem
from mbs_model.assembly.statistics import Statistics, summarise
from mbs_model.assembly.windowed import WindowQuadratic
from mbs_model.data.rows import Data, Source
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.loss import Squared
from mbs_model.spec.numeric import as_floats

DECKS = 512  # random orders of the folds, from which long input is dealt
# A fold builds its two problems when asked, so that only those in use take up memory.
Fold = Callable[[], tuple[Problem, Problem]]


def make_folds(term: MeshTerm, data: Source, folds: Any, seed: int) -> tuple[Problem, list[Fold]]:
    """The problem of all the rows, and the folds."""
    if checks.is_integer(folds):
        checks.integer(folds, "folds", 2)
    grouped: Any
    if not isinstance(data, Data):
        grouped, count = data.with_folds(folds, seed)  # type: ignore[attr-defined]
    elif (splits := _splits(data, folds)) is not None:
        return pose(term, data), [partial(_of_rows, term, data, *split) for split in splits]
    else:
        groups, count = _groups(data, folds, seed)
        grouped = replace(data, groups=groups)
        vars(grouped)["summary"] = data.summary
        if term.declaration.loss != Squared():
            return pose(term, data), [partial(_of_group, term, grouped, g) for g in range(count)]
    statistics = summarise(grouped, term, count)
    filled = np.flatnonzero(statistics.table[:, :, 0, -1].any(axis=1)).tolist()
    whole = WindowQuadratic(term, statistics.select(filled))
    held_out = filled if len(filled) > 1 else []
    return whole, [partial(_of_statistics, term, statistics, filled, g) for g in held_out]


def _of_rows(term: MeshTerm, data: Data, train: Array, test: Array) -> tuple[Problem, Problem]:
    problem = pose(term, data.take(train))
    return problem, pose(term, data.take(test), problem.shift)


def _of_group(term: MeshTerm, data: Data, held_out: int) -> tuple[Problem, Problem]:
    test = np.asarray(data.groups) == held_out
    return _of_rows(term, data, ~test, test)


def _of_statistics(
    term: MeshTerm, statistics: Statistics, groups: list[int], held_out: int
) -> tuple[Problem, Problem]:
    train = statistics.select([group for group in groups if group != held_out])
    return WindowQuadratic(term, train), WindowQuadratic(term, statistics.select([held_out]))


def _groups(data: Data, folds: Any, seed: int) -> tuple[Array, int]:
    """Each row's fold, from a count or from labels, and the number of folds."""
    if checks.is_integer(folds):
        count = min(int(folds), data.summary.rows)
        groups = np.zeros(len(data), np.int32)
        counted = slice(None) if data.weights is None else as_floats(data.weights) != 0
        groups[counted] = deal(data.summary.rows, count, np.random.default_rng(seed))
        return groups, count
    names, places = np.unique(_labels(folds, len(data)), return_inverse=True)
    if len(names) < 2:
        raise SpecError("folds has only one distinct label. Give it at least two.")
    return places.astype(np.int32), len(names)


def _labels(folds: Any, rows: int) -> Array:
    """A label for each row, in a dtype that sorts."""
    try:
        labels = np.asarray(folds)
    except ValueError:  # ragged
        labels = np.empty(0)
    if labels.shape not in ((rows,), (rows, 1)):
        raise SpecError(
            f"folds is a count, a scikit-learn splitter, or a label for each of the {rows} "
            f"rows; got {folds!r:.60}."
        )
    return (labels.astype(str) if labels.dtype == object else labels).ravel()


def deal(rows: int, count: int, generator: np.random.Generator) -> Array:
    """Random folds whose sizes differ by at most one."""
    if rows >= 64 * DECKS * count:  # quicker than a shuffle: each run of rows takes one deck
        decks = generator.permuted(np.tile(np.arange(count, dtype=np.int32), (DECKS, 1)), axis=1)
        return decks.take(generator.integers(DECKS, size=rows // count + 1), axis=0).ravel()[:rows]
    groups = np.resize(generator.permutation(count), rows)
    generator.shuffle(groups)
    return groups.astype(np.int32)


def _splits(data: Data, folds: Any) -> list[tuple[Array, Array]] | None:
    """The (train, test) rows of a splitter, or of an iterable of such pairs; else None."""
    if isinstance(folds, str) or hasattr(folds, "shape"):
        return None
    try:
        if hasattr(folds, "split"):
            folds = folds.split(np.column_stack([as_floats(c) for c in data.columns]), data.y)
        elif not isinstance(folds, Iterable) or (
            checks.is_sequence(folds) and not any(map(checks.is_sequence, list(folds)[:1]))
        ):
            return None
        rows = np.arange(len(data))
        return [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in folds]
    except (ValueError, TypeError, IndexError) as error:
        raise SpecError(
            f"folds could not split the rows: {error} Pass a label for each row in its place."
        ) from error
