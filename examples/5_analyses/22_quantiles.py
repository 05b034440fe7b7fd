r"""
Do richer households differ more in what they spend on food?
============================================================

The squared loss estimates the mean of :math:`y` at each :math:`x`. The check loss

.. math::
   L_\tau(r) = \max\big(\tau r, \, (\tau - 1) r\big), \qquad r = y - \hat f(x),

estimates its :math:`\tau`-quantile: about a share :math:`\tau` of the points fall below the fit.
Two such fits make a band that follows the spread of the data. Each is fitted by itself, so they
may cross where data are few.

Data: Engel's households (Koenker and Bassett, 1982; public domain), from statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import engel

import mbs_model as mbs

data = engel.load_pandas().data.query("income < 3000")  # one household lies far beyond the rest
x, y = data.income, data.foodexp
grid = np.linspace(x.min(), x.max(), 300)

curves = {}
for tau in (0.1, 0.25, 0.5, 0.75, 0.9):
    model = mbs.Model(mbs.Mesh.regular(40), mbs.Sobolev(2), loss=mbs.Quantile(tau), rescale=True)
    fit = model.fit(x, y, lam=5e-4)
    curves[tau] = fit.predict(grid)
    print(f"tau = {tau:.2f}: {np.mean(y < fit.predict(x)):.2f} of the points lie below")

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.fill_between(grid, curves[0.1], curves[0.9], color="C0", alpha=0.2, lw=0, label="10% to 90%")
ax.fill_between(grid, curves[0.25], curves[0.75], color="C0", alpha=0.4, lw=0, label="25% to 75%")
ax.plot(grid, curves[0.5], label="median")
ax.plot(x, y, "k.", ms=3)
ax.set(xlabel="income", ylabel="spending on food")
ax.legend()
plt.show()
