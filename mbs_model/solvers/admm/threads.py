"""Kernels run over the parts of a range, a part to a core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from mbs_model._cores import available_cores


class Threads:
    """A pool that lasts for one solve. With ``is_worth_it`` false, all runs in the caller's."""

    def __init__(self, is_worth_it: bool) -> None:
        self.count = available_cores() if is_worth_it else 1
        self._pool = ThreadPoolExecutor(self.count - 1) if self.count > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def run(self, kernel: Callable[..., None], length: int, *arguments: Any) -> None:
        """Call ``kernel(*arguments, start, stop)`` on parts that cover ``range(length)``."""
        if self._pool is None:
            return kernel(*arguments, 0, length)
        cuts = [length * part // self.count for part in range(self.count + 1)]
        spans = list(zip(cuts[:-1], cuts[1:], strict=True))
        waiting = [self._pool.submit(kernel, *arguments, *span) for span in spans[1:]]
        kernel(*arguments, *spans[0])
        for future in waiting:
            future.result()
