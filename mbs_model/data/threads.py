"""Sharing a pass over many rows among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mbs_model._cores import available_cores

Result = TypeVar("Result")

# Long inputs are cut into parts for threads. The cut depends on the length alone, so that sums
# are rounded alike on every machine.
PART_ROWS = 2**19
MAX_PARTS = 4


def in_threads(length: int, work: Callable[[slice], Result], cost: int = 1) -> list[Result]:
    """The results of ``work`` on parts of so many rows, in order. ``cost`` is that of a row."""
    count = min(length * cost // PART_ROWS, MAX_PARTS)
    if count < 2:
        return [work(slice(0, length))]
    parts = [slice(length * part // count, length * (part + 1) // count) for part in range(count)]
    if (threads := min(count, available_cores())) == 1:
        return list(map(work, parts))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))
