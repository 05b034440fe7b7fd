r"""
What does a fit solve?
======================

The unknowns are the values :math:`f` of the curve at :math:`m` knots. Two sparse matrices turn a
problem about functions into one about that vector:

.. math::
   \min_f \; \frac1n \|y - O f\|_2^2 + \lambda \sum_i v_i \, |D f|_i^\ell .

Row :math:`i` of :math:`O` interpolates the knots near :math:`x_i`. The rows of :math:`D` are
divided differences, which stand for a derivative, and the widths :math:`v` make their sum a
Riemann sum. With :math:`\ell = 2` and :math:`V = \operatorname{diag}(v)`, the minimum solves

.. math::
   (O^\top O + n \lambda \, D^\top V D) \, f = O^\top y .
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(0)
n, lam = 20, 1e-4
x = np.sort(rng.random(n))
y = np.sin(2 * np.pi * x) + 0.2 * rng.standard_normal(n)

model = mbs.Model(mbs.Mesh.regular(9, (0, 1)), mbs.Sobolev(2, ell=2), k=1)
parts = model.discretize(x)
interpolation = parts.interpolation.toarray()
differences, widths = parts.differences[(2,)]
differences = differences.toarray()

roughness = differences.T @ np.diag(widths) @ differences
by_hand = np.linalg.solve(
    interpolation.T @ interpolation + n * lam * roughness, interpolation.T @ y
)
fit = model.fit(x, y, lam)
print(f"By hand and by the library, the values differ by {abs(by_hand - fit.values).max():.0e}")

# %%
# Each row of :math:`O` has :math:`k + 1` entries, which sum to 1. Each row of :math:`D` is
# :math:`(1, -2, 1) / \delta^2`, where :math:`\delta = 1/8` is the distance between knots.

_, axes = plt.subplots(1, 3, figsize=(10, 3.8), width_ratios=[1, 1.5, 2], layout="constrained")
for ax, name, matrix in zip(axes, "OD", [interpolation, differences], strict=False):
    limit = abs(matrix).max()
    plt.colorbar(ax.imshow(matrix, cmap="RdBu", vmin=-limit, vmax=limit), shrink=0.6)
    ax.set(title=name, xlabel="knot", xticks=[0, 4, 8], yticks=range(0, len(matrix), 3))
axes[0].set_ylabel("row")
axes[2].plot(x, y, ".", color="0.6", label="y")
axes[2].plot(parts.mesh.axes[0], fit.values, "o-", label="f, at the knots")
axes[2].plot(x, interpolation @ fit.values, "x", label="O f, at the data")
axes[2].set_xlabel("x")
axes[2].legend()
plt.show()
