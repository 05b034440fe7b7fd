"""Predictions beyond the mesh that neither flatten a trend nor multiply noise."""

import numpy as np

from mbs_model._types import Array
from mbs_model.results.function import Function
from mbs_model.spec.constraints import Bounded, Concave, Convex


def predict_cautiously(function: Function, x: Array) -> Array:
    """Eta for ``extrapolate="auto"``: the gentler of the tangent at the edge and a chord.

    The tangent alone rests on the last few rows, and a far outlier multiplies its error. The chord
    reaches as far into the mesh as the point lies outside. Both are exact for a line.
    """
    mesh = function.basis.mesh

    def at(points: Array, extrapolate: str = "constant") -> Array:
        return function.predictor(0, extrapolate).at(list(np.ascontiguousarray(points.T)))

    if shapes := function.basis.declaration.constraints:
        is_bent = any(isinstance(shape, Convex | Concave) for shape in shapes)
        is_held = x.shape[1] > 1 or any(isinstance(shape, Bounded) for shape in shapes)
        return at(x, "linear" if is_bent and not is_held else "constant")
    low, high = np.array([(axis[0], axis[-1]) for axis in mesh.axes]).T
    edge = np.where([period is None for period in mesh.periods], np.clip(x, low, high), x)
    eta, out = at(edge), (x != edge).any(axis=1)
    if out.any():
        step = x[out] - edge[out]
        stretch = np.maximum(np.abs(step / (high - low)).max(axis=1), 1)  # so that the chord fits
        back = at(edge[out] - step / stretch[:, None])
        tangent = at(x[out], "linear") - eta[out]
        rise = _gentler(tangent, stretch * (eta[out] - back))
        # A penalty's weight can leave a step in the cell at the edge, so the next must agree.
        may_jump = any(term.weight for term in function.basis.declaration.penalty.terms)
        if may_jump and x.shape[1] == 1 and len(knots := mesh.axes[0]) > 2:
            cells = knots[1:3], knots[-3:-1]
            left, right = (np.diff(at(ends[:, None])) / np.diff(ends) for ends in cells)
            rise = _gentler(rise, step[:, 0] * np.where(step[:, 0] < 0, left, right))
        eta[out] += rise
    return eta


def _gentler(first: Array, second: Array) -> Array:
    """The smaller in size, or 0 if their signs differ."""
    return np.asarray(np.median([first, second, 0 * first], axis=0))
