"""The change points of a fit's curves."""

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.inference.changes import Segmentation
from mbs_model.results.breaks import Breaks
from mbs_model.results.estimate import Estimate
from mbs_model.spec.penalty import active_orders


def change_points(estimate: Estimate, number: int) -> list[Array]:
    """For each curve of a term, the x at which it changes by more than noise would explain."""
    basis, curves, found = estimate.design.smooths[number], estimate.functions[number], []
    if estimate.supports[number] is None:
        raise SpecError(
            "changes() needs breakpoints, which only a curve with ell=1 has. Fit Sobolev(1) for "
            "changes of level, or Sobolev(2) for changes of slope."
        )
    (order,), *others = active_orders(basis.declaration.penalty)
    inference = estimate.inference
    model, inflation = inference.model, inference.statistics.inflation
    for places, curve in zip(inference.rows_of(number)[basis.places], curves, strict=True):
        assert curve.support is not None
        weights, spent = np.zeros(len(places)), float(model.null.dimension)
        if len(places) < model.stacked.rows:  # the other penalties stay, as squares
            weights = estimate.posteriors.on_x.weights
            spent = (estimate.df or spent) - len(curve.support)
        segmentation = Segmentation(
            model, places, weights, spent, lambda: estimate.posteriors.on_x.variance, inflation
        )
        rows, sizes = segmentation.changes(curve.support, are_kinks=order > 1 and not others)
        found.append(Breaks.of(basis, rows).merged(sizes))
    return found
