"""Constraints on the shape of eta. Each holds everywhere in the mesh, between the knots too."""

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.value import Formula, latex_number


class Constraint(Formula, ABC):
    """The base of the constraints."""

    _order: ClassVar[int] = 0  # of the derivative that is bound

    @abstractmethod
    def _sides(self) -> list[tuple[int, float]]: ...


class Inequalities(NamedTuple):
    """A constraint, as limits on the derivative of one order along one axis.

    Each of ``sides`` is a pair (sign, limit), and says that sign * derivative >= sign * limit.
    """

    order: int
    axis: int
    sides: list[tuple[int, float]]

    @classmethod
    def of(cls, constraint: Constraint) -> "Inequalities":
        return cls(constraint._order, getattr(constraint, "axis", 0), constraint._sides())

    def multi_index(self, dimension: int) -> tuple[int, ...]:
        return tuple(self.order * (axis == self.axis) for axis in range(dimension))


@dataclass(frozen=True)
class _Signed(Constraint):
    """A derivative along one axis keeps its sign."""

    axis: int = 0
    _sign: ClassVar[int]

    def __post_init__(self) -> None:
        axis = checks.integer(self.axis, "axis", 0, checks.MAX_PREDICTORS - 1)
        object.__setattr__(self, "axis", axis)

    def _sides(self) -> list[tuple[int, float]]:
        return [(self._sign, 0.0)]

    def _latex(self) -> str:
        power = "" if self._order == 1 else f"^{self._order}"
        relation = r"\geq" if self._sign > 0 else r"\leq"
        return rf"\frac{{\partial{power} \eta}}{{\partial x_{self.axis + 1}{power}}} {relation} 0"


class Increasing(_Signed):
    """The fit never falls along ``axis``."""

    _order, _sign = 1, 1


class Decreasing(_Signed):
    """The fit never rises along ``axis``."""

    _order, _sign = 1, -1


class Convex(_Signed):
    """The fit is convex along ``axis``. Needs k of at least 1."""

    _order, _sign = 2, 1


class Concave(_Signed):
    """The fit is concave along ``axis``. Needs k of at least 1."""

    _order, _sign = 2, -1


@dataclass(frozen=True)
class Bounded(Constraint):
    """The fit stays between ``lower`` and ``upper``; None leaves a side open.

    With a link the bounds are on η, not on the mean.
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        for name, open_end in (("lower", -np.inf), ("upper", np.inf)):
            value = getattr(self, name)
            is_open = value is None or (isinstance(value, numbers.Real) and value == open_end)
            object.__setattr__(self, name, None if is_open else checks.real(value, name))
        if self.lower is None and self.upper is None:
            raise SpecError("Bounded needs a lower bound, an upper bound, or both.")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise SpecError(f"The lower bound {self.lower} is above the upper, {self.upper}.")

    def _sides(self) -> list[tuple[int, float]]:
        sides = ((1, self.lower), (-1, self.upper))
        return [(sign, limit) for sign, limit in sides if limit is not None]

    def _latex(self) -> str:
        lower = "" if self.lower is None else rf"{latex_number(self.lower)} \leq "
        upper = "" if self.upper is None else rf" \leq {latex_number(self.upper)}"
        return rf"{lower}\eta{upper}"
