"""The kinds of interpolation, and what each asks of the mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.value import Formula

KINDS = ("local", "tensor", "spline", "rising")
MAX_BASIS = checks.MAX_STENCIL  # every function of a Basis is in the stencil of every row


@dataclass(frozen=True, repr=False)
class Basis(Formula):
    r"""Interpolation by your own functions: :math:`O = \psi(x)\,\psi(d)^{-1}`.

    Parameters
    ----------
    fn : callable
        Maps n points, of shape (n,) for one predictor and (n, p) otherwise, to an (n, m) array,
        where m is the number of nodes. A fit that uses it has no derivatives and cannot be saved.
    """

    fn: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise SpecError(f"Basis takes a function from x to an (n, m) array; got {self.fn!r}.")

    def __repr__(self) -> str:
        return f"Basis({getattr(self.fn, '__name__', None) or repr(self.fn)})"

    def _latex(self) -> str:
        return r"O = \psi(x) \, \psi(d)^{-1}"


def simplest(kind: str | Basis, k: int, dimension: int) -> str | Basis:
    """``"tensor"`` wherever ``kind`` gives the same interpolant, else ``kind``."""
    same = (k == 0 or dimension == 1) if kind == "local" else (k <= 1 and isinstance(kind, str))
    return "tensor" if same else kind


def check_stencil(kind: str | Basis, k: int, dimension: int) -> None:
    if kind == "rising" and k == 0:
        raise SpecError("interpolation='rising' needs k >= 1. Raise k, or use 'tensor'.")
    size = math.comb(k + dimension, k) if kind == "local" else (k + 1) ** dimension
    if size > checks.MAX_STENCIL and isinstance(kind, str):
        raise SpecError(
            f"With k={k} and {dimension} predictors a stencil has {size:,} nodes; the limit is "
            f"{checks.MAX_STENCIL}. Lower k, or use interpolation='local'."
        )


def check_shape(kind: str | Basis, k: int, shape: tuple[int, ...], wraps: tuple[bool, ...]) -> None:
    if isinstance(kind, Basis):
        if math.prod(shape) > MAX_BASIS:
            raise SpecError(f"A Basis takes at most {MAX_BASIS} nodes. Use a coarser mesh.")
        return
    for axis, (size, periodic) in enumerate(zip(shape, wraps, strict=True)):
        if size <= k:
            raise SpecError(
                f"Axis {axis} of the mesh has {size} knots, but k={k} needs at least {k + 1}. "
                "Use more knots, or a lower k."
            )
        spare = (size if periodic else size - 1) % k if kind == "rising" else 0
        if spare:
            raise SpecError(
                f"interpolation='rising' needs a multiple of k={k} cells, but axis {axis} has "
                f"{size} knots. Use {size - spare + k} knots, or interpolation='tensor'."
            )
