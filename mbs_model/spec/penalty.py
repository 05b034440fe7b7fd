"""Sobolev-type penalties, and their sums and multiples."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

from mbs_model._types import MultiIndex
from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.derivative import Derivative, Entry, latex_of, parts_of, reach_of, read_entry
from mbs_model.spec.functions import (
    RecordedWeight,
    function_key,
    function_name,
    require_atom,
    require_function,
)
from mbs_model.spec.value import Formula, Value, latex_number, set_fields, with_fields

AUTO = "auto"
ATOM = 0.0  # stands among the powers ell for a term with an atom, which has none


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
        return len(reach_of(self.terms[0].orders[0]))

    @property
    def reach(self) -> MultiIndex:
        """The largest order along each axis."""
        indices = [reach_of(entry) for term in self.terms for entry in term.orders]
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
        keys = (
            (
                *(t.ell, t.isotropic, t.scales == AUTO),
                *map(function_key, (t.weight, t.atom)),
                frozenset(zip(t.orders, _numbers(t), strict=True)),
            )
            for t in self.terms
        )
        return frozenset(Counter(keys).items())

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _latex(self) -> str:
        return " + ".join(term._latex() for term in self.terms)


class Sobolev(Penalty):
    r"""The penalty :math:`\sum_s c_s \int |\partial^{r_s} f|^\ell`, by differences on the mesh.

    Parameters
    ----------
    orders : int, Derivative, or collection of tuples of int and of Derivative
        The multi-indices :math:`r_s`: one derivative order per predictor. An int is the order
        for a single predictor. A combination of `Derivative` may stand for any of them.
    ell : float
        Any real number from 1 up, or ``math.inf`` for the largest absolute derivative.
    scales : sequence of float, or "auto", optional
        The factor :math:`c_s` of each multi-index; 1 by default. With ``"auto"`` REML chooses
        their ratios when λ is chosen, and ``fit.model`` has them. λ cannot then be given.
    isotropic : bool
        Take the derivatives at a node together, by their Euclidean length. No direction is then
        favoured: ``Sobolev.axial(1, 2, isotropic=True)`` is the total variation of an image.
    weight : callable, optional
        Maps points, of shape (n,) for one predictor and (n, p) otherwise, to numbers from 0 up. Its
        value at each difference multiplies that one's part of the integral; for ℓ = ∞, the
        difference. Zero leaves it free.
    atom : callable, optional
        Maps a CVXPY vector, entry by entry, to a convex one, in place of :math:`|\cdot|^\ell`.
        Only CVXPY's solvers take it, and the fit has no df and no band, and cannot be saved.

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

    orders: tuple[Entry, ...]
    ell: float
    scales: Any  # a tuple of floats, or AUTO
    isotropic: bool = False
    weight: Callable[[Any], Any] | None = None
    atom: Callable[[Any], Any] | None = None

    def __init__(
        self,
        orders: Any,
        ell: float = 1,
        scales: Any = None,
        *,
        isotropic: bool = False,
        weight: Callable[[Any], Any] | None = None,
        atom: Callable[[Any], Any] | None = None,
    ) -> None:
        indices = _entries(orders)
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
        set_fields(self, isotropic=checks.flag(isotropic, "isotropic"), weight=weight, atom=atom)
        require_function(weight, "weight", "lambda x: 1 + x**2")
        require_function(atom, "atom", "cvxpy.neg")
        if atom is not None:
            if ell != 1 or isotropic or is_auto:
                raise SpecError(
                    "An atom takes the place of the power and of the length of a group, and gives "
                    'REML no prior. Leave out ell, isotropic and scales="auto".'
                )
            require_atom(atom)

    @property
    def terms(self) -> tuple[Sobolev, ...]:
        """This penalty, as a sum of one term."""
        return (self,)

    @staticmethod
    def axial(q: int, p: int, ell: float = 1, **options: Any) -> Sobolev:
        """The pure derivative of order ``q`` along each of ``p`` axes, with any options."""
        q, p = checks.integer(q, "q", 0, checks.MAX_ORDER), checks.predictors(p)
        indices = [tuple(q * (axis == along) for axis in range(p)) for along in range(p)]
        return Sobolev(list(dict.fromkeys(indices)), ell, **options)

    @staticmethod
    def total(q: int, p: int, ell: float = 1, **options: Any) -> Sobolev:
        """Every derivative of total order ``q`` in ``p`` predictors, mixed ones included."""
        q, p = checks.integer(q, "q", 0, checks.MAX_ORDER), checks.predictors(p)
        picks = itertools.combinations_with_replacement(range(p), q)
        return Sobolev([tuple(map(pick.count, range(p))) for pick in picks], ell, **options)

    @staticmethod
    def bounded_variation(p: int, ell: float = 1, **options: Any) -> Sobolev:
        """Every non-zero multi-index of zeros and ones in ``p`` predictors."""
        indices = itertools.product((1, 0), repeat=checks.predictors(p))
        return Sobolev([index for index in indices if any(index)], ell, **options)

    def __repr__(self) -> str:
        single = len(self.orders) == 1 and (
            self.dimension == 1 or isinstance(self.orders[0], Derivative)
        )
        first = self.orders[0]
        alone = first if isinstance(first, Derivative) else first[0]
        arguments = [repr(alone if single else list(self.orders))]
        if self.ell == math.inf:
            arguments.append("ell=float('inf')")
        elif self.ell != 1:
            arguments.append(f"ell={repr(self.ell).removesuffix('.0')}")
        if set(self.scales) != {1.0}:
            arguments.append(f"scales={self.scales!r}")
        if self.isotropic:
            arguments.append("isotropic=True")
        functions = {"weight": self.weight, "atom": self.atom}.items()
        arguments += [f"{name}={function_name(own)}" for name, own in functions if own is not None]
        return f"Sobolev({', '.join(arguments)})"

    def _latex(self) -> str:
        power = "" if self.ell == 1 else f"^{{{latex_number(self.ell)}}}"
        if is_grouped(self):
            return self._grouped_latex(power)
        parts = []
        for index, scale in zip(self.orders, _numbers(self), strict=True):
            factor = self._latex_factor(index, scale)
            derivative, weight = latex_of(index), self._latex_weight()
            if self.ell == math.inf:
                weighted = rf"{weight}\left( {derivative} \right)" if weight else derivative
                parts.append(rf"{factor}\left\| {weighted} \right\|_\infty")
            elif self.atom is not None:
                name = function_name(self.atom)
                name = rf"\operatorname{{{name}}}" if name.isalnum() else r"\phi"
                parts.append(rf"{factor}\int {weight}{name} \left( {derivative} \right) dx")
            else:
                parts.append(rf"{factor}\int {weight}\left| {derivative} \right|{power} dx")
        if self.ell == math.inf and len(parts) > 1:
            return rf"\max \left( {', '.join(parts)} \right)"
        return " + ".join(parts)

    def _latex_weight(self) -> str:
        return "" if self.weight is None else r"w(x) \, "

    def _latex_factor(self, index: Entry, scale: float) -> str:
        if self.scales == AUTO:
            return rf"c_{{{self.orders.index(index) + 1}}} \, "
        return "" if scale == 1 else latex_number(scale) + r" \, "

    def _grouped_latex(self, power: str) -> str:
        root = 1 if self.ell == math.inf else 1 / self.ell
        entries = ", ".join(
            self._latex_factor(index, scale**root)
            + (rf"({latex_of(index)})" if len(parts_of(index)) > 1 else latex_of(index))
            for index, scale in factors(self).items()
        )
        length = rf"{self._latex_weight()}\left\| \left( {entries} \right) \right\|_2"
        return rf"\max_x {length}" if self.ell == math.inf else rf"\int {length}{power} dx"


