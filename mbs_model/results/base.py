"""What the fits of a `Model` and of an `Additive` have in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from mbs_model._progress import announced
from mbs_model._types import Array
from mbs_model.errors import DataError, SpecError, interruptible
from mbs_model.results.check import Check, check_fit
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import Orders, contrast_estimates, count_of, eta_estimates
from mbs_model.results.files.writing import save
from mbs_model.results.intervals import Band, Contrast, Estimates, Interval
from mbs_model.results.prediction import EXTRAPOLATIONS, is_of_eta, like, require_in_memory
from mbs_model.results.summary import Summary, summarise
from mbs_model.spec import checks


class Result(ABC):
    """A face on an `Estimate`. A subclass says how points and derivatives are given to it."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @abstractmethod
    def _columns(self, x: Any, exclude: Any = (), new: Any = None) -> list[list[Array]]:
        """Each term's columns of x. ``new`` is as in `read_terms`."""

    @abstractmethod
    def _orders(self, derivative: Any, link: Any) -> Orders: ...

    @property
    def model(self) -> Any:
        """The declaration, with its knots, scales and other automatic choices filled in.

        Fitting it to the same data at the same λ gives the same fit.
        """
        return self._estimate.design.completed()

    @property
    def objective(self) -> float:
        """The mean loss plus λ times the penalty, in the user's units."""
        return self._estimate.outcome.objective

    @property
    def gap(self) -> float | None:
        """A bound on `objective` less the optimum, if one was proven."""
        return self._estimate.outcome.gap

    @property
    def converged(self) -> bool:
        """Whether the objective was shown to be within the solver's accuracy of the optimum."""
        return self._estimate.outcome.converged

    @property
    def solver(self) -> str:
        """The name of the solver that found the fit."""
        return self._estimate.outcome.solver

    @property
    def method(self) -> str | None:
        """The algorithm that the solver ran; None for a fit that was saved in format 1."""
        return self._estimate.outcome.method

    @property
    def iterations(self) -> int:
        """The solver's own count."""
        return self._estimate.outcome.iterations

    @property
    def df(self) -> float | None:
        """The degrees of freedom: the trace of the fitted values' derivative in y.

        It is computed on first use. None under `Absolute` or `Quantile`, or with a penalty that
        is isotropic or has ℓ = ∞ or an atom.
        """
        return self._estimate.df

    @property
    def dispersion(self) -> float | None:
        """For `Squared`, the estimated variance of a y of weight 1.

        It is 1 for `Logistic`, `Poisson` and `NegativeBinomial`, and Pearson's estimate where the
        variance has a factor φ. It is None for other losses, and where nothing is left to estimate
        it from.
        """
        return self._estimate.dispersion

    @property
    def aic(self) -> float | None:
        """Akaike's criterion: -2 log likelihood + 2 `df`, with the rows taken as independent.

        A dispersion takes its likeliest value. None if the loss is no full likelihood, as with
        ``overdispersed=True``, or if there is no `df`.
        """
        return self._estimate.aic

    def _estimates(self, x: Any, orders: Orders, extrapolate: str, exclude: Any) -> Estimates:
        checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        require_in_memory(x)
        return eta_estimates(self._estimate, self._columns(x, exclude), orders, extrapolate)

    @announced("making the band")
    @interruptible
    def standard_error(
        self, x: Any, derivative: Any = 0, *, extrapolate: str = "constant", exclude: Any = ()
    ) -> Any:
        """The standard error of η, or of its derivative. The arguments are those of `predict`.

        It allows for the bias that smoothing brings, on average along the curve. For a level that
        a random factor has not seen, it includes the spread of such effects.

        Raises
        ------
        SpecError
            If no honest band is known for this model.
        """
        return like(
            x, self._estimates(x, self._orders(derivative, True), extrapolate, exclude).errors()
        )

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
        offset: Any = None,
        extrapolate: str = "constant",
        exclude: Any = (),
    ) -> Interval:
        """A band: the named pair ``(lower, upper)``. Other arguments are those of `predict`.

        Parameters
        ----------
        level : float
            The chance that it holds the truth, strictly between 0 and 1.
        kind : {"confidence", "simultaneous", "prediction"}
            For the mean at each x; for the mean at all these x at once; or for a new y of weight 1.

        Raises
        ------
        SpecError
            If no honest band is known for this model.
        """
        orders, family = self._orders(derivative, link), self._estimate.family
        band = Band.checked(family, level, kind, is_of_eta(family.loss, link), bool(orders))
        if kind == "prediction" and excluded_terms(self._estimate, exclude):
            raise SpecError(
                "A new y has all the terms, so a prediction interval excludes none. For a new "
                "group, give a level that the random factor has not seen."
            )
        if kind == "prediction" and self._estimate.design.has_operator:
            raise SpecError(
                "This fit's y were rows of an operator, so their noise says nothing of a new y at "
                "one point. Use kind='confidence'."
            )
        ends = band.interval(self._estimates(x, orders, extrapolate, exclude), offset)
        return Interval(*(like(x, end) for end in ends))

    @announced("making the band")
    @interruptible
    def contrast(
        self,
        a: Any,
        b: Any,
        level: float = 0.95,
        kind: str = "confidence",
        *,
        extrapolate: str = "constant",
        exclude: Any = (),
    ) -> Contrast:
        """η(a) - η(b), row by row: the named tuple ``(estimate, standard_error, lower, upper)``.

        Parameters
        ----------
        a, b
            Points as in `predict`, as many in each; or one in either, to compare all others with.
        level, extrapolate, exclude
            As in `interval`.
        kind : {"confidence", "simultaneous"}
            For each difference, or for all at once.
        """
        checks.choice(kind, "kind", ("confidence", "simultaneous"))
        checks.choice(extrapolate, "extrapolate", EXTRAPOLATIONS)
        require_in_memory(a, b)
        band, new = Band.checked(self._estimate.family, level, kind, True, False), dict[Any, int]()
        pair = [self._columns(x, exclude, new) for x in (a, b)]
        counts = [*map(count_of, pair)]
        if counts[0] != counts[1] and 1 not in counts:
            raise DataError(f"a has {counts[0]} rows but b has {counts[1]}. Give as many, or one.")
        count = counts[counts[0] == 1]
        first, second = ([[np.resize(c, count) for c in own] for own in side] for side in pair)
        estimates = contrast_estimates(self._estimate, first, second, extrapolate)
        found = estimates.values, estimates.errors(), *band.interval(estimates)
        return Contrast(*(like(b if counts[0] != count else a, own) for own in found))

    @announced("summarising")
    def summary(self) -> Summary:
        """A table of the fit.

        It has each coefficient with its standard error and p-value; each penalised term's df, λ
        and p-value; the test of each factor; n, the AIC, the dispersion and the deviance explained.
        """
        return summarise(self._estimate)

    @announced("checking")
    def check(
        self, x: Any, y: Any, *, weights: Any = None, offset: Any = None, operator: Any = None
    ) -> Check:
        """Examine the residuals on these data, which are usually the training data.

        The report has their serial correlation, whether a mesh is too coarse, whether λ lay at an
        end of its range, and a ``plot()``.
        """
        require_in_memory(
            x, y, remedy="check takes data in memory. Pass a part, as in x[:100_000].compute()."
        )
        return check_fit(self._estimate, self._columns(x), y, weights, offset, operator)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to exactly ``path``, as an ``.npz`` archive that `load` reads.

        An existing file is replaced whole or not at all. The file has the numbers that a weight and
        a region gave. A fit with a `Basis` or an atom cannot be saved.
        """
        save(self._estimate, path)

    def __reduce__(self) -> Any:
        return type(self), (self._estimate,)


def estimate_of(fit: Result) -> Estimate:
    return fit._estimate


def excluded_terms(estimate: Estimate, exclude: Any) -> set[int]:
    """The numbers of the terms that ``exclude`` names, or gives by position."""
    keys = () if exclude is None else exclude if isinstance(exclude, Iterable) else [exclude]
    keys, names = (
        [exclude] if isinstance(exclude, str) else list(keys),
        [b.name for b in estimate.design.bases],
    )
    numbers = {
        names.index(checks.choice(key, "Each of exclude", names))
        if isinstance(key, str)
        else checks.integer(key, "Each of exclude, unless a name,", 0, len(names) - 1)
        for key in keys
    }
    if len(numbers) == len(names):
        raise SpecError("exclude leaves no term. For the constant of a sum, use fit.intercept.")
    return numbers
