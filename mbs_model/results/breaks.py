"""Where the differences of a curve lie along x, and how large they are."""

from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.basis.differences import AxisDifferences
from mbs_model.spec.penalty import active_orders


class Breaks(NamedTuple):
    """Rows of a curve's ``stacked`` differences, each with its order and its row within that.

    Those of order 0 are left out, unless the penalty has no others.
    """

    axis: AxisDifferences
    orders: Array
    rows: Array
    stacked: Array

    @classmethod
    def of(cls, basis: SmoothBasis, support: Array) -> "Breaks":
        axis = AxisDifferences(basis.mesh.axes[0], basis.mesh.periods[0], False)
        orders = np.ravel(active_orders(basis.declaration.penalty))
        starts = np.cumsum([0, *map(axis.rows, orders.tolist())])
        which = np.searchsorted(starts, support, side="right") - 1
        known = which < len(orders)
        known[known] = orders[which[known]] >= orders.any()
        which, support = which[known], support[known]
        return cls(axis, orders[which], support - starts[which], support)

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
        levels, steps = (
            self.axis.levels(values, self.orders.max(initial=0)),
            np.empty(len(self.rows)),
        )
        for order in np.unique(self.orders).tolist():
            these = self.orders == order
            step = (levels[order] * self.axis.widths(order))[self.rows[these]]
            steps[these] = step / self.axis.cell ** (order - 1)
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
