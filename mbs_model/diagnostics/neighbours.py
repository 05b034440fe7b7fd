"""Rows that lie near one another, and what is left of y once they have predicted it.

A *pseudo-residual* is y less the line or plane through its neighbours, scaled so that it has the
variance of the noise if that is independent (Gasser, Sroka and Jennen-Steinmetz, 1986). It needs
no fit, and a smooth signal hardly enters it.
"""

from collections.abc import Sequence

import numpy as np

from mbs_model._types import Array

PROBE_ROWS = 4096  # of long input, only a window of about so many rows is examined
QUERIES = 2000  # the most rows that are predicted from scattered neighbours
CLOSEST = 0.15  # the share of scattered rows that lie within 0.4 of the usual distance to the next
RIDGE = 1e-6  # keeps a plane through neighbours on one line determined


def window(columns: Sequence[Array], rows: int = PROBE_ROWS) -> Array | slice:
    """About ``rows`` rows: all those in a box in the midst of these columns."""
    length = len(columns[0])
    if length <= 2 * rows:
        return slice(None)
    share, inside = (rows / length) ** (1 / len(columns)), None
    for column in columns:
        # An odd stride falls in step with no grid of even size.
        sample = np.sort(column[:: int(length * share) // 32 | 1])
        start = int(0.4 * (1 - share) * len(sample))  # off the centre, where a gap is likeliest
        within = (column >= sample[start]) & (column <= sample[start + int(share * len(sample))])
        inside = within if inside is None else inside & within
    assert inside is not None
    return np.flatnonzero(inside)


def order_by(columns: Sequence[Array]) -> Array:
    """The rows by the first column, then the next. Ties are shuffled: they may be sorted by y."""
    if len(columns) == 1:
        order = np.argsort(columns[0])
        if np.diff(columns[0][order]).all():
            return order
    shuffle = np.random.default_rng(0).permutation(len(columns[0]))
    return shuffle[np.lexsort([column[shuffle] for column in reversed(columns)])]


def along_line(x: Array, y: Array, lag: int) -> Array:
    """Pseudo-residuals of ordered rows, from those ``lag`` before and after.

    Where x falls, a new line begins.
    """
    before, after = x[lag:-lag] - x[: -2 * lag], x[2 * lag :] - x[lag:-lag]
    span = before + after
    share = np.divide(before, span, out=np.full(len(span), 0.5), where=span > 0)
    residuals = y[lag:-lag] - y[: -2 * lag] - share * (y[2 * lag :] - y[: -2 * lag])
    lines = np.append(0, np.cumsum(x[1:] < x[:-1]))
    on_one_line = lines[2 * lag :] == lines[: -2 * lag]
    return (residuals / np.sqrt(1 + share**2 + (1 - share) ** 2))[on_one_line]


def standardised(columns: Sequence[Array]) -> Array:
    """The points, with each column centred and of unit spread."""
    points = np.column_stack(columns)
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    return (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)


def scatter(columns: Sequence[Array], y: Array) -> tuple[Array, Array]:
    """The standardised points and y, in a random order, as `in_space` takes them."""
    order = np.random.default_rng(0).permutation(len(y))
    return standardised(columns)[order], y[order]


def in_space(points: Array, y: Array, thinning: int = 1) -> Array:
    """Pseudo-residuals of the first rows, from their nearest among one row in ``thinning``."""
    from scipy.spatial import KDTree

    dimension, asked = points.shape[1], np.arange(min(len(y), QUERIES))
    near = thinning * KDTree(points[::thinning]).query(points[asked], 2 * dimension + 2)[1]
    # Leave out the row itself, or else the farthest.
    near = np.take_along_axis(near, np.argsort(near == asked[:, None], 1, "stable"), 1)[:, :-1]
    offsets = points[near] - points[asked, None]
    offsets /= np.maximum(np.abs(offsets).max(axis=(1, 2), keepdims=True), 1e-300)
    design = np.concatenate([np.ones((*near.shape, 1)), offsets], axis=2)
    gram = design.transpose(0, 2, 1) @ design + RIDGE * np.diag([0.0, *[1.0] * dimension])
    weights = np.einsum("ikj,ij->ik", design, np.linalg.inv(gram)[:, 0])
    residuals = (weights * (y[asked, None] - y[near])).sum(axis=1)
    return residuals / np.sqrt(1 + (weights**2).sum(axis=1))


def closest_pairs(points: Array, y: Array) -> Array:
    """Pseudo-residuals of the rows that are closest to another, from that one."""
    from scipy.spatial import KDTree

    distances, near = KDTree(points).query(points, 2)
    closest = near[np.argsort(distances[:, 1])[: int(CLOSEST * len(y))]]
    return (y[closest[:, 0]] - y[closest[:, 1]]) / np.sqrt(2)
