"""The fields of a header: checked readers, and a writer for numbers."""

import math
from typing import Any

from mbs_model.data.inputs import Labels
from mbs_model.spec import checks


def read_number(value: Any, name: str, least: float = -math.inf) -> float:
    return math.inf if value == "inf" else checks.real(value, name, least)


def read_text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{name} is not text")
    return value


def optional(read: Any, fields: dict[str, Any], name: str, *limits: Any) -> Any:
    return None if fields[name] is None else read(fields[name], name, *limits)


def read_part(fields: dict[str, Any], kinds: tuple[type, ...]) -> Any:
    named, arguments = {kind.__name__: kind for kind in kinds}, dict(fields)
    return named[checks.choice(arguments.pop("name"), "A name", named)](**arguments)


def read_labels(fields: dict[str, Any], dimension: int) -> Labels:
    names, response = fields["names"], fields["response"]
    dates = tuple(checks.flag(flag, "dates") for flag in fields["dates"])
    if len(dates) != dimension or (names is not None and len(names) != dimension):
        raise ValueError(f"its labels are not those of {dimension} predictor(s)")
    return Labels(
        None if names is None else tuple(read_text(name, "a column's name") for name in names),
        dates,
        None if response is None else read_text(response, "the response's name"),
    )


def write_number(value: float | None) -> float | str | None:
    """JSON has no infinity."""
    return None if value is None else "inf" if value == math.inf else float(value)
