"""Which pairs of columns interact, by what each pair would add to the marginal likelihood.

A pair stands in as a few random effects: products of the slowest waves in its two columns. Their
gain follows from the fit that is already there, with no new one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.inference.additive_reml import Point
from mbs_model.linalg.base import Factor

FEWEST_WAVES, MOST_WAVES, EFFECTS = 3, 8, 400  # more than the fewest if all the pairs allow
# A pair is taken if twice its gain in log likelihood is above EVIDENCE + FEW_ROWS / n, plus the log
# of the number of pairs. Chosen on the development tables of the benchmark.
EVIDENCE, FEW_ROWS = 2.0, 200
PRIORS = np.geomspace(1e-2, 1e10, 61)  # variances to try, as multiples of the best-known effect's


class Working(NamedTuple):
    """Weighted least squares at a fit: ``factor`` is of design.T @ diag(weights) @ design + S."""

    design: Sparse
    weights: Array
    scores: Array  # the weights times the residuals
    factor: Factor
    variance: float  # of a row's residual, times its weight


def waves(places: Array, pairs: int) -> Array:
    """Of a number between 0 and 1, each as large as it is in Brownian motion."""
    orders = 1 + np.arange(np.clip(math.isqrt(EFFECTS // pairs), FEWEST_WAVES, MOST_WAVES))
    return np.cos(np.pi * np.outer(places, orders)) / orders


def interacting(
    working: Working, features: Sequence[Array], pairs: Sequence[tuple[int, int]], most: int
) -> list[tuple[int, int]]:
    """At most so many of the pairs, the strongest first. ``features`` has columns for each."""
    design, weights, scores, factor, variance = working
    centred = [own - weights @ own / weights.sum() for own in features]
    products = [np.einsum("ia,ib->iab", centred[a], centred[b]) for a, b in pairs]
    effects = np.hstack([product.reshape(len(weights), -1) for product in products])
    stops = np.cumsum([product[0].size for product in products])
    parts = [slice(stop - p[0].size, stop) for stop, p in zip(stops, products, strict=True)]
    weighted = effects * weights[:, None]
    seen = design.T @ weighted
    taken, slopes = factor.solve_many(seen), scores @ effects
    # What the fit leaves of each pair's sums of squares.
    left = [effects[:, p].T @ weighted[:, p] - seen[:, p].T @ taken[:, p] for p in parts]
    # Where the noise is larger on the rows that a pair rests on, its evidence is worth less.
    sizes = np.add.reduceat(effects**2, [part.start for part in parts], axis=1)
    spreads = scores**2 @ sizes / np.maximum(weights @ sizes, 1e-300)
    variances = variance * np.maximum(spreads * weights.sum() / (scores @ scores or 1.0), 1.0)
    chosen: list[int] = []
    waiting = list(range(len(pairs)))
    while waiting and len(chosen) < most:
        gains = {at: _gain(left[at], slopes[parts[at]], variances[at]) for at in waiting}
        best = max(waiting, key=lambda at: gains[at][0])
        if gains[best][0] < EVIDENCE + FEW_ROWS / len(weights) + math.log(len(pairs)):
            break
        chosen.append(best)
        waiting, own = [at for at in waiting if at != best and gains[at][0] > 0], parts[best]
        shared = weighted[:, own].T @ effects - seen[:, own].T @ taken
        solved = np.linalg.solve(left[best] + np.eye(len(shared)) / gains[best][1], shared)
        slopes = slopes - slopes[own] @ solved
        seen, taken = np.vstack([seen, shared]), np.vstack([taken, solved])
        for at in waiting:
            left[at] -= shared[:, parts[at]].T @ solved[:, parts[at]]
    return [pairs[at] for at in chosen]


def likeliest_penalty(point: Point, part: slice, own: Array, penalties: Sequence[Array]) -> Array:
    """Twice the gain in log likelihood of the block x[part] under each penalty, at its best lam.

    The other blocks keep their lams. ``own`` is its penalty at ``point``. None may be singular.
    """
    from scipy.linalg import cholesky, solve_triangular

    units = np.eye(len(point.x), part.stop - part.start, -part.start)
    precision = np.linalg.inv(point.factor.solve_many(units)[part])
    gains = []
    for penalty in penalties:
        root = solve_triangular(cholesky(penalty), np.eye(len(penalty)))
        squares, slopes = root.T @ (precision - own) @ root, point.x[part] @ precision @ root
        gains.append(
            _gain(
                squares / np.trace(squares), slopes / math.sqrt(np.trace(squares)), point.variance
            )[0]
        )
    return np.array(gains)


def _gain(squares: Array, slopes: Array, variance: float) -> tuple[float, float]:
    """Twice the most that the log likelihood can gain, and the effects' variance that gains it."""
    values, vectors = np.linalg.eigh(squares)
    if not values[-1] > 1e-12:
        return 0.0, 1.0
    priors, values = PRIORS[:, None] / values[-1], np.maximum(values, 0)
    explained = (slopes @ vectors) ** 2 / (values + 1 / priors) / variance
    gains = (explained - np.log1p(priors * values)).sum(axis=1)
    return float(gains.max()), float(priors[gains.argmax(), 0])
