"""Derivatives, and their linear combinations."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Hashable
from typing import Any

from mbs_model._types import MultiIndex
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.value import Formula, Value, latex_number, set_fields, with_fields

CANCELLED = 4 * sys.float_info.epsilon  # a sum this small beside its terms is their rounding


class Derivative(Value, Formula):
    """A partial derivative. Sums, differences and real multiples of them are *combinations*.

    Either stands in a `Sobolev` wherever a multi-index does. The coefficients are in the units of
    x, whatever ``rescale`` says.

    Parameters
    ----------
    *orders : int
        The order along each predictor. ``Derivative(0)`` is the function itself.

    Examples
    --------
    >>> Derivative(2) + 9 * Derivative(0)
    Derivative(2) + 9.0 * Derivative(0)
    >>> Derivative(2, 0) + Derivative(0, 2) - Derivative(2, 0)
    Derivative(0, 2)
    """

    _parts: dict[MultiIndex, float]
    _dimension: int
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __init__(self, *orders: int) -> None:
        index = read_orders(orders)
        set_fields(self, _parts={index: 1.0}, _dimension=len(index))

    def __add__(self, other: Derivative) -> Derivative:
        if not isinstance(other, Derivative):
            return NotImplemented
        if other._dimension != self._dimension:
            raise SpecError(
                f"A combination needs one order per predictor throughout, but {self!r} is for "
                f"{self._dimension} and {other!r} for {other._dimension}."
            )
        parts = dict(self._parts)
        for index, coefficient in other._parts.items():
            total = parts.get(index, 0.0) + coefficient
            parts[index] = total * (abs(total) > CANCELLED * abs(coefficient))
        return self._with(parts)

    def __radd__(self, other: Any) -> Derivative:
        return self if checks.is_integer(other) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: Derivative) -> Derivative:
        return self + -other if isinstance(other, Derivative) else NotImplemented

    def __neg__(self) -> Derivative:
        return -1 * self

    def __pos__(self) -> Derivative:
        return self

    def __mul__(self, factor: float) -> Derivative:
        if not isinstance(factor, numbers.Number):
            return NotImplemented
        factor = checks.real(factor, "The coefficient of a Derivative")
        return self._with({index: factor * c for index, c in self._parts.items()})

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Derivative:
        if not isinstance(divisor, numbers.Number):
            return NotImplemented
        if not (divisor := checks.real(divisor, "The divisor of a Derivative")):
            raise SpecError("A Derivative cannot be divided by 0.")
        return self._with({index: c / divisor for index, c in self._parts.items()})

    def _with(self, parts: dict[MultiIndex, float]) -> Derivative:
        name = "The coefficient of a Derivative"
        return with_fields(self, _parts={q: checks.real(c, name) for q, c in parts.items() if c})

    def _key(self) -> Hashable:
        """A plain derivative is equal to its multi-index, and finds it in a dict."""
        is_plain = list(self._parts.values()) == [1]
        return next(iter(self._parts)) if is_plain else frozenset(self._parts.items())

    def __eq__(self, other: object) -> bool:
        return self._key() == other if isinstance(other, tuple) else super().__eq__(other)

    __hash__ = Value.__hash__

    def __repr__(self) -> str:
        def show(index: MultiIndex, size: float) -> str:
            return f"{size!r} * " * (size != 1) + f"Derivative({', '.join(map(str, index))})"

        return _signed_sum(self._parts, show) or show((0,) * self._dimension, 0.0)

    def _latex(self) -> str:
        return latex_of(self) or "0"


# What the ``orders`` of a penalty hold. A plain `Derivative` is held as its multi-index.
Entry = MultiIndex | Derivative


def read_orders(orders: Any) -> MultiIndex:
    checks.predictors(len(orders))
    return tuple(checks.integer(q, "A derivative order", 0, checks.MAX_ORDER) for q in orders)


def read_entry(entry: Any) -> Entry:
    if not isinstance(entry, Derivative):
        return read_orders(entry)
    if not entry._parts:
        raise SpecError("The combination cancels to zero, so it penalises nothing. Drop it.")
    return key if isinstance(key := entry._key(), tuple) else entry


def parts_of(entry: Entry) -> dict[MultiIndex, float]:
    """The coefficient of each multi-index, in the order in which they were written."""
    return entry._parts if isinstance(entry, Derivative) else {entry: 1.0}


def highest(entry: Entry) -> MultiIndex:
    """The multi-index of the greatest total order; the first, of several."""
    return max(parts_of(entry), key=sum)


def reach_of(entry: Entry) -> MultiIndex:
    """The largest order along each axis."""
    return (
        tuple(map(max, zip(*entry._parts, strict=True))) if isinstance(entry, Derivative) else entry
    )


def latex_of(entry: Entry) -> str:
    def show(index: MultiIndex, size: float) -> str:
        return (latex_number(size) + r" \, ") * (size != 1) + _latex_derivative(index)

    return _signed_sum(parts_of(entry), show)


def _signed_sum(parts: dict[MultiIndex, float], show: Any) -> str:
    text = "".join(f" {'+-'[c < 0]} {show(index, abs(c))}" for index, c in parts.items())
    return "-" * text.startswith(" -") + text[3:]


def _latex_derivative(index: MultiIndex) -> str:
    def power(order: int) -> str:
        return "" if order == 1 else f"^{{{order}}}"

    if not any(index):
        return "f"
    names = ["x"] if len(index) == 1 else [f"x_{axis + 1}" for axis in range(len(index))]
    below = " ".join(rf"\partial {x}{power(q)}" for x, q in zip(names, index, strict=True) if q)
    return rf"\frac{{\partial{power(sum(index))} f}}{{{below}}}"
