"""A progress bar for long work in a terminal or a notebook, and silence elsewhere."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

DELAY_SECONDS = 1.0  # work that ends sooner shows nothing


def progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """Iterate over ``items``, with a bar if someone is watching."""
    in_terminal = getattr(sys.stderr, "isatty", bool)()
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if total < 2 or not (in_terminal or in_notebook):
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, total=total, desc=label, delay=DELAY_SECONDS, leave=False))
