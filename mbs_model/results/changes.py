"""The change points of a fit's curves."""

from functools import partial

import numpy as np

from mbs_model._types import Array
from mbs_model.errors import SpecError
from mbs_model.inference.changes import Noise, Segmentation
from mbs_model.inference.sandwich import Sandwich
from mbs_model.results.breaks import Breaks
from mbs_model.results.estimate import Estimate


def change_points(estimate: Estimate, number: int) -> list[Array]:
    """For each curve of a term, the x at which it changes by more than noise would explain."""
    basis, curves, found = estimate.design.smooths[number], estimate.functions[number], []
    if estimate.supports[number] is None:
        raise SpecError(
            "changes() needs breakpoints, which only a curve with ell=1 has. Fit Sobolev(1) for "
            "changes of level, or Sobolev(2) for changes of slope."
        )
    inference = estimate.inference
    model, meat, df = inference.model, None, max(inference.model.count - 2.0, 1.0)
    if inference.meat is not None:
        posterior = estimate.posteriors.on_x
        assert isinstance(posterior.factor, Sandwich)
        meat, df = posterior.factor.meat, posterior.dispersion.df
    # Beside differences, the values themselves mark no change, and are left free.
    every = Breaks.of(basis, np.arange(basis.places.shape[1]))
    counted, orders = every.stacked, np.unique(every.orders)
    for at, (places, curve) in enumerate(
        zip(inference.rows_of(number)[basis.places], curves, strict=True)
    ):
        assert curve.support is not None
        weights, spent = np.zeros(model.stacked.rows), float(model.null.dimension)
        support = np.flatnonzero(np.isin(counted, curve.support))
        if len(places) < model.stacked.rows:  # the other penalties stay, as squares
            weights = estimate.posteriors.on_x.weights.copy()
            spent = (estimate.df or spent) - len(support)
        weights[places] = model.system().extremes()[0][places]
        noise = Noise(
            lambda: estimate.posteriors.on_x.variance,
            partial(inference.assembly.squares_at_nodes, number, at),
            meat,
            df,
            inference.statistics.format_2_factor,
        )
        segmentation = Segmentation(model, places[counted], weights, spent, noise)
        rows, sizes = segmentation.changes(support, are_kinks=len(orders) == 1 and orders[0] > 1)
        found.append(Breaks.of(basis, counted[rows]).merged(sizes))
    return found
