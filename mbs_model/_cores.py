"""How many threads can run at once."""

import os


def available_cores() -> int:
    """The number of cores that this process may use, which `taskset` or a scheduler can lower."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
