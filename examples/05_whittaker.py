r"""
Whittaker and Hodrick–Prescott
==============================

Whittaker's smoother of order :math:`d` takes evenly spaced data and minimises

.. math::
   \sum_i (y_i - f_i)^2 + \mu \sum_i (\Delta^d f)_i^2 .

This is ``Sobolev(d, ell=2)`` with knots at :math:`0, 1, 2, \dots` and :math:`\lambda = \mu / n`.
The Hodrick–Prescott filter is the case :math:`d = 2`, with :math:`\mu = 1600` for quarterly data.

Data: US real GDP (FRED, Federal Reserve Bank of St. Louis; public domain), from statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata
from statsmodels.tsa.filters.hp_filter import hpfilter

import mbs_model as mbs

data = macrodata.load_pandas().data
y = 100 * np.log(data.realgdp.to_numpy())
quarter, year = np.arange(len(y)), data.year + (data.quarter - 1) / 4

trend = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(2, ell=2)).fit(quarter, y, lam=1600 / len(y))
print(f"Largest difference from hpfilter: {abs(trend.values - hpfilter(y, 1600)[1]).max():.0e}")

# %%
# The trend is smooth, so it does not need a knot in every quarter. Because the penalty stands for
# an integral, the same :math:`\lambda` gives nearly the same trend on a mesh of a quarter the size.

coarse = mbs.Model(mbs.Mesh.regular(50), mbs.Sobolev(2, ell=2), k=3).fit(quarter, y, trend.lam)

_, (top, bottom) = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
top.plot(year, y, ".", color="0.6", ms=3)
top.plot(year, trend.values)
top.set_ylabel("100 log GDP, and its trend")
bottom.plot(year, y - trend.values, lw=3, label=f"{len(y)} knots")
bottom.plot(year, y - coarse.predict(quarter), "--", label="50 knots")
bottom.set(xlabel="year", ylabel="cycle (% of trend)")
bottom.legend()
plt.show()
