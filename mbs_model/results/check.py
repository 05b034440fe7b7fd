"""What a careful analyst would look at in the residuals of a fit."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.data import inputs, neighbours
from mbs_model.errors import DataError
from mbs_model.results.plots import residuals as plots
from mbs_model.results.prediction import Context
from mbs_model.results.summary import Report, Table
from mbs_model.spec.loss import Loss, Poisson, Squared
from mbs_model.spec.numeric import as_floats

# A finding must be both sure and large enough to matter. Clean data then give one in under 2% of
# samples.
RARE = 1e-3
SURE = NormalDist().inv_cdf(1 - RARE)
CORRELATED = 0.1  # at lag one, this makes bands a tenth too narrow
UNEVEN = 2.0  # the spread of the noisiest third of the rows over that of the quietest
OVERDISPERSED = 1.25
FAR_OUT = 6.0  # robust standard deviations; normal noise has no such row in 10^8
BUSY = 0.5  # the share of a mesh's freedom that a fit uses, or of the rows that one cell holds
OVERFIT = 0.5  # df over rows; past it most of the noise is in the fit
PARTS = 3  # of a cell, along each axis: enough to show a slope or a bend
PART_ROWS = 8  # in a part, on average, to tell correlated noise from signal there
MOST_PAIRS = 100_000


class Smoothed(NamedTuple):
    """A function on a mesh, with the columns at which it is checked."""

    name: str
    context: Context
    columns: list[Array]
    df: float | None
    lam_at_end: str | None

    @classmethod
    def at(cls, name: str, context: Context, x: Any, kept: Array, *facts: Any) -> "Smoothed":
        columns, _ = inputs.read_points(x, len(context.mesh.shape), context.labels.names)
        return cls(name, context, [as_floats(column)[kept] for column in columns], *facts)


class Check(Report):
    """The result of ``check``. It prints as a report, and shows as one in a notebook.

    Attributes
    ----------
    fitted, residuals : ndarray
        For each row of positive weight: the prediction, and y less that, times the root of the
        weight. Under `Logistic` or `Poisson`, Pearson's residuals.
    serial_correlation : float
        The correlation of each residual with that of its neighbour in x. With several terms, the
        largest.
    row_correlation : float
        The same with the next row, in the order given.
    mesh_too_coarse : bool
        Whether the residuals have a pattern within cells that more knots would remove.
    lam_at_end : {"smooth", "rough", None}
        The end of its range at which the chosen λ lay, if any.
    warnings : list of str
        What was found, each with its remedy. Empty if all is well.
    """

    def __init__(
        self,
        loss: Loss,
        eta: Array,
        y: Array,
        weights: Array,
        smooths: Sequence[Smoothed],
        converged: bool,
    ) -> None:
        self.fitted, self._smooths = loss.mean(eta), smooths
        slope, curvature = loss.derivatives(y, eta)
        self.residuals = np.sqrt(weights) * (y - self.fitted)
        if loss.has_link:
            self.residuals /= np.sqrt(np.maximum(curvature, np.finfo(float).tiny))
        # The loss's own slopes have mean zero, and bound an outlier if the loss does.
        scores = self.residuals if loss.has_link else -slope * np.sqrt(weights)
        if np.abs(y - self.fitted).max() <= 1e-9 * np.abs(y).max():  # only rounding is left
            scores = np.zeros(len(y))
        self.warnings = [] if converged else ["The solver did not converge. Try solver='auto'."]
        used = sum(smooth.df or 0 for smooth in smooths)
        if is_overfit := scores.any() and used > OVERFIT * len(y) >= PART_ROWS:
            self.warnings.append(
                f"The fit spends {used:.0f} degrees of freedom on {len(y)} rows. Unless y has next "
                "to no noise, it follows the noise: raise lam."
            )
        self.row_correlation = _correlation(scores[:-1], scores[1:])
        self.serial_correlation, self.mesh_too_coarse, rows = 0.0, False, []
        for number, smooth in enumerate(smooths):
            near, is_coarse = self._look_along(smooth, scores, len(smooths) > 1)
            self.serial_correlation = max(self.serial_correlation, near) if number else near
            self.mesh_too_coarse |= is_coarse
            knots = " x ".join(map(str, smooth.context.mesh.shape))
            mesh = "unclear" if _matters(near, len(y)) else "fine enough"
            mesh = "too coarse" if is_coarse else mesh
            rows.append((smooth.name, knots, smooth.df, near, mesh, smooth.lam_at_end))
        if _matters(self.row_correlation, len(y)) and not _matters(self.serial_correlation, len(y)):
            self.warnings.append(
                f"Residuals of successive rows are correlated ({self.row_correlation:.2f}), so "
                "bands are too narrow. If the rows are in order of time or group, add that as a "
                "predictor; if they are sorted by y, ignore this."
            )
        if not is_overfit:  # or the residuals are not the noise
            self._look_at_spread(loss, scores, weights)
        ends = {smooth.lam_at_end for smooth in smooths}
        self.lam_at_end = next((end for end in ("rough", "smooth") if end in ends), None)
        facts = [
            ("rows", len(y)),
            ("root mean square", float(np.sqrt(np.mean(self.residuals**2)))),
            ("correlation with the next row", self.row_correlation),
        ]
        columns = "smooth", "knots", "df", "neighbours' correlation", "mesh", "λ at an end"
        notes = self.warnings or ["Nothing looks wrong."]
        super().__init__("Check of the residuals", [Table((), facts), Table(columns, rows)], notes)

    def _look_along(self, smooth: Smoothed, scores: Array, is_named: bool) -> tuple[float, bool]:
        first, second = _neighbours(smooth.columns)
        near, where = _correlation(scores[first], scores[second]), f" in {smooth.name}" * is_named
        is_coarse = _is_coarse(smooth, scores, first, second)
        if is_coarse:
            self.warnings.append(
                f"The mesh{where} is too coarse: the residuals have a pattern within its cells. "
                "Use more knots, or Mesh.quantile if the rows are bunched."
            )
        elif _matters(near, len(first)):
            self.warnings.append(
                f"Neighbouring residuals{where} are correlated ({near:.2f}). Either the fit misses "
                "part of the signal, and needs a lower lam or a finer mesh, or the noise is "
                "correlated, and bands may be too narrow."
            )
        if smooth.lam_at_end == "rough":
            self.warnings.append(
                f"The chosen lam{where} is the lowest that was tried. The signal may be finer than "
                "the mesh, or the rows may not be independent. Use more knots, or give lam."
            )
        return near, is_coarse

    def _look_at_spread(self, loss: Loss, scores: Array, weights: Array) -> None:
        count, squares = len(scores), scores**2
        if loss == Poisson():
            # The square of a Pearson residual has a variance of 2 + 1 / mean, and is skewed: count
            # the rows by what they tell.
            told = 1 / (2 + 1 / np.maximum(weights * self.fitted, 1e-300))
            excess = np.average(squares, weights=told) - 1
            if excess > max(OVERDISPERSED - 1, (SURE + 0.5) / math.sqrt(told.sum())):
                self.warnings.append(
                    f"The counts vary {excess + 1:.3g} times as much as Poisson counts do, so "
                    "bands are too narrow. Use Poisson(overdispersed=True)."
                )
        if loss != Squared() or count < 3 * PART_ROWS or not np.median(squares):
            return
        keys = [self.fitted, *(column for smooth in self._smooths for column in smooth.columns)]
        thirds = [np.array_split(squares[neighbours.order_by([key])], 3) for key in keys]
        spreads = np.sqrt([[np.median(third) for third in each] for each in thirds])
        with np.errstate(divide="ignore"):
            ratio = float((spreads.max(axis=1) / spreads.min(axis=1)).max())
        # The log of the median size of n normal residuals has a standard deviation of 1.17 / √n.
        if math.log(ratio) > max(math.log(UNEVEN), (SURE + 0.5) * 1.17 * math.sqrt(6 / count)):
            self.warnings.append(
                f"The noise is {ratio:.2g} times as large in some places as in others, and bands "
                "take it to be even. Give weights of 1 / variance, or transform y."
            )
        elif far := np.count_nonzero(
            squares > (FAR_OUT / NormalDist().inv_cdf(0.75)) ** 2 * np.median(squares)
        ):
            self.warnings.append(
                f"{far} of the rows lie far from the fit. Look at them, or use loss=Huber(delta)."
            )

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the residuals against the fit and along each predictor, and their correlogram.

        The panels share the room of ``ax``, which holds the first and is returned. ``style`` is
        passed to matplotlib's ``scatter``.
        """
        along = [(smooth.context, smooth.columns) for smooth in self._smooths]
        return plots.plot_residuals(self.fitted, self.residuals, along, ax, style)


