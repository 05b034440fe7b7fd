r"""
Which rows does the fit average at each point?
==============================================

The *equivalent kernel* says how far each :math:`y_i` moves the fit at :math:`t`:

.. math::
   K(t, x_i) = \frac{\partial \hat f(t)}{\partial y_i}, \qquad
   \text{df} = \sum_i K(x_i, x_i) .

At :math:`\ell = 2` the fit is linear in :math:`y`, and the kernel is the same bump everywhere,
whatever the data. At :math:`\ell = 1` it is that of least squares on the breakpoints that the data
chose. It is narrow where the curve bends fast, and wide where it is straight. Both fits here have
the same df, and the second spends them where they are needed.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

x = np.linspace(0, 1, 1000)
truth = np.sin(14 * np.pi * x) * np.exp(-((x / 0.25) ** 4)) + 0.5 * x
y = truth + 0.2 * np.random.default_rng(0).standard_normal(len(x))
points, mesh = [0.107, 0.4, 0.8], mbs.Mesh.regular(200)

adaptive = mbs.Model(mesh, mbs.Sobolev(2)).fit(x, y, lam=5e-5)
linear = mbs.Model(mesh, mbs.Sobolev(2, ell=2)).fit(x, y, df=adaptive.df)

_, axes = plt.subplots(2, 2, figsize=(10, 5.5), sharex=True, sharey="row", layout="constrained")
for (ell, fit), (top, bottom) in zip({2: linear, 1: adaptive}.items(), axes.T, strict=True):
    error = np.sqrt(np.mean((fit.predict(x) - truth) ** 2))
    top.plot(x, y, ".", color="0.8", ms=3)
    top.plot(x, fit.predict(x), "k")
    top.set_title(f"ℓ = {ell}: df {np.trace(fit.kernel(x, x)):.0f}, error {error:.3f}")
    for number, (point, kernel) in enumerate(zip(points, fit.kernel(points, x), strict=True)):
        top.plot(point, fit.predict(point), "o", color=f"C{number}")
        bottom.fill_between(x, kernel / kernel.max(), color=f"C{number}", alpha=0.6, lw=0)
    bottom.set_xlabel("x")
axes[0, 0].set_ylabel("fit")
axes[1, 0].set_ylabel("kernel at each dot, over its peak")
plt.show()
