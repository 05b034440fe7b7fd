"""The terms of a fit, by name or by position."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from mbs_model.assembly.additive.bases import FactorBasis, LinearBasis, SmoothBasis, TermBasis
from mbs_model.results.estimate import Estimate
from mbs_model.results.terms.coefficients import FactorFit, LinearFit
from mbs_model.results.terms.smooth import SmoothFit

KINDS: dict[type[TermBasis], type[LinearFit | FactorFit | SmoothFit]] = {
    LinearBasis: LinearFit,
    FactorBasis: FactorFit,
    SmoothBasis: SmoothFit,
}


class Terms(Sequence[Any]):
    """The fitted terms, by name or by position."""

    def __init__(self, estimate: Estimate) -> None:
        bases = enumerate(estimate.layout.bases)
        self._named = {basis.term.name: KINDS[type(basis)](estimate, at) for at, basis in bases}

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
