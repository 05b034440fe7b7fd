r"""
Locally adaptive regression splines
===================================

These penalise the total variation of derivative :math:`r` over splines with knots :math:`t_j` at
the data. That is a lasso in the truncated power basis:

.. math::
   g(x) = \text{polynomial} + \sum_j \theta_j \frac{(x - t_j)_+^r}{r!},
   \qquad \operatorname{TV}(g^{(r)}) = \sum_j |\theta_j| .

The basis is dense and badly conditioned, where the mesh's differences are banded. For
:math:`r \le 1` the two fits are equal at the data. Above that they are close.
"""

from math import factorial

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(2)
n = 80
x = np.sort(rng.random(n))
y = np.sin(3 * np.pi * x**2) + 0.2 * rng.standard_normal(n)


def truncated_power_lasso(r, lam):
    knots = x[r // 2 + 1 :][: n - r - 1]
    basis = (x[:, None] >= knots) * (x[:, None] - knots) ** r / factorial(r)
    free, theta = cp.Variable(r + 1), cp.Variable(len(knots))
    spline = np.vander(x, r + 1) @ free + basis @ theta
    objective = cp.sum_squares(y - spline) + n * lam * cp.norm1(theta)
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return spline.value


_, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
for r, lam in enumerate([2e-2, 5e-4, 1e-5]):
    fit = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(r + 1)).fit(x, y, lam)
    spline = truncated_power_lasso(r, lam)
    axes[r].plot(x, y, ".", color="0.75")
    axes[r].plot(x, fit.values, lw=3, label="mesh")
    axes[r].plot(x, spline, "--", label="spline")
    axes[r].set(title=f"r = {r}: at most {abs(fit.values - spline).max():.0e} apart", xlabel="x")
axes[0].legend()
plt.show()
