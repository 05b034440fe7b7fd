"""The scale of ``sample_weight``, under a loss whose weights count exposure or trials.

The weights are divided by their *design effect*: the variance of a score over the variance that
they claim, as a mean over the fit's degrees of freedom (Rao and Scott, 1981). Exposures or trials
in any unit then become the true ones, and weights that balance classes count as many rows as they
are worth. A fit that has followed the noise would understate it, so it is first that of a constant.
"""

from contextlib import suppress

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.inference.families import family_of
from mbs_model.inference.family import Family
from mbs_model.results.evaluation import eta_estimates
from mbs_model.spec.loss import Loss
from mbs_model.tuning.tuned import Tuned

LEAST = 1e-12  # a design effect, as a share of the mean weight; only an exact fit has less


def has_open_scale(loss: Loss, y: Array, weights: Array | None) -> bool:
    """False for equal weights on counts or classes, which are taken for plain rows."""
    if weights is None or getattr(loss, "has_dispersion", True) or y.dtype.kind not in "biuf":
        return False
    y, (low, high) = y[weights > 0], loss.y_range
    is_valid = low <= y.min() < y.max() <= high  # if not, the fit says what is wrong
    return bool(is_valid and (np.ptp(weights[weights > 0]) or np.any(y % 1)))


def null_design_effect(loss: Loss, y: Array, weights: Array | None) -> float:
    assert weights is not None
    y, weights, loss = 1.0 * y[weights > 0], weights[weights > 0], family_of(loss).first_guess
    eta = np.full(len(y), loss.best_constant(y, weights / weights.sum()))
    return _design_effect(family_of(loss), y, eta, weights)


def design_effect(tuned: Tuned) -> float:
    rows, shares = tuned.residuals, np.ones(1)
    with suppress(SpecError):  # there is no band, and the intercept stands for the fit
        shares = eta_estimates(tuned.estimate, rows.columns, {}, "constant").errors() ** 2
    effect = _design_effect(rows.family, rows.y, rows.eta, rows.weights, shares / shares.mean())
    return effect / max(1 - tuned.spent, 0.1)


def _design_effect(
    family: Family, y: Array, eta: Array, weights: Array, shares: Array | float = 1.0
) -> float:
    _, slope, curvature = family.newton(y, eta)
    # A yes or a no has the variance of its mean, however nearly the classes are separated.
    variances = curvature if family.is_binary and not np.any(y % 1) else slope**2
    effect = weights**2 @ (shares * variances) / (weights @ (shares * curvature))
    return float(max(effect, LEAST * weights.mean()))
