"""Pairs of columns that may interact, and the term of each pair that does.

In the test, a pair stands in as a few random effects: products of its two columns' features. Those
of a curve are the leading eigenfunctions of Brownian motion, and those of levels are indicators.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis, TermBasis
from mbs_model.assembly.design import Design
from mbs_model.assembly.placing import Placed
from mbs_model.choice.forward import Proposal, Squares
from mbs_model.spec.knots import evenly_among
from mbs_model.spec.mesh import placed_mesh
from mbs_model.spec.penalty import Sobolev
from mbs_model.spec.terms import Factor, Smooth, Term

# An interaction pays for what the curves could do in its place.
SURFACE = Sobolev([(1, 1), (1, 0), (0, 1)], 2, (1.0, 10.0, 10.0))
BY_LEVEL = Sobolev([(0,), (1,)], 2, (10.0, 1.0))
FUNCTIONS = 4, 8  # of a curve: in the screen, and the most in the test
# The most effects in the test: of all pairs, of those that need no screen, and of one.
EFFECTS, FEW_EFFECTS, PAIR_EFFECTS = 2000, 600, 300
MOST_COLUMNS, MOST_LEVELS = 100, PAIR_EFFECTS // FUNCTIONS[0]  # of what is screened
KNOTS, COEFFICIENTS = (5, 30), 1500  # the fewest and the most on an axis; and the most of all pairs


class Pair(NamedTuple):
    """The numbers of two terms."""

    first: int
    second: int


def proposed_pairs(
    placed: Placed, dfs: Array, columns: Sequence[Array], squares: Squares, odds: float
) -> Iterator[Proposal]:
    """The likeliest by a screen. ``odds`` are those against a pair, if it were the only one."""
    design, weights = placed.design, squares.roots**2
    bases, slots = design.bases, design.schema.slots
    ranked = np.argsort(-dfs.round(3), kind="stable").tolist()
    numbers = sorted([at for at in ranked if _may_interact(design, at)][:MOST_COLUMNS])
    if len(numbers) < 2:
        return
    count = int(np.clip(math.isqrt(FEW_EFFECTS // math.comb(len(numbers), 2)), *FUNCTIONS))
    features = {at: _features(bases[at], columns[at], count) for at in numbers}
    features = {at: own - weights @ own for at, own in features.items()}

    def leading(at: int, most: int) -> Array:
        """The first functions of a curve, or all the features of any other term."""
        return features[at][:, :most] if is_curve(bases[at]) else features[at]

    positions = [{at for axis in b.axes for at in slots[axis].positions} for b in bases]
    statistics = _screened(squares, {at: leading(at, FUNCTIONS[0]) for at in numbers})
    slopes = {at for at in numbers if not (is_curve(bases[at]) or _levels(placed, at))}
    spent, odds = 0, odds + math.log(len(statistics))
    for pair, statistic in statistics.items():
        first = leading(pair.first, PAIR_EFFECTS // features[pair.second].shape[1])
        second = leading(pair.second, PAIR_EFFECTS // features[pair.first].shape[1])
        size, most = first.shape[1] * second.shape[1], EFFECTS if statistic > 0 else FEW_EFFECTS
        is_new = positions[pair.first] | positions[pair.second] not in positions
        if is_new and not slopes >= set(pair) and size <= min(most - spent, PAIR_EFFECTS):
            yield Proposal(pair, (first[:, :, None] * second[:, None]).reshape(-1, size), odds)
            spent += size


def is_curve(basis: TermBasis) -> bool:
    return isinstance(basis, SmoothBasis) and basis.nodes > 2


def _may_interact(design: Design, number: int) -> bool:
    basis = design.bases[number]
    is_single = len(basis.axes) == 1 and not design.schema.slots[basis.axes[0]].crossed
    return is_single and len(basis.levels or ()) <= MOST_LEVELS


def _features(basis: TermBasis, column: Array, count: int) -> Array:
    if basis.levels is not None:
        return 1.0 * (column[:, None] == np.unique(column))
    if not isinstance(basis, SmoothBasis) or not is_curve(basis):
        return (column[:, None] - column[0]) / (np.ptp(column) or 1.0)
    knots, orders = basis.mesh.axes[0], 1 + np.arange(count)
    places = np.interp(column, knots, np.linspace(0, 1, len(knots)))
    return np.cos(np.pi * np.outer(places, orders)) / orders


def _screened(squares: Squares, features: dict[int, Array]) -> dict[Pair, float]:
    """Each pair's score statistic if all the effects were orthogonal, the largest first."""
    numbers, stacked = list(features), np.hstack(list(features.values()))
    starts = np.cumsum([0, *(own.shape[1] for own in features.values())])[:-1]
    scores, sizes = squares.roots * squares.residuals, stacked**2
    slopes, variances = (stacked.T * scores) @ stacked, (sizes.T * scores**2) @ sizes
    excess, spread = (
        np.add.reduceat(np.add.reduceat(own, starts), starts, axis=1)
        for own in (slopes**2 - variances, variances**2)
    )
    first, second = np.triu_indices(len(numbers), 1)
    statistics = (excess / np.sqrt(spread + 1e-300))[first, second]
    order = np.argsort(-statistics.round(6), kind="stable")
    return {Pair(numbers[first[at]], numbers[second[at]]): statistics[at] for at in order}


