r"""
Why are most differences exactly zero at ℓ = 1?
===============================================

A fit is optimal when the penalty pulls against the loss exactly:

.. math::
   \nabla \text{loss} + \lambda \, D^\top (v \, u) = 0, \qquad u_i \in \partial |z_i|^\ell,
   \qquad z = Df .

The first equation makes the dual :math:`u` a repeated running sum of the residuals, so it moves
smoothly. The second ties it to the difference :math:`z`. At :math:`\ell = 2` it is
:math:`u = 2z`, and a difference is zero only by chance. At :math:`\ell = 1` the absolute value has
a corner, where every :math:`u` between -1 and 1 is a slope. A difference must be zero unless its
dual reaches a bound, which a smooth curve does only here and there.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(1)
x = rng.random(400)
y = np.interp(x, [0, 0.3, 0.55, 1], [0, 1, -0.3, 0.4]) + 0.15 * rng.standard_normal(len(x))

_, axes = plt.subplots(3, 2, figsize=(10, 7.5), layout="constrained")
for (ell, lam), (top, middle, bottom) in zip({1: 6e-4, 2: 1e-5}.items(), axes.T, strict=True):
    model = mbs.Model(mbs.Mesh.regular(61, (0, 1)), mbs.Sobolev(2, ell))
    fit, parts = model.fit(x, y, lam), model.discretize(x)
    interpolation, (differences, widths) = parts.interpolation, parts.differences[2,]
    z, u = differences @ fit.values, fit.dual[2,]

    gradient = 2 * interpolation.T @ (interpolation @ fit.values - y) / len(y)
    residual = gradient + lam * differences.T @ (widths * u)
    print(f"ℓ = {ell}: the two pulls cancel to {abs(residual).max() / abs(gradient).max():.0e}")

    inner, is_bent = fit.mesh.axes[0][1:-1], abs(z) > 1e-8
    fit.plot(x, y, ax=top, band=None)
    top.set_title(f"ℓ = {ell}: {is_bent.sum()} of {len(z)} differences are not zero")
    middle.plot(inner, u, "k", lw=1)
    middle.plot(inner[is_bent], u[is_bent], "C3o", ms=4, label="z ≠ 0")
    middle.set(xlabel="x", ylabel="dual, u", xlim=top.get_xlim())
    bottom.plot(z[~is_bent], u[~is_bent], "k.", z[is_bent], u[is_bent], "C3o", ms=4)
    bottom.set(xlabel="difference, z", ylabel="dual, u")
for ax in axes[1:, 0]:
    ax.axhspan(-1, 1, color="0.92", zorder=0)
axes[1, 0].legend()
plt.show()
