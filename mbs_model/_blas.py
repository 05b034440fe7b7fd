"""One BLAS thread while the library works.

Its matrices are mostly small, so more threads gain little; and they spin as they wait for each
other, which on a busy machine makes fits many times slower.

A limit holds for the whole process in some builds of BLAS (OpenBLAS on pthreads, as in NumPy's
wheels), and for the calling thread in others (MKL, OpenBLAS on OpenMP).
"""

import os
import sys
import threading
from typing import Any, NamedTuple

CHOSEN = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"  # any of these is obeyed


class _Limit(NamedTuple):
    """A BLAS library that is held to one thread, and the number that it had before."""

    library: Any
    before: int

    def is_process_wide(self) -> bool:
        """Whether a new thread is under this limit too."""
        seen: list[int] = []
        thread = threading.Thread(target=lambda: seen.append(self.library.get_num_threads()))
        thread.start()
        thread.join()
        return seen == [1]


class _Thread(threading.local):
    """How many blocks the calling thread is in, and the limits that it has set."""

    def __init__(self) -> None:
        self.depth, self.limits = 0, list[_Limit]()


class _OneThread:
    """A context in which BLAS has one thread. Its blocks may nest, and overlap in several threads.

    A thread lifts its own limits as it leaves. Those of the process wait for the last to leave.
    """

    def __init__(self) -> None:
        self.lock, self.thread = threading.RLock(), _Thread()
        self.depth = 0  # over all threads
        self.inherited: list[_Limit] = []  # from threads that have left
        self.libraries: list[Any] = []
        self.no_libraries: Any = None  # a controller whose blocks change no limit
        self.has_scipy: bool | None = None

    def __enter__(self) -> None:
        with self.lock:
            if not any(name in os.environ for name in CHOSEN):
                self._limit()
            self.depth += 1
            self.thread.depth += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.depth -= 1
            self.thread.depth -= 1
            if not self.thread.depth:
                self._lift()

    def include_scipy(self) -> None:
        """Load SciPy's own BLAS, and put it under the limit if one is in force."""
        if not self.has_scipy:
            import scipy.linalg  # noqa: F401

            with self.lock:
                if self.depth:
                    self.__enter__()
                    self.__exit__()

    def _limit(self) -> None:
        if self.has_scipy != (has_scipy := "scipy.linalg" in sys.modules):
            from threadpoolctl import ThreadpoolController

            found = ThreadpoolController().select(user_api="blas")
            self.libraries, self.no_libraries = found.lib_controllers, found.select(user_api=[])
            self.has_scipy = has_scipy
        for library in self.libraries:
            if (before := library.get_num_threads() or 1) > 1:
                library.set_num_threads(1)
                if library.get_num_threads() == 1:  # not so if another thread has control
                    self.thread.limits.append(_Limit(library, before))

    def _lift(self) -> None:
        own, self.thread.limits = self.thread.limits, []
        if self.depth:
            self.inherited += [limit for limit in own if limit.is_process_wide()]
            due = [limit for limit in own if limit not in self.inherited]
        else:
            due, self.inherited = self.inherited + own, []
        for library, before in due:
            library.set_num_threads(before)
        if own or due:
            # threadpoolctl 3.8 gives control of OpenBLAS to the first thread that sets a limit,
            # and ignores all others until that thread leaves its outermost block of this kind.
            with self.no_libraries.limit():
                pass


one_thread = _OneThread()
