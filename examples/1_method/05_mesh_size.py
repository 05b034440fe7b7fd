r"""
How fine must a mesh be?
========================

A fit has two errors. The noise causes one, which no mesh removes. Interpolation causes the other,
which falls as :math:`m^{-(k+1)}`:

.. math::
   \text{RMSE}^2 \approx \text{statistical error}^2 + C \, m^{-2(k+1)} .

Once the second term is the smaller, more knots gain nothing. On a curve they lose nothing but
time, since it is :math:`\lambda` that does the smoothing. The paper's rule :math:`m > n^{1/(k+1)}`
(dotted) ignores :math:`C`, and for a function with this much detail it is too low at :math:`k = 2`.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(6)
x = rng.random(1000)
truth = np.sin(3 * np.pi * x**2)
y = truth + 0.3 * rng.standard_normal(len(x))


def least_error(m, k):
    """The RMSE against the truth, at the best λ."""
    path = mbs.Model(mbs.Mesh.regular(m), mbs.Sobolev(k + 1), k).path(x, y, 30)
    return min(np.sqrt(np.mean((fit.predict(x) - truth) ** 2)) for fit in path)


sizes = np.geomspace(5, 2000, 16).astype(int)
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for k in range(3):
    ax.loglog(sizes, [least_error(m, k) for m in sizes], "o-", color=f"C{k}", label=f"k = {k}")
    ax.axvline(len(x) ** (1 / (k + 1)), color=f"C{k}", ls=":")
ax.set(xlabel="knots, m", ylabel="RMSE")
ticks = [0.03, 0.05, 0.1, 0.2, 0.4]
ax.set_yticks(ticks, ticks)
ax.minorticks_off()
ax.legend(loc="upper center")
plt.show()
