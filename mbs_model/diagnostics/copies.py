"""Whether rows that are identical are copies, or agree by chance as counts and classes do.

Two rows at one x are taken to be copies with some probability, Cohen's kappa, and otherwise to
agree by chance. The chance is measured twice, and the larger counts: by how often rows at
neighbouring x agree, and by how often rows at one x have neighbouring values of y.
"""

import numpy as np

from mbs_model._types import Array
from mbs_model.data.dependence import cells_and_outcomes, ranked
from mbs_model.data.rows import Data
from mbs_model.diagnostics.neighbours import CLEAR, window

# Clusters overstate errors if chance made them, so nearly all agreement must be that of copies.
MOSTLY = 0.9
LEAST_EFFECT = 1.05  # the design effect below which copies do not matter
LEAST_RUNS = 40
SAMPLE = 256  # rows, in which to see which column varies most


def has_copies(rows: Data) -> bool:
    """Every weight must be positive."""
    axis = max(range(len(rows.columns)), key=lambda at: len(np.unique(rows.columns[at][:SAMPLE])))
    rows = rows.take(window(rows.floats([axis])))
    if np.diff(np.sort(rows.y)).all() or ranked(*rows.floats([axis])).max() == len(rows) - 1:
        return False
    cells, outcomes = cells_and_outcomes(rows)
    stride = int(outcomes.max()) + 2
    keys, copies = np.unique(cells * stride + outcomes, return_counts=True)
    if copies @ copies < LEAST_EFFECT * len(rows):
        return False
    own, sizes = keys // stride, np.bincount(cells)

    def at(others: Array) -> Array:
        places = np.searchsorted(keys, others).clip(max=len(keys) - 1)
        return copies[places] * (keys[places] == others)

    # A cell counts once for each of its distinct outcomes, if it has a pair of rows.
    counts = np.bincount(own) * (sizes > 1)
    pairs, total = np.maximum(sizes * (sizes - 1), 1), counts.sum()
    beside = np.where(own > 0, own - 1, min(1, len(sizes) - 1))
    agreement, *chances = (
        counts[own] @ (copies * share) / total
        for share in (
            (copies - 1) / pairs[own],
            at(keys + (beside - own) * stride) / (sizes[own] * sizes[beside]),
            at(keys + 1) / pairs[own],
        )
    )
    chance = (max(chances) * total + 0.5) / (total + 1)
    if (agreement - chance) / (1 - chance) < MOSTLY * agreement:
        return False
    from scipy.special import rel_entr

    divergence = rel_entr([agreement, max(1 - agreement, 0)], [chance, 1 - chance]).sum()
    return bool(2 * total * divergence > CLEAR)


def is_carried_forward(y: Array) -> bool:
    """Whether a series holds noisy values, each for a like number of rows, as a filled one does."""
    starts = np.flatnonzero(np.append(True, np.diff(y) != 0))
    values, lengths = y[starts], np.diff(starts, append=len(y))
    if not LEAST_RUNS <= len(starts) < len(y) / LEAST_EFFECT:
        return False
    # Rounded numbers come back to the value before last about as often as they stay at the last.
    if np.mean(values[2:] == values[:-2]) > (1 - MOSTLY) * np.mean(lengths > 1):
        return False
    turns = np.mean(np.diff(np.sign(np.diff(values))) != 0)  # two thirds under pure noise
    return bool(np.quantile(lengths, 0.95) <= 2 * max(np.median(lengths), 2) and turns > 0.4)
