"""The fitted terms of an additive model, as a user meets them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from mbs_model._progress import announced
from mbs_model._types import Array
from mbs_model.assembly.bases import FactorBasis, LinearBasis, SmoothBasis
from mbs_model.assembly.points import read_terms
from mbs_model.data import inputs
from mbs_model.errors import SpecError, interruptible
from mbs_model.results.changes import change_points
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import (
    coefficient_estimates,
    p_value,
    random_sd,
    smooth_estimates,
    smooth_values,
)
from mbs_model.results.intervals import Band, Estimates, Interval
from mbs_model.results.prediction import like, require_in_memory
from mbs_model.spec.mesh import Mesh


class TermFit:
    """One term of an `AdditiveFit`.

    Attributes
    ----------
    name : str
    """

    def __init__(self, estimate: Estimate, number: int) -> None:
        self._estimate, self._number, self._basis = estimate, number, estimate.design.bases[number]
        self.name = self._basis.name

    @property
    def df(self) -> float | None:
        """The term's share of the fit's degrees of freedom. The intercept has one more."""
        return self._estimate.term_df(self._number)

    @property
    def lam(self) -> Any:
        """The weight of its penalty, or with ``shared=False`` each level's; None if it has none."""
        return self._estimate.term_lam(self._number)

    @cached_property
    def p_value(self) -> float | None:
        """Of the hypothesis that the whole term is zero; None where no honest test is known.

        There is none under constraints, for an ℓ other than 1 or 2, or where there is no band.
        """
        return p_value(self._estimate, self._number)

    @property
    def sd(self) -> float | None:
        """For a random `Factor`, the standard deviation of its effects or slopes; else None."""
        return random_sd(self._estimate, self._number)

    def __repr__(self) -> str:
        return f"<Fit of {self._estimate.design.declaration.terms[self._number]!r}>"  # type: ignore[union-attr]


class _Coefficients(TermFit):
    @property
    def coefficients(self) -> Array:
        """A `Linear`'s one coefficient, per unit of its column; or each level's effect or slope."""
        return self._estimate.values.terms[self._number]

    @property
    def standard_errors(self) -> Array:
        """Those of `coefficients`; 0 for one that is held at 0."""
        return coefficient_estimates(self._estimate, self._number).errors()


class LinearFit(_Coefficients):
    """A fitted `Linear`."""


class FactorFit(_Coefficients):
    """A fitted `Factor`."""

    @property
    def levels(self) -> list[Any]:
        """The levels that were seen in training, in order."""
        return list(self._basis.levels or ())


class SmoothFit(TermFit):
    """A fitted `Smooth`."""

    _basis: SmoothBasis

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self._basis.mesh

    @property
    def levels(self) -> list[Any] | None:
        """The levels of a categorical ``by``; else None."""
        return None if self._basis.levels is None else list(self._basis.levels)

    def _by_level(self, found: list[Any]) -> Any:
        if self.levels is None or found[0] is None:
            return found[0]
        return dict(zip(self.levels, found, strict=True))

    @property
    def values(self) -> Array:
        """The term at the nodes, in the mesh's shape; with `levels`, one such array for each."""
        return self._estimate.values.terms[self._number]

    @property
    def breakpoints(self) -> Any:
        """As `Fit.breakpoints`; with `levels`, a dict of them by level."""
        return self._by_level([f.breakpoints for f in self._estimate.functions[self._number]])

    @property
    def jumps(self) -> Any:
        """As `Fit.jumps`; with `levels`, a dict of them by level."""
        return self._by_level([f.jumps for f in self._estimate.functions[self._number]])

    @announced("testing the changes")
    def changes(self) -> Any:
        """As `Fit.changes`, with the other terms refitted too; with `levels`, a dict by level."""
        return self._by_level(change_points(self._estimate, self._number))

    def predict(self, x: Any, derivative: Any = 0, extrapolate: str = "constant") -> Any:
        """The term's part of η, or a derivative of it.

        Parameters
        ----------
        x : array_like
            A table with the term's columns, or those columns alone and in order, with ``by`` last.
            A numeric ``by`` that is left out counts as 1.
        derivative, extrapolate
            As in `Fit.predict`.
        """
        if inputs.is_dask(x):
            from mbs_model.data.dask.rows import map_points

            options = {"derivative": derivative, "extrapolate": extrapolate}
            return map_points(partial(self.predict, **options), x)
        (columns,) = read_terms(self._estimate.design, x, self._number)
        return like(
            x, smooth_values(self._estimate, self._number, columns, extrapolate, derivative)
        )

    @announced("making the band")
    @interruptible
    def standard_error(self, x: Any, derivative: Any = 0, *, extrapolate: str = "constant") -> Any:
        """The standard error of `predict`. It leaves out that of the intercept."""
        return like(x, self._estimates(x, derivative, extrapolate).errors())

    @announced("making the band")
    @interruptible
    def interval(
        self,
        x: Any,
        level: float = 0.95,
        kind: str = "confidence",
        derivative: Any = 0,
        link: bool = False,
        *,
        extrapolate: str = "constant",
    ) -> Interval:
        """A band about `predict`, as in `Fit.interval`. A term is part of η, whatever ``link``."""
        if kind == "prediction":
            raise SpecError("A term alone predicts no y. Ask the whole fit for that interval.")
        band = Band.checked(self._estimate.family, level, kind, True, False)
        ends = band.interval(self._estimates(x, derivative, extrapolate))
        return Interval(*(like(x, end) for end in ends))

    def _estimates(self, x: Any, derivative: Any, extrapolate: str) -> Estimates:
        require_in_memory(x)
        (columns,) = read_terms(self._estimate.design, x, self._number)
        return smooth_estimates(self._estimate, self._number, columns, extrapolate, derivative)


KINDS = {LinearBasis: LinearFit, FactorBasis: FactorFit, SmoothBasis: SmoothFit}


class Terms(Sequence[Any]):
    """The fitted terms, by name or by position."""

    def __init__(self, estimate: Estimate) -> None:
        bases = enumerate(estimate.design.bases)
        self._named = {basis.name: KINDS[type(basis)](estimate, at) for at, basis in bases}

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return list(self)[key]
        if key not in self._named:
            raise KeyError(f"There is no term {key!r}; the terms are {list(self._named)}.")
        return self._named[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._named.values())

    def __len__(self) -> int:
        return len(self._named)

    def __contains__(self, key: object) -> bool:
        return key in self._named or key in self._named.values()

    def keys(self) -> list[str]:
        return list(self._named)

    def values(self) -> list[Any]:
        return list(self)

    def items(self) -> list[tuple[str, Any]]:
        return list(self._named.items())

    def __repr__(self) -> str:
        return f"<Terms {self.keys()}>"
