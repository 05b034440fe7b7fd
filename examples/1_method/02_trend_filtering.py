r"""
Where is the lasso in trend filtering?
======================================

With a knot at every observation, ``Sobolev(r + 1)`` is trend filtering of degree :math:`r`; for
:math:`r = 0`, the fused lasso. That is a lasso in the falling factorial basis,

.. math::
   h_j(x) = \frac{1}{r!} \, 1\{x > x_{j+r}\} \prod_{i=1}^{r} (x - x_{j+i}),
   \qquad j = 1, \dots, n - r - 1,

with a polynomial of degree :math:`r` left free. The weighted differences :math:`v_j (Df)_j` are
the lasso's coefficients, so each one that is not zero starts a new polynomial piece.
"""

from math import factorial

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(1)
x = np.sort(rng.random(200))
y = np.sin(3 * np.pi * x**2) + 0.2 * rng.standard_normal(len(x))
lams = [2e-2, 5e-4, 1e-5]

_, axes = plt.subplots(2, 3, figsize=(10, 5), sharex=True, layout="constrained")
for r, (top, bottom) in enumerate(axes.T):
    model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(r + 1))
    fit = model.fit(x, y, lams[r])
    top.plot(x, y, ".", color="0.75")
    top.plot(x, fit.values, lw=2)
    top.plot(fit.breakpoints, fit.predict(fit.breakpoints), "k|", ms=12)
    top.set_title(f"r = {r}: {len(fit.breakpoints)} breakpoints")

    differences, widths = model.discretize(x).differences[(r + 1,)]
    bottom.vlines(x[r + 1 :], 0, widths * (differences @ fit.values), lw=2)
    bottom.axhline(0, color="k", lw=0.5)
    bottom.set_xlabel("x")
axes[0, 0].set_ylabel("fit")
axes[1, 0].set_ylabel("lasso coefficients")
plt.show()

# %%
# Locally adaptive regression splines are the lasso in the truncated power basis,
# :math:`(x - t_j)_+^r / r!`, with knots :math:`t_j` at the data. That basis is dense and badly
# conditioned, where differences are banded. For :math:`r \le 1` the two fits are equal at the data,
# and above that they are close.

for r, lam in enumerate(lams):
    knots = x[r // 2 + 1 :][: len(x) - r - 1]
    basis = (x[:, None] >= knots) * (x[:, None] - knots) ** r / factorial(r)
    free, theta = cp.Variable(r + 1), cp.Variable(len(knots))
    spline = np.vander(x, r + 1) @ free + basis @ theta
    objective = cp.sum_squares(y - spline) + len(x) * lam * cp.norm1(theta)
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    fit = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(r + 1)).fit(x, y, lam)
    print(f"r = {r}: at most {abs(fit.values - spline.value).max():.0e} from the spline")
