"""Rows that were given more than once. A held-out row is then predicted by its own copy.

A copy may have moved in x, by rounding or because a value was carried forward to fill a series.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mbs_model._types import Array
from mbs_model.data.rows import Data
from mbs_model.diagnostics.neighbours import window

LEAST_REPEATED = 5, 0.03  # of the distinct x: so many, and such a share, must have copies
# Counts, classes and rounded numbers tie by chance, as often at neighbouring x as at one x. Copies
# tie ten times as often as that, or all but always.
ABOVE_CHANCE, ALWAYS = 10.0, 0.98
IMPROBABLE = 1e-3  # the chance that all the rows at equal x agree by luck
# Runs of equal y are copies if they are many, of like lengths, and noisy. Exact steps are not.
LEAST_RUNS, SHORT_RUN = 40, 4
LEAST_TURNS = 0.4  # the share of runs that are a peak or a trough; two thirds under pure noise
SAMPLE = 256  # rows, in which to see how much each column varies
TELLING_COLUMNS, FEW_VALUES = 3, 5


def without_copies(rows: Data) -> Data:
    """The rows themselves, unless some were given more than once. Every weight must be positive."""
    columns, y = rows.floats(range(len(rows.columns))), rows.counted(rows.y)
    if len(columns) > 1:  # ties are sought first in the column that varies most
        variety = [len(np.unique(column[:SAMPLE])) for column in columns]
        columns = [columns[axis] for axis in np.argsort(np.negative(variety), kind="stable")]
        if variety.count(max(variety)) >= TELLING_COLUMNS and max(variety) < len(y[:SAMPLE]):
            # Rows that tie in several columns that vary freely, and always in y, are no accident.
            pairs, numbers = np.unique(columns[0] + 1j * y, return_inverse=True)
            y = 1.0 * numbers if len(pairs) == len(np.unique(columns[0])) > FEW_VALUES else y
    columns += [] if rows.offset is None else [rows.counted(rows.offset)]
    merged = merge_repeats(columns, y, None if rows.weights is None else rows.counted_weights())
    return rows if merged is None else replace(rows.take(merged[0]), weights=merged[1])


def merge_repeats(
    columns: Sequence[Array], y: Array, weights: Array | None
) -> tuple[Array, Array] | None:
    """One row of each set of copies, and weights that keep the objective; None without copies.

    Every weight must be positive. The new ones add up as the kept rows' did.
    """
    rows = window(columns[:1])
    if np.diff(np.sort(y[rows])).all():
        return None
    if _has_copies([column[rows] for column in columns], y[rows]):
        order, _, is_new = _sorted(columns, y)
    elif _has_runs(columns[0][rows], y[rows]):
        order = np.argsort(columns[0])
        is_new = np.append(True, np.diff(y[order]) != 0)
        for column in columns:  # the ends stay, so that a mesh on these rows covers them all
            is_new[[column[order].argmin(), column[order].argmax()]] = True
    else:
        return None
    starts = np.flatnonzero(is_new)
    own = np.ones(len(y)) if weights is None else weights
    kept, merged = order[starts], np.add.reduceat(own[order], starts)
    back = np.argsort(kept)
    return kept[back], merged[back] * (own[kept].sum() / merged.sum())


def _sorted(columns: Sequence[Array], y: Array) -> tuple[Array, Array, Array]:
    """The rows by x and then y, whether each begins a new x, and whether a new (x, y)."""
    order = np.lexsort([y, *reversed(columns)])
    is_new_x = np.append(True, np.any([np.diff(column[order]) != 0 for column in columns], axis=0))
    return order, is_new_x, is_new_x | np.append(True, np.diff(y[order]) != 0)


def _has_runs(x: Array, y: Array) -> bool:
    y = y[np.argsort(x)]
    starts = np.flatnonzero(np.append(True, np.diff(y) != 0))
    values, lengths = y[starts], np.diff(starts, append=len(y))
    if len(starts) < LEAST_RUNS:
        return False
    # Rounded numbers come back to the value before last about as often as they stay at the last.
    repeated, chance = np.mean(lengths > 1), (np.sum(values[2:] == values[:-2]) + 1) / len(starts)
    if repeated < max(LEAST_REPEATED[0] / len(starts), LEAST_REPEATED[1], ABOVE_CHANCE * chance):
        return False
    is_even = np.quantile(lengths, 0.95) <= max(2 * np.median(lengths), SHORT_RUN)
    return bool(is_even and np.mean(np.diff(np.sign(np.diff(values))) != 0) > LEAST_TURNS)


def _has_copies(columns: Sequence[Array], y: Array) -> bool:
    if np.diff(np.sort(columns[0])).all():
        return False
    order, is_new_x, is_new = _sorted(columns, y)
    starts = np.flatnonzero(is_new)
    places, copies = (np.cumsum(is_new_x) - 1)[starts], np.diff(starts, append=len(y))
    sizes, equal_pairs = np.bincount(places, copies), np.bincount(places, copies * (copies - 1))
    if np.count_nonzero(equal_pairs) < max(LEAST_REPEATED[0], LEAST_REPEATED[1] * len(sizes)):
        return False
    tied = sizes > 1
    agreement = np.mean(equal_pairs[tied] / (sizes * (sizes - 1))[tied])
    # In order of y and then x, the same y at the next x comes next.
    by_y = np.lexsort([places, y[order[starts]]])
    shares, places, values = (copies / sizes[places])[by_y], places[by_y], y[order[starts[by_y]]]
    follows = (np.diff(places) == 1) & (np.diff(values) == 0)
    chance = (shares[1:] * shares[:-1])[follows].sum() / (len(sizes) - 1)
    if agreement >= ALWAYS:
        return bool(chance ** tied.sum() < IMPROBABLE and chance < 1 - 2 * (1 - agreement))
    return bool(
        agreement > ABOVE_CHANCE * chance and len(starts) < (1 - LEAST_REPEATED[1]) * len(y)
    )
