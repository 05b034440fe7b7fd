r"""
What if only totals, or a blur, were measured?
==============================================

A meter is read once a month, with some error, and we want the use of each day. With :math:`A` the
matrix that adds up the days of each month, the fit solves

.. math::
   \min_f \; \frac1n \|y - A O f\|_2^2 + \lambda \int (f'')^2 .

Dividing each total by its days gives a staircase. The fit is a curve whose own totals are near the
readings, with a band for the daily value.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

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

# %%
# A camera's blur is an operator too. Undoing it magnifies the noise, unless a penalty says which
# images are likely. Here those are made of flat patches:
#
# .. math::
#    \min_f \; \frac1n \|y - A f\|_2^2 + \lambda \iint |f_1| + |f_2| .
#
# The same penalty without the operator removes the noise, and keeps the blur.

size = 64
x = np.indices((size, size)).reshape(2, -1).T
image = (np.hypot(*(x - [22, 40]).T) < 13) + 0.6 * (abs(x - [42, 44]).max(axis=1) < 11)
image += (abs(x[:, 1] - 12) < 7) & (abs(x[:, 0] - 32) < 26) & (x[:, 0] % 6 < 3)

along = sparse.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(size, size)) / 16
blur = sparse.kron(along, along)
y = blur @ image + np.random.default_rng(0).normal(0, 0.05, len(x))

model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev.axial(1, 2))
images = {
    "truth": image,
    "blurred and noisy": y,
    "denoised": model.fit(x, y, 1.5e-5).values,
    "deblurred": model.fit(x, y, 5e-6, operator=blur).values,
}

_, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
for (title, values), ax in zip(images.items(), axes, strict=True):
    error = np.sqrt(np.mean((values.ravel() - image) ** 2))
    ax.imshow(values.reshape(size, size).T, cmap="gray", vmin=0, vmax=1.6, origin="lower")
    ax.set(title=title, xlabel=f"error {error:.2f}" if error else "", xticks=[], yticks=[])
plt.show()
