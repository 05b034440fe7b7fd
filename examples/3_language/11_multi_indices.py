r"""
What does a set of multi-indices do to a surface?
=================================================

A multi-index :math:`(a, b)` names a derivative, and the penalty sums over a set :math:`S` of them:

.. math::
   P(f) = \sum_{(a, b) \in S} \iint
   \left| \frac{\partial^{a+b} f}{\partial x_1^a \, \partial x_2^b} \right| dx_1 \, dx_2 .

Over most of the surface :math:`\ell = 1` makes those derivatives zero. So to know what a fit will
look like, ask which functions the penalty leaves free. The truth here is a round hill on a twisted
plain, and each :math:`\lambda` is large enough to show its penalty's taste.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(5)
x = rng.uniform(-1, 1, (4000, 2))
y = np.exp(-4 * (x**2).sum(axis=1)) + 0.5 * x.prod(axis=1) + 0.3 * rng.standard_normal(len(x))

penalties = {
    "(1,0)\neach row alone, in steps": (mbs.Sobolev([(1, 0)]), 0.2),
    "(1,0), (0,1)\nflat patches": (mbs.Sobolev.axial(1, 2), 0.2),
    "(1,1)\ng(x₁) + h(x₂), and a few blocks": (mbs.Sobolev([(1, 1)]), 0.5),
    "(1,1), (1,0), (0,1)\nflat rectangles": (mbs.Sobolev.bounded_variation(2), 0.25),
    "(2,0), (0,2)\nthe twist x₁x₂ is free": (mbs.Sobolev.axial(2, 2), 0.25),
    "(2,0), (1,1), (0,2)\nonly planes are free": (mbs.Sobolev.total(2, 2), 0.6),
}

_, axes = plt.subplots(2, 3, figsize=(10, 7), subplot_kw={"projection": "3d"}, layout="constrained")
for (title, (penalty, share)), ax in zip(penalties.items(), axes.flat, strict=True):
    model = mbs.Model(mbs.Mesh.regular((25, 25)), penalty)
    fit = model.fit(x, y, share * model.lam_max(x, y))
    grid = np.meshgrid(*fit.mesh.axes, indexing="ij")
    ax.plot_surface(*grid, fit.values, cmap="viridis", vmin=-0.4, vmax=0.7, edgecolor="k", lw=0.15)
    ax.set(title=title, xticks=[], yticks=[], zticks=[], zlim=(-0.4, 0.7))
    ax.set_xlabel("x₁", labelpad=-12)
    ax.set_ylabel("x₂", labelpad=-12)
plt.show()
