r"""
What happens between the knots?
===============================

The fit between knots is linear in the values at the knots:

.. math::
   \hat f(x) = \sum_j f_j \, o_j(x), \qquad o_j(d_i) = 1\{i = j\} .

The function :math:`o_j` is column :math:`j` of :math:`O`. Its pieces have degree :math:`k`, and
the kind says which knots each piece passes through. Every kind reproduces polynomials of degree
:math:`k`, so its error on a smooth function falls as :math:`m^{-(k+1)}`.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

knots, grid = np.arange(10.0), np.linspace(0, 9, 1000)
choices = [("tensor", 0), ("tensor", 1), ("tensor", 3), ("rising", 3), ("spline", 3)]

_, axes = plt.subplots(2, 5, figsize=(11, 4.4), sharex=True, sharey="row", layout="constrained")
for (kind, k), (top, bottom) in zip(choices, axes.T, strict=True):
    model = mbs.Model(mbs.Mesh(knots), mbs.Sobolev(4), k, interpolation=kind)
    matrix = model.discretize(grid).interpolation.toarray()
    top.plot(grid, matrix[:, 4], knots, knots == 4, "k.")
    top.set_title(f"{kind}, k = {k}")
    bottom.plot(grid, np.sin(1.3 * grid), color="0.8", lw=4)
    bottom.plot(grid, matrix @ np.sin(1.3 * knots), knots, np.sin(1.3 * knots), "k.")
axes[0, 0].set_ylabel("one column of O")
axes[1, 0].set_ylabel("a sine, interpolated")
plt.show()

# %%
# ``"tensor"`` moves its window with :math:`x`, and ``"rising"`` fixes its windows at every
# :math:`k`-th knot. Both have corners. ``"spline"`` has none, and every knot reaches every
# :math:`x`.
#
# The paper's ``"local"`` is ``"tensor"`` for one predictor. For more it uses the fewest nodes that
# determine a polynomial of total degree :math:`k`, at the price of jumps inside the cells.

points = np.stack(np.meshgrid(*[np.linspace(0, 2, 200)] * 2), axis=-1).reshape(-1, 2)
_, axes = plt.subplots(1, 2, figsize=(7.5, 3.4), layout="constrained")
for kind, ax in zip(["tensor", "local"], axes, strict=True):
    model = mbs.Model(mbs.Mesh([0, 1, 2], [0, 1, 2]), mbs.Sobolev.total(2, 2), interpolation=kind)
    centre = model.discretize(points).interpolation.toarray()[:, 4].reshape(200, 200)
    image = ax.imshow(centre, origin="lower", extent=(0, 2, 0, 2), vmin=0, vmax=1)
    ax.set(title=f"{kind}, k = 1", xticks=[0, 1, 2], yticks=[0, 1, 2])
plt.colorbar(image, ax=axes, label="the centre node's column of O")
plt.show()
