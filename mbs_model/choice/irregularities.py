"""What a curve may have beside its smooth part: a few steps, or an effect for each value."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.default_mesh import CLOSEST
from mbs_model.choice.forward import Proposal, Squares
from mbs_model.choice.knots import ROWS
from mbs_model.spec.mesh import Mesh, placed_mesh
from mbs_model.spec.penalty import Sobolev
from mbs_model.spec.terms import Smooth
from mbs_model.spec.value import with_fields

MOST_CUTS = 6  # of a curve, that are tested
# A step leaves a knot's rows on each side, or this share of all if that is fewer (Andrews, 1993).
# Nearer to an end, it could not be told from a few outliers.
TRIMMED = 0.15
MOST_VALUES = 1000  # of a column whose values are tested as levels


class Step(NamedTuple):
    """A jump in the curve of this number, between two neighbouring values."""

    number: int
    below: float
    above: float


class Values(NamedTuple):
    """A random effect for each value of the column of this curve."""

    number: int


def proposed_irregularities(
    number: int, knots: Array, df: float, column: Array, squares: Squares, odds: float
) -> Iterator[Proposal]:
    """``odds`` are those against a proposal, if it were the curve's only one."""
    values, codes = np.unique(column, return_inverse=True)
    weights = np.bincount(codes, squares.roots**2)
    scores = np.bincount(codes, squares.roots * squares.residuals)
    below = np.cumsum(np.bincount(codes))[:-1]
    is_inner = np.minimum(below, len(codes) - below) >= min(ROWS, TRIMMED * len(codes))
    for cut in _likeliest_cuts(np.searchsorted(knots, values[1:]), weights, scores, is_inner):
        step = Step(number, float(values[cut]), float(values[cut + 1]))
        if step.above - step.below > CLOSEST * np.median(np.diff(knots)):  # else it is rounding
            yield Proposal(step, 1.0 * (codes[:, None] > cut), odds + 2 * math.log(len(values)))
    # Few columns need the full test, whose cost is the cube of their number of values.
    chance = np.bincount(codes, (squares.roots * squares.residuals) ** 2) / weights
    excess = np.sum(scores**2 / weights - chance * (1 - df / len(values)))
    is_few = len(values) <= min(MOST_VALUES, len(column) / 2)
    if is_few and excess > math.sqrt(2 * chance @ chance):
        indicators = np.ones(len(codes)), codes, np.arange(len(codes) + 1)
        yield Proposal(Values(number), sparse.csr_array(indicators), odds)


def _likeliest_cuts(cells: Array, weights: Array, scores: Array, is_inner: Array) -> list[int]:
    """The peaks of the cumulative sum of the scores, which has a cusp at a jump (Page, 1954).

    A peak is the highest point in its cell of the mesh, and above those of the cells beside it.
    """
    left = np.cumsum(weights)[:-1]
    heights = is_inner * np.cumsum(scores)[:-1] ** 2 / np.maximum(left * (1 - left), 1e-300)
    order = np.lexsort([heights, cells])
    tops = order[np.diff(cells[order], append=-1) != 0]
    padded = np.pad(heights[tops], 1)
    peaks = tops[(padded[1:-1] >= padded[:-2]) & (padded[1:-1] > padded[2:])]
    return list(peaks[np.argsort(-heights[peaks])][:MOST_CUTS])


@dataclass(frozen=True)
class Within:
    """A penalty's weight: 1 in these intervals and 0 elsewhere, or the reverse."""

    intervals: tuple[tuple[float, float], ...]
    is_reversed: bool = False

    def __call__(self, x: Array) -> Array:
        is_in = np.any([(low <= x) & (x <= high) for low, high in self.intervals], axis=0)
        return np.asarray(is_in != self.is_reversed)

    def __repr__(self) -> str:
        shown = ", ".join(f"{low:g} to {high:g}" for low, high in self.intervals)
        return f"<{'off' if self.is_reversed else 'on'} {shown}>"


def with_steps(curve: Smooth, mesh: Mesh, steps: Sequence[Step]) -> Smooth:
    """The curve with a cell for each step. Those cells have a penalty to themselves."""
    cells = tuple(sorted(step[1:] for step in steps))
    (knots,), slack = mesh.axes, CLOSEST * min(high - low for low, high in cells)
    is_apart = Within(tuple((low - slack, high + slack) for low, high in cells), True)(knots)
    knots = np.union1d([knots[0], *knots[is_apart], knots[-1]], cells)
    # A second difference stands at the mean of its three knots, and two of them span a cell.
    padded, starts = np.pad(knots, 1, "edge"), np.searchsorted(knots, np.array(cells)[:, 0])
    spans = []
    for before, low, high, after in (padded[at : at + 4].tolist() for at in starts):
        margin = (high - low) / 12
        spans.append(((before + low + high) / 3 - margin, (low + high + after) / 3 + margin))
    assert curve.penalty is not None
    penalty = with_fields(curve.penalty, weight=Within(tuple(spans), True))
    jumps = Sobolev(1, 2, weight=Within(cells))
    return with_fields(curve, mesh=placed_mesh([knots]), penalty=penalty + jumps)
