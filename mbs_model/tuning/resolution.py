"""Whether a mesh can see the data. If it cannot, no lam gives a good fit."""

from collections.abc import Callable, Sequence

import numpy as np

from mbs_model._types import Array
from mbs_model.data.neighbours import (
    PROBE_ROWS,
    along_line,
    in_space,
    order_by,
    scatter,
    window,
)
from mbs_model.data.rows import Chunk
from mbs_model.errors import warn
from mbs_model.spec.knots import BULK, Spread
from mbs_model.spec.mesh import Mesh

# A mesh is blind if the bulk of the values lie in so few cells, of so many, with so many to a cell.
FEW_CELLS, MANY_CELLS, MANY_VALUES = 3, 6, 10
SQUEEZED = 0.01  # second derivatives along that axis then weigh 1e8 times too much
LEAST_ROWS = 50
CLEAR = 6.0  # over the root of n: about four standard errors of a ratio of variances
# A fit is reported if what it misses is above both shares of a pair: of the signal's variance, and
# of the noise's. The second pair is for a cycle on a larger trend.
MISSED = (0.5, 0.5), (0.1, 2.0)

REMEDY = "Use more knots, or Mesh.quantile(size), whose knots follow the data"

Predict = Callable[[Array], Array]


def missed_variance(rows: Chunk, predict: Predict) -> tuple[float, float]:
    """The variance of the residuals that neighbouring rows share, if clear, and the rest."""
    near = window(rows.columns)
    columns, y = [column[near] for column in rows.columns], rows.y[near]
    if len(y) < LEAST_ROWS * len(columns):
        return 0.0, np.inf
    residuals = y - predict(np.column_stack(columns))
    if len(columns) == 1:
        order = order_by(columns)
        noise = np.mean(along_line(columns[0][order], residuals[order], 1) ** 2)
    else:
        noise = np.mean(in_space(*scatter(columns, residuals)) ** 2)
    missed = residuals.var() - noise
    is_clear = missed > CLEAR / np.sqrt(min(len(y), PROBE_ROWS // 2)) * noise
    return float(missed * is_clear), float(noise)


def warn_of_blind_mesh(mesh: Mesh, columns: Sequence[Array], remedy: str = REMEDY) -> bool:
    """Warn if the rows crowd into a few cells, and say whether they do."""
    for axis, (knots, period) in enumerate(zip(mesh.axes, mesh.periods, strict=True)):
        values = np.unique(columns[axis][:: len(columns[axis]) // PROBE_ROWS | 1])
        if period:
            values = np.unique(knots[0] + (values - knots[0]) % period)
        counts = np.sort(
            np.diff(np.searchsorted(values, knots[1:-1]), prepend=0, append=len(values))
        )
        cells = int(np.searchsorted(counts[::-1].cumsum(), BULK * len(values))) + 1
        if cells <= min(FEW_CELLS, len(counts) / MANY_CELLS, len(values) / MANY_VALUES):
            share = counts[-cells:].sum() / len(values)
            warn(
                f"The mesh cannot see the data: {share:.1%} of the values of x"
                f"{f' on axis {axis}' * (len(columns) > 1)} lie in {cells} of its {len(counts)} "
                f"cells, so the fit is too smooth there at any lam. {remedy}; or transform x, or "
                "drop the rows that lie far out."
            )
            return True
    return False


def warn_of_squeezed_axis(mesh: Mesh) -> None:
    """Warn if, on the unit cube, one axis has its knots in a sliver, and another has not."""
    shares = np.array([Spread(knots).occupancy for knots in mesh.axes])
    if shares.min() < SQUEEZED * shares.max():
        warn(
            f"rescale=True squeezes most knots of axis {shares.argmin()} into {shares.min():.2g} "
            "of its range, so no one lam suits every axis. Transform that predictor, drop the rows "
            "that lie far out, or standardise x yourself and leave rescale out."
        )


def warn_of_missed_signal(mesh: Mesh, rows: Chunk, predict: Predict, remedy: str = REMEDY) -> None:
    """Warn if the fit has missed much of what neighbouring rows agree on."""
    missed, noise = missed_variance(rows, predict)
    if missed < MISSED[0][1] * noise:
        return
    # A window may hold the only jump, so the rows at large must bear it out.
    spaced = slice(None, None, len(rows.y) // PROBE_ROWS | 1)
    y, fitted = rows.y[spaced], predict(np.column_stack([c[spaced] for c in rows.columns]))
    missed = min(missed, np.var(y - fitted) - noise)
    if any(missed > max(share * (y.var() - noise), times * noise) for share, times in MISSED):
        warn(
            "The fit misses much of what neighbouring rows have in common. If that is signal, "
            f"the mesh of {' x '.join(map(str, mesh.shape))} knots is too coarse for it. {remedy}. "
            "If it is correlated noise, give folds that are long blocks."
        )
