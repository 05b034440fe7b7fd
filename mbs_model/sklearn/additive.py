"""Quick additive fits, which say which columns matter and how smooth y is along each."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.stats import rankdata

from mbs_model._types import Array
from mbs_model.model import Model
from mbs_model.sklearn.axes import Axis, make_mesh
from mbs_model.sklearn.likelihood import likeliest_lam
from mbs_model.sklearn.rows import Rows
from mbs_model.spec.penalty import Sobolev

SWEEPS, KNOTS, LAMS = 3, 50, 20  # of backfitting; only the ratios of its lams are kept
STRAIGHT = 1.0  # a lam at which a curve on the unit interval is a line
SCREENING_DEGREE = 4  # enough for one whole wave
SCREENING_ROWS = 20_000


def ranks(values: Array) -> Array:
    """Ranks down each column, between -1 and 1."""
    return (2 * rankdata(values, axis=0) - 1) / len(values) - 1


def backfit(axes: Sequence[Axis], rows: Rows) -> tuple[Array, Array]:
    """Fit a sum of smoothing splines. Gives each one's lam, and its df beyond a constant."""
    lams, dfs, curves = np.full(len(axes), STRAIGHT), np.ones(len(axes)), np.zeros(rows.x.T.shape)
    # Backfitting crawls when columns are correlated, unless their slopes are fitted together.
    lines = [(a.values - a.ends[0]) / np.ptp(a.ends) for a in axes if not a.periodic]
    linear = np.column_stack([np.ones(len(rows.y)), *lines])
    project = np.linalg.pinv(linear * np.sqrt(rows.weights)[:, None]) * np.sqrt(rows.weights)
    curved = [(at, axis) for at, axis in enumerate(axes) if len(axis.distinct) > 2]
    for at, axis in curved * SWEEPS:
        residual = rows.y - curves.sum(axis=0)
        partial = Rows(axis.values, residual - linear @ (project @ residual) + curves[at], rows[2])
        model = Model(make_mesh([axis], [KNOTS]), Sobolev(2, ell=2), k=2, rescale=True)
        lams[at], _ = likeliest_lam(model, partial, 2 - axis.periodic, LAMS, dfs.sum() - dfs[at])
        fit = model.fit(partial.x, partial.y, lams[at], weights=rows.weights)
        curves[at], dfs[at] = fit.predict(axis.values), (fit.df or 1) - 1
    return lams, dfs


def screen(rows: Rows, columns: list[int], required: list[int], count: int) -> list[int]:
    """``count`` of the columns, by forward selection of polynomials in their ranks."""
    x, y, weights = (part[:: len(rows.y) // SCREENING_ROWS + 1] for part in rows)
    root, x, chosen = np.sqrt(weights / weights.max()), ranks(x), list(required)
    degree = int(np.clip(len(y) // (5 * count), 1, SCREENING_DEGREE))  # five rows a coefficient

    def gcv(column: int) -> float:
        terms = legvander(x[:, [*chosen, column]], degree).reshape(len(y), -1) * root[:, None]
        coefficients, _, rank, _ = np.linalg.lstsq(terms, y * root)
        return float(np.sum((y * root - terms @ coefficients) ** 2) / max(len(y) - rank, 1) ** 2)

    while len(chosen) < count:
        chosen.append(min((column for column in columns if column not in chosen), key=gcv))
    return sorted(chosen)
