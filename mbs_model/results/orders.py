"""Which derivative of an additive fit is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mbs_model.assembly.design import Design
from mbs_model.data.schema import Slot
from mbs_model.errors import SpecError
from mbs_model.results.evaluation import Orders
from mbs_model.results.prediction import (
    require_link,
)
from mbs_model.spec import checks


def read_orders(design: Design, derivative: Any, link: Any) -> Orders:
    """The positive orders of a derivative, by axis. The user names columns, or gives positions."""
    header, slots, _ = design.schema
    numeric = sorted(slot.position for slot in slots if not slot.is_levels)
    named = {header.label(at): at for at in numeric}
    if isinstance(derivative, str):
        derivative = {derivative: 1}
    elif checks.is_integer(derivative) and (derivative == 0 or len(numeric) == 1):
        derivative = dict.fromkeys(numeric, derivative)
    elif checks.is_sequence(derivative) and len(derivative) == len(numeric):
        derivative = dict(zip(numeric, derivative, strict=True))
    if not isinstance(derivative, Mapping) or set(derivative) - {*named, *numeric}:
        raise SpecError(
            f"derivative gives an order for some of the numeric columns {list(named)}, as in "
            f"{dict.fromkeys(list(named)[:1], 1)}; got {derivative!r:.80}."
        )
    orders = {
        (named[key] if isinstance(key, str) else key): checks.integer(q, "derivative", 0, 100)
        for key, q in derivative.items()
    }
    if any(orders.values()):
        require_link(design.loss, link)
    return {
        slots.index(Slot(position, False)): order for position, order in orders.items() if order
    }
