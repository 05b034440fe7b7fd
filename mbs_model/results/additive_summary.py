"""The table that summarises an additive fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from mbs_model.errors import SpecError
from mbs_model.inference.evidence import notes_on
from mbs_model.results.estimate import Estimate
from mbs_model.results.summary import Coefficient, Smoothness, Summary, explained
from mbs_model.results.terms.coefficients import FactorFit
from mbs_model.results.terms.listing import Terms


def summarise(estimate: Estimate, terms: Terms, fit: Any) -> Summary:
    evidence, loss = estimate.evidence, estimate.layout.declaration.loss
    places, notes = {"intercept": 0}, notes_on(evidence, estimate.unstudied)
    for term, lost in zip(terms, estimate.given_up, strict=True):
        if lost:
            notes.append(
                f"{term.name} gives up {lost} unpenalised direction{'s' * (lost > 1)} that "
                "earlier terms span."
            )
        if term.lam is None:
            is_factor = isinstance(term, FactorFit)
            names = [f"{term.name}[{x}]" for x in term.levels] if is_factor else [term.name]
            for at, name in list(enumerate(names, term.part.start))[is_factor:]:
                places[name + "'" * (name in places)] = at
    coefficients, statistic = _tests(estimate, places)
    smooths = {t.name: Smoothness(t.df, t.lam) for t in terms if t.lam is not None}
    title = f"Additive fit of {estimate.layout.labels.response or 'y'} under {loss!r}"
    share = explained(evidence.loss or 0.0, evidence.null_loss)
    return Summary(title, fit, evidence.count, share, coefficients, smooths, notes, statistic)


def _tests(estimate: Estimate, places: dict[str, int]) -> tuple[dict[str, Coefficient], str]:
    """Wald's test of each of these coefficients, and the name of its statistic."""
    values = estimate.coefficients
    rows = sparse.eye_array(len(values), format="csr")[list(places.values())]
    try:
        estimates = estimate.of(rows)
    except SpecError:  # there is no band
        return {name: Coefficient(float(values[at])) for name, at in places.items()}, "t"
    errors, noise = estimates.errors(), estimates.posterior.noise
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(errors > 0, estimates.values / errors, np.nan)
    table = np.column_stack([estimates.values, errors, ratios, noise.tail(ratios)]).tolist()
    tests = {name: Coefficient(*row) for name, row in zip(places, table, strict=True)}
    return tests, "t" if noise.df < np.inf else "z"
