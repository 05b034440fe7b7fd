r"""
What a set of multi-indices does to a surface
=============================================

A multi-index :math:`(a, b)` names a derivative, and the penalty sums over a set :math:`S` of them:

.. math::
   P(f) = \sum_{(a, b) \in S} \iint
   \left| \frac{\partial^{a+b} f}{\partial x_1^a \, \partial x_2^b} \right| dx_1 \, dx_2 .

Over most of the surface :math:`\ell = 1` makes those derivatives zero. So to know what a fit will
look like, ask which functions the penalty leaves free.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(5)
x = rng.random((4000, 2))
y = np.exp(-12 * ((x - 0.5) ** 2).sum(axis=1)) + 0.3 * rng.standard_normal(len(x))

penalties = {
    "(1,0)\neach row alone, in steps": (mbs.Sobolev([(1, 0)]), 2e-2),
    "(1,0), (0,1)\nflat patches": (mbs.Sobolev.axial(1, 2), 1e-2),
    "(1,1)\nfree: g(x₁) + h(x₂)": (mbs.Sobolev([(1, 1)]), 1e-2),
    "(1,1), (1,0), (0,1)\nflat rectangles": (mbs.Sobolev.bounded_variation(2), 1.5e-3),
    "(2,0), (0,2)\nbilinear patches": (mbs.Sobolev.axial(2, 2), 1e-3),
    "(2,0), (1,1), (0,2)\nplane facets": (mbs.Sobolev.total(2, 2), 1e-3),
}

_, axes = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
for (title, (penalty, lam)), ax in zip(penalties.items(), axes.flat, strict=True):
    fit = mbs.Model(mbs.Mesh.regular((30, 30)), penalty).fit(x, y, lam)
    image = ax.pcolormesh(*fit.mesh.axes, fit.values.T, vmin=-0.1, vmax=1)
    if max(map(max, penalty.orders)) == 2:  # contours show where one patch meets the next
        ax.contour(*fit.mesh.axes, fit.values.T, 10, colors="w", linewidths=0.6)
    ax.set(title=title, aspect="equal", xticks=[], yticks=[], xlabel="x₁", ylabel="x₂")
plt.colorbar(image, ax=axes, shrink=0.6)
plt.show()
