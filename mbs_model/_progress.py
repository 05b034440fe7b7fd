"""Progress bars and notices of long work in a terminal or a notebook, and silence elsewhere."""

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from mbs_model._blas import one_thread
from mbs_model._types import Function

Item = TypeVar("Item")

DELAY_SECONDS = 1.0  # work that ends sooner shows nothing
REMINDER_SECONDS = 20.0  # a notice is not repeated sooner


def is_watched() -> bool:
    in_terminal = getattr(sys.stderr, "isatty", bool)()
    return bool(in_terminal or type(sys.stderr).__module__.startswith("ipykernel"))


def progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """Iterate over ``items``, with a bar if someone is watching."""
    if total < 2 or not is_watched():
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, total=total, desc=label, delay=DELAY_SECONDS, leave=False))


class Notice:
    """Says what is being waited for, if someone is watching. Its blocks may nest, and add up."""

    def __init__(self, text: str, delay: float = 2 * DELAY_SECONDS) -> None:
        self.text, self.left, self.delay = text, delay, delay
        self.depth, self.shown = 0, -REMINDER_SECONDS
        self._timer: threading.Timer | None = None
        self.stage: list[str] = []

    def __enter__(self) -> None:
        self.depth += 1
        if self.depth == 1 and is_watched():
            self._start, self._timer = time.monotonic(), threading.Timer(self.left, self._show)
            self._timer.daemon = True
            self._timer.start()

    def __exit__(self, *_: object) -> None:
        self.depth -= 1
        if not self.depth and self._timer is not None:
            self._timer.cancel()
            self.left, self._timer = self.left - (time.monotonic() - self._start), None
            self.left = self.left if self.left > 0 else self.delay

    def _show(self) -> None:
        if time.monotonic() > self.shown + REMINDER_SECONDS:
            self.say()

    def say(self) -> None:
        self.shown, stage = time.monotonic(), ", ".join(self.stage)
        print(f"mbs_model is {self.text}{stage and ': '}{stage} ...", file=sys.stderr, flush=True)


_thread = threading.local()


@contextmanager
def stage(text: str, has_parts: bool = False) -> Iterator[None]:
    """Name a part of an `announced` call. Once its notice has been shown, so is each part.

    One that ``has_parts`` is shown with those, and one with no text is not shown.
    """
    notice = getattr(_thread, "notice", None) or Notice("")
    notice.stage += [text] * bool(text)
    if text and notice.shown > 0 and not has_parts:
        notice.say()
    try:
        yield
    finally:
        del notice.stage[len(notice.stage) - bool(text) :]


def announced(text: str) -> Callable[[Function], Function]:
    """Give a public call a `Notice` and one BLAS thread, unless it runs within another."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if getattr(_thread, "notice", None):
                return function(*args, **kwargs)
            _thread.notice = Notice(text)
            try:
                with _thread.notice, one_thread:
                    return function(*args, **kwargs)
            finally:
                _thread.notice = None

        return cast(Function, call)

    return decorate
