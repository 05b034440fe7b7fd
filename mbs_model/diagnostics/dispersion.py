"""Whether counts or proportions vary more than their family allows."""

import math
from dataclasses import replace

import numpy as np

from mbs_model.diagnostics.neighbours import CLEAR
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.spec.likelihoods import Logistic, Poisson

MATTERS = 1.25  # the dispersion at which a 95% band covers 92%


def overdispersion(rows: Residuals, spent: float = 0.0) -> str | None:
    """A warning, if Pearson's statistic is clearly too large. ``spent`` is the df for each row."""
    loss, mean = rows.family.loss, rows.fitted
    if not isinstance(loss, Logistic | Poisson) or loss.overdispersed:
        return None
    variance = np.maximum(loss.variance(mean), 1e-300)
    # The square of a Pearson residual has a variance of 2 plus its kurtosis. Count rows by that.
    told = 1 / (2 + 1 / (rows.weights * variance))
    squares = rows.weights * rows.family.residuals(rows.y, rows.eta) ** 2
    if rows.family.is_binary:  # a yes or a no cannot be overdispersed
        told *= (rows.weights > 1) & np.any(rows.y % 1)
    if not told.any():
        return None
    dispersion = np.average(squares, weights=told) / max(1 - spent, 0.1)
    if dispersion < max(MATTERS, 1 + math.sqrt(CLEAR / told.sum())):
        return None
    kind, other = (
        ("proportions", "") if rows.family.is_binary else ("counts", ", or NegativeBinomial()")
    )
    return (
        f"The {kind} vary {dispersion:.3g} times as much as {loss!r} allows, so bands are too "
        f"narrow and a chosen lam is too low. Use {replace(loss, overdispersed=True)!r}{other}."
    )
