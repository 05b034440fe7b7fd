"""Whether a column of text is numbers or dates, and reading it as those."""

import re
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.data.levels import Coded, tidied
from mbs_model.data.spellings import Dates, Numbers, Spelling, spellings_of
from mbs_model.errors import DataError
from mbs_model.spec.numeric import as_array, as_floats

NEARLY_ALL = 0.9
SAMPLE = 500  # distinct entries that are enough to rule a spelling out
# Levels that are this few, and have so many rows each, lose little by staying levels.
FEW_LEVELS, REPEATS = 30, 5
BLANK = re.compile(r"\W*|#\D*|#div/0!|n[./]?a\.?|nan|nat|null|none|missing|unknown", re.IGNORECASE)


class Text:
    """A column's distinct entries, less those that stand for a gap. ``name`` is for messages."""

    def __init__(self, column: Coded, name: str) -> None:
        self.codes, self.name = column.codes, name
        self.entries = [tidied(e) if isinstance(e, str) else e for e in column.levels]
        self.counts = np.bincount(self.codes + 1, minlength=len(self.entries) + 1)[1:]
        self.is_blank = np.array([_is_blank(entry) for entry in self.entries], bool)
        self.present = np.flatnonzero(~self.is_blank & (self.counts > 0))
        self.is_few = len(self.present) <= min(
            FEW_LEVELS, self.counts[self.present].sum() / REPEATS
        )
        # A reader of files would have made numbers of these, so their owner meant them as text.
        self.is_cast = self.is_few and all(type(e) is str and e.isdecimal() for e in column.levels)

    def spelling(self) -> Spelling | None:
        """None if the entries are levels. Raises if they are quantities with no one reading."""
        sample = self.present[:: len(self.present) // SAMPLE + 1]
        texts = [entry for at in sample if isinstance(entry := self.entries[at], str)]
        are_codes = self.is_cast or any(re.fullmatch(r"0\d+", text) for text in texts)
        if are_codes or not len(sample) or any(type(self.entries[at]) is bool for at in sample):
            return None
        is_read = {own: ~np.isnan(self._read(own, sample)) for own in spellings_of(texts)}
        if self._share(sample, np.any([*is_read.values()], axis=0)) < NEARLY_ALL:
            return None
        most = max(self._share(sample, own) for own in is_read.values())
        likely = [own for own, read in is_read.items() if self._share(sample, read) >= 0.9 * most]
        values = {own: self._read(own, self.present) for own in likely}
        shares = {own: self._share(self.present, ~np.isnan(values[own])) for own in likely}
        best, *ties = (own for own in likely if shares[own] == max(shares.values()))
        if doubt := self._doubt(best, ties, values, 1.0 if self.is_few else NEARLY_ALL):
            if self.is_few:
                return None
            raise DataError(f"{self.name} is text, and {doubt}. Convert the column first.")
        return best

    def _doubt(
        self, best: Spelling, ties: list[Spelling], values: dict[Spelling, Array], least: float
    ) -> str | None:
        unread = np.isnan(values[best])
        first, odd = (self.entries[self.present[at]] for at in (unread.argmin(), unread.argmax()))
        if self._share(self.present, ~unread) < least:
            return f"its {best.kind} are not all written alike: it has {first!r} and {odd!r}"
        for other in ties:
            # A lone point is a decimal one, as every reader of files takes it.
            for at in self.present[~unread & (values[other] != values[best])]:
                if isinstance(best, Dates):
                    return f"in {self.entries[at]!r} either the day or the month may come first"
                if "," in self.entries[at]:
                    return f"in {self.entries[at]!r} the comma may mark decimals or thousands"
        return None

    def read(self, spelling: Spelling) -> tuple[Array, str]:
        """The column, with NaN for what cannot be read; and a sentence on what was done."""
        values = np.full(len(self.entries) + 1, np.nan)
        values[self.present] = self._read(spelling, self.present)
        unread = np.flatnonzero(np.isnan(values[:-1]) & (self.counts > 0))
        said = f"{self.name} is text, and is read as {spelling.kind}"
        if len(read := self.present[~np.isnan(values[self.present])]):
            at = max(read[:SAMPLE], key=lambda at: len(re.findall(r"\D", str(self.entries[at]))))
            shown = as_dates(values[[at]])[0].item() if isinstance(spelling, Dates) else values[at]
            said += f": {self.entries[at]!r} as {shown}"
        if len(unread):
            worst = self.entries[unread[self.is_blank[unread].argmin()]]
            said += f". It is missing in {self.counts[unread].sum()} row(s), as for {worst!r}"
        return values[self.codes], said + "."

    def _read(self, spelling: Spelling, places: Array) -> Array:
        return np.array([_value(spelling, self.entries[at]) for at in places], float)

    def _share(self, places: Array, is_read: Array) -> float:
        return float(self.counts[places][is_read].sum() / self.counts[places].sum())


def as_dates(days: Array) -> Array:
    """The inverse of `as_floats` on dates, to the millisecond."""
    ticks = np.round(np.nan_to_num(days) * 86_400_000).astype(np.int64).astype("M8[ms]")
    return np.where(np.isnan(days), np.datetime64("NaT", "ms"), ticks)


def _is_blank(entry: Any) -> bool:
    return isinstance(entry, str) and bool(BLANK.fullmatch(entry))


def _value(spelling: Spelling, entry: Any) -> float | None:
    if isinstance(entry, str):
        return spelling.read(entry)
    try:
        array = as_array([entry], "")
    except DataError:
        return None
    is_right = (array.dtype.kind == "M") != isinstance(spelling, Numbers)
    return float(as_floats(array)[0]) if is_right else None