def pair_terms(placed: Placed, found: dict[Pair, float]) -> list[Term]:
    """``found`` has each pair's ratio of signal to noise.

    Its root is about the number of half waves that the data can show, which sets the knots.
    """
    most = KNOTS[1]
    levels = {at: _levels(placed, at) for pair in found for at in pair}
    while True:
        knots = [min(KNOTS[0] + int(math.sqrt(ratio)), most) for ratio in found.values()]
        sized = [_term(placed, levels, *each) for each in zip(found, knots, strict=True)]
        if most == KNOTS[0] or sum(size for _, size in sized) <= COEFFICIENTS:
            return [term for term, _ in sized]
        most = max(KNOTS[0], max(knots) * 4 // 5)


def _levels(placed: Placed, number: int) -> int:
    """How many a term's column has. A curve has none, nor has a slope in over two values."""
    if is_curve(basis := placed.design.bases[number]):
        return 0
    return len(basis.levels or ()) or 2 * (len(placed.rows.distinct(basis.axes[0])) == 2)


def _term(placed: Placed, levels: dict[int, int], pair: Pair, knots: int) -> tuple[Term, int]:
    """With the number of its coefficients."""
    bases, terms = placed.design.bases, placed.design.declaration.terms  # type: ignore[union-attr]
    first, second = sorted(pair, key=lambda at: (not is_curve(bases[at]), not levels[at]))
    name, columns = f"{terms[first].name}:{terms[second].name}", terms[first].columns
    (other,), count = terms[second].columns, levels[second] or 1
    if levels[first] and levels[second]:
        return Factor([*columns, other], True, name), levels[first] * count
    if levels[first]:
        return Factor(columns, True, name, by=other), levels[first]
    mesh = placed_mesh([_knots(placed, at, knots) for at in (first, second) if is_curve(bases[at])])
    declared = partial(Smooth, mesh=mesh, k=1, rescale="local", name=name)
    if is_curve(bases[second]):
        term = declared([*columns, other], penalty=SURFACE)
    else:
        term = declared(columns, penalty=BY_LEVEL, by=Factor(other) if levels[second] else other)
    return term, count * math.prod(mesh.shape)


def _knots(placed: Placed, number: int, most: int) -> Array:
    """Placed as those of this curve are, or among any that the user gave it."""
    rule = placed.rules.get(number)
    mesh = rule([most]) if rule else placed.design.smooths[number].mesh
    return evenly_among(mesh.axes[0], most)
