"""Where the differences of a curve lie along x, and how large they are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.basis.differences import AxisDifferences
from mbs_model.basis.lattice import Lattice
from mbs_model.basis.operators import Operator

BENT = 1e-7  # a free difference is not zero if it is this share of the range of the values


class Breaks(NamedTuple):
    """Rows of a curve's ``stacked`` differences, each with its operator and its row within that.

    Those of order 0 are left out, unless the penalty has no others.
    """

    lattice: Lattice
    which: Array
    rows: Array
    stacked: Array

    @classmethod
    def of(cls, basis: SmoothBasis, support: Array, values: Array | None = None) -> "Breaks":
        """Given the ``values``, also the rows of weight zero that they bend; -1 in ``stacked``."""
        lattice, found = basis.curve.lattice, []
        for number, own in enumerate(lattice.operators):
            if own.reach == (0,) != lattice.reach:
                continue
            stacked = support[(support >= own.rows.start) & (support < own.rows.stop)]
            rows = stacked - own.rows.start
            if own.kept is not None:
                rows = own.kept[rows]
            if own.kept is not None and values is not None:
                live = lattice.live(values)
                is_bent = np.abs(_steps(lattice, own, values)) > BENT * (np.ptp(live) or np.inf)
                free = np.setdiff1d(np.flatnonzero(is_bent), own.kept)
                rows, stacked = np.append(rows, free), np.append(stacked, np.full(len(free), -1))
            found.append((np.full(len(rows), number), rows, stacked))
        return cls(lattice, *map(np.concatenate, zip(*found, strict=True)))

    @property
    def axis(self) -> AxisDifferences:
        return self.lattice.axes[0]

    @property
    def orders(self) -> Array:
        """The number of cells that each row spans."""
        return np.ravel([own.reach for own in self.lattice.operators])[self.which]

    def _centres(self) -> Array:
        """The median of the knots that each row reads."""
        knots, period = self.axis.knots, self.axis.period or 0.0
        turns, middle = np.divmod(
            self.rows + [self.orders // 2, (self.orders + 1) // 2], len(knots)
        )
        below, above = knots[middle] + turns * period
        return self._wrapped(below + (above - below) / 2)

    def _wrapped(self, x: Array) -> Array:
        period = self.axis.period
        return x - period * (x >= self.axis.knots[0] + period) if period else x

    def places(self) -> Array:
        return np.unique(self._centres())

    def jumps(self, values: Array) -> Array:
        """At each of the places, the step in the derivative below the lowest order there."""
        steps = np.empty(len(self.rows))
        for number in np.unique(self.which).tolist():
            these, own = self.which == number, self.lattice.operators[number]
            step = _steps(self.lattice, own, values)[self.rows[these]]
            steps[these] = step / self.axis.cell ** (own.orders[0] - 1)
        by_order = np.argsort(self.orders, kind="stable")
        return steps[by_order][np.unique(self._centres()[by_order], return_index=True)[1]]

    def merged(self, sizes: Array) -> Array:
        """One place for each run of rows that read the same knots, weighted by their sizes."""
        order = np.argsort(self.rows + self.orders / 2)
        middles, reach = (self.rows + self.orders / 2)[order], max(self.orders.max(initial=1), 1)
        x, sizes, period = self._centres()[order], np.abs(sizes[order]), self.axis.period
        if not len(x):
            return x
        runs = np.cumsum(np.diff(middles, prepend=-np.inf) > reach) - 1
        if period:
            x = x + period * (middles >= self.axis.size)
            if runs[-1] and middles[0] + self.axis.size - middles[-1] <= reach:
                x, runs = x + period * (runs == 0), np.where(runs, runs, runs[-1]) - 1
        return np.sort(self._wrapped(np.bincount(runs, sizes * x) / np.bincount(runs, sizes)))


def _steps(lattice: Lattice, operator: Operator, values: Array) -> Array:
    """Each row of an operator's grid times its width, in cells; NaN outside a region."""
    (axis,), (reach,) = lattice.axes, operator.reach
    if operator.parts is None:
        steps = axis.levels(values, reach)[-1]
    else:
        steps = replace(operator, kept=None).matrix([axis]) @ values
    if lattice.cells is not None:
        steps = np.where(lattice.cells.holds_rows((reach,)), steps, np.nan)
    return steps * axis.widths(reach)
