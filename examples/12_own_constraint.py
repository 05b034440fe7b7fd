r"""
A constraint of your own
========================

``compile`` gives the problem as CVXPY's, with the fit as an expression that is linear in the
unknowns. Any convex condition on it can be added. Here we measure a concentration that is known
to start at zero and to have an area of 1:

.. math::
   \min_f \; \frac1n \|y - Of\|_2^2 + \lambda P(f) \quad \text{subject to} \quad
   \hat f(0) = 0, \quad f \ge 0, \quad \int \hat f \, dx = 1 .

With :math:`k = 1` the fit is linear between knots, so :math:`f \ge 0` holds everywhere and the
trapezoid rule is exact.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(8)
x = rng.uniform(0.5, 10, 60)
y = x * np.exp(-x) + 0.05 * rng.standard_normal(len(x))

model = mbs.Model(mbs.Mesh.regular(101, (0, 10)), mbs.Sobolev(2, ell=2), k=1)
program = model.compile(x, y, lam=1e-3)
knots, f = program.mesh.axes[0], program.values
area = cp.sum(cp.multiply(np.diff(knots), f[:-1] + f[1:])) / 2

fits = {
    "free": program.solve(),
    "constrained": program.solve(constraints=[program.at([0]) == 0, f >= 0, area == 1]),
}

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(x, y, ".", color="0.6")
ax.plot(knots, knots * np.exp(-knots), "k:", label="truth")
for name, fit in fits.items():
    ax.plot(knots, fit.values, label=f"{name}: area {np.trapezoid(fit.values, knots):.3f}")
ax.set(xlabel="time", ylabel="concentration")
ax.legend()
plt.show()
