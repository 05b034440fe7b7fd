"""Whether counts or proportions vary more than their family allows."""

import math
from dataclasses import replace

import numpy as np

from mbs_model._types import Array
from mbs_model.diagnostics.neighbours import CLEAR
from mbs_model.inference.family import Family
from mbs_model.spec.likelihoods import Logistic, Poisson
from mbs_model.spec.loss import Loss

MATTERS = 1.25  # the dispersion at which a 95% band covers 92%


def is_fixed(loss: Loss) -> bool:
    """Whether the loss takes the dispersion for 1, and has a form that does not."""
    return isinstance(loss, Logistic | Poisson) and not loss.overdispersed


def pearson_sums(family: Family, y: Array, eta: Array, weights: Array) -> tuple[Array]:
    """What `overdispersion` needs of some rows. Those of parts add up."""
    variance = np.maximum(np.asarray(family.loss.variance(family.loss.mean(eta))), 1e-300)
    # The square of a Pearson residual has a variance of 2 plus its kurtosis. Count rows by that.
    told = 1 / (2 + 1 / (weights * variance))
    if family.is_binary:  # a yes or a no cannot be overdispersed
        told *= (weights > 1) & np.any(y % 1)
    return (np.array([told.sum(), told @ (weights * family.residuals(y, eta) ** 2)]),)


def overdispersion(family: Family, sums: Array, spent: float = 0.0) -> str | None:
    """A warning, if Pearson's statistic is clearly too large. ``spent`` is the df for each row."""
    loss, (told, squares) = family.loss, sums
    if not (isinstance(loss, Logistic | Poisson) and told):
        return None
    dispersion = squares / told / max(1 - spent, 0.1)
    if dispersion < max(MATTERS, 1 + math.sqrt(CLEAR / told)):
        return None
    kind, other = ("proportions", "") if family.is_binary else ("counts", ", or NegativeBinomial()")
    return (
        f"The {kind} vary {dispersion:.3g} times as much as {loss!r} allows, so bands are too "
        f"narrow and a chosen lam is too low. Use {replace(loss, overdispersed=True)!r}{other}."
    )
