r"""
Trend filtering
===============

With a knot at every observation, ``Sobolev(r + 1)`` is trend filtering of degree :math:`r`. That
is also a lasso in the falling factorial basis,

.. math::
   h_j(x) = \frac{1}{r!} \, 1\{x > x_{j+r}\} \prod_{i=1}^{r} (x - x_{j+i}),
   \qquad j = 1, \dots, n - r - 1,

with a polynomial of degree :math:`r` left free. The weighted differences :math:`v_j (Df)_j` are
the lasso's coefficients, so each one that is not zero starts a new polynomial piece.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(1)
x = np.sort(rng.random(200))
y = np.sin(3 * np.pi * x**2) + 0.2 * rng.standard_normal(len(x))

_, axes = plt.subplots(2, 3, figsize=(10, 5), sharex=True, layout="constrained")
for r, (top, bottom) in enumerate(axes.T):
    model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(r + 1))
    fit = model.fit(x, y, lam=[2e-2, 5e-4, 1e-5][r])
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
