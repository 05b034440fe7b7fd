"""Restricted maximum likelihood (REML) for squared loss with ell = 2, from a path's objectives.

With n rows and q functions that the penalty leaves free, minus twice the log likelihood is

    (n - q) log(objective) + log det(O'WO + lam S) - log det(lam S),

up to a constant. The slope of the two determinants in log(lam) is q - df, so they are the integral
of df - q from lam upwards. Counted so, from the fit that has no penalty, scores are comparable
between models that leave the same functions free.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from mbs_model.model import Model
from mbs_model.sklearn.rows import Rows

TIE = 0.01  # scores this close say nothing, and the smoother fit is taken
REFINEMENT = 30  # values of lam that are interpolated for each that is fitted
WIDENING = 1e3  # the factor by which the grid grows at an end where it falls short
SETTLED = 0.5  # below this, df - q falls as 1 / lam, so that its integral upwards is its value


def likeliest_lam(
    model: Model, rows: Rows, free: int, count: int, spent: float = 0.0
) -> tuple[float, float]:
    """The lam of greatest likelihood, and its score.

    ``free`` is q, ``count`` the size of the grid, and ``spent`` the degrees of freedom that were
    already taken out of y.
    """
    fits = list(model.path(rows.x, rows.y, count, weights=rows.weights))
    further, residual_df = np.geomspace(1, WIDENING, 5)[1:], max(len(rows.y) - free - spent, 1)
    if (fits[0].df or 0) - free > SETTLED:
        fits[:0] = model.path(rows.x, rows.y, fits[0].lam * further[::-1], weights=rows.weights)

    def scores() -> tuple[np.ndarray, np.ndarray]:
        roughness = -np.log([fit.lam for fit in fits])
        excess = np.array([fit.df for fit in fits]) - free
        misfit = np.log(np.maximum([fit.objective for fit in fits], np.finfo(float).tiny))
        fine = np.linspace(roughness[0], roughness[-1], REFINEMENT * len(fits))
        determinants = CubicSpline(roughness, excess).antiderivative()(fine) + excess[0]
        return np.exp(-fine), residual_df * CubicSpline(roughness, misfit)(fine) + determinants

    lams, values = scores()
    if values[-1] < values[:-REFINEMENT].min() - TIE:
        fits += model.path(rows.x, rows.y, fits[-1].lam / further, weights=rows.weights)
        lams, values = scores()
    return float(lams[np.argmax(values <= values.min() + TIE)]), float(values.min())
