"""Rows that lie near one another."""

from collections.abc import Sequence

import numpy as np

from mbs_model._types import Array

PROBE_ROWS = 4096  # of long input, only a window of about so many rows is examined
# Clear evidence, as twice the log of a likelihood ratio: odds of 400 to 1.
CLEAR = 12.0


def window(columns: Sequence[Array], rows: int = PROBE_ROWS) -> Array | slice:
    """About ``rows`` rows: all those in a box in the midst of these columns."""
    length = len(columns[0])
    if length <= 2 * rows:
        return slice(None)
    share, inside = (rows / length) ** (1 / len(columns)), None
    for column in columns:
        # An odd stride falls in step with no grid of even size.
        sample = np.sort(column[:: int(length * share) // 32 | 1])
        start = int(0.4 * (1 - share) * len(sample))  # off the centre, where a gap is likeliest
        within = (column >= sample[start]) & (column <= sample[start + int(share * len(sample))])
        inside = within if inside is None else inside & within
    assert inside is not None
    return np.flatnonzero(inside)


def order_by(columns: Sequence[Array]) -> Array:
    """The rows by the first column, then the next. Ties are shuffled: they may be sorted by y."""
    if len(columns) == 1:
        order = np.argsort(columns[0])
        if np.diff(columns[0][order]).all():
            return order
    shuffle = np.random.default_rng(0).permutation(len(columns[0]))
    return shuffle[np.lexsort([column[shuffle] for column in reversed(columns)])]


def standardised(columns: Sequence[Array]) -> Array:
    """The points, with each column centred and of unit spread."""
    points = np.column_stack(columns)
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    return (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
