"""Where to look for autoregressive noise: along which columns, and within which levels.

Each way to put the rows in series gets a score test. The clearest then goes to `structural`, which
tells correlated noise from a signal that the fit has missed or followed.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Design
from mbs_model.diagnostics.copies import is_carried_forward
from mbs_model.diagnostics.neighbours import order_by
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.diagnostics.structural import is_correlated

LEAST_ROWS, LEAST_LENGTH = 40, 8  # in all, and in a series on average
SUSPECT = 3.0  # standard deviations of a score; clear evidence all but always has more
TREND = 16  # rows, over which the signal's slope is taken out of the differences
MOST_TRIED = 2  # ways, as each takes longer than a small fit


class Lines(NamedTuple):
    """Series along these ``axes``, one for each level of those in ``by``."""

    axes: tuple[int, ...]
    by: tuple[int, ...]


class _Way(NamedTuple):
    lines: Lines
    order: Array
    is_next: Array  # whether each row in that order, but the last, has the next in its series
    x: Array
    rows: Residuals
    partial: Array  # the residuals, with the terms that vary only along the series put back


def find_correlation(
    design: Design, numbers: Iterable[int], near: Callable[[int], Residuals]
) -> Lines | None:
    """Along the columns of these smooths. ``near`` gives rows that are neighbours in one."""
    ways = [way for number in numbers for way in _ways(design, number, near(number))]
    scores = [*map(_score, ways)]
    found: list[Lines] = []
    for at in np.argsort(scores)[::-1][:MOST_TRIED]:
        lines = ways[at].lines
        is_wanted = not found or lines == Lines(found[0].by, found[0].axes)
        if scores[at] > SUSPECT and is_wanted and _is_correlated(ways[at]):
            found.append(lines)
    if len(found) == 2:  # both ways of a grid
        return Lines(tuple(sorted(found[0].axes + found[0].by)), ())
    return next(iter(found), None)


def _ways(design: Design, number: int, rows: Residuals) -> Iterator[_Way]:
    count, basis = len(rows.y), design.smooths[number]
    if count < LEAST_ROWS or rows.is_exact:
        return
    terms = list(zip(design.bases, rows.columns, rows.parts, strict=True))
    columns = {axis: x for b, own, _ in terms for axis, x in zip(b.axes, own, strict=True)}
    levels = tuple(axis for axis in columns if design.schema.slots[axis].is_levels)

    def way(lines: Lines, order: Array, is_next: Array) -> _Way:
        along = (part for b, _, part in terms if {*b.axes} <= {*lines.axes, *lines.by})
        return _Way(lines, order, is_next, columns[lines.axes[0]], rows, sum(along, rows.on_eta))

    def levels_in(by: tuple[int, ...]) -> int:
        return math.prod(rows.distinct(other, columns[other]) for other in by)

    for axis in (axes := basis.axes[: basis.dimension]):
        x, distinct = columns[axis], levels_in((axis,))
        groupings = [(other,) for other in levels] + [levels] * (len(levels) > 1)
        if not (is_untied := 2 * distinct > count):  # numbers too may name the lines of a grid
            others = sorted(columns.keys() - {axis, *levels})
            groupings += [(o,) for o in others if levels_in((o,)) * distinct <= 2 * count]
        groupings = [by for by in groupings if levels_in(by) * distinct >= count]
        if distinct < LEAST_LENGTH or not (groupings or is_untied):
            continue
        order = order_by([x])
        if is_untied:
            yield way(Lines((axis,), ()), order, np.ones(count - 1, bool))
        for by in groupings:
            sorting = order[np.lexsort([columns[other][order] for other in by])]
            is_next = ~np.any([np.diff(columns[other][sorting]) for other in by], axis=0)
            is_long = LEAST_LENGTH * (count - is_next.sum()) <= count
            if is_long and np.diff(x[sorting])[is_next].all():
                yield way(Lines((axis,), by), sorting, is_next)
    if len(axes) == 2 and is_untied:  # scattered rows, in strips as wide as their gaps
        strips = np.argsort(order) // math.isqrt(count)
        sorting = np.lexsort([columns[axes[0]], strips])
        yield way(Lines(axes, ()), sorting, np.diff(strips[sorting]) == 0)


def _score(way: _Way) -> float:
    """The larger of two scores for rho = 0: of the residuals, and of the partial ones' differences.

    The second shows correlated noise that the fit has followed. It is also taken of the means of
    four rows, in which slow noise stands out from any white noise beside it.
    """
    roots, is_next = way.rows.roots[way.order], way.is_next
    residuals = way.rows.on_eta[way.order] * roots
    own = _correlation(residuals[:-1] * is_next, residuals[1:]) * math.sqrt(is_next.sum())
    partial, count = way.partial[way.order], len(roots) // 4 * 4
    means, their_roots = (own[:count].reshape(-1, 4).mean(axis=1) for own in (partial, roots))
    unbroken = np.append(is_next, False)[:count].reshape(-1, 4).min(axis=1)
    fine = _of_differences(partial, roots, is_next)
    return max(own, fine, _of_differences(means, their_roots, unbroken[1:] & unbroken[:-1]))


def _of_differences(y: Array, roots: Array, is_next: Array) -> float:
    if np.count_nonzero(is_next) <= 2 * TREND:
        return 0.0
    steps = np.diff(y) * is_next
    steps -= np.convolve(steps, np.hanning(2 * TREND + 1) / TREND, "same")
    steps *= is_next * roots[1:]
    limit = 3 * np.abs(steps).mean()  # so that jumps count for little
    steps, pairs = steps.clip(-limit, limit), np.count_nonzero(is_next[1:] & is_next[:-1])
    usual = -0.5 * pairs / is_next.sum()
    return (_correlation(steps[:-1], steps[1:]) - usual) * math.sqrt(2 * pairs)


def _correlation(first: Array, second: Array) -> float:
    size = math.sqrt(np.einsum("i,i", first, first) * np.einsum("i,i", second, second))
    return float(np.einsum("i,i", first, second)) / size if size else -1.0


def _is_correlated(way: _Way) -> bool:
    order = way.order
    if is_carried_forward(way.rows.y[order]):  # which a trend that jumps would fit exactly
        return True
    return is_correlated(way.x[order], way.partial[order], way.rows.roots[order], way.is_next)