def _numbers(term: Sobolev) -> tuple[float, ...]:
    return (1.0,) * len(term.orders) if term.scales == AUTO else term.scales


def factors(term: Sobolev) -> dict[Entry, float]:
    """The scale of each entry that has one above zero; 1 if it is yet to be chosen."""
    return {index: c for index, c in zip(term.orders, _numbers(term), strict=True) if c}


def is_grouped(term: Sobolev) -> bool:
    """Whether the term is isotropic, and that changes it."""
    return term.isotropic and term.ell != 2 and len(factors(term)) > 1


def ells(penalty: Penalty) -> set[float]:
    """The powers of the terms that are not zero."""
    return {t.ell if t.atom is None else ATOM for t in penalty.terms if any(_numbers(t))}


def active_orders(penalty: Penalty) -> list[Entry]:
    """The multi-indices and combinations whose scales are not zero, term after term."""
    return [index for term in penalty.terms for index in factors(term)]


def with_scales(term: Sobolev, scales: Iterable[float]) -> Sobolev:
    checked = tuple(checks.real(scale, "Each of scales", 0) for scale in scales)
    return with_fields(term, scales=checked)


def spares_constants(penalty: Penalty) -> bool:
    """Whether adding a constant to f leaves every difference as it is."""
    return all(any(index) for entry in active_orders(penalty) for index in parts_of(entry))


def is_uniform(penalty: Penalty) -> bool:
    """Whether it has only plain derivatives, which count the same everywhere."""
    return all(term.weight is None for term in penalty.terms) and not any(
        isinstance(entry, Derivative) for entry in active_orders(penalty)
    )


def recording(penalty: Penalty) -> Penalty:
    """The penalty whose weights keep the numbers that they give."""
    return sum_of(
        term
        if term.weight is None or isinstance(term.weight, RecordedWeight)
        else with_fields(term, weight=RecordedWeight(term.weight))
        for term in penalty.terms
    )


def sum_of(terms: Iterable[Sobolev]) -> Penalty:
    first, *others = terms
    return Penalty(first, *others) if others else first


@functools.cache
def thin_plate(order: int, dimension: int) -> Sobolev:
    """The squared derivatives of one order, with the multinomial scales that no rotation alters."""
    orders = Sobolev.total(order, dimension).orders
    counts = [math.factorial(order) / math.prod(map(math.factorial, reach_of(q))) for q in orders]
    return Sobolev(orders, 2, counts)


def _entries(orders: Any) -> tuple[Entry, ...]:
    def is_entry(value: Any) -> bool:
        return isinstance(value, Derivative) or checks.is_sequence(value)

    unordered = isinstance(orders, set | frozenset)
    many = unordered or checks.is_sequence(orders) or isinstance(orders, Iterator)
    listed = list(orders) if many else [orders]
    if len(listed) == 1 and not is_entry(listed[0]):
        listed = [listed]
    if not listed:
        raise SpecError("orders is empty. Give a derivative order, or a list of multi-indices.")
    if not all(map(is_entry, listed)):
        several = [entry if is_entry(entry) else (entry,) for entry in listed]
        raise SpecError(
            f"orders={orders!r} is ambiguous. Write [{tuple(listed)}] for one mixed derivative, "
            f"or {several} for several orders of one predictor."
        )
    entries = [*map(read_entry, listed)]
    if len({len(reach_of(entry)) for entry in entries}) > 1:
        raise SpecError(f"Every multi-index needs one order per predictor; got {entries}.")
    if len(set(entries)) < len(entries):
        raise SpecError(f"{entries} repeats a multi-index. List it once, with a larger scale.")
    if unordered:
        entries.sort(key=lambda entry: list(parts_of(entry).items()), reverse=True)
    return tuple(entries)
