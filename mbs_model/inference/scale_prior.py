"""The estimators' prior on the ratios of the lams within one term.

On few rows the likelihood alone sends those ratios to extremes. The prior is normal in their logs.
Each axis and each mixed derivative has a level of its own, with standard deviation log(rows), so
that on many rows an interaction that is not there can vanish. The derivatives along one axis lie
close to its level. The constants come from the development set of examples/benchmarks/accuracy.py.
"""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.inference.penalties import Penalties

WITHIN = 1.2  # the standard deviation about an axis's level
HIGHER = 1.5  # the rise in the mean for each order above 2, as the likelihood underrates stiffness
MIXED = 0.35  # and for a mixed derivative, as a share of its variance: interactions are rare


def scale_prior(penalties: Penalties, rows: float) -> tuple[Array, Array]:
    """The mean and the precision of the parts' log lams. Each term's common factor is left free."""
    variance = math.log(max(rows, 2)) ** 2
    mean, precision = penalties.neutral.copy(), np.zeros((len(penalties.blocks),) * 2)
    for shared in penalties.shared.values():
        first = np.unique(shared.of_operators, return_index=True)[1]
        orders = np.array(shared.prior.basis.curve.lattice.orders)[first]
        axes, is_mixed = orders > 0, np.count_nonzero(orders, axis=1) > 1
        is_higher = orders.sum(axis=1) > 2
        mean[shared.parts] += (
            HIGHER * (orders.sum(axis=1) - 2) * is_higher + MIXED * variance * is_mixed
        )
        # A slope is no stand-in for a curvature, so it keeps a level of its own.
        is_tied = ~is_mixed & (orders.sum(axis=1) >= 2)
        together = (axes[:, None] == axes).all(axis=2) & is_tied & is_tied[:, None]
        np.fill_diagonal(together, True)
        own = np.linalg.inv(WITHIN**2 * np.eye(len(orders)) + variance * together)
        own -= np.outer(own.sum(axis=0), own.sum(axis=0)) / own.sum()
        precision[np.ix_(shared.parts, shared.parts)] = own
    return mean, precision
