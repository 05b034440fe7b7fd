"""How much each term of a sum matters."""

import math

import numpy as np

from mbs_model.assembly.gram_design import GramSquares
from mbs_model.results.estimate import Estimate


def importances(estimate: Estimate) -> dict[int, float]:
    """Each term's standard deviation over the training rows, by its number, the largest first.

    The rows have the weights of the fit's least squares. It is empty if the fit keeps none.
    """
    squares, layout = estimate.statistics and estimate.statistics.squares, estimate.design.layout
    if not isinstance(squares, GramSquares):
        return {}
    gram, spreads = squares.moments.gram, {}
    sums = gram @ np.eye(1, layout.size)[0]
    for number, (basis, part) in enumerate(zip(layout.bases, layout.parts, strict=True)):
        own = basis.unit * basis.coefficients_of(estimate.values.terms[number])
        variance = own @ (gram.part(part) @ own) - (sums[part] @ own) ** 2 / sums[0]
        spreads[number] = math.sqrt(max(variance, 0.0))
    return dict(sorted(spreads.items(), key=lambda pair: -pair[1]))
