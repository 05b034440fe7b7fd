"""Dealing rows into folds: at random, or as the user says."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.data.rows import Data
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.numeric import as_floats

DECKS = 512  # random orders of the folds, from which long input is dealt


class Folds(NamedTuple):
    """Each row's fold. With ``has_reserve``, rows marked ``number`` are never held out."""

    groups: Array
    number: int
    has_reserve: bool = False


def deal(rows: int, count: int, generator: np.random.Generator) -> Array:
    """Random folds whose sizes differ by at most one."""
    if rows >= 64 * DECKS * count:  # quicker than a shuffle: each run of rows takes one deck
        decks = generator.permuted(np.tile(np.arange(count, dtype=np.int32), (DECKS, 1)), axis=1)
        return decks.take(generator.integers(DECKS, size=rows // count + 1), axis=0).ravel()[:rows]
    groups = np.resize(generator.permutation(count), rows)
    generator.shuffle(groups)
    return groups.astype(np.int32)


def partition_folds(data: Data, count: int, seed: int, number: int) -> Array:
    """Random folds within one partition of many. Rows of weight zero are not counted."""
    counted = np.full(len(data), True) if data.weights is None else as_floats(data.weights) != 0
    # Each partition starts its round at another fold, so that short ones do not all fill the first.
    turns = (np.arange(counted.sum()) + number) % count
    groups = np.zeros(len(data), np.int32)
    groups[counted] = np.random.default_rng([seed, number]).permutation(turns)
    return groups


def labelled_folds(labels: Any, rows: int) -> Folds:
    """A fold for each distinct label."""
    try:
        array = np.asarray(labels)
    except ValueError:  # ragged
        array = np.empty(0)
    if array.shape not in ((rows,), (rows, 1)):
        raise SpecError(
            f"folds is a count, a scikit-learn splitter, or a label for each of the {rows} "
            f"rows; got {labels!r:.60}."
        )
    names, places = np.unique(sortable(array).ravel(), return_inverse=True)
    require_several(names)
    return Folds(places.astype(np.int32), len(names))


def sortable(labels: Array) -> Array:
    return labels.astype(str) if labels.dtype == object else labels


def require_several(names: Array) -> None:
    if len(names) < 2:
        raise SpecError("folds has only one distinct label. Give it at least two.")


def given_splits(data: Data, folds: Any) -> list[tuple[Array, Array]] | None:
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
