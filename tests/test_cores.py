"""A process starts no more threads than it has cores."""

import os
import threading

import pytest

from mbs_model.data.threads import PART_ROWS, in_threads
from mbs_model.solvers.admm.threads import Threads


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_a_process_pinned_to_one_core_uses_one_thread():
    cores, spans = os.sched_getaffinity(0), []
    os.sched_setaffinity(0, {min(cores)})
    try:
        used = in_threads(4 * PART_ROWS, lambda part: threading.get_ident())
        with Threads(True) as threads:
            threads.run(lambda *span: spans.append(span), 10)
    finally:
        os.sched_setaffinity(0, cores)
    assert used == [threading.get_ident()] * 4 and spans == [(0, 10)]
