r"""
How are counts fitted round the clock?
======================================

For counts, fit the logarithm :math:`\eta` of the mean, by the Poisson likelihood:

.. math::
   \min_f \; \frac1n \sum_i \big(e^{\eta_i} - y_i \eta_i\big) + \lambda P(f), \qquad \eta = Of .

The mean :math:`e^\eta` is then positive, and a count of zero needs no special care. On a periodic
axis the differences and the interpolation wrap round, so the hours before midnight inform those
after it. An ordinary axis has two loose ends there.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs


def rate(hour):
    angle = 2 * np.pi * hour / 24
    return np.exp(0.8 + 0.8 * np.cos(angle) + 0.7 * np.sin(2 * angle))


rng = np.random.default_rng(10)
hour = rng.uniform(0, 24, 150)
calls = rng.poisson(rate(hour))
grid = np.linspace(-12, 12, 960, endpoint=False)  # with midnight in the middle

_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot((hour + 12) % 24 - 12, calls, ".", color="0.7")
ax.plot(grid, rate(grid), "k:", label="true rate")
for periodic in (False, True):
    mesh = mbs.Mesh.regular(48, (0, 24), periodic=periodic)
    fit = mbs.Model(mesh, mbs.Sobolev(2, ell=2), k=3, loss=mbs.Poisson()).fit(hour, calls, lam=0.1)
    ax.plot(grid, fit.predict(grid % 24), lw=2, label=f"periodic={periodic}")
ax.set_xticks([-12, -6, 0, 6, 12], ["12:00", "18:00", "00:00", "06:00", "12:00"])
ax.set(xlabel="time of day", ylabel="calls (simulated)")
ax.legend()
plt.show()
