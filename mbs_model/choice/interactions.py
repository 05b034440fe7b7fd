"""Which pairs of columns interact, by what each pair would add to the marginal likelihood.

A pair stands in as a few random effects: products of the leading eigenfunctions of Brownian motion
in its two columns. Their gain follows from the fit that is already there, with no new one.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import SmoothBasis, TermBasis
from mbs_model.assembly.gram_design import GramAssembly
from mbs_model.assembly.points import training_columns
from mbs_model.data.rows import Data
from mbs_model.errors import DataError
from mbs_model.linalg.base import Factorisation
from mbs_model.tuning.likelihood import Likelihood
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import search
from mbs_model.tuning.tuned import Tuned

MOST_ROWS, MOST_COLUMNS, MOST_LEVELS = 6000, 20, 8  # of what is tested
FUNCTIONS, EFFECTS = (3, 8), 400  # of a column, the fewest and the most; and the effects aimed at
# Twice the prior log odds against a pair are ODDS + FEW_ROWS / n, plus the log of the number of
# pairs. Chosen on the development tables of the benchmark.
ODDS, FEW_ROWS = 2.0, 200
PRIORS = np.geomspace(1e-2, 1e10, 61)  # variances to try, as multiples of the best-known effect's


class _Squares(NamedTuple):
    """Weighted least squares at a fit: ``factor`` is of design.T @ diag(weights) @ design + S."""

    design: Sparse
    weights: Array
    scores: Array  # the weights times the residuals
    factor: Factorisation
    variance: float  # of a row's residual, times its weight


def interacting(tuned: Tuned, most: int) -> list[tuple[int, int]]:
    """At most so many pairs of terms, the strongest first. The first of each is a curve."""
    design, rows, likelihood = tuned.design, tuned.data.rows, tuned.search.likelihood
    assert isinstance(rows, Data) and likelihood is not None
    bases = design.bases
    dfs = np.array([tuned.term_df(at) for at in range(len(bases))])
    ranked = np.argsort(-dfs.round(3), kind="stable").tolist()
    numbers = sorted([at for at in ranked if _may_interact(bases[at])][:MOST_COLUMNS])
    positions = [frozenset(design.schema.slots[a].position for a in b.axes) for b in bases]
    pairs = [
        (a, b) if is_curve(bases[a]) else (b, a)
        for a, b in itertools.combinations(numbers, 2)
        if positions[a] | positions[b] not in positions
        and (is_curve(bases[a]) or is_curve(bases[b]))
    ]
    if not pairs:
        return []
    if len(rows) > MOST_ROWS:
        rows = rows.take(np.sort(np.random.default_rng(0).choice(len(rows), MOST_ROWS, False)))
        try:
            arguments = tuned.given, tuned.settings, likelihood.guesses()
            likelihood = search(design, TuningData(rows), *arguments).likelihood
        except DataError:
            return []
    assert likelihood is not None
    columns = training_columns(design, rows)
    features = {at: _features(bases[at], columns[at][0], len(pairs)) for at in numbers}
    return _forward_selection(_squares_at(likelihood, rows), features, pairs, most)


def is_curve(basis: TermBasis) -> bool:
    return isinstance(basis, SmoothBasis) and basis.nodes > 2


def _may_interact(basis: TermBasis) -> bool:
    return len(basis.axes) == 1 and len(basis.levels or ()) <= MOST_LEVELS


def _features(basis: TermBasis, column: Array, pairs: int) -> Array:
    if basis.levels is not None:
        return 1.0 * (column[:, None] == np.unique(column))
    if not isinstance(basis, SmoothBasis) or not is_curve(basis):
        return (column[:, None] - column[0]) / (np.ptp(column) or 1.0)
    knots = basis.mesh.axes[0]
    places = np.interp(column, knots, np.linspace(0, 1, len(knots)))
    orders = 1 + np.arange(np.clip(math.isqrt(EFFECTS // pairs), *FUNCTIONS))
    return np.cos(np.pi * np.outer(places, orders)) / orders


def _squares_at(likelihood: Likelihood, rows: Data) -> _Squares:
    assembly, point = likelihood.assembly, likelihood.point
    assert isinstance(assembly, GramAssembly)
    design = assembly.design.matrix(rows)
    weights, eta = rows.counted_weights(), design @ assembly.standard(point.x)
    eta += rows.checked_offset()
    weights = weights / weights.sum()
    _, slope, curvature = likelihood.family.scoring(rows.counted(rows.y), eta, weights, len(eta))
    total = float(weights @ curvature)
    scaled = weights * curvature / total, -weights * slope / total
    return _Squares(design[:, assembly.coordinates.kept], *scaled, point.factor, point.variance)


def _forward_selection(
    squares: _Squares, features: dict[int, Array], pairs: Sequence[tuple[int, int]], most: int
) -> list[tuple[int, int]]:
    design, weights, scores, factor, variance = squares
    centred = {at: own - weights @ own / weights.sum() for at, own in features.items()}
    products = [np.einsum("ia,ib->iab", centred[a], centred[b]) for a, b in pairs]
    effects = np.hstack([product.reshape(len(weights), -1) for product in products])
    stops = np.cumsum([product[0].size for product in products])
    parts = [slice(stop - p[0].size, stop) for stop, p in zip(stops, products, strict=True)]
    weighted = effects * weights[:, None]
    seen = design.T @ weighted
    taken, slopes = factor.solve_many(seen), scores @ effects
    # What the fit leaves of each pair's sums of squares.
    left = [effects[:, p].T @ weighted[:, p] - seen[:, p].T @ taken[:, p] for p in parts]
    # Where the noise is larger on the rows that a pair rests on, its gain is worth less.
    sizes = np.add.reduceat(effects**2, [part.start for part in parts], axis=1)
    spreads = scores**2 @ sizes / np.maximum(weights @ sizes, 1e-300)
    variances = variance * np.maximum(spreads * weights.sum() / (scores @ scores or 1.0), 1.0)
    chosen: list[int] = []
    waiting = list(range(len(pairs)))
    while waiting and len(chosen) < most:
        gains = {at: _gain(left[at], slopes[parts[at]], variances[at]) for at in waiting}
        best = max(waiting, key=lambda at: gains[at][0])
        if gains[best][0] < ODDS + FEW_ROWS / len(weights) + math.log(len(pairs)):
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


def _gain(squares: Array, slopes: Array, variance: float) -> tuple[float, float]:
    """Twice the most that the log likelihood can gain, and the effects' variance that gains it."""
    values, vectors = np.linalg.eigh(squares)
    if not values[-1] > 1e-12:
        return 0.0, 1.0
    priors, values = PRIORS[:, None] / values[-1], np.maximum(values, 0)
    explained = (slopes @ vectors) ** 2 / (values + 1 / priors) / variance
    gains = (explained - np.log1p(priors * values)).sum(axis=1)
    return float(gains.max()), float(priors[gains.argmax(), 0])
