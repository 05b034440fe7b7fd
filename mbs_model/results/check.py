"""What a careful analyst would look at in the residuals of a fit."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.data import inputs
from mbs_model.data.operator import read_operator
from mbs_model.diagnostics import neighbours
from mbs_model.diagnostics.dispersion import is_fixed, overdispersion, pearson_sums
from mbs_model.diagnostics.residuals import Residuals
from mbs_model.diagnostics.series import find_correlation
from mbs_model.errors import DataError
from mbs_model.results.estimate import Estimate
from mbs_model.results.evaluation import eta_values, residuals_of
from mbs_model.results.plots import residuals as plots
from mbs_model.results.prediction import read_offset
from mbs_model.results.report import Report, Section
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.numeric import as_floats

# A finding must be both sure and large enough to matter. Clean data then give one in under 2% of
# samples.
RARE = 1e-3
SURE = NormalDist().inv_cdf(1 - RARE)
CORRELATED = 0.1  # at lag one, this makes bands a tenth too narrow
UNEVEN = 2.0  # the spread of the noisiest third of the rows over that of the quietest
FAR_OUT = 6.0  # robust standard deviations; normal noise has no such row in 10^8
OVERFIT = 0.5  # df over rows; past it most of the noise is in the fit
FEWEST_ROWS = 8  # of a group of rows that is to say anything
MOST_PAIRS = 100_000


class Check(Report):
    """The result of ``check``. It prints as a report, and shows as one in a notebook.

    Attributes
    ----------
    fitted, residuals : ndarray
        For each row of positive weight: the prediction, and y less that, times the root of the
        weight. Under a link, Pearson's residuals.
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
    notes : list of str
        The lines that end the report.
    """

    def __init__(self, estimate: Estimate, rows: Residuals) -> None:
        family, y, roots, design = rows.family, rows.y, np.sqrt(rows.weights), estimate.design
        self.fitted, self.residuals = rows.fitted, roots * family.residuals(y, rows.eta)
        self._along = [
            (estimate.functions[number][0], list(rows.columns[number][: basis.dimension]))
            for number, basis in design.smooths.items()
        ]
        scores, converged = (
            roots * family.scores(y, rows.eta) * (not rows.is_exact),
            estimate.outcome.converged,
        )
        self.warnings = [] if converged else ["The solver did not converge. Try solver='auto'."]
        used = sum(estimate.term_df(number) or 0 for number in design.smooths)
        if is_overfit := scores.any() and used > OVERFIT * len(y) >= FEWEST_ROWS:
            self.warnings.append(
                f"The fit spends {used:.0f} degrees of freedom on {len(y)} rows. Unless y has next "
                "to no noise, it follows the noise: raise lam."
            )
        self.row_correlation = _correlation(scores[:-1], scores[1:])
        self.serial_correlation, self.mesh_too_coarse, table = 0.0, False, list[Any]()
        self.lam_at_end = estimate.lam_at_end
        for number, basis in design.smooths.items():
            near, is_coarse = self._look_along(estimate, rows, number, scores)
            self.serial_correlation = max(self.serial_correlation, near) if table else near
            self.mesh_too_coarse |= is_coarse
            knots, df = " x ".join(map(str, basis.mesh.shape)), estimate.term_df(number)
            mesh = "unclear" if _matters(near, len(y)) else "fine enough"
            mesh = "too coarse" if is_coarse else mesh
            table.append((basis.name, knots, df and df / basis.curves, near, mesh, self.lam_at_end))
        if self.lam_at_end == "rough":
            self.warnings.append(
                "The chosen lam is the lowest that was tried. The signal may be finer than the "
                "mesh, or the rows may not be independent. Use more knots, or give lam."
            )
        is_plain = isinstance(design.declaration.noise, str)
        if (
            is_plain
            and _matters(self.row_correlation, len(y))
            and not _matters(self.serial_correlation, len(y))
        ):
            self.warnings.append(
                f"Residuals of successive rows are correlated ({self.row_correlation:.2f}), so "
                "bands are too narrow. If the rows are in order of time or group, declare "
                "noise=AR1(column) or Clusters(column); if they are sorted by y, ignore this."
            )
        if not is_overfit:  # or the residuals are not the noise
            if is_fixed(design.loss):
                (sums,) = pearson_sums(rows.family, rows.y, rows.eta, rows.weights)
                self.warnings += filter(None, [overdispersion(rows.family, sums, used / len(y))])
            self._look_at_spread(design.loss, scores)
        facts = [
            ("rows", len(y)),
            ("root mean square", float(np.sqrt(np.mean(self.residuals**2)))),
            ("correlation with the next row", self.row_correlation),
        ]
        columns = "smooth", "knots", "df", "neighbours' correlation", "mesh", "λ at an end"
        notes = self.warnings or ["Nothing looks wrong."]
        super().__init__(
            "Check of the residuals", [Section((), facts), Section(columns, table)], notes
        )

    def _look_along(
        self, estimate: Estimate, rows: Residuals, number: int, scores: Array
    ) -> tuple[float, bool]:
        """The correlation of neighbours along a term, and whether its mesh is too coarse."""
        basis, is_named = estimate.design.smooths[number], len(estimate.design.smooths) > 1
        first, second = _neighbours(list(rows.columns[number][: basis.dimension]))
        near, where = _correlation(scores[first], scores[second]), f" in {basis.name}" * is_named
        if not isinstance(estimate.design.declaration.noise, str):  # the fit allows for patterns
            return near, False
        dependence = find_correlation(estimate.design, [number], lambda _: rows)
        is_coarse = not dependence and rows.shortfall(number, basis) is not None
        if is_coarse:
            self.warnings.append(
                f"The mesh{where} is too coarse: the residuals have a pattern within its cells. "
                "Use more knots, or Mesh.quantile if the rows are bunched."
            )
        elif dependence:
            self.warnings.append(
                f"Neighbouring residuals{where} are correlated ({near:.2f}), as they are when the "
                "noise is, and bands take the rows to be independent. Declare noise=AR1(column)."
            )
        elif _matters(near, len(first)):
            self.warnings.append(
                f"Neighbouring residuals{where} are correlated ({near:.2f}). Either the fit misses "
                "part of the signal, and needs a lower lam or a finer mesh, or the noise is "
                "correlated, and bands may be too narrow."
            )
        return near, is_coarse

    def _look_at_spread(self, loss: Loss, scores: Array) -> None:
        count, squares = len(scores), scores**2
        if loss != Squared() or count < 3 * FEWEST_ROWS or not np.median(squares):
            return
        keys = [self.fitted, *(column for _, columns in self._along for column in columns)]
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
        return plots.plot_residuals(self.fitted, self.residuals, self._along, ax, style)


def check_fit(
    estimate: Estimate, columns: list[list[Array]], y: Any, weights: Any, offset: Any, operator: Any
) -> Check:
    """The check on the rows of positive weight."""
    loss, eta = estimate.design.loss, eta_values(estimate, columns, {}, "constant")
    if operator is not None:
        eta = (operator := read_operator(operator, y, len(eta))) @ eta
    eta += (offset := read_offset(offset, len(eta)))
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
    rows = y[kept], weights[kept], np.broadcast_to(offset, len(y))[kept]
    if operator is not None:
        return Check(estimate, residuals_of(estimate, columns, *rows, operator[kept]))
    columns = [[column[kept] for column in own] for own in columns]
    return Check(estimate, residuals_of(estimate, columns, *rows))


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
