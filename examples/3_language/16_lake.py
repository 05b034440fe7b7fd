r"""
How is smoothing kept from crossing land?
=========================================

The two arms of this lake are close on the map, but far apart by water, and their temperatures
differ. A smoother on the whole box blends them across the land. Within the region :math:`\Omega`,
only differences that lie in the water are paid:

.. math::
   \min_f \; \frac1n \|y - Of\|_2^2 + \lambda \iint_\Omega f_{11}^2 + 2 f_{12}^2 + f_{22}^2 .
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.path import Path

import mbs_model as mbs

turn = np.linspace(0.14, 2 * np.pi - 0.14, 60)
shore = np.column_stack([2 * np.cos(turn), np.sin(turn) * (1 + 0.15 * np.cos(3 * turn))])
lake = np.vstack([shore, [(-0.7, -0.08), (-0.8, 0), (-0.7, 0.08)]])


def temperature(x):
    return 14 + 1.2 * np.arctan2(x[:, 1], -0.8 - x[:, 0]) * np.hypot(x[:, 0] + 0.8, x[:, 1]) / 2


rng = np.random.default_rng(0)
x = rng.uniform([-2, -1.2], [2, 1.2], (700, 2))
x = x[Path(lake).contains_points(x)]
y = temperature(x) + rng.normal(0, 0.3, len(x))

box = mbs.Mesh.regular((50, 50), [(-2, 2), (-1.2, 1.2)])
thin_plate = mbs.Sobolev([(2, 0), (1, 1), (0, 2)], ell=2, scales=[1, 2, 1])

_, axes = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained", sharey=True)
for title, mesh, ax in zip(
    ("on the box", "within the lake"), (box, box.within(lake)), axes, strict=True
):
    fit = mbs.Model(mesh, thin_plate, noise="independent").tune(x, y, "reml", 1).best
    error = np.sqrt(np.mean((fit.predict(x) - temperature(x)) ** 2))
    fit.plot(ax=ax, vmin=9, vmax=19, cmap="coolwarm")
    ax.plot(*x.T, "k.", markersize=1)
    ax.fill(*lake.T, fill=False)
    ax.set(title=f"{title}: error {error:.2f}", xlabel="east", ylabel="north", aspect="equal")
plt.show()
