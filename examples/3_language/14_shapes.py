r"""
How do I impose what I know of the shape?
=========================================

When a response is known never to fall, say so:

.. math::
   \min_f \; \frac1n \|y - Of\|_2^2 + \lambda P(f)
   \quad \text{subject to} \quad \hat f'(x) \ge 0 \text{ for every } x .

The constraint holds between the knots too. With knots at the data and :math:`\lambda = 0`, this
is isotonic regression, which is a staircase. A penalty makes it smooth, and the constraint removes
the wiggles that a light penalty would leave.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(9)
x = rng.random(120)
y = np.tanh(12 * (x - 0.5)) + 0.3 * rng.standard_normal(len(x))
grid = np.linspace(x.min(), x.max(), 1000)

mesh, penalty, rising = mbs.Mesh.regular(50), mbs.Sobolev(2, ell=2), [mbs.Increasing()]
free = mbs.Model(mesh, penalty, k=3, interpolation="spline").fit(x, y, lam=3e-6)
monotone = mbs.Model(mesh, penalty, k=3, constraints=rising).fit(x, y, lam=3e-6)
isotonic = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1), constraints=rising).fit(x, y, lam=0)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(x, y, ".", color="0.75")
left.plot(grid, isotonic.predict(grid), "k", lw=0.8, label="isotonic")
for name, fit in {"free": free, "increasing": monotone}.items():
    left.plot(grid, fit.predict(grid), lw=2, label=name)
    right.plot(grid, fit.predict(grid, derivative=1), lw=2)
left.set(xlabel="x", ylabel="fit")
left.legend()
right.axhline(0, color="k", lw=0.5)
right.set(xlabel="x", ylabel="slope")
plt.show()

# %%
# For any other convex condition, ``compile`` gives the problem as CVXPY's. Here a concentration is
# known to start at zero and to have an area of 1:
#
# .. math::
#    \hat f(0) = 0, \qquad f \ge 0, \qquad \int \hat f \, dx = 1 .
#
# With :math:`k = 1` the fit is linear between knots, so :math:`f \ge 0` holds everywhere and the
# trapezoid rule is exact.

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
