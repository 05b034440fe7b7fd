r"""
Daily values from monthly totals
================================

A meter is read once a month, with some error, and we want the use of each day. With :math:`A` the
matrix that adds up the days of each month, the fit solves

.. math::
   \min_f \; \frac1n \|y - A O f\|_2^2 + \lambda \int (f'')^2 .

Dividing each total by its days gives a staircase. The fit is a curve whose own totals are near the
readings, with a band for the daily value.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

days = np.arange("2023-01", "2025-01", dtype="datetime64[D]")
month = (days.astype("datetime64[M]") - np.datetime64("2023-01")).astype(int)
months = month == np.arange(24)[:, None]

years = np.arange(len(days)) / 365
truth = 10 + 4 * np.cos(2 * np.pi * years) + 1.5 * np.sin(5 * np.pi * years) - years
totals = months @ truth + np.random.default_rng(1).normal(0, 15, 24)

model = mbs.Model(mbs.Mesh.regular(150), mbs.Sobolev(2, ell=2))
fit = model.tune(days, totals, "reml", operator=months).best
staircase = (totals / months.sum(axis=1))[month]

_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
errors = [np.sqrt(np.mean((own - truth) ** 2)) for own in (staircase, fit.predict(days))]
ax.plot(days, staircase, color="0.6", label=f"total / days: error {errors[0]:.2f}")
fit.plot(ax=ax, label=f"fit: error {errors[1]:.2f}")
ax.plot(days, truth, "k:", label="truth")
ax.set(xlabel="", ylabel="use in a day")
ax.legend(loc="lower left")
plt.show()
