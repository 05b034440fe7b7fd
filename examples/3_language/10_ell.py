r"""
What does ℓ do to a jump?
=========================

The exponent decides how the penalty would have a change spread out:

.. math::
   P(f) = \int |f'|^\ell \, dx \quad (\ell < \infty), \qquad P(f) = \max |f'| \quad (\ell = \infty).

A rise of 1 over a width :math:`w` costs :math:`w^{1 - \ell}`. With :math:`\ell = 1` the width is
free, so jumps stay sharp. With :math:`\ell > 1` a jump costs without bound, and is smeared.
With :math:`\ell = \infty` only the steepest slope counts, and every slope below it is free.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(4)
x = rng.random(400)
y = (x > 0.3) - 0.6 * (x > 0.7) + 0.15 * rng.standard_normal(len(x))
grid = np.linspace(0, 1, 1000)

_, axes = plt.subplots(2, 4, figsize=(11, 4.6), sharex=True, sharey="row", layout="constrained")
lams = {1: 8e-3, 1.5: 2e-3, 2: 5e-4, math.inf: 1e-3}  # each ℓ gives λ other units
for (ell, lam), (top, bottom) in zip(lams.items(), axes.T, strict=True):
    fit = mbs.Model(mbs.Mesh.regular(81, (0, 1)), mbs.Sobolev(1, ell=ell)).fit(x, y, lam)
    knots = fit.mesh.axes[0]
    top.plot(x, y, ".", color="0.8", ms=4)
    top.plot(grid, fit.predict(grid), lw=2)
    top.set_title(f"ℓ = {ell}".replace("inf", "∞"))
    bottom.stairs(np.diff(fit.values) / np.diff(knots), knots, fill=True)
    bottom.set(xlabel="x", ylim=(-25, 25))
axes[0, 0].set_ylabel("fit")
axes[1, 0].set_ylabel("slope, cut at ±25")
plt.show()
