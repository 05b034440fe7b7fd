"""The ways in which people and spreadsheets write numbers and dates."""

import datetime
import re
from dataclasses import dataclass
from typing import ClassVar

_SIGN, _MONEY = r"[-+−–]?", r"[$€£¥₹]|R\$|US\$|CHF|EUR|USD|GBP"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>{_SIGN})\s?(?P<money>{_MONEY})?\s?(?P<inner>{_SIGN})"
    r"(?P<digits>[\d.,](?:[\d.,' ’]*[\d.,])?)(?P<power>[eE][-+]?\d+)?"
    r"(?P<after>-)?\s?(?P<unit>[^\d\s()+\-][^\d()]*?[23]?)?(?(open)\))"
)
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s?(?P<half>[ap]m)?"
    r"\s?(?:z|utc|(?P<zone>[-+]\d\d):?(?P<rest>\d\d)?)?"
)
_PART, _APART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?", r"(?:[-/.,] ?| )"
_DATE = re.compile(rf"{_PART}{_APART}{_PART}(?:{_APART}{_PART})?(?:(?:t|,? ){_CLOCK})?")
_TIME, _EPOCH = re.compile(_CLOCK), datetime.date(1970, 1, 1).toordinal()
MOST_UNITS = 8  # that are tried on one column
PIVOT = 69  # a year of two digits is in the last century from here, as in POSIX


@dataclass(frozen=True)
class Numbers:
    """With this decimal mark, any other mark between thousands, and this unit or none."""

    decimal: str
    unit: str = ""
    kind: ClassVar[str] = "numbers"

    def read(self, text: str) -> float | None:
        if not (found := _AMOUNT.fullmatch(text)) or _unit(found) not in ("", self.unit):
            return None
        whole, _, share = found["digits"].partition(self.decimal)
        if not re.fullmatch(r"\d*|[1-9]\d{0,2}(\D)(\d{2,3}\1)*\d{3}", whole):
            return None
        if not (share.isdecimal() or (whole and not share)):
            return None
        size = float(f"{re.sub(r'[^0-9]', '', whole) or 0}.{share}{found['power'] or ''}")
        is_negative = found["open"] or found["after"] or (found["sign"] + found["inner"]).strip("+")
        return -size if is_negative else size


@dataclass(frozen=True)
class Dates:
    """In days from 1970. ``is_day_first`` matters only if nothing else gives the order."""

    is_day_first: bool
    kind: ClassVar[str] = "dates"

    def read(self, text: str) -> float | None:
        if not (found := _DATE.fullmatch(text := text.lower())):
            return _share_of_day(found) if (found := _TIME.fullmatch(text)) else None
        parts = [part for part in found.groups()[:3] if part]
        if len(parts) == 2:  # a month. With a point between them, they are a number.
            if re.fullmatch(r"\d+[., ]+\d+", text) or 4 not in map(len, filter(str.isdigit, parts)):
                return None
            parts = [*sorted(parts, key=lambda part: not (part.isdigit() and len(part) == 4)), "1"]
        if not (parts[0].isdigit() and len(parts[0]) == 4):
            is_day_first = parts[1].isalpha() or (self.is_day_first and parts[0].isdigit())
            parts = parts[::-1] if is_day_first else [parts[2], *parts[:2]]
        try:
            year, month, day = int(parts[0]), _month(parts[1]), int(parts[2])
            year += 0 if len(parts[0]) == 4 else 1900 if year >= PIVOT else 2000
            days = datetime.date(year, month, day).toordinal() - _EPOCH
        except ValueError:
            return None
        time = _share_of_day(found) if found["hour"] else 0.0
        return None if time is None or len(parts[0]) not in (2, 4) else days + time


Spelling = Numbers | Dates


def spellings_of(texts: list[str]) -> list[Spelling]:
    """Those that might read any of these, the most usual first."""
    units = sorted({_unit(found) for text in texts if (found := _AMOUNT.fullmatch(text))} - {""})
    numbers = [Numbers(mark, unit) for unit in ["", *units[:MOST_UNITS]] for mark in ".,"]
    return [*numbers, Dates(False), Dates(True)]


def _unit(found: re.Match[str]) -> str:
    return (found["money"] or "") + (found["unit"] or "")


def _month(text: str) -> int:
    names = [name[: len(text)] for name in _MONTHS.split()]
    return int(text) if text.isdigit() else names.index(text) + 1


def _share_of_day(found: re.Match[str]) -> float | None:
    hour, minute, second = (float(found[part] or 0) for part in ("hour", "minute", "second"))
    if hour > (12 if found["half"] else 24) or minute > 59 or second >= 61:
        return None
    hour = hour % 12 + 12 * (found["half"] == "pm") if found["half"] else hour
    if zone := found["zone"]:
        minute -= 60 * int(zone) + int(zone[0] + (found["rest"] or "0"))
    return (3600 * hour + 60 * minute + second) / 86400
