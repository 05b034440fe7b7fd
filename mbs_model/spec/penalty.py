"""Sobolev-type penalties, and their sums and multiples."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

from mbs_model._types import MultiIndex
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.value import Formula, Value, latex_number, set_fields

AUTO = "auto"


class Penalty(Value, Formula):
    """A sum of `Sobolev` terms. Build one with ``+`` and ``*``.

    Examples
    --------
    >>> Sobolev(1) + 0.1 * Sobolev(2, ell=2)
    Sobolev(1) + Sobolev(2, ell=2, scales=(0.1,))
    """

    _terms: tuple[Sobolev, ...]
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __init__(self, *terms: Sobolev) -> None:
        if not terms or not all(isinstance(term, Sobolev) for term in terms):
            raise SpecError("A penalty is a sum of Sobolev terms, as in Sobolev(1) + Sobolev(2).")
        if len({term.dimension for term in terms}) > 1:
            raise SpecError(f"The terms of a sum need the same number of predictors; got {terms}.")
        set_fields(self, _terms=terms)

    @property
    def terms(self) -> tuple[Sobolev, ...]:
        """The terms of the sum."""
        return self._terms

    @property
    def dimension(self) -> int:
        return len(self.terms[0].orders[0])

    @property
    def reach(self) -> MultiIndex:
        """The largest order along each axis."""
        indices = [index for term in self.terms for index in term.orders]
        return tuple(max(orders) for orders in zip(*indices, strict=True))

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, Penalty):
            return NotImplemented
        return Penalty(*self.terms, *other.terms)

    def __radd__(self, other: Any) -> Penalty:
        return self if checks.is_integer(other) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, factor: float) -> Penalty:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        factor = checks.real(factor, "The factor of a penalty", 0)
        return sum_of(
            term
            if term.scales == AUTO and factor
            else with_scales(term, [factor * c for c in _numbers(term)])
            for term in self.terms
        )

    __rmul__ = __mul__

    def _key(self) -> Hashable:
        return tuple(
            sorted(
                (
                    t.ell,
                    t.isotropic,
                    t.scales == AUTO,
                    *sorted(zip(t.orders, _numbers(t), strict=True)),
                )
                for t in self.terms
            )
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _latex(self) -> str:
        return " + ".join(term._latex() for term in self.terms)


class Sobolev(Penalty):
    r"""The penalty :math:`\sum_s c_s \int |\partial^{r_s} f|^\ell`, by differences on the mesh.

    Parameters
    ----------
    orders : int, or collection of tuples of int
        The multi-indices :math:`r_s`: one derivative order per predictor. An int is the order
        for a single predictor.
    ell : float
        Any real number from 1 up, or ``math.inf`` for the largest absolute derivative.
    scales : sequence of float, or "auto", optional
        The factor :math:`c_s` of each multi-index; 1 by default. With ``"auto"`` REML chooses
        their ratios when λ is chosen, and ``fit.model`` has them. λ cannot then be given.
    isotropic : bool
        Take the derivatives at a node together, by their Euclidean length. No direction is then
        favoured: ``Sobolev.axial(1, 2, isotropic=True)`` is the total variation of an image.

    Attributes
    ----------
    dimension : int
        The number of predictors.
    reach : tuple of int
        The largest order along each axis.

    Examples
    --------
    >>> Sobolev(2, ell=2)
    Sobolev(2, ell=2)
    >>> Sobolev.total(2, 2)
    Sobolev([(2, 0), (1, 1), (0, 2)])
    """

    orders: tuple[MultiIndex, ...]
    ell: float
    scales: Any  # a tuple of floats, or AUTO
    isotropic: bool = False

    def __init__(
        self, orders: Any, ell: float = 1, scales: Any = None, *, isotropic: bool = False
    ) -> None:
        indices = _multi_indices(orders)
        if not (isinstance(ell, numbers.Real) and ell == math.inf):
            ell = checks.real(ell, "ell (below 1 the penalty is not convex)", 1)
        is_auto = isinstance(scales, str) and checks.choice(scales, "scales, as text,", [AUTO])
        if scales is None or is_auto:
            scales = [1.0] * len(indices)
        elif isinstance(scales, Mapping) and set(scales) == set(indices):
            scales = [scales[index] for index in indices]
        elif isinstance(orders, set | frozenset) and len(indices) > 1:
            raise SpecError("A set has no order for scales to follow. Give orders as a list.")
        elif not checks.is_sequence(scales):
            scales = [scales]
        if len(scales) != len(indices):
            raise SpecError(f"scales needs one factor for each multi-index of {list(indices)}.")
        scales = tuple(checks.real(scale, "Each of scales", 0) for scale in scales)
        set_fields(self, orders=indices, ell=float(ell), scales=AUTO if is_auto else scales)
        set_fields(self, isotropic=checks.flag(isotropic, "isotropic"))

    @property
    def terms(self) -> tuple[Sobolev, ...]:
        """This penalty, as a sum of one term."""
        return (self,)

    @staticmethod
    def axial(q: int, p: int, ell: float = 1, *, isotropic: bool = False) -> Sobolev:
        """The pure derivative of order ``q`` along each of ``p`` axes."""
        q, p = checks.integer(q, "q", 0, checks.MAX_ORDER), checks.predictors(p)
        indices = [tuple(q * (axis == along) for axis in range(p)) for along in range(p)]
        return Sobolev(list(dict.fromkeys(indices)), ell, isotropic=isotropic)

    @staticmethod
    def total(q: int, p: int, ell: float = 1, *, isotropic: bool = False) -> Sobolev:
        """Every derivative of total order ``q`` in ``p`` predictors, mixed ones included."""
        q, p = checks.integer(q, "q", 0, checks.MAX_ORDER), checks.predictors(p)
        picks = itertools.combinations_with_replacement(range(p), q)
        return Sobolev(
            [tuple(pick.count(axis) for axis in range(p)) for pick in picks],
            ell,
            isotropic=isotropic,
        )

    @staticmethod
    def bounded_variation(p: int, ell: float = 1, *, isotropic: bool = False) -> Sobolev:
        """Every non-zero multi-index of zeros and ones in ``p`` predictors."""
        indices = itertools.product((1, 0), repeat=checks.predictors(p))
        return Sobolev([index for index in indices if any(index)], ell, isotropic=isotropic)

    def __repr__(self) -> str:
        single = len(self.orders) == 1 and self.dimension == 1
        arguments = [repr(self.orders[0][0] if single else list(self.orders))]
        if self.ell == math.inf:
            arguments.append("ell=float('inf')")
        elif self.ell != 1:
            arguments.append(f"ell={repr(self.ell).removesuffix('.0')}")
        if set(self.scales) != {1.0}:
            arguments.append(f"scales={self.scales!r}")
        if self.isotropic:
            arguments.append("isotropic=True")
        return f"Sobolev({', '.join(arguments)})"

    def _latex(self) -> str:
        power = "" if self.ell == 1 else f"^{{{latex_number(self.ell)}}}"
        if is_grouped(self):
            return self._grouped_latex(power)
        parts = []
        for index, scale in zip(self.orders, _numbers(self), strict=True):
            factor = self._latex_factor(index, scale)
            derivative = _latex_derivative(index)
            if self.ell == math.inf:
                parts.append(rf"{factor}\left\| {derivative} \right\|_\infty")
            else:
                parts.append(rf"{factor}\int \left| {derivative} \right|{power} dx")
        if self.ell == math.inf and len(parts) > 1:
            return rf"\max \left( {', '.join(parts)} \right)"
        return " + ".join(parts)

    def _latex_factor(self, index: MultiIndex, scale: float) -> str:
        if self.scales == AUTO:
            return rf"c_{{{self.orders.index(index) + 1}}} \, "
        return "" if scale == 1 else latex_number(scale) + r" \, "

    def _grouped_latex(self, power: str) -> str:
        root = 1 if self.ell == math.inf else 1 / self.ell
        entries = ", ".join(
            self._latex_factor(index, scale**root) + _latex_derivative(index)
            for index, scale in factors(self).items()
        )
        length = rf"\left\| \left( {entries} \right) \right\|_2"
        return rf"\max_x {length}" if self.ell == math.inf else rf"\int {length}{power} dx"


def _numbers(term: Sobolev) -> tuple[float, ...]:
    return (1.0,) * len(term.orders) if term.scales == AUTO else term.scales


def factors(term: Sobolev) -> dict[MultiIndex, float]:
    """The scale of each multi-index that has one above zero; 1 if it is yet to be chosen."""
    return {index: c for index, c in zip(term.orders, _numbers(term), strict=True) if c}


def is_grouped(term: Sobolev) -> bool:
    """Whether the term is isotropic, and that changes it."""
    return term.isotropic and term.ell != 2 and len(factors(term)) > 1


def ells(penalty: Penalty) -> set[float]:
    """The powers of the terms that are not zero."""
    return {term.ell for term in penalty.terms if any(_numbers(term))}


def active_orders(penalty: Penalty) -> list[MultiIndex]:
    """The multi-indices whose scales are not zero, term after term."""
    return [index for term in penalty.terms for index in factors(term)]


def with_scales(term: Sobolev, scales: Iterable[float]) -> Sobolev:
    return Sobolev(term.orders, term.ell, list(scales), isotropic=term.isotropic)


def sum_of(terms: Iterable[Sobolev]) -> Penalty:
    first, *others = terms
    return Penalty(first, *others) if others else first


@functools.cache
def thin_plate(order: int, dimension: int) -> Sobolev:
    """The squared derivatives of one order, with the multinomial scales that no rotation alters."""
    orders = Sobolev.total(order, dimension).orders
    counts = [math.factorial(order) / math.prod(map(math.factorial, index)) for index in orders]
    return Sobolev(orders, 2, counts)


def _multi_indices(orders: Any) -> tuple[MultiIndex, ...]:
    unordered = isinstance(orders, set | frozenset)
    many = unordered or checks.is_sequence(orders) or isinstance(orders, Iterator)
    entries = list(orders) if many else [orders]
    if len(entries) == 1 and not checks.is_sequence(entries[0]):
        entries = [entries]
    if not entries:
        raise SpecError("orders is empty. Give a derivative order, or a list of multi-indices.")
    if not all(checks.is_sequence(entry) for entry in entries):
        raise SpecError(
            f"orders={orders!r} is ambiguous. Write [{tuple(entries)}] for one mixed derivative, "
            f"or {[(entry,) for entry in entries]} for several orders of one predictor."
        )
    indices = [
        tuple(checks.integer(q, "A derivative order", 0, checks.MAX_ORDER) for q in entry)
        for entry in entries
    ]
    if len({checks.predictors(len(index)) for index in indices}) > 1:
        raise SpecError(f"Every multi-index needs one order per predictor; got {indices}.")
    if len(set(indices)) < len(indices):
        raise SpecError(f"{indices} repeats a multi-index. List it once, with a larger scale.")
    return tuple(sorted(indices, reverse=True) if unordered else indices)


def _latex_derivative(index: MultiIndex) -> str:
    def power(order: int) -> str:
        return "" if order == 1 else f"^{{{order}}}"

    if not any(index):
        return "f"
    names = ["x"] if len(index) == 1 else [f"x_{axis + 1}" for axis in range(len(index))]
    below = " ".join(rf"\partial {x}{power(q)}" for x, q in zip(names, index, strict=True) if q)
    return rf"\frac{{\partial{power(sum(index))} f}}{{{below}}}"
