"""The JSON form of a level: itself if it is text or a finite number, else ``{kind: parts}``."""

import datetime
import decimal
import math
from typing import Any

import numpy as np

from mbs_model._extras import require
from mbs_model.data.levels import plain_level
from mbs_model.errors import SpecError
from mbs_model.spec.containers import is_instance

# The kinds that are written as ISO 8601 text. A datetime is a date too, so it comes first.
ISO_KINDS: dict[str, Any] = {
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


def write_level(level: Any) -> Any:
    """A level as a value that `json.dumps` takes."""
    if isinstance(level, decimal.Decimal):
        return {"decimal": str(level)}
    if isinstance(level, float) and math.isinf(level):
        return {"float": str(level)}
    if isinstance(level, str | int | float):
        return level
    if isinstance(level, tuple):
        return {"tuple": [*map(write_level, level)]}
    for name, kind in ISO_KINDS.items():
        if isinstance(level, kind) and not getattr(level, "nanosecond", 0):
            return {name: level.isoformat()}
    if isinstance(level, datetime.timedelta):
        return {"timedelta": [level.days, level.seconds, level.microseconds]}
    if is_instance(level, "pandas", "Interval"):
        ends = (
            end.item() if isinstance(end, np.generic) else end for end in (level.left, level.right)
        )
        return {"interval": [*map(write_level, ends), level.closed]}
    raise SpecError(
        f"The level {level!r:.60} is no text, number, date or interval, so a file cannot hold it. "
        "Turn that column into text, or pickle the fit."
    )


def read_level(json: Any) -> Any:
    """The level that `write_level` wrote, in the form in which a table's levels are read."""
    return plain_level(_value(json))


def _value(json: Any) -> Any:
    if isinstance(json, str | int | float):
        return json
    ((kind, parts),) = json.items()
    if kind == "interval":
        left, right, closed = parts
        return require("pandas", "examples").Interval(_end(left), _end(right), closed)
    if kind == "tuple":
        return tuple(map(read_level, parts))
    if kind == "timedelta":
        return datetime.timedelta(*parts)
    if kind == "decimal":
        return decimal.Decimal(parts)
    return float(parts) if kind == "float" else ISO_KINDS[kind].fromisoformat(parts)


def _end(json: Any) -> Any:
    """An end of an interval. pandas wants times in its own types, and both ends in one zone."""
    end, pandas = _value(json), require("pandas", "examples")
    if isinstance(end, datetime.datetime):
        return pandas.Timestamp(end.astimezone(datetime.UTC) if end.tzinfo else end)
    return pandas.Timedelta(end) if isinstance(end, datetime.timedelta) else end