def read_rows(
    eta: Any, y: Any, weights: Any, loss: Loss
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Which rows have a positive weight; and their η, y and weights."""
    if inputs.is_dask(eta) or inputs.is_dask(y):
        raise DataError("check takes data in memory. Pass a part, as in x[:100_000].compute().")
    eta = np.atleast_1d(eta)
    y = as_floats(inputs.read_numbers(y, "y", len(eta)))
    weights = np.ones(len(y)) if weights is None else weights
    weights = as_floats(inputs.read_numbers(weights, "weights", len(y)))
    kept, (low, high) = weights != 0, loss.y_range
    is_bad = kept & ~(np.isfinite(eta + y + weights) & (weights > 0) & (y >= low) & (y <= high))
    if is_bad.any():
        raise DataError(
            f"Row {is_bad.argmax()} has a missing value, a negative weight, or a y that {loss!r} "
            "cannot take. Drop it, or give it a weight of 0."
        )
    if np.count_nonzero(kept) < 3:
        raise DataError("check needs at least 3 rows of positive weight. Pass the training data.")
    return kept, (eta[kept], y[kept], weights[kept])


def _correlation(first: Array, second: Array) -> float:
    """About zero, which is the mean of the residuals of a good fit."""
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / size) if size else 0.0


def _matters(correlation: float, pairs: int) -> bool:
    return correlation > max(CORRELATED, SURE / math.sqrt(pairs))


def _neighbours(columns: list[Array]) -> tuple[Array, Array]:
    """Pairs of rows that are next to each other in x, each pair once."""
    if len(columns) == 1:
        order = neighbours.order_by(columns)
        return order[:-1], order[1:]
    from scipy.spatial import KDTree

    points = neighbours.standardised(columns)
    asked = np.arange(0, len(points), len(points) // MOST_PAIRS + 1)
    near = KDTree(points).query(points[asked], 2)[1]
    pairs = np.sort([asked, np.where(near[:, 0] == asked, near[:, 1], near[:, 0])], axis=0)
    return tuple(np.unique(pairs, axis=1))


def _is_coarse(smooth: Smoothed, scores: Array, first: Array, second: Array) -> bool:
    """An analysis of variance: do the parts of each cell differ by more than noise would?"""
    from scipy.special import fdtrc

    mesh, places = smooth.context.mesh, []
    for x, knots, period in zip(smooth.columns, mesh.axes, mesh.periods, strict=True):
        if period:
            x, knots = knots[0] + (x - knots[0]) % period, np.append(knots, knots[0] + period)
        place = np.interp(x, knots, np.arange(len(knots))) + 0.5 * (
            not smooth.context.declaration.k
        )
        places.append((PARTS * place + 1e-6).astype(np.int64))
    sizes = PARTS * (np.array(mesh.shape) + 2)
    cell, part = (
        np.unique(np.ravel_multi_index(np.array(places) // step, sizes), return_inverse=True)[1]
        for step in (PARTS, 1)
    )
    in_cell, in_part = (
        scores - (np.bincount(at, scores) / np.bincount(at))[at] for at in (cell, part)
    )
    cells, parts, left = cell.max() + 1, part.max() + 1, float(in_part @ in_part)
    if not cells < parts < len(scores) or not left:
        return False
    ratio = (in_cell @ in_cell - left) / (parts - cells) / (left / (len(scores) - parts))
    if not fdtrc(parts - cells, len(scores) - parts, ratio) < RARE:
        return False
    # Correlated noise differs between parts too, but goes on within them.
    is_busy = (smooth.df or 0) > BUSY * cells or np.bincount(cell).max() > BUSY * len(scores)
    goes_on = _correlation(in_part[first], in_part[second]) > CORRELATED
    return bool(is_busy or (len(scores) >= PART_ROWS * parts and not goes_on))
