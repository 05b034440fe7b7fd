"""The content of every fit: its terms, its sufficient statistics, and how its solve ended."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.design import Design, Values
from mbs_model.data.inputs import Labels
from mbs_model.errors import SpecError
from mbs_model.inference.covariance import Inference, Posteriors
from mbs_model.inference.families import family_of
from mbs_model.inference.family import Family
from mbs_model.inference.scope import out_of_scope
from mbs_model.inference.sufficient import OWN_CONSTRAINTS, SufficientStatistics
from mbs_model.results.function import Function
from mbs_model.results.intervals import Estimates

FORMAT_1 = (
    "This fit was saved in format 1, which kept nothing of the data, so it has no band and no test "
    "of its changes. Fit the model again, and save that."
)


class Outcome(NamedTuple):
    """What the solver reported. `Fit` describes the fields."""

    objective: float
    gap: float | None
    converged: bool
    solver: str
    method: str | None
    iterations: int

    @property
    def state(self) -> str:
        return "converged" if self.converged else "NOT converged"

    def __str__(self) -> str:
        return f"{self.solver}: {self.state}, iterations={self.iterations}"


@dataclass(frozen=True, eq=False)
class Estimate:
    """It holds no training rows. Each sequence has an entry for each term.

    Attributes
    ----------
    lams : ndarray
        1 for a term with no penalty.
    supports : sequence of ndarray or None
        For curves with ell = 1, the differences that are not zero, counted level after level.
    constraints : sequence of sparse arrays
        The identifiability constraints, as in `Aliasing`.
    find_dfs : ndarray, callable or None
        The degrees of freedom, or a way to compute them; None if they are not defined.
    statistics : SufficientStatistics or None
        None if the fit was saved in format 1.
    duals : ndarray or None
        For a `Model` that `has_dual`: those of its problem's z, if the method found them.
    """

    design: Design
    values: Values
    lams: Array
    supports: Sequence[Array | None]
    constraints: Sequence[Sparse]
    find_dfs: Array | Callable[[], Array] | None
    statistics: SufficientStatistics | None
    outcome: Outcome
    lam_at_end: str | None = None
    duals: Array | None = None

    def __post_init__(self) -> None:
        for values in self.values.terms:
            values.flags.writeable = False

    @property
    def family(self) -> Family:
        return family_of(self.design.loss)

    @property
    def dfs(self) -> Array | None:
        if callable(self.find_dfs):
            object.__setattr__(self, "find_dfs", self.find_dfs())
        return self.find_dfs  # type: ignore[return-value]

    @property
    def df(self) -> float | None:
        return None if self.dfs is None else float(self.dfs.sum() + self.design.has_intercept)

    def term_df(self, number: int) -> float | None:
        if not (basis := self.design.bases[number]).is_penalised:
            return float(basis.size - self.constraints[number].shape[0])
        return None if self.dfs is None else float(self.dfs[number])

    def term_lam(self, number: int) -> Any:
        """As the user gives it: None, a number, or one for each level."""
        basis, lam = self.design.bases[number], float(self.lams[number])
        if isinstance(basis, SmoothBasis) and basis.level_lams is not None:
            return lam * basis.level_lams
        return lam if basis.is_penalised else None

    @cached_property
    def functions(self) -> dict[int, list[Function]]:
        """The curves of each `Smooth`: one for each level of ``by``, or only one."""
        functions, labels = {}, self.design.schema.labels
        for number, basis in self.design.smooths.items():
            axes, support = basis.axes[: basis.dimension], self.supports[number]
            names = labels.names and tuple(labels.names[axis] for axis in axes)
            own = Labels(names, tuple(labels.dates[axis] for axis in axes), labels.response)
            supports = [support] * basis.curves
            if support is not None and basis.curves > 1:
                curves, rows = np.divmod(support, basis.curve.lattice.rows)
                supports = [rows[curves == curve] for curve in range(basis.curves)]
            values = self.values.terms[number].reshape(-1, *basis.mesh.shape)
            functions[number] = [
                Function(basis, own, *pair) for pair in zip(values, supports, strict=True)
            ]
        return functions

    def why_no_band(self, heeds_scope: bool = True) -> str | None:
        if self.statistics is None:
            return FORMAT_1
        kind, design = self.statistics.refusal, self.design
        if heeds_scope and not kind:
            smooths = [basis.declaration for basis in design.smooths.values()]
            kind = out_of_scope(design.loss, smooths, len(design.bases))
        return kind and (
            f"No honest band is known for {kind}. Refit to resamples of the rows, and look at how "
            "the fits vary."
        )

    def require_band(self) -> None:
        if reason := self.why_no_band():
            raise SpecError(reason)

    @cached_property
    def inference(self) -> Inference:
        if self.statistics is None or self.statistics.squares is None:
            raise SpecError(self.why_no_band())
        return Inference(self.design, self.statistics, self.values, self.lams, self.constraints)

    @cached_property
    def posteriors(self) -> Posteriors:
        if reason := self.why_no_band(heeds_scope=False):
            raise SpecError(reason)
        return self.inference.posterior(self.df)

    @property
    def dispersion(self) -> float | None:
        """From the fit's own residuals if it has a df, and else from its reference's."""
        if not self.design.loss.has_dispersion:
            return 1.0
        if not self.family.is_likelihood:
            return None
        try:
            df = self.df
            found = self.posteriors.on_x.dispersion if df is None else self.inference.dispersion(df)
        except SpecError:  # there is no band
            return None
        return found.value if found else None

    def estimates(self, values: Array, rows: Sparse, **more: Any) -> Estimates:
        """``values``, each of which is a row times the coefficients, with their posterior."""
        self.require_band()
        return Estimates(values, *self.posteriors.of(self.design.standardised(rows)), **more)

    @property
    def aic(self) -> float | None:
        statistics, df = self.statistics, self.df
        if statistics is None or df is None:
            return None
        log_likelihood, count = statistics.log_likelihood, statistics.count
        if statistics.loss is None and statistics.log_weight is not None:
            variance = statistics.precision * self.inference.misfit / count
            log_variance = math.log(2 * math.pi * variance) if variance > 0 else -math.inf
            log_likelihood = (statistics.log_weight - count * (log_variance + 1)) / 2
        return None if log_likelihood is None else 2 * (df - log_likelihood)

    def with_own_terms(self, penalty: float) -> Estimate:
        """What is left of a fit under the user's own constraints or ``penalty``: no df or band."""
        statistics = self.statistics and replace(self.statistics, refusal=OWN_CONSTRAINTS)
        outcome = self.outcome._replace(objective=self.outcome.objective + penalty)
        return replace(self, find_dfs=None, statistics=statistics, outcome=outcome, duals=None)

    def __reduce__(self) -> Any:
        known = replace(self, find_dfs=self.dfs)
        return Estimate, tuple(getattr(known, field.name) for field in fields(self))
