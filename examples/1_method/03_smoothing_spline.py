r"""
How near is a mesh to the smoothing spline?
===========================================

The cubic smoothing spline is the exact minimiser, over all functions, of

.. math::
   \frac1n \sum_i \big(y_i - g(x_i)\big)^2 + \lambda \int g''(x)^2 \, dx .

``Sobolev(2, ell=2)`` replaces the integral by a Riemann sum. Since the exact answer is known here,
we can watch the mesh's fit approach it: the distance falls as :math:`m^{-2}`.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import make_smoothing_spline
from statsmodels.tsa.filters.hp_filter import hpfilter

import mbs_model as mbs

rng = np.random.default_rng(3)
n, lam = 100, 2e-6
x = np.sort(rng.random(n))
y = np.sin(3 * np.pi * x**2) + 0.2 * rng.standard_normal(n)
grid = np.linspace(x[0], x[-1], 1000)
exact = make_smoothing_spline(x, y, lam=n * lam)(grid)  # SciPy sums the loss

sizes = 2 ** np.arange(3, 12)
models = [mbs.Model(mbs.Mesh.regular(m), mbs.Sobolev(2, ell=2), k=3) for m in sizes]
curves = [model.fit(x, y, lam).predict(grid) for model in models]

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(x, y, ".", color="0.75")
left.plot(grid, exact, "k", lw=3, label="SciPy")
left.plot(grid, curves[0], label="m = 8")
left.plot(grid, curves[2], label="m = 32")
left.set_xlabel("x")
left.legend()
right.loglog(sizes, [abs(curve - exact).max() for curve in curves], "o-", label="measured")
right.loglog(sizes, 30.0 / sizes**2, "k:", label="slope −2")
right.set(xlabel="knots, m", ylabel="largest distance from the spline")
right.legend()
plt.show()

# %%
# With a knot at each of :math:`0, 1, 2, \dots`, the Riemann sum is Whittaker's penalty:
# :math:`\sum_i (y_i - f_i)^2 + \mu \sum_i (\Delta^2 f)_i^2` is this model at
# :math:`\lambda = \mu / n`. Economists know it as the Hodrick–Prescott filter, with
# :math:`\mu = 1600` for quarterly data.

trend = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(2, ell=2)).fit(np.arange(n), y, lam=1600 / n)
print(f"Largest difference from hpfilter: {abs(trend.values - hpfilter(y, 1600)[1]).max():.0e}")
