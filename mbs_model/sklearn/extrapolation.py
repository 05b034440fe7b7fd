"""Predictions beyond the mesh that neither flatten a trend nor multiply noise."""

import numpy as np

from mbs_model._types import Array
from mbs_model.results.fit import Fit
from mbs_model.spec.constraints import Bounded, Concave, Convex
from mbs_model.spec.declaration import Declaration


def predict_cautiously(model: Declaration, fit: Fit, x: Array) -> Array:
    """``extrapolate="auto"``: the gentler of the tangent at the edge and a chord back from it.

    The tangent alone rests on the last few rows, and a far outlier multiplies its error. The chord
    reaches as far into the mesh as the point lies outside. Both are exact for a line.
    """
    if shapes := model.constraints:
        is_bent = any(isinstance(shape, Convex | Concave) for shape in shapes)
        is_held = x.shape[1] > 1 or any(isinstance(shape, Bounded) for shape in shapes)
        return fit.predict(x, extrapolate="linear" if is_bent and not is_held else "constant")
    low, high = np.array([(axis[0], axis[-1]) for axis in fit.mesh.axes]).T
    edge = np.where([period is None for period in fit.mesh.periods], np.clip(x, low, high), x)
    eta, out = fit.predict(edge, link=True), (x != edge).any(axis=1)
    if out.any():
        step = x[out] - edge[out]
        stretch = np.maximum(np.abs(step / (high - low)).max(axis=1), 1)  # so that the chord fits
        back = fit.predict(edge[out] - step / stretch[:, None], link=True)
        tangent = fit.predict(x[out], extrapolate="linear", link=True) - eta[out]
        eta[out] += np.median([tangent, stretch * (eta[out] - back), 0 * back], axis=0)
    return model.loss.mean(eta)
