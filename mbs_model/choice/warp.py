"""Increasing changes of scale, for columns whose values crowd into a small part of their range."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.data.rows import Data
from mbs_model.spec.knots import Spread

CLUSTERED = 0.1  # the occupancy below which gaps are worth closing
PILED = 0.005  # the least share of the range for the densest quarter; 0.1 if they are Gaussian
GAP = 0.5  # as a share of the length that the bulk of the values take up


@dataclass(frozen=True, eq=False)
class Asinh:
    """asinh((x - centre) / scale): linear in the bulk, logarithmic in the tails."""

    centre: float
    scale: float

    def __call__(self, x: Array) -> Array:
        return np.arcsinh((x - self.centre) / self.scale)


@dataclass(frozen=True, eq=False)
class Polyline:
    """Straight between its corners. Beyond them it goes on at its mean slope."""

    corners: Array
    heights: Array

    def __call__(self, x: Array) -> Array:
        beyond = x - x.clip(self.corners[0], self.corners[-1])
        slope = np.ptp(self.heights) / np.ptp(self.corners)
        return np.interp(x, self.corners, self.heights) + slope * beyond


@dataclass(frozen=True, eq=False)
class Warp:
    """A change of scale for some columns of a table."""

    scales: dict[int, Callable[[Array], Array]]

    @property
    def columns(self) -> list[int]:
        return list(self.scales)

    def __call__(self, x: Any) -> Array:
        x = np.array(x, dtype=float)
        for column, scale in self.scales.items():
            x[:, column] = scale(x[:, column])
        return x

    def of_data(self, data: Data) -> Data:
        """These rows on the new scales, under names that say so."""
        columns, labels = list(self(np.column_stack(data.columns)).T.copy()), data.labels
        names = labels.names and tuple(
            f"warp({name})" if at in self.scales else name for at, name in enumerate(labels.names)
        )
        dates = tuple(is_date and at not in self.scales for at, is_date in enumerate(labels.dates))
        return replace(data, columns=columns, labels=replace(labels, names=names, dates=dates))


def even_out(distinct: Array) -> Asinh | Polyline:
    """The gentlest scale that spreads these sorted values: close gaps, draw in tails, or rank."""
    spread, (low, centre, high) = (
        Spread.of_distinct(distinct),
        np.quantile(distinct, (0.25, 0.5, 0.75)),
    )
    options: list[Asinh | Polyline] = [Asinh(centre, min(centre - low, high - centre))]
    # A logarithm suits a column that is piled against one end.
    end = spread.landmarks[:2] if centre - low < high - centre else spread.landmarks[:-3:-1]
    options.append(Asinh(end[0], abs(end[1] - end[0])))
    options.sort(key=lambda scale: -Spread(scale(spread.landmarks)).occupancy)
    if spread.occupancy < CLUSTERED:
        options.insert(0, _closing_gaps(distinct, spread.occupancy * np.ptp(distinct)))
    for scale in options:
        places = scale(spread.landmarks)
        narrowest = np.sort(np.diff(places))[: len(places) // 4].sum() / np.ptp(places)
        if not Spread(places).is_crowded and narrowest >= PILED:
            return scale
    return Polyline(spread.landmarks, np.linspace(0, 1, len(spread.landmarks)))


def _closing_gaps(distinct: Array, bulk: float) -> Polyline:
    """The gaps keep as much room in all as the values have, so that the fit can turn in them."""
    gaps = np.flatnonzero(np.diff(distinct) > GAP * bulk)
    places = np.unique(np.concatenate([[0, len(distinct) - 1], gaps, gaps + 1]))
    steps = np.diff(distinct[places])
    is_gap = np.isin(places[:-1], gaps)
    steps[is_gap] = np.minimum(steps[is_gap], bulk / max(len(gaps), 1))
    return Polyline(distinct[places], np.append(0, steps.cumsum()))
