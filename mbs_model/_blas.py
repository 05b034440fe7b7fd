"""One BLAS thread while the library works.

Its matrices are mostly small, so more threads gain little; and they spin as they wait for each
other, which on a busy machine made fits seven to sixteen times slower.
"""

import os
import sys
import threading
from typing import Any

CHOSEN = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"  # any of these is obeyed


class _OneThread:
    """The limit is the process's, so blocks may nest and overlap: the last to end lifts it."""

    def __init__(self) -> None:
        self.lock, self.depth = threading.RLock(), 0
        self.libraries: list[Any] = []
        self.before: list[int] = []
        self.has_scipy: bool | None = None

    def __enter__(self) -> None:
        with self.lock:
            self.depth += 1
            if self.depth == 1:
                self._limit()

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.depth -= 1
            if not self.depth:
                self._lift()

    def include_scipy(self) -> None:
        """SciPy has a BLAS of its own, which is loaded only when it is needed."""
        if not self.has_scipy:
            import scipy.linalg  # noqa: F401

            with self.lock:
                if self.depth:
                    self._lift()
                    self._limit()

    def _limit(self) -> None:
        if any(name in os.environ for name in CHOSEN):
            return
        if self.has_scipy != (has_scipy := "scipy.linalg" in sys.modules):
            from threadpoolctl import ThreadpoolController

            found = ThreadpoolController().select(user_api="blas")
            self.libraries, self.has_scipy = found.lib_controllers, has_scipy
        self.before = [library.get_num_threads() for library in self.libraries]
        for library in self.libraries:
            library.set_num_threads(1)

    def _lift(self) -> None:
        for library, count in zip(self.libraries, self.before, strict=False):
            library.set_num_threads(count)
        self.before = []


one_thread = _OneThread()
