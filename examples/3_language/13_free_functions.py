r"""
How do I tell a penalty what to leave alone?
============================================

A fit is shrunk towards the functions whose penalty is zero, so put what you know among them. A
combination of derivatives frees the solutions of a differential equation, and a weight of zero
frees a place:

.. math::
   \int (f'' + \omega^2 f)^2 \, dx \qquad \text{and} \qquad \int w(x) \, (f'')^2 \, dx .

The first carries a wave of frequency :math:`\omega` across a gap in the data. The second allows a
break where one is known to be. Each is set beside the plain smoothing spline, with :math:`\lambda`
chosen by REML.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

D, mesh, grid = mbs.Derivative, mbs.Mesh.regular(200, (0, 10)), np.linspace(0, 10, 1001)
rng = np.random.default_rng(0)
x = rng.uniform(0, 10, 200)

cases = [
    (
        "D(2) + 9 D(0)",
        mbs.Sobolev(D(2) + 9 * D(0), ell=2),
        lambda x: (1 - x / 20) * np.sin(3 * x),
        x[abs(x - 5) > 1.6],
    ),
    (
        "no weight at 6",
        mbs.Sobolev(2, ell=2, weight=lambda x: abs(x - 6) > 0.04),
        lambda x: np.sin(x / 2) + (x > 6),
        x,
    ),
]
_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for (name, penalty, truth, rows), ax in zip(cases, axes, strict=True):
    y = truth(rows) + 0.2 * rng.standard_normal(len(rows))
    ax.plot(rows, y, ".", color="0.75")
    for label, own in {"D(2)": mbs.Sobolev(2, ell=2), name: penalty}.items():
        fit = mbs.Model(mesh, own, noise="independent").tune(rows, y, "reml").best
        ax.plot(grid, fit.predict(grid), lw=2, label=label)
    ax.plot(grid, truth(grid), "k:", label="truth")
    ax.set(xlabel="x", ymargin=0.15)
    ax.legend(loc="upper center", ncols=3)
plt.show()
