"""The table that summarises a fit."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mbs_model.assembly.aliasing import aliased_count, has_reference
from mbs_model.errors import SpecError
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import coefficient_estimates, p_value, random_sd
from mbs_model.results.importance import importances
from mbs_model.results.report import Report, Section

LEAST_P = 1e-16  # a smaller p-value says no more, and may underflow


class Coefficient(NamedTuple):
    """One row of a summary. ``statistic`` is t, or z where the dispersion is known."""

    estimate: float
    standard_error: float | None = None
    statistic: float | None = None
    p_value: float | None = None


class Smoothness(NamedTuple):
    """One penalised term of a summary."""

    df: float | None
    lam: Any
    p_value: float | None = None
    sd: float | None = None


class FactorTest(NamedTuple):
    """One fixed factor of a summary."""

    df: float | None
    p_value: float | None


class Summary(Report):
    """The result of ``summary()``. It prints as a table, and shows as one in a notebook.

    Attributes
    ----------
    coefficients : dict
        By name, each coefficient's ``estimate``, ``standard_error``, ``statistic`` and ``p_value``.
    smooths : dict
        By name, each penalised term's ``df``, ``lam``, ``p_value`` and ``sd``.
    factors : dict
        By name, the ``df`` and ``p_value`` of each fixed factor as a whole.
    importances : dict
        By name, each term's standard deviation over the training rows on the scale of η, the
        largest first. Under a link the rows have their working weights.
    n : int or None
        The number of rows of positive weight.
    dispersion : float or None
    aic : float or None
    deviance_explained : float or None
        The share of the best constant's loss that the fit removes; for squared loss, R².
    notes : list of str
    """

    def __init__(
        self,
        title: str,
        fit: Estimate,
        n: int | None,
        deviance_explained: float | None,
        coefficients: dict[str, Coefficient],
        smooths: dict[str, Smoothness],
        notes: Sequence[str],
        statistic: str = "t",
    ) -> None:
        self.coefficients, self.smooths, self.n = coefficients, smooths, n
        self.dispersion, self.deviance_explained = fit.dispersion, deviance_explained
        self.aic, noise = fit.aic, fit.design.declaration.noise
        self.factors = {
            basis.name: FactorTest(fit.term_df(at), p_value(fit, at))
            for at, basis in enumerate(fit.design.bases)
            if basis.levels is not None and not basis.is_penalised
        }
        ranked = importances(fit).items() if len(fit.design.bases) > 1 else ()
        self.importances = {fit.design.bases[at].name: size for at, size in ranked}
        has_sd = any(row.sd is not None for row in smooths.values())
        facts = [
            ("n", n),
            ("df", fit.df),
            ("dispersion", self.dispersion),
            ("AIC", None if self.aic is None else f"{self.aic:.1f}"),
            ("noise", None if isinstance(noise, str) else repr(noise)),
            (
                "deviance explained",
                None if deviance_explained is None else f"{deviance_explained:.1%}",
            ),
            ("solver", f"{fit.outcome.method or fit.outcome.solver}, {fit.outcome.state}"),
        ]
        tables = [
            Section(("term", "importance"), list(self.importances.items())),
            Section(
                ("coefficient", "estimate", "std. error", statistic, "p-value"),
                [(name, *row[:3], _p_value(row.p_value)) for name, row in coefficients.items()],
            ),
            Section(
                ("factor", "df", "p-value"),
                [(name, df, _p_value(p)) for name, (df, p) in self.factors.items()],
            ),
            Section(
                ("smooth", "df", "λ", "p-value", *["sd"] * has_sd),
                [
                    (name, df, _lam(lam), _p_value(p), *[sd] * has_sd)
                    for name, (df, lam, p, sd) in smooths.items()
                ],
            ),
            Section((), [fact for fact in facts if fact[1] is not None]),
        ]
        super().__init__(title, tables, notes)


def summarise(estimate: Estimate) -> Summary:
    design, statistics, count, share = estimate.design, estimate.statistics, None, None
    notes = [reason] if (reason := estimate.why_no_band()) else []
    if statistics is not None:
        loss = estimate.inference.misfit if statistics.loss is None else statistics.loss
        count, share = statistics.count, 1 - loss / (statistics.null_loss or math.nan)
        if (statistics.meat or statistics.format_2_factor > 1) and not reason:
            clusters = statistics.meat and statistics.meat.clusters
            where = f", but lie in {clusters} clusters" if clusters else ""
            notes.append(f"The rows are not independent{where}. Errors and tests allow for that.")
    for number, basis in enumerate(design.bases):
        if lost := aliased_count(design.layout, number, estimate.constraints[number]):
            notes.append(
                f"{basis.name} gives up {lost} unpenalised direction{'s' * (lost > 1)} that "
                "earlier terms span."
            )
    coefficients, statistic = _wald_tests(estimate) if design.has_intercept else ({}, "t")
    smooths = {
        design.bases[at].name: Smoothness(
            estimate.term_df(at),
            estimate.term_lam(at),
            p_value(estimate, at),
            random_sd(estimate, at),
        )
        for at in design.penalised
    }
    kind, response = (
        "Additive fit" if design.has_intercept else "Fit",
        design.schema.labels.response,
    )
    title, share = (
        f"{kind} of {response or 'y'} under {design.loss!r}",
        share if share == share else None,
    )
    return Summary(title, estimate, count, share, coefficients, smooths, notes, statistic)


def _wald_tests(estimate: Estimate) -> tuple[dict[str, Coefficient], str]:
    """The test of each unpenalised coefficient that is estimated, and the statistic's name."""
    terms: dict[int | None, list[str | None]] = {None: ["intercept"]}
    for number, basis in enumerate(estimate.design.bases):
        if not basis.is_penalised:
            terms[number] = [f"{basis.name}[{level}]" for level in basis.levels or ()] or [
                basis.name
            ]
            if has_reference(basis):
                terms[number][0] = None
    tests, statistic = dict[str, Coefficient](), "t"
    for at, names in terms.items():
        values = np.array([estimate.values.intercept]) if at is None else estimate.values.terms[at]
        columns = [values]
        with contextlib.suppress(SpecError):  # there is no band
            estimates = coefficient_estimates(estimate, at)
            errors, dispersion = estimates.errors(), estimates.posterior.dispersion
            ratios = values / np.where(errors > 0, errors, np.nan)
            columns += [errors, ratios, dispersion.tail(ratios)]
            statistic = "t" if dispersion.df < np.inf else "z"
        for name, row in zip(names, np.transpose(columns).tolist(), strict=True):
            if name is not None:
                tests[name + "'" * (name in tests)] = Coefficient(*row)
    return tests, statistic


def _lam(lam: Any) -> Any:
    return f"{lam.min():.2g} to {lam.max():.2g}" if np.ndim(lam) else lam


def _p_value(p: float | None) -> float | str | None:
    return f"<{LEAST_P:g}" if p is not None and p < LEAST_P else p
