"""The meat of autoregressive noise on a line, in one pass over the rows."""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array


@kernel
def add_serial(half: Array, starts: Array, columns: Array, entries: Array, decays: Array) -> None:
    """Add the H for which H + H' is B'RB. ``decays`` has each row's correlation with the last.

    A row of B meets the decayed sum of those before it. Along a run of rows that read the same
    columns, the sum from before the run only fades, and so is met once for them all.
    """
    size = len(half)
    before, within, faded = np.zeros(size), np.zeros(size), np.zeros(size)
    fade = 1.0
    for row in range(len(decays)):
        first, count = starts[row], starts[row + 1] - starts[row]
        fade *= decays[row]
        for a in range(count):
            within[a] = within[a] * decays[row] + entries[first + a] / 2
            faded[a] += fade * entries[first + a]
        for a in range(count):
            for b in range(count):
                half[columns[first + a], columns[first + b]] += entries[first + a] * within[b]
        goes_on = row + 1 < len(decays) and starts[row + 2] - starts[row + 1] == count
        for a in range(count):
            within[a] += entries[first + a] / 2
            goes_on = goes_on and columns[first + count + a] == columns[first + a]
        if goes_on:
            continue
        for a in range(count):
            line, times = half[columns[first + a]], faded[a]
            for b in range(size):
                line[b] += times * before[b]
        for b in range(size):  # what has faded away must not become subnormal, and slow
            before[b] = fade * before[b] if abs(fade * before[b]) > 1e-100 else 0.0
        for a in range(count):
            before[columns[first + a]] += within[a]
            within[a] = faded[a] = 0.0
        fade = 1.0
