"""The base of declarations that are not plain dataclasses."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, TypeVar


class Value(ABC):
    """Immutable, and compared and hashed by its key."""

    @abstractmethod
    def _key(self) -> Hashable: ...

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; declare a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


AnyValue = TypeVar("AnyValue", bound=Value)


def set_fields(value: Value, **fields: Any) -> None:
    """Set the fields of a value that is being constructed."""
    vars(value).update(fields)


def with_fields(value: AnyValue, **fields: Any) -> AnyValue:
    """A copy with some fields changed. They are not checked."""
    changed = object.__new__(type(value))
    set_fields(changed, **vars(value) | fields)
    return changed


class Formula:
    """Shows itself as mathematics in a notebook."""

    def _latex(self) -> str:
        return r"\texttt{" + repr(self).replace("_", r"\_") + "}"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self._latex()}$"


def no_attribute(model: object, name: str) -> AttributeError:
    """The error for a name that a model lacks. Users of other libraries ask it for a fit's."""
    kind = type(model).__name__
    message = f"{kind!r} object has no attribute {name!r}"
    if name in ("predict", "interval", "standard_error", "summary", "plot", "save", "values"):
        message += (
            ". A model holds no data; its fit method returns the fit, which has that: "
            f"fit = model.fit(x, y), then fit.{name}."
        )
    return AttributeError(message)


def latex_number(number: float) -> str:
    mantissa, _, exponent = f"{number:g}".partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa
